"""Clients that reset, stall or vanish."""
import time

import pytest

from testlab import AdbServer, wait_for
from wire import Client, Echo, check_echo, frame, in_background, read, read_all, reset


def wait_until_idle(proxy):
    wait_for(lambda: proxy.status()["traffic"]["connections"] == 1, "connections to end", 100)


@pytest.mark.slow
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


@pytest.mark.slow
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
