"""A client's proxy in front of a stock adb server."""
import re

import pytest

import ssh
from fake_server import FakeServer
from testlab import Adb, wait_for
from wire import Client, Echo, Refused, read_all


def test_beside_a_stock_server_a_pick_is_the_servers_to_refuse(lab):
    server = FakeServer(lab.host, ["phone device"])  # it takes no pick by serial
    lab.start_proxy()
    client = Client(lab.host, "127.0.0.1")
    with pytest.raises(Refused, match="unknown host service"):
        client.open("host:transport:phone")
    with pytest.raises(Refused, match="unknown host service"):
        client.open("host:transport:phone", "shell:reboot")
    assert "shell:reboot" not in server.requests


@pytest.mark.parametrize("version", [34, 29])
def test_a_stock_server_alone_reaches_our_listener(lab, version):
    server = lab.start_server(version=version, public=True)
    alice, bob, device = lab.add_host("alice"), lab.add_host("bob"), lab.devices[0]
    proxy = lab.start_client_proxy(alice, to=f"{lab.host.ip}:5037")
    echo = Echo(alice, ip="127.0.0.1", port=8081)
    Adb(alice)("reverse", "tcp:7000", echo.spec)
    wait_for(lambda: server.adb.states() == {device.serial: "device"}, "no trace of the check", 30)
    assert server.adb("forward", "--list") == ""
    port = int(server.adb("reverse", "--list").rsplit(":", 1)[1])
    assert read_all(bob.connect(alice.ip, port)) == b""
    assert echo.accepted == 0

    # As if crashes had left rules that lead to many of the ports that the kernel will pick from.
    proxy.crash()
    alice.run("sh", "-c", "echo 41000 42000 > /proc/sys/net/ipv4/ip_local_port_range")
    stale = [f"reverse:forward:tcp:{7100 + n};tcp:{alice.ip}:{41000 + n}" for n in range(400)]
    for request in stale:
        Client(lab.host, "127.0.0.1", 5037).picked(request)
    proxy.start()
    for _ in range(20):
        Adb(alice)("reverse", "tcp:7001", echo.spec)
        target = re.search(r"tcp:7001 tcp:\S+:(\d+)", server.adb("reverse", "--list"))
        assert int(target[1]) >= 41400


def test_the_port_of_a_removed_reverse_is_not_given_out_again(lab):
    """A device that has not answered the removal would still lead there."""
    server = lab.start_server(public=True)
    alice, ports = lab.add_host("alice"), set()
    alice.run("sh", "-c", "echo 41000 42000 > /proc/sys/net/ipv4/ip_local_port_range; "
                          "echo 0 > /proc/sys/net/ipv4/tcp_max_tw_buckets")
    lab.start_client_proxy(alice, to=f"{lab.host.ip}:5037")
    for _ in range(80):
        Adb(alice)("reverse", "tcp:7000", "tcp:1")
        ports.add(server.adb("reverse", "--list").rsplit(":", 1)[1])
        Adb(alice)("reverse", "--remove", "tcp:7000")
    assert len(ports) == 80


@pytest.mark.parametrize("obstacle", ["tunnel", "reject", "drop"])
def test_a_reverse_that_cannot_work_fails(lab, obstacle):
    server = lab.start_server(public=obstacle != "tunnel")
    client, device = lab.add_host("client"), lab.devices[0]
    if obstacle == "tunnel":
        ssh.start_tunnel(lab, client, 15037, 5037)
        lab.start_client_proxy(client, to="127.0.0.1:15037")
    else:
        client.firewall(f"iifname eth0 ct state new {obstacle}")
        lab.start_client_proxy(client, to=f"{lab.host.ip}:5037")
    assert re.search("cannot connect back.*run adbproxy on its host too, or use adbproxy-ssh",
                     Adb(client).fails("reverse", "tcp:7000", "tcp:8081"))
    assert server.adb("reverse", "--list") == ""
    echo = Echo(device.host)
    echo.check(client.connect("127.0.0.1", int(Adb(client)("forward", "tcp:0", echo.spec))))


def test_a_live_reverse_of_the_labs_proxy_is_not_taken_for_a_leftover(lab):
    lab.start_server(public=True)
    lab.start_proxy()
    alice, bob = lab.add_host("alice"), lab.add_host("bob")
    lab.remote_adb(bob)("reverse", "tcp:7000", "tcp:1")
    lab.start_client_proxy(alice, to=f"{lab.host.ip}:5037")
    assert "cannot rebind" in Adb(alice).fails("reverse", "--no-rebind", "tcp:7000", "tcp:1")
