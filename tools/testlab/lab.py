"""The network: clients and lab hosts on one switch, each device on a cable to its lab host."""
import contextlib
import dataclasses
import signal
from pathlib import Path
from typing import Any, Optional

from .adb import Adb, AdbServer
from .console import Console
from .device import Device, Properties
from .hosts import ROOT, Host, wait_for
from .proxy import Proxy
from .stand_in import StandIn


@dataclasses.dataclass
class LabHost:
    host: Host
    server: AdbServer
    devices: list[Device]


class Lab:
    _server_key = b""  # making one takes longer than most tests

    def __init__(self, folder: Path, binary: Path = ROOT / "build/adbproxy") -> None:
        self.folder = folder
        self.binary = binary
        self.hosts: list[Host] = []
        self.proxies: list[Proxy] = []
        self.devices: list[Device] = []  # those of all lab hosts
        self.servers: dict[Host, AdbServer] = {}
        self.stand_ins: dict[Device, StandIn] = {}
        self.consoles: dict[Device, Console] = {}
        self.all_consoles: list[Console] = []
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

    def add_device(self, properties: Optional[Properties] = None,
                   host: Optional[Host] = None) -> Device:
        """Cables a device to a lab host, whose server has yet to attach it."""
        lab_host, number = host or self.host, len(self.devices) + 1
        own = self.add_bare_host(f"device{number}", f"10.8.{number}.2")
        lab_host.cable(f"usb{number}", own, "eth0")
        lab_host.ip_commands(f"addr add 10.8.{number}.1/24 dev usb{number}")
        own.ip_commands(f"addr add {own.ip}/24 dev eth0", "link set eth0 up")
        self.devices.append(Device(own, lab_host, properties))
        return self.devices[-1]

    def add_emulator(self, properties: Optional[Properties] = None,
                     host: Optional[Host] = None, console_token: Optional[str] = None) -> Device:
        """Attaches a device as the host's emulator-5554, the next as emulator-5556, and so on.

        As with a real one, only a port on the lab host's loopback leads to its adbd. With a
        token, even an empty one, it has a console too, which is `consoles[device]`.
        """
        device = self.add_device(properties, host)
        port = next(port for port in range(5555, 5587, 2) if not device.lab_host.listens_on(port))
        device.serial = f"emulator-{port - 1}"
        self.stand_ins[device] = StandIn(device, self.server_of(device),
                                         device.lab_host.listen("127.0.0.1", port))
        if console_token is not None:
            self.consoles[device] = self.add_console(device.lab_host, port - 1, console_token)
        self.plug(device)
        return device

    def add_console(self, host: Host, port: int = 5554, token: str = "") -> Console:
        """A console alone, such as a decoy for an emulator of the runner's own."""
        self.all_consoles.append(Console(host, port, token))
        return self.all_consoles[-1]

    def stand_in(self, device: Device) -> StandIn:
        """Lets an attached device restart. The first call for it replugs it."""
        if device not in self.stand_ins:
            self.unplug(device)
            device.stop()
            listener = device.host.listen(port=device.port)
            device.port += 1
            device.start()
            self.stand_ins[device] = StandIn(device, self.server_of(device), listener)
            self.plug(device)
        return self.stand_ins[device]

    def server_of(self, device: Device) -> AdbServer:
        return self.servers[device.lab_host]

    def unplug(self, device: Device) -> None:
        if device in self.stand_ins:
            self.stand_ins[device].begin_boot()
        else:
            self.server_of(device).detach(device.serial)

    def plug(self, device: Device) -> None:
        if device in self.stand_ins:
            self.stand_ins[device].end_boot()
        else:
            self.server_of(device).attach(device.serial)

    def start_server(self, devices: int = 1, properties: Optional[Properties] = None,
                     **options: Any) -> AdbServer:
        """Starts the first lab host's adb server, with that many new devices."""
        self.server = self._equip(self.host, devices, properties, options).server
        return self.server

    def add_lab_host(self, name: str, devices: int = 1, properties: Optional[Properties] = None,
                     **server_options: Any) -> LabHost:
        return self._equip(self.add_host(name), devices, properties, server_options)

    def _equip(self, host: Host, devices: int, properties: Optional[Properties],
               options: dict[str, Any]) -> LabHost:
        key = host.home / ".android/adbkey"
        if Lab._server_key and not key.exists():
            key.parent.mkdir(exist_ok=True)
            key.write_bytes(Lab._server_key)
        self.servers[host] = AdbServer(host, **options)
        added = [self.add_device(properties, host) for _ in range(devices)]
        for device in added:
            self.plug(device)
            Lab._server_key = Lab._server_key or key.read_bytes()
        return LabHost(host, self.servers[host], added)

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
            for stand_in in self.stand_ins.values():
                cleanup.callback(stand_in.close)
            for console in self.all_consoles:
                cleanup.callback(console.close)
            for proxy in self.proxies:
                cleanup.callback(stop_at_once, proxy)


def stop_at_once(proxy: Proxy) -> None:
    """A second signal cuts the wait for open streams short, and takes the same way out."""
    if not proxy.stopped and proxy.process.poll() is None:
        proxy.signal(signal.SIGCONT)
        proxy.signal(signal.SIGINT)
    proxy.stop()
