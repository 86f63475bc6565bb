"""A stand-in adb server, for versions, phones and numbers of devices that we do not have."""
import socket
import threading

from wire import frame, in_background, read_all, read_text


class FakeServer:
    """`devices` are lines of `adb devices -l` without their ids. Each service says its device."""

    def __init__(self, host, devices=(), port=5037, version=41, features="shell_v2"):
        self.version, self.features = version, features
        self.ids, self.trackers, self.requests = {}, [], []
        self.lock = threading.Lock()  # a new tracker must not miss a change
        self.set_devices(devices)
        self.listener = host.listen(port=port)
        self.listener.settimeout(None)
        in_background(self.serve)

    def set_devices(self, devices):
        self.devices = {self.ids.setdefault(line, len(self.ids) + 1): line for line in devices}
        self.list = frame("".join(f"{line} transport_id:{n}\n" for n, line in self.devices.items()))
        with self.lock:
            for tracker in self.trackers:
                tracker.sendall(self.list)

    def serve(self):
        while True:
            in_background(self.answer, self.listener.accept()[0])

    def answer(self, sock):
        with sock:
            device = ""
            while (request := read_text(sock).decode()).startswith("host:transport-id:"):
                device = self.devices[int(request.split(":")[2])]
                sock.sendall(b"OKAY")
            self.requests.append(request)
            texts = {"version": f"{self.version:04x}", "features": self.features,
                     "host-features": self.features}
            if request == "host:track-devices-l" and self.version >= 40:
                with self.lock:
                    sock.sendall(b"OKAY" + self.list)
                    self.trackers.append(sock)
                sock.settimeout(None)
                read_all(sock)
                with self.lock:
                    self.trackers.remove(sock)
            elif request == "host:devices-l":
                sock.sendall(b"OKAY" + self.list)
            elif not request.startswith("host"):
                sock.sendall(b"OKAY" + device.encode())
            elif (name := request.split(":")[-1]) in texts:
                sock.sendall(b"OKAY" + frame(texts[name]))
            else:
                sock.sendall(b"FAIL" + frame("unknown host service"))


class UsbServer(FakeServer):
    """Its phones answer getprop, but for those in `wizards`, which refuse every shell."""
    wizards = ()

    def answer(self, sock):
        request = sock.recv(1024, socket.MSG_PEEK)[4:].decode()
        if not request.startswith("host:transport-id:"):
            return super().answer(sock)
        with sock:
            line = self.devices[int(read_text(sock).split(b":")[2])]
            sock.sendall(b"OKAY")
            read_text(sock)
            answer = f"[ro.product.model]: [Pixel 7]\n[boot_id]: [{line}]\n".encode()
            sock.sendall(b"FAIL" + frame("closed") if line in self.wizards else b"OKAY" + answer)


def usb_line(serial, port):
    return f"{serial:22} device usb:{port}"
