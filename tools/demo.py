"""Shows a forward, a reverse and two jobs that take turns, with the real adb and adbd."""
import socket
import subprocess
import tempfile
from pathlib import Path

from testlab import Adb, Host, Lab
from testlab.adb import environment, program


def show(adb: Adb, *words: str) -> None:
    print(f"client$ adb {' '.join(map(str, adb.options))} {' '.join(words)}")
    if output := adb(*words):
        print(output)


def carry(sender: socket.socket, listener: socket.socket, words: str) -> str:
    with sender, listener, listener.accept()[0] as receiver:
        sender.sendall(words.encode())
        return receiver.recv(len(words), socket.MSG_WAITALL).decode()


def take_turns(lab: Lab, runner: Host) -> None:
    """The first job holds the one device until the second has queued for it."""
    script = f'{program(34)} shell echo "job $0 runs on the device"; read -r _ || true'
    jobs = {}
    for name, lines in (("one", 2), ("two", 1)):
        flags = ("--lab", f"lab={lab.host.ip}", "--name", name)
        print(f"client$ adbproxy run {' '.join(flags)} -- ./job &")
        jobs[name] = runner.start(lab.binary, "run", *flags, "sh", "-c", script, name,
                                  env=environment(34), stdin=subprocess.PIPE,
                                  stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        output = jobs[name].stdout
        assert output
        print(*(f"[{name}] {output.readline().decode()}" for _ in range(lines)), sep="", end="")
    for name, job in jobs.items():
        for line in job.communicate(timeout=60)[0].decode().splitlines():
            print(f"[{name}] {line}")
        print(f"[{name}] exit status {job.returncode}")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
        client = lab.add_host("client")
        lab.start_server()
        device = lab.devices[0].host
        print(f"Three hosts: client {client.ip}, lab {lab.host.ip}, device {device.ip}.\n")
        print("lab$ adbproxy -l 0.0.0.0:5038 -u 127.0.0.1:5037 --leases leases")
        proxy = lab.start_proxy("-u", "127.0.0.1:5037", "--leases", lab.folder / "leases")
        adb = lab.remote_adb(client)
        show(adb, "devices")

        print()
        service = device.listen("127.0.0.1", 8000)
        show(adb, "forward", "tcp:9000", "tcp:8000")
        heard = carry(client.connect(lab.host.ip, 9000), service, "hello, device")
        print(f"The client writes to {lab.host.ip}:9000. The device's port 8000 reads: {heard}\n")

        service = client.listen("0.0.0.0", 8081)
        show(adb, "reverse", "tcp:7000", "tcp:8081")
        heard = carry(device.connect("127.0.0.1", 7000), service, "hello, client")
        print(f"The device writes to its port 7000. The client's port 8081 reads: {heard}\n")

        print(f"client$ curl {lab.host.ip}:5038\n{proxy.get('/')[1].decode()}")
        take_turns(lab, client)


if __name__ == "__main__":
    main()
