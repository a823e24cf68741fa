"""The recipes, under systemd and podman in the virtual machine. Each leaks three times its memory limit."""
import subprocess

from limits import VirtualMachine
from support import FIXTURES

# /etc is the host's, and read-only.
OWN_ETC = """
    mount -t tmpfs run /run && mkdir /run/upper /run/work && mount -t overlay etc -o lowerdir=/etc,upperdir=/run/upper,workdir=/run/work /etc || exit
    mkdir -p /var/tmp/lib /var/lib /var/tmp/cache /var/cache && mount --bind /var/tmp/lib /var/lib && mount --bind /var/tmp/cache /var/cache
"""


class Recipes(VirtualMachine):
    @classmethod
    def setUpClass(cls):
        subprocess.run([FIXTURES.parents[1] / "tools/install-packages", "recipes"], check=True)

    def test_systemd(self):
        output = self.in_vm(OWN_ETC + """
            units=/run/systemd/system; mkdir -p $units/leak.service.d /opt
            cp "$STANCH_BUILD/libstanch.so" "$STANCH_BUILD/tests/steady" /opt
            sed 's,/usr/lib/,/opt/,; s/^#System/System/' recipes/systemd/stanch.conf >$units/leak.service.d/stanch.conf
            for unit in plain leak; do
              printf '%s\\n' [Unit] DefaultDependencies=no [Service] Type=oneshot 'ExecStart=/opt/steady 96' DynamicUser=yes \\
                ProtectSystem=strict SystemCallFilter=@system-service MemoryMax=32M StandardOutput=append:/run/$unit.out \\
                "ExecStopPost=+/bin/sh -c 'echo $unit: \\$\\$SERVICE_RESULT >>/run/$unit.out'" >$units/$unit.service
            done
            # DynamicUser asks for these, and they would start the rest of a system.
            ln -s /dev/null $units/systemd-tmpfiles-setup.service; ln -s /dev/null $units/systemd-remount-fs.service
            printf '%s\\n' [Unit] DefaultDependencies=no 'Wants=plain.service leak.service' >$units/trial.target
            SYSTEMD_LOG_LEVEL=warning container=test unshare --pid --fork --mount-proc /lib/systemd/systemd --unit=trial.target --show-status=no &
            until grep -qs leak: /run/leak.out && grep -qs plain: /run/plain.out; do kill -0 $! || exit; sleep 1; done
            cat /run/plain.out /run/leak.out""")
        self.assertRegex(output, "plain: (oom-kill|signal)")
        self.assertRegex(output, "intact.*\nleak: success")

    def test_podman_and_the_pod(self):
        output = self.in_vm(OWN_ETC + """
            set -e
            mkdir -p /var/tmp/image/root/bin /var/tmp/spill && chmod 1777 /var/tmp/spill
            cp -r recipes "$STANCH_BUILD/libstanch.so" "$STANCH_BUILD/stanch" /var/tmp/image && cd /var/tmp/image
            cp "$STANCH_BUILD/tests/steady" root && cp /bin/busybox root/bin/cp
            cp -L --parents $(ldd root/steady stanch libstanch.so | grep '^\t' | grep -o '/[^ ]*' | sort -u) root
            printf '%s\\n' '[engine]' 'cgroup_manager="cgroupfs"' 'events_logger="none"' '[containers]' 'log_driver="k8s-file"' \\
              >/etc/containers/containers.conf
            tar -cC root . | podman import -q -c 'CMD ["/steady", "96"]' - my-service
            podman build -q --build-arg IMAGE=my-service -t my-service-stanch -f recipes/docker/Dockerfile .
            podman build -q --build-arg IMAGE=my-service -t stanch -f recipes/kubernetes/Dockerfile .
            for image in my-service my-service-stanch; do
              podman run --network none --user 65534 --read-only --volume /var/tmp/spill:/spill --memory 32m $image && status=0 || status=$?
              echo "$image: $status"
            done
            sed 's/512Mi/32Mi/; s/^spec:/&\\n  restartPolicy: Never/' recipes/kubernetes/pod.yaml | (cd / && podman kube play -q --start=false --network none -)
            # Without systemd, podman 4.3 gives a pod a cgroup that forbids every device. It is made again as the pod starts.
            rmdir "/sys/fs/cgroup/libpod_parent/$(podman pod inspect --format '{{.ID}}' my-service)"
            podman pod start my-service
            podman exec my-service-my-service /stanch/stanch health 1 && echo "probe: 0"
            echo "pod: $(podman wait my-service-my-service) $(podman logs my-service-my-service 2>&1 | tail -1)" """)
        self.assertIn("my-service: 137", output)
        self.assertRegex(output, "intact.*\nmy-service-stanch: 0")
        self.assertIn("pod: 0 intact", output)
        self.assertRegex(output, "(fine|holding a leak).*\nprobe: 0")
