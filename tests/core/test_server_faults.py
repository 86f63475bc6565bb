"""Faults of the adb server and its devices heal with no restart."""
import select
import signal
import socket

import pytest

from deadlines import unless_late
from testlab import Adb, AdbServer, wait_for
from wire import Client, Echo, check_echo, frame, read, read_all, wait_until_closed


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


@pytest.mark.parametrize("fault", ["unplug", "restart"])
def test_a_shell_that_is_cut_exits_with_255(lab, site, tmp_path, fault):
    proxy = lab.start_proxy()
    shell = lab.remote_adb(site.alice).start("shell", "echo begun; sleep 200; exit 7",
                                             log=tmp_path / "log")
    wait_for(lambda: "begun" in (tmp_path / "log").read_text())
    lab.unplug(site.device) if fault == "unplug" else proxy.stop()
    assert shell.wait(60) == 255
    assert "the shell was cut" in (tmp_path / "log").read_text()
