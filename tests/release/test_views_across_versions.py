"""The last release and today's program understand each other's surveys."""
import json
import re

import pytest

from fake_server import FakeServer
from jobs import Job
from testlab import ROOT, Proxy, wait_for

pytestmark = pytest.mark.slow
RELEASE = ROOT / "build/release/O0/adbproxy"


@pytest.mark.parametrize("released", ["lab", "hub", "devices"])
def test_devices_and_waiters_show_through_a_hub(lab, released):
    binaries = dict.fromkeys(("lab", "hub", "devices"), lab.binary) | {released: RELEASE}
    phones = [f"P{n} device usb:1-{n}" for n in range(4)]
    server, middle = FakeServer(lab.host, phones), lab.add_host("hub")
    for name, host, *flags in [("lab", lab.host), ("hub", middle, f"--lab=east={lab.host.ip}")]:
        lab.proxies.append(Proxy(host, binaries[name], [
            "-l", "0.0.0.0:5038", "--leases", host.home / "leases", *flags]))
        lab.proxies[-1].wait_for_log("upstream .* is up")
    jobs = [Job(lab, lab.host, f"--lab={middle.ip}", "--want=serial=P1", "--name=ci").says(words)
            for words in ("got", "number 1", "number 2")]
    server.set_devices([phones[0], "P1 offline usb:1-1", "P2 unauthorized usb:1-2"])

    def devices(*flags):
        return lab.host.run(binaries["devices"], "devices", "-u", f"{middle.ip}:5038",
                            *flags).stdout

    def rows():
        listed = json.loads(devices("--json"))
        assert len(listed["waiters"]) == 2
        return [(each["serial"], each["state"], each["status"])
                for each in listed["devices"] + listed["missing"]]
    wait_for(lambda: rows() == [("P0", "device", "free"), ("P1", "offline", "leased"),
                                ("P2", "unauthorized", None), ("P3", None, "missing")])
    assert re.search(rb"P3 .* missing +gone for", devices())
    if released != "devices":
        assert re.search(rb"P1 .* offline, leased +ci \(", devices())
    for job in jobs:
        job.process.kill()
