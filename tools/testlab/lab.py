"""The network: clients and the lab host on one switch, each device on a cable to the lab host."""
import contextlib
import signal
from pathlib import Path
from typing import Any, Optional

from .adb import Adb, AdbServer, Device
from .hosts import ROOT, Host, wait_for
from .proxy import Proxy


class Lab:
    def __init__(self, folder: Path, binary: Path = ROOT / "build/adbproxy") -> None:
        self.folder = folder
        self.binary = binary
        self.hosts: list[Host] = []
        self.proxies: list[Proxy] = []
        self.devices: list[Device] = []
        self.switch = self.add_bare_host("switch")
        self.switch.ip_commands("link add lan type bridge mcast_snooping 0", "link set lan up")
        self.host = self.add_host("lab")

    def add_bare_host(self, name: str, ip: str = "") -> Host:
        self.hosts.append(Host(name, self.folder, ip))
        return self.hosts[-1]

    def add_host(self, name: str) -> Host:
        number = len(self.hosts)
        host = self.add_bare_host(name, f"10.9.0.{number}")
        host.ip6 = f"fd09::{number}"
        self.switch.cable(f"port{number}", host, "eth0")
        self.switch.ip_commands(f"link set port{number} master lan")
        # A link-local address would appear a second later, and Chromium cancels its loads at that.
        host.ip_commands("link set eth0 addrgenmode none", f"addr add {host.ip}/24 dev eth0",
                         f"addr add {host.ip6}/64 dev eth0 nodad", "link set eth0 up")
        return host

    def add_device(self) -> Device:
        number = len(self.devices) + 1
        host = self.add_bare_host(f"device{number}", f"10.8.{number}.2")
        self.host.cable(f"usb{number}", host, "eth0")
        self.host.ip_commands(f"addr add 10.8.{number}.1/24 dev usb{number}")
        host.ip_commands(f"addr add {host.ip}/24 dev eth0", "link set eth0 up")
        self.devices.append(Device(host))
        return self.devices[-1]

    def start_server(self, devices: int = 1, **options: Any) -> AdbServer:
        """Starts the lab's adb server, with that many new devices."""
        self.server = AdbServer(self.host, **options)
        for _ in range(devices):
            self.server.attach(self.add_device().serial)
        return self.server

    def start_proxy(self, *flags: object, host: Optional[Host] = None, wait: bool = True,
                    **options: Any) -> Proxy:
        """Without -l, it listens on 0.0.0.0:5038."""
        if "-l" not in flags:
            flags = ("-l", "0.0.0.0:5038", *flags)
        proxy = Proxy(host or self.host, self.binary, flags, **options)
        self.proxies.append(proxy)
        if wait:
            proxy.wait_for_log("upstream .* is up")
        return proxy

    def start_client_proxy(self, host: Host, *flags: object, to: str = "", **options: Any) -> Proxy:
        return self.start_proxy("-l", "127.0.0.1:5037", "-u", to or f"{self.host.ip}:5038", *flags,
                                host=host, **options)

    def remote_adb(self, host: Host, version: int = 34) -> Adb:
        return Adb(host, "-H", self.host.ip, "-P", 5038, version=version)

    def wait_until_unplugged(self, proxy: Proxy, serial: str) -> None:
        wait_for(lambda: not any(d["serial"] == serial and d["state"] == "device"
                                 for d in proxy.status()["devices"]), f"{serial} to go")

    def __enter__(self) -> "Lab":
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.ExitStack() as cleanup:
            for host in self.hosts:
                cleanup.callback(host.close)
            for proxy in self.proxies:
                cleanup.callback(stop_at_once, proxy)


def stop_at_once(proxy: Proxy) -> None:
    """A second signal cuts the wait for open streams short, and takes the same way out."""
    if not proxy.stopped and proxy.process.poll() is None:
        proxy.signal(signal.SIGCONT)
        proxy.signal(signal.SIGINT)
    proxy.stop()
