"""The real adbd, with the few Android programs that adb and adbproxy call."""
import os
import sys
from pathlib import Path
from typing import Mapping, Optional

from .adb import environment, program
from .hosts import Host, kill, wait_for

HERE = Path(__file__).resolve().parent
Properties = Mapping[str, object]


class Device:
    """adbd on a host of its own, with a cable to `lab_host`. It shares our files."""

    def __init__(self, host: Host, lab_host: Host, properties: Optional[Properties] = None,
                 port: int = 5555) -> None:
        self.host = host
        self.lab_host = lab_host
        self.port = port
        self.serial = f"{host.ip}:{port}"
        self.properties: dict[str, object] = {}
        self.programs, self.packages = host.home / "bin", host.home / "packages"
        self.programs.mkdir()
        self.packages.mkdir()
        (self.packages / "installed").touch()
        (self.programs / "cmd").symlink_to(HERE / "cmd")
        # Debian's adbd lists abb_exec and cannot serve it. Without it, adb installs by `cmd`.
        adbd = self.programs / "adbd"
        adbd.write_bytes(program(34, "adbd").read_bytes().replace(b"abb_exec", b"abb_none"))
        adbd.chmod(0o755)
        self.set_properties(properties or {})
        self.start()

    def start(self) -> None:
        env = {"ADBD_PORT": str(self.port), "PATH": f"{self.programs}:{os.environ['PATH']}",
               "PACKAGES": str(self.packages), "PROPERTIES": str(self.host.home / "properties")}
        # adbd gives its shells the real user's home. A first-level bash whose input is a socket
        # would run the .bashrc there.
        env["SHLVL"] = "1"
        self.process = self.host.start(
            sys.executable, "-IS", HERE / "no_vsock.py", self.programs / "adbd",
            env=environment(34) | env, log=self.host.home / "adbd.log")
        wait_for(lambda: self.host.listens_on(self.port), "adbd")

    def stop(self) -> None:
        kill(self.process)

    def set_properties(self, changes: Properties) -> None:
        """Keeps the others. None removes one, and a device with none has no getprop."""
        self.properties = {key: value for key, value in {**self.properties, **changes}.items()
                           if value is not None}
        draft, getprop = self.host.home / "properties.new", self.programs / "getprop"
        draft.write_text("".join(f"[{key}]: [{self.properties[key]}]\n"
                                 for key in sorted(self.properties)))
        draft.replace(self.host.home / "properties")
        if not self.properties:
            getprop.unlink(missing_ok=True)
        elif not getprop.exists():
            getprop.symlink_to(HERE / "getprop")

    def installed(self) -> list[bytes]:
        """Each file that was installed, in order. Those of a session count once it is committed."""
        names = (self.packages / "installed").read_text().splitlines()
        return [Path(name).read_bytes() for name in names]

    def uninstall_all(self) -> None:
        (self.packages / "installed").write_text("")
        for file in self.packages.glob("apk.*"):
            file.unlink()
