"""The lab's --reset and --check programs as processes."""
import os
import signal
from pathlib import Path

from jobs import job_environment, script
from testlab import wait_for


def test_reset_runs_between_holders_and_a_failure_sets_aside(lab, east):
    reset, gate = lab.folder / "reset", lab.folder / "gate"
    reset.write_text(f'#!/bin/sh\n$ADB shell "echo $ANDROID_SERIAL >> {lab.folder}/resets"\n'
                     f'until [ -e {gate} ]; do sleep .05; done; echo "no wipe" >&2; . {gate}\n')
    reset.chmod(0o755)
    proxy = lab.start_proxy("--leases", east.file, "--reset", reset, env=job_environment())
    east.job().says("got").finish()
    waiter = east.job().says("is being reset")
    assert "being reset" in lab.remote_adb(east.bob).on(east.serial).fails("shell", "true")
    (lab.folder / "draft").write_text("exit 3")
    (lab.folder / "draft").rename(gate)
    waiter.says("set aside: the reset program failed with exit status 3: no wipe")
    assert proxy.status()["set_aside"][0]["serial"] == east.serial
    assert b"_set_aside_devices 1\n" in proxy.get("/metrics")[1]
    proxy.stop()
    gate.write_text("exit 0")
    proxy.start()
    waiter.says("got")
    assert set((lab.folder / "resets").read_text().splitlines()[:2]) == {east.serial}


def test_a_reset_dies_with_its_guard(lab, east):
    pids = lab.folder / "pids"
    child = f"sh -c 'echo $$ >>{pids}; exec sleep 999'"
    reset = script(lab.folder / "reset", f"echo $PPID >{lab.folder}/guard\n{child} &\n"
                   f"(timeout 999 {child} &)\nsetsid {child} &\nexec {child}")
    proxy = east.start("--reset", reset)
    east.job().says("got").finish()
    wait_for(lambda: pids.exists() and len(pids.read_text().split()) == 4)
    os.kill(int((lab.folder / "guard").read_text()), signal.SIGKILL)
    proxy.wait_for_log("set aside: the reset program failed with signal 9")
    wait_for(lambda: not any(map(is_running, pids.read_text().split())))


def is_running(pid):
    try:
        return "\nState:\tZ" not in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


def test_a_program_may_print_more_than_a_pipe_holds(lab, east):
    east.start("--check", script(lab.folder / "check",
                                 "head -c 20000000 /dev/zero; echo at last >/dev/stderr; exit 1"))
    east.job().says("failed with exit status 1: at last")
