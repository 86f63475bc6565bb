"""The ways from a job to a lab, with the faults that can befall each."""
import pytest

from jobs import Job
from testlab import wait_for
from tls_lab import join, start_hub, start_tls_lab

WAYS = ["plain", "tls", "hub", "joined"]
CAUSES = {"unplug": "the device went away", "device": "the device went away",
          "server": "the lab's adb server stopped",
          "lab crash": "the lab's adbproxy was restarted",
          "lab stop": "the lab's adbproxy was restarted",
          "hub crash": "the hub's adbproxy was restarted",
          "hub stop": "the hub's adbproxy was restarted"}


def on_ways(*ways):
    """Runs a test on each way. `make test` takes only the last."""
    slow = [pytest.param(way, marks=pytest.mark.slow) for way in ways[:-1]]
    return pytest.mark.parametrize("way", [*slow, ways[-1]])


every_way = on_ways(*WAYS)


class Way:
    """`hops` has the hosts at the ends of each connection, the one that dials first."""

    def __init__(self, lab, runner, name, *flags):
        self.lab, self.runner, self.hub = lab, runner, None
        flags = ("--leases", lab.folder / "leases", *flags)
        self.hops = [(runner, lab.host)]
        if name == "plain":
            self.far, self.address = lab.start_proxy(*flags), lab.host.ip
        elif name == "tls":
            self.far = start_tls_lab(lab, [runner], *flags)
            self.address = self.far.pinned
        else:
            self.start_with_hub(lab.add_host("hub"), name == "joined", flags)
        self.wait_until_whole()

    def start_with_hub(self, middle, is_joined, flags):
        lab, leases = self.lab, ("--leases", self.lab.folder / "hub-leases")
        if is_joined:
            self.hub = start_hub(lab, middle, [self.runner], *leases)
            self.far, self.address = join(lab, self.hub, *flags), self.hub.pinned
        else:
            self.far, self.address = lab.start_proxy(*flags), middle.ip
            self.hub = lab.start_proxy("--lab", f"east={lab.host.ip}", *leases, host=middle)
        self.hops = [(self.runner, middle), (lab.host, middle) if is_joined else (middle, lab.host)]

    def job(self, text, *flags):
        return Job(self.lab, self.runner, "--lab", self.address, *flags, command=("sh", "-c", text))

    def faults(self):
        return [name for name in CAUSES if self.hub or not name.startswith("hub")]

    def wait_until_whole(self):
        def lists_all(proxy):
            states = [device["state"] for device in proxy.status()["devices"]]
            return proxy.healthy() and states == ["device"] * len(self.lab.devices)
        # A lease whose release was lost with its hub hides the device until it has run out.
        wait_for(lambda: lists_all(self.far) and lists_all(self.hub or self.far), "all devices",
                 patience=120)

    def strike(self, fault, device=None):
        """Causes a fault, and mends it."""
        lab, device = self.lab, device or self.lab.devices[0]
        if fault == "server":
            lab.server.stop()
            lab.server.start()
            for each in lab.devices:
                lab.plug(each)
        elif fault in ("unplug", "device"):
            if fault == "device":
                device.stop()
            lab.unplug(device)
            if fault == "device":
                device.start()
            lab.plug(device)
        else:
            which, how = fault.split()
            proxy = self.hub if which == "hub" else self.far
            getattr(proxy, how)()
            proxy.start()
        self.wait_until_whole()


def open_way(lab, east, way, *flags):
    """Gives the proxy that jobs dial."""
    east.start(*flags)
    if way == "lab":
        return east.proxy
    host = lab.add_host("hub")
    hub = lab.start_proxy(east.flag, "--leases", lab.folder / "hub-leases", host=host)
    east.flag, east.url = f"--lab=hub={host.ip}", f"{host.ip}:5038/leases"
    return hub
