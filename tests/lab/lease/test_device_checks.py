"""A lab grants only a device that works."""
import signal

import pytest

from fake_server import UsbServer, usb_line
from jobs import android, holders, http, job_environment, script
from surveys import job_at
from testlab import wait_for


def set_aside(proxy):
    return [each["serial"] for each in proxy.status()["set_aside"]]


@pytest.mark.slow
def test_a_frozen_device_fails_no_job_and_returns_once_it_thaws(lab, east):
    good = lab.add_device(android())
    lab.plug(good)
    proxy = east.start()
    east.job("-n", 2).says("got").finish()
    lab.remote_adb(east.bob).on(good.serial)("shell", "true")  # the other is now the first choice
    east.device.process.send_signal(signal.SIGSTOP)
    for _ in range(3):
        wait_for(lambda: holders(proxy) == [])
        job = east.job("--wait", 0).says(f"got east.{good.serial}")
        assert job("$ADB shell echo works") == "works"
        job.finish()
    assert set_aside(proxy) == [east.serial] and east.server.adb.states()[east.serial] == "device"
    waiter = east.job("--want", f"serial={east.serial}").says("set aside: it does not answer in 5")
    east.device.process.send_signal(signal.SIGCONT)
    assert waiter.says("got")("$ADB shell echo thawed") == "thawed" and set_aside(proxy) == []


def test_a_device_must_fit_by_what_it_says_now(lab, east):
    east.start()
    east.job("--want", "sdk=34").says("got").finish()
    east.device.set_properties(android(35))
    assert east.job("--want", "sdk=34", "--wait", 0).says("sdk=35").status() == 75
    east.device.set_properties({"sys.boot_completed": 0})
    job = east.job().says("is booting")
    east.device.set_properties({"sys.boot_completed": 1})
    job.says("got").finish()


def test_a_device_whose_shell_has_broken_is_set_aside(east):
    east.start()
    east.job().says("got").finish()
    (east.device.programs / "getprop").unlink()
    script(east.device.programs / "getprop", "kill $PPID")
    east.job().says("set aside: its shell has stopped working")


def test_a_failed_check_sets_aside_and_the_job_gets_the_next_device(lab, east):
    other = lab.add_device(android())
    lab.plug(other)
    east.device.set_properties({"battery": 3})
    check = script(lab.folder / "check", 'level=$($ADB shell getprop battery 100)\n'
                   '[ "$level" -ge 20 ] || { echo "battery at $level%" >&2; exit 1; }')
    proxy = lab.start_proxy("--leases", east.file, "--check", check, env=job_environment())
    pair = east.job("-n", 2).says("set aside: the check program failed with exit status 1: "
                                  "battery at 3%")
    status, lease = http(east.bob, "POST", east.url)
    assert (status, lease["serials"], set_aside(proxy)) == (201, [other.serial], [east.serial])
    east.device.set_properties({"battery": 80})
    http(east.bob, "DELETE", f"{east.url}/{lease['id']}")
    pair.says("got").finish()


def test_checks_run_side_by_side_and_disturb_nobody(lab, east):
    lab.plug(lab.add_device(android()))
    check = script(lab.folder / "check", f"touch {lab.folder}/checks-$ANDROID_SERIAL\n"
                   f"until [ -e {lab.folder}/gate ]; do sleep .05; done")
    east.start("--check", check)
    jobs = [east.job("--wait", "1m") for _ in range(2)]
    wait_for(lambda: len(list(lab.folder.glob("checks-*"))) == 2, "both checks")
    assert lab.remote_adb(east.bob).on(east.serial)("shell", "echo shared") == "shared"
    (lab.folder / "gate").touch()
    for job in jobs:
        job.says("got")


def test_bad_flags_and_files_stop_the_start(lab, east):
    (lab.folder / "labels").write_text("A sim\nB 1A161FDF600XYZ out-of-service\n")
    for flags, words in [(("--labels", "labels"), "need --leases"),
                         (("--leases", east.file, "--labels", lab.folder / "labels"),
                          "labels:2: '1A161FDF600XYZ' looks like a serial")]:
        done = lab.host.run(lab.binary, *flags, check=False)
        assert done.returncode != 0 and words in done.stderr.decode()


def test_a_phone_that_refuses_every_shell_gets_no_job(lab):
    wizard, runner = usb_line("A", "1-1"), lab.add_host("runner")
    server = UsbServer(lab.host, [wizard, usb_line("B", "1-2")])
    proxy = lab.start_proxy("--leases", lab.folder / "leases")
    job_at(lab, runner, "-n", 2).says("got").finish()
    server.wizards = [wizard]
    job_at(lab, runner, "--want", "serial=A").says("set aside: it refuses every shell")
    proxy.wait_for_log("device A at usb:1-1 is set aside")
    proxy.stop()
    proxy.start()
    assert job_at(lab, runner, "-n", 2, "--wait", 0).says("A: not answering").status() == 75


@pytest.mark.parametrize("resets", [False, True], ids=["plain", "reset"])
def test_a_phone_that_shuts_down_goes_to_no_job_and_no_reset(lab, east, resets):
    reset = script(lab.folder / "reset", f"cp {east.device.host.home}/properties {lab.folder}/seen")
    east.start(*["--reset", reset] * resets)
    job = east.job().says("got")
    east.device.set_properties({"sys.powerctl": "reboot,adb"})
    job.finish()
    waiter = east.job("--wait", "1m").says("being reset" if resets else "is shutting down")
    east.server.detach(east.serial)
    east.device.set_properties({"sys.powerctl": None})
    east.server.attach(east.serial)
    waiter.says("got")
    assert not resets or "powerctl" not in (lab.folder / "seen").read_text()
