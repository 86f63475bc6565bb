"""The private link: both ends are checked, mistakes name their remedy, strangers cost little."""
import base64
import contextlib
import re
import signal
import ssl
import time

import pytest

from cutter import Cutter
from deadlines import unless_late, wait_until_saved
from jobs import Job, http
from links import TOKEN, LinkClient
from packets import Key
from testlab import Adb, wait_for
from tls_lab import TlsClient, start_tls_lab
from wire import Client, Echo, Refused, check_echo, frame, noise, read, read_all, read_text

FEW_FILES = ("prlimit", "--nofile=4096")  # which allows an address 64 handshakes


def test_set_up_is_one_line_each_way(lab, site):
    far = start_tls_lab(lab, [], "--leases", lab.folder / "leases", "--allow", "127.0.0.1")
    refused = Job(lab, site.alice, "--lab", far.pinned, command=["true"])
    assert refused.status() == 75
    line = re.search("Send this line to the lab's owner, for its --keys file: (.*)", refused.log)[1]
    key = site.alice.home / ".android/adbkey"
    assert line + "\n" == key.with_suffix(".pub").read_text()
    assert line.split()[0] == Adb(site.alice)("pubkey", key).split()[0]
    for made in (key, lab.host.home / "identity"):
        assert made.stat().st_mode & 0o777 == 0o600
    far.wait_for_log(f"refused {site.alice.ip}: the key [0-9a-f]{{64}} is not in {far.keys_file}")

    far.keys_file.write_text(f"{line.split()[0]} alice@ci\n")
    short = f"{lab.host.ip}#{far.fingerprint[:32].upper()}"
    job = Job(lab, site.alice, "--lab", short, "--name", "nightly").says("got")
    job("$ADB reverse tcp:7000 tcp:1")
    status = far.status()
    assert status["leases"][0]["holder"] == status["reverses"][0]["user"] == "alice@ci"
    assert "leased to nightly (alice@ci)" in Adb(lab.host, "-P", 5038, "-s", site.serial).fails(
        "get-state")
    wait_until_saved(far)
    far.crash()
    far.start()
    wait_for(lambda: job("$ADB shell echo mine") == "mine")
    job.finish()
    for secret in (f"cat {key}", f"echo $(cat {key})", f"awk '{{printf \"%s\\\\n\", $0}}' {key}"):
        site.bob.run("bash", "-c", f'"$0" run --identity <(sleep .1; {secret}) --lab "$1" true',
                     lab.binary, far.pinned)
    assert not (site.bob.home / ".android").exists()


def test_each_mistake_names_its_remedy(lab, site):
    far = start_tls_lab(lab, [site.alice], "-l", "0.0.0.0:5038")
    key, ip = far.keys[site.alice].path, lab.host.ip
    site.alice.run("openssl", "pkey", "-in", key, "-aes128", "-passout", "pass:1234", "-out",
                   lab.folder / "locked")
    site.alice.run("openssl", "genpkey", "-algorithm", "ed25519", "-out", lab.folder / "other")
    for flags, remedy in [
            (["--lab", f"{ip}#{'0' * 32}"], f"its fingerprint is {far.fingerprint}, and not"),
            (["--lab", f"{ip}:5038#{far.fingerprint}"], "does not speak TLS; give the lab's"),
            (["--lab", f"{ip}:5039"], "use `adbproxy --lab HOST#FINGERPRINT`"),
            (["--lab", far.pinned[:-33]], "32 to 64 hex digits"),
            (["--lab", far.pinned, "--identity", lab.folder / "locked"], "it is encrypted; write"),
            (["--lab", far.pinned, "--identity", lab.folder / "other"], "adb keygen"),
            (["--lab", far.pinned, "--identity", f"{key}.pub"], "give the private one"),
            (["--lab", far.pinned, "--identity", lab.folder], "cannot read the key")]:
        for action in (["devices"], ["run", "true"]):
            done = site.alice.run(lab.binary, action[0], *flags, *action[1:], check=False)
            assert done.returncode != 0 and remedy in done.stderr.decode(), done
    assert "this port speaks TLS" in Adb(site.alice, "-H", ip, "-P", 5039).fails("devices")
    assert site.alice.run("curl", "-s", f"{ip}:5039/status", check=False).returncode != 0
    done = lab.host.run(lab.binary, "devices", "-u", f"5037#{far.fingerprint}", check=False)
    assert b"--listen-tls port" in done.stderr


def test_nothing_is_served_without_a_listed_key(lab, site):
    far = start_tls_lab(lab, [site.alice])
    known = TlsClient(site.alice, lab.host.ip, far.keys[site.alice])
    assert LinkClient(known).reply("host:version") == b"OKAY00040029"
    with known.connect() as sock:
        sock.sendall(b"GET /status HTTP/1.1\r\n\r\n")
        assert read(sock, 4) == b"FAIL"
    stranger = TlsClient(site.bob, lab.host.ip, Key(site.bob))
    assert stranger.reply("host:version") == b"FAIL" + frame("adbproxy: your key is not listed")
    known.context.maximum_version = ssl.TLSVersion.TLSv1_2
    for client in (known, TlsClient(site.bob, lab.host.ip, None)):
        with pytest.raises((OSError, EOFError)):
            client.open("host:version")


def test_a_key_holder_gains_nothing_from_its_address(lab, site):
    far = start_tls_lab(lab, [site.alice, site.bob], "--admin", "127.0.0.1", "--leases",
                        lab.folder / "leases")
    alice, bob = (LinkClient(TlsClient(lab.host, "127.0.0.1", key)) for key in far.keys.values())
    local = Adb(lab.host, "-P", 5038)
    local("forward", "tcp:8000", "tcp:1")
    assert alice.reply("host:kill") == b"OKAY" and b"--admin" in alice.reply("host:disconnect:")
    for request in ("host:forward:localabstract:x;tcp:1", "reverse:forward:tcp:7000;tcp:5037",
                    "host:killforward-all"):
        assert b"only a link has rules" in alice.picked(request)
    assert "tcp:8000" in local("forward", "--list") and site.server.alive()

    control = alice.open(f"host:adbproxy:1:link:{TOKEN}")
    alice.reply(f"host:adbproxy:1:as:{TOKEN}", "host:transport-any", "reverse:forward:tcp:7000;x")
    with site.device.host.connect("127.0.0.1", 7000):
        claim = f"host:adbproxy:1:claim:{read_text(control).split()[1].decode()}"
        for other in (bob, LinkClient(Client(lab.host, "127.0.0.1"))):
            assert b"not open" in other.reply(f"host:adbproxy:1:as:{TOKEN}")
            assert b"no stream waits" in other.reply(claim)
        alice.open(claim).close()
    assert http(lab.host, "POST", "127.0.0.1:5038/leases")[0] == 201
    assert alice.reply("host:devices") == b"OKAY0000"


def test_a_removed_key_ends_links_streams_and_leases(lab, site):
    lab.plug(lab.add_device())
    far = start_tls_lab(lab, [site.alice, site.bob], "--leases", lab.folder / "leases")
    lab.start_client_proxy(site.alice, to=far.pinned)
    job = Job(lab, site.alice, "--lab", far.pinned, "--want", f"serial={lab.devices[1].serial}")
    job.says("got")
    Adb(site.alice).on(site.serial)("reverse", "tcp:7000", "tcp:1")
    alice, bob = (TlsClient(user, lab.host.ip, key) for user, key in far.keys.items())
    stream, his = (LinkClient(user).service("exec:cat", site.serial) for user in (alice, bob))
    tracker, idle = LinkClient(alice).open("host:track-devices"), alice.connect()

    far.keys_file.write_text(far.keys[site.bob].line)
    assert job.says("its key was removed").status() == 75
    for sock in (stream, tracker, idle):
        read_all(sock)
    wait_for(lambda: not site.device.host.listens_on(7000))
    with pytest.raises(Refused, match="not listed"):
        LinkClient(alice)
    assert far.status()["leases"] == []
    check_echo(his)


def test_a_flood_of_handshakes_fills_no_quota(lab, site):
    far = start_tls_lab(lab, [site.alice], "--max-connections", 20, wrapper=FEW_FILES)
    alice = TlsClient(site.alice, lab.host.ip, far.keys[site.alice])
    stream, before = LinkClient(alice).service("exec:cat"), far.descriptors()
    flood = [site.bob.connect(lab.host.ip, 5039) for _ in range(500)]
    far.wait_for_log(f"refused {site.bob.ip}: too many handshakes")
    assert LinkClient(alice).reply("host:version") == b"OKAY00040029"
    assert far.descriptors() <= before + 64 + 2
    assert far.status()["traffic"]["connections"] <= 5  # two links, a stream of each, and this
    check_echo(stream)
    # Even from the flood's own address, as through `ssh -R`, a key holder gets in.
    site.bob.run(lab.binary, "devices", "--identity", far.keys[site.alice].path, "--lab",
                 far.pinned)
    for sock in flood:
        sock.close()


def test_a_burst_beyond_the_handshake_limit_gets_through(lab, site):
    far = start_tls_lab(lab, [site.alice], wrapper=FEW_FILES)
    lab.start_client_proxy(site.alice, to=far.pinned)
    client, echo = Client(site.alice, "127.0.0.1", 5037), Echo(site.device.host)

    def burst():
        with contextlib.ExitStack() as stack:
            picked = [stack.enter_context(client.open("host:transport-any")) for _ in range(200)]
            far.signal(signal.SIGSTOP)
            for sock in picked:
                sock.sendall(frame(echo.spec))
            far.signal(signal.SIGCONT)
            for sock in picked:
                assert read(sock, 8) == b"OKAYecho", read_all(sock)
    # At the limit, a handshake that is silent for a second is dropped to make room.
    unless_late(1, burst)


def test_handshakes_on_a_slow_link_keep_their_places(lab, site):
    far = start_tls_lab(lab, [site.alice], wrapper=FEW_FILES)
    context = TlsClient(site.alice, lab.host.ip, far.keys[site.alice]).context

    def begin():
        sock, sent = site.alice.connect(lab.host.ip, 5039), ssl.MemoryBIO()
        with pytest.raises(ssl.SSLWantReadError):
            context.wrap_bio(ssl.MemoryBIO(), sent).do_handshake()
        sock.sendall(sent.read())
        return sock

    def crowd():
        with contextlib.ExitStack() as stack:
            slow = [stack.enter_context(begin()) for _ in range(64)]
            assert all(read(sock, 1) == b"\x16" for sock in slow)
            time.sleep(1.5)  # longer than a silent peer is given
            with begin() as newcomer:
                assert newcomer.makefile("rb").read().endswith(b"too many handshakes")
    unless_late(6, crowd)


def test_the_wire_shows_nothing_and_a_cut_loses_nothing(lab, site):
    far = start_tls_lab(lab, [site.alice])
    cutter = Cutter(site.alice, 15039, (lab.host.ip, 5039))
    cutter.records = True
    near = lab.start_client_proxy(site.alice, to=f"127.0.0.1:15039#{far.fingerprint}")
    client = Client(site.alice, "127.0.0.1", 5037)
    assert read_all(client.service("exec:echo secret")) == b"secret\n"
    modulus = base64.b64decode(far.keys[site.alice].encoded)[8:40][::-1]
    assert cutter.seen and not any(word in cutter.seen for word in (b"secret", b"host:", modulus))

    cutter.records, cutter.budgets = False, lambda: (100_000, 100_000)
    near.stop()
    near.start()
    (file := lab.folder / "file").write_bytes(data := noise(1_000_000))
    assert read_all(client.service(f"exec:cat {file}")) == data
    own = Echo(site.alice, ip="127.0.0.1")
    Adb(site.alice)("reverse", "tcp:7000", own.spec)
    own.check(site.device.host.connect("127.0.0.1", 7000), 500_000)
    assert cutter.cuts > 10
