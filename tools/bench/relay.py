"""The plain relay against HAProxy, nginx and our own release, and how it scales."""
import os
import shutil
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path
from typing import Iterable, Mapping

from testlab import Lab

from . import peers
from .measure import (FEW_ROUNDS, HALF_ROUNDS, OURS, RELEASE, RELEASED, Goals, Values, column,
                      compare, in_turns, only, row, row_against_release)
from .rig import PORT, SERVER, Contender, Rig, ask, contest, read, trial

LEASING, SPLICING = "with leases", "HAProxy, splice"
HAPROXIES: dict[str, Contender] = {SPLICING: peers.haproxy_splicing,
                                   "HAProxy, copying": peers.haproxy_copying}
PEERS: dict[str, Contender] = {**HAPROXIES, "nginx": peers.nginx}


def adbproxy(binary: Path, rig: Rig, *flags: object, devices: int = 1) -> None:
    rig.start_server(devices)
    rig.start_proxy(binary, "-l", f"0.0.0.0:{PORT}", "-u", f"127.0.0.1:{SERVER}", *flags)


def with_leases(rig: Rig) -> None:
    adbproxy(rig.lab.binary, rig, "--leases", rig.lab.folder / "leases")


def per_connection(rig: Rig) -> float:
    return rig.microseconds_per("connect", 600)


def beside_touches(streams: int, rig: Rig) -> float:
    """Milliseconds of CPU for a GiB, while another stream has an echo 60 times a second."""
    with rig.host.connect("127.0.0.1", PORT) as sock, ThreadPoolExecutor(streams) as pool:
        ask(sock, "host:transport:d1")
        ask(sock, "echo:")
        before = rig.cpu_at_rest()
        pulls = [pool.submit(rig.load, "pull", "source:", (1 << 30) // streams)
                 for _ in range(streams)]
        while wait(pulls, 1 / 60).not_done:
            sock.sendall(bytes(64))
            read(sock, 64)
        for pull in pulls:
            pull.result()
        return (rig.cpu_at_rest() - before) * 1e3


def further_builds() -> dict[str, Contender]:
    """BENCH_PROGRAMS=name=path,name=path adds builds, to see whether a special case pays."""
    builds: dict[str, Contender] = {}
    for entry in filter(None, os.environ.get("BENCH_PROGRAMS", "").split(",")):
        name, _, path = entry.partition("=")
        if name in (OURS, RELEASE, LEASING, *PEERS, *builds) or not shutil.which(path):
            raise ValueError(f"BENCH_PROGRAMS: '{entry}' is not NEW_NAME=PROGRAM")
        builds[name] = partial(adbproxy, Path(path).resolve())
    return builds


def relay(lab: Lab) -> None:
    builds = further_builds()
    everyone: dict[str, Contender] = {OURS: partial(adbproxy, lab.binary), **PEERS,
                                      RELEASE: partial(adbproxy, RELEASED), **builds}

    def beside(*peers: str) -> dict[str, Contender]:
        return only(everyone, *peers, RELEASE, *builds)

    def rows(figure: str, unit: str, results: Mapping[str, Values], goals: Goals,
             peers: Iterable[str] = PEERS) -> None:
        row(figure, unit, only(results, *peers), goals)
        row_against_release(unit, results, [1.05] if figure.startswith("CPU") else [])
        for name in builds:
            row(f"The same, against {name}", unit, only(results, name))

    costs = contest(lab, beside("nginx") | {LEASING: with_leases}, per_connection)
    rows("CPU per connection with two requests", "µs", costs, (1.05, 0.9), ["nginx"])
    leasing = {OURS: costs[LEASING], "nginx": costs["nginx"], "without": costs[OURS]}
    row("CPU per connection with `--leases`", "µs", only(leasing, "nginx"), (None, 1.0))
    row("The same, against no `--leases`", "µs", only(leasing, "without"), [1.1])
    rows("CPU per 64-byte echo", "µs",
         contest(lab, everyone, lambda rig: rig.microseconds_per("echo", 2000)), (1.05, 0.85))
    bulk = contest(lab, beside(*HAPROXIES), lambda rig: rig.per_gib(1024))
    rows("CPU per GiB", "ms", column(bulk, 0), (1.05, 0.85), HAPROXIES)
    rows("Time per GiB", "s", column(bulk, 1), (None, 1.0), HAPROXIES)
    for streams in (1, 8):
        rows(f"CPU per GiB beside 60 echoes a second, in {streams} at once", "ms",
             contest(lab, beside(SPLICING), partial(beside_touches, streams), HALF_ROUNDS),
             (None, 1.0), [SPLICING])
    tail = contest(lab, beside(*HAPROXIES), lambda rig: float(rig.load("echo", 300, 8)) / 1e3,
                   HALF_ROUNDS)
    rows("99th-percentile echo beside 8 bulk streams", "ms", tail, (None, 1.0), HAPROXIES)
    memory = contest(lab, everyone,
                     lambda rig: (rig.memory_kib() / 1024, rig.kib_per_stream(2000)), FEW_ROUNDS)
    rows("Memory per idle stream", "KiB", column(memory, 1), (0.3, 0.15))
    rows("Memory at start", "MiB", column(memory, 0), (0.8, 0.5))


def scaling(lab: Lab) -> None:
    def beside_idle(count: int, rig: Rig) -> tuple[float, float]:
        before = rig.memory_kib()
        with rig.idle_streams(count):
            return (rig.memory_kib() - before) / count, per_connection(rig)

    def with_devices(count: int) -> float:
        return trial(lab, partial(adbproxy, lab.binary, devices=count), per_connection)

    ours = partial(adbproxy, lab.binary)
    results = in_turns({OURS: lambda: trial(lab, ours, partial(beside_idle, 5000)),
                        "500 streams": lambda: trial(lab, ours, partial(beside_idle, 500))},
                       FEW_ROUNDS)
    row("Memory per stream at 5,000", "KiB", column(results, 0))
    row("CPU per connection beside 5,000 streams", "µs", column(results, 1))
    compare("CPU per connection with 100 devices", "µs", partial(with_devices, 100),
            {"with 10": partial(with_devices, 10)}, rounds=HALF_ROUNDS)
