"""Old devices and old servers, as stand-ins."""
import pytest

from fake_server import FakeServer
from packets import NEW, encode, read_packet
from testlab import Adb
from wire import frame, in_background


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
