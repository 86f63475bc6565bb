"""The real adb far from its lab, on a job's route: `run` over TLS, leases and the cache."""
import contextlib
import os
import socket
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Callable, Iterator, Mapping, TypeVar

from testlab import Adb, Host, Lab, wait_for
from testlab.hosts import PATIENCE, kill
from testlab.sshd import start_sshd

from .cache import CACHE, check_installed
from .link import lab_flags, make_client_key, pinned
from .measure import (FEW_ROUNDS, HALF_ROUNDS, OURS, RELEASE, RELEASED, ROUNDS, Goals, Trial,
                      Values, column, in_turns, only, row, row_against_release, row_alone, timed)
from .network import FAR_LAB, RENO_LAB, ROUND_TRIP_MS, add_far_host
from .real import device_ports, shells, start, transfer

# A link asks for BBR, which many hosts refuse. So what TCP limits is also measured without it.
NEARBY, RENO = "on the lab host", "held to Reno"
SMALL_FILE, SMALL_APP, SCREENSHOT, CONNECTIONS = 30_000, 30_000, 1_500_000, 100
PAUSE_SECONDS = 2
ANDROID = {"ro.build.version.sdk": 34, "ro.product.model": "Pixel 7", "sys.boot_completed": 1,
           "ro.serialno": "bench"}
T = TypeVar("T")


class Route:
    """A lab of one build. Each has its own, in front of the same adb server."""

    def __init__(self, lab: Lab, binary: Path, ip: str, port: int) -> None:
        address = f"{ip}:{port}"
        proxy = start(lab, binary, "-l", port + 100, *lab_flags(lab, address), *CACHE,
                      "--leases", lab.folder / f"leases-{port}")
        self._run = (binary, "run", "--lab", pinned(address, proxy.log_file),
                     "--identity", lab.folder / "client-key", "--")
        self.run_true(lab.host)  # the first may wait for the lab to read its device

    def run_true(self, host: Host) -> float:
        return timed(partial(host.run, *self._run, "true")) * 1e3

    @contextlib.contextmanager
    def job(self, host: Host) -> Iterator[Adb]:
        """Gives the adb that the job's command would have."""
        job = host.start(*self._run, "sh", "-c",
                         'echo "$ANDROID_ADB_SERVER_PORT $ANDROID_SERIAL" && exec cat',
                         stdin=subprocess.PIPE, stdout=subprocess.PIPE, log=host.home / "job.log")
        assert job.stdout
        port, serial = job.stdout.readline().decode().split()
        adb = Adb(host, "-P", port).on(serial)
        adb("shell", "true")
        yield adb
        job.communicate(timeout=PATIENCE)


class FarLab:
    def __init__(self, lab: Lab, **network: int) -> None:
        lab.start_server(properties=ANDROID, public=True)
        self.far = add_far_host(lab, **network)
        make_client_key(lab)
        self.routes = {OURS: Route(lab, lab.binary, FAR_LAB, 5041),
                       RELEASE: Route(lab, RELEASED, FAR_LAB, 5042),
                       RENO: Route(lab, lab.binary, RENO_LAB, 5043)}

    def in_new_jobs(self, measure: Callable[[Adb], T],
                    rounds: int = HALF_ROUNDS) -> dict[str, list[T]]:
        """A link remembers how fast its path is, so each trial begins with a new one."""
        def trial(route: Route) -> T:
            with route.job(self.far) as adb:
                return measure(adb)
        return in_turns({name: partial(trial, route) for name, route in self.routes.items()},
                        rounds)


class Commands:
    """Each gives its milliseconds, and checks the bytes."""

    def __init__(self, lab: Lab) -> None:
        self.device = lab.devices[0]
        self.source, self.copy = lab.folder / "new.apk", lab.folder / "copy"

    def _fill(self, size: int) -> bytes:
        self.source.write_bytes(data := os.urandom(size))
        return data

    def one_file(self, verb: str, adb: Adb, size: int = SMALL_FILE) -> float:
        data = self._fill(size)
        seconds = timed(partial(adb, verb, self.source, self.copy))
        assert self.copy.read_bytes() == data
        self.copy.unlink()
        return seconds * 1e3

    def install(self, adb: Adb) -> float:
        self._fill(SMALL_APP)
        return self._install(adb)

    def install_again(self, adb: Adb) -> float:
        """Each round has a new file, as the content decides where the cache's chunks end."""
        self.install(adb)
        return self._install(adb)

    def _install(self, adb: Adb) -> float:
        seconds = timed(partial(adb, "install", self.source))
        check_installed(self.device, self.source)
        return seconds * 1e3

    def screenshot(self, adb: Adb) -> float:
        return self.downloads(adb, 1, SCREENSHOT)

    def screenshots(self, adb: Adb) -> Values:
        """The first, one right after it, and one after a pause that makes TCP start slowly."""
        first, second = self.screenshot(adb), self.screenshot(adb)
        time.sleep(PAUSE_SECONDS)
        return first, second, self.screenshot(adb)

    def connect_often(self, adb: Adb) -> float:
        """Until each of the connections to a forward has a byte from the device."""
        with contextlib.ExitStack() as stack:
            listener = stack.enter_context(self.device.host.new_socket(socket.AF_UNIX))
            listener.bind("\0bench")
            listener.listen(CONNECTIONS)
            port = int(adb("forward", "tcp:0", "localabstract:bench"))
            stack.callback(adb, "forward", "--remove", f"tcp:{port}")
            begun = time.perf_counter()
            socks = [stack.enter_context(adb.host.connect("127.0.0.1", port))
                     for _ in range(CONNECTIONS)]
            for _ in socks:
                stack.enter_context(listener.accept()[0]).sendall(b"x")
            assert all(sock.recv(1) == b"x" for sock in socks)
            seconds = time.perf_counter() - begun
        return seconds * 1e3

    def shells_beside_push(self, adb: Adb) -> float:
        """The median, once the push has had time to fill every queue."""
        self._fill(32 << 20)
        push = adb.start("push", "-Z", self.source, self.copy)
        time.sleep(2)
        times = [shells(adb)() for _ in range(5)]
        assert push.poll() is None, "the push ended too soon"
        kill(push)
        return statistics.median(times)

    def downloads(self, adb: Adb, count: int, size: int) -> float:
        data = self._fill(size)

        def download(_: int) -> None:
            assert adb.run("exec-out", "cat", self.source).stdout == data
        with ThreadPoolExecutor(count) as pool:
            return timed(lambda: list(pool.map(download, range(count)))) * 1e3


def round_trips(figure: str, values: Values, nearby: Values, goals: Goals = ()) -> None:
    """Starting adb and a program on the device takes time at any distance, and does not count.

    Only the fastest run shows that time, since nearby a reply can wait 40 ms for a delayed ACK.
    """
    least = min(nearby)
    row_alone(figure, "round trips", [(each - least) / ROUND_TRIP_MS for each in values], goals)


def rows_with_reno(figure: str, unit: str, results: Mapping[str, Values],
                   goals: Goals = ()) -> None:
    row(figure, unit, only(results, RELEASE), goals)
    row(f"The same, {RENO}", unit, {OURS: results[RENO], "with BBR": results[OURS]})


def job(lab: Lab) -> None:
    site, commands = FarLab(lab), Commands(lab)
    routes = only(site.routes, RELEASE)
    runs = {name: partial(route.run_true, site.far) for name, route in routes.items()}
    row("All of `run -- true`", "ms", in_turns(runs), [1.15])

    with routes[OURS].job(site.far) as ours, routes[RELEASE].job(site.far) as release:
        ways = {OURS: ours, RELEASE: release, NEARBY: lab.server.adb}

        def measure(figure: str, command: Callable[[Adb], float], trips: Goals = ()) -> None:
            results = in_turns({name: partial(command, adb) for name, adb in ways.items()})
            round_trips(figure, results[OURS], results[NEARBY], trips)
            row_against_release("ms", results)
        measure("`adb shell true`", lambda adb: shells(adb)(), (None, 1))
        measure("20 of those at once", lambda adb: shells(adb, 20)(), (None, 1))
        measure("Pull one 30 KB file", partial(commands.one_file, "pull"))
        measure("Push one 30 KB file", partial(commands.one_file, "push"))
        measure("Install a 30 KB app that is new to the cache", commands.install)
        measure("Install a 30 KB app again", commands.install_again)
        opens = {name: partial(commands.connect_often, ways[name]) for name in routes}
        row(f"{CONNECTIONS} connections to a `localabstract:` forward", "ms",
            in_turns(opens, FEW_ROUNDS))


def push_and_pull(lab: Lab, site: FarLab, rounds: int) -> None:
    def twice(verb: str, adb: Adb) -> Values:
        trial = transfer(lab, adb, verb, 16)
        return trial(), trial()
    for verb in ("push", "pull"):
        results = site.in_new_jobs(partial(twice, verb), rounds)
        rows_with_reno(f"16 MiB {verb}, a job's first", "s", column(results, 0), [1.15])
        rows_with_reno(f"16 MiB {verb}, its second", "s", column(results, 1), [1.15])


def transfers(lab: Lab) -> None:
    site, commands = FarLab(lab), Commands(lab)
    nearby = [commands.screenshot(lab.server.adb) for _ in range(ROUNDS)]
    screenshots = site.in_new_jobs(commands.screenshots)
    kinds: list[tuple[str, Goals, Goals]] = [("a job's first", (), ()),
                                             ("after another", (), (None, 2)),
                                             ("after a pause", (), (None, 2))]
    for index, (kind, goals, trips) in enumerate(kinds):
        results = column(screenshots, index)
        rows_with_reno(f"A 1.5 MB screenshot, {kind}", "ms", results, goals)
        round_trips("The same", results[OURS], nearby, trips)
        round_trips(f"The same, {RENO}", results[RENO], nearby, trips)
    push_and_pull(lab, site, HALF_ROUNDS)


def distant(lab: Lab) -> None:
    push_and_pull(lab, FarLab(lab, round_trip_ms=150), FEW_ROUNDS)


def shell_beside_push(lab: Lab, queue_ms: int) -> None:
    site = FarLab(lab, megabits=20, queue_ms=queue_ms)
    rows_with_reno(f"A shell beside a push at 20 Mbit/s, with a queue of {queue_ms} ms", "ms",
                   site.in_new_jobs(Commands(lab).shells_beside_push, FEW_ROUNDS), [1.15])


def narrow(lab: Lab) -> None:
    shell_beside_push(lab, queue_ms=100)


def bloated(lab: Lab) -> None:
    shell_beside_push(lab, queue_ms=1000)


def lossy(lab: Lab) -> None:
    """A loss slows all streams of one connection, and only one of several connections."""
    site, commands = FarLab(lab, percent_lost=1), Commands(lab)
    for figure, count in (("2 MiB in one download", 1), ("2 MiB in 8 at once", 8)):
        download = partial(commands.downloads, count=count, size=(2 << 20) // count)
        rows_with_reno(f"{figure}, with 1% loss", "ms", site.in_new_jobs(download))


def other_ways(lab: Lab) -> None:
    """The same route against the other ways to a far device, which are slow and run seldom."""
    site = FarLab(lab)
    far = site.far
    far.start("ssh", *start_sshd(lab.host, FAR_LAB), "-N", "-L", "6003:127.0.0.1:5037", "lab",
              log=far.home / "ssh.log")
    wait_for(lambda: far.listens_on(6003), "ssh -L")

    def rows(figure: str, unit: str, trial: Callable[[Adb], Trial], ways: Mapping[str, Adb],
             rounds: int = FEW_ROUNDS) -> None:
        results = in_turns({name: trial(adb) for name, adb in ways.items()}, rounds)
        for name in list(ways)[1:]:
            row(figure, unit, only(results, name))
    with site.routes[OURS].job(far) as ours:
        ways = {OURS: ours, "direct": Adb(far, "-H", FAR_LAB), "ssh -L": Adb(far, "-P", 6003)}
        rows("`adb shell true`", "ms", shells, ways, HALF_ROUNDS)
        for verb in ("push", "pull"):
            rows(f"16 MiB {verb}", "s", partial(transfer, lab, verb=verb, mebibytes=16), ways)
    ports = {name: adb for name, (_, adb) in device_ports(lab, far, FAR_LAB).items()}
    rows("16 MiB pull, device port", "s", partial(transfer, lab, verb="pull", mebibytes=16), ports)
