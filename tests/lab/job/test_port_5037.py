"""Port 5037 is the job's own: for tools that get no variable of ours."""
import os
import signal
from pathlib import Path

import pytest

from jobs import Job, android, job_environment
from port_5037 import (BARE_ADB, DOCKER, HELPERS, MODEL, NO_PRIVILEGE, devices_at, filtered,
                       python)
from testlab import Adb, AdbServer, wait_for
from wire import Echo

CONTAINER = ("unshare", "--pid", "--fork", "--mount-proc")


@pytest.fixture
def start(lab, east):
    """Starts a job, by default on alice's host, that has the device of that model: A or B."""
    east.device.set_properties(android(model="A"))
    lab.plug(lab.add_device(android(model="B")))
    east.start()

    def started(model, *flags, host=east.alice, **options):
        job = Job(lab, host, east.flag, f"--want=model={model}", *flags, **options)
        assert job("echo up") == "up"
        return job
    return started


def guard_of(job):
    pid = job.process.pid
    return int(Path(f"/proc/{pid}/task/{pid}/children").read_text())


@pytest.mark.parametrize("wrapper", [(), NO_PRIVILEGE, DOCKER, CONTAINER],
                         ids=["root", "no privilege", "docker", "pid 1"])
def test_on_the_labs_own_host_each_job_finds_only_its_device(lab, east, start, wrapper):
    jobs = {model: start(model, host=lab.host, wrapper=wrapper) for model in "AB"}
    for model, job in jobs.items():
        assert job(f"for i in 1 2 3 4; do {MODEL} & done; wait") == " ".join(model * 4)
        job(f"{BARE_ADB} kill-server")
    assert len(east.server.adb.states()) == 2
    is_limited = wrapper in (NO_PRIVILEGE, DOCKER)
    assert jobs["A"]("grep NoNewPrivs /proc/self/status") == f"NoNewPrivs: {int(is_limited)}"
    for model, job in jobs.items():
        assert job(MODEL) == model
        job.finish()
        assert "5037" not in job.log


def test_a_job_is_untouched_by_the_hosts_adb_and_by_a_stopped_job(east, start):
    job, stopped = start("A"), start("B")
    assert not east.alice.listens_on(5037)
    os.killpg(stopped.process.pid, signal.SIGSTOP)
    adb = Adb(east.alice)
    assert adb("devices").endswith("List of devices attached")
    assert job(MODEL) == "A"
    adb("kill-server")
    os.killpg(stopped.process.pid, signal.SIGCONT)
    assert (job(MODEL), stopped(MODEL)) == ("A", "B")


def test_any_process_of_the_job_by_any_loopback_address(lab, east, start):
    AdbServer(east.alice)
    job, listed = start("A", "-l", f"{east.alice.ip}:0"), f"east.{east.serial} device"
    for ip in ("127.0.0.1", "127.0.1.1", "0.0.0.0", "::1", "::", "::ffff:127.0.0.2", "localhost"):
        assert job(devices_at(ip)) == listed, ip
    assert job(f"setsid -f sh -c 'sleep .2; {MODEL}'") == "A"
    for bits in ("-m64", "-m32"):
        east.alice.run("gcc", bits, "-static", "-nostdlib", "-fno-stack-protector", "-o",
                       lab.folder / "dial", HELPERS / "static_dialler.c")
        assert job(lab.folder / "dial")[8:] == listed, bits


def test_no_other_connection_changes(lab, east, start):
    job = start("A")
    with east.alice.listen(east.alice.ip, 5037), east.alice.listen("127.0.0.1", 5036):
        for kind, address in (("SOCK_STREAM", (east.alice.ip, 5037)),
                              ("SOCK_STREAM", ("127.0.0.1", 5036)),
                              ("SOCK_DGRAM", ("127.0.0.1", 5037))):
            assert job(python(f"s = socket(type={kind}); s.connect({address}); "
                              "print(s.getpeername())")) == str(address)
    assert job(python("s = socket(AF_UNIX); s.bind(''); s.listen(); "
                      "print(socket(AF_UNIX).connect_ex(s.getsockname()))")) == "0"
    own = python("s = create_server(('', 5037)); "
                 "print(create_connection(('127.0.0.1', 5037)).getpeername()[1])")
    assert job(f"""unshare --net sh -c 'ip link set lo up; exec "$@"' sh {own}""") == "5037"


@pytest.mark.parametrize("flags", ["", "-l 5037"])
def test_a_job_inside_a_job_has_its_own(lab, east, start, flags):
    job = start("A", wrapper=NO_PRIVILEGE)
    inner = f"{lab.binary} run -q {east.flag} {flags} --want model=B"
    assert job(f"""{inner} sh -c "{MODEL}; setsid -f sh -c 'sleep .2; {MODEL}' | cat" """) == "B B"
    assert job(MODEL) == "A"


@pytest.mark.parametrize("end", ["exits", "is killed"])
def test_a_leftover_daemon_keeps_its_network_when_run(lab, east, start, end):
    job, echo = start("A"), Echo(east.alice, ip="127.0.0.1")
    guard, go, done = guard_of(job), lab.folder / "go", lab.folder / "done"
    os.mkfifo(go)
    dial = python(f"open('{go}').read(); print([socket().connect_ex(('127.0.0.1', port)) "
                  f"for port in ({echo.port}, 5037)])")
    job(f"setsid -f {dial} >{done} 2>&1")
    with east.alice.listen("127.0.0.1", 5037):
        with open(go, "w"):
            job.finish() if end == "exits" else job.process.kill()
            assert job.process.stdout.read() == b""  # so the guard does not keep the job's pipes
            wait_for(lambda: Path(f"/proc/{guard}/comm").read_text() == "job-guard:0\n")
            wait_for(lambda: os.getpgid(guard) != job.process.pid)
        assert wait_for(done.read_text).strip() == "[0, 0]"
    wait_for(lambda: not Path(f"/proc/{guard}").exists(), "the guard to end with the daemon")


def test_with_port_5037_as_its_address_there_is_no_filter(east, start):
    job = start("A", "-l", ":0", "-l", 5037, wrapper=NO_PRIVILEGE)
    assert job(MODEL) == "A" and east.alice.listens_on(5037)
    assert job("grep -E 'NoNewPrivs|Seccomp:' /proc/self/status") == " ".join(east.alice.run(
        "grep", "-E", "NoNewPrivs|Seccomp:", "/proc/self/status").stdout.decode().split())


def test_where_the_filter_is_refused_it_listens_on_5037_or_does_not_queue(lab, east, start):
    job = start("A", wrapper=filtered("no-seccomp"))
    assert job(MODEL) == "A" and job(devices_at("::1")) == f"east.{east.serial} device"
    second = Job(lab, east.alice, east.flag, "--want=model=A", wrapper=filtered("no-seccomp"))
    assert second.status() == 1 and "adb kill-server" in second.log and "waiting" not in second.log


def test_the_shell_of_an_ordinary_user_is_told_of_sudo(lab, east):
    east.start()
    for flags, is_told in (((), True), (("-l", 5037), False)):
        done = east.alice.run("unshare", "--map-user=1000", "--map-group=1000", lab.binary, "run",
                              east.flag, *flags, env=job_environment())
        assert (b"sudo and snaps do not work" in done.stderr) == is_told


def test_installs_are_streamed_unless_the_user_says_otherwise(lab, east):
    east.start()
    name = "ADB_INSTALL_DEFAULT_INCREMENTAL"
    for own, expected in (({}, b"0\n"), ({name: "1"}, b"1\n")):
        assert east.alice.run(lab.binary, "run", east.flag, "printenv", name,
                              env=job_environment(**own)).stdout == expected
