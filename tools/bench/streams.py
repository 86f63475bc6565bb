"""One link made by hand, which never resumes. adbproxy-protocols(7) gives its form."""
import secrets
import select
import struct
import time
from typing import Callable

from testlab import Host

from .rig import PORT, ask, read_frame

AMPLE_CREDIT = 1 << 29


class Streams:
    """What we send is short and is read at once, so we need not count our credit."""

    def __init__(self, host: Host) -> None:
        self.sock = host.connect("127.0.0.1", PORT)
        ask(self.sock, f"host:adbproxy:2:open:{secrets.token_hex(16)}")
        read_frame(self.sock)
        self._readers: dict[int, Callable[[bytes], None]] = {}
        self._last_id = self._received = 0
        self._records, self._frames = bytearray(), bytearray()
        self.heard_at = self._spoke_at = 0.0

    def open(self, reader: Callable[[bytes], None]) -> int:
        self._last_id += 1
        self._readers[self._last_id] = reader
        self._send(struct.pack("<cIIcII", b"O", self._last_id, 0, b"C", self._last_id,
                               AMPLE_CREDIT))
        return self._last_id

    def send(self, stream: int, data: bytes) -> None:
        self._send(struct.pack("<cII", b"D", stream, len(data)) + data)

    def close(self, stream: int) -> None:
        del self._readers[stream]
        self._send(struct.pack("<cII", b"E", stream, 0))

    def listen(self, seconds: float) -> None:
        before = self._received
        if select.select([self.sock], [], [], seconds)[0]:
            if not (more := self.sock.recv(1 << 20)):
                raise EOFError("the lab closed the link")
            self._records += more
            self._take_records()
            self._take_frames()
        if self._received > before + 4096 or time.monotonic() > self._spoke_at + 1:
            self._send(b"")

    def _send(self, body: bytes) -> None:
        self._spoke_at = time.monotonic()
        self.sock.sendall(struct.pack("<II", len(body), self._received % 2**32) + body)

    def _take_records(self) -> None:
        while len(self._records) >= 8:
            size = struct.unpack_from("<I", self._records)[0]
            if len(self._records) < 8 + size:
                return
            self._frames += self._records[8:8 + size]
            self._received += size
            del self._records[:8 + size]

    def _take_frames(self) -> None:
        while len(self._frames) >= 9:
            letter, stream, number = struct.unpack_from("<cII", self._frames)
            end = 9 + number * (letter in b"DX")
            if len(self._frames) < end:
                return
            data = bytes(self._frames[9:end])
            del self._frames[:end]
            if letter in b"HEX" and (stream in self._readers or stream == 0):
                raise EOFError(f"the lab ended stream {stream}: {data!r}")
            if letter == b"D" and stream in self._readers:
                self.heard_at = time.monotonic()
                self._readers[stream](data)
