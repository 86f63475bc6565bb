"""Port 5037 is the job's: for tools that get no variable of ours."""
import signal
import sys

import pytest

from jobs import Job, android, job_environment
from testlab import Adb, AdbServer, wait_for
from wire import read_all

# As Gradle's worker runs it.
BARE_ADB = "env -i LD_LIBRARY_PATH=$LD_LIBRARY_PATH HOME=$HOME $ADB"
MODEL = f"{BARE_ADB} shell getprop ro.product.model"
CONTAINER = ("unshare", "--pid", "--fork", "--mount-proc")


@pytest.fixture
def start(lab, east):
    """Starts a job on alice's host that has the device of that model: A, B or C."""
    east.device.set_properties(android(model="A"))
    for model in "BC":
        lab.plug(lab.add_device(android(model=model)))
    east.start()

    def started(model, *flags, **options):
        job = Job(lab, east.alice, east.flag, f"--want=model={model}", *flags, **options)
        assert job("echo up") == "up"
        return job
    return started


def test_each_job_finds_its_own_device_whichever_ends_first(east, start):
    jobs = {model: start(model) for model in "ABC"}

    def check():
        for model, job in jobs.items():
            assert job(f"for i in 1 2 3 4; do {MODEL} & done; wait") == " ".join(model * 4)
    check()
    jobs.pop("A").finish()
    check()
    jobs["A"] = start("A")
    jobs.pop("B").process.kill()
    check()
    suspended = jobs.pop("C")
    suspended.process.send_signal(signal.SIGSTOP)
    check()
    suspended.process.send_signal(signal.SIGCONT)
    for job in (suspended, jobs["A"]):
        job.finish()
        assert "5037" not in job.log
    assert not east.alice.listens_on(5037)


def test_any_process_of_the_job_by_any_loopback_address(lab, east, start):
    job, other = start("A"), start("B")
    for ip in ("127.0.0.1", "::1", "::ffff:127.0.0.1"):
        dial = (f"import socket; s = socket.create_connection(('{ip}', 5037)); "
                "s.send(b'000chost:devices'); print(s.makefile().read()[8:])")
        assert job(f'{sys.executable} -IS -c "{dial}"') == f"east.{east.serial} device"
    assert job(f"setsid -f sh -c 'sleep .2; {MODEL}'") == "A"
    assert job(f"{lab.binary} run -q {east.flag} --want model=C {MODEL}") == "C"
    job(f"{BARE_ADB} kill-server")
    assert (job(MODEL), other(MODEL)) == ("A", "B")


def test_jobs_that_start_together_share_the_port(lab, east, start):
    jobs = {model: Job(lab, east.alice, east.flag, f"--want=model={model}") for model in "ABC"}
    assert [job(MODEL) for job in jobs.values()] == list("ABC")


def test_an_adb_of_no_job_starts_its_server_and_the_jobs_step_aside(east, start):
    jobs = [start("A"), start("B")]
    with east.alice.connect("127.0.0.1", 5037) as stranger:
        stranger.sendall(b"000chost:devices")
        assert b"FAIL" in (reply := read_all(stranger)) and b"this process is of none" in reply
    assert jobs[0](MODEL) == "A"

    adb = Adb(east.alice)
    try:
        assert adb("devices").endswith("List of devices attached")
        for job in jobs:
            job.says("this job has left port 5037 to an adb outside any job")
        assert jobs[1]("$ADB shell getprop ro.product.model") == "B"
    finally:
        adb("kill-server")
    wait_for(lambda: not east.alice.listens_on(5037))
    start("C").finish()
    assert [job(MODEL) for job in jobs] == list("AB")


def test_a_port_that_is_taken_is_told_of_once_before_the_command(lab, east, start):
    server = AdbServer(east.alice)
    waiting = start("B")
    job = start("A")
    assert job.log.count("something else has port 5037") == 1 and "adb kill-server" in job.log
    assert job("$ADB shell getprop ro.product.model") == "A" and server.alive()
    for each in (job, waiting):
        each.finish()
    server.stop()
    own = start("A", "-l", ":0", "-l", 5037)
    assert own(MODEL) == "A" and "5037" not in own.log


def test_in_a_container_and_a_refusal_for_the_job_of_another(start):
    first = start("A", wrapper=CONTAINER)
    second = start("B", wrapper=CONTAINER).says("something else has port 5037")
    assert "held for the jobs of another user or container" in second(MODEL)
    assert first(MODEL) == "A"


def test_installs_are_streamed_unless_the_user_says_otherwise(lab, east):
    east.start()
    name = "ADB_INSTALL_DEFAULT_INCREMENTAL"
    for own, expected in (({}, b"0\n"), ({name: "1"}, b"1\n")):
        assert east.alice.run(lab.binary, "run", east.flag, "printenv", name,
                              env=job_environment(**own)).stdout == expected
