"""Hosts: network namespaces that run programs and make sockets."""
import contextlib
import ctypes
import itertools
import os
import signal
import socket
import subprocess
import time
from pathlib import Path
from typing import Any, Callable, Iterator, Optional, TypeVar

ROOT = Path(__file__).resolve().parents[2]
TOOLS = ROOT / "build/tools"
CLONE_NEWNET = 0x40000000
PATIENCE = 60.0  # only a failing test waits this long

T = TypeVar("T")
Process = subprocess.Popen[bytes]
libc = ctypes.CDLL(None, use_errno=True)


def wait_for(condition: Callable[[], Optional[T]], what: str = "", patience: float = PATIENCE) -> T:
    """Gives the first true value of `condition`."""
    deadline = time.monotonic() + patience
    pause = 0.005
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {patience} s for {what or condition}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.1)
    return value


def check(result: int) -> None:
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def kill(process: Process) -> None:
    """Ends a process that Host.start made, with its children."""
    if process.returncode is None:
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def members_of(namespace: int) -> list[int]:
    """The other processes in a network namespace of ours. All of them descend from us."""
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if os.path.samestat((entry / "ns/net").stat(), os.fstat(namespace)):
                found.append(int(entry.name))
    return [pid for pid in found if pid != os.getpid()]


class Host:
    def __init__(self, name: str, folder: Path, ip: str = "") -> None:
        if not os.environ.get("ADBPROXY_ISOLATED"):
            raise RuntimeError("run this under tools/isolate, as the Makefile does")
        self.name = name
        self.ip = ip
        self.ip6 = ""
        self.home = folder / name
        self.home.mkdir()
        self.processes: list[Process] = []
        with self._returning():
            check(libc.unshare(CLONE_NEWNET))
            self.namespace = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        self.ip_commands("link set lo up")

    @contextlib.contextmanager
    def _returning(self) -> Iterator[None]:
        before = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        try:
            yield
        finally:
            check(libc.setns(before, CLONE_NEWNET))
            os.close(before)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """Sockets and processes that this thread makes meanwhile belong to the host."""
        with self._returning():
            check(libc.setns(self.namespace, CLONE_NEWNET))
            yield

    def environment(self, extra: Optional[dict[str, str]]) -> dict[str, str]:
        base = {"PATH": os.environ["PATH"], "HOME": str(self.home), "TMPDIR": str(self.home),
                "LANG": "C.UTF-8"}
        return base | (extra or {})

    def run(self, *command: object, env: Optional[dict[str, str]] = None, check: bool = True,
            **options: Any) -> "subprocess.CompletedProcess[bytes]":
        options = {"input": b"", "timeout": 2 * PATIENCE, **options}
        with self.entered():
            done = subprocess.run([str(word) for word in command], env=self.environment(env),
                                  capture_output=True, **options)
        if check and done.returncode != 0:
            raise RuntimeError(f"{command} ended with {done.returncode}: "
                               f"{(done.stdout[-2000:] + done.stderr).decode(errors='replace')}")
        return done

    def start(self, *command: object, env: Optional[dict[str, str]] = None,
              log: Optional[Path] = None, **options: Any) -> Process:
        with self.entered(), open(log or os.devnull, "ab") as output:
            options = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output, **options}
            process = subprocess.Popen([str(word) for word in command], env=self.environment(env),
                                       start_new_session=True, **options)
        self.processes.append(process)
        return process

    def ip_commands(self, *commands: str) -> None:
        self.run("ip", "-batch", "-", input="\n".join(commands).encode())

    def cable(self, device: str, other: "Host", other_device: str) -> None:
        self.ip_commands(f"link add {device} type veth peer name {other_device} "
                         f"netns /proc/{os.getpid()}/fd/{other.namespace}", f"link set {device} up")

    def firewall(self, *input_rules: str) -> None:
        """Replaces the host's rules for incoming packets."""
        chain = "type filter hook input priority 0\n" + "".join(f"{r}\n" for r in input_rules)
        script = f"flush ruleset\ntable inet lab {{ chain in {{ {chain} }}\n}}\n"
        self.run("nft", "-f", "-", input=script.encode())

    def new_socket(self, family: int = socket.AF_INET) -> socket.socket:
        with self.entered():
            made = socket.socket(family)
        made.settimeout(PATIENCE)
        return made

    def connect(self, ip: str, port: int) -> socket.socket:
        made = self.new_socket(socket.AF_INET6 if ":" in ip else socket.AF_INET)
        made.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            made.connect((ip, port))
        except OSError:
            made.close()
            raise
        return made

    def listen(self, ip: str = "0.0.0.0", port: int = 0) -> socket.socket:
        made = self.new_socket(socket.AF_INET6 if ":" in ip else socket.AF_INET)
        made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        made.bind((ip, port))
        made.listen(4096)
        return made

    def listens_on(self, port: int) -> bool:
        """Asks the kernel, so that the listener sees no connection."""
        for name in ("tcp", "tcp6"):
            with self.entered(), open(f"/proc/thread-self/net/{name}") as table:
                # Listeners come first, and the rest is slow to read after thousands of connections.
                rows = (line.split() for line in itertools.islice(table, 1, None))
                listeners = itertools.takewhile(lambda row: row[3] == "0A", rows)
                if any(row[1].endswith(f":{port:04X}") for row in listeners):
                    return True
        return False

    def close(self) -> None:
        for process in reversed(self.processes):
            kill(process)
        # A job's leftovers outlive it, and a device's shells leave adbd's group.
        for pid in members_of(self.namespace):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        os.close(self.namespace)
