"""Both ends of the device protocol, for what the real programs cannot be made to do."""
import base64
import collections
import functools
import os
import struct

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, utils

from testlab import Adb
from wire import Refused, in_background, read

OLD, NEW = 0x01000000, 0x01000001
Packet = collections.namedtuple("Packet", "command arg0 arg1 payload checksum")


def encode(command, arg0=0, arg1=0, payload=b""):
    word = int.from_bytes(command, "little")
    return struct.pack("<6I", word, arg0, arg1, len(payload), 0, word ^ 0xFFFFFFFF) + payload


def read_packet(sock):
    command, arg0, arg1, size, checksum, magic = struct.unpack("<4s5I", read(sock, 24))
    assert magic == int.from_bytes(command, "little") ^ 0xFFFFFFFF
    return Packet(command, arg0, arg1, read(sock, size), checksum)


class Key:
    """A key made by the real adb, which that host's adb server will use."""
    made = {}  # by the names of host and file, since making one costs more than most tests

    def __init__(self, host, name="adbkey"):
        self.path = host.home / ".android" / name
        self.path.parent.mkdir(exist_ok=True)
        files = self.path, self.path.with_suffix(".pub")
        if self.path.exists() or (host.name, name) not in Key.made:
            Adb(host)("keygen", self.path)
            Key.made.setdefault((host.name, name), [file.read_bytes() for file in files])
        else:
            for file, content in zip(files, Key.made[host.name, name]):
                file.touch(0o600)
                file.write_bytes(content)
        self.encoded = self.path.with_suffix(".pub").read_text().split()[0]
        self.line = f"{self.encoded} {host.name}@ci\n"

    @functools.cached_property
    def private(self):
        return serialization.load_pem_private_key(self.path.read_bytes(), None)

    def sign(self, token):
        return self.private.sign(token, padding.PKCS1v15(), utils.Prehashed(hashes.SHA1()))


class DeviceClient:
    """Checks every packet against the terms, as the strictest real clients do."""

    def __init__(self, sock, version=NEW, max_payload=1 << 20, delayed=False, key=None,
                 banner=None):
        self.sock, self.version, self.max_payload = sock, version, max_payload
        self.delayed = delayed
        self.inbox = collections.defaultdict(collections.deque)
        self.last_id = 0
        self.send(b"CNXN", version, max_payload,
                  banner or b"host::features=shell_v2" + b",delayed_ack" * delayed)
        hello = self.receive()
        if key:
            assert hello[:2] == (b"AUTH", 1)
            self.send(b"AUTH", 2, 0, key.sign(hello.payload))
            hello = self.receive()
        self.hello = hello

    def send(self, *packet):
        self.sock.sendall(encode(*packet))

    def receive(self):
        packet = read_packet(self.sock)
        assert len(packet.payload) <= self.max_payload
        if self.version == OLD:
            assert packet.checksum == sum(packet.payload)
        if packet.command == b"OKAY":
            assert len(packet.payload) == 4 * self.delayed
        return packet

    def next_for(self, local_id):
        """An id of 0 gets the device's OPENs."""
        while not self.inbox[local_id]:
            packet = self.receive()
            self.inbox[0 if packet.command == b"OPEN" else packet.arg1].append(packet)
        return self.inbox[local_id].popleft()

    def open(self, service, window=32 << 20):
        self.last_id += 1
        name = service.encode() if isinstance(service, str) else service
        self.send(b"OPEN", self.last_id, window * self.delayed, name + b"\0")
        answer = self.next_for(self.last_id)
        if answer.command != b"OKAY":
            assert answer[:2] == (b"CLSE", 0)
            raise Refused(service)
        return Stream(self, self.last_id, answer.arg0)

    def accept(self):
        offer = self.next_for(0)
        self.last_id += 1
        stream = Stream(self, self.last_id, offer.arg0)
        stream.acknowledge(32 << 20)
        return offer.payload, stream

    def run(self, service):
        stream = self.open(service)
        return b"".join(iter(lambda: stream.recv(1 << 20), b""))


class Stream:
    """Like a socket. It never waits for an OKAY, unless write() is used."""

    def __init__(self, client, local_id, remote_id):
        self.client, self.ids = client, (local_id, remote_id)
        self.unread, self.ended, self.okays = b"", False, 0

    def acknowledge(self, size):
        self.client.send(b"OKAY", *self.ids, struct.pack("<I", size) * self.client.delayed)

    def take_packet(self):
        packet = self.client.next_for(self.ids[0])
        if packet.command == b"WRTE":
            self.unread += packet.payload
            self.acknowledge(len(packet.payload))
        self.okays += packet.command == b"OKAY"
        self.ended = packet.command == b"CLSE"

    def recv(self, size):
        while not self.unread and not self.ended:
            self.take_packet()
        data, self.unread = self.unread[:size], self.unread[size:]
        return data

    def sendall(self, data):
        for at in range(0, len(data), self.client.max_payload):
            self.client.send(b"WRTE", *self.ids, data[at:at + self.client.max_payload])

    def write(self, data):
        before = self.okays
        self.sendall(data)
        while self.okays == before and not self.ended:
            self.take_packet()

    def close(self):
        self.client.send(b"CLSE", *self.ids)


class FakeDevice:
    """Any banner and max payload. Each service answers with its own length."""

    def __init__(self, listener, banner, max_payload=4096):
        self.banner, self.max_payload = banner, max_payload
        in_background(self.serve, listener)

    def serve(self, listener):
        with listener, listener.accept()[0] as sock:
            sock.settimeout(None)
            while True:
                packet = read_packet(sock)
                if packet.command == b"CNXN":
                    sock.sendall(encode(b"CNXN", NEW, self.max_payload, self.banner))
                elif packet.command == b"OPEN":
                    ids = packet.arg0, packet.arg0
                    sock.sendall(encode(b"OKAY", *ids)
                                 + encode(b"WRTE", *ids, b"%d" % (len(packet.payload) - 1))
                                 + encode(b"CLSE", *ids))


def upgrade_request(*headers):
    lines = ["GET / HTTP/1.1", "Host: lab", "Upgrade: websocket", "Connection: Upgrade",
             "Sec-WebSocket-Version: 13",
             f"Sec-WebSocket-Key: {base64.b64encode(os.urandom(16)).decode()}", *headers]
    return ("\r\n".join(lines) + "\r\n\r\n").encode()


class WebSocket:
    """Like a socket. It cuts what it sends into fragments, and wants one packet per message."""

    def __init__(self, sock, *headers, fragment=1 << 20):
        self.sock, self.fragment, self.unread, self.head = sock, fragment, b"", b""
        sock.sendall(upgrade_request(*headers))
        while not self.head.endswith(b"\r\n\r\n"):
            self.head += read(sock, 1)

    def send_frame(self, first_byte, data):
        size = len(data)
        length = (bytes([128 + size]) if size < 126 else b"\xfe" + size.to_bytes(2, "big")
                  if size < 65536 else b"\xff" + size.to_bytes(8, "big"))
        mask = os.urandom(4)
        masked = int.from_bytes(data, "big") ^ int.from_bytes((mask * size)[:size], "big")
        self.sock.sendall(bytes([first_byte]) + length + mask + masked.to_bytes(size, "big"))

    def read_frame(self):
        first_byte, size = read(self.sock, 2)
        if size >= 126:
            size = int.from_bytes(read(self.sock, {126: 2, 127: 8}[size]), "big")
        return first_byte, read(self.sock, size)

    def sendall(self, data):
        for at in range(0, len(data), self.fragment):
            self.send_frame((at == 0) * 2 + (at + self.fragment >= len(data)) * 128,
                            data[at:at + self.fragment])

    def recv(self, size):
        if not self.unread:
            first_byte, self.unread = self.read_frame()
            assert first_byte == 0x82
            assert len(self.unread) == 24 + struct.unpack("<I", self.unread[12:16])[0]
        data, self.unread = self.unread[:size], self.unread[size:]
        return data
