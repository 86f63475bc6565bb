"""A running adbproxy."""
import http.client
import json
import os
import re
import signal
from pathlib import Path
from typing import Any, Optional, Sequence

from .hosts import PATIENCE, Host, kill, wait_for

# A quarantine would hide whether memory is given back.
SANITIZERS = {"ASAN_OPTIONS": "detect_leaks=1:detect_stack_use_after_return=1:quarantine_size_mb=8",
              "UBSAN_OPTIONS": "print_stacktrace=1"}


class Proxy:
    def __init__(self, host: Host, binary: Path, flags: Sequence[object],
                 wrapper: Sequence[object] = (), env: Optional[dict[str, str]] = None) -> None:
        self.host = host
        self.command = [*wrapper, binary, *flags]
        self.env = SANITIZERS | (env or {})
        self.start()

    def start(self) -> None:
        self.log_file = self.host.home / f"adbproxy-{len(self.host.processes)}.log"
        self.process = self.host.start(*self.command, env=self.env, log=self.log_file)
        self.stopped = False
        found = self.wait_for_log(r"listening on \[?([^\s\]]+)\]?:(\d+)")
        self.ip = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(found[1], found[1])
        self.port = int(found[2])

    @property
    def log(self) -> str:
        return self.log_file.read_text()

    def wait_for_log(self, pattern: str, patience: float = PATIENCE) -> "re.Match[str]":
        def found() -> Optional["re.Match[str]"]:
            ended = self.process.poll() is not None
            match = re.search(pattern, self.log)
            assert match or not ended, f"adbproxy ended:\n{self.log}"
            return match
        return wait_for(found, f"/{pattern}/ in {self.log_file}", patience)

    def get(self, path: str, method: str = "GET",
            **headers: str) -> tuple[http.client.HTTPResponse, bytes]:
        connection = http.client.HTTPConnection(self.ip, self.port)
        with self.host.connect(self.ip, self.port) as connection.sock:
            connection.request(method, path, headers=headers)
            response = connection.getresponse()
            return response, response.read()

    def status(self) -> Any:
        return json.loads(self.get("/status")[1])

    def healthy(self) -> bool:
        return self.get("/healthz")[0].status == 200

    def device_port(self, serial: str) -> int:
        return int(wait_for(lambda: {d["serial"]: d["port"] for d in self.status()["devices"]}
                            .get(serial), f"a port for {serial}"))

    def descriptors(self) -> int:
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def figure(self, name: str) -> int:
        """A number from /proc/PID/status, such as VmRSS (in KiB) or Threads."""
        text = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(text.split(f"\n{name}:")[1].split()[0])

    def frozen(self) -> bool:
        return (self.process.poll() is None
                and "\nState:\tT" in Path(f"/proc/{self.process.pid}/status").read_text())

    def signal(self, number: int) -> None:
        # At exit LeakSanitizer stops the process, and waits for ever if a SIGCONT cancels that.
        if number == signal.SIGCONT and not self.frozen():
            return
        self.process.send_signal(number)
        if number == signal.SIGSTOP:
            wait_for(lambda: self.frozen() or self.process.poll() is not None, "it to freeze")

    def crash(self) -> None:
        assert self.process.poll() is None, self.log
        self.stopped = True
        kill(self.process)

    def stop(self) -> None:
        """Fails unless it exits cleanly, which a sanitizer's report prevents."""
        if self.stopped:
            return
        self.stopped = True
        self.signal(signal.SIGCONT)
        self.signal(signal.SIGTERM)
        status = self.process.wait(PATIENCE)
        assert status == 0, f"exit status {status}\n{self.log[-8000:]}"
        assert not re.search("Sanitizer|runtime error:", self.log), self.log[-8000:]
