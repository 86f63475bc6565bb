"""What saves the proxy a wake-up must cost no client a byte, a refusal or a place."""
import socket

import pytest

from fake_server import FakeServer
from testlab import wait_for
from wire import Client, Refused, frame, read, read_all, read_text

VERSION = b"OKAY00040029"


class CorkingServer(FakeServer):
    """The version and the close behind it share a packet, so the proxy finds both at once."""

    def answer(self, sock):
        if sock.recv(1024, socket.MSG_PEEK) == frame("host:version"):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
        super().answer(sock)


class FickleServer(FakeServer):
    """Its list stands still, whatever it answers to a pick."""
    pick_reply = b"OKAY\1" + bytes(7)

    def answer(self, sock):
        if b"host:tport:" in sock.recv(1024, socket.MSG_PEEK):
            self.requests.append(read_text(sock).decode())
            sock.sendall(self.pick_reply)
        super().answer(sock)


def test_an_answered_client_has_its_place_back_for_its_next_connection(lab):
    CorkingServer(lab.host)
    lab.start_proxy("--max-connections", "1")
    client = Client(lab.host, "127.0.0.1")
    wait_for(lambda: client.reply("host:version") == VERSION)
    assert {client.reply("host:version") for _ in range(200)} == {VERSION}


def test_an_answered_client_may_still_write_and_need_not_close(lab):
    CorkingServer(lab.host)
    proxy = lab.start_proxy()
    client = Client(lab.add_host("client"), lab.host.ip)
    # The answer is lost until the client's next bytes have arrived.
    with client.connect() as sock:
        client.host.firewall("meta length > 60 tcp sport 5038 drop")
        sock.sendall(frame("host:version"))
        wait_for(lambda: "FIN-WAIT-1" in lab.host.run("ss", "-tn").stdout.decode(), "our close")
        sock.sendall(b"a keystroke")
        client.host.firewall()
        assert read_all(sock) == VERSION
        wait_for(lambda: b"\nadbproxy_connections 1\n" in proxy.get("/metrics")[1], "its place")


@pytest.mark.parametrize("reply, words", [
    (b"FAIL" + frame("no devices/emulators found"), "no devices/emulators found"),
    (b"OKAY\2" + bytes(7), "no device with transport id '1'")], ids=["gone", "replaced"])
def test_a_repeated_pick_of_a_device_that_has_just_left_runs_nothing(lab, reply, words):
    server = FickleServer(lab.host, ["phone device"])
    lab.start_proxy()
    client = Client(lab.host, "127.0.0.1")

    def run(service):
        with client.open("host:tport:any") as sock:
            assert read(sock, 8) == b"\1" + bytes(7)
            client.ask(sock, service)
    run("shell:first")
    run("shell:second")
    assert server.requests.count("host:tport:any") == 2
    server.pick_reply = reply
    with pytest.raises(Refused, match=words):
        run("shell:third")
    assert "shell:second" in server.requests and "shell:third" not in server.requests
    with client.connect() as sock:
        sock.sendall(frame("host:tport:any"))
        assert read(sock, len(reply)) == reply


def test_a_repeated_pick_follows_the_real_servers_list(lab, site):
    lab.start_proxy()
    direct, proxied = Client(lab.host, "127.0.0.1", 5037), Client(lab.host, "127.0.0.1")
    by_serial = f"host:transport:{site.serial}"
    for pick in 2 * ["host:transport-any"]:
        assert proxied.reply(pick, "exec:echo hi") == b"OKAYhi\n"
    other = lab.add_device()
    site.server.attach(other.serial)
    assert proxied.reply("host:transport-any") == direct.reply("host:transport-any")
    for pick in 2 * [by_serial]:
        assert proxied.reply(pick, "exec:echo hi") == b"OKAYhi\n"
    site.server.adb("disconnect", site.serial)
    wait_for(lambda: site.serial not in site.server.adb.states())
    assert proxied.reply(by_serial) == direct.reply(by_serial)
