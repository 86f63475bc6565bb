"""Uploads send only what the lab lacks, and the device gets exactly what was sent."""
import collections
import fcntl
import hashlib
import re
import signal
import struct
import termios

import pytest

from deadlines import wait_until_all_up
from testlab import Adb, wait_for
from tls_lab import start_tls_lab
from wire import Client, Refused, in_background, noise, push_bytes, read, read_all, sync_request

APK = noise(3_000_000)
TOKEN = "a" * 32
LONGEST_CHUNK, READ = 32 << 10, 128 << 10
Cost = collections.namedtuple("Cost", "sent saved stored")


def metric(proxy, name):
    text = proxy.get("/metrics")[1].decode()
    return int(re.search(rf"^adbproxy_{re.escape(name)} (\d+)", text, re.M)[1])


def share_sent(proxy, adb, device, data=APK):
    """Installs `data`, and gives how much of it reached `proxy` on the wire."""
    name = 'stream_bytes_total{direction="in"}'
    file, before = adb.host.home / "app.apk", metric(proxy, name)
    file.write_bytes(data)
    assert "Success" in adb.on(device.serial)("install", file)
    assert device.installed()[-1] == data
    return (metric(proxy, name) - before) / len(data)


def start_runner(lab, host, *flags, **options):
    """A client's proxy whose sockets can hold a whole upload."""
    host.run("sh", "-c", "echo 4096 16777216 16777216 > /proc/sys/net/ipv4/tcp_rmem")
    return lab.start_client_proxy(host, *flags, **options)


def cost_of_install(near, far, cache, device, data=APK):
    """Gives the bytes that reached `far`, and those that the proxy `cache` saved and stored.

    What a client writes in small pieces goes past the cache. So all of `data` is there before
    `near` reads any, and the chunks that it offers are the same on any machine.
    """
    def figures():
        return (metric(far, 'stream_bytes_total{direction="in"}'),
                metric(cache, "cache_saved_bytes_total"), metric(cache, "cache_bytes"))
    before, client = figures(), Client(near.host, "127.0.0.1", 5037)
    serial, = (d["serial"] for d in near.status()["devices"] if d["serial"].endswith(device.serial))
    with client.service(f"exec:cmd package install -S {len(data)}", serial) as sock:
        near.signal(signal.SIGSTOP)
        sock.sendall(data)
        wait_for(lambda: fcntl.ioctl(sock, termios.TIOCOUTQ, bytes(4)) == bytes(4), "its arrival")
        near.signal(signal.SIGCONT)
        assert read_all(sock) == b"Success\n"
    assert device.installed()[-1] == data
    return Cost(*(now - then for now, then in zip(figures(), before)))


def most_sent_early(data):
    """After any read the sender may be held up, and then sends its unfinished chunk as it is."""
    return (len(data) // READ + 1) * LONGEST_CHUNK


def check_all_new(cost):
    assert cost.saved == 0 and len(APK) < cost.stored < 1.1 * len(APK)
    assert len(APK) < cost.sent < 1.01 * len(APK) + most_sent_early(APK)


def check_all_known(cost):
    """No chunk was asked for, and what was saved did stay off the wire."""
    assert cost.stored == 0 and cost.saved >= len(APK) - most_sent_early(APK)
    assert len(APK) < cost.sent + cost.saved < 1.01 * len(APK)


def test_a_fresh_runner_sends_only_what_is_new(lab, site, tmp_path):
    lab.plug(lab.add_device())
    far = lab.start_proxy("--cache", "64M", "-v")
    hers, his = (start_runner(lab, host, "-v") for host in (site.alice, site.bob))
    check_all_new(cost_of_install(hers, far, far, site.device))
    again = cost_of_install(his, far, far, lab.devices[1])
    check_all_known(again)
    for proxy in (far, his):
        proxy.wait_for_log(f"install -S 3000000: .*, {again.saved} bytes saved by the cache")
    next_release = b"v2" + APK[:1_000_000] + noise(50_000, 1) + APK[1_100_000:]
    changed = cost_of_install(his, far, far, site.device, next_release)
    assert 50_000 < changed.stored < 50_000 + 3 * LONGEST_CHUNK
    assert changed.sent < changed.stored + 0.01 * len(APK) + most_sent_early(APK)

    # The real adb sets its own pace, and with that how much is saved.
    (tmp_path / "here.apk").write_bytes(noise(3_000_000, 2))
    for words in (["install"], ["push", tmp_path / "first"], ["push", tmp_path / "second"]):
        before = metric(far, "cache_saved_bytes_total")
        Adb(site.alice).on(site.serial)(words[0], tmp_path / "here.apk", *words[1:])
        arrived = words[1].read_bytes() if words[1:] else site.device.installed()[-1]
        assert arrived == noise(3_000_000, 2)
        assert (metric(far, "cache_saved_bytes_total") > before) == (words[0] == "push")


@pytest.mark.parametrize("cache_at", ["lab", "hub", "another lab"])
def test_through_a_hub_each_key_has_its_own_chunks(lab, site, cache_at):
    def cache(place):
        return ["--cache", "64M"] * (cache_at == place)
    east = lab.start_proxy(*cache("lab"))
    west = lab.add_lab_host("west", devices=0)
    other = lab.start_proxy(*cache("another lab"), host=west.host)
    hub = start_tls_lab(lab, [site.alice, site.bob], "--lab", lab.host.ip, "--lab", west.host.ip,
                        *cache("hub"), host=lab.add_host("hub"))
    wait_until_all_up(hub)
    keeper = {"lab": east, "hub": hub, "another lab": other}[cache_at]
    for host in (site.alice, site.bob):
        near = start_runner(lab, host, to=hub.pinned)
        first, second = (cost_of_install(near, hub, keeper, site.device) for _ in range(2))
        if cache_at == "another lab":
            assert first == second == (len(APK), 0, 0)
        else:
            check_all_new(first)
            check_all_known(second)


def test_size_bounds_it_and_eviction_costs_only_a_resend(lab, site):
    far = lab.start_proxy("--cache", "1M")
    lab.start_client_proxy(site.alice)
    for _ in range(2):
        share_sent(far, Adb(site.alice), site.device, APK[:500_000] + APK + APK[:2_000_000])
    assert 900_000 < metric(far, "cache_bytes") <= 1 << 20


def test_small_writes_and_half_chunks_get_through_and_a_slow_device_pushes_back(lab, site):
    proxies = [lab.start_proxy("--cache", "1M"), lab.start_client_proxy(site.alice)]
    client = Client(site.alice, "127.0.0.1", 5037)
    with client.service("sync:") as sync:
        sync.sendall(sync_request(b"STAT", b"/"))
        assert read(sync, 16)[:4] == b"STAT"
        sync.sendall(b"".join(push_bytes(lab.folder / "file", APK[:50_000])))
        assert read(sync, 8)[:4] == b"OKAY"

        before = [proxy.figure("RssAnon") for proxy in proxies]
        site.device.process.send_signal(signal.SIGSTOP)
        data, sent = memoryview(b"".join(push_bytes(lab.folder / "file", noise(1 << 20) * 80))), 0
        sync.settimeout(1)
        with pytest.raises(TimeoutError):
            while sent < len(data):
                sent += sync.send(data[sent:sent + (1 << 20)])
        if "sanitized" not in str(lab.binary):
            assert all(p.figure("RssAnon") - b < 12 << 10 for p, b in zip(proxies, before))
        site.device.process.send_signal(signal.SIGCONT)
        sync.settimeout(60)
        sync.sendall(data[sent:])
        assert read(sync, 8)[:4] == b"OKAY"
    assert (lab.folder / "file").read_bytes() == noise(1 << 20) * 80
    (lab.folder / "file").unlink()


def test_a_devices_early_refusal_arrives(lab, site):
    lab.start_proxy("--cache", "1M")
    lab.start_client_proxy(site.alice)
    with Client(site.alice, "127.0.0.1", 5037).service("exec:cmd package install-write 9") as sock:
        in_background(sock.sendall, noise(20_000_000))
        assert read_all(sock) == b"Failure [no such session]\n"


def record(kind, body):
    return kind + struct.pack("<H", len(body)) + body


def test_a_liar_plants_nothing_and_loses_one_stream(lab, site):
    far = lab.start_proxy("--cache", "1M")
    client = Client(site.alice, lab.host.ip)
    offer = record(b"O", hashlib.sha256(b"good").digest() + struct.pack("<HH", 4, 0))
    for number, (rest, outcome) in enumerate([
            (record(b"D", b"evil"), "not the one that was offered"), (b"", "cut short"),
            (record(b"E", b""), "ends without a chunk"), (record(b"D", b"good"), None)]):
        wrap = f"adbproxy-cache:{number}{TOKEN[1:]}::"
        with client.service(wrap + "exec:cmd package install -S 4") as upload:
            upload.sendall(offer)
            with client.service(wrap) as answers:
                assert read(answers, 1) == b"N"
                upload.sendall(rest)
                if not rest:
                    upload.shutdown(1)
                assert read_all(upload) == (b"" if outcome else b"Success\n")
        assert outcome is None or outcome in far.log
    assert site.device.installed() == [b"good"]
    with pytest.raises(Refused):
        client.service(f"adbproxy-cache:{TOKEN}::host:kill")
    assert site.server.alive()
