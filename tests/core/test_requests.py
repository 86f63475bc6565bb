"""The bytes between a client and the proxy, with the real server behind it."""
import itertools
import random
import socket

import pytest

from packets import FakeDevice
from testlab import Adb, wait_for
from wire import (Client, Echo, Refused, bystander, check_echo, frame, noise, read, read_all,
                  read_text, unix_socket)

# In this order, after a pick. The server itself is the reference.
RULE_REQUESTS = [
    "host:version", "host:nope", "tcp:9", "host:features", "host:get-serialno",
    "host:forward:tcp:1234;tcp:4321", "host:forward:tcp:1234;tcp:4322",
    "host:forward:norebind:tcp:1234;tcp:4321", "host:forward:localabstract:foo;tcp:1",
    "host:forward:localabstract:foo;tcp:2", "host:forward:tcp:localhost:1235;jdwp:7",
    "host:forward:tcp:1234;tcp:4323", "host:forward:tcp:1", "host:forward:;",
    "host:forward:tcp:1;*x", "host:forward:tcp:99999;tcp:1", "host:forward:tcp:5038;tcp:1",
    "host:forward:tcp:10.9.0.1:80;tcp:1", "host:forward:nonsense;tcp:1",
    "host:forward:localreserved:a;tcp:1", "host:list-forward", "host:killforward:tcp:1234",
    "host:killforward:tcp:9", "host:killforward:", "host:list-forward", "host:killforward-all",
    "host:list-forward", "reverse:list-forward", "reverse:forward:tcp:7000;tcp:7001",
    "reverse:forward:tcp:7000;tcp:7002", "reverse:forward:norebind:tcp:7000;tcp:7001",
    "reverse:forward:localabstract:a b;tcp:7003", "reverse:forward:tcp:99999;tcp:1",
    "reverse:forward:nonsense;tcp:1", "reverse:forward:tcp:1", "reverse:list-forward",
    "reverse:killforward:tcp:1", "reverse:killforward:tcp:7000", "reverse:killforward-all",
    "reverse:list-forward",
]


def test_replies_are_the_servers_byte_for_byte(lab, site):
    lab.start_proxy()
    direct, proxied = Client(lab.host, "127.0.0.1", 5037), Client(lab.host, "127.0.0.1")
    expected = [(request, direct.picked(request)) for request in RULE_REQUESTS]
    assert [(request, proxied.picked(request)) for request in RULE_REQUESTS] == expected
    for request in ("shell:true", "reverse:list-forward", "host:transport:nope", "host:tport:usb",
                    "host:transport-id:99", "host:transport-id:x"):
        assert proxied.reply(request) == direct.reply(request)
    assert b"device 'nope' not found" in proxied.reply("host-serial:nope:forward:tcp:1;tcp:2")


@pytest.mark.parametrize("step", [1, 7, 1 << 20])
def test_pipelined_and_split_requests_lose_no_byte(lab, site, step):
    lab.start_proxy()
    data = b"0009host:kill" + noise(50)
    talk = (frame("host:tport:any", "04X") + frame(f"host:transport:{site.serial}", "04X")
            + frame(f"exec:head -c {len(data)}") + data)
    with Client(site.alice, lab.host.ip).connect() as sock:
        for at in range(0, len(talk), step):
            sock.sendall(talk[at:at + step])
        assert read_all(sock) == b"OKAY\x01" + bytes(7) + b"OKAYOKAY" + data


def test_a_request_followed_by_a_half_close_is_answered(lab, site):
    lab.start_proxy()
    for request in ("host:devices", "host:list-forward"):
        with Client(site.alice, lab.host.ip).connect() as sock:
            sock.sendall(frame(request))
            sock.shutdown(socket.SHUT_WR)
            assert read_all(sock).startswith(b"OKAY00")


def test_malformed_requests_get_a_fail_and_a_close(lab, site):
    lab.start_proxy()
    client = Client(site.alice, lab.host.ip)
    for talk, cause in [(b"zzzzhost:version", b"four hex digits"), (b"0000", b"empty"),
                        (b"\x16\x03\x01", b"four hex digits"), (frame("host-serial:x"), b"SERIAL"),
                        (frame("host-transport-id:x:features"), b"NUMBER"),
                        (frame("host:version\0"), b"NUL")]:
        with client.connect() as sock:
            sock.sendall(talk + bytes(100_000))
            assert read(sock, 4) == b"FAIL"
            assert cause in read_text(sock)
            assert read_all(sock) == b""


def generated_prefixes(serial, count):
    pieces = ["usb", "model", "device", "product", "localfilesystem", "tcp", "udp", "vsock", "",
              "5555", "0", "[::1]", "[", "]", "a b", "x", "-1", serial, "list-forward", "forward"]
    chooser = random.Random(5038)
    for _ in range(count):
        start = chooser.choice(["host-serial:"] * 6 + ["host:", "host-usb:", "host-local:"])
        yield start + "".join(p + ":" for p in chooser.choices(pieces, k=chooser.randrange(5)))


@pytest.mark.parametrize("version", [34, 29])
def test_we_find_the_command_where_the_server_does(lab, version):
    """list-forward tells who answered: the server has a rule, and our client has none."""
    server = lab.start_server(version=version)
    server.adb("forward", "tcp:1234", "tcp:1")
    lab.start_proxy()
    direct, proxied = Client(lab.host, "127.0.0.1", 5037), Client(lab.host, "127.0.0.1")
    lists = 0
    for prefix in generated_prefixes(lab.devices[0].serial, 600):
        theirs, ours = (c.reply(prefix + "list-forward") for c in (direct, proxied))
        is_list = b"tcp:1234" in theirs
        lists += is_list
        if version == 29 and prefix.startswith("host-serial:localfilesystem:"):
            assert b"tcp:1234" not in ours, prefix
        elif theirs == b"FAIL0000":  # a forward for no device: the server loses its own message
            assert ours.startswith(b"FAIL"), prefix
        elif not ours.startswith(b"FAIL") or b"adbproxy:" not in ours:
            assert ours == (b"OKAY0000" if is_list else theirs), prefix
        else:
            assert not is_list or b"disagree" in ours, prefix
        proxied.reply(prefix + "kill")
    assert lists > 100 and server.alive()


@pytest.mark.parametrize("version", [34, 29])
def test_a_rule_lands_on_the_device_that_the_server_picked(lab, version):
    lab.start_server(devices=2, version=version)
    lab.start_proxy()
    direct, proxied = Client(lab.host, "127.0.0.1", 5037), Client(lab.host, "127.0.0.1")
    one, two = (device.serial for device in lab.devices)
    prefixes = ["host:", "host-usb:", "host-local:", f"host-serial:{one}:", "host-serial:10.8.2.2:",
                f"host-serial:tcp:{two}:", "host-transport-id:2:", "host-transport-id:0:"]
    picks = ["transport-any", "transport-usb", "transport-local", "transportation",
             "transport-id:1", "transport-id:0", f"transport:{two}", "transport:10.8.1.2",
             "transport:"]
    landed = 0
    for pick in map("".join, itertools.product(prefixes, picks)):
        try:
            serial = direct.reply(pick, "host:get-serialno")[8:]
        except Refused as refusal:
            assert proxied.reply(pick) == b"FAIL" + frame(str(refusal))
            continue
        proxied.reply(pick, "host:forward:tcp:1234;tcp:1")
        assert proxied.reply("host:list-forward")[8:] == serial + b" tcp:1234 tcp:1\n", pick
        landed += 1
    assert landed > 30


def test_long_services_reach_only_devices_that_can_take_them(lab, site):
    FakeDevice(lab.host.listen("127.0.0.1", 5600), b"device::features=")
    site.server.attach("127.0.0.1:5600")
    lab.start_proxy()
    alice = Client(site.alice, lab.host.ip)
    with bystander(Client(site.bob, lab.host.ip), site.device):
        # Early bytes would count as a part of the service, if they were passed on early.
        with alice.open("host:transport:127.0.0.1:5600") as sock:
            sock.sendall(frame("x" * 4095) + bytes(5000))
            assert read_all(sock) == b"OKAY4095"
        for size in (4096, 65535):
            with pytest.raises(Refused, match="too long for 127.0.0.1:5600"):
                alice.service("x" * size, "127.0.0.1:5600")
        assert read_all(alice.service("abb_exec:a\0b", "127.0.0.1:5600")) == b"12"
        command = "exec:echo " + "x" * 65525
        assert len(read_all(alice.service(command, site.serial))) == 65526
    assert site.server.alive()


def test_loopback_clients_get_both_loopbacks_and_unix_sockets(lab, site, tmp_path):
    lab.start_proxy("-l", "127.0.0.1:5038", "-l", "[::1]:5038")
    adb = Adb(lab.host, "-P", 5038)
    echo = Echo(site.device.host)
    port = int(adb("forward", "tcp:0", echo.spec))
    for ip in ("127.0.0.1", "::1"):
        echo.check(lab.host.connect(ip, port))
    assert str(port).encode() in Client(lab.host, "::1").reply("host:list-forward")

    adb("forward", "localabstract:near", echo.spec)
    echo.check(unix_socket(lab.host, "\0near"), 2_000_000)
    adb("forward", f"localfilesystem:{tmp_path}/socket", echo.spec)
    echo.check(unix_socket(lab.host, f"{tmp_path}/socket"))
    (tmp_path / "precious").write_text("data")
    assert "in use" in adb.fails("forward", f"localfilesystem:{tmp_path}/precious", echo.spec)
    adb("forward", "--remove-all")
    assert [file.name for file in tmp_path.iterdir()] == ["precious"]

    for service in (Echo(lab.host, b"six", "::1"),
                    Echo(lab.host, b"unix", listener=unix_socket(lab.host, "\0mine", listen=True))):
        target = "localabstract:mine" if service.name == b"unix" else service.spec
        adb("reverse", "tcp:7000", target)
        service.check(site.device.host.connect("127.0.0.1", 7000))


def test_a_failed_dial_says_what_to_check(lab, site):
    proxy = lab.start_proxy()
    hidden = Echo(site.alice, ip="127.0.0.1")
    lab.remote_adb(site.alice)("reverse", "tcp:7000", hidden.spec)
    assert read_all(site.device.host.connect("127.0.0.1", 7000)) == b""
    proxy.wait_for_log(f"cannot connect to {site.alice.ip}:{hidden.port}: Connection refused.*"
                       "localhost only.*NAT")


def test_rules_go_with_their_device(lab, site):
    other = lab.add_device()
    site.server.attach(other.serial)
    proxy = lab.start_proxy()
    adb = lab.remote_adb(site.alice)
    for port, device in ((8001, site.device), (8002, other)):
        adb.on(device.serial)("forward", f"tcp:{port}", "tcp:1")
        adb.on(device.serial)("reverse", "tcp:7000", "tcp:1")
    site.server.detach(site.serial)
    wait_for(lambda: not lab.host.listens_on(8001))
    status = proxy.status()
    for rules in (status["forwards"], status["reverses"]):
        assert [rule["serial"] for rule in rules] == [other.serial]


def test_one_thread_and_a_small_start(lab, site):
    proxy = lab.start_proxy("-l", "localhost:0")
    echo = Echo(site.device.host)
    check_echo(echo.greets(Client(lab.host, "127.0.0.1", proxy.port).service(echo.spec)))
    wait_for(lambda: proxy.figure("Threads") == 1, "the look-up's thread to end")
    if "sanitized" not in str(lab.binary):
        assert proxy.figure("VmRSS") < 8 << 10
