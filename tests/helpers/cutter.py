"""A man in the middle that can only cut."""
import contextlib
import socket

from wire import in_background


class Cutter:
    """`budgets` gives each new connection's bytes up and down. Past either, it is closed as if it
    had ended, which only TLS can tell from the real end."""

    def __init__(self, host, port, to, budgets=lambda: (1 << 60, 1 << 60)):
        self.host, self.to, self.budgets = host, to, budgets
        self.seen, self.cuts = b"", 0
        self.listener = host.listen("127.0.0.1", port)
        self.listener.settimeout(None)
        in_background(self.serve)

    def serve(self):
        while True:
            in_background(self.carry, self.listener.accept()[0], *self.budgets())

    def carry(self, near, up, down):
        with near, self.host.connect(*self.to) as far:
            near.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            far.settimeout(None)
            back = in_background(self.pump, far, near, down)
            self.pump(near, far, up)
            back.join()

    def pump(self, source, sink, budget):
        with contextlib.suppress(OSError):
            while budget > 0 and (data := source.recv(min(budget, 1 << 16))):
                self.seen = (self.seen + data)[-(1 << 20):] if self.records else b""
                sink.sendall(data)
                budget -= len(data)
        self.cuts += budget <= 0
        for sock in (sink, source) if budget <= 0 else (sink,):
            with contextlib.suppress(OSError):
                sock.shutdown(socket.SHUT_WR)
        with contextlib.suppress(OSError):
            while source.recv(1 << 16):
                pass

    records = False


class Tunnel(Cutter):
    """As `ssh -L`: while it is down its port is closed, and it takes its connections with it."""

    def __init__(self, host, port, to):
        self.port, self.open = port, set()
        super().__init__(host, port, to)

    def carry(self, near, up, down):
        self.open.add(near)
        try:
            super().carry(near, up, down)
        finally:
            self.open.discard(near)

    def pump(self, source, sink, budget):
        self.open.add(source)
        super().pump(source, sink, budget)
        self.open.discard(source)

    def stop(self):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()
        for sock in list(self.open):
            with contextlib.suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)

    def start(self):
        super().__init__(self.host, self.port, self.to)
