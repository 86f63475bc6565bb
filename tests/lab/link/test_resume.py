"""One connection carries a link, and no stream notices when it has to be replaced."""
import hashlib
import signal
import struct
import time

import pytest

import middle
from jobs import Job, holders, http, in_background, script
from links import TOKEN, Busy, open_link
from testlab import Adb, wait_for
from tls_lab import TlsClient, start_tls_lab
from ways import Way, every_way, on_ways
from wire import Client, Echo, Refused, check_echo, frame, noise, read, read_all, unix_socket


def start_way(lab, east, way):
    """Gives the lab's proxy, the job's flag, and the hosts at the two ends of the hop to harm."""
    flags = ("--leases", east.file, "--reset", script(lab.folder / "reset", "true"))
    if way == "tls":
        far = start_tls_lab(lab, [east.alice], *flags)
        return far, f"--lab=east={far.pinned}", east.alice, lab.host
    far = lab.start_proxy(*flags)
    if way == "plain":
        return far, east.flag, east.alice, lab.host
    lab.start_proxy(east.flag, "--leases", lab.folder / "hub", host=east.bob)
    return far, f"--lab=hub={east.bob.ip}", east.bob, lab.host


@on_ways("plain", "tls", "hub")
def test_no_stream_notices_a_reset_a_forgotten_connection_or_a_new_address(lab, east, way):
    far, flag, near_host, far_host = start_way(lab, east, way)
    busy = Busy(lab, east, Job(lab, east.alice, flag))
    assert len(middle.ports_to(near_host, far_host.ip)) == 1
    rival = Job(lab, east.bob, flag) if way == "plain" else None
    for fault in (middle.reset, middle.forget):
        fault(near_host, far_host)
        busy.check()
    middle.move(east.alice, "10.9.0.200")
    busy.finish()
    far.wait_for_log("lease .* ended: .*: released")
    assert "restored" not in far.log + busy.job.log
    if rival:
        rival.says("got").finish()


@pytest.mark.parametrize("program", [middle.haproxy, middle.socat])
def test_no_stream_notices_a_restart_in_the_middle(lab, east, program):
    east.start()
    between = program(east.bob, 6000, f"{lab.host.ip}:5038")
    busy = Busy(lab, east, Job(lab, east.alice, f"--lab=east={east.bob.ip}:6000"))
    for _ in range(3):
        between.restart()
        busy.check()
    busy.finish()


def test_a_desks_streams_outlast_a_reset(lab, site):
    lab.start_proxy()
    lab.start_client_proxy(site.alice)
    echo = Echo(site.device.host)
    stream = echo.greets(Client(site.alice, "127.0.0.1", 5037).service(echo.spec))
    middle.reset(site.alice, lab.host)
    check_echo(stream, 1_000_000)


@pytest.mark.slow
@pytest.mark.plain_only
def test_pings_keep_a_balancer_from_closing_a_quiet_link(lab, east):
    east.start()
    middle.haproxy(east.bob, 6000, f"{lab.host.ip}:5038", silence="8s")
    job = Job(lab, east.alice, f"--lab=east={east.bob.ip}:6000").says("got")
    before = middle.ports_to(east.alice, east.bob.ip)
    assert job("$ADB shell 'sleep 12; echo quiet'") == "quiet"
    assert middle.ports_to(east.alice, east.bob.ip) == before


def test_a_jobs_last_upload_gets_through_socat(lab, east):
    east.start()
    middle.socat(east.bob, 6000, f"{lab.host.ip}:5038")
    (sent := lab.folder / "sent").write_bytes(data := noise(2_000_000))
    got = lab.folder / "got"
    job = Job(lab, east.alice, f"--lab=east={east.bob.ip}:6000",
              command=("sh", "-c", f"$ADB exec-in 'sleep 1; cat >{got}' <{sent}"))
    assert job.status() == 0
    wait_for(lambda: got.exists() and got.read_bytes() == data, "the whole upload")


@pytest.mark.slow
@pytest.mark.plain_only
@pytest.mark.parametrize("way", ["tls", "hub"])
def test_a_blackout_of_a_minute_costs_only_time(lab, east, way):
    far, flag, near_host, far_host = start_way(lab, east, way)
    busy = Busy(lab, east, Job(lab, east.alice, flag, "--name", "first"))
    with middle.blackout(far_host, near_host):
        end = time.monotonic() + 57
        early = east.device.host.connect("127.0.0.1", 7000)
        command = in_background(busy.job, "command", "$ADB shell echo once")
        time.sleep(35)  # the fault's length
        late = east.device.host.connect("127.0.0.1", 7000)
        time.sleep(end - time.monotonic())
    busy.own.check(early)
    busy.own.check(late)
    assert command() == ["once", "0"] and holders(far) == ["first"]
    busy.finish()
    assert "is back after" in busy.job.log and far.log.count(" granted to ") == 1


@every_way
def test_a_late_keystroke_does_not_cost_a_shell_the_output_that_an_outage_held_up(lab, way):
    def server_has_closed_behind_unsent_bytes():
        table = lab.host.run("ss", "-Htne", "state", "fin-wait-1", "sport", "5037").stdout
        return b"ino:0" in table.split()
    # The server's socket can hold all of the output, and the proxy with its credit cannot.
    lab.host.run("sh", "-c", "cd /proc/sys/net/ipv4 && echo 4096 8000000 8000000 >tcp_wmem && "
                 "echo 4096 131072 131072 >tcp_rmem")
    lab.start_server()
    route = Way(lab, lab.add_host("runner"), way)
    gate, file, copy = (lab.folder / name for name in ("gate", "file", "copy"))
    file.write_bytes(noise(3_000_000))
    job = route.job(f"$ADB shell 'echo; until [ -e {gate} ]; do sleep .02; done; cat {file}' "
                    f">{copy}")
    wait_for(lambda: copy.exists() and copy.read_bytes(), "the shell")
    # Only the way back is lost, so that the keystroke reaches the lab before the output can leave.
    (neighbour,) = set(route.hops[-1]) - {lab.host}
    neighbour.firewall(f"ip saddr {lab.host.ip} drop")
    gate.touch()
    wait_for(server_has_closed_behind_unsent_bytes)
    job.process.stdin.write(b"x")
    neighbour.firewall()
    job.finish()
    assert copy.read_bytes() == b"\n" + file.read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("ended_by", ["its job", "the lab"])
def test_nothing_of_a_lease_reaches_the_device_after_its_end(lab, east, ended_by):
    far = east.start("--admin", "127.0.0.1")
    lab.start_proxy(east.flag, "--leases", lab.folder / "hub", host=east.bob)
    flag, marks = f"--lab=hub={east.bob.ip}", lab.folder / "marks"
    first = Job(lab, east.alice, flag).says("got")
    first("$ADB shell true")
    with middle.blackout(lab.host, east.bob):
        if ended_by == "the lab":
            http(lab.host, "DELETE", f"127.0.0.1:5038/leases/{far.status()['leases'][0]['id']}")
        in_background(first, "sent", f"timeout 3 $ADB shell 'echo sent >>{marks}'")
        first.says("is away")(f"timeout 1 $ADB shell 'echo waiting >>{marks}'")
        if ended_by == "its job":
            first.process.stdin.close()
            first.status()
        second = Job(lab, east.alice, flag, "--wait", "5m")
    assert second.says("got")(f"$ADB shell 'echo second >>{marks}; cat {marks}'") == "second"


def test_a_command_that_may_have_begun_is_not_repeated_after_a_restart(lab, east):
    far, marks = east.start(), lab.folder / "marks"
    job = east.job().says("got")
    shell = in_background(job, "shell", f"$ADB shell 'echo once >>{marks}; sleep 999'")
    wait_for(marks.exists)
    job("$ADB shell true")  # behind the first one's OKAY
    far.crash()
    far.start()
    assert " ".join(shell()).endswith("cut: the lab's adbproxy was restarted 255")
    assert job(f"$ADB shell cat {marks}") == "once"


@pytest.mark.parametrize("leases", [False, True], ids=["passing", "leases"])
def test_opens_of_an_abstract_socket_travel_together_and_keep_their_order(lab, site, leases):
    far = lab.start_proxy("--trace", *["--leases", lab.folder / "leases"] * leases)
    near = lab.start_client_proxy(site.alice)
    listener = unix_socket(site.device.host, "\0ordered", listen=True)
    Adb(site.alice)("forward", "tcp:8000", "localabstract:ordered")
    site.device.process.send_signal(signal.SIGSTOP)
    socks = [site.alice.connect("127.0.0.1", 8000) for _ in range(40)]
    for number, sock in enumerate(socks):
        sock.sendall(bytes([number]))
    wait_for(lambda: far.log.count("> localabstract:ordered") == 40, "all to reach the lab")
    site.device.process.send_signal(signal.SIGCONT)
    assert [listener.accept()[0].recv(1)[0] for _ in socks] == list(range(40))
    assert near.healthy()


def test_an_open_whose_client_has_left_is_dropped(lab, site):
    far = lab.start_proxy("--leases", lab.folder / "leases")
    client = Client(site.alice, lab.host.ip)
    site.device.process.send_signal(signal.SIGSTOP)
    socks = [client.open("host:transport-any") for _ in range(40)]
    for sock in socks:
        sock.sendall(frame("localabstract:frozen"))
        sock.close()
    wait_for(lambda: far.status()["traffic"]["connections"] <= 2, "the opens to be dropped", 25)
    site.device.process.send_signal(signal.SIGCONT)


@pytest.mark.slow
@pytest.mark.plain_only
def test_twenty_unread_downloads_stall_only_themselves(lab, site):
    far, near = lab.start_proxy(), lab.start_client_proxy(site.alice)
    client = Client(site.alice, "127.0.0.1", 5037)
    unread = [client.service("exec:cat /dev/zero") for _ in range(20)]
    totals = []

    def stand_still():
        totals.append(far.status()["traffic"]["bytes_out"])
        return len(totals) > 20 and totals[-20] == totals[-1] > 20 << 20
    wait_for(stand_still, "the downloads to stall")
    (file := lab.folder / "file").write_bytes(data := noise(8 << 20))
    assert hashlib.sha256(read_all(client.service(f"exec:cat {file}"))).digest() == (
        hashlib.sha256(data).digest())
    assert max(proxy.figure("VmHWM") for proxy in (far, near)) < 64 << 10
    assert all(read(sock, 1 << 20) == bytes(1 << 20) for sock in unread)


def test_a_peer_that_sends_nonsense_loses_its_link_and_nothing_else(lab, site):
    far = lab.start_proxy()
    lab.start_client_proxy(site.bob)
    echo = Echo(site.device.host)
    stream = echo.greets(Client(site.bob, "127.0.0.1", 5037).service(echo.spec))
    client = Client(site.alice, lab.host.ip)
    with open_link(client) as sock:
        sock.sendall(struct.pack("<II", 9, 0) + b"?" * 9)
        read_all(sock)
    far.wait_for_log("lost the link of .*: the link is broken")
    with pytest.raises(Refused, match="unknown link: link the link is broken"):
        client.open(f"host:adbproxy:2:resume:{TOKEN}:1:0")
    with pytest.raises(Refused, match="unknown link: lab the lab's adbproxy was restarted"):
        client.open(f"host:adbproxy:2:resume:{'c' * 32}:1:0")
    check_echo(stream)


def test_only_its_key_resumes_a_link_and_only_while_that_is_listed(lab, site):
    far = start_tls_lab(lab, [site.alice, site.bob])
    alice, bob = (TlsClient(user, lab.host.ip, key) for user, key in far.keys.items())
    open_link(alice).close()
    for other in (bob, Client(lab.host, "127.0.0.1")):
        with pytest.raises(Refused, match="unknown link"):
            other.open(f"host:adbproxy:2:resume:{TOKEN}:1:0")
    resumed = alice.open(f"host:adbproxy:2:resume:{TOKEN}:2:0")
    with pytest.raises(Refused, match="a later attempt"):
        alice.open(f"host:adbproxy:2:resume:{TOKEN}:1:0")
    far.keys_file.write_text(far.keys[site.bob].line)
    assert b"its key was removed" in read_all(resumed)
