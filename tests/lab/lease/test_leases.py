"""A leased device is its holder's alone, until its job ends and not before."""
import re
import signal

import pytest

from deadlines import unless_late, wait_until_saved
from jobs import holders, http
from links import LinkClient
from packets import DeviceClient
from testlab import Adb, wait_for
from wire import Client, Echo, frame, reaches, read_all, read_text, wait_until_closed


def times_held(proxy, cause):
    """In seconds. Load can only lengthen them."""
    return [float(number) * {"s": 1, "min": 60}[unit]
            for number, unit in re.findall(rf"held (\S+) (s|min): {cause}", proxy.log)]


def test_others_lose_the_device_on_every_front_door(lab, east):
    proxy = east.start("--admin", east.bob.ip, "--device-ports", "6100-6100")
    lab.start_client_proxy(east.bob)
    lab.start_proxy("-l", 5000, east.flag, host=east.bob)
    bob, direct = Client(east.bob, lab.host.ip), lab.remote_adb(east.bob)
    tracker, stream = bob.open("host:track-devices"), bob.service("exec:cat")
    picked = bob.open("host:transport-any")
    on_port = DeviceClient(east.bob.connect(lab.host.ip, proxy.device_port(east.serial)))
    direct("forward", "tcp:8000", "tcp:1")
    Adb(east.bob)("reverse", "tcp:7000", "tcp:1")
    assert east.serial.encode() in read_text(tracker)

    job = east.job("--name", "nightly").says("got")
    assert read_text(tracker) == read_all(on_port.sock) == b""
    with pytest.raises(ConnectionResetError):
        stream.recv(1)
    wait_until_closed(lab.host, 8000)
    wait_until_closed(east.device.host, 7000)
    held = f"is leased to nightly ({east.alice.ip})"
    picked.sendall(b"0006shell:")
    assert held.encode() in read_all(picked)

    def names_the_holder(adb, words):  # a proxy with labs gives them a second to say who it is
        done = adb.run(*words, check=False, timeout=20)
        assert held.encode() in done.stdout + done.stderr, (adb.options, words)
    for adb in (direct, Adb(east.bob), Adb(east.bob, "-P", 5000)):
        wait_for(lambda: adb.states() == {})
        for words in (["shell", "true"], ["get-state"], ["reconnect"], ["wait-for-device"],
                      ["forward", "tcp:0", "tcp:1"], ["reverse", "tcp:0", "tcp:1"]):
            unless_late(1, lambda: names_the_holder(adb.on(east.serial), words))
        for name in (east.serial, "10.8.1.2"):
            unless_late(1, lambda: names_the_holder(adb, ["disconnect", name]))
            adb.fails("disconnect", name)
        assert "no devices" in adb.fails("shell", "true")
    assert held.encode() in bob.reply("host:transport-id:1")
    with east.bob.connect(lab.host.ip, 6100) as waiting:
        waiting.settimeout(0.2)
        with pytest.raises(TimeoutError):
            DeviceClient(waiting)
        proxy.wait_for_log(f"refused {east.bob.ip}: .*{re.escape(held)}")
    job.finish()
    assert east.serial.encode() in read_text(tracker) and direct("shell", "echo hi") == "hi"


def test_a_stream_that_waited_to_be_claimed_is_evicted_too(lab, east):
    east.start()
    bob, token = LinkClient(Client(east.bob, lab.host.ip)), "b" * 32
    control = bob.open(f"host:adbproxy:1:link:{token}")
    bob.reply(f"host:adbproxy:1:as:{token}", "host:transport-any", "reverse:forward:tcp:7000;x")
    on_device = east.device.host.connect("127.0.0.1", 7000)
    waiting = read_text(control).split()[1].decode()
    assert http(east.alice, "POST", east.url)[0] == 201
    assert b"OKAY" not in bob.reply(f"host:adbproxy:1:claim:{waiting}")
    assert read_all(on_device) == b""


def test_a_lease_survives_what_happens_to_device_server_and_lab(lab, east):
    stand_in, proxy = lab.stand_in(east.device), east.start()
    job, own = east.job("--name", "long").says("got"), Echo(east.alice, ip="127.0.0.1")
    waiter = east.job(host=east.bob).says("waiting")
    assert east.file.stat().st_mode & 0o777 == 0o600

    def still_held():
        wait_for(lambda: job("$ADB shell echo mine") == "mine")
        assert holders(proxy) == ["long"] and "got" not in waiter.log
    job("$ADB reboot")
    stand_in.wait_for_boot()
    assert "leased to long" in lab.remote_adb(east.bob).on(east.serial).fails("get-state")
    stand_in.end_boot()
    still_held()
    east.server.stop()
    proxy.wait_for_log("upstream lost")
    east.server.start()
    east.server.attach(east.serial)
    still_held()
    job(f"$ADB reverse tcp:7000 {own.spec}")
    wait_until_saved(proxy)
    for fault in (proxy.crash, proxy.stop):
        fault()
        proxy.start()
        still_held()
        wait_for(lambda: reaches(east.device, 7000, own))
    job.finish()
    waiter.says("got").finish()


@pytest.mark.slow
def test_a_killed_job_loses_its_lease(east):
    proxy = east.start()
    job, waiter = east.job().says("got"), east.job(host=east.bob).says("waiting")
    job.process.kill()
    waiter.says("got").finish()
    assert min(times_held(proxy, "its holder's connection closed")) >= 5


@pytest.mark.slow
@pytest.mark.plain_only
def test_a_silent_holder_gets_back_only_what_is_untouched(lab, east):
    for _ in range(2):
        lab.plug(lab.add_device())
    proxy = east.start()
    untouched, used, taken = jobs = [
        east.job("--want", f"serial={device.serial}", "--name", "late").says("got")
        for device in lab.devices]
    for job in jobs:
        job("true")
        job.process.send_signal(signal.SIGSTOP)
    heir = east.job("--want", f"serial={lab.devices[2].serial}", "--name", "heir")
    wait_for(lambda: holders(proxy) == ["heir"], "the leases to lapse", 100)
    assert [time >= 50 for time in times_held(proxy, "its holder fell silent")] == [True] * 3
    lab.remote_adb(east.bob).on(lab.devices[1].serial)("shell", "true")
    for job in jobs:
        job.process.send_signal(signal.SIGCONT)
    assert used.says("the lease has ended").status() == taken.status() == 75
    wait_for(lambda: untouched("$ADB shell echo mine") == "mine")
    assert sorted(holders(proxy)) == ["heir", "late"] and heir("$ADB shell echo mine") == "mine"


def test_max_lease_and_an_admin_end_the_command_and_its_children(lab, east):
    proxy = east.start("--admin", east.bob.ip)
    job = east.job().says("got")
    child = job("sleep 999 >/dev/null 2>&1 & echo $!")
    lease = f"{east.url}/{proxy.status()['leases'][0]['id']}"
    assert http(east.alice, "DELETE", lease)[0] == 403
    assert http(east.bob, "DELETE", lease)[0] == 200
    assert job.says(f"the admin at {east.bob.ip} ended it").status() == 75
    assert east.alice.run("kill", "-0", child, check=False).returncode != 0
    proxy.stop()
    east.start("--max-lease", "1s")
    assert east.job().says("--max-lease").status() == 75


def test_a_late_word_on_an_old_connection_does_not_take_the_lease_over(lab, east):
    proxy = east.start()
    client, token = Client(east.alice, lab.host.ip), "a" * 32
    old, new = (client.open(f"host:adbproxy:1:leases:{token}") for _ in range(2))
    for line in (new, old):
        line.sendall(frame(f"do=ask&token={token}&take=1&name=mine") + frame("do=ping"))
        while b"state=ping" not in read_text(line):
            pass
    wait_for(lambda: holders(proxy) == ["mine"])
    new.sendall(frame("do=ping"))
    proxy.stop()
    assert b"state=held" not in read_all(old) and b"state=held" in read_all(new)
