"""--retry runs all of the command again, or not at all."""
import re
import signal

import pytest

from jobs import Job, holders
from testlab import wait_for
from verdicts import blames
from ways import Way, every_way


@pytest.mark.parametrize("way", ["hub"])
def test_a_retry_reads_its_input_again_and_does_not_give_up_behind_itself(lab, site, through):
    sent, got, gate = (lab.folder / name for name in ("sent", "got", "gate"))
    sent.write_text("line\n" * 6000)
    job = Job(lab, site.alice, "--lab", through.address, "--retry", 1, "--wait", 0,
              wrapper=["sh", "-c", f'exec "$@" <{sent}', "sh"],
              command=("sh", "-c", f"$ADB shell 'cat >{got}'; [ -e {gate} ] && exit; "
                                   "$ADB shell 'echo begun >&2; sleep 999'")).says("begun\n")
    gate.touch()
    through.strike("unplug")
    assert job.status() == 0 and got.read_text() == sent.read_text(), job.log


@pytest.mark.parametrize("way", ["plain"])
def test_a_signal_keeps_its_status_and_a_cancel_is_not_retried(lab, through):
    job = through.job("$ADB shell 'echo begun >&2; sleep 999'; kill -USR1 $$", "--retry", 1)
    job.says("begun\n")
    through.strike("unplug")
    assert job.status() == -signal.SIGUSR1
    job = through.job("trap 'exit 6' TERM; $ADB shell 'echo begun >&2; sleep 999'; "
                      "while sleep .05; do :; done",
                      "--retry", 1).says("begun\n")
    through.strike("unplug")
    job.process.terminate()
    assert job.status() == 6 and job.log.count("begun") == 1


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


def cut_once(lab, through, shell_line):
    """Runs a job in a shell's line, as "$@". Its first try is cut, after it has run $READ."""
    gate = lab.folder / "gate"
    job = Job(lab, through.runner, "--lab", through.address, "--retry", 2,
              wrapper=["bash", "-c", shell_line, "bash"],
              command=("sh", "-c", f"echo try; $READ; [ -e {gate} ] || "
                                   "$ADB shell 'echo begun >&2; sleep 999' </dev/null"))
    job.says("begun\n")
    gate.touch()
    through.strike("unplug")
    return job


@pytest.mark.parametrize("way", ["plain"])
@pytest.mark.parametrize("line,is_retried", [
    ('echo test1 | READ=cat "$@"', False),
    ('(until [ -s {out} ]; do sleep .05; done; echo test1; cat) | READ="head -n 1" "$@" >{out}',
     False),
    ('true | READ=cat "$@"', True),
    ('echo the runners script | "$@"', True),
    ('exec "$@"', True)], ids=["read", "read later", "empty", "unread", "open and empty"])
def test_a_command_that_may_have_read_from_a_pipe_is_not_repeated(lab, through, line, is_retried):
    job = cut_once(lab, through, line.format(out=lab.folder / "out"))
    job.says("running the command again" if is_retried else "not run again: it may have read")
    job.process.stdin.close()
    assert job.status() == (0 if is_retried else 75), job.log


@pytest.mark.parametrize("way", ["plain"])
@pytest.mark.parametrize("line,kept", [('"$@" >{out}', "try\n"), ('"$@" >>{out}', "old\ntry\n"),
                                       ('(echo a; "$@"; echo z) >{out}', "a\ntry\nz\n")])
def test_a_file_has_the_output_of_one_try(lab, through, line, kept):
    (out := lab.folder / "out").write_text("old\n")
    assert cut_once(lab, through, line.format(out=out)).status() == 0
    assert out.read_text() == kept


@pytest.mark.parametrize("way", ["plain"])
def test_the_log_keeps_every_try(lab, through):
    job = cut_once(lab, through, '"$@" >&2')
    assert job.status() == 0 and job.log.count("try\n") == 2
