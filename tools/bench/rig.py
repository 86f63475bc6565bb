"""Contenders on loopback between the load and a stand-in server, and what we measure of them."""
import contextlib
import os
import socket
import time
from functools import partial
from typing import Callable, Iterator, Mapping, TypeVar

from testlab import Lab, wait_for
from testlab.hosts import Process, kill

from .measure import PROGRAMS, ROUNDS, cpu_seconds, in_turns, resident_kib, timed

SERVER, PORT = 5037, 5038
# The proxies have the last core to themselves, and the load shares the others.
CORES = sorted(os.sched_getaffinity(0))
PROXY_CORE = ("taskset", "-c", CORES[-1])
LOAD_CORES = ("taskset", "-c", ",".join(map(str, CORES[:-1] or CORES)))
T = TypeVar("T")


def frame(text: str) -> bytes:
    return f"{len(text):04x}{text}".encode()


def read(sock: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (more := sock.recv(size - len(data))):
            raise EOFError(f"after {data!r}")
        data += more
    return data


def read_frame(sock: socket.socket) -> bytes:
    return read(sock, int(read(sock, 4), 16))


def ask(sock: socket.socket, request: str) -> None:
    sock.sendall(frame(request))
    if read(sock, 4) != b"OKAY":
        raise RuntimeError(f"{request}: {read_frame(sock).decode()}")


class Rig:
    """The processes of one trial. A contender starts them so that PORT leads to the device d1."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.host = lab.host
        self.log = lab.host.home / "proxies.log"
        self.pids: list[int] = []  # of those that are measured
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> "Rig":
        self.log.write_text("")
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def _start(self, command: tuple[object, ...], port: int) -> Process:
        process = self.host.start(*command, log=self.log)
        self._cleanup.callback(kill, process)
        wait_for(lambda: self.host.listens_on(port) or process.poll() is not None, str(command))
        assert process.poll() is None, f"{command} ended"
        return process

    def start_server(self, devices: int = 1, first: int = 1, port: int = SERVER) -> None:
        self._start((*LOAD_CORES, PROGRAMS / "server", port, devices, first), port)

    def start_proxy(self, *command: object, port: int = PORT) -> None:
        self.pids.append(self._start((*PROXY_CORE, *command), port).pid)

    def load(self, mode: str, *arguments: object) -> bytes:
        return self.host.run(*LOAD_CORES, PROGRAMS / "load", mode, PORT, *arguments).stdout

    def wait_until_serving(self) -> None:
        wait_for(lambda: self.host.run(PROGRAMS / "load", "connect", PORT, 1,
                                       check=False).returncode == 0, "a first connection")

    def wait_for_devices(self, count: int) -> None:
        def listed() -> int:
            with self.host.connect("127.0.0.1", PORT) as sock, contextlib.suppress(RuntimeError):
                ask(sock, "host:devices-l")
                return read_frame(sock).count(b"\n")
            return 0
        wait_for(lambda: listed() == count, f"{count} devices")

    def cpu_at_rest(self) -> float:
        """Waits out work that was put off."""
        before = -1.0
        for _ in range(500):
            now = sum(map(cpu_seconds, self.pids))
            if now - before < 1e-4:
                return now
            before = now
            time.sleep(0.01)
        raise RuntimeError("the proxies never came to rest")

    def cpu_and_time(self, mode: str, *arguments: object) -> tuple[float, float]:
        before = self.cpu_at_rest()
        seconds = timed(partial(self.load, mode, *arguments))
        return self.cpu_at_rest() - before, seconds

    def per_gib(self, mebibytes: int) -> tuple[float, float]:
        """CPU in milliseconds, and time in seconds."""
        cpu, seconds = self.cpu_and_time("pull", "source:", mebibytes << 20)
        return cpu * 1e3 * 1024 / mebibytes, seconds * 1024 / mebibytes

    def microseconds_per(self, mode: str, count: int) -> float:
        return self.cpu_and_time(mode, count)[0] * 1e6 / count

    def memory_kib(self) -> float:
        self.cpu_at_rest()
        return sum(map(resident_kib, self.pids))

    @contextlib.contextmanager
    def holding(self, count: int, *requests: str) -> Iterator[None]:
        with contextlib.ExitStack() as held:
            for _ in range(count):
                sock = held.enter_context(self.host.connect("127.0.0.1", PORT))
                for request in requests:
                    ask(sock, request)
            yield

    def idle_streams(self, count: int) -> "contextlib.AbstractContextManager[None]":
        return self.holding(count, "host:transport:d1", "echo:")

    def kib_per_stream(self, count: int) -> float:
        before = self.memory_kib()
        with self.idle_streams(count):
            return (self.memory_kib() - before) / count


Contender = Callable[[Rig], None]


def trial(lab: Lab, contender: Contender, measure: Callable[[Rig], T]) -> T:
    """Each trial has fresh processes, which have served one connection."""
    with Rig(lab) as rig:
        contender(rig)
        rig.wait_until_serving()
        return measure(rig)


def contest(lab: Lab, contenders: Mapping[str, Contender], measure: Callable[[Rig], T],
            rounds: int = ROUNDS) -> dict[str, list[T]]:
    return in_turns({name: partial(trial, lab, contender, measure)
                     for name, contender in contenders.items()}, rounds)
