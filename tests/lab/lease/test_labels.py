"""The labels file, and the values that --want matches."""
import json

import pytest

from fake_server import UsbServer, usb_line
from jobs import android, script
from surveys import job_at, statuses
from testlab import wait_for


def devices_of(lab, east, *flags):
    return east.bob.run(lab.binary, "devices", east.flag, *flags).stdout.decode()


@pytest.mark.parametrize("hub", [False, True], ids=["direct", "hub"])
def test_labels_select_and_take_out_of_service(lab, east, hub):
    other, labels = lab.add_device(android(**{"ro.serialno": "USB2"})), lab.folder / "labels"
    lab.plug(other)
    labels.write_text(f"{east.serial} sim camera # top shelf\r\nUSB2 SIM\r\nTYPO sim\r\n", "utf-16")
    proxy = east.start("--labels", labels)
    proxy.wait_for_log("labels: this lab has never seen TYPO\n")
    if hub:
        lab.start_proxy(east.flag, "--leases", lab.folder / "hub", host=east.bob)
        east.flag = f"--lab=hub={east.bob.ip}"
    east.job("--want", "label=nfc,Sim", "-n", 2).says("got").finish()
    assert east.job("--want", "label=nfc").says("label=sim,camera").status() == 75
    job = east.job("--want", "label=sim", "--want", "label=camera").says(east.serial)

    labels.write_text(f"{east.serial} out-of-service # swollen <battery>\n")
    wait_for(lambda: "swollen <battery>" in devices_of(lab, east))
    assert "swollen <battery>" in json.dumps(json.loads(devices_of(lab, east, "--json")))
    assert job("$ADB shell echo finishing") == "finishing"
    job.finish()
    labels.write_text(f"# a slip\n{east.serial} out of service\nUSB2 nfc\n")
    proxy.wait_for_log("labels:2: write out-of-service just so")
    refused = east.job("--want", f"serial={east.serial}")
    assert refused.says("out of service: until line 2 of the labels is mended").status() == 75
    east.job("--want", "label=nfc").says(other.serial).finish()
    waiter = east.job("--want", f"serial={east.serial}", "--wait", "1m").says("out of service")
    labels.write_text("# all is well\n")
    waiter.says("got").finish()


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
