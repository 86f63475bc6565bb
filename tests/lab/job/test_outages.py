"""An outage that is shorter than a lease's minute costs a job only time."""
import signal
import time

import pytest

from cutter import Tunnel
from jobs import Job, holders, in_background, job_environment, script
from middle import blackout
from testlab import wait_for
from tls_lab import start_tls_lab
from ways import Way, every_way
from wire import Echo, check_echo


@pytest.mark.parametrize("restarts", ["lab", "lab behind hub", "hub"])
@pytest.mark.parametrize("how", ["crash", "stop"])
def test_commands_forwards_and_reverses_wait_for_a_restart(lab, east, restarts, how):
    proxy = east.start()
    if "hub" in restarts:
        hub = lab.start_proxy(east.flag, "--leases", lab.folder / "hub", host=east.bob)
        east.flag, proxy = f"--lab=east={east.bob.ip}", hub if restarts == "hub" else proxy
    job = east.job().says("got")
    own, far = Echo(east.alice, b"own\n", "127.0.0.1"), Echo(east.device.host)
    job(f"$ADB reverse tcp:7000 {own.spec}; $ADB forward tcp:8000 {far.spec}")
    (file := lab.folder / "file").write_text("pushed")
    getattr(proxy, how)()
    job.says("the lab east is away")
    assert job("$ADB devices | grep -c 'device$'") == "1"
    forwarded = east.alice.connect("127.0.0.1", 8000)
    outputs = [in_background(job, f"output{number}", line) for number, line in enumerate([
        "$ADB shell 'bash -c \"head -1 </dev/tcp/127.0.0.1/7000\"'", "$ADB get-state",
        f"$ADB push {file} {file}2 >/dev/null && cat {file}2 && echo",
        "$ADB reverse --list | wc -l", "$ADB host-features >/dev/null"])]
    proxy.start()
    assert [output() for output in outputs] == [
        ["own", "0"], ["device", "0"], ["pushed", "0"], ["2", "0"], ["0"]]
    far.check(forwarded)
    job.says("is back after").finish()
    assert len(job.log.splitlines()) == 3, job.log


def test_a_command_just_after_a_crash_was_not_sent_and_so_waits(east):
    proxy = east.start()
    job = east.job().says("got")
    for _ in range(3):
        proxy.crash()
        command = in_background(job, f"output{proxy.process.pid}", "$ADB shell echo later")
        proxy.start()
        assert command() == ["later", "0"]


@every_way
def test_a_command_just_after_a_crash_waits_for_the_jobs_reverses(lab, way):
    lab.start_server()
    runner = lab.add_host("runner")
    route, own = Way(lab, runner, way), Echo(runner, b"own\n", "127.0.0.1")
    job = Job(lab, runner, "--lab", route.address).says("got")
    job(f"$ADB reverse tcp:7000 {own.spec}")
    for turn in range(3):
        route.far.crash()
        dial = in_background(job, f"dial{turn}",
                             "$ADB shell 'bash -c \"head -1 </dev/tcp/127.0.0.1/7000\"'")
        listing = in_background(job, f"list{turn}", "$ADB reverse --list | grep -c tcp:7000")
        route.far.start()
        assert (dial(), listing()) == (["own", "0"], ["1", "0"])


def test_a_command_that_was_given_up_does_not_run_later(east):
    proxy = east.start()
    job, marks = east.job().says("got"), east.device.packages / "marks"
    job("$ADB shell true")
    proxy.crash()
    assert job.says("is away")(f"timeout 1 $ADB shell 'echo first >>{marks}'; echo $?") == "124"
    proxy.start()
    assert job(f"$ADB shell 'echo second >>{marks}'; $ADB shell cat {marks}") == "second"


def test_a_restart_during_the_check_keeps_the_job_waiting(lab, east):
    check = script(lab.folder / "check",
                   f"[ -e {lab.folder}/checked ] || {{ touch {lab.folder}/checked; sleep 25; }}")
    proxy = east.start("--check", check)
    job = east.job()
    wait_for((lab.folder / "checked").exists)
    proxy.crash()
    job.says("cannot reach")
    proxy.start()
    job.says("got").finish()


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
def test_an_upload_that_was_cut_long_before_the_end_is_not_taken_for_whole(lab, east, tls):
    proxy = start_tls_lab(lab, [east.alice], "--leases", east.file, "-l", "0.0.0.0:5038",
                          "--allow", "127.0.0.1,10.9.0.0/24")
    flags = ("--lab", proxy.pinned, "--identity", proxy.keys[east.alice].path)
    job = Job(lab, east.alice, *flags if tls else [east.flag]).says("got")
    gate, copy = lab.folder / "gate", lab.folder / "copy"
    taker = f"until [ -e {gate} ]; do sleep .1; done; cat >{copy}"
    assert job(f"head -c 2000000 /dev/zero | $ADB exec-in '{taker}'; echo $?") == "0"
    proxy.crash()
    proxy.start()
    gate.touch()
    assert job.says("is back")("$ADB shell echo later") == "later"
    job.process.stdin.close()
    if job.status() == 0:  # the lab's kernel had it all, and goes on sending
        wait_for(lambda: copy.exists() and copy.stat().st_size == 2000000, "the whole upload")
    else:
        assert job.says("data may be lost").status() == 75


@pytest.mark.slow
@pytest.mark.plain_only
def test_a_command_runs_once_through_a_blackout(lab, east):
    east.start()
    job, far = east.job().says("got"), Echo(east.device.host)
    job(f"$ADB shell true; $ADB forward tcp:8000 {far.spec}")
    stream = far.greets(east.alice.connect("127.0.0.1", 8000))
    marks = east.device.packages / "marks"
    with blackout(lab.host, east.alice):
        end = time.monotonic() + 40
        early = in_background(job, "early", f"$ADB shell 'echo early >>{marks}; exit 3'")
        job.says("is away")
        late = in_background(job, "late", f"$ADB shell 'echo late >>{marks}; exit 4'")
        time.sleep(max(0, end - time.monotonic()))  # the fault's length
    assert job("$ADB shell echo after") == "after"
    assert (early(), late(), sorted(marks.read_text().split())) == (["3"], ["4"], ["early", "late"])
    check_echo(stream)
    job.finish()


@pytest.mark.slow
@pytest.mark.plain_only
def test_commands_fail_once_the_lease_cannot_stand(east):
    """The job is paused while its control stream's 30 seconds run out. From then on that stream
    looks at the link right behind each of the link's ticks, and so also in the turn of its end.
    """
    proxy = east.start()
    job = east.job().says("got")
    proxy.crash()
    late = in_background(job, "late", "$ADB shell true")
    time.sleep(24)
    job.process.send_signal(signal.SIGSTOP)
    time.sleep(8)
    job.process.send_signal(signal.SIGCONT)
    assert late()[-1] == "1"
    wait_for(lambda: job("$ADB devices") == "List of devices attached")
    assert "is down" in job("$ADB shell true")


@pytest.mark.slow
def test_an_idle_job_outlasts_its_tunnel_and_is_not_reset(lab, east):
    proxy = east.start("--reset", script(lab.folder / "reset", f"touch {lab.folder}/wiped"))
    tunnel = Tunnel(east.alice, 6000, (lab.host.ip, 5038))
    job = Job(lab, east.alice, "--lab=east=127.0.0.1:6000", "--name", "idle").says("got")
    tunnel.stop()
    time.sleep(8)  # the fault's length
    tunnel.start()
    assert job("$ADB shell echo mine") == "mine" and holders(proxy) == ["idle"]
    assert not (lab.folder / "wiped").exists()


@pytest.mark.parametrize("how", ["crash", "stop"])
def test_a_release_gets_through_a_restart(east, how):
    proxy = east.start()
    job = east.job().says("got")
    getattr(proxy, how)()
    start = time.monotonic()
    job.process.stdin.close()
    proxy.start()
    assert job.status() == 0
    assert holders(proxy) == [] or time.monotonic() - start >= 10


@pytest.mark.parametrize("hub", [False, True], ids=["direct", "hub"])
def test_a_jobs_connect_and_disconnect_leave_the_lab_as_it_was(lab, east, hub):
    east.start()
    if hub:
        lab.start_proxy(east.flag, "--leases", lab.folder / "hub", host=east.bob)
        east.flag = f"--lab=hub={east.bob.ip}"
    job = east.job().says("got")
    for name in ("$ANDROID_SERIAL", east.serial, east.device.host.ip):
        assert job(f"$ADB connect {name}; echo $?").startswith("already connected to")
        assert job(f"$ADB disconnect {name} >/dev/null; echo $?; $ADB shell echo mine") == "0 mine"
    assert east.server.adb.states() == {east.serial: "device"}
    east.server.detach(east.serial)
    wait_for(lambda: job("$ADB devices") == "List of devices attached")
    assert "connected to" in job("$ADB connect $ANDROID_SERIAL")
    assert job("$ADB wait-for-device shell echo again") == "again"


def test_a_wrong_fingerprint_ends_the_wait_unless_another_lab_may_serve(lab, east):
    proxy = start_tls_lab(lab, [east.alice], "--leases", east.file, "-l", "0.0.0.0:5038",
                          "--allow", "127.0.0.1,10.9.0.0/24")
    wrong = (f"--lab=odd={lab.host.ip}#{'0' * 64}", "--identity", proxy.keys[east.alice].path,
             "--wait", "30m")
    assert Job(lab, east.alice, *wrong).says(proxy.fingerprint).status() == 75
    first = east.job().says("got")
    second = east.job(*wrong).says("number 1")
    first.finish()
    second.says("got").finish()


@pytest.mark.slow
@pytest.mark.plain_only
def test_seventy_jobs_start_at_once_on_a_thin_link(lab, east):
    for _ in range(3):
        lab.plug(lab.add_device())
    proxy = start_tls_lab(lab, [east.alice], "--leases", east.file)
    for host in (lab.host, east.alice):
        host.run("tc", "qdisc", "add", "dev", "eth0", "root", "tbf", "rate", "1mbit", "burst", "8k",
                 "latency", "400ms")
    logs = [lab.folder / f"job{number}.log" for number in range(70)]
    jobs = [east.alice.start(lab.binary, "run", "--lab", proxy.pinned, "--identity",
                             proxy.keys[east.alice].path, "sh", "-c", "$ADB shell exit 7",
                             env=job_environment(), log=log) for log in logs]
    assert [log.read_text() for job, log in zip(jobs, logs) if job.wait(400) != 7] == []
