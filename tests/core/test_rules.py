"""Forwards and reverses belong to the client that made them."""
import contextlib
import re
import signal
import threading

import pytest

from deadlines import unless_late
from testlab import wait_for
from wire import Client, Echo, check_echo, in_background, read_all, wait_until_closed


def test_kill_drops_only_the_callers_rules(lab, shared):
    shared.bobs_adb("forward", "tcp:8001", "tcp:1")
    shared.bobs_adb("reverse", "tcp:7001", "tcp:1")
    shared.adb("forward", "tcp:8000", "tcp:1")
    shared.adb("reverse", "tcp:7000", "tcp:1")
    shared.adb("kill-server")
    assert not lab.host.listens_on(8000) and lab.host.listens_on(8001)
    wait_until_closed(shared.device.host, 7000)
    assert shared.device.host.listens_on(7001)
    for prefix in ("host:", "host-usb:", "host-local:", "host-transport-id:1:", "host-serial:x:",
                   f"host-serial:{shared.serial}:", "host-serial:[::1]:1:", "host-serial:usb:1-4:"):
        assert shared.client.reply(prefix + "kill") == b"OKAY"
        assert shared.client.picked(prefix + "kill") == b"OKAY"


def test_several_ephemeral_reverses(lab, shared):
    """One of them is made on the lab host, without the proxy."""
    echoes = [Echo(lab.host, b"0"), Echo(shared.alice, b"1"), Echo(shared.alice, b"2")]
    ports = [int(adb("reverse", "tcp:0", echo.spec))
             for adb, echo in zip([shared.server.adb, shared.adb, shared.adb], echoes)]
    for port, echo in zip(ports, echoes):
        echo.check(shared.device.host.connect("127.0.0.1", port))


def test_two_device_sockets_with_one_name(shared):
    for request in ("forward:tcp:localhost:7000;tcp:1", "forward:tcp:[::1]:7000;tcp:1",
                    "killforward:tcp:7000", "forward:tcp:[::1]:7000;tcp:1"):
        shared.client.picked("reverse:" + request)
    assert read_all(shared.device.host.connect("::1", 7000)) == b""


def test_a_devices_list_never_outgrows_its_frame(shared):
    for number in range(400):
        answer = shared.client.picked(f"reverse:forward:localabstract:{number:0100};tcp:1")
        if answer != b"OKAYOKAY":
            break
    assert b"too many reverses" in answer
    assert len(shared.adb("reverse", "--list").splitlines()) == number > 300


@contextlib.contextmanager
def dialling(device, port):
    done = threading.Event()

    def dial():
        for _ in range(200_000):
            if done.is_set():
                break
            with device.new_socket() as sock, contextlib.suppress(OSError):
                sock.settimeout(0.1)
                sock.connect(("127.0.0.1", port))
                sock.recv(1)
    threads = [in_background(dial) for _ in range(3)]
    try:
        yield
    finally:
        done.set()
        for thread in threads:
            thread.join()


def test_reverses_change_while_the_device_dials(lab, shared):
    echo = Echo(shared.alice)
    bob = Client(shared.bob, lab.host.ip)
    add = f"reverse:forward:tcp:7000;{echo.spec}"
    endings = ["reverse:killforward:tcp:7000", "reverse:killforward-all", "host:kill"]
    # The first rule that is rebound was made on the lab host, without the proxy.
    shared.server.adb("reverse", "tcp:7000", Echo(lab.host).spec)
    with dialling(shared.device.host, 7000):
        for ending in endings * 12:
            assert bob.picked(add).startswith(b"OKAYOKAY")
            before = echo.accepted
            assert shared.client.picked(add) == b"OKAYOKAY"
            wait_for(lambda: echo.accepted > before)
            assert shared.client.picked(ending).replace(b"OKAY", b"") == b""


@pytest.mark.slow
def test_clean_up_while_the_device_dials(lab, site):
    echo = Echo(site.alice)

    def clean_up():  # for which a proxy that stops has two seconds
        proxy = lab.start_proxy()
        before = echo.accepted
        lab.remote_adb(site.alice)("reverse", "tcp:7000", echo.spec)
        wait_for(lambda: echo.accepted > before)
        proxy.stop()
        assert not site.device.host.listens_on(7000)
    with dialling(site.device.host, 7000):
        for _ in range(8):
            unless_late(2, clean_up)
    assert site.server.alive()


def test_two_clients_forward_the_same_port(lab, shared):
    hers, his = Echo(shared.device.host, b"alice"), Echo(shared.device.host, b"bob")
    assert shared.adb("forward", "--no-rebind", "tcp:8200", hers.spec) == "8200"
    assert read_all(shared.bob.connect(lab.host.ip, 8200)) == b""
    assert "not found" in shared.bobs_adb.fails("forward", "--remove", "tcp:8200")
    assert shared.bobs_adb("forward", "--no-rebind", "tcp:8200", his.spec) == "8200"
    hers.check(shared.alice.connect(lab.host.ip, 8200))
    his.check(shared.bob.connect(lab.host.ip, 8200))
    assert shared.adb("forward", "--list") == f"{shared.serial} tcp:8200 {hers.spec}"
    shared.adb("forward", "--remove-all")
    his.check(shared.bob.connect(lab.host.ip, 8200))
    assert shared.server.adb("forward", "--list") == ""


def test_a_device_socket_follows_the_rebind_rule(shared):
    hers, his = Echo(shared.alice, b"alice"), Echo(shared.bob, b"bob")
    shared.adb("reverse", "tcp:7000", hers.spec)
    assert shared.bobs_adb("reverse", "--list") == ""
    assert "not found" in shared.bobs_adb.fails("reverse", "--remove", "tcp:7000")
    assert "cannot rebind" in shared.bobs_adb.fails("reverse", "--no-rebind", "tcp:7000", his.spec)
    shared.bobs_adb("reverse", "--remove-all")
    hers.check(shared.device.host.connect("127.0.0.1", 7000))
    shared.bobs_adb("reverse", "tcp:7000", his.spec)
    assert shared.adb("reverse", "--list") == ""
    shared.adb("reverse", "--remove-all")
    his.check(shared.device.host.connect("127.0.0.1", 7000))


def test_what_a_crash_leaves_on_a_device_leads_nowhere(lab, site):
    proxy = lab.start_proxy()
    lab.remote_adb(site.alice)("reverse", "tcp:7000", "tcp:1")
    proxy.crash()
    # No port, which could be given out again.
    left = site.server.adb("reverse", "--list")
    assert re.search(r"tcp:7000 localabstract:adbproxy-\w{32}$", left)
    lab.start_proxy()
    his = Echo(site.bob)
    bob = Client(site.bob, lab.host.ip)
    for port in range(7001, 7004):
        bob.picked(f"reverse:forward:tcp:{port};{his.spec}")
    assert read_all(site.device.host.connect("127.0.0.1", 7000)) == b""
    assert his.accepted == 0
    assert bob.picked(f"reverse:forward:norebind:tcp:7000;{his.spec}") == b"OKAYOKAY"
    his.check(site.device.host.connect("127.0.0.1", 7000))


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
