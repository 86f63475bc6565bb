"""Other people's clients: the real programs where a registry has them, else their habits."""
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from packets import OLD, DeviceClient, Key
from testlab import ROOT, TOOLS, wait_for
from wire import (Client, Echo, noise, pull, push_bytes, read, read_all, read_text, reset,
                  sync_request)

DATA = noise(5_000_000)
JARS = ["com.android.tools.ddms.ddmlib", "com.android.tools.common", "guava"]


@pytest.fixture(params=["lab", "linked"])
def way(request, lab, site):
    site.proxies = [lab.start_proxy()]
    site.address, site.own_ip = (lab.host.ip, 5038), site.alice.ip
    if request.param == "linked":
        site.proxies.append(lab.start_client_proxy(site.alice))
        site.address, site.own_ip = ("127.0.0.1", 5037), "127.0.0.1"
    return site


@pytest.mark.slow
@pytest.mark.parametrize("script", ["adbkit.cjs", "tango.mjs", "Ddmlib.java"])
def test_real_client(way, tmp_path, script):
    """Each prints KEY=VALUE lines, says "ready", and then waits for its device to go."""
    (tmp_path / "node_modules").symlink_to(TOOLS / "npm/node_modules")
    shutil.copy(ROOT / "tests/clients" / script, tmp_path)
    (tmp_path / "source").write_bytes(DATA)
    on_device, own = Echo(way.device.host), Echo(way.alice, b"own", way.own_ip)
    runner = ["java", "-cp", ":".join(f"/usr/share/java/{jar}.jar" for jar in JARS)]
    if not script.endswith(".java"):
        runner = ["node"]
    log = tmp_path / "output"
    process = way.alice.start(*runner, tmp_path / script, *way.address, way.serial, tmp_path,
                              on_device.spec, own.spec, log=log)
    wait_for(lambda: "ready=" in log.read_text() or process.poll() is not None, script)
    assert process.poll() is None, log.read_text()

    expected = {"devices": way.serial, "shell": "hello", "pushed": str(len(DATA)),
                "pulled": str(len(DATA)), "ready": "", "went": way.serial}
    on_device.check(way.alice.connect(way.address[0], 8200))
    if runner == ["node"]:  # ddmlib 25 has no reverse and no lists
        own.check(way.device.host.connect("127.0.0.1", 7000))
        expected |= {"forwards": f"tcp:8200 {on_device.spec}", "reverses": f"tcp:7000 {own.spec}"}
    way.server.detach(way.serial)
    assert process.wait(60) == 0, log.read_text()
    said = dict(line.split("=", 1) for line in log.read_text().splitlines() if "=" in line)
    assert {key: said.get(key) for key in expected} == expected
    assert (tmp_path / "pushed").read_bytes() == (tmp_path / "pulled").read_bytes() == DATA


def push_and_pull(sync, path, chunk=1 << 16, send=None):
    for message in push_bytes(path, DATA, chunk):
        (send or sync.sendall)(message)
    assert read(sync, 8)[:4] == b"OKAY"
    assert b"".join(pull(sync, path)) == DATA


def test_adams_habits(lab, way, tmp_path):
    adam = Client(way.alice, *way.address, digits="04X")
    on_device, own = Echo(way.device.host), Echo(way.alice, b"own", way.own_ip)
    host = f"host-serial:{way.serial}:"
    assert read_text(adam.open("host:devices")) == f"{way.serial}\tdevice\n".encode()
    assert b"shell_v2" in read_text(adam.open(host + "features"))
    tracker = adam.open("host:track-devices")
    assert read_text(tracker) == f"{way.serial}\tdevice\n".encode()
    service = partial(adam.service, serial=way.serial)
    assert read_all(service("shell:echo hello;echo x$?")).split() == [b"hello", b"x0"]
    with service("sync:") as sync:
        push_and_pull(sync, tmp_path / "file")

    # It throws on a list entry of any other form.
    assert adam.reply(f"{host}forward:norebind:tcp:8200;{on_device.spec}") == b"OKAYOKAY00048200"
    assert read_text(adam.open(host + "list-forward")).decode() == (
        f"{way.serial} tcp:8200 {on_device.spec}\n")
    assert read_all(service(f"reverse:forward:tcp:7000;{own.spec}")) == b"OKAY00047000"
    assert read_text(service("reverse:list-forward")).decode().split(" ")[1:] == [
        "tcp:7000", f"{own.spec}\n"]
    on_device.check(way.alice.connect(way.address[0], 8200))
    own.check(way.device.host.connect("127.0.0.1", 7000))
    assert read_all(adam.open(host + "killforward-all")) == b"OKAY"

    # Cancelling a coroutine closes its socket wherever the stream stands.
    for cancel in (reset, lambda sock: sock.close()):
        logcat = service(f"shell:trap '' PIPE HUP; yes line; touch {tmp_path}/ended")
        assert read(logcat, 100_000).startswith(b"line")
        cancel(logcat)
        wait_for((tmp_path / "ended").exists)
        (tmp_path / "ended").unlink()
        sync = service("sync:")
        next(pull(sync, tmp_path / "file"))
        cancel(sync)
    way.server.detach(way.serial)
    wait_for(lambda: read_text(tracker) == b"")


@pytest.mark.slow
def test_adams_300_requests_at_once(lab, way):
    for _ in range(2):
        way.server.attach(lab.add_device().serial)
    adam = Client(way.alice, *way.address, digits="04X")
    echoes = {device.serial: Echo(device.host, device.serial.encode()) for device in lab.devices}

    def request(number):
        serial = lab.devices[number % 3].serial
        return echoes[serial].greets(adam.service(echoes[serial].spec, serial))
    with ThreadPoolExecutor(300) as pool:
        streams = list(pool.map(request, range(300)))
    for proxy in way.proxies:
        assert proxy.status()["traffic"]["streams"] >= 300 and proxy.figure("Threads") == 1
    for number, stream in enumerate(streams):
        stream.sendall(b"%03d" % number)
    assert [read(stream, 3) for stream in streams] == [b"%03d" % n for n in range(300)]


def test_adbutils_habits(way, tmp_path):
    client = Client(way.alice, *way.address)
    on_device, own = Echo(way.device.host), Echo(way.alice, b"own", way.own_ip)
    silent, tracker = client.connect(), client.open("host:track-devices")
    assert way.serial.encode() in read_text(client.open("host:devices")) == read_text(tracker)

    def transport(service):
        sock = client.open(f"host:tport:serial:{way.serial}")
        read(sock, 8)
        client.ask(sock, service)
        return sock
    # It reads one OKAY, drops the socket, and uses the forward at once.
    client.open(f"host-serial:{way.serial}:forward:tcp:8200;{on_device.spec}").close()
    on_device.check(way.alice.connect(way.address[0], 8200))
    assert read(transport(f"reverse:forward:tcp:7000;{own.spec}"), 4) == b"OKAY"
    own.check(way.device.host.connect("127.0.0.1", 7000))
    assert read_all(transport("shell:echo hello")).strip() == b"hello"
    push_and_pull(transport("sync:"), tmp_path / "file", chunk=4096)
    client.ask(silent, "host:version")


@pytest.mark.parametrize("name", ["dadb", "adb_shell"])
@pytest.mark.parametrize("linked", [False, True], ids=["lab", "linked"])
def test_habits_of_clients_that_speak_to_devices(lab, site, tmp_path, name, linked):
    """Both want checksums, list no features and end their banner with a NUL."""
    key = Key(site.alice)
    (lab.folder / "keys").write_text(key.line)
    flags = ("--device-ports", "6100-6100", "--keys", lab.folder / "keys")
    proxy = lab.start_proxy(*([] if linked else flags))
    if linked:
        proxy = lab.start_client_proxy(site.alice, *flags)
    port = proxy.device_port(site.serial)
    client = DeviceClient(site.alice.connect("127.0.0.1" if linked else lab.host.ip, port), OLD,
                          key=key, banner=b"host::\0" if name == "dadb" else b"host::ci\0")
    banner = client.hello.payload.decode().split("device::")[1]
    fields = dict(field.split("=") for field in banner.split(";"))
    assert "shell_v2" in fields["features"].split(",")
    assert client.run("shell,v2,raw:exit 3") == b"\x03\x01\x00\x00\x00\x03"

    sync = client.open("sync:")
    # dadb never waits for an OKAY, and flushes even when it has nothing.
    client.send(b"WRTE", *sync.ids)
    push_and_pull(sync, tmp_path / "file", send=sync.sendall if name == "dadb" else sync.write)
    sync.sendall(sync_request(b"QUIT", b""))
    assert read_all(sync) == b""
    echo = Echo(site.device.host)
    echo.greets(client.open(echo.spec)).close()
