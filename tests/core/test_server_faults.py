"""Faults heal with no restart."""
import select
import signal
import socket
import subprocess
import time

import pytest

from deadlines import check_not_repeated, unless_late
from testlab import Adb, AdbServer, wait_for
from wire import Client, Echo, Refused, check_echo, frame, read, read_all, reset, wait_until_closed


def wait_until_idle(proxy):
    wait_for(lambda: proxy.status()["traffic"]["connections"] == 1, "connections to end", 100)


def test_server_absent_killed_and_restarted(lab):
    client = lab.add_host("client")
    adb = lab.remote_adb(client)
    proxy = lab.start_proxy(wait=False)
    assert "127.0.0.1:5037: Connection refused" in adb.fails("devices")
    assert not proxy.healthy()

    server = lab.start_server()
    device = lab.devices[0]
    adb("forward", "tcp:8000", "tcp:1")
    adb("reverse", "tcp:7000", "tcp:1")
    with Client(client, lab.host.ip).service("exec:cat") as stream:
        server.stop()
        assert read_all(stream) == b""
    proxy.wait_for_log("upstream lost")
    wait_until_closed(lab.host, 8000)
    assert "Connection refused" in adb.fails("shell", "true")

    server.start()
    server.attach(device.serial)
    assert adb("forward", "--list") == adb("reverse", "--list") == ""
    echo = Echo(client)
    adb("reverse", "tcp:7000", echo.spec)
    echo.check(device.host.connect("127.0.0.1", 7000))
    assert proxy.healthy() and proxy.log.count("is back") == 2


@pytest.mark.slow
def test_server_frozen(lab, site):
    proxy = lab.start_proxy()
    adb = lab.remote_adb(site.alice)
    echo = Echo(site.device.host)
    adb("forward", "tcp:8000", echo.spec)
    with echo.greets(site.alice.connect(lab.host.ip, 8000)) as stream:
        site.server.process.send_signal(signal.SIGSTOP)
        assert "127.0.0.1:5037: no answer in 10 s" in adb.fails("devices")
        wait_for(lambda: not proxy.healthy())
        site.server.process.send_signal(signal.SIGCONT)
        wait_for(proxy.healthy)
        check_echo(stream)
    echo.check(site.alice.connect(lab.host.ip, 8000))


def test_an_upstream_that_is_not_adb(lab):
    Echo(lab.host, b"SSH-2.0-OpenSSH\r\n", port=5037)
    lab.start_proxy(wait=False)
    assert b"'SSH-', which is not adb" in Client(lab.host, "127.0.0.1").reply("host:version")


def test_device_unplugged_in_mid_transfer_and_replugged_fast(lab, site):
    proxy = lab.start_proxy()
    client, direct = Client(site.alice, lab.host.ip), Client(lab.host, "127.0.0.1", 5037)
    with client.service("exec:cat /dev/zero") as stream:
        read(stream, 1 << 20)
        site.device.stop()
        assert set(read_all(stream)) <= {0}
    site.server.detach(site.serial)
    site.device.start()
    echo = Echo(site.alice)
    for _ in range(5):
        site.server.attach(site.serial)
        assert client.reply("host:list-forward") == b"OKAY0000"
        added = client.picked(f"reverse:forward:norebind:tcp:7000;{echo.spec}")
        assert added == b"OKAYOKAY00047000"
        assert client.picked("host:forward:norebind:tcp:8000;tcp:7000") == b"OKAYOKAY00048000"
        echo.check(site.alice.connect(lab.host.ip, 8000))
        direct.reply(f"host:disconnect:{site.serial}")
        wait_for(lambda: not proxy.status()["devices"])
    assert proxy.status()["reverses"] == []


def test_resets_at_every_stage(lab, site):
    proxy = lab.start_proxy()
    before = proxy.descriptors()
    client = Client(site.alice, lab.host.ip)
    for last in ("exec:cat /dev/zero", "host:forward:tcp:8000;tcp:1",
                 "reverse:forward:tcp:7000;tcp:1"):
        talk = frame("host:tport:any") + frame(last) + b"x"
        for size in range(len(talk) + 1):
            for replied in (0, 12, 16):
                sock = client.connect()
                sock.sendall(talk[:size])
                if size >= {0: 0, 12: 18, 16: len(talk) - 1}[replied]:
                    read(sock, replied)
                reset(sock)
    wait_until_idle(proxy)
    client.reply("host:kill")
    wait_for(lambda: proxy.descriptors() <= before, "descriptors to be closed")
    assert site.server.alive()


@pytest.mark.slow
def test_a_started_request_has_a_deadline_and_silence_does_not(lab, site):
    lab.start_proxy("--device-ports", "6100-6100").device_port(site.serial)
    client = Client(site.alice, lab.host.ip)
    silent, slow, slow_http = client.connect(), client.connect(), client.connect()
    stream = client.service("exec:cat")
    no_login = site.alice.connect(lab.host.ip, 6100)
    slow.sendall(b"000chost")
    slow_http.sendall(b"GET / HTTP/1.1\r\n")
    assert b"timed out" in read_all(slow) and b"timed out" in read_all(slow_http)
    assert read_all(no_login) == b""
    client.ask(silent, "host:version")
    check_echo(stream)


@pytest.mark.slow
@pytest.mark.plain_only
def test_a_vanished_client_is_found_idle_or_busy(lab, site):
    proxy = lab.start_proxy("--device-ports", "6100-6100")
    AdbServer(site.alice).attach(f"{lab.host.ip}:{proxy.device_port(site.serial)}")
    client = Client(site.alice, lab.host.ip)
    with client.service("exec:cat"), client.service("exec:while sleep 1; do echo; done"):
        paused = Client(site.bob, lab.host.ip).service("exec:cat /dev/zero")
        lab.switch.ip_commands(f"link set port{site.alice.ip.split('.')[3]} nomaster")
        wait_for(lambda: [use["client"] for use in proxy.status()["clients"]] == [site.bob.ip],
                 "alice's streams to end", 150)
    read(paused, 50 << 20)


@pytest.mark.slow
@pytest.mark.plain_only
def test_streams_outlast_a_blackout_of_55_seconds(lab, site):
    """They fell silent at different times, so that it begins in each phase of their keepalive."""
    lab.start_proxy()
    lab.start_client_proxy(site.alice)
    client, idle = Client(site.alice, "127.0.0.1", 5037), []
    for _ in range(10):
        idle.append(client.service("exec:cat"))
        time.sleep(1)
    up, down = client.service("exec:cat"), client.service("exec:while sleep .2; do echo; done")
    for host in (lab.host, site.alice):
        host.firewall("iifname eth0 ip saddr 10.9.0.0/24 drop")
    up.sendall(b"x")
    time.sleep(55)
    for host in (lab.host, site.alice):
        host.firewall()
    assert read(up, 1) == b"x" and read(down, 300) == b"\n" * 300
    for sock in idle:
        check_echo(sock)


@pytest.mark.slow
def test_a_killed_client_is_let_go_although_its_input_is_stuck(lab, site):
    proxy = lab.start_proxy()
    for service in ("shell,v2,raw:yes", "shell,v2,raw:sleep 999"):
        sock = Client(site.alice, lab.host.ip).service(service)
        sock.settimeout(1)
        with pytest.raises(TimeoutError):
            for _ in range(50_000):
                sock.sendall(b"\0\0\x10\0\0" + bytes(4096))
        reset(sock)
    wait_until_idle(proxy)


def test_running_out_of_descriptors(lab, site):
    proxy = lab.start_proxy("--max-connections", "1000", wrapper=["prlimit", "--nofile=80"])
    client = Client(site.alice, lab.host.ip)
    echo = Echo(site.device.host)
    stream = echo.greets(client.service(echo.spec))
    start = time.monotonic()
    held = [client.connect() for _ in range(100)]
    proxy.wait_for_log("cannot accept on 0.0.0.0:5038: Too many open files")
    check_echo(stream, 5_000_000)  # with no pipe to be had
    with pytest.raises(Refused, match="Too many open files"):
        client.ask(held[0], "host:version")
    # Between its attempts it sleeps, which a spinning process never does.
    sleeps = proxy.figure("voluntary_ctxt_switches")
    wait_for(lambda: proxy.figure("voluntary_ctxt_switches") > sleeps + 5)
    for sock in held:
        sock.close()
    wait_for(lambda: client.reply("host:version") == b"OKAY00040029")
    check_not_repeated(proxy, "cannot accept", start)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_stop_removes_reverses_and_lets_streams_finish(lab, site, number):
    def stop():
        proxy = lab.start_proxy()
        lab.remote_adb(site.alice)("reverse", "tcp:7000", "tcp:1")
        with Client(site.alice, lab.host.ip).service("exec:cat") as stream:
            proxy.signal(number)
            wait_until_closed(lab.host, 5038)
            check_echo(stream)
            assert site.device.host.listens_on(7000)
            if number == signal.SIGINT:  # this time the stream outstays its five seconds
                assert read_all(stream) == b""
        return proxy
    assert unless_late(5, stop).process.wait(60) == 0
    assert site.server.adb("reverse", "--list") == ""


@pytest.mark.parametrize("reader", ["stalled", "closed"])
def test_a_stuck_log_reader_stops_nothing(lab, site, reader):
    process = lab.host.start(lab.binary, "-l", "5038", "--trace", stderr=subprocess.PIPE)
    assert b"listening" in process.stderr.readline()
    if reader == "closed":
        process.stderr.close()
    client = Client(lab.host, "127.0.0.1")
    for _ in range(300):
        assert client.reply("host:" + "x" * 900).startswith(b"FAIL")
    metrics = lab.host.run("curl", "-s", "127.0.0.1:5038/metrics").stdout
    assert b"\nadbproxy_log_lines_lost_total " in metrics and b"lost_total 0" not in metrics
    if reader == "stalled":
        assert any(b"log lines were lost" in line for line in process.stderr)
    process.terminate()
    assert process.wait(60) == 0


@pytest.mark.slow
@pytest.mark.plain_only
def test_a_request_waits_for_its_device_as_long_as_its_client_does(lab, site):
    far = lab.start_proxy("--device-ports", "6100-6100")
    lab.start_client_proxy(site.alice)
    own = AdbServer(site.bob)
    own.attach(f"{lab.host.ip}:{far.device_port(site.serial)}")
    echo = Echo(site.device.host)
    Adb(site.alice)("forward", "tcp:8000", echo.spec)
    site.device.process.send_signal(signal.SIGSTOP)
    commands = [adb.start(*words) for adb in (Adb(site.alice), own.adb)
                for words in (("shell", "true"), ("reverse", "tcp:7000", "tcp:1"))]
    forwarded = site.alice.connect("127.0.0.1", 8000)
    # It is let go after the least that we wait, which the others have then outlasted.
    with Client(lab.host, "127.0.0.1").open("host:transport-any") as impatient:
        impatient.sendall(frame("shell:true"))
        impatient.shutdown(socket.SHUT_WR)
        assert b"the device does not answer" in read_all(impatient)
    site.device.process.send_signal(signal.SIGCONT)
    assert [command.wait(60) for command in commands] == [0] * 4
    echo.check(forwarded)


def test_a_tracker_that_fails_is_not_answered_at_once(lab):
    """Another request, which fails for the same cause, overtakes it."""
    lab.start_proxy(wait=False)
    lab.start_proxy("-l", 5000, "-u", 5038, wait=False)

    def overtake(client):
        with client.connect() as tracker, client.connect() as other:
            tracker.sendall(frame("host:track-devices"))
            other.sendall(frame("host:devices"))
            assert select.select([tracker, other], [], [], 60)[0][-1] is other
            return read_all(tracker), read_all(other)
    for port in (5038, 5000):
        late, early = unless_late(1, lambda: overtake(Client(lab.host, "127.0.0.1", port)))
        assert late == early
