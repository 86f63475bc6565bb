"""300 real jobs against 30, through a hub and a joined lab with stand-in devices."""
import hashlib
import subprocess
import time
from pathlib import Path

from testlab import TOOLS, Lab, wait_for
from testlab.hosts import PATIENCE, Process, kill

from .link import lab_flags, make_client_key, pinned
from .measure import HALF_ROUNDS, OURS, PROGRAMS, cpu_seconds, row, row_alone
from .peers import LINK_PORT
from .rig import LOAD_CORES, PROXY_CORE, SERVER, Rig

FEW, MANY, STARTS = 30, 300, 20
BALANCER = LINK_PORT + 1


def fingerprint_of(key: Path) -> str:
    return hashlib.sha256(subprocess.check_output(
        ["openssl", "pkey", "-in", key, "-pubout", "-outform", "DER"])).hexdigest()


class BusyHub:
    """Its jobs come through a balancer, whose end closes all their links at once."""

    def __init__(self, rig: Rig, count: int) -> None:
        self.lab, self.host, self.count = rig.lab, rig.host, count
        folder, own = self.lab.folder, make_client_key(self.lab, "joining-key")
        rig.start_server(count + 2)
        self.hub = self.lab.start_proxy(
            "--lab", f"east=#{fingerprint_of(own)}", "--leases", folder / f"hub-{count}",
            *lab_flags(self.lab, f"127.0.0.1:{LINK_PORT}"), wrapper=PROXY_CORE, wait=False)
        self.direct = pinned(f"127.0.0.1:{LINK_PORT}", self.hub.log_file)
        self.far = self.lab.start_proxy(
            "-l", "127.0.0.1:0", "-u", SERVER, "--leases", folder / f"lab-{count}", "--identity",
            own, "--join", self.direct, wrapper=LOAD_CORES)
        self.balancer = self._start_balancer()
        self.jobs: list[Process] = []

    def _start_balancer(self) -> Process:
        (config := self.lab.folder / "balancer").write_text(
            "global\n maxconn 1000\n nbthread 1\nlisten hub\n mode tcp\n timeout connect 9s\n"
            f" timeout client 1m\n timeout server 1m\n bind :{BALANCER}\n"
            f" server hub 127.0.0.1:{LINK_PORT}\n")
        process = self.host.start(*LOAD_CORES, TOOLS / "haproxy/usr/sbin/haproxy", "-db", "-f",
                                  config)
        wait_for(lambda: f"pid={process.pid},".encode() in self.host.run("ss", "-Htlnp").stdout,
                 "the balancer")
        return process

    def _run(self, address: str, *command: object) -> tuple[object, ...]:
        return (*LOAD_CORES, self.lab.binary, "run", "--lab", address, "--identity",
                self.lab.folder / "client-key", "--", *command)

    def _cpu(self) -> float:
        return cpu_seconds(self.hub.process.pid)

    def _links(self) -> int:
        return self.host.run("ss", "-Htn", "state", "established", "sport",
                             LINK_PORT).stdout.count(b"\n")

    def _idle_cpu_per_second(self) -> float:
        before, start = self._cpu(), time.monotonic()
        time.sleep(5)  # all kinds of ping come once in this time
        return (self._cpu() - before) / (time.monotonic() - start)

    def fill(self) -> None:
        address = pinned(f"127.0.0.1:{BALANCER}", self.hub.log_file)
        for _ in range(self.count):
            job = self.host.start(*self._run(address, "sh", "-c", "echo; exec cat"),
                                  stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            assert job.stdout and job.stdout.readline(), "a job did not begin"
            self.jobs.append(job)

    def cpu_per_job(self) -> tuple[float, float]:
        """Milliseconds for a `run -- true` without the others' pings, and for a second of those."""
        idle = self._idle_cpu_per_second()
        before, start = self._cpu(), time.monotonic()
        for _ in range(STARTS):
            self.host.run(*self._run(self.direct, "true"))
        return (self._cpu() - before - idle * (time.monotonic() - start)) * 1e3 / STARTS, idle * 1e3

    def reset_all(self) -> tuple[float, float]:
        """Milliseconds: the slowest echo of a job that keeps its link, and the hub's CPU."""
        echo = self.host.start(
            *self._run(self.direct, "sh", "-c", 'exec "$0" stall "$ANDROID_ADB_SERVER_PORT"',
                       PROGRAMS / "load"), stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        assert echo.stdout and echo.stdout.readline(), "the echo did not begin"
        old, self.balancer = self.balancer, self._start_balancer()
        before = self._cpu()
        kill(old)
        time.sleep(2)  # past the second after which a hub misses a link
        wait_for(lambda: self._links() >= self.count + 2, "all links to be back")
        cpu = self._cpu() - before
        stall = float(echo.communicate(timeout=PATIENCE)[0])
        assert all(job.poll() is None for job in self.jobs), "a job has ended"
        return stall / 1e3, cpu * 1e3

    def close(self) -> None:
        for process in (*self.jobs, self.balancer):
            kill(process)
        self.far.crash()
        self.hub.crash()


def figures_of(lab: Lab, count: int) -> list[tuple[float, ...]]:
    with Rig(lab) as rig:
        busy = BusyHub(rig, count)
        try:
            busy.fill()
            starts = [busy.cpu_per_job() for _ in range(HALF_ROUNDS)]
            return list(zip(*(start + busy.reset_all() for start in starts)))
        finally:
            busy.close()


def hub(lab: Lab) -> None:
    make_client_key(lab)
    few, many = figures_of(lab, FEW), figures_of(lab, MANY)

    def against_few(figure: str, index: int, *goals: float) -> None:
        row(f"{figure}, {MANY} jobs", "ms", {OURS: many[index], f"{FEW} jobs": few[index]}, goals)
    against_few("The hub's CPU for one `run -- true`", 0, 1.6, 1.2)
    against_few("Its CPU for a second while they idle", 1)
    row_alone(f"Longest stall of an echo when {MANY} links close at once", "ms", many[2],
              (400, 100))
    against_few("Its CPU until all are back, with the echoes", 3)
