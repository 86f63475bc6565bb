"""Thousands of jobs that queue for devices.

All share one link, as behind a hub, since the pings of so many links would never let the lab come
to rest between two measurements.
"""
import secrets
import time
from typing import Callable, Optional
from urllib.parse import parse_qsl, urlencode

from testlab import Host
from testlab.hosts import PATIENCE

from .rig import frame
from .streams import Streams

PING_SECONDS = 15


class Job:
    """It wants one serial. While it holds that device, it has a control stream and a tracker."""

    def __init__(self, streams: Streams, number: int, serial: str) -> None:
        self.streams, self.number, self.serial = streams, number, serial
        self.token, self.link = secrets.token_hex(16), secrets.token_hex(16)
        self.answered = False
        self.granted_at = 0.0
        self.unread = b""
        self.opened: list[int] = []
        self.leases = self._open(self.take, f"host:adbproxy:1:leases:{self.link}")
        self.control: Optional[int] = None

    def _open(self, reader: Callable[[bytes], None], *requests: str) -> int:
        """A refusal ends the stream, which `streams` reports."""
        self.opened.append(self.streams.open(reader))
        self.streams.send(self.opened[-1], b"".join(map(frame, requests)))
        return self.opened[-1]

    def ask(self) -> None:
        self.send(do="ask", token=self.token, n="1", name=f"job{self.number}", take="1", alone="1",
                  want=["model=Pixel*", "sdk=34..", f"serial={self.serial}"])

    def track(self) -> None:
        self.control = self._open(lambda _: None, f"host:adbproxy:1:link:{self.link}")
        self._open(lambda _: None, f"host:adbproxy:1:as:{self.link}", "host:track-devices-l")

    def send(self, **form: object) -> None:
        self.streams.send(self.leases, frame(urlencode(form, doseq=True)))

    def ping(self) -> None:
        self.send(do="ping")
        if self.control:
            self.streams.send(self.control, frame("ping"))

    def take(self, more: bytes) -> None:
        self.unread = (self.unread + more).removeprefix(b"OKAY")
        while len(self.unread) >= 4 and len(self.unread) >= (end := 4 + int(self.unread[:4], 16)):
            form, self.unread = self.unread[4:end], self.unread[end:]
            # Thousands of these come at once, and parsing them would delay the grant.
            if b"state=waiting" in form:
                self.answered = True
            elif b"state=ping" not in form:
                self._note(dict(parse_qsl(form.decode())))

    def _note(self, form: dict[str, str]) -> None:
        assert form["state"] != "ended" and form["token"] == self.token, form
        if form["state"] == "held" and not self.granted_at:
            assert form["serial"] == self.serial, form
            self.answered, self.granted_at = True, time.perf_counter()


class Jobs:
    def __init__(self, host: Host) -> None:
        self.streams = Streams(host)
        self.all: list[Job] = []
        self._added = 0
        self._pinged_at = time.monotonic()

    def holders(self) -> list[Job]:
        return [job for job in self.all if job.granted_at]

    def connect(self, serial: str) -> Job:
        """The job has yet to ask."""
        self._added += 1
        self.all.append(job := Job(self.streams, self._added, serial))
        self.streams.listen(0)
        return job

    def start_trackers(self) -> None:
        for job in self.holders():
            if not job.control:
                job.track()

    def hand_over(self, job: Job) -> float:
        """Gives the seconds from its release until a waiter has its device. It then queues anew."""
        self.all.remove(job)
        rivals = [each for each in self.all if each.serial == job.serial]
        start = time.perf_counter()
        job.send(do="release", token=job.token)
        for stream in job.opened:
            self.streams.close(stream)
        self.listen_until(lambda: any(each.granted_at for each in rivals), "a hand-over")
        self.start_trackers()
        self.connect(job.serial).ask()
        return max(each.granted_at for each in rivals) - start

    def listen_until(self, condition: Callable[[], bool], what: str,
                     patience: float = PATIENCE) -> None:
        deadline = time.monotonic() + patience
        while not condition():
            if time.monotonic() > deadline:
                raise TimeoutError(f"waited {patience} s for {what}")
            self.streams.listen(0.02)
            if time.monotonic() > self._pinged_at + PING_SECONDS:
                self.ping()

    def listen_until_quiet(self, seconds: float) -> None:
        start = time.monotonic()
        self.listen_until(lambda: time.monotonic() > max(start, self.streams.heard_at) + seconds,
                          "the news to end")

    def ping(self) -> None:
        self._pinged_at = time.monotonic()
        for job in self.all:
            job.ping()
