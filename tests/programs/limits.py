"""Real cgroups and real disks, on Debian's kernel in the virtual machine."""
import subprocess
import unittest

from support import FIXTURES

STEADY = '"$STANCH_BUILD/tests/steady"'


class VirtualMachine(unittest.TestCase):
    def in_vm(self, script):
        result = subprocess.run([FIXTURES.parents[1] / "tools/vm"], input=script, capture_output=True, text=True)
        self.assertEqual(result.returncode, 0, result.stdout + result.stderr)
        return result.stdout


class Limits(VirtualMachine):
    def test_a_leak_of_over_twice_the_limit_survives_with_default_options(self):
        output = self.in_vm(f"""
            $(limited plain 32M) {STEADY} 70; echo "plain: $?"
            $(limited root 32M) $with_stanch {STEADY} 70 rewrite || exit
            $(limited nobody 32M) $as_nobody $with_stanch {STEADY} 70 rewrite || exit
            $(limited forking 32M) $as_nobody $with_stanch {STEADY} 70 fork || exit
            $(limited asked 32M) "$STANCH_BUILD/stanch" doctor""")
        self.assertIn("plain: 137", output)
        self.assertEqual(output.count("intact"), 3, output)
        self.assertRegex(output, r"memory limit +yes +32M for the cgroup")


class FileSystems(VirtualMachine):
    def test_a_disk_that_fills_under_shared_spans_loses_nothing(self):
        output = self.in_vm(f"""
            mkfifo /run/go
            for kind in ext4 xfs btrfs overlay; do
              mount_disk $kind 400 || exit
              wrap="$(limited $kind 32M) $as_nobody $with_stanch"
              # A full btrfs refuses even reserved blocks, and what is rewritten then stays in RAM, so it gets no limit.
              [ $kind != btrfs ] || wrap="$as_nobody $with_stanch RUNTIME_STALE_MS=200 RUNTIME_CACHE=drop"
              $wrap RUNTIME_SPILL_DIR=/mnt {STEADY} 48 wait </run/go >/run/out &
              exec 3>/run/go
              until grep -q leaked /run/out; do kill -0 $! || exit; sleep 0.2; done
              fallocate -l $(($(df --output=avail /mnt | tail -1) - 8192))K /mnt/most; cat /dev/zero >/mnt/rest 2>/dev/null
              exec 3>&-
              wait $! || exit
              echo "$kind: $(tail -1 /run/out)"; rm /run/out
            done""")
        for kind in ("ext4", "xfs", "overlay"):
            self.assertIn(f"{kind}: intact, with 0 pauses", output)
        self.assertIn("btrfs: intact", output)  # Its refused stores become private copies, which a pause may swap.


class FailingDisk(VirtualMachine):
    def test_failed_writes_are_noticed_and_lose_nothing(self):
        # The device is a sparse file on a small tmpfs, so its writes fail once that is full.
        output = self.in_vm(f"""
            mkdir /run/small && mount -t tmpfs -o size=40M small /run/small && truncate -s 1G /run/small/disk
            for kind in ext4 xfs; do
              truncate -s 0 /run/small/disk && truncate -s 1G /run/small/disk
              case $kind in
                ext4) mkfs.ext4 -qF -O ^has_journal /run/small/disk ;;
                xfs) mount -o remount,size=100M /run/small && mkfs.xfs -qf /run/small/disk ;;
              esac
              mount -o loop /run/small/disk /mnt && chmod 1777 /mnt || exit
              : >/run/out  # The program waits for the message, since it could end before any write had failed.
              for _ in $(seq 240); do grep -q 'cannot spill' /run/out && break; sleep 0.5; done |
                $as_nobody $with_stanch RUNTIME_SPILL_DIR=/mnt RUNTIME_STALE_MS=100 {STEADY} 64 wait >>/run/out 2>&1
              status=$?; cat /run/out; [ $status = 0 ] || exit 1
              sync; echo 3 >/proc/sys/vm/drop_caches; umount /mnt
            done""")
        self.assertEqual(output.count("intact"), 2, output)
        self.assertEqual(output.count('cannot spill to "/mnt"'), 2, output)


class OldKernel(VirtualMachine):
    def test_a_short_soak(self):
        self.assertEqual(self.in_vm("tests/soak uffd 15 1 && tests/soak shared 15 1").count("promotions"), 2)
