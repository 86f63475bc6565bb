"""A link nearby: both ends' cost against the release, ssh, two HAProxies and two stunnels."""
import re
from functools import partial
from pathlib import Path
from typing import Callable

from testlab import Adb, Lab, wait_for

from . import peers
from .measure import (FEW_ROUNDS, HALF_ROUNDS, OURS, RELEASE, RELEASED, column, only, row,
                      row_against_release)
from .peers import LINK_PORT
from .rig import PORT, SERVER, Contender, Rig, contest

SSH, COPYING = "ssh -L", "two HAProxies, copying"
TLS_PEERS: dict[str, Contender] = {"two HAProxies": peers.two_haproxies,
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
    lab, address = rig.lab, f"127.0.0.1:{LINK_PORT}"
    rig.start_server()
    rig.start_proxy(binary, "-l", LINK_PORT + 1, "-u", SERVER, *lab_flags(lab, address),
                    port=LINK_PORT)
    rig.start_proxy(binary, "-l", PORT, "-u", pinned(address, rig.log),
                    "--identity", lab.folder / "client-key")


def two_plain_adbproxies(binary: Path, rig: Rig) -> None:
    rig.start_server()
    rig.start_proxy(binary, "-l", LINK_PORT, "-u", SERVER, port=LINK_PORT)
    rig.start_proxy(binary, "-l", PORT, "-u", LINK_PORT)


def link(lab: Lab) -> None:
    make_client_key(lab)
    peers.make_certificates(lab)
    everyone: dict[str, Contender] = {
        OURS: partial(two_adbproxies, lab.binary), RELEASE: partial(two_adbproxies, RELEASED),
        SSH: peers.ssh_tunnel(lab), **TLS_PEERS}

    def rows(figure: str, unit: str, measure: Callable[[Rig], float],
             rounds: int = HALF_ROUNDS) -> None:
        results = contest(lab, everyone, measure, rounds)
        row(figure, unit, only(results, SSH))
        row("The same", unit, only(results, *TLS_PEERS))
        row_against_release(unit, results, [1.05] if "CPU" in figure else [])
    rows("TLS: CPU per stream opened", "µs", lambda rig: rig.microseconds_per("connect", 100))
    rows("TLS: CPU per GiB", "ms", lambda rig: rig.per_gib(512)[0])
    rows("TLS: CPU per 64-byte echo", "µs", lambda rig: rig.microseconds_per("echo", 1500))
    rows("TLS: memory per idle stream", "KiB", lambda rig: rig.kib_per_stream(500), FEW_ROUNDS)

    plain = contest(lab, {OURS: partial(two_plain_adbproxies, lab.binary),
                          RELEASE: partial(two_plain_adbproxies, RELEASED),
                          COPYING: peers.two_plain_haproxies},
                    lambda rig: (rig.microseconds_per("connect", 600), rig.per_gib(1024)[0],
                                 rig.microseconds_per("echo", 1500)))
    figures = ("stream opened", "µs"), ("GiB", "ms"), ("64-byte echo", "µs")
    for index, (figure, unit) in enumerate(figures):
        row(f"Plain: CPU per {figure}", unit, only(column(plain, index), COPYING), [1.0])
        row_against_release(unit, column(plain, index))
