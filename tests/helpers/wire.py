"""A client of the adb server that writes its own bytes, and services to talk to."""
import contextlib
import random
import signal
import socket
import struct
import threading

from testlab import wait_for


def frame(text, digits="04x"):
    data = text.encode() if isinstance(text, str) else text
    return format(len(data), digits).encode() + data


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def read(sock, size):
    data = bytearray()
    while len(data) < size:
        chunk = sock.recv(min(size - len(data), 1 << 20))
        if not chunk:
            raise EOFError(f"after {bytes(data[:200])!r}")
        data += chunk
    return bytes(data)


def read_all(sock):
    chunks = []
    with contextlib.suppress(ConnectionResetError):
        while chunk := sock.recv(1 << 20):
            chunks.append(chunk)
    return b"".join(chunks)


def read_text(sock):
    return read(sock, int(read(sock, 4), 16))


def reset(sock):
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    sock.close()


def in_background(function, *args):
    def run():
        with contextlib.suppress(OSError, EOFError):
            function(*args)
    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    return thread


class Refused(Exception):
    pass


class Client:
    def __init__(self, host, ip, port=5038, digits="04x"):
        self.host, self.ip, self.port, self.digits = host, ip, port, digits

    def connect(self):
        return self.host.connect(self.ip, self.port)

    def ask(self, sock, request):
        sock.sendall(frame(request, self.digits))
        if (status := read(sock, 4)) != b"OKAY":
            assert status == b"FAIL"
            raise Refused(read_text(sock).decode(errors="replace"))

    def open(self, *requests):
        """Gives the socket after each request's OKAY."""
        sock = self.connect()
        try:
            for request in requests:
                self.ask(sock, request)
        except BaseException:
            sock.close()
            raise
        return sock

    def service(self, name, serial=None):
        return self.open(f"host:transport:{serial}" if serial else "host:transport-any", name)

    def reply(self, *requests):
        """Gives all that follows the last request."""
        with self.open(*requests[:-1]) as sock:
            sock.sendall(frame(requests[-1], self.digits))
            return read_all(sock)

    def picked(self, request):
        return self.reply("host:transport-any", request)


class Echo:
    """Sends its name to each connection, then echoes."""

    def __init__(self, host, name=b"echo", ip="0.0.0.0", port=0, listener=None):
        self.name = name
        self.listener = listener or host.listen(ip, port)
        self.listener.settimeout(None)
        self.port = self.listener.getsockname()[1]
        self.spec = f"tcp:{self.port}"
        self.accepted = 0
        in_background(self.serve)

    def serve(self):
        while True:
            in_background(self.echo, self.listener.accept()[0])
            self.accepted += 1

    def echo(self, sock):
        with sock:
            sock.sendall(self.name)
            while data := sock.recv(1 << 16):
                sock.sendall(data)

    def greets(self, sock):
        assert read(sock, len(self.name)) == self.name
        return sock

    def check(self, sock, size=1000):
        """Proves that `sock` leads here, and closes it."""
        with sock:
            check_echo(self.greets(sock), size)


def check_echo(sock, size=1000, seed=0):
    data = noise(size, seed)
    sender = in_background(sock.sendall, data)
    if size <= 1000:  # it fits the buffers, and two threads must not share a TLS socket
        sender.join()
    assert read(sock, size) == data
    sender.join()


def unix_socket(host, name, listen=False):
    sock = host.new_socket(socket.AF_UNIX)
    if listen:
        sock.bind(name)
        sock.listen()
    else:
        sock.connect(name)
    return sock


def wait_until_closed(host, port):
    wait_for(lambda: not host.listens_on(port), f"port {port} to close on {host.name}")


@contextlib.contextmanager
def bystander(client, device):
    """Another client, in mid-transfer before, during and after the block, which must not notice."""
    echo = Echo(device.host)
    with echo.greets(client.service(echo.spec, device.serial)) as sock:
        data = noise(1 << 20)
        sender = in_background(sock.sendall, data)
        assert read(sock, 1000) == data[:1000]
        yield
        assert read(sock, len(data) - 1000) == data[1000:]
        sender.join()
        check_echo(sock)


def sync_request(word, data):
    return word + struct.pack("<I", len(data)) + data


def push_bytes(path, data, chunk=1 << 16):
    """The messages of a whole push."""
    yield sync_request(b"SEND", f"{path},420".encode())
    for at in range(0, len(data), chunk):
        yield sync_request(b"DATA", data[at:at + chunk])
    yield b"DONE" + struct.pack("<I", 1)


def pull(sock, path):
    """Yields the chunks of a file."""
    sock.sendall(sync_request(b"RECV", str(path).encode()))
    while (header := read(sock, 8))[:4] == b"DATA":
        yield read(sock, struct.unpack("<I", header[4:])[0])
    assert header[:4] == b"DONE"


def reaches(device, port, echo):
    """For use while a rule may be on its way."""
    try:
        with device.host.connect("127.0.0.1", port) as sock:
            return sock.recv(100) == echo.name
    except ConnectionError:
        return False


def turned_away(proxy, host, ip, path):
    """One who is not let in has half a second to speak, so the request is there beforehand."""
    proxy.signal(signal.SIGSTOP)
    with host.connect(ip, proxy.port) as sock:
        sock.sendall(f"GET {path} HTTP/1.1\r\n\r\n".encode())
        proxy.signal(signal.SIGCONT)
        return read_all(sock)
