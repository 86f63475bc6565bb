"""One phone is leased once, under whichever serials it appears."""
import signal

import pytest

from deadlines import wait_until_saved
from fake_server import FakeServer, UsbServer, usb_line
from jobs import Job, android
from testlab import wait_for
from wire import Client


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


def test_another_spelling_of_its_address_reaches_no_leased_device(lab, east):
    lab.add_emulator()
    east.start()
    job, bob = east.job("-n", 2).says("got"), Client(lab.host, "127.0.0.1")
    for tail in (" ", "x"):
        assert bob.reply(f"host:disconnect:{east.serial}{tail}").startswith(b"FAIL")
    for alias in ("[::ffff:10.8.1.2]:5555", "10.8.1.2:+5555", "localhost:5555", "127.0.0.9"):
        assert b"is leased to" in bob.reply(f"host:connect:{alias}")
    assert job("$ADB devices | grep -c 'device$'") == "2" and len(east.server.adb.states()) == 2


def test_a_held_device_keeps_its_name_and_twins_are_not_leased(lab):
    same = "SAME device usb:1"
    east = FakeServer(lab.host, [same, "TWIN device usb:2", "TWIN device usb:3"], 6001)
    west = FakeServer(lab.host, [], 6002)
    hub = lab.start_proxy("--lab", "east=127.0.0.1:6001", "--lab", "west=127.0.0.1:6002",
                          "--leases", lab.folder / "leases")

    def listed():
        return [d["serial"] for d in hub.status()["devices"] if "SAME" in d["serial"]]
    wait_for(lambda: listed() == ["SAME"])
    west.set_devices([same])
    job = Job(lab, lab.host, "--lab", "hub=127.0.0.1", "--want", "lab=hub/west", "--wait", 60)
    job.says("got west.SAME")
    twin = Job(lab, lab.host, "--lab", "127.0.0.1", "--want", "serial=TWIN")
    assert twin.says("without a serial of its own").status() == 75
    west.set_devices([])
    east.set_devices([])
    wait_for(lambda: listed() == [])
    west.set_devices([same])
    wait_for(lambda: job("$ADB devices").endswith("west.SAME device"))


def test_a_lease_stays_with_its_phone_among_namesakes(lab):
    own, other, moved = (usb_line("SAME", port) for port in ("3-1", "1-1", "2-1"))
    server = UsbServer(lab.host, [own])
    proxy = lab.start_proxy("--leases", lab.folder / "leases")
    job = Job(lab, lab.add_host("runner"), f"--lab={lab.host.ip}").says("got")

    def check(listed, reached):
        server.set_devices(listed)
        wait_for(lambda: {each["transport_id"] for each in proxy.status()["devices"]}
                 == set(server.devices))

        def is_reached():
            answer = job("$ADB exec-out getprop")
            assert "usb:1-1" not in answer
            return reached in answer
        wait_for(is_reached)
    check([other, own], "usb:3-1")
    wait_until_saved(proxy)
    proxy.crash()
    proxy.start()
    check([other, own], "usb:3-1")
    check([other], "not found")
    check([other, moved], "usb:2-1")
    job.process.stdin.close()
    job.status()
    server.set_devices([other])
    Job(lab, lab.host, f"--lab={lab.host.ip}", "--wait=1m").says("got")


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
