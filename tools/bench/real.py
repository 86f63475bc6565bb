"""The real adb and adbd, nearby and at a round trip of 40 ms."""
import os
import statistics
import subprocess
from functools import partial

from testlab import TOOLS, Adb, AdbServer, Host, Lab, wait_for
from testlab.hosts import PATIENCE

from .measure import (FEW_ROUNDS, HALF_ROUNDS, OURS, PROGRAMS, ROUNDS, Trial, column, compare,
                      cpu_seconds, in_turns, only, row, row_alone, timed)
from .network import FAR_LAB, ROUND_TRIP_MS, add_far_host


def shells(adb: Adb, count: int = 1) -> Trial:
    """Milliseconds until that many `adb shell true`, started together, have ended."""
    def run_all() -> None:
        # Their output's end is seen at once, where wait() with a time-out would poll.
        started = [adb.start("shell", "true", stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
                   for _ in range(count)]
        for process in started:
            said = process.communicate(timeout=PATIENCE)[0]
            assert process.returncode == 0, said
    return lambda: timed(run_all) * 1e3


def transfer(lab: Lab, adb: Adb, verb: str, mebibytes: int) -> Trial:
    source, copy = lab.folder / f"random-{mebibytes}", lab.folder / "copy"
    if not source.exists():
        source.write_bytes(os.urandom(mebibytes << 20))

    def trial() -> float:
        seconds = timed(partial(adb, verb, "-Z", source, copy))
        assert copy.read_bytes() == source.read_bytes()
        copy.unlink()
        return seconds
    return trial


def start_adbkit(lab: Lab) -> int:
    """It serves on port 6200. Gives its process id."""
    process = lab.host.start("node", TOOLS / "npm/node_modules/.bin/adbkit", "usb-device-to-tcp",
                             "-p", 6200, lab.devices[0].serial)
    wait_for(lambda: lab.host.listens_on(6200), "adbkit")
    return process.pid


def connect_both(host: Host, ip: str) -> tuple[Adb, Adb]:
    """The client's own server, connected to our device port and to adbkit's."""
    server = AdbServer(host, port=5039)
    for port in (6100, 6200):
        server.adb("connect", f"{ip}:{port}")
        wait_for(lambda: server.adb.states().get(f"{ip}:{port}") == "device")
    return server.adb.on(f"{ip}:6100"), server.adb.on(f"{ip}:6200")


def slow_link(lab: Lab) -> None:
    lab.start_server(public=True)
    lab.start_proxy("--device-ports", "6100-6100")
    far = add_far_host(lab)
    lab.start_client_proxy(far, to=f"{FAR_LAB}:5038")
    linked, direct = Adb(far), Adb(far, "-H", FAR_LAB)
    results = in_turns({OURS: shells(linked), "direct": shells(direct)})
    row("`adb shell true`, linked, 40 ms", "ms", results, [0.22])
    # The aim is one round trip. Starting adb and a shell takes time at any distance.
    nearby = statistics.median(shells(lab.server.adb)() for _ in range(ROUNDS))
    row_alone("The same, less what it takes on the lab host", "round trips",
              [(each - nearby) / ROUND_TRIP_MS for each in results[OURS]])
    burst = in_turns({OURS: shells(linked, 20), "direct": shells(direct, 20),
                      "on the lab host": shells(lab.server.adb, 20)})
    row("20 of those at once", "ms", only(burst, "direct"), (0.5, 0.3))
    row("The same, against no network and no proxy", "ms", only(burst, "on the lab host"))
    for verb, goals in (("push", (0.2, 0.1)), ("pull", (0.75, 0.5))):
        compare(f"16 MiB {verb}, linked, 40 ms", "s", transfer(lab, linked, verb, 16),
                {"direct": transfer(lab, direct, verb, 16)}, goals, FEW_ROUNDS)
    start_adbkit(lab)
    ours, adbkit = connect_both(far, FAR_LAB)
    compare("16 MiB pull, device port, 40 ms", "s", transfer(lab, ours, "pull", 16),
            {"adbkit": transfer(lab, adbkit, "pull", 16)}, (0.2, 0.1), FEW_ROUNDS)


def device_port(lab: Lab) -> None:
    lab.start_server()
    proxy, bridge = lab.start_proxy("--device-ports", "6100-6100").process.pid, start_adbkit(lab)
    ours, adbkit = connect_both(lab.add_host("client"), lab.host.ip)

    def with_cpu(pid: int, trial: Trial) -> tuple[float, float]:
        before = cpu_seconds(pid)
        return trial(), (cpu_seconds(pid) - before) * 1e3
    for verb, goals in (("push", (0.7, 0.5)), ("pull", (0.5, 0.35))):
        results = in_turns({OURS: partial(with_cpu, proxy, transfer(lab, ours, verb, 256)),
                            "adbkit": partial(with_cpu, bridge, transfer(lab, adbkit, verb, 256))},
                           HALF_ROUNDS)
        row(f"256 MiB {verb}, device port", "s", column(results, 0), goals)
        row("CPU for it", "ms", column(results, 1))


def tunnels(lab: Lab) -> None:
    server = lab.start_server()
    lab.start_proxy()
    client, device = lab.add_host("client"), lab.devices[0].host
    lab.start_client_proxy(client)
    for host in (client, lab.host, device):
        host.start(PROGRAMS / "server", 8000, "source")
        wait_for(partial(host.listens_on, 8000))
    for adb, port in ((Adb(client), 7001), (server.adb, 7002)):
        adb("forward", f"tcp:{port}", "tcp:8000")
        adb("reverse", f"tcp:{port}", "tcp:8000")

    def pull(host: Host, port: int) -> Trial:
        return partial(timed, partial(host.run, PROGRAMS / "load", "pull", port, "-", 256 << 20))
    compare("256 MiB through a linked forward", "s", pull(client, 7001),
            {"local device": pull(lab.host, 7002)}, rounds=HALF_ROUNDS)
    compare("256 MiB through a linked reverse", "s", pull(device, 7001),
            {"local device": pull(device, 7002)}, rounds=HALF_ROUNDS)
