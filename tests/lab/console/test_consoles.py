"""Emulators' consoles, with the real `adb emu` and adbd, and a stand-in for the console itself."""
import re
import socket

import pytest

from fake_server import FakeServer
from jobs import Job, android, http
from testlab import Adb, wait_for
from tls_lab import join, start_hub, start_tls_lab
from ways import Way, every_way
from wire import Client, Refused, frame, read_all

TOKEN = "Zm9vYmFyYmF6cXV4"
WELCOME = b"Android Console: type 'help' for a list of commands\r\nOK\r\n"


class Rack:
    """A lab with one emulator, and a runner whose own emulator must hear nothing."""

    def __init__(self, lab):
        self.lab, self.runner = lab, lab.add_host("runner")
        lab.start_server(devices=0)
        self.emulator = lab.add_emulator(android(), console_token=TOKEN)
        self.console = lab.consoles[self.emulator]
        self.decoy = lab.add_console(self.runner)
        self.token_file = lab.folder / "token"
        self.token_file.write_text(TOKEN + "\n")
        self.leases = ("--leases", lab.folder / "leases", "--admin", "127.0.0.1")
        self.flags = ("--console-token", self.token_file, *self.leases)
        self.west = ("--lab", f"west={lab.host.ip}")

    def job(self, *flags):
        job = Job(self.lab, self.runner, *(flags or self.west))
        job.serial = job("echo $ANDROID_SERIAL")
        job.port = port_of(job.serial)
        return job

    def desk(self, *flags):
        """Gives an adb that uses a linked proxy, and the emulator's name there."""
        self.lab.start_proxy("-l", "127.0.0.1:5037", *(flags or self.west), host=self.runner)
        adb = Adb(self.runner)
        wait_for(adb.states)
        [serial] = adb.states()
        return adb, serial

    def connect(self, port, ip="127.0.0.1"):
        sock = self.runner.connect(ip, port)
        assert answer(sock) == WELCOME
        return sock


def port_of(serial):
    port = int(re.fullmatch(r"emulator-(\d+)", serial)[1])
    assert not 5554 <= port <= 5683
    return port


def answer(sock, line=b""):
    sock.sendall(line)
    said = b""
    while not re.search(rb"(^|\n)(OK|KO.*)\r\n\Z", said):
        more = sock.recv(4096)
        assert more, said
        said += more
    return said


def emu(job, command):
    return " ".join(job(f"$ADB emu {command}").split())


def has_ended(sock):
    try:
        return sock.recv(1) == b""
    except ConnectionResetError:
        return True


@pytest.fixture
def rack(lab):
    rack = Rack(lab)
    yield rack
    assert rack.decoy.connections == 0
    assert not any(TOKEN in proxy.log for proxy in lab.proxies)


def test_a_job_drives_its_emulator(lab, rack):
    lab.start_proxy(*rack.flags, "--trace")
    job = rack.job(*rack.west, "--want", "serial=west.emulator-5554")
    assert job("$ADB devices") == f"List of devices attached {job.serial} device"
    assert emu(job, "avd name") == f"{rack.console.name} OK"
    (rack.runner.home / ".emulator_console_auth_token").write_text("the runner's own")
    assert emu(job, "avd name") == f"{rack.console.name} OK"
    assert emu(job, "geo fix 8.5 47.4") == "OK"
    assert emu(job, "power ac maybe").startswith("KO: Usage")
    assert rack.console.executed == ["avd name", "avd name", "geo fix 8.5 47.4", "power ac maybe"]
    assert b"runner" not in rack.console.heard
    for name in ("west.emulator-5554", "emulator-5554", job.serial):
        assert job(f"$ADB -s {name} get-serialno") == job.serial
        assert job(f"$ADB -s {name} shell getprop ro.build.version.sdk") == "34"
    assert "west.emulator-5554" in job(f"{lab.binary} devices {' '.join(rack.west)}")

    # A client that waits for each answer gets no more than that.
    with rack.connect(job.port, "::1") as sock:
        assert answer(sock, b"ping\r\n") == b"I am alive!\r\nOK\r\n"
        assert answer(sock, b"auth anything\r\n") == WELCOME
        assert answer(sock, b"geo gnss 1\r\n") == b"OK: sending 1\r\nOK\r\n"
        sock.sendall(b"exit\r\n")
        assert read_all(sock) == b""
    job.finish()


def test_over_tls_and_through_a_hub(lab, rack):
    hub = lab.add_host("hub")
    far = start_tls_lab(lab, [hub], *rack.flags)
    near = start_tls_lab(lab, [rack.runner], "--lab", f"west={far.pinned}", "--identity",
                         far.keys[hub].path, "--leases", hub.home / "leases", host=hub)
    job = rack.job("--lab", near.pinned, "--identity", near.keys[rack.runner].path)
    assert emu(job, "avd name") == f"{rack.console.name} OK"
    assert emu(job, "kill").startswith("KO: adbproxy: 'kill' is not allowed")
    told = re.search(rf"got {job.serial} .*: serial emulator-5554, lab \S+/west, lease (\w+)\n",
                     job.log)
    assert told and told[1] in far.log and told[1] in near.log, job.log
    assert job("$ADB -s west.emulator-5554 get-state") == "device"
    assert rack.console.executed == ["avd name"]
    job.finish()


def test_only_commands_for_the_simulated_device_pass(lab, rack):
    proxy = lab.start_proxy(*rack.flags)
    with rack.connect(port_of(rack.desk()[1])) as sock:
        for line in (b"kill", b"restart", b"crash", b"redir add tcp:1:2", b"qemu monitor",
                     b"grpc 1", b"proxy set a", b"screenrecord start a", b"network capture start a",
                     b"network   capture stop", b"avd stop", b"avd snapshot load a", b"avd path",
                     b"automation play a", b"physics record-gt a", b"k\ri\rll", b"kill\0 ping",
                     b"sensor get %n", b"wifi add", b"x" * 4095 + b"kill",
                     b"sms send 1 ".ljust(4095, b"x") + b"kill", b"GET / HTTP/1.1"):
            assert answer(sock, line + b"\n").startswith(b"KO: adbproxy: "), line
        assert rack.console.heard == f"auth {TOKEN}\n".encode()

        longest = b"sms send 1 ".ljust(4095, b"x")
        for line in (longest + b"\r", b"kill ".ljust(3 * 4095) + b"rotate", b"fo\rld\0kill"):
            assert answer(sock, line + b"\n") == b"OK\r\n"
        sock.sendall(b"ping\nkill\nrotate\n")
        sock.shutdown(socket.SHUT_WR)
        assert re.fullmatch(rb"I am alive!\r\nOK\r\nKO: .*\r\nOK\r\n", read_all(sock))
    assert rack.console.executed == [longest.decode(), "rotate", "fold", "ping", "rotate"]
    assert "'kill' is not allowed" in proxy.log


def test_a_web_page_cannot_post_commands(lab, rack):
    lab.start_proxy(*rack.flags)
    port = port_of(rack.desk()[1])
    for path in (b"/", b"/" * 5000):
        with rack.connect(port) as sock:
            sock.sendall(b"POST %s HTTP/1.1\r\nHost: localhost\r\n\r\nrotate\n" % path)
            assert read_all(sock).startswith(b"KO: ")
    assert rack.console.executed == []


def test_an_answer_that_the_emulator_cuts_short_still_ends(lab, rack):
    lab.start_proxy(*rack.flags)
    said = rack.desk()[0]("emu", "geo", "gnss", "1," * 600)
    assert said.startswith("OK: sending 1,") and said.strip().endswith("1OK")


def test_a_token_in_place_of_its_file_is_not_shown(lab):
    ended = lab.host.run(lab.binary, "--console-token", TOKEN, check=False)
    said = ended.stderr.decode()
    assert ended.returncode == 1 and "the name of the token's file" in said and TOKEN not in said


@every_way
def test_without_a_console_adb_emu_fails_and_tools_see_no_emulator(lab, way):
    runner = lab.add_host("runner")
    lab.start_server(devices=0)
    console = lab.consoles[lab.add_emulator(android(), console_token=TOKEN)]
    decoy = lab.add_console(runner)
    job = Job(lab, runner, "--lab", Way(lab, runner, way).address).says("--console-token FILE")
    assert job("echo $ANDROID_SERIAL").endswith(".emu-5554")
    assert job("$ADB emu geo fix 8.5 47.4; echo $?") == "1"
    assert job("unset ANDROID_SERIAL; $ADB emu rotate; echo $?") == "error: no emulator detected 1"
    assert "emulator" not in job("$ADB devices -l")
    assert job("$ADB -e shell echo hi; $ADB -s emulator-5554 shell echo hi") == "hi hi"
    assert console.connections == decoy.connections == 0
    job.finish()


def test_a_lab_that_joins_after_the_job_is_known_to_have_no_console(lab):
    runner = lab.add_host("runner")
    lab.start_server(devices=0)
    lab.add_emulator(android(), console_token=TOKEN)
    hub = start_hub(lab, lab.add_host("hub"), [runner], "--leases", lab.folder / "hub-leases")
    job = Job(lab, runner, "--lab", hub.pinned, "--wait", "5m")
    hub.wait_for_log(r"link 1\) connected")
    join(lab, hub, "--leases", lab.folder / "leases")
    assert job.says("--console-token FILE")("$ADB emu geo fix 8.5 47.4; echo $?") == "1"
    job.finish()


def test_without_a_console_the_images_names_do_not_say_emulator(lab):
    """Expo runs `adb emu` for any line that has the word."""
    FakeServer(lab.host, ["emulator-5554 device model:sdk_gphone64 device:emulator64_arm64"])
    lab.start_proxy()
    desk = lab.add_host("desk")
    lab.start_client_proxy(desk)
    assert re.search(r"\nemu-5554 +device model:sdk_gphone64 device:emu64_arm64 ",
                     Adb(desk)("devices", "-l"))


def test_behind_a_hub_each_lab_has_consoles_or_not(lab, rack):
    east, hub = lab.add_lab_host("east", devices=0), lab.add_host("hub")
    lab.add_emulator(android(), east.host, console_token=TOKEN)
    lab.start_proxy(host=east.host)
    lab.start_proxy(*rack.flags[:2])
    lab.start_proxy(*rack.west, "--lab", f"east={east.host.ip}", host=hub)
    wait_for(lambda: len(Adb(hub, "-P", 5038).states()) == 2)
    lab.start_client_proxy(rack.runner, to=f"{hub.ip}:5038")
    adb = Adb(rack.runner)
    without, serial = sorted(wait_for(adb.states))
    assert without == "east.emu-5554" and adb.on(without).fails("emu", "rotate") == ""
    assert port_of(serial) and adb.on(serial)("emu", "rotate") == "OK"


def test_only_the_proxy_beside_the_emulator_dials_a_console(lab, rack):
    """Here the decoy is on the host of a proxy whose adb server is elsewhere."""
    far = lab.add_lab_host("far", devices=0, public=True)
    lab.add_emulator(android(), far.host, console_token=TOKEN)
    adb, serial = rack.desk("-u", f"{far.host.ip}:5037", "--console-token", rack.token_file)
    assert serial == "emu-5554" and "no emulator detected" in adb.fails("emu", "ping")
    reply = Client(rack.runner, "127.0.0.1", 5037).reply(f"host:transport:{serial}",
                                                         "adbproxy-console:")
    assert b"on the emulator's host with --console-token" in reply


@pytest.mark.parametrize("how", ["--lab", "-u"])
def test_at_a_desk_adb_emu_needs_no_flag_and_old_names_still_select(lab, rack, how):
    lab.start_proxy(*rack.flags)
    adb, serial = rack.desk(how, f"{'west=' if how == '--lab' else ''}{lab.host.ip}:5038")
    assert port_of(serial) and "'kill' is not allowed" in adb("emu", "kill")
    old = "west.emulator-5554" if how == "--lab" else "emulator-5554"
    assert adb.on(old)("get-serialno") == serial


def test_a_proxy_that_serves_others_keeps_the_names(lab, rack):
    lab.start_proxy(*rack.flags)
    lab.start_proxy("-l", "0.0.0.0:5038", *rack.west, host=rack.runner)
    assert list(wait_for(Adb(rack.runner, "-P", 5038).states)) == ["west.emulator-5554"]


def test_a_phone_has_no_console_and_a_local_emulator_keeps_its_own(lab, rack):
    phone = lab.add_device(android())
    lab.plug(phone)
    lab.start_proxy(*rack.flags[:2], "--consoles")
    assert set(lab.remote_adb(rack.runner).states()) == {"emulator-5554", phone.serial}
    reply = Client(rack.runner, lab.host.ip).reply(f"host:transport:{phone.serial}",
                                                   "adbproxy-console:")
    assert b"is not an emulator" in reply


def test_the_token_file_is_reread(lab, rack):
    rack.token_file.write_text("stale")
    lab.start_proxy(*rack.flags)
    adb, _ = rack.desk()
    assert "KO: adbproxy: the emulator refuses the lab's token" in adb("emu", "rotate")
    rack.token_file.write_text(TOKEN)
    wait_for(lambda: adb("emu", "rotate").strip() == "OK")
    rack.console.token = ""  # it asks for no login
    assert adb("emu", "rotate").strip() == "OK"
    with rack.connect(port_of(*adb.states())) as sock:
        rack.console.close()
        assert has_ended(sock)
    assert "cannot connect to the emulator's console" in adb("emu", "rotate")
    lab.all_consoles.remove(rack.console)


def test_a_grant_and_a_leases_end_close_the_console(lab, rack):
    proxy = lab.start_proxy(*rack.flags)
    port = port_of(rack.desk()[1])
    with rack.connect(port) as before, \
            Client(rack.runner, lab.host.ip).open("host:transport:emulator-5554") as picked:
        job = rack.job()
        assert has_ended(before)
        picked.sendall(frame("adbproxy-console:"))
        assert b"Android Console" not in read_all(picked)
    with rack.runner.connect("127.0.0.1", port) as stranger:
        assert answer(stranger, b"rotate\n").startswith(b"KO: adbproxy: ")
    with pytest.raises(Refused, match="is leased"):
        Client(rack.runner, lab.host.ip).service("adbproxy-console:", "emulator-5554")

    with rack.connect(job.port) as holder:
        [lease] = proxy.status()["leases"]
        assert http(lab.host, "DELETE", f"127.0.0.1:5038/leases/{lease['id']}")[0] == 200
        assert has_ended(holder)
    assert job.status() == 75
    wait_for(lambda: not rack.console.clients)
    assert rack.console.executed == []


@pytest.mark.parametrize("how", ["run", "--lab", "-u"])
def test_the_name_outlasts_a_reboot_and_an_outage(lab, rack, how):
    proxy = lab.start_proxy(*rack.flags)
    if how == "run":
        job = rack.job()
        serial = job.serial
        adb = Adb(rack.runner, "-P", job("echo $ANDROID_ADB_SERVER_PORT"))
    else:
        adb, serial = rack.desk(how, f"{lab.host.ip}:5038")

    def is_back():
        return adb.states() == {serial: "device"} and adb("emu", "rotate").strip() == "OK"
    lab.unplug(rack.emulator)
    wait_for(lambda: "device" not in adb.states().values())
    lab.plug(rack.emulator)
    wait_for(is_back)

    wait_for(lambda: how != "run" or proxy.status()["leases"][0]["id"] in
             (lab.folder / "leases").read_text())
    proxy.stop()
    if how != "run":
        with rack.runner.connect("127.0.0.1", port_of(serial)) as sock:
            assert answer(sock).startswith(b"KO: adbproxy: ")
    lab.start_proxy(*rack.flags)
    wait_for(is_back)


def test_a_jobs_command_waits_for_the_lab_unless_it_is_given_up(lab, rack):
    proxy = lab.start_proxy(*rack.flags)
    job = rack.job()
    proxy.crash()
    assert job.says("is away")("timeout 1 $ADB emu rotate; echo $?") == "124"
    with rack.runner.connect("127.0.0.1", job.port) as sock:
        sock.sendall(b"geo fix 8.5 47.4\nquit\n")
        lab.start_proxy(*rack.flags)
        assert read_all(sock).startswith(WELCOME + b"OK\r\n")
    assert emu(job, "avd name") == f"{rack.console.name} OK"
    assert rack.console.executed == ["geo fix 8.5 47.4", "avd name"]


def test_ports_keep_clear_of_real_emulators_and_only_leased_ones_have_one(lab, rack):
    lab.add_emulator(android(30), console_token=TOKEN)
    lab.start_proxy(*rack.flags)
    rack.runner.run("sh", "-c", "echo 5556 5700 > /proc/sys/net/ipv4/ip_local_port_range")
    job = rack.job(*rack.west, "-l", "127.0.0.1:5037", "--want", "sdk=30")
    assert emu(job, "avd name") == "lab_5556 OK"
    listening = rack.runner.run("ss", "-Hltn4").stdout.decode()
    assert set(map(int, re.findall(r"127.0.0.1:(\d+)", listening))) == {5037, 5554, job.port}
    job.finish()
