"""A drain restarts a lab without failing a job."""
import signal
import time

import pytest

from jobs import android, holders, http
from testlab import wait_for
from ways import open_way


@pytest.mark.parametrize("way, drained", [pytest.param("lab", "lab", marks=pytest.mark.slow),
                                          pytest.param("hub", "hub", marks=pytest.mark.slow),
                                          ("hub", "lab")])
def test_a_drain_serves_its_jobs_and_leaves_the_queue_to_the_successor(lab, east, way, drained):
    for sdk in (30, 31, 32):
        lab.plug(lab.add_device(android(sdk)))
    front = open_way(lab, east, way)
    proxy = east.proxy if drained == "lab" else front
    running = east.job("--want=sdk=34").says("got")
    desk = east.job("--want=sdk=30", "--keep=1h", "--name=desk").says("got")
    assert http(east.bob, "POST", east.url, "-d", "want=sdk=31&name=page")[0] == 201
    first = east.job("--want=sdk=34", "--name=first").says("number 1")
    second = east.job("--want=sdk=34").says("number 2")
    gate = lab.folder / "gate"
    running.process.stdin.write(
        f"$ADB shell 'echo up; until [ -e {gate} ]; do sleep .1; done; echo whole'\n".encode())
    assert running.process.stdout.readline() == b"up\n"

    proxy.signal(signal.SIGUSR1)
    proxy.wait_for_log("draining.*running jobs: 1")
    newcomer = east.job("--want=sdk=32")
    for waiter in (first, second, newcomer):
        assert "got" not in waiter.says("restarts when its running jobs have ended").log
    status, text = http(east.bob, "POST", east.url, "-d", "want=sdk=32")
    assert status == 409 and "it is draining" in str(text)
    gate.touch()
    assert running.process.stdout.readline() == b"whole\n"
    running.finish()
    assert proxy.process.wait(60) == 0

    # With the device out of reach, both have returned before either is served.
    lab.unplug(east.device)
    proxy.start()
    newcomer.says("got").finish()
    wait_for(lambda: len(east.proxy.status()["waiters"]) == 2)
    lab.plug(east.device)
    first.says("got")
    assert sorted(holders(east.proxy)) == ["desk", "first", "page"]
    assert desk("$ADB shell echo hi") == "hi"
    first.finish()
    second.says("got").finish()


def test_a_stop_cuts_a_drain_short_and_a_proxy_without_leases_just_exits(lab, east):
    east.start()
    east.job().says("got")
    for _ in range(2):
        east.proxy.signal(signal.SIGUSR1)
        east.proxy.wait_for_log("draining")
    east.proxy.stop()
    plain = lab.start_proxy()
    plain.signal(signal.SIGUSR1)
    assert plain.process.wait(60) == 0


@pytest.mark.parametrize("way", ["lab", "hub"])
def test_a_new_job_rides_out_a_restart(lab, east, way):
    open_way(lab, east, way)
    east.proxy.stop()
    job = east.job().says("waiting at")
    time.sleep(4)  # the length of the outage
    east.proxy.start()
    job.says("got").finish()
