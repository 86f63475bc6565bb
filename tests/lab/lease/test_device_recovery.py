"""Phones as they really are: they refuse, reboot, change, go missing and come back."""
import json
import os
import signal
import socket
from pathlib import Path
from urllib.parse import parse_qsl

import pytest

from jobs import Job, android, job_environment, script
from fake_server import FakeServer
from testlab import ROOT, wait_for
from wire import Client, frame, read_all, read_text


class UsbServer(FakeServer):
    """Its phones answer getprop, but for those in `wizards`, which refuse every shell."""
    wizards = ()

    def answer(self, sock):
        request = sock.recv(1024, socket.MSG_PEEK)[4:].decode()
        if not request.startswith("host:transport-id:"):
            return super().answer(sock)
        with sock:
            line = self.devices[int(read_text(sock).split(b":")[2])]
            sock.sendall(b"OKAY")
            read_text(sock)
            answer = f"[ro.product.model]: [Pixel 7]\n[boot_id]: [{line}]\n".encode()
            sock.sendall(b"FAIL" + frame("closed") if line in self.wizards else b"OKAY" + answer)


def usb_line(serial, port):
    return f"{serial:22} device usb:{port}"


def survey(host, ip):
    """Gives the rows that every release reads, and those of the missing devices."""
    sock = Client(host, ip).open("host:adbproxy:1:survey:" + "0" * 32)
    sections = [], []
    for rows in sections:
        while text := read_text(sock).decode():
            rows.append(dict(parse_qsl(text)))
    assert read_all(sock) == b""
    return sections


def statuses(lab):
    return [row.get("status") for row in survey(lab.host, lab.host.ip)[0] if "serial" in row]


def job_at(lab, host, *flags):
    return Job(lab, host, f"--lab={lab.host.ip}", *flags)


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


@pytest.mark.slow
def test_a_waiter_gets_a_phone_once_it_is_unlocked(east):
    east.start()
    job = east.job("--want", "sys.user.0.ce_available=true", "--wait", "1m").says("no device match")
    east.device.set_properties({"sys.user.0.ce_available": "true"})
    job.says("got")


@pytest.mark.parametrize("is_clone", [False, True], ids=["rebooted", "clone"])
def test_a_newcomer_with_a_leased_phones_number(lab, east, is_clone):
    east.device.set_properties({"ro.serialno": "PHONE1"})
    newcomer = lab.add_device(android(**{"ro.serialno": "PHONE1", "boot_id": "another"}))
    east.start()
    first = east.job().says("got")
    if not is_clone:
        east.device.process.send_signal(signal.SIGSTOP)  # adb goes on listing it
    lab.plug(newcomer)
    second = east.job("--want", f"serial={newcomer.serial}", "--wait", "1m")
    if not is_clone:
        second.says(f"is busy as {east.serial}")
        east.server.detach(east.serial)
        first.process.stdin.close()
    second.says("got")


def test_labels_correct_our_guesses_and_a_star_means_all(lab, east):
    same = {"ro.serialno": "CONTAINER", "sys.boot_completed": None}
    east.device.set_properties(same)
    lab.plug(lab.add_device(android(**same)))
    labels = lab.folder / "labels"
    labels.write_text("CONTAINER no-boot-flag\n")
    proxy = east.start("--labels", labels)
    assert east.job("-n", 2).says("the same phone as").status() == 75
    assert statuses(lab) == ["free", "free"]
    labels.write_text("* no-twin no-boot-flag\n")
    east.job("-n", 2, "--wait", "1m").says("got").finish()
    labels.write_text("* out-of-service # maintenance\n")
    wait_for(lambda: statuses(lab) == ["out of service"] * 2)
    assert east.job().says("out of service: maintenance").status() == 75
    assert "never seen" not in proxy.log


def test_a_label_that_a_reset_adds_is_in_time_for_the_next_grant(lab, east):
    labels = lab.folder / "labels"
    labels.write_text("# none\n")
    reset = script(lab.folder / "reset", f'echo "$ANDROID_SERIAL out-of-service" >>{labels}')
    east.start("--labels", labels, "--reset", reset)
    job = east.job().says("got")
    waiter = east.job().says("number 1")
    job.finish()
    assert "got" not in waiter.says("out of service").log
    assert east.proxy.log.count("granted") == 1


def test_serials_with_blanks_reach_programs_and_labels_exactly(lab):
    UsbServer(lab.host, [usb_line(" LEAD", "1-1"), usb_line("ACME 5S", "1-2.3")])
    labels, seen, runner = lab.folder / "labels", lab.folder / "seen", lab.add_host("runner")
    labels.write_text("ACME 5S out-of-service\n LEAD sim\n")
    check = script(lab.folder / "check", f'echo "$ANDROID_SERIAL|$ADBPROXY_USB" >>{seen}')
    proxy = lab.start_proxy("--leases", lab.folder / "leases", "--labels", labels, "--check", check)
    job = job_at(lab, runner, "--want", "serial= LEAD", "--want", "label=sim").says("got")
    assert seen.read_text() == " LEAD|1-1\n"
    assert "Pixel 7" in job("$ADB exec-out getprop")
    assert proxy.status()["leases"][0]["serials"] == [" LEAD"]
    assert job_at(lab, runner, "--want", "serial=ACME 5S").says("out of service").status() == 75
    assert "never seen" not in proxy.log


def test_real_values_match_through_a_hub(lab, east):
    lab.plug(lab.add_device(android(**{"ro.build.characteristics": "nosdcard"})))
    east.device.set_properties({
        "ro.build.characteristics": "tablet,nosdcard", "ro.build.version.sdk_full": "36.1",
        "ro.product.cpu.abilist": None, "ro.product.cpu.abi": "x86",
        "ro.product.cpu.abi2": "armeabi-v7a"})
    east.start()
    lab.start_proxy(east.flag, "--leases", lab.folder / "hub", host=east.bob)
    east.flag = f"--lab=hub={east.bob.ip}"
    east.job("--want", "ro.build.characteristics=tablet", "--want", "abi=armeabi-v7a", "--want",
             "ro.build.version.sdk_full=36.1+").says(east.serial).finish()
    pair = east.job("--want", "ro.build.characteristics=tablet,nosdcard", "-n", 2)
    assert pair.says("fewer than 2").status() == 75


def test_a_missing_phone_shows_through_a_hub_and_not_to_a_release(lab):
    stays, hub = usb_line("A", "1-1"), lab.add_host("hub")
    server = UsbServer(lab.host, [stays, usb_line("B", "1-4.2")])
    proxy = lab.start_proxy("--leases", lab.folder / "leases", "--max-lease", "1h")
    lab.start_proxy(f"--lab=east={lab.host.ip}", "--leases", lab.folder / "hubs", host=hub)
    job = Job(lab, lab.host, f"--lab={hub.ip}", "--want", "serial=A").says("got")
    wait_for(lambda: statuses(lab) == ["leased", "free"])
    server.set_devices([stays])
    proxy.wait_for_log("device B at usb:1-4.2 is missing")
    [here], [gone] = survey(lab.host, hub.ip)
    assert (here["serial"], here["usb"]) == ("A", "usb:1-1")
    assert abs(int(here["expires"]) - int(here["since"]) - 3600_000) < 60_000
    assert int(gone.pop("since")) >= int(here["since"])
    assert gone == {"serial": "B", "lab": "east", "status": "missing", "usb": "usb:1-4.2",
                    "model": "Pixel 7"}
    for release in ("0.2.0", "0.3.0"):
        old = ROOT / f"build/release/{release}/adbproxy"
        listed = lab.host.run(old, "devices", f"--lab={hub.ip}", "--json").stdout
        assert [len(json.loads(listed)[key]) for key in ("devices", "waiters")] == [1, 0]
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
