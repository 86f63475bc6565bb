"""A kept lease outlasts its holder's sleep."""
import json
import signal

import pytest

from jobs import Job, android, script
from testlab import wait_for
from ways import Way, every_way, open_way


def holder_shown(lab, east):
    [device] = json.loads(lab.host.run(lab.binary, "devices", "--json").stdout)["devices"]
    return device["holder"]


@every_way
def test_a_new_job_takes_over_the_kept_lease_of_a_crashed_one(lab, east, way):
    resets = lab.folder / "resets"
    way = Way(lab, east.alice, way, "--reset", script(lab.folder / "reset", f"date >>{resets}"))

    def job(*flags):
        return Job(lab, east.alice, "--lab", way.address, "--keep=4h", *flags)
    old = job("--name=desk").says("got")
    other = job("--name=other").says("number 1")
    old.process.kill()
    wait_for(lambda: b"who is away" in way.far.get("/")[1])
    new = job("--name=desk")
    assert new("$ADB shell echo mine") == "mine" and not resets.exists()
    for proxy in filter(None, (way.far, way.hub)):
        proxy.wait_for_log("ended: .*a new job of its user took it over")
    way.far.crash()
    way.far.start()
    wait_for(lambda: new("$ADB shell echo still") == "still")
    new.finish()
    other.says("got")
    assert resets.exists()


def test_a_takeover_behind_a_hub_gets_the_same_phone_and_only_for_its_user(lab, east):
    west = lab.add_lab_host("west", properties=android(30))
    east.start()
    lab.start_proxy("--leases", lab.folder / "west-leases", host=west.host)
    middle = lab.add_host("hub")
    hub = lab.start_proxy(east.flag, f"--lab=west={west.host.ip}", "--leases", lab.folder / "hubs",
                          host=middle)
    east.flag, flags = f"--lab=hub={middle.ip}", ("--keep=1h", "--name=desk")
    ask = "$ADB shell getprop ro.build.version.sdk"
    first = east.job(*flags)
    sdk = first(ask)
    for host, is_same in (east.alice, True), (east.bob, False):
        first.process.kill()
        wait_for(lambda: b"who is away" in hub.get("/")[1])
        first = east.job(*flags, host=host)
        assert (first(ask) == sdk) == is_same


@pytest.mark.slow
def test_a_kept_lease_outlasts_a_sleep_and_a_move_behind_a_hub(lab, east):
    hub = open_way(lab, east, "hub")
    desk = east.job("--keep=1h", "--name=desk")
    assert desk("$ADB shell echo hi") == "hi"
    desk.process.send_signal(signal.SIGSTOP)
    east.alice.ip_commands("link set eth0 down")
    waiter = east.job(host=east.bob).says("number 1")
    wait_for(lambda: b"who is away" in east.proxy.get("/")[1], "the silence", 180)
    assert holder_shown(lab, east).endswith(", who is away")
    assert "who is away" in lab.remote_adb(east.bob).on(east.serial).fails("shell", "true")
    # After a real sleep the hub has forgotten the link, which until then would just be resumed.
    hub.wait_for_log("lost the link of")

    east.alice.ip_commands("addr flush dev eth0", "addr add 10.9.0.99/24 dev eth0",
                           "link set eth0 up")
    desk.process.send_signal(signal.SIGCONT)
    wait_for(lambda: holder_shown(lab, east).startswith("desk (10.9.0.99"))
    assert desk("$ADB wait-for-device shell echo hi") == "hi"
    assert "away" not in holder_shown(lab, east) and "got" not in waiter.log
    desk.finish()
    assert hub.wait_for_log("lease .* ended: .*").group().endswith("released; status 0")
    waiter.says("got")


@pytest.mark.slow
def test_a_kept_lease_outlasts_a_crash_of_the_lab_and_ends_at_max_lease(lab, east):
    east.start("--max-lease=8s")
    desk = east.job("--keep=1h").says("got")
    desk.process.kill()
    east.proxy.crash()
    east.proxy.start()
    waiter = east.job(host=east.bob)
    east.proxy.wait_for_log("ended: .*reached the lab's --max-lease")
    waiter.says("got")
