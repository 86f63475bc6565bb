"""A lab grants only a device that works, and each phone only once."""
import json
import signal

import pytest

from jobs import android, holders, http, job_environment, script
from testlab import wait_for
from wire import Client


def devices_of(lab, east, *flags):
    return east.bob.run(lab.binary, "devices", east.flag, *flags).stdout.decode()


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


def second_serial(lab, device):
    """The same adbd by another address, as a phone on USB and Wi-Fi."""
    address = device.host.ip + "0"
    device.host.ip_commands(f"addr add {address}/24 dev eth0")
    return f"{address}:5555"


def test_one_phone_is_one_device(lab, east):
    east.device.set_properties({"ro.serialno": "28051FDH200ABC"})
    twin, bob = second_serial(lab, east.device), lab.remote_adb(east.bob)
    east.server.attach(twin)
    proxy = east.start()
    assert east.job("-n", 2).says("fewer than 2").says("the same phone as").status() == 75
    stream = Client(east.bob, lab.host.ip).service("exec:cat", twin)
    job = east.job("--name", "first", "--want", f"serial={east.serial}").says("got")
    with pytest.raises(ConnectionResetError):
        stream.recv(1)
    assert job("$ADB devices | grep -c 'device$'") == "1" and bob.states() == {}
    assert "leased to first" in bob.on(twin).fails("shell", "true")
    assert b"_leased_devices 1\n" in proxy.get("/metrics")[1]
    waiter = east.job("--want", f"serial={twin}").says("number 1")

    # Also after a restart, when the leased serial is not there to be asked.
    east.server.detach(east.serial)
    proxy.crash()
    proxy.start()
    waiter.says(f"{twin} is busy as {east.serial}")
    job.finish()
    assert waiter.says("got")("$ADB shell echo mine") == "mine"


def test_clones_are_two_and_an_emulators_two_names_are_one(lab, east):
    clone = lab.add_device(android(**{"ro.serialno": "CLONE1", "boot_id": "another"}))
    east.device.set_properties({"ro.serialno": "CLONE1"})
    lab.plug(clone)
    for _ in range(2):
        lab.add_emulator(android(**{"ro.serialno": "EMULATOR34X1X19X0"}))
    east.server.attach("127.0.0.1:5555")
    east.start()
    assert east.job("-n", 5).says("fewer than 5").status() == 75
    assert east.job("-n", 4).says("got")("$ADB devices | grep -c 'device$'") == "4"
    assert lab.remote_adb(east.bob).states() == {}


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
    labels.write_text(f"# mended\n{east.serial} out of service\n")
    proxy.wait_for_log("keeping the old labels: .*labels:2: write out-of-service just so")
    refused = east.job("--want", f"serial={east.serial}")
    assert refused.says("out of service: swollen <battery>").status() == 75
    waiter = east.job("--want", f"serial={east.serial}", "--wait", "1m").says("out of service")
    labels.write_text("# all is well\n")
    waiter.says("got").finish()


def test_bad_flags_and_files_stop_the_start(lab, east):
    (lab.folder / "labels").write_text("A sim\nB 1A161FDF600XYZ out-of-service\n")
    for flags, words in [(("--labels", "labels"), "need --leases"),
                         (("--leases", east.file, "--labels", lab.folder / "labels"),
                          "labels:2: '1A161FDF600XYZ' looks like a serial")]:
        done = lab.host.run(lab.binary, *flags, check=False)
        assert done.returncode != 0 and words in done.stderr.decode()
