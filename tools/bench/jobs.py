"""Thousands of jobs that queue for devices.

Each conversation has a connection of its own, since the pings of so many links would never let the
lab come to rest between two measurements.
"""
import contextlib
import secrets
import select
import socket
import time
from typing import Callable, Iterable, Optional
from urllib.parse import parse_qsl, urlencode

from testlab import Host
from testlab.hosts import PATIENCE

from .rig import PORT, ask, frame

PING_SECONDS = 15


class Job:
    """It wants one serial. While it holds that device, it also has a link and a tracker."""

    def __init__(self, host: Host, number: int, serial: str) -> None:
        self.host, self.number, self.serial = host, number, serial
        self.token, self.link = secrets.token_hex(16), secrets.token_hex(16)
        self.answered = False
        self.granted_at = 0.0
        self.unread = b""
        self.sock = self._open(f"host:adbproxy:1:leases:{self.link}")
        self.control: Optional[socket.socket] = None
        self.sockets = [self.sock]

    def _open(self, *requests: str) -> socket.socket:
        sock = self.host.new_socket()
        # A lab limits the waiters and leases of each client, so each job has its own address.
        sock.bind((f"127.1.{self.number // 250 % 250}.{self.number % 250 + 1}", 0))
        sock.connect(("127.0.0.1", PORT))
        for request in requests:
            ask(sock, request)
        return sock

    def ask(self) -> None:
        self.send(do="ask", token=self.token, n="1", name=f"job{self.number}", take="1", alone="1",
                  want=["model=Pixel*", "sdk=34..", f"serial={self.serial}"])

    def track(self) -> list[socket.socket]:
        self.control = self._open(f"host:adbproxy:1:link:{self.link}")
        tracker = self._open(f"host:adbproxy:1:as:{self.link}", "host:track-devices-l")
        self.sockets += self.control, tracker
        return [self.control, tracker]

    def send(self, **form: object) -> None:
        self.sock.sendall(frame(urlencode(form, doseq=True)))

    def ping(self) -> None:
        self.send(do="ping")
        if self.control:
            self.control.sendall(frame("ping"))

    def take(self, more: bytes) -> None:
        self.unread += more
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
        self.host = host
        self.all: list[Job] = []
        self.heard_at = 0.0
        self._by_fd: dict[int, tuple[Job, socket.socket]] = {}
        self._added = 0
        self._pinged_at = time.monotonic()
        self._poll = select.epoll()

    def close(self) -> None:
        for _, sock in self._by_fd.values():
            sock.close()
        self._poll.close()

    def holders(self) -> list[Job]:
        return [job for job in self.all if job.granted_at]

    def connect(self, serial: str) -> Job:
        """The job has yet to ask."""
        self._added += 1
        self.all.append(job := Job(self.host, self._added, serial))
        self._watch(job, job.sockets)
        return job

    def start_trackers(self) -> None:
        for job in self.holders():
            if not job.control:
                self._watch(job, job.track())

    def hand_over(self, job: Job) -> float:
        """Gives the seconds from its release until a waiter has its device. It then queues anew."""
        self.all.remove(job)
        rivals = [each for each in self.all if each.serial == job.serial]
        with contextlib.ExitStack() as closing:
            for sock in job.sockets:
                self._poll.unregister(closing.enter_context(sock))
                del self._by_fd[sock.fileno()]
            start = time.perf_counter()
            job.send(do="release", token=job.token)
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
            self.listen(0.02)
            if time.monotonic() > self._pinged_at + PING_SECONDS:
                self.ping()

    def listen_until_quiet(self, seconds: float) -> None:
        self.heard_at = time.monotonic()
        self.listen_until(lambda: time.monotonic() > self.heard_at + seconds, "the news to end")

    def ping(self) -> None:
        self._pinged_at = time.monotonic()
        for job in self.all:
            job.ping()

    def listen(self, seconds: float) -> None:
        for fd, _ in self._poll.poll(seconds, len(self._by_fd) + 1):
            job, sock = self._by_fd[fd]
            if not (more := sock.recv(1 << 16)):
                raise EOFError(f"the lab closed a connection of job {job.number}")
            self.heard_at = time.monotonic()
            if sock is job.sock:
                job.take(more)

    def _watch(self, job: Job, sockets: Iterable[socket.socket]) -> None:
        for sock in sockets:
            self._by_fd[sock.fileno()] = job, sock
            self._poll.register(sock, select.EPOLLIN)
