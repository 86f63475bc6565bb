"""A Debian system in QEMU, with four USB buses and no network. See tools/build-guest."""
import io
import socket
import subprocess
import tarfile
from pathlib import Path

from testlab import ROOT, TOOLS
from testlab.adb import environment, program

GUEST, IMAGE = Path(__file__).parent / "guest", TOOLS / "guest"
PATIENCE = 300  # the CPU is emulated, and only a failing test waits this long
# What only slows the boot down.
MASKED = ("systemd-journal-catalog-update.service", "systemd-sysusers.service", "ldconfig.service",
          "systemd-hwdb-update.service", "systemd-firstboot.service", "timers.target",
          "dev-hugepages.mount", "dev-mqueue.mount", "sys-kernel-debug.mount",
          "sys-kernel-tracing.mount", "modprobe@.service", "systemd-udev-trigger.service")


def pack(archive, files):
    """Today's files, which the guest unpacks onto its disk as it boots."""
    shim = archive.with_name("pthread_kill.so")
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", shim, GUEST / "pthread_kill.c"], check=True)
    with tarfile.open(archive, "w", format=tarfile.GNU_FORMAT) as tar:
        tar.add(GUEST, "opt/guest")
        tar.add(shim, "opt/guest/pthread_kill.so")
        tar.add(GUEST / "agent.service", "etc/systemd/system/agent.service")
        tar.add(ROOT / "tools/testlab/getprop", "opt/android/getprop")
        tar.add(program(34, "adbd"), "opt/adb34/adbd")
        for version in (29, 34):
            tar.add(program(version), f"opt/adb{version}/real/adb")
            tar.add(environment(version)["LD_LIBRARY_PATH"], f"opt/adb{version}/lib")
            text = (f"#!/bin/sh\nLD_LIBRARY_PATH=/opt/adb{version}/lib ADB_MDNS=0 ADB_EMU=0 "
                    f'exec /opt/adb{version}/real/adb "$@"\n').encode()
            entry = tarfile.TarInfo(f"opt/adb{version}/adb")
            entry.size, entry.mode = len(text), 0o755
            tar.addfile(entry, io.BytesIO(text))
        for name, file in files.items():
            tar.add(file.resolve(), name.lstrip("/"))


class Machine:
    """Boots with `files` added, and forgets all changes when it is closed."""

    def __init__(self, folder, files):
        pack(folder / "files.tar", files)
        self.console = folder / "console.log"
        self.channel, theirs = socket.socketpair()
        self.channel.settimeout(2 * PATIENCE)
        self.answers = self.channel.makefile("rb")
        # With norandmaps, QEMU can use a program's translated code again at its next start.
        kernel_options = ["console=ttyS0", "quiet", "panic=-1", "mitigations=off", "norandmaps",
                          "init_on_alloc=0", "cryptomgr.notests", "rw",
                          "systemd.unit=agent.service",
                          *(f"systemd.mask={unit}" for unit in MASKED)]
        with theirs, self.console.open("wb") as log:
            self.qemu = subprocess.Popen([
                "qemu-system-x86_64", "-accel", "tcg", "-m", "1G", "-nodefaults", "-no-reboot",
                "-display", "none", "-nic", "none", "-serial", "stdio",
                "-kernel", IMAGE / "vmlinuz", "-initrd", IMAGE / "initrd",
                "-append", " ".join(kernel_options),
                "-drive", f"file={IMAGE}/disk,format=raw,if=virtio,snapshot=on",
                "-drive", f"file={folder}/files.tar,format=raw,if=virtio,readonly=on",
                "-chardev", f"socket,id=agent,fd={theirs.fileno()}", "-device", "virtio-serial",
                "-device", "virtserialport,chardev=agent,name=agent",
            ], pass_fds=[theirs.fileno()], stdin=subprocess.DEVNULL, stdout=log, stderr=log,
                env={"PATH": "/usr/bin", "TMPDIR": folder})

    def __enter__(self):
        try:
            self._read_line()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.qemu.kill()
        self.qemu.wait()
        self.answers.close()
        self.channel.close()

    def _read_line(self):
        try:
            line = self.answers.readline()
        except OSError:
            line = b""
        assert line, f"the guest does not answer:\n{self.console.read_text(errors='replace')}"
        return line

    def run(self, script):
        """Runs a script as root, with `bash -e`. Gives its status and all of its output."""
        self.channel.sendall(f"{PATIENCE} {len(script.encode())}\n{script}".encode())
        output = b""
        while not (line := self._read_line()).startswith(b"\f"):
            output += line
        return int(line), output.decode(errors="replace").strip()

    def __call__(self, script):
        """Gives the output of a script that must succeed."""
        status, output = self.run(script)
        assert status == 0, f"{script}\nended with {status}:\n{output}"
        return output
