"""A client's proxy that is linked to the lab's."""
import re
import signal

import pytest

from fake_server import FakeServer
from links import TOKEN, FakeLab, LinkClient
from testlab import Adb, wait_for
from wire import Client, Echo, Refused, frame, reaches, read, read_all, read_text, wait_until_closed


def test_two_runners_behind_one_address_stay_apart(lab, site):
    lab.start_proxy()
    runners = []
    for number in (0, 1):
        proxy = lab.start_proxy("-l", 6000 + number, "-u", f"{lab.host.ip}:5038", host=site.alice)
        adb = Adb(site.alice, "-P", proxy.port)
        echo = Echo(site.alice, b"%d" % number, "127.0.0.1")
        adb("reverse", f"tcp:{7000 + number}", echo.spec)
        runners.append((proxy, adb, echo))
    (first_proxy, first, _), (second_proxy, second, echo) = runners
    assert first("reverse", "--list").split()[1::3] == ["tcp:7000"]
    first("kill-server")
    lab.remote_adb(site.alice)("kill-server")
    wait_until_closed(site.device.host, 7000)
    echo.check(site.device.host.connect("127.0.0.1", 7001))

    first("reverse", "tcp:7001", "tcp:1")
    wait_for(lambda: second_proxy.status()["reverses"] == [])
    first_proxy.stop()
    wait_until_closed(site.device.host, 7001)


@pytest.mark.parametrize("fault", ["stop", "crash"])
def test_rules_come_back_after_a_restart_of_the_lab(lab, site, fault):
    far = lab.start_proxy()
    near = lab.start_client_proxy(site.alice)
    adb = Adb(site.alice)
    own, on_device = Echo(site.alice, ip="127.0.0.1"), Echo(site.device.host)
    ports = [int(adb("reverse", spec, own.spec)) for spec in ("tcp:7000", "tcp:0")]
    adb("reverse", "tcp:7001", own.spec)
    adb("forward", "tcp:8000", on_device.spec)
    getattr(far, fault)()
    near.wait_for_log("upstream lost")
    assert f"{lab.host.ip}:5038: Connection refused" in adb.fails("devices")

    near.signal(signal.SIGSTOP)
    far.start()
    his = Echo(site.bob, b"bob")
    lab.remote_adb(site.bob)("reverse", "tcp:7001", his.spec)
    near.signal(signal.SIGCONT)
    for port in ports:
        wait_for(lambda: reaches(site.device, port, own), "the reverse to be restored")
    on_device.check(site.alice.connect("127.0.0.1", 8000))
    near.wait_for_log("tcp:7001.*not restored")
    his.check(site.device.host.connect("127.0.0.1", 7001))


@pytest.mark.slow
@pytest.mark.plain_only
def test_a_long_partition_ends_the_link_and_it_heals(lab, site):
    lab.start_proxy()
    near = lab.start_client_proxy(site.alice)
    echo = Echo(site.alice, ip="127.0.0.1")
    Adb(site.alice)("reverse", "tcp:7000", echo.spec)
    site.alice.firewall("iifname eth0 drop")
    wait_for(lambda: not site.device.host.listens_on(7000), "the lab to give the link up", 200)
    wait_for(lambda: not near.status()["upstreams"][0]["linked"])
    site.alice.firewall()
    wait_for(lambda: reaches(site.device, 7000, echo), "the reverse to be restored")


def test_a_chain_heals_when_only_its_middle_link_breaks(lab, site):
    far = lab.start_proxy()
    middle = lab.start_proxy("-u", f"{lab.host.ip}:5038", host=site.bob)
    lab.start_client_proxy(site.alice, to=f"{site.bob.ip}:5038")
    echo = Echo(site.alice, ip="127.0.0.1")
    Adb(site.alice)("reverse", "tcp:7000", echo.spec)
    far.crash()
    far.start()
    middle.wait_for_log("is back")
    wait_for(lambda: Adb(site.alice).run("shell", "true", check=False).returncode == 0)
    wait_for(lambda: reaches(site.device, 7000, echo), "the reverse to be restored")


def link_with_a_reverse(client):
    control = client.open(f"host:adbproxy:1:link:{TOKEN}")
    with client.open(f"host:adbproxy:1:as:{TOKEN}", "host:transport-any",
                     "reverse:forward:tcp:7000;anything") as sock:
        assert read_all(sock) == b"OKAY00047000"
    return control


@pytest.mark.slow
def test_tokens_are_single_use_and_expire(lab, site):
    proxy = lab.start_proxy()
    client = LinkClient(Client(site.alice, lab.host.ip))
    control = link_with_a_reverse(client)
    streams = [site.device.host.connect("127.0.0.1", 7000) for _ in range(2)]
    tokens = [re.fullmatch(rb"open ([0-9a-f]{32}) anything", read_text(control))[1].decode()
              for _ in streams]
    streams[0].sendall(b"early")
    claimed = client.open(f"host:adbproxy:1:claim:{tokens[0]}")
    assert read(claimed, 5) == b"early"
    assert read_all(streams[1]) == b""
    proxy.wait_for_log("did not claim")
    for token in tokens + [TOKEN]:
        with pytest.raises(Refused, match="no stream waits"):
            client.open(f"host:adbproxy:1:claim:{token}")
    with pytest.raises(Refused, match="not open"):
        client.open(f"host:adbproxy:1:as:{tokens[0]}")
    with pytest.raises(Refused, match="unknown link request"):
        client.open(f"host:adbproxy:3:link:{TOKEN}")


def test_only_registered_targets_are_dialled(lab):
    """The lab here is a stand-in, which offers streams that nobody asked for."""
    secret = Echo(lab.host, ip="127.0.0.1")
    with lab.host.listen("127.0.0.1", 5038) as listener:
        proxy = lab.start_client_proxy(lab.host, to="127.0.0.1:5038", wait=False)
        fake = FakeLab(listener)
        proxy.wait_for_log("linked")
        for target in (secret.spec, f"{secret.spec}#1", "#", ""):
            fake.control.sendall(frame(f"open {TOKEN} {target}"))
        fake.control.close()
        proxy.wait_for_log("upstream lost")
    assert secret.accepted == 0


def test_an_upstream_that_leads_back_is_refused(lab):
    alone = lab.start_proxy("-l", 5000, "-u", 5000, wait=False)
    lab.start_proxy("-l", 5001, "-u", 5002, wait=False)
    lab.start_proxy("-l", 5002, "-u", 5001, wait=False)
    for port in (5000, 5001, 5002):
        adb = Adb(lab.host, "-P", port)
        wait_for(lambda: "leads back to this adbproxy" in adb.fails("devices"))
    assert not alone.healthy()


def test_version_and_pick_cost_no_round_trip_but_services_are_checked(lab, site):
    far = lab.start_proxy()
    lab.start_client_proxy(site.alice, "-l", f"{site.alice.ip}:5041")  # a desk has its own list
    client = Client(site.alice, "127.0.0.1", 5037)
    far.signal(signal.SIGSTOP)
    assert client.reply("host:version") == b"OKAY00040029"
    picked = [client.open("host:tport:any") for _ in range(2)]
    assert read(picked[0], 8) == read(picked[1], 8) == b"\x01" + bytes(7)
    # The list that answered is now behind.
    site.server.attach(lab.add_device().serial)
    far.signal(signal.SIGCONT)
    with pytest.raises(Refused, match="more than one device"):
        client.ask(picked[0], "shell:true")
    site.server.stop()
    with pytest.raises(Refused):
        client.ask(picked[1], "shell:true")
    wait_for(lambda: client.reply("host:version").startswith(b"FAIL"))


def test_features_are_remembered_for_one_stay_of_a_device(lab):
    server = FakeServer(lab.host, ["phone device"], features="shell_v2")
    lab.start_proxy()
    alice = lab.add_host("alice")
    near, client = lab.start_client_proxy(alice), Client(alice, "127.0.0.1", 5037)
    for request in ("host:features", "host-serial:phone:features", "host-transport-id:1:features"):
        assert client.reply(request) == b"OKAY" + frame("shell_v2")
    assert sum(request.endswith(":features") for request in server.requests) == 1

    server.features = "shell_v2,cmd"
    server.set_devices(["phone device model:upgraded"])
    near.wait_for_log("transport id 2")
    assert client.reply("host:features") == b"OKAY" + frame("shell_v2,cmd")


def test_a_name_that_resolves_late_and_then_moves(lab, site):
    first = lab.start_proxy()
    lab.start_proxy("-u", f"{lab.host.ip}:5038", "-l", "0.0.0.0:5038", host=site.bob)
    hosts = lab.folder / "hosts"
    hosts.touch()
    near = lab.start_client_proxy(site.alice, to="labhost:5038", wait=False, wrapper=[
        "unshare", "--mount", "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"', hosts])
    assert "cannot resolve labhost" in Adb(site.alice).fails("devices")
    hosts.write_text(f"{site.bob.ip} labhost\n")
    wait_for(near.healthy)
    hosts.write_text(f"{lab.host.ip} labhost\n")
    lab.proxies[1].stop()
    first.wait_for_log(f"{site.alice.ip} .* connected")
    assert Adb(site.alice)("shell", "echo moved") == "moved"
    wait_for(lambda: near.figure("Threads") == 1)


def test_the_first_command_after_our_own_address_changed_works(lab, site):
    lab.start_proxy()
    lab.start_client_proxy(site.alice)
    adb, echo = Adb(site.alice), Echo(site.alice, ip="127.0.0.1")
    adb("reverse", "tcp:7000", echo.spec)
    site.alice.ip_commands(f"addr del {site.alice.ip}/24 dev eth0",
                           "addr add 10.9.0.200/24 dev eth0")
    assert adb("shell", "echo moved") == "moved"
    wait_for(lambda: reaches(site.device, 7000, echo), "the reverse to be restored")
