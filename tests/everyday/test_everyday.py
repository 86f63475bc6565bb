"""What people do with adb every day. Each scenario runs on every route."""
import os
import re
import shutil
from contextlib import ExitStack

import pytest

from routes import ROUTES
from testlab import Lab, wait_for
from testlab.hosts import PATIENCE
from wire import Echo, check_echo, noise, read_all, unix_socket, wait_until_closed


@pytest.fixture(scope="module", params=ROUTES)
def route(request, tmp_path_factory, binary):
    """`route.serial` is the client's name for the lab's first device. There may be others."""
    with Lab(tmp_path_factory.mktemp(request.param), binary) as lab:
        made = ROUTES[request.param](lab)
        made.lab, made.client, made.device = lab, made.adb.host, lab.devices[0].host
        yield made
        assert all(server.alive() for server in lab.servers.values())
        if made.finish:
            made.finish()


@pytest.fixture
def adb(route):
    return route.adb.on(route.serial)


@pytest.fixture
def no_rules_left(adb):
    yield
    adb("forward", "--remove-all")
    adb("reverse", "--remove-all")


@pytest.fixture
def device(route):
    yield route.lab.devices[0]
    route.lab.devices[0].uninstall_all()


@pytest.fixture
def stand_in(route, adb, device):
    made = route.lab.stand_in(device)
    wait_until_usable(adb)
    yield made
    made.end_boot()


def wait_until_usable(adb):
    """A list may be behind, so only a command shows that the device is back."""
    wait_for(lambda: adb.run("shell", "true", check=False).returncode == 0, "the device")


def wait_until_gone(route):
    def gone():
        listed = route.adb.run("devices", check=False)
        return listed.returncode == 0 and f"{route.serial}\tdevice" not in listed.stdout.decode()
    wait_for(gone, "the device to go")


def check_return(route, waiter, log, status):
    """`waiter` waits for the device, and must end with that status.

    When adb's server redials a TLS device, it writes the old connection's closing alert to a
    descriptor that it has closed. Now and then the wait has that number, and fails at once.
    """
    ended = waiter.wait(60)
    if (re.search(r"error: (protocol fault \(status 17 03 03|device offline)", log.read_text())
            and any("--tls" in proxy.command for proxy in route.lab.proxies)):
        wait_until_usable(route.adb.on(route.serial))
    else:
        assert ended == status and "error:" not in log.read_text(), log.read_text()


def reverses(adb):
    return [line.split()[1:] for line in adb("reverse", "--list").splitlines()]


def test_devices_and_state(route, adb):
    assert route.adb.states()[route.serial] == adb("get-state") == "device"
    assert "shell_v2" in adb("features").split()
    assert "device 'nope' not found" in route.adb.on("nope").fails("shell", "true")
    if len(route.lab.devices) == 1:
        assert list(route.adb.states()) == [route.serial]
        assert route.adb("get-state") == "device" and route.adb("shell", "echo any") == "any"


def test_exit_code_and_stderr(adb):
    done = adb.run("shell", "echo out; echo err >&2; exit 42", check=False)
    assert (done.returncode, done.stdout, done.stderr) == (42, b"out\n", b"err\n")


def test_stdin_that_looks_like_a_request(adb):
    data = b"0009host:kill0012host:transport-any" + noise(300_000)
    assert adb.run("shell", "cat", input=data).stdout == data


def test_long_command(adb):
    assert adb("shell", f"echo {'x' * 40_000} | wc -c") == "40001"


def test_pty(adb):
    assert adb("shell", "-tt", "tty").startswith("/dev/pts/")


def test_exec_out_is_binary(adb, tmp_path):
    (tmp_path / "file").write_bytes(noise(2_000_000))
    assert adb.run("exec-out", "cat", tmp_path / "file").stdout == noise(2_000_000)


def test_push_and_pull(adb, tmp_path):
    (tmp_path / "here").mkdir()
    files = {"large": noise(20_000_001), "größe 写真.txt": "ünï\r\n".encode(), "empty": b""}
    for name, data in files.items():
        (tmp_path / "here" / name).write_bytes(data)
    plain = ["-Z"] if adb.version == 34 else []
    adb("push", *plain, tmp_path / "here", tmp_path / "there")
    adb("pull", *plain, tmp_path / "there", tmp_path / "back")
    for folder in ("there", "back"):
        assert {f.name: f.read_bytes() for f in (tmp_path / folder).iterdir()} == files
        shutil.rmtree(tmp_path / folder)
    (tmp_path / "here/large").unlink()
    assert "No such file" in adb.fails("pull", tmp_path / "missing", tmp_path)


def test_install(adb, device, tmp_path):
    """The second is mostly the first, as a new build is."""
    first = noise(3_000_001)
    builds = [first, first[:1_000_000] + b"changed" + first[1_000_100:], first]
    for build in builds:
        (tmp_path / "app.apk").write_bytes(build)
        assert adb("install", "-r", tmp_path / "app.apk").endswith("Success")
    assert device.installed() == builds


def test_install_multiple(adb, device, tmp_path):
    splits = {"base.apk": noise(2_000_000), "arm64.apk": noise(70_000, 1), "de.apk": b"x"}
    for name, data in splits.items():
        (tmp_path / name).write_bytes(data)
    assert adb("install-multiple", *(tmp_path / name for name in splits)) == "Success"
    assert device.installed() == list(splits.values())


def test_forward(route, adb, no_rules_left):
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


def test_forward_to_other_sockets(route, adb, no_rules_left, tmp_path):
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


def test_reverse(route, adb, no_rules_left):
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


def check_order(connect, listener):
    listener.settimeout(PATIENCE)
    for _ in range(10):
        with ExitStack() as stack:
            made = [stack.enter_context(connect()) for _ in range(4)]
            for number, sock in enumerate(made):
                sock.sendall(bytes([number]))
            came = [stack.enter_context(listener.accept()[0]) for _ in made]
            assert b"".join(sock.recv(1) for sock in came) == bytes(range(4))


def test_connections_keep_their_order_as_scrcpy_needs(route, adb, no_rules_left):
    with route.client.listen(route.service_ip) as listener:
        adb("reverse", "localabstract:up", f"tcp:{listener.getsockname()[1]}")
        check_order(lambda: unix_socket(route.device, "\0up"), listener)
    with unix_socket(route.device, "\0down", listen=True) as listener:
        port = int(adb("forward", "tcp:0", "localabstract:down"))
        check_order(lambda: route.client.connect(route.forward_ip, port), listener)


def test_reverse_failures(route, adb, no_rules_left):
    with route.device.listen(port=7001):
        assert "Address already in use" in adb.fails("reverse", "tcp:7001", "tcp:1")
    adb("reverse", "tcp:7002", "tcp:9")
    with route.device.connect("127.0.0.1", 7002) as sock:
        assert read_all(sock) == b""


def test_wait_for_device(route, adb, device, tmp_path):
    route.lab.unplug(device)
    wait_until_gone(route)
    back = adb.start("wait-for-device", "shell", "exit 7", log=tmp_path / "log")
    route.lab.plug(device)
    check_return(route, back, tmp_path / "log", 7)


def test_root(route, adb, stand_in, tmp_path):
    """adb waits for the device's id to go, and then for its serial to return."""
    said, trace = tmp_path / "said", tmp_path / "trace"
    with said.open("wb") as output:
        root = adb.start("root", env={"ADB_TRACE": "adb"}, log=trace, stdout=output)
    assert stand_in.wait_for_boot() == "root:"
    wait_for(lambda: "wait-for-any-device" in trace.read_text() or root.poll() is not None,
             "adb to see the device go")
    stand_in.end_boot()
    check_return(route, root, trace, 0)
    assert said.read_text() == "restarting adbd as root\n"
    assert adb("shell", "echo back") == "back"


def test_reboot(route, adb, stand_in, tmp_path):
    adb("reboot")
    assert stand_in.wait_for_boot() == "reboot:"
    wait_until_gone(route)
    back = adb.start("wait-for-device", "shell", "exit 7", log=tmp_path / "log")
    adb.fails("shell", "true")
    stand_in.end_boot()
    check_return(route, back, tmp_path / "log", 7)
