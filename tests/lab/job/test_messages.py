"""What `adbproxy run` tells the person who watches."""
import re
import signal

import pytest

from jobs import Job, job_environment
from testlab import wait_for


@pytest.fixture
def east(east):
    east.start("--admin", "127.0.0.1")
    east.name = f"east.{east.serial}"
    return east


def test_it_speaks_in_one_voice_and_says_a_thing_once(lab, east):
    job = Job(lab, east.alice, east.flag, "--lab=west=127.0.0.1:1", "-l", ":0").says("got")
    job("$ADB reverse tcp:7000 tcp:9")
    for _ in range(3):
        with east.device.host.connect("127.0.0.1", 7000) as refused:
            assert refused.recv(1) == b""
    job.says("cannot connect").finish()
    lines = job.log.splitlines()
    assert all(line.startswith("adbproxy: ") for line in lines), lines
    assert len(set(lines)) == len(lines) == 3


def test_a_leases_shell_says_how_and_when_it_ends(lab, east):
    def greeting():
        return east.alice.run(lab.binary, "run", east.flag, env=job_environment()).stderr.decode()
    assert "this is the lease's shell; `exit` leaves it" in (said := greeting())
    assert "--max-lease" not in said
    east.proxy.stop()
    lab.start_proxy("--leases", lab.folder / "leases", "--max-lease", "3h30m")
    assert re.search(r"lease's shell.*\n.*--max-lease ends this lease in 3 h \d+ min\n", greeting())


@pytest.mark.slow
def test_even_a_quiet_job_is_warned_once_before_max_lease(lab, east):
    east.proxy.stop()
    lab.start_proxy("--leases", lab.folder / "leases", "--max-lease", "20s")
    job = Job(lab, east.alice, east.flag, "-q")
    assert job.status() == 75
    assert re.fullmatch(".*--max-lease ends this lease in .* s\n(.*the lease has ended.*\n){2}",
                        job.log)


@pytest.mark.slow
def test_a_long_suspension_is_not_blamed_on_the_lab(lab, east):
    job = Job(lab, east.alice, east.flag)
    assert job("$ADB shell echo hi") == "hi"
    job.process.send_signal(signal.SIGSTOP)
    other = Job(lab, east.bob, east.flag)
    wait_for(lambda: "got" in other.log, "the lease to lapse", 180)
    job.process.send_signal(signal.SIGCONT)
    assert job.status() == 75
    assert re.fullmatch(
        ".* got .*\n.*this job was suspended for .*\n(.*the lease has ended.*\n){2}", job.log)
    assert "cannot reach" not in job.log and "answer" not in job.log


@pytest.mark.slow
def test_a_device_that_stays_away_is_told_of(lab, east):
    job = Job(lab, east.alice, east.flag, "-q")
    assert job("$ADB shell echo hi") == "hi"
    lab.unplug(east.device)
    job.says(f"{east.name} has been gone for 30 s")
    lab.plug(east.device)
    job.says(f"{east.name} is back after").finish()
