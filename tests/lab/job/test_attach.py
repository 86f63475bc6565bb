"""`adbproxy attach`: a lab's phone in the user's own adb server."""
import os
import re
import signal
import subprocess

import pytest

from jobs import Job, android, holders, http, job_environment
from testlab import Adb, AdbServer, wait_for
from testlab.adb import program
from ways import Way, every_way
from wire import Echo

ADB_ON_PATH = {"PATH": f"{program(34).parent}:{os.environ['PATH']}"}


class Attach(Job):
    def __init__(self, lab, east, *flags, env=None):
        host = east.alice
        self.log_file = host.home / f"attach-{len(host.processes)}.log"
        self.process = host.start(lab.binary, "attach", east.flag, *flags, log=self.log_file,
                                  env=job_environment(**ADB_ON_PATH | (env or {})),
                                  stdout=subprocess.PIPE)

    def lines(self):
        """Standard output ends when all devices are attached."""
        return self.process.stdout.read().decode().splitlines()

    def interrupt(self):
        self.process.send_signal(signal.SIGINT)
        assert self.status() == 0, self.log


def is_online(adb, serial):
    return adb.states().get(serial) == "device"


@every_way
def test_a_phone_beside_ones_own_emulator(lab, east, way):
    lab.plug(lab.add_device(android(model="Other")))
    route = Way(lab, east.alice, way)
    east.flag, east.proxy = f"--lab={route.address}", route.far
    own = lab.servers[east.alice] = AdbServer(east.alice)
    lab.add_emulator(android(model="Own"), east.alice)
    attach = Attach(lab, east, "--want", "model=Pixel*", "--name=desk")
    [serial] = attach.lines()
    assert re.fullmatch(r"localhost:\d+", serial) and "adbproxy: got " in attach.log
    assert own.adb.states() == {"emulator-5554": "device", serial: "device"}
    assert holders(east.proxy) == ["desk"]

    adb, echo = own.adb.on(serial), Echo(east.alice, ip="127.0.0.1")
    assert adb("shell", "getprop", "ro.product.model") == "Pixel 7"
    adb("reverse", "tcp:7000", echo.spec)
    adb("forward", "tcp:8000", "tcp:7000")
    echo.check(east.alice.connect("127.0.0.1", 8000))

    attach.interrupt()
    assert own.adb.states() == {"emulator-5554": "device"}
    wait_for(lambda: not holders(east.proxy) and not east.device.host.listens_on(7000))


@pytest.mark.parametrize("version", [34, 29])
def test_the_phone_returns_to_a_restarted_server_until_adb_disconnect(lab, east, version):
    east.start()
    own = AdbServer(east.alice, version)
    attach = Attach(lab, east)
    [serial] = attach.lines()
    for stop in (own.stop, lambda: (own.adb("kill-server"), own.process.wait())):
        stop()
        own.start()
        wait_for(lambda: is_online(own.adb, serial))
        assert own.adb("shell", "echo", "hi") == "hi" and attach.process.poll() is None
    own.adb("disconnect", serial)
    assert attach.status() == 0 and "so the lease ends" in attach.log
    assert own.adb.states() == {} and holders(east.proxy) == []


def test_the_phone_leaves_and_returns_as_on_usb(lab, east):
    stand_in = lab.stand_in(east.device)
    east.start()
    adb = AdbServer(east.alice).adb
    attach = Attach(lab, east)
    [serial] = attach.lines()

    def check_absence(end):
        wait_for(lambda: adb.states() == {})
        adb("reconnect", "offline")  # as Appium does
        end()
        assert adb("-s", serial, "wait-for-device", "shell", "echo", "hi") == "hi"
    adb("reboot")
    stand_in.wait_for_boot()
    check_absence(stand_in.end_boot)
    east.proxy.stop()
    check_absence(east.proxy.start)
    attach.interrupt()


def test_after_a_crash_the_same_command_takes_its_kept_lease_over(lab, east):
    east.start()
    adb = AdbServer(east.alice).adb
    crashed = Attach(lab, east, "--keep=4h")
    crashed.lines()
    crashed.process.kill()
    again = Attach(lab, east, "--keep=4h", "--wait=1m")
    [serial] = again.lines()
    assert adb.on(serial)("shell", "echo", "hi") == "hi" and len(holders(east.proxy)) == 1
    again.interrupt()
    assert holders(east.proxy) == []


def test_it_starts_the_server_that_adbs_variables_name(lab, east):
    east.start()
    attach = Attach(lab, east, env={"ANDROID_ADB_SERVER_PORT": "5040"})
    [serial] = attach.lines()
    assert not east.alice.listens_on(5037) and is_online(Adb(east.alice, "-P", 5040), serial)
    attach.interrupt()
    assert east.alice.listens_on(5040)


@pytest.mark.parametrize("end", ["disconnect $serial", "reconnect"])
def test_one_lease_spans_several_steps_of_a_script(lab, east, end):
    east.start()

    def step(text):
        return east.alice.run("sh", "-ec", text, env=job_environment(**ADB_ON_PATH)).stdout.decode()
    log = lab.folder / "attach.log"
    serial = step(f"serial=$({lab.binary} attach {east.flag} 2>{log} &); echo $serial").strip()
    assert step(f"adb -s {serial} shell echo hi") == "hi\n" and len(holders(east.proxy)) == 1
    step(f"serial={serial}; adb {end}")
    wait_for(lambda: "so the lease ends" in log.read_text() and not holders(east.proxy))


def test_several_devices_stay_leased_until_the_last_is_disconnected(lab, east):
    lab.plug(lab.add_device(android()))
    east.start()
    adb = AdbServer(east.alice).adb
    attach = Attach(lab, east, "-n", 2)
    first, second = attach.lines()
    adb("disconnect", first)
    attach.says("stays leased")
    assert adb.states() == {second: "device"} and len(holders(east.proxy)) == 1
    adb("disconnect")
    assert attach.status() == 0


def test_with_an_address_it_only_serves_the_port(lab, east):
    east.start()
    attach = Attach(lab, east, "-l", f"{east.alice.ip}:6100")
    serial = f"{east.alice.ip}:6100"
    assert attach.lines() == [f"adb connect {serial}"] and not east.alice.listens_on(5037)
    other = AdbServer(east.bob)
    other.attach(serial)
    assert other.adb("shell", "getprop", "ro.product.model") == "Pixel 7"
    attach.interrupt()
    assert holders(east.proxy) == []


def test_without_a_device_it_gives_no_success(lab, east):
    east.start("--admin", "127.0.0.1")
    adb = AdbServer(east.alice).adb
    holder = Attach(lab, east)
    holder.lines()
    waiter = Attach(lab, east).says("number 1")
    waiter.process.send_signal(signal.SIGINT)
    assert waiter.status() == -signal.SIGINT and waiter.lines() == []
    assert Attach(lab, east, "--wait=0").status() == 75

    [lease] = east.proxy.status()["leases"]
    assert http(lab.host, "DELETE", f"127.0.0.1:5038/leases/{lease['id']}")[0] == 200
    assert holder.status() == 75 and "the lease has ended" in holder.log and adb.states() == {}


def test_what_is_wrong_on_this_host_is_said_before_the_queue(lab, east):
    east.start()

    def check(words, *flags, **env):
        attach = Attach(lab, east, *flags, env=env)
        assert attach.status() == 1 and words in attach.log
    check("no adb server runs", PATH="/missing")
    check("not on this host's loopback", ADB_SERVER_SOCKET=f"tcp:{lab.host.ip}:5038")
    lab.start_client_proxy(east.alice)
    check("is served by an adbproxy")
    check("Address already in use", "-l", 5037)
    assert "granted" not in east.proxy.log
