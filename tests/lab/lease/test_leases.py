"""A leased device is its holder's alone, until its job ends and not before."""
import re
import signal

import pytest

from deadlines import unless_late, wait_until_saved
from jobs import Job, android, holders, http, job_environment
from packets import DeviceClient
from fake_server import FakeServer
from testlab import Adb, wait_for
from wire import (Client, Echo, check_echo, frame, reaches, read_all, read_text,
                  wait_until_closed)


def times_held(proxy, cause):
    """In seconds. Load can only lengthen them."""
    return [float(number) * {"s": 1, "min": 60}[unit]
            for number, unit in re.findall(rf"held (\S+) (s|min): {cause}", proxy.log)]


def test_others_lose_the_device_on_every_front_door(lab, east):
    proxy = east.start("--device-ports", "6100-6100")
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
    bob, token = Client(east.bob, lab.host.ip), "b" * 32
    control = bob.open(f"host:adbproxy:1:link:{token}")
    bob.reply(f"host:adbproxy:1:as:{token}", "host:transport-any", "reverse:forward:tcp:7000;x")
    on_device = east.device.host.connect("127.0.0.1", 7000)
    waiting = read_text(control).split()[1].decode()
    assert http(east.alice, "POST", east.url)[0] == 201
    assert b"OKAY" not in bob.reply(f"host:adbproxy:1:claim:{waiting}")
    assert read_all(on_device) == b""


def test_the_queue_is_in_order_and_a_pair_is_not_starved(lab, east):
    for sdk in (34, 30):
        lab.plug(lab.add_device(android(sdk)))
    proxy = east.start()
    new = ("--want", "sdk=34")
    first = east.job(*new, "--name", "first").says("got")
    pair = east.job(*new, "-n", 2, "--name", "pair").says("number 1").says("leased to first")
    small = east.job(*new, "--name", "small").says("number 2")
    east.job("--want", "sdk=30").says("got").finish()
    wait_for(lambda: holders(proxy) == ["first"])
    assert [waiter["name"] for waiter in proxy.status()["waiters"]] == ["pair", "small"]
    metrics = proxy.get("/metrics")[1].decode()
    assert "_leased_devices 1\n" in metrics and "_lease_waiters 2\n" in metrics
    first.finish()
    assert pair("$ADB devices | grep -c 'device$'; echo $ANDROID_SERIAL") == "2"
    assert holders(proxy) == ["pair"]
    pair.finish()
    small.says("got").finish()


def test_a_device_that_nobody_uses_is_preferred(lab, east):
    lab.plug(lab.add_device())
    proxy = east.start()
    east.job("-n", 2).says("got").finish()  # so the lab has read the properties of both
    for busy, idle in (lab.devices, reversed(lab.devices)):
        wait_for(lambda: holders(proxy) == [] and proxy.status()["traffic"]["streams"] == 0)
        with Client(east.bob, lab.host.ip).service("exec:cat", busy.serial) as stream:
            east.job().says(f"got east.{idle.serial}").finish()
            check_echo(stream)


@pytest.mark.parametrize("hub", [False, True], ids=["direct", "hub"])
def test_the_first_lab_to_offer_wins_and_the_other_is_not_disturbed(lab, east, hub):
    west = lab.add_lab_host("west", properties=android(30))
    proxies = [east.start(), lab.start_proxy("--leases", lab.folder / "w", host=west.host)]
    flags = [east.flag, f"--lab=west={west.host.ip}"]
    if hub:
        middle = lab.start_proxy(*flags, "--leases", lab.folder / "h", host=east.bob)
        wait_for(lambda: len(middle.status()["devices"]) == 2)
        flags = [f"--lab=hub={east.bob.ip}"]
    Job(lab, east.alice, *flags).says("got").finish()
    assert sum(proxy.log.count("granted") for proxy in proxies) == 1

    jobs = [Job(lab, east.alice, *flags, "--want", want, "--name", want).says("got")
            for want in ("lab=west", "sdk=34")]
    assert [job("$ADB shell getprop ro.build.version.sdk") for job in jobs] == ["30", "34"]
    assert "leased to sdk=34" in lab.remote_adb(east.bob).on(east.serial).fails("shell", "true")
    third = Job(lab, east.alice, *flags).says("east: number 1").says("west: number 1")
    jobs[0].finish()
    assert third("$ADB shell getprop ro.build.version.sdk") == "30"
    wait_for(lambda: proxies[0].status()["waiters"] == [])
    if hub:
        wait_until_saved(middle)
        middle.crash()
        middle.start()
        wait_for(lambda: third("$ADB shell echo back") == "back")
        assert holders(proxies[0]) == ["sdk=34"]
    third.finish()
    wait_for(lambda: holders(proxies[1]) == [])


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


def test_reset_runs_between_holders_and_a_failure_sets_aside(lab, east):
    reset, gate = lab.folder / "reset", lab.folder / "gate"
    reset.write_text(f'#!/bin/sh\n$ADB shell "echo $ANDROID_SERIAL >> {lab.folder}/resets"\n'
                     f'until [ -e {gate} ]; do sleep .05; done; echo "no wipe" >&2; . {gate}\n')
    reset.chmod(0o755)
    proxy = lab.start_proxy("--leases", east.file, "--reset", reset, env=job_environment())
    east.job().says("got").finish()
    waiter = east.job().says("is being reset")
    assert "being reset" in lab.remote_adb(east.bob).on(east.serial).fails("shell", "true")
    (lab.folder / "draft").write_text("exit 3")
    (lab.folder / "draft").rename(gate)
    waiter.says("set aside: the reset program failed with exit status 3: no wipe")
    assert proxy.status()["set_aside"][0]["serial"] == east.serial
    assert b"_set_aside_devices 1\n" in proxy.get("/metrics")[1]
    proxy.stop()
    gate.write_text("exit 0")
    proxy.start()
    waiter.says("got")
    assert set((lab.folder / "resets").read_text().splitlines()[:2]) == {east.serial}


@pytest.mark.parametrize("keep", [0, 10, -4])
def test_a_torn_file_is_reported_and_the_lab_starts(lab, east, keep):
    proxy = east.start()
    assert http(east.alice, "POST", east.url, "-d", "name=kept")[0] == 201
    proxy.stop()
    east.file.write_bytes(east.file.read_bytes()[:keep])
    proxy.start()
    assert re.search("leases is (empty|torn)", proxy.log)
    assert holders(proxy) == ["kept"] * (keep < 0)
    proxy.stop()
    east.file.write_text("adbproxy leases 2\n")
    done = lab.host.run(*proxy.command, check=False)
    assert done.returncode == 1 and b"a later adbproxy" in done.stderr


def test_leases_by_http(lab, east):
    proxy = east.start("--device-ports", "6100-6100")
    status, lease = http(east.alice, "POST", east.url, "-d", "want=sdk=34..", "--data-urlencode",
                         "want=model=Pixel 7", "-d", "name=by+hand&for=2h")
    assert (status, lease["serials"], lease["ports"]) == (201, [east.serial], [6100])
    assert lab.remote_adb(east.alice)("shell", "echo mine") == "mine"
    on_port = DeviceClient(east.alice.connect(lab.host.ip, 6100))
    assert on_port.run("exec:echo mine") == b"mine\n"
    assert "leased to by hand" in lab.remote_adb(east.bob).on(east.serial).fails("get-state")
    status, why = http(east.bob, "POST", east.url)
    assert status == 409 and "leased to by hand" in why and proxy.status()["waiters"] == []
    url = f"{east.url}/{lease['id']}"
    assert http(east.bob, "POST", url)[0] == http(east.bob, "DELETE", url)[0] == 403
    assert http(east.alice, "POST", url, "-d", "for=3h")[1]["expires"] > lease["expires"]
    assert http(east.alice, "POST", url, "-d", "for=1")[0] == 200
    assert read_all(on_port.sock) == b""
    proxy.wait_for_log("its time was up")
    assert http(east.alice, "DELETE", url)[0] == 404
    for bad in ("n=0", "want=colour=red", "for=soon", "wants=sdk=1"):
        assert http(east.alice, "POST", east.url, "-d", bad)[0] == 400


def test_no_other_sites_page_changes_a_lease(lab, east):
    proxy = east.start("--origin", "http://tools.example", "--origin", "http://lab.example:5038")
    for origin, host, status in [
            ("http://evil.example", f"{lab.host.ip}:5038", 403), ("null", "lab:5038", 403),
            ("http://tools.example", "lab:5038", 403), ("http://lab:81", "lab:5038", 403),
            ("http://evil.example:5038", "evil.example:5038", 403),
            ("http://lab:5038", "lab:5038", 201), ("http://[::1]:5038", "[::1]:5038", 409),
            ("http://lab.example:5038", "lab.example:5038", 409)]:
        assert proxy.get("/leases", "POST", Origin=origin, Host=host)[0].status == status, origin
    assert proxy.get("/leases")[0].status == 405


def test_another_spelling_of_its_address_reaches_no_leased_device(lab, east):
    lab.add_emulator()
    east.start()
    job, bob = east.job("-n", 2).says("got"), Client(east.bob, lab.host.ip)
    for tail in (" ", "x"):
        assert bob.reply(f"host:disconnect:{east.serial}{tail}").startswith(b"FAIL")
    for alias in ("[::ffff:10.8.1.2]:5555", "10.8.1.2:+5555", "localhost:5555", "127.0.0.9"):
        assert b"is leased to" in bob.reply(f"host:connect:{alias}")
    assert job("$ADB devices | grep -c 'device$'") == "2" and len(east.server.adb.states()) == 2


def test_the_queue_keeps_its_order_through_a_restart(lab, east):
    proxy = east.start()
    lab.start_proxy(east.flag, "--leases", lab.folder / "hub", host=east.bob)
    east.job().says("got")
    names = [f"job{number}" for number in range(6)]
    jobs = [Job(lab, east.alice, "--lab", (east.bob, lab.host)[number % 3 == 0].ip, "--name",
                name).says(f"number {number + 1}") for number, name in enumerate(names)]
    wait_until_saved(proxy)

    def queue_of(count):
        return wait_for(lambda: len(waiters := proxy.status()["waiters"]) == count
                        and [waiter["name"] for waiter in waiters])

    def order_after_a_restart():
        """The oldest returns last, so that the order of return is never the right one."""
        jobs[0].process.send_signal(signal.SIGSTOP)
        proxy.crash()
        proxy.start()
        queue_of(5)
        jobs[0].process.send_signal(signal.SIGCONT)
        return queue_of(6)
    # Each says how long it has waited, and a word that is held up on its way costs it that time.
    wait_for(lambda: order_after_a_restart() == names, "the old order")


@pytest.mark.slow
@pytest.mark.plain_only
def test_a_job_that_sleeps_through_an_offer_stays_in_the_queue(lab, east):
    proxy = east.start()
    first = east.job().says("got")
    sleeper = east.job("--lab", "down=127.0.0.1:1", "--name", "sleeper").says("number 1")
    third = east.job().says("number 2")
    sleeper.process.send_signal(signal.SIGSTOP)
    first.finish()
    third.says("got")
    sleeper.process.send_signal(signal.SIGCONT)
    wait_for(lambda: [waiter["name"] for waiter in proxy.status()["waiters"]] == ["sleeper"])
    third.finish()
    sleeper.says("got").finish()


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


def test_a_held_device_keeps_its_name_and_twins_are_not_leased(lab):
    same = "SAME device usb:1"
    east = FakeServer(lab.host, [same, "TWIN device usb:2", "TWIN device usb:3"], 6001)
    west = FakeServer(lab.host, [], 6002)
    hub = lab.start_proxy("--lab", "east=127.0.0.1:6001", "--lab", "west=127.0.0.1:6002",
                          "--leases", lab.folder / "leases")

    def listed():
        return [d["serial"] for d in hub.status()["devices"] if "SAME" in d["serial"]]
    wait_for(lambda: listed() == ["SAME"])
    west.set_devices([same])
    job = Job(lab, lab.host, "--lab", "hub=127.0.0.1", "--want", "lab=hub/west", "--wait", 60)
    job.says("got west.SAME")
    twin = Job(lab, lab.host, "--lab", "127.0.0.1", "--want", "serial=TWIN")
    assert twin.says("without a serial of its own").status() == 75
    west.set_devices([])
    east.set_devices([])
    wait_for(lambda: listed() == [])
    west.set_devices([same])
    wait_for(lambda: job("$ADB devices").endswith("west.SAME device"))
