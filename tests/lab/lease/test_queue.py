"""Jobs that wait for a device."""
import signal

import pytest

from deadlines import wait_until_saved
from jobs import Job, android, holders
from testlab import wait_for
from wire import Client, check_echo, frame, read_text


def test_waiters_never_crowd_out_a_holder(lab, east):
    proxy = lab.start_proxy("--leases", east.file, "--max-connections", 40,
                            wrapper=("prlimit", "--nofile=512"))
    job, lines = east.job().says("got"), []
    for host in (east.bob, lab.host):
        for number in range(len(lines), len(lines) + 100):
            line, token = Client(host, lab.host.ip).connect(), f"{number:032x}"
            line.sendall(frame(f"host:adbproxy:1:leases:{token}"))
            if line.recv(4) == b"FAIL":
                assert b"too many jobs" in read_text(line)
                line.close()
                break
            line.sendall(frame(f"do=ask&token={token}&take=1"))
            lines.append(line)
    wait_for(lambda: len(proxy.status()["waiters"]) == len(lines) >= 126)  # the holder has two
    assert job("$ADB shell echo mine") == "mine"
    late = east.job("--name", "late").says("the lab is busy: too many jobs")
    for line in lines:
        line.close()
    job.finish()
    late.says("got").finish()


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


def test_the_queue_keeps_its_order_through_a_restart(lab, east):
    proxy = east.start()
    lab.start_proxy(east.flag, "--leases", lab.folder / "hub", host=east.bob)
    east.job(host=east.bob).says("got")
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


@pytest.mark.slow
def test_a_waiter_gets_a_phone_once_it_is_unlocked(east):
    east.start()
    job = east.job("--want", "sys.user.0.ce_available=true", "--wait", "1m").says("no device match")
    east.device.set_properties({"sys.user.0.ce_available": "true"})
    job.says("got")
