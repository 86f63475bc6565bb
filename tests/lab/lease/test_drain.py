"""Restarts that fail no job, and a lease that outlasts its holder's sleep."""
import json
import signal
import time

import pytest

from jobs import Job, android, holders, http
from testlab import ROOT, Proxy, wait_for


def open_way(lab, east, way, *flags):
    """Gives the proxy that jobs dial."""
    east.start(*flags)
    if way == "lab":
        return east.proxy
    host = lab.add_host("hub")
    hub = lab.start_proxy(east.flag, "--leases", lab.folder / "hub-leases", host=host)
    east.flag, east.url = f"--lab=hub={host.ip}", f"{host.ip}:5038/leases"
    return hub


@pytest.mark.parametrize("way, drained", [("lab", "lab"), ("hub", "hub"), ("hub", "lab")])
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
    assert status == 409 and "restarts when" in str(text)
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


def test_a_lab_that_knows_no_keep_is_found_out(lab, east):
    flags = ("-l", "0.0.0.0:5038", "--leases", east.file)
    lab.proxies.append(Proxy(lab.host, ROOT / "build/release/0.2.0/adbproxy", flags))
    Job(lab, east.alice, east.flag, "--keep=1h").says("too old for --keep").finish()


def test_a_lab_starts_on_a_full_disk(lab, east):
    disk = lab.folder / "disk"
    disk.mkdir()
    lab.host.run("mount", "-t", "tmpfs", "-o", "size=16k", "none", disk)
    try:
        east.file = disk / "leases"
        east.start()
        job = east.job("--name=before").says("got")
        east.proxy.crash()
        lab.host.run("cp", "/dev/zero", disk / "filler", check=False)
        east.proxy.start()
        east.proxy.wait_for_log("leases may not survive a crash: .*No space left")
        assert holders(east.proxy) == ["before"] and job("$ADB shell echo hi") == "hi"
        (disk / "filler").unlink()
        job.finish()
        east.proxy.wait_for_log("leases are saved again")
    finally:
        lab.host.run("umount", "-l", disk)


def test_a_lab_starts_with_a_long_leases_file(east):
    east.start()
    assert http(east.bob, "POST", east.url, "-d", "name=last")[0] == 201
    east.proxy.stop()
    header, record = east.file.read_text().split("\n", 1)
    east.file.write_text(f"{header}\nof_a_later_version={'x' * (5 << 20)}&{record}")
    east.proxy.start()
    assert holders(east.proxy) == ["last"]
