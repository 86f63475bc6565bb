"""A stand-in in front of adbd. It serves `adb root` and `adb reboot`, which Debian's adbd lacks."""
import contextlib
import queue
import socket
import struct
import threading
from typing import Callable, Iterator

from .adb import AdbServer
from .device import Device
from .hosts import PATIENCE, wait_for

HEADER = struct.Struct("<4s5I")
LAST_WORDS = {b"root": b"restarting adbd as root\n", b"unroot": b"restarting adbd as non root\n",
              b"reboot": b""}


def packet(command: bytes, arg0: int, arg1: int, payload: bytes = b"") -> bytes:
    magic = int.from_bytes(command, "little") ^ 0xFFFFFFFF
    return HEADER.pack(command, arg0, arg1, len(payload), sum(payload), magic) + payload


def packets_from(sock: socket.socket) -> Iterator[bytes]:
    with contextlib.suppress(OSError), sock.makefile("rb") as stream:
        while len(header := stream.read(HEADER.size)) == HEADER.size:
            yield header + stream.read(HEADER.unpack(header)[3])


def last_packets(request: bytes) -> bytes:
    """The answer to an OPEN that takes the device down. It is empty for any other packet."""
    command, their_id, window, *_ = HEADER.unpack_from(request)
    name = request[HEADER.size:].split(b":")[0] if command == b"OPEN" else b""
    if name not in LAST_WORDS:
        return b""
    ids = 0x7FFFFFFF, their_id
    credit = struct.pack("<I", window) if window else b""
    words = packet(b"WRTE", *ids, LAST_WORDS[name]) if LAST_WORDS[name] else b""
    return packet(b"OKAY", *ids, credit) + words + packet(b"CLSE", *ids)


def shut(sock: socket.socket, how: int = socket.SHUT_RDWR) -> None:
    with contextlib.suppress(OSError):
        sock.shutdown(how)


def in_thread(job: Callable[[], None]) -> threading.Thread:
    def run() -> None:
        with contextlib.suppress(OSError):  # either end may go at any time
            job()
    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    return thread


class StandIn:
    """Passes packets on until one asks for a restart. That boot lasts until the test ends it.

    Meanwhile it accepts and stays silent, because after a refusal adb redials only in 10 s.
    """

    def __init__(self, device: Device, server: AdbServer, listener: socket.socket) -> None:
        self.device = device
        self.server = server
        self._listener = listener
        self._connections: set[socket.socket] = set()
        self._boots: queue.Queue[str] = queue.Queue()
        self._up = threading.Event()
        self._up.set()
        listener.settimeout(None)
        self._acceptor = in_thread(self._accept)

    def wait_for_boot(self, unplug: bool = True) -> str:
        """Gives the service that began it, such as `root:`.

        With `unplug` the device leaves the server's list and will get a new id, as on USB.
        Without, it stays there as offline, as on a network.
        """
        service = self._boots.get(timeout=PATIENCE)
        serial, adb = self.device.serial, self.server.adb
        wait_for(lambda: adb.states().get(serial) != "device", f"{serial} to go down")
        if unplug and not serial.startswith("emulator-"):  # which leaves by itself
            self.server.detach(serial)
        return service

    def begin_boot(self, unplug: bool = True) -> None:
        """Goes down unasked, as in a crash."""
        self._up.clear()
        self._drop_connections()
        self._boots.put("")
        self.wait_for_boot(unplug)

    def end_boot(self) -> None:
        """Returns when the lab's server has the device online."""
        self._up.set()
        self.server.attach(self.device.serial)

    def close(self) -> None:
        shut(self._listener)
        self._acceptor.join()
        self._listener.close()
        self._drop_connections()
        self._up.set()

    def _drop_connections(self) -> None:
        while self._connections:
            shut(self._connections.pop())

    def _accept(self) -> None:
        while True:
            self._serve_in_thread(self._listener.accept()[0])

    def _serve_in_thread(self, server: socket.socket) -> None:
        def serve() -> None:
            with server:
                self._up.wait()
                if self._listener.fileno() >= 0:
                    with self.device.host.connect("127.0.0.1", self.device.port) as adbd:
                        self._relay(server, adbd)
        server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._connections.add(server)
        in_thread(serve)

    def _relay(self, server: socket.socket, adbd: socket.socket) -> None:
        farewell = b""

        # One thread writes to the server, so that no packet lands inside another.
        def answer() -> None:
            try:
                for each in packets_from(adbd):
                    if len(each) == HEADER.size + HEADER.unpack_from(each)[3]:
                        server.sendall(each)
                server.sendall(farewell)
            finally:
                shut(server, socket.SHUT_WR)  # a reset could overtake the last words
        adbd.settimeout(None)
        answering = in_thread(answer)
        try:
            for each in packets_from(server):
                if farewell:
                    continue
                if farewell := last_packets(each):
                    self._up.clear()
                    self._boots.put(each[HEADER.size:].rstrip(b"\0").decode())
                    shut(adbd)
                else:
                    adbd.sendall(each)
        finally:
            shut(adbd)
            answering.join()
