"""The real adb at a round trip of 40 ms, on a job's route: `run` over TLS, leases and the cache."""
import os
import statistics
import subprocess
from functools import partial
from pathlib import Path
from typing import Callable, Mapping

from testlab import Adb, Host, Lab, wait_for
from testlab.sshd import start_sshd

from .cache import CACHE, check_installed
from .measure import (FEW_ROUNDS, HALF_ROUNDS, OURS, RELEASE, RELEASED, ROUNDS, Goals, Trial,
                      in_turns, only, row, row_against_release, row_alone, timed)
from .network import FAR_LAB, ROUND_TRIP_MS, add_far_host
from .real import device_ports, shells, start, transfer
from .tls import lab_flags, make_client_key, pinned

NEARBY = "on the lab host"
SMALL_FILE, SMALL_APP, SCREENSHOT, FOLDER = 30_000, 30_000, 1_500_000, 200
ANDROID = {"ro.build.version.sdk": 34, "ro.product.model": "Pixel 7", "sys.boot_completed": 1,
           "ro.serialno": "bench"}


class Route:
    """A lab of one build. Each build has its own, in front of the same adb server."""

    def __init__(self, lab: Lab, binary: Path, port: int) -> None:
        address = f"{FAR_LAB}:{port}"
        proxy = start(lab, binary, "-l", port + 100, *lab_flags(lab, address), *CACHE,
                      "--leases", lab.folder / f"leases-{port}")
        self._run = (binary, "run", "--lab", pinned(address, proxy.log_file),
                     "--identity", lab.folder / "client-key", "--")

    def run_true(self, host: Host) -> Trial:
        return lambda: timed(partial(host.run, *self._run, "true")) * 1e3

    def start_job(self, host: Host) -> Adb:
        """Gives the adb that the job's command would have. The job lasts as long as the host."""
        job = host.start(*self._run, "sh", "-c",
                         'echo "$ANDROID_ADB_SERVER_PORT $ANDROID_SERIAL" && exec cat',
                         stdin=subprocess.PIPE, stdout=subprocess.PIPE, log=host.home / "job.log")
        assert job.stdout
        port, serial = job.stdout.readline().decode().split()
        adb = Adb(host, "-P", port).on(serial)
        adb("shell", "true")
        return adb


def set_up(lab: Lab) -> tuple[Host, dict[str, Route]]:
    lab.start_server(properties=ANDROID, public=True)
    far = add_far_host(lab)
    make_client_key(lab)
    return far, {OURS: Route(lab, lab.binary, 5041), RELEASE: Route(lab, RELEASED, 5042)}


class Commands:
    """Each gives its milliseconds, and checks the bytes."""

    def __init__(self, lab: Lab) -> None:
        self.device = lab.devices[0]
        self.source, self.copy = lab.folder / "new.apk", lab.folder / "copy"
        self.folder = lab.folder / "small"
        self.folder.mkdir()
        for number in range(FOLDER):
            (self.folder / str(number)).write_bytes(os.urandom(2000))

    def _fill(self, size: int) -> bytes:
        self.source.write_bytes(data := os.urandom(size))
        return data

    def _check_folder(self) -> None:
        self.device.lab_host.run("diff", "-r", self.folder, self.copy)
        self.device.lab_host.run("rm", "-r", self.copy)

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
        data = self._fill(SCREENSHOT)
        got: list[bytes] = []
        seconds = timed(lambda: got.append(adb.run("exec-out", "cat", self.source).stdout))
        assert got == [data]
        return seconds * 1e3

    def pull_folder(self, adb: Adb) -> float:
        seconds = timed(partial(adb, "pull", self.folder, self.copy))
        self._check_folder()
        return seconds * 1e3

    def tar_folder(self, adb: Adb) -> float:
        self.copy.mkdir()
        pack = f"tar -cf - -C {self.folder} . | cat"  # GNU tar will not write to adbd's terminal
        seconds = timed(lambda: adb.host.run("tar", "-xf", "-", "-C", self.copy,
                                             input=adb.run("exec-out", pack).stdout))
        self._check_folder()
        return seconds * 1e3


def round_trips(figure: str, trials: Mapping[str, Trial], goals: Goals = (),
                rounds: int = ROUNDS) -> None:
    """Starting adb and a program on the device takes time at any distance, and does not count."""
    results = in_turns(trials, rounds)
    nearby = statistics.median(results[NEARBY])
    row_alone(figure, "round trips", [(each - nearby) / ROUND_TRIP_MS for each in results[OURS]],
              goals)
    row_against_release("ms", results)


def job(lab: Lab) -> None:
    far, routes = set_up(lab)
    runs = {name: route.run_true(far) for name, route in routes.items()}
    for run in runs.values():
        run()  # the first may wait for the lab to read its device
    round_trips("All of `run -- true`", runs | {NEARBY: routes[OURS].run_true(lab.host)},
                (6.5, 4.5))

    ways = {name: route.start_job(far) for name, route in routes.items()}
    ways[NEARBY] = lab.server.adb
    commands = Commands(lab)

    def rows(figure: str, command: Callable[[Adb], float], goals: Goals = (),
             rounds: int = ROUNDS) -> None:
        round_trips(figure, {name: partial(command, adb) for name, adb in ways.items()}, goals,
                    rounds)
    rows("`adb shell true`", lambda adb: shells(adb)(), (1.2, 1))
    pull = partial(commands.one_file, "pull")
    rows("Pull one 30 KB file", pull, (3.5, 3))
    rows("Pull one of 10 KB, which TCP's first window holds", partial(pull, size=10_000))
    rows("Push one 30 KB file", partial(commands.one_file, "push"), (3.5, 3))
    rows("Install a 30 KB app that is new to the cache", commands.install)
    rows("Install a 30 KB app again", commands.install_again, (2.6, 2))
    rows("1.5 MB from `exec-out`", commands.screenshot, (7.4, 5))
    rows("Pull a folder of 200 small files", commands.pull_folder, rounds=FEW_ROUNDS)
    rows("The same folder by `adb exec-out tar`", commands.tar_folder)


def slow_link(lab: Lab) -> None:
    """The same route against the other ways to a far device, which are slow and run seldom."""
    far, routes = set_up(lab)
    jobs = {name: route.start_job(far) for name, route in routes.items()}
    far.start("ssh", *start_sshd(lab.host, FAR_LAB), "-N", "-L", "6003:127.0.0.1:5037", "lab",
              log=far.home / "ssh.log")
    wait_for(lambda: far.listens_on(6003), "ssh -L")
    others = {"direct": Adb(far, "-H", FAR_LAB), "ssh -L": Adb(far, "-P", 6003)}

    def rows(figure: str, unit: str, trial: Callable[[Adb], Trial], goals: Goals,
             ways: Mapping[str, Adb], peers: Mapping[str, Adb], peer_rounds: int) -> None:
        results = in_turns({name: trial(adb) for name, adb in ways.items()}, HALF_ROUNDS)
        theirs = in_turns({name: trial(adb) for name, adb in peers.items()}, peer_rounds)
        for name, values in theirs.items():
            row(figure, unit, {OURS: results[OURS], name: values}, goals)
            figure, goals = "The same", ()
        row_against_release(unit, results)
    rows("`adb shell true`", "ms", shells, [0.22], jobs, others, HALF_ROUNDS)
    rows("20 of those at once", "ms", partial(shells, count=20), (0.5, 0.3), jobs,
         {"direct": others["direct"], NEARBY: lab.server.adb}, HALF_ROUNDS)
    for verb, goals in (("push", (0.2, 0.1)), ("pull", (0.75, 0.5))):
        rows(f"16 MiB {verb}", "s", partial(transfer, lab, verb=verb, mebibytes=16), goals, jobs,
             others, FEW_ROUNDS)
    ports = {name: adb for name, (_, adb) in device_ports(lab, far, FAR_LAB).items()}
    rows("16 MiB pull, device port", "s", partial(transfer, lab, verb="pull", mebibytes=16),
         (0.2, 0.1), only(ports, RELEASE), {"adbkit": ports["adbkit"]}, FEW_ROUNDS)
