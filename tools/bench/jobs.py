"""Thousands of jobs that queue for devices, each one connection that speaks the lease protocol."""
import collections
import secrets
import select
import time
from typing import Callable
from urllib.parse import parse_qsl, urlencode

from testlab import Host
from testlab.hosts import PATIENCE

from .rig import PORT, ask, frame

PING_SECONDS = 15


class Job:
    def __init__(self, host: Host, number: int) -> None:
        self.token = secrets.token_hex(16)
        self.serial = ""
        self.unread = b""
        self.sock = host.new_socket()
        # A lab limits the waiters and leases of each client, so each job has its own address.
        self.sock.bind((f"127.1.{number // 250 % 250}.{number % 250 + 1}", 0))
        self.sock.connect(("127.0.0.1", PORT))
        ask(self.sock, f"host:adbproxy:1:leases:{secrets.token_hex(16)}")
        self.send(do="ask", token=self.token, n="1", name=f"job{number}", take="1")

    def send(self, **form: str) -> None:
        self.sock.sendall(frame(urlencode(form)))

    def receive(self) -> list[bytes]:
        if not (more := self.sock.recv(1 << 16)):
            raise EOFError("the lab closed a job's connection")
        self.unread += more
        forms = []
        while len(self.unread) >= 4 and len(self.unread) >= (end := 4 + int(self.unread[:4], 16)):
            forms.append(self.unread[4:end])
            self.unread = self.unread[end:]
        return forms


class Jobs:
    def __init__(self, host: Host) -> None:
        self.host = host
        self.holders: collections.deque[Job] = collections.deque()
        self._by_fd: dict[int, Job] = {}
        self._unanswered: set[Job] = set()
        self._added = 0
        self._granted_at = 0.0
        self._pinged_at = time.monotonic()
        self._poll = select.epoll()

    def close(self) -> None:
        for job in self._by_fd.values():
            job.sock.close()
        self._poll.close()

    def add(self, count: int) -> None:
        """Returns when the lab has told each that it holds or waits."""
        for _ in range(count):
            self._added += 1
            job = Job(self.host, self._added)
            self._by_fd[job.sock.fileno()] = job
            self._unanswered.add(job)
            self._poll.register(job.sock, select.EPOLLIN)
            self._ping_if_due()
        self.listen_until(lambda: not self._unanswered)

    def hand_over(self) -> float:
        """The oldest holder releases its device. Gives the seconds until another job has it."""
        self._listen(0)  # what came before is not the lab's delay
        job = self.holders.popleft()
        self._poll.unregister(job.sock)
        del self._by_fd[job.sock.fileno()]
        others = len(self.holders)
        with job.sock:
            start = time.perf_counter()
            job.send(do="release", token=job.token)
            self.listen_until(lambda: len(self.holders) > others)
        assert self.holders[-1].serial == job.serial, "a device was granted that was not free"
        return self._granted_at - start

    def listen_until(self, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + PATIENCE
        while not condition():
            if time.monotonic() > deadline:
                raise TimeoutError(f"{len(self.holders)} jobs hold a device, and "
                                   f"{len(self._unanswered)} have had no answer")
            self._listen(1)
            self._ping_if_due()

    def _listen(self, seconds: float) -> None:
        for fd, _ in self._poll.poll(seconds, len(self._by_fd) + 1):
            job = self._by_fd[fd]
            for form in job.receive():
                # Thousands of these come each second, and parsing them would delay the grant.
                if b"state=waiting" in form:
                    self._unanswered.discard(job)
                elif b"state=ping" not in form:
                    self._note(job, dict(parse_qsl(form.decode())))

    def _ping_if_due(self) -> None:
        if time.monotonic() > self._pinged_at + PING_SECONDS:
            self._pinged_at = time.monotonic()
            for job in self._by_fd.values():
                job.send(do="ping")

    def _note(self, job: Job, form: dict[str, str]) -> None:
        assert form["state"] == "held" and form["token"] == job.token, form
        self._unanswered.discard(job)
        if not job.serial:
            self._granted_at = time.perf_counter()
            job.serial = form["serial"]
            self.holders.append(job)
