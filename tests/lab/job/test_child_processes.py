"""`adbproxy run` as the parent of its command's processes."""
import os
import re
import signal
import sys
from pathlib import Path

import pytest

from jobs import Job, android, http
from testlab import wait_for

AS_PID_1 = ("unshare", "--pid", "--fork", "--mount-proc")


@pytest.fixture
def east(east):
    east.start("--admin", "127.0.0.1")
    east.name = f"east.{east.serial}"
    return east


def child_of(pid):
    return int(wait_for(Path(f"/proc/{pid}/task/{pid}/children").read_text))


def is_alive(pid):
    try:
        return "\nState:\tZ" not in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


def take_away(lab, east):
    [lease] = east.proxy.status()["leases"]
    assert http(lab.host, "DELETE", f"127.0.0.1:5038/leases/{lease['id']}")[0] == 200


def test_as_pid_1_it_can_be_cancelled_in_the_queue_and_at_work(lab, east):
    worker = Job(lab, east.alice, east.flag, wrapper=AS_PID_1,
                 command=("sh", "-c", "echo up >&2; exec sleep 600")).says("up\n")
    waiter = Job(lab, east.bob, east.flag, wrapper=AS_PID_1).says("number 1")
    for job in (waiter, worker):
        os.kill(child_of(job.process.pid), signal.SIGTERM)
        assert job.status() == 128 + signal.SIGTERM
        wait_for(lambda: not east.proxy.status()["waiters"])
    wait_for(lambda: not east.proxy.status()["leases"])


# Unlike a shell's trap, this sees each signal that does not come while the last is pending.
COUNTER = """
import os, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM, signal.SIGUSR2])
if sys.argv[1:]: os.setpgid(0, 0)
print("up", file=sys.stderr)
count = 0
while signal.sigwait([signal.SIGTERM, signal.SIGUSR2]) == signal.SIGTERM:
    count += 1
    print("signal", count, file=sys.stderr)
sys.exit(count + (signal.SIGTERM in signal.sigpending()))
"""


@pytest.mark.parametrize("to", ["group", "run", "run by name", "group that the command has left"])
def test_a_signal_reaches_the_command_once(lab, east, to):
    leaves = ["leave"] if "left" in to else []
    job = Job(lab, east.alice, east.flag,
              command=(sys.executable, "-IS", "-c", COUNTER, *leaves)).says("up\n")
    pid = job.process.pid
    children = Path(f"/proc/{pid}/task/{pid}/children")
    job.process.send_signal(signal.SIGSTOP if to == "group" else 0)
    if to.startswith("group"):
        os.killpg(pid, signal.SIGTERM)
    else:
        # Those that `pkill -f adbproxy` would find.
        named = [int(child) for child in children.read_text().split() if to == "run by name"
                 and b"adbproxy" in Path(f"/proc/{child}/cmdline").read_bytes()]
        for each in (*named, pid):
            os.kill(each, signal.SIGTERM)
    job.says("signal 1")
    job.process.send_signal(signal.SIGCONT)
    job.process.send_signal(signal.SIGUSR2)
    assert job.status() == 1


def test_the_command_is_the_newest_process(lab, east):
    """GitLab's Docker executor signals the newest first, and waits for each to end."""
    job = Job(lab, east.alice, east.flag)
    command, guard = map(int, job("echo $$ $PPID").split())
    assert (child_of(job.process.pid), child_of(guard)) == (guard, command)
    os.kill(command, signal.SIGTERM)
    assert job.status() == -signal.SIGTERM and not is_alive(guard)


def test_a_job_whose_guard_is_killed_ends(lab, east):
    job = Job(lab, east.alice, east.flag)
    command, guard = map(int, job("echo $$ $PPID").split())
    os.kill(guard, signal.SIGKILL)
    assert job.status() == -signal.SIGKILL
    wait_for(lambda: not is_alive(command) and not east.proxy.status()["leases"])


def wrapped(lab, east, script):
    """A job whose command dies of a signal at once, and leaves `script` behind."""
    command = ("sh", "-c", 'sh -c "$0"; exit', script + "; echo up >&2; while :; do sleep .1; done")
    return Job(lab, east.alice, east.flag, command=command).says("up\n")


def test_the_clean_up_of_a_cancelled_job_still_has_adb(lab, east):
    job = wrapped(lab, east, "trap 'sleep 1; $ADB shell echo cleaned >&2; exit' TERM")
    os.killpg(job.process.pid, signal.SIGTERM)
    assert job.status() == -signal.SIGTERM and "cleaned\n" in job.log


@pytest.mark.slow
def test_a_clean_up_that_never_ends_is_not_waited_for(lab, east):
    job = wrapped(lab, east, "trap '' TERM")
    os.killpg(job.process.pid, signal.SIGTERM)
    assert job.status() == -signal.SIGTERM
    os.killpg(job.process.pid, signal.SIGKILL)


@pytest.mark.parametrize("start", ["", "sleep 600 & echo stranger $! >&2;"])
def test_a_lost_lease_ends_what_the_command_started_and_no_more(lab, east, start):
    job = Job(lab, east.alice, east.flag, wrapper=("sh", "-c", start + 'exec "$@"', "sh"))
    starters = ["", "setsid", "env -i"]
    own = [int(job(f"{starter} sleep 600 >/dev/null 2>&1 & echo $!")) for starter in starters]
    assert all(map(is_alive, own))
    take_away(lab, east)
    assert job.status() == 75 and not any(map(is_alive, own))
    if start:
        stranger = int(re.search(r"stranger (\d+)", job.log)[1])
        assert is_alive(stranger)
        os.kill(stranger, signal.SIGKILL)


def test_a_run_inside_a_job_does_not_wait_for_that_jobs_device(lab, east):
    job = Job(lab, east.alice, east.flag)
    assert job("echo $ADBPROXY_LEASE") == east.name
    for flags in ("", "--wait 1h"):
        said = job(f"{lab.binary} run {east.flag} {flags} true; echo status $?")
        assert said.endswith("drop the inner `adbproxy run` status 75")

    lab.plug(lab.add_device(android(30)))
    other = Job(lab, east.bob, east.flag, "--wait=1h").says("got")
    job.process.stdin.write(f"{lab.binary} run {east.flag} --want sdk=30 true; exit\n".encode())
    job.says("number 1")
    other.finish()
    job.finish()
