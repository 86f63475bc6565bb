"""The private link: both ends' cost against two HAProxies, two stunnels and the release."""
import re
from functools import partial
from pathlib import Path
from typing import Callable

from testlab import Adb, Lab, wait_for

from . import peers
from .measure import (FEW_ROUNDS, HALF_ROUNDS, OURS, RELEASE, RELEASED, Goals, only, row,
                      row_against_release)
from .peers import TLS_PORT
from .rig import PORT, SERVER, Contender, Rig, contest

PEERS: dict[str, Contender] = {"two HAProxies": peers.two_haproxies,
                               "two stunnels": peers.two_stunnels}


def make_client_key(lab: Lab, name: str = "client-key") -> Path:
    Adb(lab.host)("keygen", lab.folder / name)
    return lab.folder / name


def lab_flags(lab: Lab, address: str) -> tuple[object, ...]:
    return ("--listen-tls", address, "--keys", lab.folder / "client-key.pub",
            "--identity", lab.folder / "lab-key")


def pinned(address: str, labs_log: Path) -> str:
    fingerprint = wait_for(lambda: re.search(r"--lab \S+#([0-9a-fA-F]{64})", labs_log.read_text()),
                           "the lab's fingerprint")[1]
    return f"{address}#{fingerprint}"


def two_adbproxies(binary: Path, rig: Rig) -> None:
    lab, address = rig.lab, f"127.0.0.1:{TLS_PORT}"
    rig.start_server()
    rig.start_proxy(binary, "-l", TLS_PORT + 1, "-u", SERVER, *lab_flags(lab, address),
                    port=TLS_PORT)
    rig.start_proxy(binary, "-l", PORT, "-u", pinned(address, rig.log),
                    "--identity", lab.folder / "client-key")


def tls(lab: Lab) -> None:
    make_client_key(lab)
    peers.make_certificates(lab)
    everyone: dict[str, Contender] = {OURS: partial(two_adbproxies, lab.binary), **PEERS,
                                      RELEASE: partial(two_adbproxies, RELEASED)}

    def rows(figure: str, unit: str, measure: Callable[[Rig], float], goals: Goals,
             rounds: int = HALF_ROUNDS) -> None:
        results = contest(lab, everyone, measure, rounds)
        row(figure, unit, only(results, *PEERS), goals)
        row_against_release(unit, results)
    rows("CPU per GiB, both ends", "ms", lambda rig: rig.per_gib(128)[0], (0.9, 0.7))
    rows("CPU per 64-byte echo", "µs", lambda rig: rig.microseconds_per("echo", 1500), (0.95, 0.85))
    rows("CPU per stream opened", "ms", lambda rig: rig.microseconds_per("connect", 200) / 1e3,
         (0.8, 0.4))
    rows("Memory per idle stream", "KiB", lambda rig: rig.kib_per_stream(500), (0.8, 0.4),
         FEW_ROUNDS)
