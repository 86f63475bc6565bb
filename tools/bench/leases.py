"""A large lab against a small one. All devices but d1 are held, and each job wants its own."""
import base64
import contextlib
import os
import secrets
import signal
import struct
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Callable, Iterator

from testlab import Lab, wait_for
from testlab.hosts import PATIENCE

from .jobs import Jobs
from .link import lab_flags, make_client_key, pinned
from .measure import HALF_ROUNDS, OURS, PROGRAMS, ROUNDS, row, row_alone, timed
from .peers import LINK_PORT
from .rig import CORES, PORT, PROXY_CORE, SERVER, Rig, ask, frame

LARGE, SMALL = (600, 1500), (60, 150)  # devices and waiters
KEYS = 1000
Figures = dict[str, list[float]]


def unused_key() -> str:
    """A line of a keys file, for a modulus that nobody can sign with."""
    modulus = secrets.randbits(2048) | 1 << 2047 | 1
    key = struct.pack("<II256s256sI", 64, -pow(modulus, -1, 1 << 32) % (1 << 32),
                      modulus.to_bytes(256, "little"),
                      pow(2, 4096, modulus).to_bytes(256, "little"), 65537)
    return f"{base64.b64encode(key).decode()} user-{modulus % 10**6}\n"


class BusyLab:
    def __init__(self, rig: Rig, devices: int, waiters: int) -> None:
        self.rig, self.devices, self.waiters = rig, devices, waiters
        self.lab = rig.lab
        self.plugged = False
        rig.start_server(devices)
        self._tell_server("pause")
        self.proxy = self.lab.start_proxy(
            "-u", SERVER, "--allow", "127.0.0.1", "--leases", self.lab.folder / f"leases-{devices}",
            *lab_flags(self.lab, f"127.0.0.1:{LINK_PORT}"), wrapper=PROXY_CORE)
        rig.pids.append(self.proxy.process.pid)
        self.jobs = Jobs(rig.host)

    def _tell_server(self, request: str) -> None:
        with self.rig.host.connect("127.0.0.1", SERVER) as sock:
            ask(sock, request)

    def fill(self) -> float:
        """All ask before any device has been read. Gives the seconds until /status has them."""
        held = self.devices - 1
        for number in range(held + self.waiters):
            self.jobs.connect(f"d{2 + number % held}")
        start = time.perf_counter()
        for job in self.jobs.all:
            job.ask()
        self._tell_server("resume")
        self.jobs.listen_until(lambda: len(self.jobs.holders()) == held, "the grants")
        wait_for(lambda: len(self.proxy.status()["leases"]) == held, "/status to show the grants")
        seconds = time.perf_counter() - start
        self.jobs.start_trackers()
        self.jobs.listen_until(lambda: all(job.answered for job in self.jobs.all), "all answers")
        self._wait_for_news()
        return seconds

    def _wait_for_news(self) -> None:
        """A lab may put off its queue's news, by up to a second and 2 ms for each waiter."""
        end = time.monotonic() + 1.5 + 0.002 * self.waiters
        self.jobs.listen_until(lambda: time.monotonic() > end, "the news")
        self.jobs.listen_until_quiet(0.1)

    def _settle(self) -> float:
        """Real jobs do not all ping at once, so ours do it between the measurements."""
        self.jobs.ping()
        self.jobs.listen_until_quiet(0.1)
        return self.rig.cpu_at_rest()

    def _beside_jobs(self, action: Callable[[], object]) -> None:
        with ThreadPoolExecutor(1) as pool:
            doing = pool.submit(action)
            self.jobs.listen_until(doing.done, str(action))
            doing.result()

    def plug(self) -> None:
        self.plugged = not self.plugged
        with self.rig.host.connect("127.0.0.1", SERVER) as sock:
            sock.sendall(frame("plug" if self.plugged else "unplug"))

    def run_true(self) -> None:
        self.rig.host.run(self.lab.binary, "run", "--lab", f"127.0.0.1:{PORT}", "--", "true")

    def cpu_for(self, action: Callable[[], object]) -> float:
        """Milliseconds, with all that follows from it."""
        before = self._settle()
        self._beside_jobs(action)
        self._wait_for_news()
        return (self.rig.cpu_at_rest() - before) * 1e3

    def stall_beside(self, *actions: Callable[[], object]) -> float:
        """The milliseconds of the slowest echo between a holder and its device."""
        self._settle()
        job = self.jobs.holders()[0]
        echo = self.rig.host.start(PROGRAMS / "load", "stall", PORT, job.link, job.serial,
                                   stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        assert echo.stdout and echo.stdout.readline(), "the echo did not begin"
        for action in actions:
            self._beside_jobs(action)
            self.jobs.listen_until_quiet(0.2)
        self._wait_for_news()
        return float(echo.communicate(timeout=PATIENCE)[0]) / 1e3

    def stall_beside_keys(self) -> float:
        """The last of the new keys must get in, which shows that the file was read."""
        key, draft = make_client_key(self.lab, f"key-{self.devices}"), self.lab.folder / "draft"
        draft.write_text("".join(unused_key() for _ in range(KEYS - 1))
                         + Path(f"{key}.pub").read_text())

        def reread() -> None:
            draft.replace(self.lab.folder / "client-key.pub")
            self.proxy.signal(signal.SIGHUP)
            lab = pinned(f"127.0.0.1:{LINK_PORT}", self.proxy.log_file)
            wait_for(lambda: self.rig.host.run(self.lab.binary, "run", "--lab", lab, "--identity",
                                               key, "--", "true", check=False).returncode == 0,
                     "the new key to get in")
        return self.stall_beside(reread)

    def hand_over(self) -> float:
        self._settle()
        return self.jobs.hand_over(self.jobs.holders()[0]) * 1e3


@contextlib.contextmanager
def off_the_proxys_core() -> Iterator[None]:
    os.sched_setaffinity(0, CORES[:-1] or CORES)
    try:
        yield
    finally:
        os.sched_setaffinity(0, CORES)


def figures_of(lab: Lab, devices: int, waiters: int) -> Figures:
    make_client_key(lab)
    with off_the_proxys_core(), Rig(lab) as rig:
        busy = BusyLab(rig, devices, waiters)
        try:
            return {"fill": [busy.fill()],
                    "run": [busy.cpu_for(busy.run_true) for _ in range(HALF_ROUNDS)],
                    "plug": [busy.cpu_for(busy.plug) for _ in range(max(HALF_ROUNDS, 2))],
                    "stall": [busy.stall_beside(busy.plug, busy.run_true, busy.plug)],
                    "keys": [busy.stall_beside_keys()],
                    "run's time": [timed(busy.run_true) * 1e3 for _ in range(ROUNDS)],
                    "hand-over": [busy.hand_over() for _ in range(ROUNDS)]}
        finally:
            busy.proxy.crash()
            busy.jobs.streams.sock.close()


def leases(lab: Lab) -> None:
    small, large = figures_of(lab, *SMALL), figures_of(lab, *LARGE)

    def rows(figure: str, unit: str, name: str, must: float, ratio: tuple[float, ...] = ()) -> None:
        row_alone(f"{figure}, {LARGE[0]} devices and {LARGE[1]:,} waiters", unit, large[name],
                  [must])
        row("The same, against a small lab", unit,
            {OURS: large[name], f"{SMALL[0]} and {SMALL[1]}": small[name]}, ratio)
    rows("CPU for one device that is plugged in or out", "ms", "plug", 30, (12,))
    rows("CPU for one `run -- true`, with the later news", "ms", "run", 30, (4,))
    rows("Longest stall of an echo beside those", "ms", "stall", 20)
    rows(f"Longest stall while {KEYS:,} keys are reread", "ms", "keys", 20)
    rows("Until /status has the grants, if all asked before the devices were read", "s", "fill", 5)
    rows("Time of `run -- true`, nearby", "ms", "run's time", 50)
    rows("From a release to the next grant", "ms", "hand-over", 50)
