"""The keys file, and who gets in at a device port."""
import hashlib
import signal
import socket
import ssl

import pytest

from packets import DeviceClient, Key, WebSocket, encode, read_packet
from testlab import AdbServer, wait_for
from testlab.hosts import PATIENCE
from wire import noise, read_all


def fingerprint(key, host):
    der = host.run("openssl", "pkey", "-in", key.path, "-pubout", "-outform", "DER").stdout
    return hashlib.sha256(der).hexdigest()


@pytest.fixture
def guarded(lab, site):
    site.keys, site.key = lab.folder / "keys", Key(site.alice)
    site.keys.write_text(site.key.line)

    def start(*flags):
        site.proxy = lab.start_proxy("--device-ports", "6100-6100", "--keys", site.keys, *flags)
        site.target = f"{lab.host.ip}:{site.proxy.device_port(site.serial)}"
    site.start, site.dial = start, lambda: site.alice.connect(lab.host.ip, 6100)
    return site


@pytest.mark.parametrize("flags", [[], ["--tls"]], ids=["signature", "tls"])
def test_keys_come_and_go(guarded, flags):
    site, his = guarded, Key(guarded.bob)
    site.start(*flags)
    assert "-l only shows the devices" in site.proxy.log
    alice, bob = AdbServer(site.alice), AdbServer(site.bob)
    alice.attach(site.target)
    bob.adb.start("connect", site.target)
    site.proxy.wait_for_log(f"the key {fingerprint(his, site.bob)} " + ("" if flags else "of '.*@"))
    assert bob.adb.states().get(site.target) != "device"
    if not flags:
        wait_for(lambda: bob.adb.states() == {site.target: "unauthorized"})
    assert [client["user"] for client in site.proxy.status()["clients"]] == ["alice@ci"]

    site.keys.write_text(site.key.line + "oops\n")
    site.proxy.signal(signal.SIGHUP)
    site.proxy.wait_for_log(f"{site.keys}:2: not an adb public key")
    assert alice.adb("shell", "echo in") == "in"

    site.keys.write_text(f"# only bob\r\n{his.encoded}", encoding="utf-16")
    site.proxy.signal(signal.SIGHUP)
    site.proxy.wait_for_log("alice@ci.*disconnected: its key was removed")
    wait_for(lambda: alice.adb.states().get(site.target) != "device")
    bob.stop()
    bob.start()
    bob.attach(site.target)


@pytest.mark.parametrize("flags", [[], ["--tls"]], ids=["signature", "tls"])
def test_adb_finds_the_listed_one_among_its_keys(guarded, flags):
    vendor = Key(guarded.alice, "vendor")
    for listed in (vendor, guarded.key):
        guarded.keys.write_text(listed.line)
        guarded.start(*flags)
        server = AdbServer(guarded.alice, env={"ADB_VENDOR_KEYS": str(vendor.path)})
        server.attach(guarded.target)
        server.stop()
        guarded.proxy.stop()


def test_nothing_is_served_before_a_fresh_signature(guarded):
    guarded.start()
    first, second = DeviceClient(guarded.dial()), DeviceClient(guarded.dial())
    signature = guarded.key.sign(first.hello.payload)
    tokens = {first.hello.payload, second.hello.payload}
    for _ in range(15):
        second.send(b"AUTH", 2, 0, signature)
        tokens.add(second.receive().payload)
    second.send(b"AUTH", 2, 0, signature)
    assert len(tokens) == 17 and read_all(second.sock) == b""
    first.send(b"AUTH", 2, 0, signature)
    assert first.receive().command == b"CNXN"

    for packet in (encode(b"OPEN", 1, 0, b"exec:true"),
                   encode(b"AUTH", 3, 0, guarded.key.line.encode() + b"\0")):
        client = DeviceClient(guarded.dial())
        client.sock.sendall(packet + encode(b"OPEN", 2, 0, b"exec:true"))
        client.sock.shutdown(socket.SHUT_WR)
        assert read_all(client.sock) == b""
    assert DeviceClient(WebSocket(guarded.dial()), key=guarded.key).run("exec:echo in") == b"in\n"


def test_tls_admits_nothing_plain(guarded):
    guarded.start("--tls")
    assert WebSocket(guarded.dial()).head.startswith(b"HTTP/1.1 403")
    client = DeviceClient(guarded.dial())
    assert client.hello.command == b"STLS"
    client.send(b"OPEN", 1, 0, b"exec:true")
    assert read_all(client.sock) == b""


def test_tls_versions_and_adbs_races(guarded):
    """adb's handshake can overtake its STLS, and the last connection's alert can come first."""
    guarded.start("--tls")
    certificate = guarded.alice.home / "certificate"
    guarded.alice.run("openssl", "req", "-x509", "-key", guarded.key.path, "-subj", "/CN=x",
                      "-out", certificate)

    def handshake(newest=ssl.TLSVersion.TLSv1_3, with_key=True):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        context.maximum_version = newest
        if with_key:
            context.load_cert_chain(certificate, guarded.key.path)
        sock = guarded.dial()
        sock.sendall(b"\x17\x03\x03\x00\x13" + bytes(19))
        secure = context.wrap_socket(DeviceClient(sock).sock)
        secure.sendall(encode(b"STLS", 0x01000000) + encode(b"OPEN", 1, 0, b"exec:true"))
        return [read_packet(secure).command for _ in range(2)]
    assert handshake() == [b"CNXN", b"OKAY"]
    for wrong in ({"newest": ssl.TLSVersion.TLSv1_2}, {"with_key": False}):
        with pytest.raises((OSError, EOFError)):
            handshake(**wrong)


def test_a_changed_keys_file_needs_no_reload(guarded):
    guarded.start()
    his = Key(guarded.bob)
    with guarded.keys.open("a") as file:
        file.write(his.line)
    client = DeviceClient(guarded.dial(), key=his)
    assert client.run("exec:echo in") == b"in\n"
    guarded.keys.write_text(guarded.key.line)
    guarded.proxy.wait_for_log("bob@ci.*disconnected: its key was removed")


def test_a_download_over_tls_survives_a_full_socket(lab, guarded, tmp_path):
    """With delayed_ack, the client's OKAYs arrive while most of a 1 MiB packet still waits."""
    (tmp_path / "large").write_bytes(data := noise(8_000_000))
    lab.host.run("sh", "-c", "cd /proc/sys/net/ipv4 && echo 4096 65536 65536 > tcp_wmem && "
                             "echo 4096 4000000 4000000 > tcp_rmem")
    guarded.start("--tls")
    alice = AdbServer(guarded.alice, env={"ADB_DELAYED_ACK": "1"})
    alice.attach(guarded.target)
    slow_line = "qdisc add dev eth0 root tbf rate 100mbit burst 64k limit 1m"
    lab.host.run("tc", *slow_line.split())
    pulls = [alice.adb.start("pull", "-Z", tmp_path / "large", tmp_path / name) for name in "ab"]
    assert [pull.wait(PATIENCE) for pull in pulls] == [0, 0]
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes() == data
