"""The private link: both ends' cost against two HAProxies and two stunnels, and its delay."""
import re
from pathlib import Path
from typing import Callable

from testlab import Adb, Lab, wait_for
from testlab.sshd import start_sshd

from . import peers
from .measure import FEW_ROUNDS, HALF_ROUNDS, OURS, ROUNDS, Trial, in_turns, only, row
from .network import FAR_LAB, add_far_host
from .peers import TLS_PORT
from .real import shells, transfer
from .rig import PORT, SERVER, Contender, Rig, contest


def make_client_key(lab: Lab) -> None:
    Adb(lab.host)("keygen", lab.folder / "client-key")


def lab_flags(lab: Lab, ip: str) -> tuple[object, ...]:
    return ("--listen-tls", f"{ip}:{TLS_PORT}", "--keys", lab.folder / "client-key.pub",
            "--identity", lab.folder / "lab-key")


def client_flags(lab: Lab, ip: str, labs_log: Path) -> tuple[object, ...]:
    fingerprint = wait_for(lambda: re.search(r"--lab \S+#([0-9a-fA-F]{64})", labs_log.read_text()),
                           "the lab's fingerprint")[1]
    return "-u", f"{ip}:{TLS_PORT}#{fingerprint}", "--identity", lab.folder / "client-key"


def two_adbproxies(rig: Rig) -> None:
    lab, ip = rig.lab, "127.0.0.1"
    rig.start_server()
    rig.start_proxy(lab.binary, "-l", TLS_PORT + 1, "-u", SERVER, *lab_flags(lab, ip),
                    port=TLS_PORT)
    rig.start_proxy(lab.binary, "-l", PORT, *client_flags(lab, ip, rig.log))


def tls(lab: Lab) -> None:
    make_client_key(lab)
    peers.make_certificates(lab)
    everyone: dict[str, Contender] = {OURS: two_adbproxies, "two HAProxies": peers.two_haproxies,
                                      "two stunnels": peers.two_stunnels}

    def run(measure: Callable[[Rig], float], rounds: int = ROUNDS) -> dict[str, list[float]]:
        return contest(lab, everyone, measure, rounds)
    row("CPU per GiB, both ends", "ms", run(lambda rig: rig.per_gib(128)[0]), (0.9, 0.7))
    row("CPU per 64-byte echo", "µs", run(lambda rig: rig.microseconds_per("echo", 1500)),
        (0.95, 0.85))
    row("CPU per stream opened", "ms", run(lambda rig: rig.microseconds_per("connect", 200) / 1e3),
        (0.8, 0.4))
    row("Memory per idle stream", "KiB", run(lambda rig: rig.kib_per_stream(500), FEW_ROUNDS),
        (0.8, 0.4))


def tls_far(lab: Lab) -> None:
    lab.start_server()
    far = add_far_host(lab)
    make_client_key(lab)
    log = lab.start_proxy(*lab_flags(lab, FAR_LAB)).log_file
    lab.start_proxy("-l", 6001, *client_flags(lab, FAR_LAB, log), host=far)
    lab.start_proxy("-l", 6002, "-u", f"{FAR_LAB}:5038", host=far)
    far.start("ssh", *start_sshd(lab.host, FAR_LAB), "-N", "-L", "6003:127.0.0.1:5037", "lab",
              log=far.home / "ssh.log")
    wait_for(lambda: far.listens_on(6003), "ssh -L")
    ways = {name: Adb(far, "-P", port)
            for name, port in ((OURS, 6001), ("plain link", 6002), ("ssh -L", 6003))}

    def rows(figure: str, unit: str, trial: Callable[[Adb], Trial], rounds: int) -> None:
        results = in_turns({name: trial(adb) for name, adb in ways.items()}, rounds)
        row(f"{figure} over TLS, 40 ms", unit, only(results, "plain link"), (1.1, 1.0))
        row("The same, against ssh", unit, only(results, "ssh -L"))
    rows("`adb shell true`", "ms", shells, ROUNDS)
    rows("16 MiB push", "s", lambda adb: transfer(lab, adb, "push", 16), HALF_ROUNDS)
