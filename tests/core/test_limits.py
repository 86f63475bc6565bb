"""Limits on connections, rules and file descriptors."""
import re
import resource
import signal
import time

import pytest

from deadlines import check_not_repeated
from testlab import Adb, AdbServer, wait_for
from testlab.adb import environment, program
from wire import Client, Echo, Refused, bystander, check_echo, turned_away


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
    lab.start_proxy("--admin", site.alice.ip)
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
