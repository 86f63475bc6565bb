"""Old devices, old servers and USB phones, all as stand-ins."""
import pytest

from packets import NEW, encode, read_packet
from fake_server import FakeServer
from testlab import Adb, wait_for
from wire import Client, frame, in_background


class OldDevice:
    """Names no port, adds an errno text, and before Android 7 crashes on a list of reverses."""

    def __init__(self, listener, android):
        self.android, self.rules, self.crashed = android, {}, False
        in_background(self.serve, listener)

    def serve(self, listener):
        with listener, listener.accept()[0] as sock:
            while not self.crashed:
                packet = read_packet(sock)
                if packet.command == b"CNXN":
                    banner = b"device::features=" + b"shell_v2" * (self.android >= 7)
                    sock.sendall(encode(b"CNXN", NEW, 4096, banner))
                elif packet.command == b"OPEN":
                    ids = packet.arg0, packet.arg0
                    answer = self.answer(packet.payload[:-1].decode().removeprefix("reverse:"))
                    sock.sendall(encode(b"OKAY", *ids) + encode(b"WRTE", *ids, answer)
                                 + encode(b"CLSE", *ids))

    def answer(self, command):
        verb, _, rest = command.partition(":")
        if verb == "list-forward":
            self.crashed = self.android < 7 and bool(self.rules)
            return frame("".join(f"(reverse) {s} {t}\n" for s, t in self.rules.items()))
        if verb == "killforward":
            return b"OKAY" if self.rules.pop(rest, None) else b"FAIL" + frame("cannot remove")
        source, target = rest.removeprefix("norebind:").split(";")
        if not source.startswith(("tcp:", "localabstract:")):
            return b"FAIL" + frame("cannot bind to socket: Success")
        if source in self.rules and rest.startswith("norebind:"):
            return b"FAIL" + frame("cannot rebind existing socket: Success")
        self.rules[source] = target
        return b"OKAY"


@pytest.mark.parametrize("android", [5, 7])
@pytest.mark.parametrize("linked", [False, True], ids=["lab", "linked"])
def test_reverses_on_an_old_device(lab, android, linked):
    device = OldDevice(lab.host.listen("127.0.0.1", 5600), android)
    lab.start_server(0).attach("127.0.0.1:5600")
    lab.start_proxy()
    client = lab.add_host("client")
    adb = Adb(client) if linked and lab.start_client_proxy(client) else lab.remote_adb(client)
    for source in ("localabstract:scrcpy", "localabstract:scrcpy", "tcp:0"):
        assert adb("reverse", source, "tcp:1") == ""
    assert adb("reverse", "--list").split()[1::3] == ["localabstract:scrcpy", "tcp:0"]
    assert "cannot rebind" in adb.fails("reverse", "--no-rebind", "localabstract:scrcpy", "tcp:2")
    device.rules["tcp:7000"] = "tcp:9"  # made without us
    assert "cannot rebind" in adb.fails("reverse", "--no-rebind", "tcp:7000", "tcp:2")
    adb("reverse", "--remove", "localabstract:scrcpy")
    adb("reverse", "--remove", "tcp:0")
    assert device.rules == {"tcp:7000": "tcp:9"} and not device.crashed


@pytest.mark.parametrize("version", [39, 40])
def test_an_old_server_is_named(lab, version):
    FakeServer(lab.host, version=version)
    lab.start_proxy(wait=False)
    assert f"is version {version}, and adbproxy needs 41" in Adb(lab.host, "-P", 5038).fails(
        "devices")


def test_a_device_without_a_serial_gets_no_port(lab):
    FakeServer(lab.host, ["(no serial number)     device usb:1-4"])
    proxy = lab.start_proxy("--device-ports", "6100-6199", "--port-map", lab.folder / "ports")
    assert proxy.status()["devices"][0]["port_problem"] == "none, since it has no serial"
    assert not (lab.folder / "ports").exists()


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
    far, near = lab.start_proxy(), lab.start_client_proxy(site.alice)
    with lab.host.listen("127.0.0.1", 5601) as bait:
        for _ in range(2):
            assert Client(site.alice, "127.0.0.1", 5037).reply("host:emulator:5601") == b""
            assert Client(site.alice, lab.host.ip).reply("host:emulator:5601") == b""
        assert near.log.count("To use both") == far.log.count("To use both") == 1
        assert list(site.server.adb.states()) == [site.serial]
        Client(lab.host, "127.0.0.1").connect().sendall(frame("host:emulator:5601"))
        with bait.accept()[0]:
            wait_for(lambda: "emulator-5600" in site.server.adb.states())
