"""Devices that go missing, and the --recover program."""

import pytest

from fake_server import UsbServer, usb_line
from jobs import Job, android, job_environment, script
from surveys import statuses, survey
from testlab import wait_for


def test_a_missing_phone_shows_through_a_hub(lab):
    stays, hub = usb_line("A", "1-1"), lab.add_host("hub")
    server = UsbServer(lab.host, [stays, usb_line("B", "1-4.2")])
    proxy = lab.start_proxy("--leases", lab.folder / "leases", "--max-lease", "1h")
    lab.start_proxy(f"--lab=east={lab.host.ip}", "--leases", lab.folder / "hubs", host=hub)
    job = Job(lab, lab.host, f"--lab={hub.ip}", "--want", "serial=A").says("got")
    wait_for(lambda: statuses(lab) == ["leased", "free"])
    server.set_devices([stays])
    proxy.wait_for_log("device B at usb:1-4.2 is missing")
    [here], [gone], _ = survey(lab.host, hub.ip)
    assert (here["serial"], here["usb"]) == ("A", "usb:1-1")
    assert abs(int(here["expires"]) - int(here["since"]) - 3600_000) < 60_000
    assert int(gone.pop("since")) == int(gone.pop("trouble_since")) >= int(here["since"])
    assert gone == {"serial": "B", "lab": "east", "status": "missing", "usb": "usb:1-4.2",
                    "model": "Pixel 7", "trouble": "missing", "phone": "B"}
    job.finish()
    server.set_devices([stays, usb_line("B", "1-3")])
    wait_for(lambda: survey(lab.host, hub.ip)[1] == [])


@pytest.mark.slow
def test_recovery_brings_back_the_missing_and_the_set_aside(lab, east):
    sick, wiped = lab.add_device(android(sick=1)), lab.add_device(android())
    lab.plug(sick)
    lab.plug(wiped)
    seen = lab.folder / "seen"
    check = script(lab.folder / "check", '[ -z "$($ADB shell getprop sick)" ] || '
                   f'grep -qs "^$ANDROID_SERIAL" {seen} || {{ echo "it is sick"; exit 1; }}')
    recover = script(lab.folder / "recover", f'echo "$ANDROID_SERIAL $ADBPROXY_REASON" >>{seen}\n'
                     '$ADB connect "$ANDROID_SERIAL" && $ADB wait-for-device')
    proxy = lab.start_proxy("--leases", east.file, "--check", check, "--recover", recover,
                            "--reset", "true", env=job_environment())
    job = east.job("--want", f"serial={wiped.serial}").says("got")
    waiter = east.job("--want", f"serial={sick.serial}").says("it is sick")
    for serial in (east.serial, wiped.serial):
        east.server.detach(serial)
    job.process.stdin.close()
    waiter.says("got").finish()
    east.job("-n", 3, "--wait", "2m").says("got")
    assert sorted(seen.read_text().splitlines()) == sorted([
        f"{east.serial} missing", f"{wiped.serial} missing",
        f"{sick.serial} the check program failed with exit status 1: it is sick"])
    assert proxy.status()["set_aside"] == []


@pytest.mark.slow
def test_a_phone_that_is_left_in_recovery_is_recovered_before_its_reset(lab):
    line, seen = usb_line("A", "1-1"), lab.folder / "seen"
    server, gate = UsbServer(lab.host, [line]), lab.folder / "gate"
    recover = script(lab.folder / "recover", f'echo "$ADBPROXY_USB $ADBPROXY_REASON" >>{seen}\n'
                     f"until [ -e {gate} ]; do sleep .1; done")
    proxy = lab.start_proxy("--leases", lab.folder / "leases", "--recover", recover, "--reset",
                            script(lab.folder / "reset", f"echo reset >>{seen}"))
    job = Job(lab, lab.host, f"--lab={lab.host.ip}").says("got")
    server.set_devices([line.replace("device", "recovery")])
    proxy.wait_for_log("came: state recovery")
    job.process.stdin.close()
    assert wait_for(lambda: seen.exists() and seen.read_text()) == "1-1 recovery\n"
    server.set_devices([line])
    gate.touch()
    Job(lab, lab.host, f"--lab={lab.host.ip}", "--wait=1m").says("got")
    assert seen.read_text() == "1-1 recovery\nreset\n"
