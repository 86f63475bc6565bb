"""A far folder comes in a few round trips, and with the bytes that the device would have given."""
import contextlib
import random
import shutil
import socket
import stat
import struct
import time
from types import SimpleNamespace

import pytest

from cutter import Cutter
from jobs import Job
from testlab import ROOT, Adb, AdbServer
from tls_lab import start_tls_lab
from wire import Client, noise, push_bytes, read, read_all, sync_request

PORT = 6000
NEVER = 1 << 60


class SlowSync(Cutter):
    """Stands before the adb server, delays `sync:` requests, and keeps those of each stream. A
    stream that has never listed is a read-ahead, and is cut after `ahead_budget` bytes."""

    def __init__(self, host, delay):
        self.delay, self.streams, self.by_socket = delay, [], {}
        self.ahead_budget = self.own_budget = NEVER
        super().__init__(host, PORT, ("127.0.0.1", 5037))

    def pump(self, source, sink, budget):
        passed = 0
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                if data == b"0005sync:":
                    self.streams.append(self.by_socket.setdefault(source, bytearray()))
                elif source in self.by_socket:
                    self.by_socket[source] += data
                    time.sleep(self.delay)
                elif (requests := self.by_socket.get(sink)) and b"SEND" not in requests:
                    left = (self.own_budget if b"LIS" in requests else self.ahead_budget) - passed
                    if left < len(data):
                        sink.sendall(data[:left])
                        break
                    passed += len(data)
                sink.sendall(data)
        for sock in (source, sink):
            with contextlib.suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)

    def reads(self, ahead):
        return sum(each.count(b"RECV") + each.count(b"RCV2") // 2 for each in self.streams
                   if (b"LIS" not in each) == ahead)


def make_folder(path, count, folders=1):
    for number in range(count):
        (parent := path / f"sub{number % folders}").mkdir(parents=True, exist_ok=True)
        (parent / f"file {number}").write_bytes(noise(number * 20, number))
    return path


def content(folder):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*")
            if file.is_file()}


def linked(lab, site):
    lab.start_proxy("-u", PORT)
    lab.start_client_proxy(site.alice)
    return Adb(site.alice)


def to_the_last_release(lab, site):
    ours, lab.binary = lab.binary, ROOT / "build/release/O0/adbproxy"
    lab.start_proxy("-u", PORT, "--cache", "64M")
    lab.binary = ours
    lab.start_client_proxy(site.alice)
    return Adb(site.alice)


def leased(lab, site):
    far = start_tls_lab(lab, [site.alice], "-u", PORT, "--leases", lab.folder / "leases",
                        "--cache", "64M")
    site.job = Job(lab, site.alice, "--lab", far.pinned)
    return Adb(site.alice, "-P", site.job("echo $ANDROID_ADB_SERVER_PORT"))


def through_a_hub(lab, site):
    lab.start_proxy("-u", PORT, "--cache", "64M")
    lab.start_proxy("--lab", f"east={lab.host.ip}", host=site.bob)
    lab.start_client_proxy(site.alice, to=f"{site.bob.ip}:5038")
    return Adb(site.alice)


def device_port(lab, site):
    lab.start_proxy("-u", PORT)
    proxy = lab.start_proxy("-l", 5038, "-u", f"{lab.host.ip}:5038", "--device-ports", "6100-6100",
                            host=site.alice)
    (server := AdbServer(site.alice)).attach(f"127.0.0.1:{proxy.device_port(site.serial)}")
    return server.adb


@pytest.mark.parametrize("way, flags", [
    (linked, ["-Z"]), (leased, []), (device_port, []), (through_a_hub, ["-z", "brotli"]),
    pytest.param(to_the_last_release, [], marks=pytest.mark.slow)])
def test_the_real_adb_finds_most_files_waiting(lab, site, way, flags):
    middle, folder = SlowSync(lab.host, 0.25), make_folder(lab.folder / "results", 200, 2)
    (folder / "sub0/link").symlink_to("file 2")
    (folder / "sub1/large").write_bytes(noise(3 << 20))
    way(lab, site)("pull", *flags, folder, lab.folder / "copy")
    assert content(lab.folder / "copy") == content(folder)
    assert middle.reads(ahead=False) < 50
    if way is leased:
        site.job.finish()


def test_a_cut_is_no_success(lab, site):
    middle, folder = SlowSync(lab.host, 0.05), make_folder(lab.folder / "results", 200)
    middle.ahead_budget, middle.own_budget = 100_000, 30_000
    assert linked(lab, site).run("pull", folder, lab.folder / "copy", check=False).returncode == 1
    assert content(lab.folder / "copy").items() < content(folder).items()


class Sync:
    def __init__(self, client, serial, is_v2):
        self.sock, self.is_v2 = client.service("sync:", serial), is_v2
        self.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def list(self, folder):
        """Gives the paths of the regular files. `round_trip` is then at least the proxy's."""
        begun, files = time.monotonic(), []
        self.sock.sendall(sync_request(b"LIS2" if self.is_v2 else b"LIST", bytes(folder)))
        while (entry := read(self.sock, 76 if self.is_v2 else 20))[:4] != b"DONE":
            name = read(self.sock, int.from_bytes(entry[-4:], "little"))
            if stat.S_ISREG(struct.unpack_from("<I", entry, 24 if self.is_v2 else 4)[0]):
                files.append(folder / name.decode())
        self.round_trip = time.monotonic() - begun
        return files

    def request(self, path, compression=0):
        if not self.is_v2:
            return sync_request(b"RECV", bytes(path))
        return sync_request(b"RCV2", bytes(path)) + b"RCV2" + struct.pack("<I", compression)

    def reply(self):
        """All its bytes. The device closes after a FAIL."""
        reply = bytearray()
        while (head := read(self.sock, 8))[:4] == b"DATA":
            reply += head + read(self.sock, int.from_bytes(head[4:], "little"))
        return reply + head + (read_all(self.sock) if head[:4] == b"FAIL" else b"")

    def read(self, path, compression=0):
        self.sock.sendall(self.request(path, compression))
        return self.reply()

    def push(self, path, data):
        self.sock.sendall(b"".join(push_bytes(path, data)))
        assert read(self.sock, 8)[:4] == b"OKAY"


def converse(client, serial, folder, seed):
    """Yields the replies to a client that mostly reads as adb does, while files change."""
    dice = random.Random(seed)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for number in range(24):
        (folder / str(number)).write_bytes(dice.randbytes(dice.choice([0, 10, 3000, 70_000])))
    sync = Sync(client, serial, is_v2=seed % 3 > 0)
    with sync.sock:
        files, compression = sync.list(folder), dice.choice([0, 1, 2, 4])
        broken = dice.choice(files[4:])
        if fate := dice.choice(["", "", "vanishes", "cannot be read"]):
            broken.unlink()
            if fate == "cannot be read":
                broken.mkdir()
            if dice.random() < 0.5:
                files.remove(broken)
        while len(files) > 2:
            event, changed = dice.randrange(50), dice.choice([f for f in files if f != broken][:2])
            if event == 0:
                sync.push(changed, dice.randbytes(100))
            elif event == 1:
                changed.write_bytes(dice.randbytes(100))
                time.sleep(sync.round_trip)
            elif event == 2:
                files.insert(dice.randrange(len(files)), files.pop(0))
            elif event == 3:
                compression = dice.choice([0, 1, 2, 4])
            elif event == 4 and broken not in files[:2]:
                sync.sock.sendall(sync.request(files[0]))
                sync.sock.sendall(sync.request(files[1]))
                yield from (sync.reply(), sync.reply())
            elif event == 5 and broken != files[0]:
                sync.sock.sendall((request := sync.request(files[0]))[:9])
                sync.sock.sendall(request[9:])
                yield sync.reply()
            elif event == 6:
                files = sync.list(folder)[:len(files)]
                continue
            yield (reply := sync.read(files.pop(0), compression))
            if reply.startswith(b"FAIL"):
                return
        sync.sock.sendall(sync_request(b"QUIT", b""))
        yield read_all(sync.sock)


@pytest.fixture
def far(lab, site):
    middle = SlowSync(lab.host, 0.03)
    linked(lab, site)
    return SimpleNamespace(middle=middle, client=Client(site.alice, "127.0.0.1", 5037))


def test_any_client_gets_the_bytes_that_the_device_would_give(lab, site, far):
    direct, folder = Client(lab.host, "127.0.0.1", 5037), lab.folder / "results"
    for seed in range(16):
        far.middle.ahead_budget = NEVER if seed % 4 else 20_000 * seed
        expected = list(converse(direct, site.serial, folder, seed))
        assert list(converse(far.client, site.serial, folder, seed)) == expected, seed
    assert far.middle.reads(ahead=True) > 0


@pytest.mark.parametrize("earlier_reads", [0, 1, 5])
def test_a_later_read_gets_the_file_as_it_is_then(lab, site, far, earlier_reads):
    sync = Sync(far.client, site.serial, is_v2=False)
    with sync.sock:
        files = sync.list(make_folder(lab.folder / "results", 10) / "sub0")
        for file in files[:earlier_reads]:
            sync.read(file)
        files[earlier_reads].write_bytes(b"new")
        if earlier_reads > 1:
            time.sleep(sync.round_trip)
        assert sync.read(files[earlier_reads]) == sync_request(b"DATA", b"new") + b"DONE\0\0\0\0"


def test_a_file_that_outgrows_the_memory_for_it_comes_whole(lab, site, far):
    sync = Sync(far.client, site.serial, is_v2=False)
    with sync.sock:
        files = sync.list(make_folder(lab.folder / "results", 5) / "sub0")
        files[3].write_bytes(noise(17 << 20))
        for file in files:
            expected = b"".join(list(push_bytes(file, file.read_bytes()))[1:-1]) + b"DONE\0\0\0\0"
            assert sync.read(file) == expected
