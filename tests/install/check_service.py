"""The packages in real Debian systems. See `make test-install`."""
import contextlib
import json
import re
import textwrap

import pytest

from packets import Key
from system import System
from test_package import ARCH, VERSION, offered_options
from testlab import ROOT, TOOLS, AdbServer, Lab, wait_for
from wire import Echo, check_echo, read_all

PACKAGE = f"adbproxy_{VERSION}_{ARCH}"
DEB = ROOT / f"build/{PACKAGE}.deb"
DEFAULTS, KEYS, STATE = "/etc/default/adbproxy", "/etc/adbproxy.keys", "/var/lib/adbproxy"
OFFERED = offered_options(ROOT / "tools/debian/adbproxy.default")


class LabHost(System):
    def __init__(self, lab, suite):
        super().__init__(lab.host, suite)
        self.lab = lab

    def install(self, deb, options=""):
        self(f"apt install -y {options} adb {self.bring(deb)}")

    def start_adb_server(self):
        """With the manual's own command and unit."""
        manual = (ROOT / "man/adbproxy-setups.7.md").read_text()
        self(re.search(r"adduser --system[^`\n]*", manual)[0])
        unit, = (text for text in re.findall(r"^ *\[Unit\]$.*?WantedBy=\S+\n", manual, re.M | re.S)
                 if "server nodaemon" in text)
        self.write("/etc/systemd/system/adb-server.service", textwrap.dedent(unit))
        self("systemctl enable --now adb-server")
        self.wait_until_healthy()

    def attach(self, device):
        self(f"adb connect {device.serial} && adb -s {device.serial} wait-for-device")

    def choose(self, pattern):
        """Uncomments the first line that matches, and no other."""
        lines = [re.sub("^(?=ADBPROXY_OPTIONS)", "#", line)
                 for line in self(f"cat {DEFAULTS}").splitlines()]
        chosen = next(number for number, line in enumerate(lines)
                      if line.startswith("#ADBPROXY_OPTIONS") and re.search(pattern, line))
        lines[chosen] = lines[chosen][1:]
        self.write(DEFAULTS, "\n".join(lines) + "\n")
        self.restart()

    def restart(self):
        assert self.run("systemctl restart adbproxy", check=False).returncode == 0, self.journal()
        self.wait_until_healthy()

    def service(self, name):
        return self(f"systemctl show --value -p {name} adbproxy")

    def journal(self):
        """What the service has logged since it last started."""
        return self(f"journalctl -o cat _SYSTEMD_INVOCATION_ID={self.service('InvocationID')}")

    def wait_for_log(self, pattern):
        return wait_for(lambda: re.search(pattern, self.journal()), f"/{pattern}/ in the journal")

    def get(self, path, ip="127.0.0.1"):
        with self.host.connect(ip, 5038) as sock:
            sock.sendall(f"GET {path} HTTP/1.0\r\nHost: {ip}\r\n\r\n".encode())
            head, body = read_all(sock).split(b"\r\n\r\n", 1)
        return int(head.split()[1]), body

    def wait_until_healthy(self, ip="127.0.0.1"):
        wait_for(lambda: self.host.listens_on(5038) and self.get("/healthz", ip)[0] == 200,
                 "the service to find the adb server")

    def device_port(self, device):
        return wait_for(lambda: {d["serial"]: d["port"] for d in json.loads(
            self.get("/status")[1])["devices"]}.get(device.serial), f"a port for {device.serial}")


@pytest.fixture(scope="module", params=["bookworm", "trixie"])
def suite(request):
    return request.param


@contextlib.contextmanager
def booted(folder, suite):
    with Lab(folder) as lab, LabHost(lab, suite) as made:
        yield made


@pytest.fixture
def bare(tmp_path, suite):
    with booted(tmp_path, suite) as made:
        yield made
        print(made("journalctl -n 60 -u adbproxy -u adb-server"))


@pytest.fixture
def system(bare):
    bare.install(DEB)
    bare.start_adb_server()
    return bare


@pytest.fixture(scope="module")
def empty_lab(tmp_path_factory, suite):
    with booted(tmp_path_factory.mktemp("empty"), suite) as made:
        made.install(DEB)
        made.start_adb_server()
        made.write(KEYS, Key(made.lab.add_host("client")).line)
        yield made


def test_the_manuals_lab_host(system):
    lab = system.lab
    client, device = lab.add_host("client"), lab.add_device()
    with pytest.raises(ConnectionRefusedError):
        client.connect(lab.host.ip, 5038)
    system.choose(re.escape(OFFERED[1]))
    system.shut_down()
    system.boot()
    system.wait_until_healthy()
    system.attach(device)

    adb, own, on_device = lab.remote_adb(client), Echo(client), Echo(device.host)
    wait_for(lambda: adb.states() == {device.serial: "device"}, "the device")
    assert adb("shell", "echo hello") == "hello"
    adb("forward", "tcp:8000", on_device.spec)
    adb("reverse", "tcp:7000", own.spec)
    on_device.check(client.connect(lab.host.ip, 8000), 2_000_000)
    own.check(device.host.connect("127.0.0.1", 7000), 2_000_000)
    assert "--admin" in adb.fails("disconnect", device.serial)
    assert system.service("NRestarts") == "0"
    # In a container, systemd passes over the protections that it cannot set up.
    process = f"/proc/{system.service('MainPID')}"
    assert re.search(r"^\S+ / \S+ ro,", system(f"cat {process}/mounts"), re.M)
    assert f"HOME={STATE}" in system(f"cat {process}/environ").split("\0")


def test_reload_reads_the_keys_and_keeps_streams(system):
    lab = system.lab
    alice, bob, device = lab.add_host("alice"), lab.add_host("bob"), lab.add_device()
    first, second = Key(alice).line, Key(bob).line
    system.write(KEYS, first)
    system.choose("--tls")
    system.attach(device)
    target, echo = f"{lab.host.ip}:{system.device_port(device)}", Echo(device.host)
    server = AdbServer(alice)
    server.attach(target)
    server.adb("forward", "tcp:8000", echo.spec)
    process = system.service("MainPID")

    with echo.greets(alice.connect("127.0.0.1", 8000)) as stream:
        system.write(KEYS, first + second)
        system("systemctl reload adbproxy")
        system.wait_for_log("reloading")
        AdbServer(bob).attach(target)
        check_echo(stream)
    assert system.service("MainPID") == process


def test_upgrade_keeps_the_options_and_the_port_map(bare):
    # A host that came to Debian 13 from 12 still has the library that the release needs.
    bare(f"dpkg -i {bare.bring(TOOLS / 'systems/libfmt9.deb')}")
    bare.install(ROOT / "build/release/adbproxy.deb")
    bare.start_adb_server()
    bare.choose("--port-map")
    devices = [bare.lab.add_device() for _ in range(2)]
    ports = []
    for device in devices:
        bare.attach(device)
        ports.append(bare.device_port(device))
    # Without the map, the second device would now get the first port.
    bare(f"adb disconnect {devices[0].serial}")
    options, process = bare(f"cat {DEFAULTS}"), bare.service("MainPID")
    assert VERSION not in bare(f"/proc/{process}/exe --version")

    bare.install(DEB, options="-o Dpkg::Options::=--force-confold")
    bare.wait_until_healthy()
    assert VERSION in bare(f"/proc/{bare.service('MainPID')}/exe --version")
    assert bare(f"cat {DEFAULTS}") == options
    assert bare.device_port(devices[1]) == ports[1]
    bare.attach(devices[0])
    assert bare.device_port(devices[0]) == ports[0]
    server = AdbServer(bare.lab.add_host("client"))
    server.attach(f"{bare.host.ip}:{ports[1]}")
    assert server.adb("shell", "echo hello") == "hello"


def test_remove_keeps_the_state_and_purge_leaves_nothing(system):
    system.choose("--port-map")
    device = system.lab.add_device()
    system.attach(device)
    system.device_port(device)
    system("apt remove -y adbproxy")
    assert not system.host.listens_on(5038)
    assert device.serial in system(f"cat {STATE}/ports") and system.exists(DEFAULTS)
    system("apt purge -y adbproxy")
    assert system("find / -xdev -name '*adbproxy*' -not -path '/srv/*'") == ""


def test_the_address_may_appear_long_after_boot(system):
    late = "10.9.0.200"
    system.write(DEFAULTS, f'ADBPROXY_OPTIONS="-l {late}:5038"\n')
    system.shut_down()
    system.boot()

    def tried_for_eight_seconds():
        assert system.service("ActiveState") != "failed", "systemd gave up"
        return int(system.service("NRestarts")) >= 8  # they are a second apart
    wait_for(tried_for_eight_seconds, "eight restarts")
    system.host.ip_commands(f"addr add {late}/24 dev eth0")
    system.wait_until_healthy(late)


def test_a_bad_option_is_not_tried_again(system):
    system.write(DEFAULTS, 'ADBPROXY_OPTIONS="--no-such-flag"\n')
    assert system.run("systemctl restart adbproxy", check=False).returncode != 0
    assert system.service("ActiveState") == "failed"


def test_the_portable_program_needs_nothing_installed(bare):
    bare(f"tar -xf {bare.bring(ROOT / f'build/{PACKAGE}.tar.gz')} -C /opt")
    assert "libuv" not in bare("ldconfig -p")
    bare(f"systemd-run --uid=nobody --service-type=notify /opt/{PACKAGE}/bin/adbproxy "
         "-u localhost:5037")
    assert bare.get("/status")[0] == 200


@pytest.mark.parametrize("options", OFFERED, ids=range(1, len(OFFERED) + 1))
def test_each_offered_line_starts(empty_lab, options):
    empty_lab.choose(re.escape(f'"{options}"'))
    if "--leases" in options:
        done = empty_lab.run("adbproxy run --lab 127.0.0.1 -- true", check=False)
        assert done.returncode == 75, done.stdout
    if "--listen-tls" in options:
        announced = r"--lab \S+:5039#([0-9a-f]{64})"
        fingerprint = empty_lab.wait_for_log(announced)[1]
        assert empty_lab.host.listens_on(5039) and empty_lab.exists(f"{STATE}/.android/adbkey")
        empty_lab.restart()
        assert empty_lab.wait_for_log(announced)[1] == fingerprint
    assert empty_lab.service("ActiveState") == "active"
