"""What the release offered keeps working, and what it stored still opens."""
import re

import pytest

from packets import DeviceClient, FakeDevice, Key
from testlab import ROOT, Adb, Proxy
from wire import Echo, noise, unix_socket

pytestmark = pytest.mark.slow
RELEASE = ROOT / "build/release/0.1.0/adbproxy"


def start(lab, binary, host, *flags):
    lab.proxies.append(Proxy(host, binary, flags))
    lab.proxies[-1].wait_for_log("upstream .* is up")
    return lab.proxies[-1]


@pytest.mark.parametrize("released", ["lab", "client"])
def test_the_release_links_with_todays_proxy(lab, site, tmp_path, released):
    far, near = (RELEASE, lab.binary) if released == "lab" else (lab.binary, RELEASE)
    site.alice.firewall("iifname eth0 ct state new drop")
    start(lab, far, lab.host, "-l", "0.0.0.0:5038")
    proxy = start(lab, near, site.alice, "-l", "5037", "-u", f"{lab.host.ip}:5038")
    assert proxy.status()["upstream"]["linked"]
    adb, own = Adb(site.alice), Echo(site.alice, ip="127.0.0.1")
    assert adb.states() == {site.serial: "device"}
    adb("reverse", "tcp:7000", own.spec)
    adb("forward", "tcp:8000", "tcp:7000")
    own.check(site.alice.connect("127.0.0.1", 8000), 1_000_000)
    (tmp_path / "here").write_bytes(noise(1_000_000))
    adb("push", tmp_path / "here", tmp_path / "there")
    assert (tmp_path / "there").read_bytes() == noise(1_000_000)


def test_the_releases_files_open_whole(lab, site):
    serials = [site.serial]
    for name in ("Pixel 7 #2", "a 6150 b", "odd,", "größe ="):
        path = f"{lab.folder}/{name}"
        FakeDevice(unix_socket(lab.host, path, listen=True), b"device::features=")
        serials.append(f"localfilesystem:{path}")
        site.server.attach(serials[-1])
    key, keys, ports = Key(site.alice), lab.folder / "keys", lab.folder / "ports"
    keys.write_text(f"# team\r\n{Key(site.bob).line}{key.line}", encoding="utf-16")
    ports.write_text("away 6100 # in the drawer\n")
    flags = ("-l", "0.0.0.0:5038", "--device-ports", "6100-6199", "--port-map", ports, "--keys",
             keys)

    def given_by(binary):
        proxy = start(lab, binary, lab.host, *flags)
        given = {serial: proxy.device_port(serial) for serial in serials}
        client = DeviceClient(site.alice.connect(lab.host.ip, given[site.serial]), key=key)
        assert client.run("exec:echo in") == b"in\n" and "read 2 keys" in proxy.log
        proxy.stop()
        return given, ports.read_bytes()
    assert given_by(RELEASE) == given_by(lab.binary)


def names_in(value, path=""):
    if isinstance(value, list):
        return {name for item in value for name in names_in(item, path)}
    items = value.items() if isinstance(value, dict) else ()
    return {path} | {name for key, item in items for name in names_in(item, f"{path}/{key}")}


def test_released_flags_routes_fields_metrics_and_variables_stay(lab, site):
    hook = lab.folder / "hook"
    hook.write_text('#!/bin/sh\nenv > "$HOME/variables"\n')
    hook.chmod(0o755)

    def offered_by(binary):
        proxy = start(lab, binary, lab.host, "-l", "0.0.0.0:5038", "--hook", hook)
        adb, echo = lab.remote_adb(site.alice), Echo(site.device.host)
        adb("forward", "tcp:8000", echo.spec)
        adb("reverse", "tcp:7000", "tcp:1")
        with echo.greets(site.alice.connect(lab.host.ip, 8000)):
            names = names_in(proxy.status())
        names |= set(re.findall(r"^(adbproxy_\S+) ", proxy.get("/metrics")[1].decode(), re.M))
        names |= set(re.findall(r"^ADBPROXY_\w+", (lab.host.home / "variables").read_text(), re.M))
        usage = lab.host.run(binary, "--help").stdout.decode()
        names |= set(re.findall(r"(?<= )--?[a-z][a-z-]*", usage))
        names |= {path for path in ("/", "/healthz") if proxy.get(path)[0].status == 200}
        proxy.stop()
        return {name for name in names if not name.startswith("adbproxy_build_info")}
    released = offered_by(RELEASE)
    assert {"/clients/bytes_in", "ADBPROXY_RULE", "--lock", "adbproxy_streams", "/"} <= released
    assert released - offered_by(lab.binary) == set()
