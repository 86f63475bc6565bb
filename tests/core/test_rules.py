"""No client can harm another, the adb server or the lab host."""
import contextlib
import re
import resource
import signal
import threading
import time

import pytest

from deadlines import check_not_repeated, unless_late
from testlab import Adb, AdbServer, wait_for
from testlab.adb import environment, program
from wire import (Client, Echo, Refused, bystander, check_echo, in_background, read, read_all,
                  wait_until_closed)


@pytest.fixture
def shared(lab, site):
    """Alice does as she likes. Bob is in mid-transfer, and the server must survive."""
    site.proxy = lab.start_proxy()
    site.client, site.adb = Client(site.alice, lab.host.ip), lab.remote_adb(site.alice)
    site.bobs_adb = lab.remote_adb(site.bob)
    with bystander(Client(site.bob, lab.host.ip), site.device):
        yield site
    assert site.server.alive()


def test_kill_drops_only_the_callers_rules(lab, shared):
    shared.bobs_adb("forward", "tcp:8001", "tcp:1")
    shared.bobs_adb("reverse", "tcp:7001", "tcp:1")
    shared.adb("forward", "tcp:8000", "tcp:1")
    shared.adb("reverse", "tcp:7000", "tcp:1")
    shared.adb("kill-server")
    assert not lab.host.listens_on(8000) and lab.host.listens_on(8001)
    wait_until_closed(shared.device.host, 7000)
    assert shared.device.host.listens_on(7001)
    for prefix in ("host:", "host-usb:", "host-local:", "host-transport-id:1:", "host-serial:x:",
                   f"host-serial:{shared.serial}:", "host-serial:[::1]:1:", "host-serial:usb:1-4:"):
        assert shared.client.reply(prefix + "kill") == b"OKAY"
        assert shared.client.picked(prefix + "kill") == b"OKAY"


def test_dropping_all_devices_needs_an_admin(shared):
    assert "--admin" in shared.adb.fails("disconnect")
    assert re.search("did nothing.*--admin", shared.adb("reconnect", "offline"))
    assert b"--admin" in shared.client.picked("host-serial:x:disconnect:")
    assert "no such device" in shared.adb.fails("disconnect", "10.8.9.9")


def test_lock_and_admin(lab, site):
    lab.start_proxy("--lock", "--admin", site.bob.ip)
    for request in ("connect:10.8.1.2:5555", f"disconnect:{site.serial}", "pair:1:10.8.1.2:1",
                    "emulator:5555", "reconnect", "attach", "detach"):
        assert b"--admin" in Client(site.alice, lab.host.ip).picked("host:" + request)
    admin = lab.remote_adb(site.bob)
    assert "already connected" in admin("connect", site.serial)
    assert admin("disconnect") == "disconnected everything"
    admin("kill-server")
    wait_for(lambda: not site.server.alive())


def test_requests_that_would_abort_the_server(shared):
    for request in ("reverse:list", "reverse:", "reverse:killforward", "reverse:forward"):
        assert shared.client.picked(request) == b"OKAYFAIL0020not a reverse forwarding command"
    for request in ("reverse:list-forward\0", "reverse:forward:tcp:7000;tcp:1\0x",
                    "host:killforward-all\0", "host:forward:tcp:1\0;tcp:2"):
        assert b"NUL" in shared.client.picked(request)
    assert "the pairing code is empty" in shared.adb.fails("pair", "10.8.1.2:1", "")
    assert "the address to pair with is empty" in shared.adb.fails("pair", "", "123456")
    assert b"over 1024 bytes" in shared.client.picked(f"reverse:forward:{'x' * 5000};tcp:1")


def test_several_ephemeral_reverses(lab, shared):
    """One of them is made on the lab host, without the proxy."""
    echoes = [Echo(lab.host, b"0"), Echo(shared.alice, b"1"), Echo(shared.alice, b"2")]
    ports = [int(adb("reverse", "tcp:0", echo.spec))
             for adb, echo in zip([shared.server.adb, shared.adb, shared.adb], echoes)]
    for port, echo in zip(ports, echoes):
        echo.check(shared.device.host.connect("127.0.0.1", port))


def test_two_device_sockets_with_one_name(shared):
    for request in ("forward:tcp:localhost:7000;tcp:1", "forward:tcp:[::1]:7000;tcp:1",
                    "killforward:tcp:7000", "forward:tcp:[::1]:7000;tcp:1"):
        shared.client.picked("reverse:" + request)
    assert read_all(shared.device.host.connect("::1", 7000)) == b""


def test_a_devices_list_never_outgrows_its_frame(shared):
    for number in range(400):
        answer = shared.client.picked(f"reverse:forward:localabstract:{number:0100};tcp:1")
        if answer != b"OKAYOKAY":
            break
    assert b"too many reverses" in answer
    assert len(shared.adb("reverse", "--list").splitlines()) == number > 300


@contextlib.contextmanager
def dialling(device, port):
    done = threading.Event()

    def dial():
        for _ in range(200_000):
            if done.is_set():
                break
            with device.new_socket() as sock, contextlib.suppress(OSError):
                sock.settimeout(0.1)
                sock.connect(("127.0.0.1", port))
                sock.recv(1)
    threads = [in_background(dial) for _ in range(3)]
    try:
        yield
    finally:
        done.set()
        for thread in threads:
            thread.join()


def test_reverses_change_while_the_device_dials(lab, shared):
    echo = Echo(shared.alice)
    bob = Client(shared.bob, lab.host.ip)
    add = f"reverse:forward:tcp:7000;{echo.spec}"
    endings = ["reverse:killforward:tcp:7000", "reverse:killforward-all", "host:kill"]
    # The first rule that is rebound was made on the lab host, without the proxy.
    shared.server.adb("reverse", "tcp:7000", Echo(lab.host).spec)
    with dialling(shared.device.host, 7000):
        for ending in endings * 12:
            assert bob.picked(add).startswith(b"OKAYOKAY")
            before = echo.accepted
            assert shared.client.picked(add) == b"OKAYOKAY"
            wait_for(lambda: echo.accepted > before)
            assert shared.client.picked(ending).replace(b"OKAY", b"") == b""


def test_clean_up_while_the_device_dials(lab, site):
    echo = Echo(site.alice)

    def clean_up():  # for which a proxy that stops has two seconds
        proxy = lab.start_proxy()
        before = echo.accepted
        lab.remote_adb(site.alice)("reverse", "tcp:7000", echo.spec)
        wait_for(lambda: echo.accepted > before)
        proxy.stop()
        assert not site.device.host.listens_on(7000)
    with dialling(site.device.host, 7000):
        for _ in range(8):
            unless_late(2, clean_up)
    assert site.server.alive()


def test_two_clients_forward_the_same_port(lab, shared):
    hers, his = Echo(shared.device.host, b"alice"), Echo(shared.device.host, b"bob")
    assert shared.adb("forward", "--no-rebind", "tcp:8200", hers.spec) == "8200"
    assert read_all(shared.bob.connect(lab.host.ip, 8200)) == b""
    assert "not found" in shared.bobs_adb.fails("forward", "--remove", "tcp:8200")
    assert shared.bobs_adb("forward", "--no-rebind", "tcp:8200", his.spec) == "8200"
    hers.check(shared.alice.connect(lab.host.ip, 8200))
    his.check(shared.bob.connect(lab.host.ip, 8200))
    assert shared.adb("forward", "--list") == f"{shared.serial} tcp:8200 {hers.spec}"
    shared.adb("forward", "--remove-all")
    his.check(shared.bob.connect(lab.host.ip, 8200))
    assert shared.server.adb("forward", "--list") == ""


def test_a_device_socket_follows_the_rebind_rule(shared):
    hers, his = Echo(shared.alice, b"alice"), Echo(shared.bob, b"bob")
    shared.adb("reverse", "tcp:7000", hers.spec)
    assert shared.bobs_adb("reverse", "--list") == ""
    assert "not found" in shared.bobs_adb.fails("reverse", "--remove", "tcp:7000")
    assert "cannot rebind" in shared.bobs_adb.fails("reverse", "--no-rebind", "tcp:7000", his.spec)
    shared.bobs_adb("reverse", "--remove-all")
    hers.check(shared.device.host.connect("127.0.0.1", 7000))
    shared.bobs_adb("reverse", "tcp:7000", his.spec)
    assert shared.adb("reverse", "--list") == ""
    shared.adb("reverse", "--remove-all")
    his.check(shared.device.host.connect("127.0.0.1", 7000))


def turned_away(proxy, host, ip, path):
    """One who is not let in has half a second to speak, so the request is there beforehand."""
    proxy.signal(signal.SIGSTOP)
    with host.connect(ip, proxy.port) as sock:
        sock.sendall(f"GET {path} HTTP/1.1\r\n\r\n".encode())
        proxy.signal(signal.SIGCONT)
        return read_all(sock)


def test_allow_covers_every_port(lab, site):
    for host, ip in ((lab.host, "198.51.100.1"), (site.bob, "198.51.100.2")):
        host.ip_commands(f"addr add {ip}/24 dev eth0")
    proxy = lab.start_proxy("-l", "[::]:5038", "--device-ports", "6100-6100")
    proxy.device_port(site.serial)
    assert "198.51.100.2 is not among the addresses in --allow" in Adb(
        site.bob, "-H", "198.51.100.1", "-P", 5038).fails("devices")
    assert turned_away(proxy, site.bob, "198.51.100.1", "/status").startswith(b"HTTP/1.1 403")
    assert b"--allow" in read_all(site.bob.connect("198.51.100.1", 6100))
    assert lab.remote_adb(site.alice).states() == {site.serial: "device"}
    proxy.stop()

    proxy = lab.start_proxy("--allow", "198.51.100.0/24")
    assert "--allow" in lab.remote_adb(site.alice).fails("devices")
    assert "--allow" in Adb(lab.host, "-P", 5038).fails("devices")
    Adb(site.bob, "-H", "198.51.100.1", "-P", 5038)("forward", "tcp:8200", "tcp:1")
    assert read_all(lab.host.connect("198.51.100.1", 8200)) == b""
    proxy.wait_for_log("refused 198.51.100.1: the forward tcp:8200 belongs to another client")


def test_the_lab_host_stays_private(lab, shared, tmp_path):
    for target in (f"tcp:{shared.bob.ip}:80", f"tcp:{lab.host.ip}:5037", "tcp:127.0.0.2:5037",
                   "tcp:example.org:80", "localabstract:x", "localfilesystem:/run/x", "vsock:1:2"):
        assert b"adbproxy: " in shared.client.picked(f"reverse:forward:tcp:7000;{target}")
    secret = Echo(lab.host, b"lab", "127.0.0.1", 8500)
    own = Echo(shared.alice, b"own", port=8500)
    for target in ("tcp:8500", "tcp:localhost:8500", "tcp:127.0.0.1:8500", "tcp:[::1]:8500"):
        assert shared.client.picked(f"reverse:forward:tcp:7000;{target}").startswith(b"OKAYOKAY")
        own.check(shared.device.host.connect("127.0.0.1", 7000))
    assert secret.accepted == 0

    for source in (f"localfilesystem:{tmp_path}/made", f"local:{tmp_path}/made", "localabstract:x"):
        assert "forward a tcp: port" in shared.adb.fails("forward", source, "tcp:1")
    assert not list(tmp_path.iterdir())
    for target in ("host:kill", "host-serial:x:kill", "reverse:list"):
        assert "not on the device" in shared.adb.fails("forward", "tcp:8000", target)


def test_what_a_crash_leaves_on_a_device_leads_nowhere(lab, site):
    proxy = lab.start_proxy()
    lab.remote_adb(site.alice)("reverse", "tcp:7000", "tcp:1")
    proxy.crash()
    # No port, which could be given out again.
    left = site.server.adb("reverse", "--list")
    assert re.search(r"tcp:7000 localabstract:adbproxy-\w{32}$", left)
    lab.start_proxy()
    his = Echo(site.bob)
    bob = Client(site.bob, lab.host.ip)
    for port in range(7001, 7004):
        bob.picked(f"reverse:forward:tcp:{port};{his.spec}")
    assert read_all(site.device.host.connect("127.0.0.1", 7000)) == b""
    assert his.accepted == 0
    assert bob.picked(f"reverse:forward:norebind:tcp:7000;{his.spec}") == b"OKAYOKAY"
    his.check(site.device.host.connect("127.0.0.1", 7000))


def test_stalled_and_greedy_streams_hold_up_nobody(lab, shared):
    echo = Echo(shared.device.host)
    greedy = shared.client.service("exec:cat /dev/zero")
    in_background(lambda: [read(greedy, 1 << 20) for _ in range(300)])
    before = shared.proxy.figure("RssAnon")
    stalled = [shared.client.service("exec:cat /dev/zero") for _ in range(10)]
    with echo.greets(Client(shared.bob, lab.host.ip).service(echo.spec)) as sock:
        for _ in range(100):
            check_echo(sock, 64)
    if "sanitized" not in str(lab.binary):
        assert shared.proxy.figure("RssAnon") - before < 1024
    for sock in stalled + [greedy]:
        sock.close()


def test_limits_on_connections(lab, site):
    proxy = lab.start_proxy("--max-connections", "8")
    alice, bob = Client(site.alice, lab.host.ip), Client(site.bob, lab.host.ip)
    held = [alice.open("host:track-devices") for _ in range(6)]
    with pytest.raises(Refused, match=f"from {site.alice.ip}: the limit for one client is 6"):
        alice.open("host:version")
    held += [bob.open("host:track-devices") for _ in range(2)]
    start = time.monotonic()
    for _ in range(50):
        with pytest.raises(Refused, match="the limit is 8; see --max-connections"):
            bob.open("host:version")
    check_not_repeated(proxy, "the limit is 8", start)
    held += [bob.connect() for _ in range(40)]
    for path, words in [("/healthz", b"HTTP/1.1 200"), ("/metrics", b"\nadbproxy_connections 8\n"),
                        ("/status", b"HTTP/1.1 503")]:
        assert words in turned_away(proxy, lab.host, "127.0.0.1", path)
    for sock in held:
        sock.close()
    wait_for(lambda: alice.reply("host:version") == b"OKAY00040029")


def set_file_limit(server, files):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, (files, hard))


def open_until_refused(client, *requests):
    held = []
    with pytest.raises(Refused, match="raise the adb server's file limit"):
        for _ in range(1100):
            held.append(client.open(*requests))
    return held


def test_clients_cannot_use_up_the_servers_files(lab, site):
    set_file_limit(site.server, 1024)
    proxy = lab.start_proxy()
    proxy.wait_for_log("may open only 1024 files, so connections are limited to 640")
    alice, bob = Client(site.alice, lab.host.ip), Client(site.bob, lab.host.ip)
    with bystander(bob, site.device):
        held = open_until_refused(alice, "host-serial:absent:wait-for-any-device")
        assert len(held) == 64
        held += open_until_refused(bob, "host:transport-any", "host:wait-for-any-disconnect")
        assert len(held) == 85
        for client in (alice, bob):
            held += open_until_refused(client, "host:track-devices")
        assert 630 < len(held) < 640
        assert site.server.adb("shell", "echo", "room") == "room"
        for sock in held:
            sock.close()
    wait_for(lambda: alice.reply("host:wait-for-any-device") == b"OKAYOKAY")

    set_file_limit(site.server, 2048)
    proxy.signal(signal.SIGHUP)
    proxy.wait_for_log("limited to 1280")
    site.server.stop()
    site.server.start()
    wait_for(lambda: re.search(rb"connections_limit (?!1280\n)\d", proxy.get("/metrics")[1]))


@pytest.mark.parametrize("command", ["connect", "pair:123456"])
def test_an_abandoned_dial_counts_until_it_ends(lab, site, command):
    set_file_limit(site.server, 240)
    lab.start_proxy()
    alice, request = Client(site.alice, lab.host.ip), f"host:{command}:{site.bob.ip}:1"
    site.bob.firewall("tcp dport 1 drop")
    for _ in range(15):
        alice.open(request).close()
    assert b"the limit for one client is 15" in alice.reply(request)
    site.bob.firewall()
    direct = Client(lab.host, "127.0.0.1", 5037).reply(request)
    assert b"failed" in direct.lower()
    wait_for(lambda: alice.reply(request) == direct)


@pytest.mark.parametrize("version", [29, 34])
@pytest.mark.parametrize("words", ["-P 5040 start-server", "-P5040 nodaemon server"])
def test_the_file_limit_is_that_of_the_right_server(lab, version, words):
    set_file_limit(lab.start_server(0), 800)
    set_file_limit(AdbServer(lab.add_host("elsewhere"), port=5040), 880)
    lab.host.start("prlimit", "--nofile=960", program(version), *words.split(),
                   env=environment(version))
    wait_for(lambda: lab.host.listens_on(5040))
    try:
        lab.start_proxy("-u", "5040", wait=False).wait_for_log("only 960 files")
    finally:
        Adb(lab.host, "-P", 5040, version=version)("kill-server")


def test_limit_on_rules(lab, site):
    lab.start_proxy(wrapper=["prlimit", "--nofile=256:1024"])
    alice = Client(site.alice, lab.host.ip)
    for _ in range(48):
        assert alice.picked("host:forward:tcp:0;tcp:1").startswith(b"OKAYOKAY")
    for request in ("host:forward:tcp:0;tcp:1", "reverse:forward:tcp:0;tcp:1"):
        assert b"the limit for one client is 48" in alice.picked(request)
    lab.remote_adb(site.bob)("forward", "tcp:0", "tcp:1")
    alice.reply("host:killforward-all")
    assert alice.picked("reverse:forward:tcp:0;tcp:1").startswith(b"OKAYOKAY")
