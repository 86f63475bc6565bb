"""The real adb and adbd, nearby and at a round trip of 40 ms."""
import fcntl
import os
import struct
from functools import partial

from testlab import ROOT, TOOLS, Adb, AdbServer, Host, Lab, wait_for

from .measure import LOAD, ROUNDS, Trial, compare, cpu_seconds, timed

FAR_LAB, FAR_CLIENT = "10.7.0.1", "10.7.0.2"
TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
SLOW_ROUNDS = max(ROUNDS // 2, 3)


def add_far_host(lab: Lab) -> Host:
    far = lab.add_bare_host("far", FAR_CLIENT)
    ends = []
    for host, ip in ((lab.host, FAR_LAB), (far, FAR_CLIENT)):
        with host.entered():
            ends.append(os.open("/dev/net/tun", os.O_RDWR))
            fcntl.ioctl(ends[-1], TUNSETIFF, struct.pack("16sH22x", b"slow", TUN_WITHOUT_HEADER))
        host.ip_commands(f"addr add {ip}/24 dev slow", "link set slow txqueuelen 50000 up")
    far.start(ROOT / "build/bench/slow_link", *ends, 20, pass_fds=ends)
    for end in ends:
        os.close(end)
    return far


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

    def shell(adb: Adb) -> Trial:
        return lambda: timed(partial(adb, "shell", "true")) * 1e3
    compare("`adb shell true`, linked, 40 ms", "ms", shell(linked), {"direct": shell(direct)},
            (0.45, 0.2))
    for verb, goals in (("push", (0.2, 0.1)), ("pull", (1.0, 0.6))):
        compare(f"16 MiB {verb}, linked, 40 ms", "s", transfer(lab, linked, verb, 16),
                {"direct": transfer(lab, direct, verb, 16)}, goals, SLOW_ROUNDS)
    start_adbkit(lab)
    ours, adbkit = connect_both(far, FAR_LAB)
    compare("16 MiB pull, device port, 40 ms", "s", transfer(lab, ours, "pull", 16),
            {"adbkit": transfer(lab, adbkit, "pull", 16)}, (0.2, 0.1), SLOW_ROUNDS)


def device_port(lab: Lab) -> None:
    lab.start_server()
    proxy, bridge = lab.start_proxy("--device-ports", "6100-6100").process.pid, start_adbkit(lab)
    ours, adbkit = connect_both(lab.add_host("client"), lab.host.ip)

    def cpu_of(pid: int, trial: Trial) -> float:
        before = cpu_seconds(pid)
        trial()
        return (cpu_seconds(pid) - before) * 1e3
    for verb, goals in (("push", (0.7, 0.5)), ("pull", (0.5, 0.35))):
        trials = transfer(lab, ours, verb, 256), transfer(lab, adbkit, verb, 256)
        compare(f"256 MiB {verb}, device port", "s", trials[0], {"adbkit": trials[1]}, goals)
        compare("CPU for it", "ms", partial(cpu_of, proxy, trials[0]),
                {"adbkit": partial(cpu_of, bridge, trials[1])}, rounds=SLOW_ROUNDS)


def tunnels(lab: Lab) -> None:
    server = lab.start_server()
    lab.start_proxy()
    client, device = lab.add_host("client"), lab.devices[0].host
    lab.start_client_proxy(client)
    for host in (client, lab.host, device):
        host.start(LOAD, "source", 8000)
        wait_for(partial(host.listens_on, 8000))
    for adb, port in ((Adb(client), 7001), (server.adb, 7002)):
        adb("forward", f"tcp:{port}", "tcp:8000")
        adb("reverse", f"tcp:{port}", "tcp:8000")

    def pull(host: Host, port: int) -> Trial:
        return partial(timed, partial(host.run, LOAD, "pull", port, "-", 256 << 20))
    compare("256 MiB through a linked forward", "s", pull(client, 7001),
            {"local device": pull(lab.host, 7002)})
    compare("256 MiB through a linked reverse", "s", pull(device, 7001),
            {"local device": pull(device, 7002)})
