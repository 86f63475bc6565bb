"""A job's exit status says whose fault a failure was."""
import re
import signal
import time

import pytest

import middle
from jobs import Job, http
from testlab import wait_for
from verdicts import after, blames, last_line
from ways import CAUSES, Way, every_way
from wire import Echo, read_all


def faults_counted(proxy):
    found = re.findall(r'^adbproxy_job_faults_total\{cause="(\w+)"\} (\d+)$',
                       proxy.get("/metrics")[1].decode(), re.M)
    return {cause: int(count) for cause, count in found if count != "0"}


# adb itself would not pull a fifo, with which the device keeps its answer open.
PULL = """import os, socket, struct, sys
sock = socket.create_connection(("127.0.0.1", int(os.environ["ANDROID_ADB_SERVER_PORT"])))
for request in (b"0012host:transport-any", b"0005sync:"):
    sock.sendall(request)
    sock.recv(4)
sock.sendall(b"RECV" + struct.pack("<I", len(sys.argv[1])) + sys.argv[1].encode())
sock.recv(1)"""
# What a job does around a fault, the command's own status, and the job's.
SCENES = {
    "shell": ("$ADB shell 'echo begun >&2; sleep 999'", 255, 75),
    "idle, fails": ("echo begun >&2; {wait}; $ADB wait-for-device shell true; exit 3", 3, 3),
    "pull": ("mkfifo {begun}-fifo; python3 -c '{pull}' {begun}-fifo & "
             "exec 3>{begun}-fifo; echo begun >&2; wait $!; exit 3", 3, 75),
    "tracker": ("$ADB track-devices >{begun}-list & until [ -s {begun}-list ]; do sleep .05; done; "
                "echo begun >&2; {wait}; $ADB wait-for-device shell true; exit 3", 3, 75),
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
        jobs = {name: through.job(SCENES[name][0].format(wait=after(gate), begun=begun,
                                                         pull=PULL))
                for name in batch}
        for job in jobs.values():
            job.says("begun\n")
        through.strike(fault)
        gate.touch()
        for name, job in jobs.items():
            _, own, status = SCENES[name]
            if name == "tracker" and fault != "unplug":
                # A job's list keeps its device while only the lab is away. After a server's
                # restart, the job may or may not link before the device is back.
                status = 75 if fault == "server" and job.status() == 75 else own
            assert job.status() == status, (name, job.log)
            if status == 75:
                blames(job, CAUSES[fault], own, ":5555")
    kind = {"unplug": "device", "server": "server", "lab crash": "lab"}[fault]
    through.far.wait_for_log(f"released; status 3, fault: {CAUSES[fault]}\n")
    assert list(faults_counted(through.far)) == [kind]
    assert faults_counted(through.hub or through.far) == faults_counted(through.far)


@every_way
def test_a_reverse_that_an_unplug_fails_counts_after_the_device_is_back(lab, way):
    lab.start_server()
    through, device = Way(lab, lab.add_host("runner"), way), lab.devices[0]
    stopped, back = lab.folder / "stopped", lab.folder / "back"
    job = through.job(f"$ADB shell true; echo begun >&2; {after(stopped)}; "
                      f"$ADB reverse tcp:0 tcp:1 || echo failed >&2; {after(back)}; "
                      "$ADB wait-for-device shell true; exit 3").says("begun\n")

    def unread():
        sockets = device.host.run("ss", "-Htn", "sport", "5555").stdout.splitlines()
        return sum(int(line.split()[1]) for line in sockets)
    device.process.send_signal(signal.SIGSTOP)
    before = unread()
    stopped.touch()
    wait_for(lambda: unread() > before + 24, "more than a packet's header to reach the device")
    lab.unplug(device)
    job.says("failed\n")
    device.process.send_signal(signal.SIGCONT)
    lab.plug(device)
    through.wait_until_whole()
    back.touch()
    blames(job, CAUSES["unplug"], 3, ":5555")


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


@pytest.mark.parametrize("way", ["plain", "joined"])
def test_a_phone_may_leave_twice_after_one_reboot(lab, site, way):
    phone = lab.stand_in(site.device)
    job = Way(lab, site.alice, way).job(
        "$ADB reboot; while $ADB get-state >/dev/null; do :; done; $ADB wait-for-device; "
        "$ADB shell 'echo begun >&2; sleep 999'; exit 3")
    phone.wait_for_boot()
    job.says("error: ")
    phone.end_boot()
    job.says("begun\n")
    phone.begin_boot()
    assert job.status() == 3, job.log


@pytest.mark.parametrize("way", ["plain"])
@pytest.mark.parametrize("line", ["stop adbd; start adbd", "timeout 5 reboot"])
def test_a_shell_command_can_mention_a_restart_too(lab, site, through, line):
    job = through.job(f"$ADB shell 'echo begun >&2; if false; then {line}; fi; sleep 999'; exit 3")
    job.says("begun\n")
    through.strike("unplug")
    assert job.status() == 3, job.log


@pytest.mark.parametrize("way", ["plain", "joined"])
@pytest.mark.parametrize("words,status", [("wait-for-disconnect", 3), ("devices", 75),
                                          ("get-state", 75), ("shell true", 75),
                                          ("forward tcp:0 tcp:1", 75)])
def test_an_absence_counts_if_the_job_was_told_of_it(lab, site, through, words, status):
    job = Job(lab, site.alice, "--lab", through.address).says("got")
    lab.unplug(site.device)
    job(f"$ADB wait-for-disconnect; $ADB {words}")
    lab.plug(site.device)
    assert job("$ADB wait-for-device shell echo back") == "back"
    job.process.stdin.write(b"exit 3\n")
    assert job.status() == status, job.log


@pytest.mark.slow
@pytest.mark.parametrize("way,fault", [("tls", "unplug"), ("plain", "lab crash"),
                                       ("joined", "lab crash")])
def test_a_fault_counts_if_it_lasts_when_the_command_ends(lab, site, through, fault):
    gate = lab.folder / "gate"
    job = through.job(f"echo begun >&2; {after(gate)}; exit 3").says("begun\n")
    lab.unplug(site.device) if fault == "unplug" else through.far.crash()
    gate.touch()
    job.says("waiting for the lab to say")
    if fault != "unplug":
        job.says("away")
        time.sleep(3)  # the fault's length
        through.far.start()
    assert job.status() == 75, job.log


@pytest.mark.slow
@pytest.mark.plain_only
@pytest.mark.parametrize("way", ["plain", "hub"])
def test_a_lab_that_is_too_full_is_a_fault(lab, site, way):
    through = Way(lab, site.alice, way, "--max-connections", 24)
    job = Job(lab, site.alice, "--lab", through.address).says("got")
    assert job("$ADB shell echo room") == "room"
    others = []
    for host in (site.bob, lab.add_host("carol"), lab.add_host("dave")):
        others += [host.connect(lab.host.ip, 5038) for _ in range(24)]
    through.far.wait_for_log("too many connections: the limit")
    assert "too many connections" in job("$ADB shell true")
    for sock in others:
        sock.close()
    job.process.stdin.write(b"exit 1\n")
    blames(job, "too many connections", 1, site.serial)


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
@pytest.mark.parametrize("speakers,status", [("device", 0), ("client", 75), ("client device", 75)])
def test_only_a_forwards_client_that_never_wrote_can_tell(lab, site, through, speakers, status):
    job = Job(lab, site.alice, "--lab", through.address).says("got")
    with site.device.host.listen(port=9000) as listener:
        job("$ADB forward tcp:8000 tcp:9000")
        with site.alice.connect("127.0.0.1", 8000) as client, listener.accept()[0] as device:
            for speaker in speakers.split():
                sender, receiver = (device, client) if speaker == "device" else (client, device)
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
    assert job.status() == 3 and "failed" not in job.log, job.log
    assert failing.status() == 75, "the fault still lasted when its command ended"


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


@every_way
def test_a_shell_that_the_dying_server_never_answers_is_the_labs_fault(lab, way):
    """The server then closes without a word, and the lab is whole again before the job ends."""
    runner = lab.add_host("runner")
    lab.start_server()
    device, route = lab.devices[0], Way(lab, runner, way)
    job = Job(lab, runner, "--lab", route.address)
    assert job("$ADB shell echo ready") == "ready"
    device.process.send_signal(signal.SIGSTOP)
    job.process.stdin.write(f"$ADB shell echo {'x' * 3000} </dev/null\n".encode())

    def has_the_request():
        rows = device.host.run("ss", "-tnH").stdout.splitlines()
        return any(int(row.split()[1]) >= 3000 for row in rows)
    wait_for(has_the_request)
    lab.server.stop()
    device.stop()
    device.start()
    lab.server.start()
    lab.plug(device)
    job.process.stdin.write(b"$ADB wait-for-device shell true </dev/null; exit 3\n")
    assert job.status() == 75, job.log
