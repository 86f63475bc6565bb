"""A kept lease outlasts its holder's sleep."""
import json
import signal

import pytest

from testlab import wait_for
from ways import open_way


def holder_shown(lab, east):
    [device] = json.loads(lab.host.run(lab.binary, "devices", "--json").stdout)["devices"]
    return device["holder"]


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
    assert "no connection for 75 s" in hub.wait_for_log("lease .* ended: .*").group()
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
