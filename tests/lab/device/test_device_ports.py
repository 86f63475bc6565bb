"""The device protocol on the device ports."""
import collections
import struct
from concurrent.futures import ThreadPoolExecutor
from socket import SHUT_WR

import pytest

from packets import NEW, OLD, DeviceClient, FakeDevice, WebSocket, encode, upgrade_request
from testlab import AdbServer, wait_for
from wire import (Client, Echo, Refused, bystander, check_echo, in_background, noise, read,
                  read_all, wait_until_closed)


@pytest.fixture
def port(lab, site):
    site.proxy = lab.start_proxy("--device-ports", "6100-6199", "--origin", "http://tools.lab")
    number = site.proxy.device_port(site.serial)
    site.dial = lambda: site.alice.connect(lab.host.ip, number)
    site.login = lambda **terms: DeviceClient(site.dial(), **terms)
    yield site
    assert site.server.alive()


def test_the_banner_is_the_devices(lab, port):
    FakeDevice(lab.host.listen("127.0.0.1", 5600),
               b"recovery::ro.product.name=husky;ro.product.model=Pixel 8;ro.product.device=zuma;"
               b"features=cmd,delayed_ack,from_the_future")
    port.server.adb("connect", "127.0.0.1:5600")
    number = port.proxy.device_port("127.0.0.1:5600")
    banner = (b"recovery::ro.product.name=husky;ro.product.model=Pixel_8;ro.product.device=zuma;"
              b"features=cmd,from_the_future")
    old = DeviceClient(port.alice.connect(lab.host.ip, number), OLD, 4096)
    assert old.hello[:4] == (b"CNXN", OLD, 4096, banner)
    new = DeviceClient(port.alice.connect(lab.host.ip, number), NEW + 1, 8 << 20, delayed=True)
    assert new.hello[:4] == (b"CNXN", NEW, 1 << 20, banner + b",delayed_ack")
    assert new.run("x" * 4095) == b"4095"
    with pytest.raises(Refused):
        new.open("x" * 4096)


@pytest.mark.parametrize("version, size, delayed", [(OLD, 4096, False), (NEW, 4096, True),
                                                    (OLD, 70_001, True), (NEW, 1 << 20, False)])
def test_every_version_and_payload(port, tmp_path, version, size, delayed):
    client = port.login(version=version, max_payload=size, delayed=delayed)
    data = noise(1_500_000)
    stream = client.open(f"exec:head -c {len(data)} > {tmp_path}/file; cat {tmp_path}/file")
    for at in range(0, len(data), size):
        stream.write(data[at:at + size])
    assert read_all(stream) == data


def test_a_window_is_never_overrun(port):
    client = port.login(delayed=True)
    stream = client.open("exec:cat /dev/zero", window=10_000)
    received = 0
    while received < 10_000:
        received += len(client.next_for(stream.ids[0]).payload)
    assert client.run("exec:echo other") == b"other\n"
    assert received == 10_000 and not client.inbox[stream.ids[0]]


def test_an_open_never_leaves_its_device(lab, port):
    client = port.login()
    with bystander(Client(port.bob, lab.host.ip), port.device):
        for service in ("host:kill", "host:version", "host-serial:x:kill", "host:transport-id:1",
                        "", "host-usb:disconnect:", "tcp:9", "reverse:list\0x", "x" * 65536):
            with pytest.raises(Refused):
                client.open(service)
        assert client.run("reverse:list") == b"FAIL0020not a reverse forwarding command"
    assert client.run("exec:echo fine") == b"fine\n"


def test_many_streams_and_clients_beside_a_stalled_one(port):
    echo = Echo(port.device.host)
    clients = [port.login(delayed=delayed) for delayed in (False, True)]
    for client in clients:
        client.open("exec:cat /dev/zero", window=1 << 20)  # never acknowledged
        streams = [echo.greets(client.open(echo.spec)) for _ in range(100)]
        for number, stream in enumerate(streams):
            stream.sendall(b"%03d" % number)
        assert [read(stream, 3) for stream in streams] == [b"%03d" % n for n in range(100)]


def test_streams_with_data_take_turns(lab, port):
    client = port.login(delayed=True, max_payload=4096)
    streams = [client.open(f"exec:head -c {1 + 40960} /dev/zero; cat", window=1) for _ in range(4)]
    for stream in streams:
        assert len(client.next_for(stream.ids[0]).payload) == 1

    def waiting():  # less the few that came with the OKAY, which we have read
        rows = lab.host.run("ss", "-Htn", "dport", "5037").stdout.splitlines()
        return sum(int(row.split()[1]) >= 40960 - 8192 for row in rows)
    wait_for(lambda: waiting() == 4)
    credit = struct.pack("<I", 1 << 20)
    client.sock.sendall(b"".join(encode(b"OKAY", *stream.ids, credit) for stream in streams))
    shares = collections.Counter(client.receive().arg1 for _ in range(24))
    assert len(shares) == 4 and min(shares.values()) >= 4


@pytest.mark.slow
def test_memory_is_bounded_against_a_peer_that_ignores_flow_control(lab, port):
    client = port.login()
    with port.device.host.listen(port=8000):
        stalled, before = client.open("tcp:8000"), port.proxy.figure("VmHWM")
        stalled.sendall(bytes(100 << 20))
        assert read_all(stalled) == b""
    port.proxy.wait_for_log("a stream stalled")
    assert client.run("exec:echo fine") == b"fine\n"
    if "sanitized" not in str(lab.binary):
        assert port.proxy.figure("VmHWM") - before < 8 << 10


def test_data_before_a_close_is_delivered_and_the_close_answered_once(port):
    client = port.login()
    with port.device.host.listen(port=8000) as listener:
        stream = client.open("tcp:8000")
        data = noise(20_000_000)
        sender = in_background(lambda: (stream.sendall(data), stream.close(), stream.close()))
        assert read_all(listener.accept()[0]) == data
    sender.join()
    client.run("exec:true")
    assert [p.command for p in client.inbox[stream.ids[0]]].count(b"CLSE") == 1


def test_acknowledged_or_not_data_survives_the_end_of_the_connection(port):
    client = port.login(delayed=True)
    with port.device.host.listen(port=8000) as listener:
        stream, sent, window = client.open("tcp:8000"), 0, 2 << 20
        # The device reads nothing yet, so at last the window stays shut and we hold its bytes.
        # To give up too early on a busy machine costs no byte: no write is cut short, and a late
        # OKAY meets no closed socket.
        with pytest.raises(TimeoutError):
            for _ in range(10_000):
                client.sock.settimeout(60)
                stream.sendall(bytes(window))
                sent += window
                client.sock.settimeout(1)
                window = struct.unpack("<I", client.next_for(stream.ids[0]).payload)[0]
        client.sock.shutdown(SHUT_WR)
        port.proxy.wait_for_log("disconnected")
        assert len(read_all(listener.accept()[0])) == sent


def test_reverses_belong_to_the_connection(lab, port):
    client, other = port.login(delayed=True), port.login()
    assert client.run("reverse:forward:tcp:7000;any name") == b"OKAY00047000"
    assert other.run("reverse:list-forward") == b"0000"
    assert other.run("reverse:killforward-all") == b"OKAY"
    with port.device.host.connect("127.0.0.1", 7000) as sock:
        target, stream = client.accept()
        assert target == b"any name\0"
        sock.sendall(b"ping")
        assert read(stream, 4) == b"ping"
    with port.device.host.connect("127.0.0.1", 7000) as sock:
        client.send(b"CLSE", 0, client.next_for(0).arg0)
        assert read_all(sock) == b""
    client.sock.close()
    wait_until_closed(port.device.host, 7000)


def test_no_open_follows_a_removal(port):
    """Each removal is sent behind another OPEN, whose answer shows when we have read it."""
    client = port.login()
    for _ in range(20):
        client.run("reverse:forward:tcp:7000;tcp:1")
        socks = [port.device.host.connect("127.0.0.1", 7000) for _ in range(10)]
        client.sock.sendall(encode(b"OPEN", 9000, 0, b"reverse:killforward:tcp:7000")
                            + encode(b"OPEN", 9001, 0, b"host:refused-at-once"))
        client.next_for(9001)
        client.inbox.clear()
        wait_until_closed(port.device.host, 7000)
        client.run("exec:true")
        assert not client.inbox[0]
        for sock in socks:
            sock.close()


def test_two_ephemeral_reverses_do_not_abort_the_users_adb(lab, port):
    own = AdbServer(port.alice)
    own.attach(f"{lab.host.ip}:6100")
    echoes = [Echo(port.alice, name) for name in (b"1", b"2")]
    first, second = (int(own.adb("reverse", "tcp:0", echo.spec)) for echo in echoes)
    assert read_all(port.device.host.connect("127.0.0.1", first)) == b""
    port.proxy.wait_for_log("would abort")
    echoes[1].check(port.device.host.connect("127.0.0.1", second))


@pytest.mark.parametrize("packet, cause", [
    (bytes(24), "bad magic"),
    (encode(b"WRTE", 1, 1, bytes(4097)), "over the limit of 4096"),
    (encode(b"CNXN", NEW, 4096), "unexpected CNXN"),
    (encode(b"OPEN", 0, 0, b"shell:"), "without a stream id"),
    (encode(b"OKAY", 1, 1, struct.pack("<I", 5)), "delayed_ack is off"),
], ids=["magic", "size", "cnxn", "open", "okay"])
def test_a_malformed_packet_costs_one_connection(port, packet, cause):
    good, bad = port.login(), port.login(max_payload=4096)
    bad.open("exec:cat")
    bad.sock.sendall(packet)
    assert read_all(bad.sock) == b""
    port.proxy.wait_for_log(f"refused {port.alice.ip}.*{cause}")
    assert good.run("exec:echo fine") == b"fine\n"


def test_the_port_closes_with_a_device_that_had_no_client(lab, port):
    port.server.detach(port.serial)
    wait_until_closed(lab.host, 6100)


def test_a_client_is_left_waiting_while_its_device_boots(lab, port):
    client = port.login()
    stream = client.open("exec:cat")
    port.server.detach(port.serial)
    assert read_all(stream) == b""
    assert read_all(client.sock) == b""
    client.sock.close()
    wait_for(lambda: port.proxy.status()["traffic"]["connections"] == 1)
    with ThreadPoolExecutor() as pool:
        redial = pool.submit(port.login)
        wait_for(lambda: port.proxy.status()["traffic"]["connections"] == 2)
        assert not redial.done()
        port.server.attach(port.serial)
        assert redial.result().run("exec:echo back") == b"back\n"


@pytest.mark.parametrize("name", ["127.0.0.1", "localhost", "10.9.0.1"])
def test_our_own_port_is_not_exported_again(lab, port, name):
    port.server.attach(f"{name}:6100")
    port.proxy.wait_for_log("it is a device port of this adbproxy")
    assert sorted(str(d["port"]) for d in port.proxy.status()["devices"]) == ["6100", "None"]


def test_device_ports_work_on_a_linked_proxy(lab, port):
    near = lab.start_client_proxy(port.bob, "--device-ports", "6200-6200")
    client = DeviceClient(port.bob.connect("127.0.0.1", near.device_port(port.serial)))
    client.run("reverse:forward:tcp:7000;tcp:1")
    with port.device.host.connect("127.0.0.1", 7000) as sock:
        client.accept()[1].sendall(b"hello")
        assert read(sock, 5) == b"hello"


@pytest.mark.parametrize("fragment", [5, 1 << 20])
def test_websocket_in_any_split(port, fragment):
    socket = WebSocket(port.dial(), "Origin: http://tools.lab", "Sec-WebSocket-Protocol: x, binary",
                       fragment=fragment)
    assert socket.head.startswith(b"HTTP/1.1 101") and b"Protocol: binary\r\n" in socket.head
    client = DeviceClient(socket, delayed=True)
    check_echo(client.open("exec:cat"), 1)
    socket.sendall(encode(b"OPEN", 8, 1, b"tcp:9") + encode(b"OPEN", 9, 1, b"tcp:9"))
    assert client.next_for(8).command == client.next_for(9).command == b"CLSE"
    socket.send_frame(0x89, b"there?")
    while (answer := socket.read_frame())[0] == 0x82:
        pass
    assert answer == (0x8A, b"there?")
    socket.send_frame(0x88, b"\x03\xe8bye")
    assert read_all(socket.sock) == b"\x88\x02\x03\xe8"


def test_websocket_refusals(port):
    for origin in ("http://tools.lab:81", "https://tools.lab", "http://tools.lab.evil", "null", ""):
        with port.dial() as sock:
            sock.sendall(upgrade_request(f"Origin: {origin}"))
            answer = read_all(sock)
        assert answer.startswith(b"HTTP/1.1 403") and b"--origin" in answer
    with port.dial() as sock:
        sock.sendall(b"GET / HTTP/1.1\r\n\r\n")
        assert b"adb connect" in read_all(sock)
    socket = WebSocket(port.dial())
    socket.send_frame(0x81, b"text")
    assert read_all(socket.sock) == b"\x88\x02\x03\xeb"
    port.proxy.wait_for_log("sent a text message")
