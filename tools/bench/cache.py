"""Repeat installs of two real packages over an uplink of 20 Mbit/s, with and without --cache."""
import os
import shlex
import shutil
from functools import partial
from pathlib import Path
from typing import Callable

from testlab import TOOLS, Adb, Device, Lab, wait_for
from testlab.adb import environment, program
from testlab.hosts import kill
from testlab.sshd import start_sshd

from .measure import FEW_ROUNDS, HALF_ROUNDS, OURS, column, in_turns, row, row_alone, timed
from .network import FAR_LAB, add_far_host

CACHE = ("--cache", "256M")
RSYNC = TOOLS / "rsync/usr/bin/rsync"
WITHOUT = "no cache"


def package(version: str) -> Path:
    return TOOLS / f"uiautomator2-{version}/apks/appium-uiautomator2-server-v{version}.apk"


PREVIOUS, NEXT = package("10.6.4"), package("10.6.6")


def check_installed(device: Device, apk: Path) -> None:
    assert device.installed() == [apk.read_bytes()], "the device got other bytes"
    device.uninstall_all()


class Uplink:
    """Each way is timed with its connection already made, and with nothing else to go by."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.far = add_far_host(lab, megabits=20)
        self.ssh = [*start_sshd(lab.host, FAR_LAB), "-S", self.far.home / "master"]

    def from_fresh_proxy(self, device: Device, *words: object) -> float:
        proxy = self.lab.start_client_proxy(self.far, to=f"{FAR_LAB}:5038")
        seconds = timed(partial(Adb(self.far).on(device.serial), *words))
        proxy.stop()
        return seconds

    def install(self, device: Device, apk: Path) -> float:
        seconds = self.from_fresh_proxy(device, "install", apk)
        check_installed(device, apk)
        return seconds

    def push(self, device: Device, apk: Path) -> float:
        copy = self.lab.folder / "pushed"
        seconds = self.from_fresh_proxy(device, "push", apk, copy)
        assert copy.read_bytes() == apk.read_bytes(), "the device got other bytes"
        copy.unlink()
        return seconds

    def with_cache(self) -> tuple[float, ...]:
        """The first install, the same again, the next release, and a second push."""
        one, other = self.lab.devices
        proxy = self.lab.start_proxy(*CACHE)
        times = self.install(one, PREVIOUS), self.install(other, PREVIOUS), self.install(one, NEXT)
        self.push(one, PREVIOUS)
        again = self.push(other, PREVIOUS)
        proxy.stop()
        return *times, again

    def without_cache(self) -> tuple[float, ...]:
        """The same four. Nothing is kept, so a first time stands for a second."""
        device = self.lab.devices[0]
        proxy = self.lab.start_proxy()
        first = self.install(device, PREVIOUS)
        times = first, first, self.install(device, NEXT), self.push(device, PREVIOUS)
        proxy.stop()
        return times

    def rsync_and_install(self, *options: str) -> float:
        device, there = self.lab.devices[0], self.lab.folder / "app.apk"
        shutil.copy(PREVIOUS, there)
        master = self.far.start("ssh", *self.ssh, "-MN", "lab", log=self.far.home / "ssh.log")
        wait_for((self.far.home / "master").exists, "ssh to log in")
        install = ["env", *(f"{key}={value}" for key, value in environment(34).items()),
                   str(program(34)), "-s", device.serial, "install", str(there)]
        steps: list[Callable[[], object]] = [
            partial(self.far.run, RSYNC, *options, "--ignore-times", f"--rsync-path={RSYNC}", "-e",
                    shlex.join(map(str, ["ssh", *self.ssh])), NEXT, f"lab:{there}"),
            partial(self.far.run, "ssh", *self.ssh, "lab", shlex.join(install))]
        seconds = sum(map(timed, steps))
        kill(master)
        (self.far.home / "master").unlink()
        check_installed(device, NEXT)
        return seconds


def new_data_nearby(lab: Lab) -> None:
    size, source, copy = 256 << 20, lab.folder / "random", lab.folder / "copy"
    client, ways = lab.add_host("client"), {}
    for name, port, flags in ((OURS, 6001, CACHE), (WITHOUT, 6002, ())):
        lab.start_proxy("-l", f"0.0.0.0:{port}", *flags)
        lab.start_proxy("-l", port, "-u", f"{lab.host.ip}:{port}", host=client)
        ways[name] = Adb(client, "-P", port).on(lab.devices[0].serial)

    def push(adb: Adb) -> float:
        source.write_bytes(data := os.urandom(size))
        seconds = timed(partial(adb, "push", "-Z", source, copy))
        assert copy.read_bytes() == data, "the device got other bytes"
        copy.unlink()
        return seconds
    results = in_turns({name: partial(push, adb) for name, adb in ways.items()}, HALF_ROUNDS)
    row_alone("256 MiB of new random data, nearby", "MB/s",
              [size / 1e6 / seconds for seconds in results[OURS]], [200], more_is_better=True)
    row("The same, as time", "s", results)


def cache(lab: Lab) -> None:
    lab.start_server(devices=2)
    uplink = Uplink(lab)
    results = in_turns({OURS: uplink.with_cache, WITHOUT: uplink.without_cache}, FEW_ROUNDS)
    row("First install, 20 Mbit/s and 40 ms", "s", column(results, 0), (1.1, 1.0))
    row("The same file again, on another device", "s", column(results, 1), (0.1, 0.05))
    row("The next release", "s", column(results, 2), [0.15])
    rsync = in_turns({"rsync": partial(uplink.rsync_and_install),
                      "rsync -z": partial(uplink.rsync_and_install, "-z")}, FEW_ROUNDS)
    row("The same, against rsync over ssh and an install", "s",
        {OURS: column(results, 2)[OURS], **rsync}, (None, 1.0))
    row("`adb push` of the same file again, compressed", "s", column(results, 3), (0.15, 0.08))
    new_data_nearby(lab)
