"""The package under systemd and udev, set up with the manual's own text."""
import re

import pytest

from manual import example
from rack import Rack, wait_for

DEB, DEFAULTS = "/srv/adbproxy.deb", "/etc/default/adbproxy"
PAGE = "adbproxy-lab.7"
RULE = "/lib/udev/rules.d/60-adbproxy.rules"
UNKNOWN_VENDOR = "2d95"  # Debian's own rules for phones lack it
HELLO = "adbproxy run --lab lab --wait 4m -- adb shell echo hello"


@pytest.fixture(scope="module")
def lab(machine):
    """A host on which the manual's first commands were typed, with a phone plugged in before."""
    with Rack(machine, path="") as rack:
        rack.phone = rack.add_phone("one", 1, vendor=UNKNOWN_VENDOR)
        rack("udevadm settle; apt-get -qq update")
        block = example(PAGE, "echo hello")
        commands = re.findall(r"^(lab#|client\$) (.*\n(?: .*\n)*)", block, re.M)
        rack.printed = []
        for prompt, command in commands:
            host = rack if prompt == "lab#" else rack.client
            rack.printed.append(host("export DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1\n"
                                     + re.sub(r"\./adbproxy_\S+deb", DEB, command)))
        yield rack
        print(rack("journalctl -n 100 -u adbproxy -u adb-server"))
        rack("dpkg --purge adbproxy; rm -rf /etc/systemd/system/adbproxy.service.d\n"
             "uhubctl --nosysfs --location 1 --ports 1 --action on")


def processes(lab):
    return lab("systemctl show --value -p MainPID adbproxy adb-server").split()


def add_options(lab, options):
    lab(f"sed -i '$s|\"$| {options}\"|' {DEFAULTS}; systemctl restart adbproxy")


def test_five_commands_lead_to_a_job_on_a_phone_that_was_plugged_in_first(lab):
    assert len(lab.printed) == 5 and lab.printed[-1].splitlines()[-1] == "hello"
    assert lab(f"stat -c %U /proc/{processes(lab)[1]}") == "adb"
    assert lab.run(f"grep -il {UNKNOWN_VENDOR} /lib/udev/rules.d/*android*")[0] == 1
    # The rule opens nothing else, such as the hub.
    assert lab("stat -c %G /dev/bus/usb/001/*").split() == ["root", "plugdev"]


def test_only_root_and_the_service_can_read_the_secrets(lab):
    token = "/var/lib/adbproxy/console-token"
    lab(f"echo secret >token; install -m 644 token {token}")
    add_options(lab, f"--console-token {token}")
    for path in (DEFAULTS, "/run/adbproxy.env", token):
        assert "Permission denied" in lab.run(f"setpriv --reuid=adb cat {path}")[1]


def test_an_upgrade_mends_no_permissions_and_cuts_no_job(lab):
    def forget_the_rule(phone):
        lab(f"rm {RULE}; udevadm control --reload")
        phone.unplug()
        phone.plug(phone.port)
        lab.wait_until(f"adb devices | grep -q '^{phone.serial}.no permissions'")
    forget_the_rule(lab.phone)
    lab(f"chmod 644 {DEFAULTS}; dpkg -i {DEB}")
    assert lab(f"stat -c %a {DEFAULTS}") == "600"
    job = lab.job("--wait 2m")

    second, before = lab.add_phone("two", 2, vendor=UNKNOWN_VENDOR), processes(lab)
    forget_the_rule(second)
    assert "replug the phones" in lab(f"dpkg -i {DEB}")
    # needrestart now finds the old program, which drains, and an adb with a replaced library.
    lab("cd /usr/lib/*/android; cp libbase.so.0 updated; mv updated libbase.so.0")
    deferred = lab("needrestart -l -r a").partition("Service restarts being deferred")[2]
    assert "adbproxy.service" in deferred and "adb-server.service" in deferred
    assert processes(lab) == before
    assert job("adb shell getprop name") == "one"
    assert job.finish() == 0

    second.unplug()
    second.plug(2)
    assert lab("adb -s TWO wait-for-device shell getprop name") == "two"
    second.unplug()


def test_the_manuals_recovery_switches_the_phones_port(lab):
    lab("mkdir -p /usr/local/bin /etc/systemd/system/adbproxy.service.d /etc/udev/rules.d")
    lab.write("/usr/local/bin/recover-device", example(PAGE, "--action cycle"), 755)
    lab.write("/etc/systemd/system/adbproxy.service.d/override.conf", example(PAGE, "[Service]"))
    lab.write("/etc/udev/rules.d/52-hubs.rules", example(PAGE, "bDeviceClass"))
    lab("systemctl daemon-reload; udevadm trigger --subsystem-match=usb; udevadm settle")
    add_options(lab, "--recover /usr/local/bin/recover-device")
    assert lab.client(HELLO).endswith("hello")

    # Only the script can switch the port on again.
    lab("uhubctl --nosysfs --location 1 --ports 1 --action off")
    wait_for(lambda: lab.metric("missing_devices") + lab.metric("unusable_devices"), "the loss")
    assert lab.client(HELLO).endswith("hello")
    assert lab.metric("missing_devices") == 0
