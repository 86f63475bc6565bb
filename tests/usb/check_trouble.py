"""Phones that share a serial or have none, and phones that stop being usable."""
import pytest

from rack import Job, wait_for

LEASES = "--leases leases"
AT_ONCE = "adbproxy run --lab lab --wait 0 -- true"


def start(rack, *states, flags=LEASES, server="native"):
    rack.start_server(server)
    rack.start_proxy(flags)
    rack.wait_for_devices(*states)


def start_with_recovery(rack, *states, server="native"):
    """Its program only notes its calls. See `recoveries`."""
    rack.write("recover", '#!/bin/sh\necho "$ANDROID_SERIAL|$ADBPROXY_USB|$ADBPROXY_REASON" '
                          f">>{rack('touch calls; pwd')}/calls\n", 755)
    start(rack, *states, flags=f"{LEASES} --recover $PWD/recover", server=server)


def recoveries(rack):
    """The serial, the USB port and the reason of each call."""
    return [tuple(line.split("|")) for line in rack.read("calls").splitlines()]


def in_trouble(rack):
    return sum(rack.metric(f"{kind}_devices") for kind in ("set_aside", "missing", "unusable"))


@pytest.mark.parametrize("own, other, via_hub", [(1, 3, False), (3, 1, False), (1, 3, True)])
def test_a_job_keeps_its_phone_when_one_with_the_same_serial_comes(rack, own, other, via_hub):
    rack.add_phone("own", own, serial="SAME")
    start(rack, "device")
    if via_hub:
        rack.client.start("adbproxy -l 6000 --lab east=lab --leases hub-leases").says(" is up")
    job = Job(rack.client, "--lab 127.0.0.1:6000") if via_hub else rack.job()
    newcomer = rack.add_phone("newcomer", other, serial="SAME")
    rack.wait_for_devices("device", "device")
    assert job("adb shell getprop name; adb get-devpath").split() == ["own", f"usb:{own}-1"]
    assert job("adb devices").count("\tdevice") == 1

    newcomer.unplug()
    rack.wait_for_devices("device")
    assert job("adb shell getprop name") == "own"
    assert job.finish() == 0


def test_two_phones_with_one_serial_show_their_own_ports_and_why_they_are_not_leased(rack):
    rack.add_phone("one", 1, serial="SAME")
    rack.add_phone("two", 3, serial="SAME")
    start(rack, "device", "device")
    assert rack.client.run(AT_ONCE)[0] == 75
    for rows in (rack.devices(), rack.status()["devices"]):
        assert sorted(row["usb"] for row in rows) == ["usb:1-1", "usb:3-1"]
        assert "free" not in [row["status"] for row in rows]
    assert all("serial" in f"{row['status']} {row['problem']}" for row in rack.devices())


@pytest.mark.parametrize("server", ["native", "libusb"])
def test_a_phone_without_a_serial_is_not_leased(rack, server):
    rack.add_phone("one", 1, serial="")
    start(rack, "device", flags=f"{LEASES} --device-ports 6100-6101", server=server)
    assert rack.client.run(AT_ONCE)[0] == 75
    row, = rack.status()["devices"]
    assert row["port"] is None and "it has no serial" in row["port_problem"]


@pytest.mark.parametrize("server", ["native", "libusb"])
def test_no_recovery_runs_for_a_port_that_another_phone_has(rack, server):
    dead, witness = rack.add_phone("dead", 1), rack.add_phone("witness", 2)
    start_with_recovery(rack, "device", "device", server=server)
    dead.unplug()
    rack.add_phone("new", 1)
    job = rack.job("--want serial=NEW --wait 2m")
    # This one is missed later, so its recovery is due after that of the dead phone.
    witness.unplug()
    wait_for(lambda: ("WITNESS", "2-1", "missing") in recoveries(rack), "the witness's recovery")
    assert "1-1" not in [port for _, port, _ in recoveries(rack)]
    assert job("adb shell getprop name") == "new"
    assert job.finish() == 0


def lose_power(phone):
    """Behind the kernel's back, as a failing hub would."""
    phone.rack(f"uhubctl --nosysfs --location {phone.port} --ports 1 --action off")


@pytest.mark.parametrize("fault", [lambda phone: phone.hang(), lose_power], ids=["hang", "power"])
def test_a_phone_that_keeps_coming_back_offline_is_recovered(rack, fault):
    phone = rack.add_phone("one", 1)
    start_with_recovery(rack, "device")

    def wait_for_flaps(count):
        def connections():
            return rack.server.log.count("ONE: read thread spawning")
        goal = connections() + count
        wait_for(lambda: connections() >= goal, "adb to try the phone again")
    try:
        fault(phone)
        wait_for_flaps(2)
        assert in_trouble(rack) == 1
        serial, port, reason = wait_for(lambda: recoveries(rack), "a recovery")[0]
        assert (serial, port) == ("ONE", "1-1")
        # Without power it is listed only for moments, so it can be either.
        assert "offline" in reason or (fault is lose_power and reason == "missing")

        def lines():
            return [line for line in rack.proxy.log.splitlines() if "recover" not in line]
        before = len(lines())
        wait_for_flaps(4)
        assert len(lines()) - before < 4, "a line for each flap"
        assert in_trouble(rack) == 1
    finally:
        rack("uhubctl --nosysfs --location 1 --ports 1 --action on")
    phone.reboot()
    assert rack.job("--wait 2m").finish() == 0
    assert in_trouble(rack) == 0


def test_a_phone_that_a_job_leaves_in_recovery_is_recovered(rack):
    phone = rack.add_phone("one", 1)
    start_with_recovery(rack, "device")
    job = rack.job()
    phone.reboot("recovery")
    job("adb wait-for-recovery")
    assert recoveries(rack) == [], "it is still the job's"
    job.finish()

    serial, port, reason = wait_for(lambda: recoveries(rack), "a recovery")[0]
    assert (serial, port) == ("ONE", "1-1") and "recovery" in reason
    assert in_trouble(rack) == 1
    phone.reboot()
    assert rack.job("--wait 2m").finish() == 0
    assert in_trouble(rack) == 0
