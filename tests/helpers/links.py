"""A link's traffic, made by hand."""
import contextlib
import queue
import secrets
import select
import socket
import ssl
import struct

import pytest

import jobs
from testlab import wait_for
from testlab.hosts import PATIENCE
from wire import Client, Echo, check_echo, frame, in_background, read, read_text

TOKEN = "b" * 32
FIRST_CREDIT, LONGEST_DATA = 65536, 16384


def open_link(client, token=TOKEN):
    sock = client.open(f"host:adbproxy:2:open:{token}")
    assert read_text(sock) == b"0"
    return sock


class Multiplexer:
    """One end of a link that never resumes. A test uses each stream through a socket pair.

    One thread does all of the link's I/O, since a TLS socket allows no more.
    """

    def __init__(self, connection, on_open=None):
        self.connection, self.on_open = connection, on_open
        self.streams, self.credit, self.received, self.unread = {}, {}, 0, b""
        self.opened, self.last_id = queue.SimpleQueue(), 0
        self.bell, self.ringer = socket.socketpair()
        in_background(self.run)

    def open(self):
        ours, theirs = socket.socketpair()
        self.opened.put(ours)
        self.ringer.send(b"!")
        theirs.settimeout(PATIENCE)
        return theirs

    def add(self, number, sock):
        self.streams[number], self.credit[number] = sock, FIRST_CREDIT

    def send(self, letter=b"", number=0, size=0, data=b""):
        body = letter and letter + struct.pack("<II", number, size) + data
        self.connection.sendall(struct.pack("<II", len(body), self.received % 2**32) + body)

    def run(self):
        try:
            while True:
                self.turn()
        finally:
            for sock in (self.connection, *self.streams.values()):
                sock.close()

    def turn(self):
        if isinstance(self.connection, ssl.SSLSocket) and self.connection.pending():
            return self.take_record()
        sending = {sock: number for number, sock in self.streams.items() if self.credit[number]}
        ready = select.select([self.connection, self.bell, *sending], [], [], 1)[0]
        if not ready:
            self.send()
        elif ready[0] is self.connection:
            self.take_record()
        elif ready[0] is self.bell:
            self.bell.recv(1)
            self.last_id += 1
            self.add(self.last_id, self.opened.get())
            self.send(b"O", self.last_id)
        else:
            self.send_from(sending[ready[0]])

    def send_from(self, number):
        data = b""
        with contextlib.suppress(ConnectionResetError):
            data = self.streams[number].recv(min(self.credit[number], LONGEST_DATA))
        self.credit[number] -= len(data)
        if data:
            return self.send(b"D", number, len(data), data)
        self.streams.pop(number).close()
        self.send(b"E", number)

    def take_record(self):
        size, _ = struct.unpack("<II", read(self.connection, 8))
        self.unread += read(self.connection, size)
        self.received += size
        while len(self.unread) >= 9:
            letter, number, size = struct.unpack_from("<cII", self.unread)
            end = 9 + size * (letter in b"DX")
            if len(self.unread) < end:
                break
            data, self.unread = self.unread[9:end], self.unread[end:]
            self.take_frame(letter, number, size, data)

    def take_frame(self, letter, number, size, data):
        if letter == b"O":
            ours, theirs = socket.socketpair()
            self.add(number, ours)
            in_background(self.on_open, theirs)
        elif letter == b"X" and number == 0:
            raise EOFError(data)
        elif number not in self.streams:
            return
        elif letter == b"D":
            with contextlib.suppress(BrokenPipeError):
                self.streams[number].sendall(data)
            self.send(b"C", number, size)
        elif letter == b"C":
            self.credit[number] += size
        elif letter == b"H":
            self.streams[number].shutdown(socket.SHUT_WR)
        elif letter in b"EX":
            self.streams.pop(number).close()


class LinkClient(Client):
    """Its connections are the streams of a link, which it opens through `client`."""

    def __init__(self, client):
        super().__init__(client.host, client.ip, client.port)
        self.connect = Multiplexer(open_link(client, secrets.token_hex(16))).open


class FakeLab:
    """A lab with no devices. `control` is the control stream of the proxy that has linked."""
    ANSWERS = {"adbproxy:probe:": frame("1,2"), "version": frame("0029"),
               "track-devices": frame("")}

    def __init__(self, listener):
        self.control, self.held = None, []
        in_background(self.accept, listener)

    def accept(self, listener):
        while True:
            in_background(self.serve, listener.accept()[0])

    def serve(self, sock):
        self.held.append(sock)
        while True:
            request = read_text(sock).decode().removeprefix("host:")
            if request.startswith("adbproxy:2:open:"):
                sock.sendall(b"OKAY" + frame("0"))
                return Multiplexer(sock, self.serve)
            if request.startswith("adbproxy:1:link:"):
                self.control = sock
            sock.sendall(b"OKAY" + b"".join(answer for start, answer in self.ANSWERS.items()
                                            if request.startswith(start)))


class Busy:
    """A job with a stream of each kind open."""

    def __init__(self, lab, site, job):
        self.job, self.site, self.gate = job.says("got"), site, lab.folder / "gate"
        self.own, self.far = Echo(site.alice, ip="127.0.0.1"), Echo(site.device.host)
        job(f"$ADB reverse tcp:7000 {self.own.spec}; $ADB forward tcp:8000 {self.far.spec}")
        begun = lab.folder / "begun"
        self.shell = jobs.in_background(
            job, "shell", f"$ADB shell 'touch {begun}; i=0; until [ -e {self.gate} ]; "
            "do echo $((i+=1)); sleep .02; done; exit 7'")
        wait_for(begun.exists)
        self.streams = [self.far.greets(site.alice.connect("127.0.0.1", 8000)),
                        self.own.greets(site.device.host.connect("127.0.0.1", 7000))]
        self.tracker = Client(site.alice, "127.0.0.1", int(job("echo $ANDROID_ADB_SERVER_PORT"))
                              ).open("host:track-devices")
        assert b"device" in read_text(self.tracker)

    def check(self):
        for seed, stream in enumerate(self.streams):
            check_echo(stream, 1_000_000, seed)
        self.own.check(self.site.device.host.connect("127.0.0.1", 7000))

    def finish(self):
        self.check()
        self.gate.touch()
        *lines, status = self.shell()
        assert status == "7" and lines == [str(number + 1) for number in range(len(lines))]
        self.tracker.setblocking(False)
        with pytest.raises(BlockingIOError):
            self.tracker.recv(1)
        self.job.finish()
