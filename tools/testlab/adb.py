"""The real adb, as client and as server."""
import subprocess
import sysconfig
from pathlib import Path
from typing import Any, Optional

from .hosts import TOOLS, Host, Process, kill, wait_for

MULTIARCH = sysconfig.get_config_var("MULTIARCH")


def program(version: int, name: str = "adb") -> Path:
    return TOOLS / f"adb{version}/usr/lib/android-sdk/platform-tools/{name}"


def environment(version: int) -> dict[str, str]:
    return {"LD_LIBRARY_PATH": str(TOOLS / f"adb{version}/usr/lib/{MULTIARCH}/android"),
            "ADB_MDNS": "0", "ADB_EMU": "0"}


class Adb:
    """The command-line client, with its leading options."""

    def __init__(self, host: Host, *options: object, version: int = 34) -> None:
        self.host = host
        self.options = options
        self.version = version

    def on(self, serial: str) -> "Adb":
        return Adb(self.host, *self.options, "-s", serial, version=self.version)

    def run(self, *words: object, **options: Any) -> "subprocess.CompletedProcess[bytes]":
        return self.host.run(program(self.version), *self.options, *words,
                             env=environment(self.version), **options)

    def __call__(self, *words: object) -> str:
        """Gives the output of a command that must succeed."""
        return self.run(*words).stdout.decode().strip()

    def fails(self, *words: object) -> str:
        """Gives the output of a command that must fail."""
        done = self.run(*words, check=False)
        output = (done.stdout + done.stderr).decode(errors="replace")
        assert done.returncode != 0, output
        return output

    def start(self, *words: object, env: Optional[dict[str, str]] = None,
              **options: Any) -> Process:
        return self.host.start(program(self.version), *self.options, *words,
                               env=environment(self.version) | (env or {}), **options)

    def states(self) -> dict[str, str]:
        return dict(line.split("\t") for line in self("devices").splitlines()[1:])


class AdbServer:
    def __init__(self, host: Host, version: int = 34, port: int = 5037, public: bool = False,
                 env: Optional[dict[str, str]] = None) -> None:
        self.host = host
        self.port = port
        self.public = public
        self.env = environment(version) | (env or {})
        self.adb = Adb(host, "-P", port, version=version)
        self.log = host.home / f"adb-{port}.log"
        self.start()

    def start(self) -> None:
        self.process = self.host.start(program(self.adb.version), *(["-a"] if self.public else []),
                                       "-P", self.port, "server", "nodaemon", env=self.env,
                                       log=self.log)
        wait_for(lambda: self.host.listens_on(self.port), "the adb server")

    def stop(self) -> None:
        kill(self.process)

    def alive(self) -> bool:
        return self.process.poll() is None

    def attach(self, serial: str) -> None:
        if serial.startswith("emulator-"):
            # The server ignores an emulator whose last connection it still lists.
            wait_for(lambda: self.adb.states().get(serial) in (None, "device"), f"{serial} to go")
            request = f"host:emulator:{int(serial.removeprefix('emulator-')) + 1}"
            with self.host.connect("127.0.0.1", self.port) as sock:
                sock.sendall(f"{len(request):04x}{request}".encode())
                sock.recv(1)  # there is no reply, only the close
        else:
            answer = self.adb("connect", serial)
            assert "connected to" in answer, answer
        wait_for(lambda: self.adb.states().get(serial) == "device", f"{serial} to be online")

    def detach(self, serial: str) -> None:
        self.adb("disconnect", serial)
        wait_for(lambda: serial not in self.adb.states(), f"{serial} to go")
