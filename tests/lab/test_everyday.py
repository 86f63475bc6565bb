"""What people do with adb every day. Each scenario runs on every route."""
import os
import shutil

import pytest

from routes import ROUTES
from testlab import Lab, wait_for
from wire import Echo, check_echo, noise, read_all, unix_socket, wait_until_closed


@pytest.fixture(scope="module", params=ROUTES)
def route(request, tmp_path_factory, binary):
    with Lab(tmp_path_factory.mktemp(request.param), binary) as lab:
        made = ROUTES[request.param](lab)
        made.lab, made.client, made.device = lab, made.adb.host, lab.devices[0].host
        yield made
        assert lab.server.alive()
        if made.finish:
            made.finish()


@pytest.fixture
def adb(route):
    adb = route.adb.on(route.serial)
    yield adb
    adb("forward", "--remove-all")
    adb("reverse", "--remove-all")


def reverses(adb):
    return [line.split()[1:] for line in adb("reverse", "--list").splitlines()]


def test_devices_and_state(route):
    assert route.adb.states() == {route.serial: "device"}
    assert route.adb("get-state") == "device"
    assert "shell_v2" in route.adb("features").split()
    assert "device 'nope' not found" in route.adb.on("nope").fails("shell", "true")


def test_exit_code_and_stderr(route):
    done = route.adb.run("shell", "echo out; echo err >&2; exit 42", check=False)
    assert (done.returncode, done.stdout, done.stderr) == (42, b"out\n", b"err\n")


def test_stdin_that_looks_like_a_request(route):
    data = b"0009host:kill0012host:transport-any" + noise(300_000)
    assert route.adb.run("shell", "cat", input=data).stdout == data


def test_long_command(route):
    assert route.adb("shell", f"echo {'x' * 40_000} | wc -c") == "40001"


def test_pty(route):
    assert route.adb("shell", "-tt", "tty").startswith("/dev/pts/")


def test_exec_out_is_binary(route, tmp_path):
    (tmp_path / "file").write_bytes(noise(2_000_000))
    assert route.adb.run("exec-out", "cat", tmp_path / "file").stdout == noise(2_000_000)


def test_push_and_pull(route, tmp_path):
    (tmp_path / "here").mkdir()
    files = {"large": noise(20_000_001), "größe 写真.txt": "ünï\r\n".encode(), "empty": b""}
    for name, data in files.items():
        (tmp_path / "here" / name).write_bytes(data)
    plain = ["-Z"] if route.adb.version == 34 else []
    route.adb("push", *plain, tmp_path / "here", tmp_path / "there")
    route.adb("pull", *plain, tmp_path / "there", tmp_path / "back")
    for folder in ("there", "back"):
        assert {f.name: f.read_bytes() for f in (tmp_path / folder).iterdir()} == files
        shutil.rmtree(tmp_path / folder)
    (tmp_path / "here/large").unlink()
    assert "No such file" in route.adb.fails("pull", tmp_path / "missing", tmp_path)


def test_forward(route, adb):
    first, second = Echo(route.device, b"first"), Echo(route.device, b"second")
    adb("forward", "tcp:8200", first.spec)
    first.check(route.client.connect(route.forward_ip, 8200), 3_000_000)
    assert "cannot rebind existing" in adb.fails("forward", "--no-rebind", "tcp:8200", "tcp:1")
    adb("forward", "tcp:8200", second.spec)
    picked = adb("forward", "tcp:0", first.spec)
    first.check(route.client.connect(route.forward_ip, int(picked)))
    assert adb("forward", "--list").splitlines() == [f"{route.serial} tcp:8200 {second.spec}",
                                                     f"{route.serial} tcp:{picked} {first.spec}"]

    with second.greets(route.client.connect(route.forward_ip, 8200)) as survivor:
        adb("forward", "--remove", "tcp:8200")
        assert "listener 'tcp:8200' not found" in adb.fails("forward", "--remove", "tcp:8200")
        adb("forward", "--remove-all")
        assert adb("forward", "--list") == ""
        check_echo(survivor)
    assert not route.client.listens_on(8200) and not route.lab.host.listens_on(8200)


def test_forward_to_other_sockets(route, adb, tmp_path):
    for kind, name, raw in [("localabstract", "tool", "\0tool"),
                            ("localfilesystem", f"{tmp_path}/s", f"{tmp_path}/s")]:
        echo = Echo(route.device, listener=unix_socket(route.device, raw, listen=True))
        echo.check(route.client.connect(route.forward_ip,
                                        int(adb("forward", "tcp:0", f"{kind}:{name}"))))
    os.mkfifo(tmp_path / "fifo")  # adbd opens it both ways, so it echoes
    port = int(adb("forward", "tcp:0", f"dev:{tmp_path}/fifo"))
    with route.client.connect(route.forward_ip, port) as sock:
        check_echo(sock)
    # These are not there, which is an accept and a close.
    for target in ("tcp:9", "jdwp:1", "localreserved:nothing"):
        with route.client.connect(route.forward_ip, int(adb("forward", "tcp:0", target))) as sock:
            assert read_all(sock) == b""


def test_reverse(route, adb):
    first = Echo(route.client, b"first", route.service_ip)
    second = Echo(route.client, b"second", route.service_ip)
    adb("reverse", "tcp:7000", first.spec)
    first.check(route.device.connect("127.0.0.1", 7000), 3_000_000)
    assert "cannot rebind existing" in adb.fails("reverse", "--no-rebind", "tcp:7000", "tcp:1")
    adb("reverse", "tcp:7000", second.spec)
    picked = adb("reverse", "tcp:0", first.spec)
    first.check(route.device.connect("127.0.0.1", int(picked)))
    adb("reverse", "localabstract:scrcpy", first.spec)
    first.check(unix_socket(route.device, "\0scrcpy"))
    assert reverses(adb) == [["tcp:7000", second.spec], [f"tcp:{picked}", first.spec],
                             ["localabstract:scrcpy", first.spec]]

    with second.greets(route.device.connect("127.0.0.1", 7000)) as survivor:
        adb("reverse", "--remove", "tcp:7000")
        assert not route.device.listens_on(7000)
        assert "listener 'tcp:7000' not found" in adb.fails("reverse", "--remove", "tcp:7000")
        adb("reverse", "--remove-all")
        assert reverses(adb) == []
        check_echo(survivor)
    wait_until_closed(route.device, int(picked))


def test_reverse_failures(route, adb):
    with route.device.listen(port=7001):
        assert "Address already in use" in adb.fails("reverse", "tcp:7001", "tcp:1")
    adb("reverse", "tcp:7002", "tcp:9")
    with route.device.connect("127.0.0.1", 7002) as sock:
        assert read_all(sock) == b""


def test_wait_for_device(route):
    server, serial = route.lab.server, route.lab.devices[0].serial
    server.detach(serial)
    wait_for(lambda: route.adb.states().get(route.serial) != "device", "the device to go")
    back = route.adb.on(route.serial).start("wait-for-device", "shell", "exit 7")
    server.attach(serial)
    assert back.wait(60) == 7
