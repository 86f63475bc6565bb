"""Who gets in, and which requests need an admin."""
import re

import pytest

from fake_server import FakeServer
from testlab import Adb, wait_for
from wire import Client, Echo, frame, read_all, turned_away


def test_disconnecting_what_cannot_be_connected_again_needs_an_admin(lab):
    server = FakeServer(lab.host, ["PHONE device usb:1-4", "emulator-5554 device", "a:1 device"])
    proxy = lab.start_proxy("--admin", lab.host.ip)
    for serial in ("PHONE", "emulator-5554", "a:1"):
        refused = b"--admin" in Client(lab.host, "127.0.0.1").reply(f"host:disconnect:{serial}")
        assert refused == (serial != "a:1") == (f"host:disconnect:{serial}" not in server.requests)
    Client(lab.host, lab.host.ip).reply("host:disconnect:PHONE")
    assert "host:disconnect:PHONE" in server.requests
    assert proxy.log.count("cannot read the file limit") == 1


def test_only_a_server_on_its_own_host_hears_of_an_emulator(lab, site):
    lab.start_proxy()
    near = lab.start_client_proxy(site.alice)
    with lab.host.listen("127.0.0.1", 5601) as bait:
        for _ in range(2):
            assert Client(site.alice, "127.0.0.1", 5037).reply("host:emulator:5601") == b""
            assert b"--admin" in Client(site.alice, lab.host.ip).reply("host:emulator:5601")
        assert near.log.count("To use both") == 1
        assert list(site.server.adb.states()) == [site.serial]
        Client(lab.host, "127.0.0.1").connect().sendall(frame("host:emulator:5601"))
        with bait.accept()[0]:
            wait_for(lambda: "emulator-5600" in site.server.adb.states())


def test_dropping_all_devices_needs_an_admin(shared):
    assert "--admin" in shared.adb.fails("disconnect")
    assert re.search("did nothing.*--admin", shared.adb("reconnect", "offline"))
    assert b"--admin" in shared.client.picked("host-serial:x:disconnect:")


@pytest.mark.parametrize("way", ["direct", "linked", "loopback with --lock"])
def test_connecting_and_dropping_a_device_needs_an_admin(lab, site, way):
    lab.start_proxy("--admin", site.bob.ip, *["--lock"] * ("lock" in way))
    client = Client(site.alice, lab.host.ip)
    if way == "linked":
        client = Client(site.alice, "127.0.0.1", lab.start_client_proxy(site.alice).port)
    elif "lock" in way:
        client = Client(lab.host, "127.0.0.1")
    for request in (f"connect:{lab.add_device().serial}", f"disconnect:{site.serial}",
                    "pair:1:10.8.1.2:1", "reconnect", "attach", "detach"):
        assert b"--admin" in client.picked("host:" + request), request
    for address in (site.serial, site.device.host.ip):
        assert b"already connected to" in client.reply(f"host:connect:{address}")
    assert site.server.adb.states() == {site.serial: "device"}

    admin = lab.remote_adb(site.bob)
    assert admin("connect", lab.devices[1].serial).startswith("connected to")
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
