"""Real cgroups and real disks, on Debian's kernel in the virtual machine."""
import os
import subprocess
import unittest

from support import FIXTURES

STEADY = '"$STANCH_BUILD/tests/steady"'


class VirtualMachine(unittest.TestCase):
    settings = {}

    def in_vm(self, script):
        result = subprocess.run([FIXTURES.parents[1] / "tools/vm"], input=script, capture_output=True, text=True, env=os.environ | self.settings)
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
            for kind in ext4 xfs overlay-ext4 overlay-xfs; do
              mount_disk $kind 400 || exit
              wrap="$(limited $kind 32M) $as_nobody $with_stanch"
              $wrap RUNTIME_SPILL_DIR=/mnt {STEADY} 48 wait </run/go >/run/out &
              exec 3>/run/go
              until grep -q leaked /run/out; do kill -0 $! || exit; sleep 0.2; done
              fallocate -l $(($(df --output=avail /mnt | tail -1) - 8192))K /mnt/most; cat /dev/zero >/mnt/rest 2>/dev/null
              exec 3>&-
              wait $! || exit
              echo "$kind: $(tail -1 /run/out)"; rm /run/out
            done""")
        for kind in ("ext4", "xfs", "overlay-ext4", "overlay-xfs"):
            self.assertIn(f"{kind}: intact", output)

    def test_nothing_is_shared_where_a_reserved_block_may_be_refused(self):
        output = self.in_vm(f"""
            for kind in btrfs overlay-btrfs overlay-tmpfs; do
              mount_disk $kind 400 || exit
              export RUNTIME_SPILL_DIR=/mnt
              "$STANCH_BUILD/stanch" doctor | sed "s/^/$kind /"
              $as_nobody $with_stanch RUNTIME_STALE_MS=50 RUNTIME_REPORT=/tmp/report {STEADY} 24 || exit
              echo "$kind $(grep -o '"made_private_bytes":[0-9]*' /tmp/report) $(grep -o '"shared_bytes":[0-9]*' /tmp/report)"
            done""")
        for kind in "btrfs", "overlay-btrfs", "overlay-tmpfs":
            self.assertRegex(output, rf"(?m)^{kind} shared spans +no")
            self.assertIn(f'{kind} "made_private_bytes":0 "shared_bytes":0', output)
        self.assertRegex(output, r"overlay-tmpfs spill directory +no .* is held in memory")


class Descriptors(VirtualMachine):
    def test_an_upload_on_a_fuse_mount_ends_only_when_the_program_closes_it(self):
        output = self.in_vm("""
            mkdir /run/remote && rclone mount --config /dev/null /run/remote /mnt &
            until mountpoint -q /mnt; do sleep 0.2; done
            for uffd in auto off; do
              $with_stanch RUNTIME_UFFD=$uffd RUNTIME_STALE_MS=50 "$STANCH_BUILD/tests/uploader" /mnt/$uffd && wc -l </mnt/$uffd
            done""")
        self.assertEqual(output.count("uploaded\n3\n"), 2, output)

    def test_after_a_restore_by_criu_no_file_of_the_programs_is_touched(self):
        output = self.in_vm("""
            mkdir /var/tmp/job /var/tmp/images && cd /var/tmp/job && cp "$STANCH_BUILD/tests/checkpointed" "$STANCH_BUILD/libstanch.so" .
            setsid env LD_PRELOAD=$PWD/libstanch.so RUNTIME_UFFD=off RUNTIME_STALE_MS=100 ./checkpointed </dev/null >log 2>&1 &
            until [ -e ready ]; do kill -0 $! || exit; sleep 0.2; done
            criu dump -t $! -D ../images --ghost-limit 1G && wait
            touch go && criu restore -D ../images; cat log""")
        self.assertIn("intact", output)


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
