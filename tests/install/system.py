"""A real Debian system, booted by systemd-nspawn on the network of one of the lab's hosts."""
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from testlab import TOOLS, wait_for
from testlab.adb import MULTIARCH
from testlab.hosts import PATIENCE

NSPAWN = TOOLS / "nspawn"


class System:
    def __init__(self, host, suite):
        self.host = host
        self.root = host.home / suite
        self.console = host.home / "console.log"
        self.root.mkdir()
        host.run("tar", "-x", "--numeric-owner", "-f", TOOLS / f"systems/{suite}.tar", "-C",
                 self.root)
        # An installer would write the first. The second names the machine's own name server.
        (self.root / "etc/hosts").write_text("127.0.0.1 localhost\n")
        (self.root / "etc/resolv.conf").unlink(missing_ok=True)

    def boot(self):
        # Without a cgroup of its own, it would take over ours.
        self.cgroup = Path(tempfile.mkdtemp(prefix="adbproxy-test-", dir="/sys/fs/cgroup"))
        self.process = self.host.start(
            "sh", "-c", 'echo $$ >"$0/cgroup.procs" && exec "$@"', self.cgroup,
            NSPAWN / "usr/bin/systemd-nspawn", "--boot", "--register=no", "--keep-unit",
            "--console=passive", "--link-journal=no", "--resolv-conf=off", "--directory", self.root,
            f"--network-namespace-path=/proc/{os.getpid()}/fd/{self.host.namespace}",
            env={"LD_LIBRARY_PATH": f"{NSPAWN}/usr/lib/{MULTIARCH}/systemd"}, log=self.console)
        self.init = wait_for(self.find_init, "systemd to start")
        wait_for(lambda: self.run("systemctl is-system-running", check=False).stdout.strip()
                 in ("running", "degraded"), "the boot to end")

    def find_init(self):
        assert self.process.poll() is None, self.console.read_text()
        for procs in self.cgroup.glob("payload/init.scope/cgroup.procs"):
            return min(map(int, procs.read_text().split()), default=None)

    def shut_down(self):
        self.process.send_signal(signal.SIGTERM)
        try:
            self.process.wait(PATIENCE)
        finally:
            (self.cgroup / "cgroup.kill").write_text("1")
            wait_for(lambda: "populated 0" in (self.cgroup / "cgroup.events").read_text(),
                     "the system's processes to end")
            for folder, _, _ in os.walk(self.cgroup, topdown=False):
                os.rmdir(folder)

    def run(self, script, check=True, input=""):
        done = subprocess.run(
            ["nsenter", "--all", f"--target={self.init}", "sh", "-ec", script], input=input,
            stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=5 * PATIENCE,
            env={"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "HOME": "/root", "LANG": "C.UTF-8",
                 "DEBIAN_FRONTEND": "noninteractive"})
        assert done.returncode == 0 or not check, f"{script}:\n{done.stdout}"
        return done

    def __call__(self, script):
        """Gives the output of a script that must succeed."""
        return self.run(script).stdout.strip()

    def write(self, path, text):
        self.run(f"umask 022; cat >{path}", input=text)

    def exists(self, path):
        return self.run(f"test -e {path} || test -L {path}", check=False).returncode == 0

    def bring(self, file):
        """Copies a file in, and gives its path there."""
        shutil.copy(file, self.root / "srv")
        return f"/srv/{file.name}"

    def __enter__(self):
        try:
            self.boot()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.shut_down()
        shutil.rmtree(self.root)
