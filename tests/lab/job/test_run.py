"""`adbproxy run` as a command: what it asks for, what it says and how it ends."""
import json
import os
import pty
import re
import signal
import time

import pytest

from jobs import Job, android, http, job_environment, script
from testlab import wait_for
from wire import Echo


@pytest.fixture
def east(lab, site):
    site.device.set_properties(android())
    site.proxy = lab.start_proxy("--leases", lab.folder / "leases")
    site.flag, site.name = f"--lab=east={lab.host.ip}", f"east.{site.serial}"

    def run(*arguments, env=None, **options):
        done = site.alice.run(lab.binary, "run", site.flag, *arguments, check=False,
                              env=job_environment(**env or {}), **options)
        return done.returncode, done.stdout.decode(), done.stderr.decode()
    site.run = run
    return site


def test_a_job_has_its_device_and_no_other(lab, east):
    lab.plug(lab.add_device(android(30)))
    job = Job(lab, east.alice, east.flag, "--want", "sdk=34..").says(f"got {east.name} from east")
    assert job("$ADB devices") == f"List of devices attached {east.name} device"
    port = job("echo $ANDROID_ADB_SERVER_PORT")
    assert job("echo $ADB_SERVER_SOCKET $ANDROID_SERIAL") == f"tcp:127.0.0.1:{port} {east.name}"
    assert "not found" in job(f"$ADB -s {lab.devices[1].serial} shell true")
    own = Echo(east.alice, ip="127.0.0.1")
    assert job(f"$ADB reverse tcp:7000 {own.spec}; $ADB forward tcp:8000 tcp:7000") == "7000 8000"
    own.check(east.alice.connect("127.0.0.1", 8000))
    east.alice.connect("::1", int(port)).close()
    start = time.monotonic()
    job.finish()
    # It waits for the lab to confirm the release, but for only two seconds.
    assert east.proxy.status()["leases"] == [] or time.monotonic() - start >= 2
    east.proxy.wait_for_log(f"ended: holder {east.alice.ip}, job '.+', devices {east.serial}, "
                            r"waited \S+ s, held \S+ s: released")
    wait_for(lambda: not east.device.host.listens_on(7000))


def test_status_signals_and_output_are_the_commands(lab, east):
    assert east.run("-q", "sh", "-c", "cat; exit 42", input=b"in") == (42, "in", "")
    assert east.run("--", "sh", "-c", "kill -USR1 $$")[0] == -signal.SIGUSR1
    assert east.run("--", "/missing")[0] == 127 and east.run("--", "/")[0] == 126
    assert east.run(env={"SHELL": "/bin/cat"}, input=b"shell")[:2] == (0, "shell")
    probe = ("sh", "-c", "ulimit -Sn; grep -E 'SigIgn|SigBlk' /proc/self/status; ls /proc/self/fd")
    limited = ("prlimit", "--nofile=500:")
    assert east.alice.run(*limited, lab.binary, "run", east.flag, *probe).stdout == (
        east.alice.run(*limited, *probe).stdout)
    job = Job(lab, east.alice, east.flag, "-l", 5037,
              command=("sh", "-c", "trap 'exit 7' TERM; echo up >&2; while :; do sleep .1; done"))
    waiter = Job(lab, east.bob, east.flag) if job.says("up\n") else None
    assert east.alice.listens_on(5037)
    waiter.says("number 1").process.terminate()
    job.process.terminate()
    assert (waiter.status(), job.status()) == (-signal.SIGTERM, 7)


def test_gradle_is_kept_from_starting_a_daemon(east):
    assert east.run("printenv", "GRADLE_OPTS")[1] == "-Dorg.gradle.daemon=false\n"
    assert east.run("printenv", "GRADLE_OPTS", env={"GRADLE_OPTS": "-Xmx1g"})[1] == (
        "-Xmx1g -Dorg.gradle.daemon=false\n")


def test_ctrl_c_reaches_the_command_once(lab, east):
    ours, theirs = pty.openpty()
    text = "trap 'echo caught; c=1' INT; echo up; until [ $c ]; do :; done; read x; exit 3"
    process = east.alice.start("setsid", "-cw", lab.binary, "run", east.flag, "sh", "-c", text,
                               stdin=theirs, stdout=theirs)
    seen = b""
    for prompt, keys in ((b"up", b"\x03"), (b"caught", b"\n")):
        while prompt not in seen:
            seen += os.read(ours, 100)
        os.write(ours, keys)
    assert process.wait(60) == 3
    os.write(theirs, b"end")
    while b"end" not in seen:
        seen += os.read(ours, 100)
    assert seen.count(b"caught") == 1


@pytest.mark.parametrize("want, fits", [
    ("sdk=30..34 model=Pixel_7 abi=armeabi lab=east", True), ("model=pixel*", True),
    ("SDK>=34 sdk=34+ sdk=30-34,abi=ARMEABI", True), ("abi=arm64-v8a,sdk=35..", False),
    ("model=pixel", False), ("RO.Build.Version.Release=14+", True),
    ("model=Nexus,Pix*7 ro.build.version.release=14", True), ("serial=east.10.8.1.*", True),
    ("serial=10.8.1.2:5555", True), ("sdk=35..", False), ("lab=west", False), ("a.b=*", False)])
def test_wants(east, want, fits):
    status, _, said = east.run(*(f"--want={each}" for each in want.split()), "true")
    assert status == (0 if fits else 75)
    assert fits or f"{east.serial}: free, " in said and "model=Pixel 7, sdk=34" in said


def test_form_fields_as_people_type_them(lab, east):
    def post(form):
        return http(east.alice, "POST", f"{lab.host.ip}:5038/leases", "--data-binary", form)
    for misread in ("sdk>35", '{"want": "sdk"}', "want=sdk!=34", "for=1h30"):
        assert post(misread)[0] == 400
    assert post("want=abi=armeabi,sdk=35+")[0] == 409
    status, lease = post("want=sdk=33+&want=Model=pixel+7&for=1h30m&n=1\n")
    assert status == 201 and lease["serials"] == [east.serial]


def test_only_a_device_that_is_ready_is_granted(lab, east):
    booting, bare = lab.add_device(android(30, **{"sys.boot_completed": None})), lab.add_device()
    for device in (booting, bare):
        lab.plug(device)
    assert east.run("--want", f"serial={bare.serial}", "true")[0] == 0
    assert "fewer than 4 devices match" in east.run("-n", 4, "true")[2]
    job = Job(lab, east.bob, east.flag, "--want", "sdk=30").says(f"{booting.serial} is booting")
    assert east.run("--want", "sdk=30", "--wait", 0, "true")[0] == 75
    assert east.run("--want", "sdk=29", "--wait", "1s", "true")[0] == 75
    later = Job(lab, east.bob, east.flag, "--want", "sdk=29", "--wait", "1h").says("no device")
    booting.set_properties({"sys.boot_completed": 1})
    lab.plug(lab.add_device(android(29)))
    for each in (job, later):
        each.says("got").finish()


def test_a_lab_that_has_not_read_its_devices_is_waited_for(lab, east):
    east.proxy.stop()
    east.device.process.send_signal(signal.SIGSTOP)
    east.proxy.start()
    job = Job(lab, east.alice, east.flag, "--want", "sdk=34", "--wait", 0)
    wait_for(lambda: east.proxy.status()["waiters"])
    east.device.process.send_signal(signal.SIGCONT)
    job.says("got").finish()


def test_wait_holds_while_a_check_hangs(lab, east):
    east.proxy.stop()
    proxy = lab.start_proxy("--leases", lab.folder / "leases", "--check",
                            script(lab.folder / "check", "exec sleep 600"))
    status, _, said = east.run("--wait=1s", "true")
    assert status == 75 and f"the lab is still checking {east.name}" in said
    assert "set aside" not in proxy.log  # so it did not wait for the check's time to be up


@pytest.mark.slow
def test_a_device_that_goes_just_after_the_grant_is_replaced(lab, east):
    spare = lab.add_device(android())
    holder = Job(lab, east.bob, east.flag).says("got")
    job = Job(lab, east.alice, east.flag, "--name=unlucky").says("number 1")
    job.process.send_signal(signal.SIGSTOP)
    holder.finish()
    east.proxy.wait_for_log("granted to unlucky")
    lab.unplug(east.device)
    lab.wait_until_unplugged(east.proxy, east.serial)
    job.process.send_signal(signal.SIGCONT)
    job.says(f"{east.name} went away just after the grant, so this job queues again")
    lab.plug(spare)
    assert job("$ADB get-serialno") == f"east.{spare.serial}"
    job.finish()


@pytest.mark.slow
def test_a_lab_without_leases_is_told_what_to_do(lab, site):
    lab.start_proxy("-l", 5001)
    lab.start_proxy("-l", 5002)
    labs = "a=127.0.0.1:5001, b=127.0.0.1:5002\nc=127.0.0.1:5037 d=127.0.0.1:1"
    done = lab.host.run(lab.binary, "run", "true", env={"ADBPROXY_LABS": labs}, check=False)
    assert done.returncode == 75 and re.fullmatch(
        "(?s:.*)adbproxy: no device:\n.* a: .*start its adbproxy with --leases FILE\n"
        ".* b: .*--leases FILE\n.* c: .*stock adb server.*--leases FILE.*\n"
        ".* d: .*Connection refused\n", done.stderr.decode())


def test_devices_shows_properties_holders_and_queue(lab, east):
    west = lab.add_lab_host("west", public=True, properties=android(30, "Tab"))
    Job(lab, east.alice, east.flag, "--name", "first").says("got")
    Job(lab, east.bob, east.flag, "--name", "second", "--want", "sdk=34").says("waiting")
    command = (lab.binary, "devices", east.flag, "--lab", f"west={west.host.ip}:5037")
    table = east.bob.run(*command).stdout.decode()
    assert re.search(rf"{east.name} +east +Pixel 7 +34 +arm64\S+ +leased +first \(", table)
    assert re.search(r"west +Tab +30 +\S+ +free.*second \S+ +east +1 +sdk=34", table, re.S)
    shown = json.loads(east.bob.run(*command, "--json").stdout)
    assert [(d["lab"], d["sdk"], d["holder"]) for d in shown["devices"]] == [
        ("east", 34, f"first ({east.alice.ip})"), ("west", 30, None)]
    assert [waiter["want"] for waiter in shown["waiters"]] == ["sdk=34"]
