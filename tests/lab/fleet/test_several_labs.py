"""Several labs as one device list."""
import itertools
import random
import signal
import socket
import time

import pytest

from deadlines import unless_late, wait_until_all_up
from fake_server import FakeServer
from packets import DeviceClient, FakeDevice
from testlab import Adb, AdbServer, wait_for
from wire import Client, Echo, Refused, frame, reaches, read, read_all, read_text, unix_socket


@pytest.fixture
def labs(lab, site):
    """East is an adbproxy and west a stock server, each with an emulator and one more device."""
    site.west = lab.add_lab_host("west", public=True, properties={"at": "west"})
    for host in (lab.host, site.west.host):
        lab.add_emulator({"at": f"emulator of {host.name}"}, host)
    site.far = lab.start_proxy("--admin", site.alice.ip)
    site.flags = ("--lab", f"east={lab.host.ip}", "--lab", f"west={site.west.host.ip}:5037")
    site.in_east, site.in_west = f"east.{site.serial}", f"west.{site.west.devices[0].serial}"
    site.all = [site.in_east, "east.emulator-5554", site.in_west, "west.emulator-5554"]
    site.adb = Adb(site.alice)
    site.shared = ("-l", f"{site.alice.ip}:5041")  # so it is no desk, which renames emulators

    def start(*flags):
        proxy = lab.start_proxy("-l", 5037, *site.shared, *site.flags, *flags, host=site.alice)
        wait_for(lambda: set(site.all) <= set(site.adb.states()))
        return proxy
    site.start = start
    return site


def test_names_stay_put_and_replies_hold_them(lab, labs):
    own = lab.servers[labs.alice] = AdbServer(labs.alice, port=5040)
    lab.add_emulator({"at": "home"}, labs.alice)
    wait_until_all_up(labs.start("-u", own.port))
    adb = labs.adb
    assert list(adb.states()) == labs.all[:2] + ["emulator-5554"] + labs.all[2:]
    for name, place in [("emulator-5554", "home"), ("west.emulator-5554", "emulator of west"),
                        (labs.west.devices[0].serial, "west"), ("10.8.2.2", "west")]:
        assert adb.on(name)("shell", "getprop at") == place
    assert adb.on(labs.serial)("get-serialno") == labs.in_east
    adb.on(labs.serial)("forward", "tcp:8000", "tcp:1")
    assert adb("forward", "--list") == f"{labs.in_east} tcp:8000 tcp:1"
    assert adb("disconnect", labs.in_west) == f"disconnected {labs.in_west}"
    assert labs.in_west not in adb.states()
    assert "--admin" in adb.fails("disconnect", "east.emulator-5554")
    assert adb.on(labs.serial)("reconnect").startswith(f"reconnecting {labs.in_east}")
    own.stop()
    wait_for(lambda: "emulator-5554" not in adb.states())
    assert "more than one device with serial" in adb.on("emulator-5554").fails("get-state")


def test_connect_goes_to_the_first_lab_and_the_next_command_sees_it(lab, labs):
    labs.start()
    serial = lab.add_device().serial
    for _ in range(5):
        assert labs.adb("connect", serial) == f"connected to east.{serial}"
        assert labs.adb.on(serial)("shell", "echo hi") == "hi"
        labs.adb("disconnect", serial)
    assert "no such device" in labs.adb.fails("disconnect", serial)


def test_the_later_of_two_namesakes_has_the_prefix_while_it_stays(lab):
    phone = "PHONE device usb:1-1"
    east, west = FakeServer(lab.host, [phone], 6001), FakeServer(lab.host, [], 6002)
    lab.start_proxy("-l", 5037, "--lab", "east=127.0.0.1:6001", "--lab", "west=127.0.0.1:6002")
    for change, names in [(lambda: None, ["PHONE"]),
                          (lambda: west.set_devices([phone]), ["PHONE", "west.PHONE"]),
                          (lambda: east.set_devices([]), ["west.PHONE"]),
                          (lambda: west.set_devices([]), []),
                          (lambda: west.set_devices([phone]), ["PHONE"])]:
        change()
        wait_for(lambda: list(Adb(lab.host).states()) == names, str(names))


def test_our_answers_are_the_servers_on_generated_lists(lab):
    """Serials of this form get no prefix, and ids are given out in the same order."""
    server, chooser = lab.start_server(0), random.Random(5038)
    lab.start_proxy("--lab", "only=127.0.0.1:5037")
    direct, ours = Client(lab.host, "127.0.0.1", 5037), Client(lab.host, "127.0.0.1")
    serials = [f"localfilesystem:{lab.folder}/{name}" for name in ("c", "a", "d", "b")]
    words = ["p", "q r", ""]
    names = [*serials, "nope", *(f"{key}:{word}" for key in ("product", "model", "device")
                                 for word in ("p", "q r", "q_r"))]
    prefixes = ["host:", "host-usb:", "host-local:", "host-transport-id:2:", "host-transport-id:9:",
                *(f"host-serial:{name}:" for name in names)]
    commands = ["devices", "devices-l", "features", "get-state", "get-serialno", "get-devpath",
                "wait-for-any", "wait-for-any-any-disconnect", "nope",
                "wait-for-x-device", "wait-for-any-device-"]
    picks = ["tport:any", "tport:usb", "tport:local", "transport-id:1", "transport-any"]

    def picked(client, request):
        with client.connect() as sock:
            sock.sendall(frame(request))
            if read(sock, 4) == b"FAIL":
                return read_text(sock)
            number = read(sock, 8) if "tport" in request else b""
            sock.sendall(frame("host:get-serialno"))
            return number + read_all(sock)

    for serial in [None, *serials]:
        if serial:
            state = chooser.choice(["device", "recovery", "sideload"])
            banner = f"{state}::" + "".join(f"ro.product.{key}={chooser.choice(words)};"
                                            for key in ("name", "model", "device"))
            FakeDevice(unix_socket(lab.host, serial.split(":")[1], listen=True),
                       banner.encode() + b"features=cmd")
            server.adb("connect", serial)
        wait_for(lambda: ours.reply("host:devices-l") == direct.reply("host:devices-l"))
        for prefix, command in itertools.product(prefixes, commands):
            if command != "nope" or prefix == "host:":
                assert ours.reply(prefix + command) == direct.reply(prefix + command), (
                    prefix + command)
        for request in map("".join, itertools.product(prefixes, picks)):
            assert picked(ours, request) == picked(direct, request), request
    for request in ("host:wait-for-usb-disconnect", "host:wait-for-any-device",
                    "host:wait-for-local-recovery", "shell:true"):
        assert ours.reply(request) == direct.reply(request)


def test_usb_comes_first_and_only_common_features_are_announced(lab):
    FakeServer(lab.host, ["a:1 device", "Z device usb:1-4"], 6001,
               features="cmd,devicetracker_proto_format,abb")
    FakeServer(lab.host, ["[::1]:5555 device"], 6002, features="devicetracker_proto_format,cmd")
    wait_until_all_up(
        lab.start_proxy("--lab", "east=127.0.0.1:6001", "--lab", "west=127.0.0.1:6002"))
    client = Client(lab.host, "127.0.0.1")
    assert client.reply("host:devices")[8:].split()[::2] == [b"Z", b"east.a:1", b"west.[::1]:5555"]

    def check_features():
        assert client.reply("host:host-features") == b"OKAY0003cmd"
    unless_late(1, check_features)
    assert client.reply("host:track-devices-proto-binary").startswith(b"FAIL")
    for pick in ("host:transport-usb", "host:transport:usb:1-4"):
        assert client.reply(pick, "shell:") == b"OKAYZ device usb:1-4"
    assert client.reply("host-serial:west.[::1]:5555:features").endswith(b"format,cmd")


def test_rules_ports_hook_and_status_cover_every_lab(lab, labs):
    hook, ports = lab.folder / "hook", lab.folder / "ports"
    hook.write_text('#!/bin/sh\necho "$ADBPROXY_SERIAL" >> "$HOME/serials"\n')
    hook.chmod(0o755)
    ports.write_text("west.emulator-5554 6150\n")
    proxy = labs.start("--hook", hook, "--device-ports", "6100-6199", "--port-map", ports)
    own = Echo(labs.alice, ip="127.0.0.1")
    for serial in (labs.in_east, labs.in_west):
        labs.adb.on(serial)("reverse", "tcp:7000", own.spec)
        port = int(labs.adb.on(serial)("forward", "tcp:0", "tcp:7000"))
        own.check(labs.alice.connect("127.0.0.1", port))
    assert set((labs.alice.home / "serials").read_text().split()) == {labs.in_east, labs.in_west}
    on_port = DeviceClient(labs.alice.connect("127.0.0.1", 6150))
    assert on_port.run("exec:getprop at") == b"emulator of west\n"
    status, metrics = proxy.status(), proxy.get("/metrics")[1]
    assert [(u["name"], u["up"], u["linked"]) for u in status["upstreams"]] == [
        ("east", True, True), ("west", True, False)]
    assert [device["lab"] for device in status["devices"]] == ["east", "east", "west", "west"]
    assert b'lab_up{lab="west"} 1' in metrics and b'lab_devices{lab="east"} 2' in metrics


@pytest.mark.parametrize("hub", [False, True], ids=["direct", "hub"])
@pytest.mark.parametrize("fault", ["crash", pytest.param("freeze", marks=pytest.mark.slow)])
def test_one_labs_trouble_stays_its_own(lab, labs, fault, hub):
    if hub:
        proxy = lab.start_proxy(*labs.flags, host=labs.bob)
        wait_for(lambda: len(proxy.status()["devices"]) == 4)
        lab.start_client_proxy(labs.alice, *labs.shared, to=f"{labs.bob.ip}:5038")
    else:
        proxy = labs.start()
    adb, own = labs.adb, Echo(labs.alice, ip="127.0.0.1")
    adb.on(labs.in_east)("reverse", "tcp:7000", own.spec)
    adb.on(labs.in_east)("forward", "tcp:8000", "tcp:7000")
    labs.far.crash() if fault == "crash" else labs.far.signal(signal.SIGSTOP)
    assert adb.on(labs.in_west)("shell", "getprop at") == "west"
    wait_for(lambda: list(adb.states()) == labs.all[2:], "east's devices to leave")
    for name in (labs.in_east, labs.serial):
        assert f"lab east ({lab.host.ip}:5038) is down" in adb.on(name).fails("shell", "true")
    assert proxy.healthy() and b'lab_up{lab="east"} 0' in proxy.get("/metrics")[1]
    waiting = adb.on(labs.in_east).start("wait-for-device")
    labs.far.start() if fault == "crash" else labs.far.signal(signal.SIGCONT)
    assert waiting.wait(60) == 0
    wait_for(lambda: reaches(labs.device, 7000, own), "the reverse to be restored")
    own.check(labs.alice.connect("127.0.0.1", 8000))


def test_labs_that_are_absent_or_silent_at_start(lab, site):
    start = time.monotonic()
    with lab.host.listen("127.0.0.1", 6001):
        proxy = lab.start_proxy("--lab", "silent=127.0.0.1:6001", "--lab", "nowhere.invalid",
                                "--lab", "east=127.0.0.1:5037")
        assert list(Adb(lab.host, "-P", 5038).states()) == [f"east.{site.serial}"]
        assert (proxy.status()["upstreams"][0]["error"] == "not connected yet"
                or time.monotonic() - start >= 10)  # when it stops waiting for an answer
    site.server.stop()
    wait_for(lambda: not proxy.healthy())
    assert Adb(lab.host, "-P", 5038).states() == {}


def test_a_loop_of_hubs_is_broken_at_one_link(lab):
    for port in (6001, 6002):
        FakeServer(lab.host, [f"PHONE{port} device usb:1"], port)
    hubs = [lab.start_proxy("-l", 5000 + n, "--lab", f"own=127.0.0.1:{6000 + n}", "--lab",
                            f"other=127.0.0.1:{5003 - n}", "--lab", f"self=127.0.0.1:{5000 + n}")
            for n in (1, 2)]
    wait_for(lambda: sorted(len(hub.status()["devices"]) for hub in hubs) == [1, 2])
    wait_for(lambda: sum("leads back" in (upstream["error"] or "") for hub in hubs
                         for upstream in hub.status()["upstreams"]) == 3)


def test_a_tracker_that_does_not_read_skips_to_the_newest_list(lab):
    def phones(count, extra=""):
        return [f"PHONE{n:04}{extra} device usb:1 model:{'m' * 20}" for n in range(count)]
    lab.host.run("sh", "-c", "echo 4096 65536 65536 > /proc/sys/net/ipv4/tcp_wmem")
    east, west = FakeServer(lab.host, phones(500), 6001), FakeServer(lab.host, [], 6002)
    wait_until_all_up(
        lab.start_proxy("--lab", "east=127.0.0.1:6001", "--lab", "west=127.0.0.1:6002"))
    client = Client(lab.host, "127.0.0.1")
    slow, keen = client.open("host:track-devices-l"), client.open("host:track-devices")
    slow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    for number in range(40):
        west.set_devices([f"LAST{number} device usb:1"])
        while f"LAST{number}\t".encode() not in read_text(keen):
            pass
    skipped = iter(lambda: b"LAST39 " in read_text(slow), True)
    assert len(list(skipped)) < 20

    west.set_devices(phones(700, "w"))
    wait_for(lambda: b"model:" not in client.reply("host:devices-l"))
    assert read_text(client.open("host:devices-l")).count(b"transport_id:") == 1200
    east.set_devices([f"{n:060} device" for n in range(700)])
    assert read_all(slow).endswith(b"\n")
    with pytest.raises(Refused, match="1400 devices is over adb's limit"):
        client.open("host:devices-l")
