"""The lab itself. adbd is a shell without a password, so the lab must contain it."""
import os
import signal
import sys
import time
from pathlib import Path

import pytest

from testlab import ROOT, Host, wait_for


@pytest.mark.plain_only
def test_adbd_cannot_use_vsock(lab):
    assert "Seccomp:\t2" in Path(f"/proc/{lab.add_device().process.pid}/status").read_text()
    tried = lab.host.run(sys.executable, ROOT / "tools/testlab/no_vsock.py", sys.executable, "-c",
                         "import socket; socket.socket(socket.AF_VSOCK)", check=False)
    assert b"Address family not supported" in tried.stderr


def test_only_a_frozen_proxy_is_continued(lab):
    lab.start_server(devices=0)
    for _ in range(5):
        proxy = lab.start_proxy()
        proxy.signal(signal.SIGSTOP)
        assert proxy.frozen()
        proxy.signal(signal.SIGTERM)
        deadline = time.monotonic() + 60
        while proxy.process.poll() is None and time.monotonic() < deadline:
            proxy.signal(signal.SIGCONT)
        proxy.stop()


@pytest.mark.plain_only
def test_properties(lab):
    adb, device = lab.start_server().adb, lab.devices[0]
    assert "not found" in adb.fails("shell", "getprop")
    device.set_properties({"ro.product.model": "Pixel [7]", "sys.boot_completed": 0})
    device.set_properties({"sys.boot_completed": 1})
    assert adb("shell", "getprop") == "[ro.product.model]: [Pixel [7]]\n[sys.boot_completed]: [1]"
    assert adb("shell", "getprop ro.product.model; getprop ro.product usual") == "Pixel [7]\nusual"


@pytest.mark.plain_only
def test_a_short_or_uncommitted_package_is_not_installed(lab):
    adb, device = lab.start_server().adb, lab.devices[0]
    assert "Failure" in adb.fails("shell", "echo short | cmd package install -S 100")
    session = adb("shell", "cmd package install-create").split("[")[1].rstrip("]")
    adb("shell", f"echo 123 | cmd package install-write -S 3 {session} base.apk -")
    assert device.installed() == []
    adb("shell", f"cmd package install-commit {session}")
    assert device.installed() == [b"123"]


@pytest.mark.plain_only
@pytest.mark.parametrize("version", [29, 34])
def test_each_lab_host_has_its_own_devices_and_emulator(lab, version):
    lab.start_server(devices=0)
    west = lab.add_lab_host("west", properties={"at": "west"}, version=version)
    emulators = [lab.add_emulator({"at": host.name}, host) for host in (lab.host, west.host)]
    assert west.server.adb.states() == {west.devices[0].serial: "device", "emulator-5554": "device"}
    assert west.server.adb.on(west.devices[0].serial)("shell", "getprop at") == "west"
    for emulator in emulators:
        assert "Seccomp:\t2" in Path(f"/proc/{emulator.process.pid}/status").read_text()
        adb = lab.server_of(emulator).adb.on("emulator-5554")
        adb("reboot")
        assert lab.stand_in(emulator).wait_for_boot() == "reboot:"
        lab.stand_in(emulator).end_boot()
        lab.unplug(emulator)
        adb.fails("shell", "true")
        lab.plug(emulator)
        assert adb("shell", "getprop at") == emulator.lab_host.name


@pytest.mark.plain_only
def test_a_device_can_boot_without_leaving_the_list(lab):
    adb, device = lab.start_server().adb, lab.devices[0]
    stand_in, listed = lab.stand_in(device), adb("devices", "-l")
    adb("reboot", "recovery")
    assert stand_in.wait_for_boot(unplug=False) == "reboot:recovery"
    assert adb.states() == {device.serial: "offline"}
    stand_in.end_boot()
    assert adb("devices", "-l") == listed


@pytest.mark.plain_only
def test_an_emulators_console_serves_adb_emu_and_reads_lines_as_the_real_one(lab):
    adb = lab.start_server(devices=0).adb
    console = lab.consoles[lab.add_emulator(console_token="secret")]
    adb("emu", "geo", "fix", 1, 2)  # without the token
    console.token_file.write_text("secret")
    assert adb("emu", "avd", "name").split() == [console.name, "OK"]
    with lab.host.connect("::1", console.port) as sock:
        sock.sendall(b"auth secret\nk\ri\rll\nping\0 x\n" + b"x" * 4095 + b"rotate\nquit\nfold\n")
        assert sock.makefile("rb").read().endswith(b"I am alive!\r\nOK\r\nOK\r\n")
    assert console.executed == ["avd name", "kill", "ping", "rotate"]


def test_a_host_ends_what_its_processes_have_left_behind(tmp_path):
    host = Host("host", tmp_path)
    pid = int(host.run("sh", "-c", "setsid sleep 999 >/dev/null 2>&1 & echo $!").stdout)
    host.close()
    wait_for(lambda: not os.path.exists(f"/proc/{pid}"), "the leftover to end")
