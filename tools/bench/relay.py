"""The relay's ceiling against HAProxy, with a stand-in server on loopback."""
import contextlib
import os
from functools import partial
from pathlib import Path
from typing import Callable, Iterator

from testlab import TOOLS, Lab, wait_for
from testlab.hosts import Process, kill

from .measure import LOAD, ROUNDS, compare, cpu_seconds, resident_kib, timed

SERVER, PORT = 5037, 5038
# The proxy has the last core to itself, and the load shares the others.
CORES = sorted(os.sched_getaffinity(0))
PROXY_CORE = ("taskset", "-c", CORES[-1])
LOAD_CORES = ("taskset", "-c", ",".join(map(str, CORES[:-1] or CORES)))
HAPROXIES = {"HAProxy, splice": ("tune.pipesize 1048576", "option splice-request\n"
                                 " option splice-response"),
             "HAProxy, copying": ("", "")}
Measure = Callable[[Process], float]


class Bench:
    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.host = lab.host

    @contextlib.contextmanager
    def running(self, *command: object, port: int) -> Iterator[Process]:
        process = self.host.start(*command)
        wait_for(lambda: self.host.listens_on(port), str(command))
        yield process
        kill(process)

    @contextlib.contextmanager
    def congestion_control(self, name: str) -> Iterator[None]:
        setting = Path("/proc/sys/net/ipv4/tcp_congestion_control")
        with self.host.entered():
            usual = setting.read_text()
            setting.write_text(name)
            yield
            setting.write_text(usual)

    def command_of(self, name: str) -> tuple[object, ...]:
        if name not in HAPROXIES:
            return self.lab.binary, "-l", PORT, "-u", SERVER
        tuning, options = HAPROXIES[name]
        config = self.host.home / "haproxy.cfg"
        config.write_text(f"global\n nbthread 1\n maxconn 6000\n {tuning}\n"
                          f"listen adb\n mode tcp\n timeout connect 10s\n timeout client 1d\n"
                          f" timeout server 1d\n option tcp-smart-connect\n {options}\n"
                          f" bind 127.0.0.1:{PORT}\n server adb 127.0.0.1:{SERVER}\n")
        return TOOLS / "haproxy/usr/sbin/haproxy", "-db", "-f", config

    def trial(self, name: str, measure: Measure, devices: int = 1) -> float:
        """Each trial has a fresh proxy, which has served one connection."""
        with self.running(*LOAD_CORES, LOAD, "serve", SERVER, devices, port=SERVER):
            with self.running(*PROXY_CORE, *self.command_of(name), port=PORT) as proxy:
                self.load("connect", 1)
                return measure(proxy)

    def load(self, mode: str, *arguments: object) -> bytes:
        return self.host.run(*LOAD_CORES, LOAD, mode, PORT, *arguments).stdout

    def cpu(self, scale: float, mode: str, *arguments: object) -> Measure:
        def measure(proxy: Process) -> float:
            before = cpu_seconds(proxy.pid)
            self.load(mode, *arguments)
            return (cpu_seconds(proxy.pid) - before) * scale
        return measure

    @contextlib.contextmanager
    def idle_streams(self, count: int) -> Iterator[None]:
        with contextlib.ExitStack() as held:
            for _ in range(count):
                sock = held.enter_context(self.host.connect("127.0.0.1", PORT))
                for request in (b"0011host:transport:d1", b"0005echo:"):
                    sock.sendall(request)
                    assert sock.recv(4) == b"OKAY"
            yield

    def memory_per_stream(self, count: int, proxy: Process) -> float:
        before = resident_kib(proxy.pid)
        with self.idle_streams(count):
            return (resident_kib(proxy.pid) - before) / count

    def beside_idle(self, count: int, measure: Measure, proxy: Process) -> float:
        with self.idle_streams(count):
            return measure(proxy)


def against_haproxy(lab: Lab) -> None:
    bench = Bench(lab)

    def row(figure: str, unit: str, measure: Measure, goals: "tuple[float, float] | None" = None,
            rounds: int = 2 * ROUNDS) -> None:
        compare(figure, unit, partial(bench.trial, "adbproxy", measure),
                {name: partial(bench.trial, name, measure) for name in HAPROXIES}, goals, rounds)

    row("CPU per GiB relayed", "ms", bench.cpu(1e3 / 2, "pull", "source:", 2 << 30), (0.95, 0.8))
    with bench.congestion_control("reno"):
        row("The same, where nobody paces", "ms", bench.cpu(1e3 / 2, "pull", "source:", 2 << 30),
            (0.95, 0.8))
    row("CPU per 64-byte echo", "µs", bench.cpu(1e6 / 10_000, "echo", 10_000), (0.95, 0.85))
    row("CPU per connection", "µs", bench.cpu(1e6 / 2000, "connect", 2000), (1.0, 0.75))
    row("Memory per idle stream", "KiB", partial(bench.memory_per_stream, 5000), (0.35, 0.15), 3)
    row("Memory at start", "MiB", lambda proxy: resident_kib(proxy.pid) / 1024, (0.6, 0.3), 5)
    row("Time per GiB relayed", "s",
        lambda _: timed(partial(bench.load, "pull", "source:", 1 << 30)), rounds=ROUNDS)
    row("99th-percentile echo beside 8 bulk streams", "ms",
        lambda _: float(bench.load("echo", 500, 8)) / 1e3, rounds=ROUNDS)


def scaling(lab: Lab) -> None:
    bench = Bench(lab)
    ours = partial(bench.trial, "adbproxy")
    connection = bench.cpu(1e6 / 2000, "connect", 2000)
    compare("Memory per stream at 5,000", "KiB",
            partial(ours, partial(bench.memory_per_stream, 5000)),
            {"at 500": partial(ours, partial(bench.memory_per_stream, 500))}, rounds=3)
    compare("CPU per connection beside 5,000 streams", "µs",
            partial(ours, partial(bench.beside_idle, 5000, connection)),
            {"beside 500": partial(ours, partial(bench.beside_idle, 500, connection))})
    compare("CPU per connection with 100 devices", "µs", partial(ours, connection, 100),
            {"with 10": partial(ours, connection, 10)})
