"""The real adb and adbd nearby, and the trials that they share with the far rows."""
import os
import subprocess
from functools import partial
from pathlib import Path

from testlab import TOOLS, Adb, AdbServer, Host, Lab, Proxy, wait_for
from testlab.hosts import PATIENCE

from .measure import (HALF_ROUNDS, OURS, RELEASE, RELEASED, Trial, column, cpu_seconds, in_turns,
                      only, row, row_against_release, timed)


def start(lab: Lab, binary: Path, *flags: object) -> Proxy:
    """As Lab.start_proxy, for any build."""
    lab.proxies.append(Proxy(lab.host, binary, flags))
    lab.proxies[-1].wait_for_log("upstream .* is up")
    return lab.proxies[-1]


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

    def trial() -> float:
        # A cache would have an earlier push's bytes. Only the large transfers never pass one.
        if mebibytes < 256 or not source.exists():
            source.write_bytes(os.urandom(mebibytes << 20))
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


def device_ports(lab: Lab, client: Host, ip: str) -> dict[str, tuple[int, Adb]]:
    """Starts each contender. Gives its process id, and the client's own adb connected to it."""
    ours = lab.start_proxy("-l", 6000, "--device-ports", "0.0.0.0:6100-6100")
    release = start(lab, RELEASED, "-l", 6001, "--device-ports", "0.0.0.0:6101-6101")
    server, found = AdbServer(client, port=5039), {}
    for name, pid, port in ((OURS, ours.process.pid, 6100), (RELEASE, release.process.pid, 6101),
                            ("adbkit", start_adbkit(lab), 6200)):
        wait_for(partial(lab.host.listens_on, port))
        # With adbkit, adb reports a failure and is then let in.
        server.adb("connect", f"{ip}:{port}")
        wait_for(lambda: server.adb.states().get(f"{ip}:{port}") == "device")
        found[name] = pid, server.adb.on(f"{ip}:{port}")
    return found


def device_port(lab: Lab) -> None:
    lab.start_server()
    ports = device_ports(lab, lab.add_host("client"), lab.host.ip)

    def with_cpu(pid: int, trial: Trial) -> tuple[float, float]:
        before = cpu_seconds(pid)
        return trial(), (cpu_seconds(pid) - before) * 1e3
    for verb, goals in (("push", (0.7, 0.5)), ("pull", (0.5, 0.35))):
        results = in_turns({name: partial(with_cpu, pid, transfer(lab, adb, verb, 256))
                            for name, (pid, adb) in ports.items()}, HALF_ROUNDS)
        row(f"256 MiB {verb}, device port", "s", only(column(results, 0), "adbkit"), goals)
        row_against_release("s", column(results, 0))
        row("CPU for it", "ms", only(column(results, 1), "adbkit"))
        row_against_release("ms", column(results, 1))
