"""A job's rules and requests outlast a restart of its hub or lab."""
import pytest

from jobs import Job
from testlab import wait_for
from ways import every_way
from wire import Echo, reaches


@pytest.mark.parametrize("way", ["hub", "joined"])
def test_an_idle_job_keeps_its_rules_and_its_status_through_restarts_of_a_hub(lab, site, through):
    near, far = Echo(site.alice, ip="127.0.0.1"), Echo(site.device.host)
    job = Job(lab, site.alice, "--lab", through.address).says("got")
    job(f"$ADB reverse tcp:7000 {near.spec}; $ADB forward tcp:8000 {far.spec}")
    for stop in (through.hub.stop, through.hub.crash) * 2:
        stop()
        through.hub.start()
        assert job("$ADB shell echo mine") == "mine"
        near.check(site.device.host.connect("127.0.0.1", 7000))
        far.check(site.alice.connect("127.0.0.1", 8000))
        wait_for(lambda: not any(each["serial"] for each in through.hub.status()["clients"]),
                 "those streams to end")
        job("$ADB shell true")
    job.process.stdin.write(b"exit 3\n")
    assert job.status() == 3, job.log


@every_way
def test_a_reverse_that_is_removed_while_the_lab_is_down_is_closed(lab, site, through):
    echo = Echo(site.alice, ip="127.0.0.1")
    job = Job(lab, site.alice, "--lab", through.address).says("got")
    job(f"$ADB reverse tcp:7000 {echo.spec}; $ADB reverse tcp:7001 {echo.spec}")
    through.far.crash()
    job.process.stdin.write(b"echo asked >&2; $ADB reverse --remove tcp:7000 2>&1; echo $?\n")
    job.says("asked").says("is away")
    through.far.start()
    assert job.process.stdout.readline() == b"0\n"
    assert not site.device.host.listens_on(7000)
    wait_for(lambda: reaches(site.device, 7001, echo), "the other reverse")
    job.finish()


@pytest.mark.parametrize("way", ["plain"])
def test_a_leftover_shell_ends_without_a_word(lab, through):
    status, begun = lab.folder / "status", lab.folder / "begun"
    job = through.job(f"($ADB shell 'touch {begun}; sleep 999'; echo $? >{status}) & "
                      f"until [ -e {begun} ]; do sleep .05; done; $ADB shell true")
    assert job.status() == 0
    assert wait_for(lambda: status.exists() and status.read_text()) == "255\n"
    assert "cut" not in job.log
