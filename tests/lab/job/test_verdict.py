"""A job's exit status says whose fault a failure was."""
import re
import signal
import time

import pytest

import middle
from jobs import Job, holders, http
from testlab import wait_for
from ways import CAUSES, Way, every_way
from wire import Echo, read_all


def after(gate):
    return f"until [ -e {gate} ]; do sleep .05; done"


def last_line(job):
    return job.log.splitlines()[-1]


def blames(job, cause, own, serial):
    assert job.status() == 75, job.log
    assert re.fullmatch(rf"adbproxy: \S*{re.escape(serial)}: {re.escape(cause)}.*; "
                        rf"the command's own status was {own}\b.*", last_line(job)), job.log


def faults_counted(proxy):
    found = re.findall(r'^adbproxy_job_faults_total\{cause="(\w+)"\} (\d+)$',
                       proxy.get("/metrics")[1].decode(), re.M)
    return {cause: int(count) for cause, count in found if count != "0"}


@pytest.fixture
def through(lab, site, way):
    return Way(lab, site.alice, way)


# What a job does around a fault, the command's own status, and the job's.
SCENES = {
    "shell": ("$ADB shell 'echo begun >&2; sleep 999'", 255, 75),
    "idle, fails": ("echo begun >&2; {wait}; exit 3", 3, 75),
    "idle, passes": ("echo begun >&2; {wait}", 0, 0),
    "shell, passes": ("$ADB shell 'echo begun >&2; sleep 999'; true", 0, 0),
    "old shell": ("$ADB shell -x 'echo begun; sleep 999' >&2", 0, 75),
    "exec-out": ("$ADB exec-out 'echo begun; sleep 999' >&2", 0, 75),
    "exec-in": ("(echo one; {wait}) | $ADB exec-in 'touch {begun}; sleep 999' & "
                "until [ -e {begun} ]; do sleep .05; done; $ADB shell true; "
                "echo begun >&2; wait $!", 0, 75),
}


@every_way
@pytest.mark.parametrize("fault", ["unplug", "server", "lab crash"])
def test_each_kind_of_stream_gets_its_verdict(lab, way, fault):
    lab.start_server(devices=len(SCENES) if fault != "unplug" else 1)
    through = Way(lab, lab.add_host("runner"), way)
    names = list(SCENES)
    for number, batch in enumerate([[name] for name in names] if fault == "unplug" else [names]):
        gate, begun = lab.folder / f"gate{number}", lab.folder / f"begun{number}"
        jobs = {name: through.job(SCENES[name][0].format(wait=after(gate), begun=begun))
                for name in batch}
        for job in jobs.values():
            job.says("begun\n")
        through.strike(fault)
        gate.touch()
        for name, job in jobs.items():
            _, own, status = SCENES[name]
            assert job.status() == status, (name, job.log)
            if status == 75:
                blames(job, CAUSES[fault], own, ":5555")
    kind = {"unplug": "device", "server": "server", "lab crash": "lab"}[fault]
    through.far.wait_for_log(f"released; status 3, fault: {CAUSES[fault]}\n")
    assert list(faults_counted(through.far)) == [kind]
    assert faults_counted(through.hub or through.far) == faults_counted(through.far)


@pytest.mark.parametrize("way,fault", [("plain", "device"), ("tls", "lab stop"),
                                       ("joined", "lab stop"), ("hub", "hub crash"),
                                       ("joined", "hub stop")])
def test_each_cause_has_its_own_words(through, site, fault):
    job = through.job("$ADB shell 'echo begun >&2; sleep 999'").says("begun\n")
    through.strike(fault)
    blames(job, CAUSES[fault], 255, site.serial)


@every_way
def test_a_failure_without_a_fault_is_the_commands_own(lab, through):
    gate = lab.folder / "gate"
    job = through.job(f"$ADB shell 'echo begun >&2; {after(gate)}'; "
                      "timeout -s KILL .5 $ADB exec-out yes >/dev/null; "
                      "yes | timeout -s KILL .5 $ADB shell sleep 999; "
                      "$ADB forward tcp:8000 tcp:1; bash -c 'echo hi >/dev/tcp/127.0.0.1/8000'; "
                      "$ADB shell exit 4", "--retry", 2).says("begun\n")
    for near, far in through.hops:
        middle.reset(near, far)
    gate.touch()
    assert job.status() == 4 and job.log.count("begun") == 1, job.log
    through.far.wait_for_log("released; status 4\n")
    assert faults_counted(through.far) == {}


@pytest.mark.parametrize("way", ["tls", "hub"])
def test_the_jobs_own_restart_is_no_fault(lab, site, way):
    phone = lab.stand_in(site.device)
    through = Way(lab, site.alice, way)
    for number, (command, status) in enumerate([("reboot", 0), ("root", 5), ("unroot", 5)]):
        begun = lab.folder / f"begun{number}"
        job = through.job(f"$ADB exec-out 'touch {begun}; sleep 999' & {after(begun)}; "
                          f"$ADB {command}; wait; $ADB wait-for-device; exit {status}")
        phone.wait_for_boot()
        phone.end_boot()
        assert job.status() == status, job.log
    assert faults_counted(through.far) == {}


@pytest.mark.slow
@pytest.mark.parametrize("way", ["plain"])
def test_an_earlier_fault_does_not_make_the_jobs_own_restart_a_loss(lab, site, way):
    phone, begun, gate = lab.stand_in(site.device), lab.folder / "begun", lab.folder / "gate"
    through = Way(lab, site.alice, way)
    job = through.job(f"echo begun >&2; {after(gate)}; $ADB exec-out 'touch {begun}; sleep 999' & "
                      f"{after(begun)}; $ADB root; wait").says("begun\n")
    through.strike("lab crash")
    gate.touch()
    phone.wait_for_boot()
    assert job.status() == 0, job.log


@pytest.mark.parametrize("way", ["plain"])
def test_an_ignored_signal_is_no_cancel(lab, site, through):
    job = Job(lab, site.alice, "--lab", through.address, wrapper=["nohup"],
              command=("sh", "-c", "$ADB shell 'echo begun >&2; sleep 999'")).says("begun\n")
    job.process.send_signal(signal.SIGHUP)
    through.strike("unplug")
    blames(job, "the device went away", 255, site.serial)


@pytest.mark.parametrize("way", ["hub"])
def test_a_retry_reads_its_input_again_and_does_not_give_up_behind_itself(lab, site, through):
    sent, got, gate = (lab.folder / name for name in ("sent", "got", "gate"))
    sent.write_text("line\n" * 6000)
    job = Job(lab, site.alice, "--lab", through.address, "--retry", 1, "--wait", 0,
              wrapper=["sh", "-c", f'exec "$@" <{sent}', "sh"],
              command=("sh", "-c", f"$ADB shell 'cat >{got}'; [ -e {gate} ] && exit; "
                                   f"echo begun >&2; {after(gate)}; exit 1")).says("begun\n")
    through.strike("unplug")
    gate.touch()
    assert job.status() == 0 and got.read_text() == sent.read_text(), job.log


@pytest.mark.parametrize("way", ["plain"])
def test_a_restart_excuses_only_one_leave(lab, site, way):
    phone = lab.stand_in(site.device)
    job = Way(lab, site.alice, way).job(
        "$ADB root; $ADB wait-for-device; $ADB shell 'echo begun >&2; sleep 999'")
    phone.wait_for_boot()
    phone.end_boot()
    job.says("begun\n")
    phone.begin_boot()
    blames(job, "the device went away", 255, site.serial)


@pytest.mark.parametrize("way", ["plain"])
def test_a_shell_command_can_ask_for_a_restart_too(lab, site, through):
    job = through.job("$ADB shell 'echo begun >&2; false && reboot; sleep 999'").says("begun\n")
    through.strike("unplug")
    assert job.status() == 255 and "own status" not in job.log


@pytest.mark.parametrize("way", ["plain"])
def test_a_signal_keeps_its_status_and_a_cancel_is_not_retried(lab, through):
    gate = lab.folder / "gate"
    job = through.job(f"echo begun >&2; {after(gate)}; kill -USR1 $$", "--retry", 1)
    job.says("begun\n")
    through.strike("unplug")
    gate.touch()
    assert job.status() == -signal.SIGUSR1
    job = through.job("trap 'exit 6' TERM; echo begun >&2; while sleep .05; do :; done",
                      "--retry", 1).says("begun\n")
    through.strike("unplug")
    job.process.terminate()
    assert job.status() == 6 and job.log.count("begun") == 1


@every_way
@pytest.mark.parametrize("fault", ["unplug", "lab crash"])
def test_a_forward_that_never_opens_is_a_loss(lab, site, through, fault):
    job = Job(lab, site.alice, "--lab", through.address).says("got")
    with site.device.host.listen(port=9000):
        assert job("$ADB forward tcp:8000 tcp:9000") == "8000"
        site.device.process.send_signal(signal.SIGSTOP)
        with site.alice.connect("127.0.0.1", 8000) as sock:
            sock.sendall(b"last words")
        job.process.stdin.close()
        job.says("waiting for the device to take")
        if fault == "unplug":
            lab.unplug(site.device)
        else:
            through.strike(fault)
        blames(job, CAUSES[fault], 0, site.serial)
    assert "data may be lost" in last_line(job)


@pytest.mark.parametrize("way", ["tls"])
@pytest.mark.parametrize("last_word,status", [("device", 0), ("client", 75)])
def test_a_forwards_client_that_only_reads_can_tell(lab, site, through, last_word, status):
    job = Job(lab, site.alice, "--lab", through.address).says("got")
    with site.device.host.listen(port=9000) as listener:
        job("$ADB forward tcp:8000 tcp:9000")
        with site.alice.connect("127.0.0.1", 8000) as client, listener.accept()[0] as device:
            sender, receiver = (device, client) if last_word == "device" else (client, device)
            sender.sendall(b"x")
            assert receiver.recv(1) == b"x"
            through.strike("unplug")
            with pytest.raises(ConnectionResetError):
                client.recv(1)
    job.process.stdin.close()
    assert job.status() == status, job.log


@every_way
def test_reverses_last_as_long_as_streams_when_a_lab_stops(lab, site, through):
    echo, gate = Echo(site.alice, ip="127.0.0.1"), lab.folder / "gate"
    job = through.job(f"$ADB reverse tcp:7000 {echo.spec}; "
                      f"$ADB shell 'echo begun >&2; {after(gate)}'; echo between >&2; "
                      "$ADB shell true").says("begun\n")
    with site.device.host.connect("127.0.0.1", 7000) as held:  # so that the lab waits
        echo.greets(held)
        through.far.signal(signal.SIGTERM)
        through.far.wait_for_log("stopping")
        echo.check(site.device.host.connect("127.0.0.1", 7000))
        gate.touch()
        job.says("between\n")
        held.shutdown(1)
        read_all(held)
    assert through.far.process.wait(60) == 0
    through.far.start()
    assert job.status() == 0, job.log


@pytest.mark.parametrize("way", ["plain", "hub"])
def test_a_lost_lease_is_named_and_counted(lab, site, way):
    through = Way(lab, site.alice, way, "--admin", "127.0.0.1")
    job = through.job("echo begun >&2; sleep 999").says("begun\n")
    lease = through.far.status()["leases"][0]["id"]
    assert http(lab.host, "DELETE", f"127.0.0.1:5038/leases/{lease}")[0] == 200
    blames(job, "the lease has ended", 143, site.serial)
    assert faults_counted(through.far) == faults_counted(through.hub or through.far) == {"lease": 1}


@every_way
def test_a_retry_gets_another_device_and_none_of_the_leftovers(lab, way):
    lab.start_server(devices=2)
    through = Way(lab, lab.add_host("runner"), way)
    left = lab.folder / "left"
    job = through.job(f"if [ -e {left} ]; then ! kill -0 $(cat {left}) && $ADB shell echo again >&2"
                      f"; else sleep 999 & echo $! >{left}; $ADB shell 'echo begun >&2; sleep 999'"
                      "; exit 1; fi", "--retry", 2).says("begun\n")
    first = next(device for device in lab.devices if device.serial in job.log)
    through.strike("unplug", first)
    assert job.status() == 0 and "again\n" in job.log, job.log
    assert len(set(re.findall(r"got (\S+)", job.log))) == 2
    assert re.search("went away; .*\n.*again, under a new lease .retry 1 of 2", job.log)
    wait_for(lambda: holders(through.far) == [], "no lease")


@pytest.mark.parametrize("way", ["tls"])
def test_retries_wait_for_the_only_device_and_come_to_an_end(lab, site, through):
    job = through.job("$ADB shell 'echo begun >&2; sleep 999'", "--retry", 2)
    for attempt, fault in enumerate(["server", "lab crash", "unplug"]):
        wait_for(lambda: job.log.count("begun\n") > attempt, "the command to begin")
        through.strike(fault)
    blames(job, "the device went away", 255, site.serial)
    assert job.log.count("begun\n") == 3


@pytest.mark.slow
@pytest.mark.plain_only
@pytest.mark.parametrize("way", ["tls", "hub"])
def test_every_request_waits_for_a_server_that_stands_still(lab, site, through):
    lab.plug(lab.add_device())
    (file := lab.folder / "file").write_text("text")
    commands = ["shell true", f"push {file} {file}.pushed", f"pull {file} {file}.pulled",
                "exec-out true", "devices -l", "get-state", "get-serialno", "features",
                "host-features", "mdns check", "wait-for-device", "forward tcp:0 tcp:1",
                "reverse tcp:0 tcp:1", "reverse --list"]
    early, late = lab.folder / "early", lab.folder / "late"
    job = through.job("echo begun >&2; " + "".join(
        f"({after(gate)}; $ADB {command} >/dev/null || echo failed: {command} >&2) & "
        for gate in (early, late) for command in commands) + "wait; exit 3").says("begun\n")
    failing = through.job(f"echo begun >&2; {after(late)}; exit 3").says("begun\n")
    site.server.process.send_signal(signal.SIGSTOP)
    early.touch()
    time.sleep(16)  # the fault's length, which outlasts the lab's check of its server
    late.touch()
    time.sleep(13)
    site.server.process.send_signal(signal.SIGCONT)
    assert job.status() == failing.status() == 3 and "failed" not in job.log, job.log


@pytest.mark.slow
@pytest.mark.plain_only
@pytest.mark.parametrize("way", ["plain"])
def test_a_server_that_stands_still_for_good_is_a_fault(lab, site, through):
    gate = lab.folder / "gate"
    job = through.job(f"echo begun >&2; {after(gate)}; timeout 75 $ADB shell true").says("begun\n")
    site.server.process.send_signal(signal.SIGSTOP)
    gate.touch()
    job.process.wait(300)
    blames(job, "the lab's adb server stopped", 124, site.serial)
