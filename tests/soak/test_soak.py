"""Many clients, checked payloads and random kills. SOAK_SECONDS and SOAK_SEED vary the run."""
import collections
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from cutter import Cutter
from packets import DeviceClient
from soak_settings import SECONDS, SEED
from testlab import wait_for
from tls_lab import start_tls_lab
from wire import Client, Echo, Refused, check_echo, frame, read, reset

LEAST_SUCCESSES = 5  # of each kind, for each client


class Worker:
    """A fault may cut any step short, but each byte that arrives must be the right one."""

    def __init__(self, lab, number, way, ports, key):
        self.lab, self.number = lab, number
        self.random = random.Random(SEED + number)
        self.host = lab.add_host(f"client{number}")
        self.client = Client(self.host, lab.host.ip)
        if way:
            way(self.host)
            self.client = Client(self.host, "127.0.0.1", 5037)
        self.own = Echo(self.host, b"client %d;" % number)
        self.on_device = {d: Echo(d.host, b"%d on %s;" % (number, d.serial.encode()))
                          for d in lab.devices}
        self.ports, self.key = ports, key
        self.devices = list(lab.devices if way is not None and way.__name__ == "labs" else ports)
        self.successes = collections.Counter()
        self.steps = [self.stream, self.download, self.forward, self.reverse, self.device_port]

    def exercise(self, sock, echo):
        echo.greets(sock)
        for _ in range(self.random.randrange(1, 4)):
            data = self.random.randbytes(self.random.choice([1, 64, 5000, 60_000]))
            sock.sendall(data)
            assert read(sock, len(data)) == data
        sock.sendall(self.random.randbytes(self.random.choice([0, 60_000])))

    def use(self, sock, echo):
        with sock:
            self.exercise(sock, echo)
            if self.random.random() < 0.5:
                reset(sock)

    def add_rule(self, device, request):
        with self.client.service(request, device.serial) as sock:
            if read(sock, 4) != b"OKAY":
                raise Refused(request)

    def stream(self, device):
        self.use(self.client.service(self.on_device[device].spec, device.serial),
                 self.on_device[device])

    def download(self, device):
        """A stream that TLS lost must not end as if it were whole."""
        cuts_before = self.faults()
        with self.client.service("exec:head -c 200000 /dev/zero", device.serial) as sock:
            size = sum(map(len, iter(lambda: sock.recv(1 << 20), b"")))
        if size < 200_000:
            assert cuts_before is None or cuts_before != self.faults(), f"a clean end at {size}"
            raise EOFError

    def faults(self):
        """Changes with each fault of a device or a server, and is None while one goes on."""
        return self.lab.faults if self.lab.faults % 2 == 0 else None

    def forward(self, device):
        self.add_rule(device, f"host:forward:tcp:8200;{self.on_device[device].spec}")
        self.use(self.host.connect(self.client.ip, 8200), self.on_device[device])

    def reverse(self, device):
        self.add_rule(device, f"reverse:forward:tcp:{7000 + self.number};{self.own.spec}")
        self.use(device.host.connect("127.0.0.1", 7000 + self.number), self.own)

    def device_port(self, device):
        device = device if device in self.ports else self.devices[0]
        with self.host.connect(self.lab.host.ip, self.ports[device]) as sock:
            client = DeviceClient(sock, delayed=self.random.random() < 0.5, key=self.key)
            client.run(f"reverse:forward:tcp:{7100 + self.number};tcp:1")
            self.exercise(client.open(self.on_device[device].spec), self.on_device[device])

    def misbehave(self, device):
        talk = frame(f"host:transport:{device.serial}") + frame(self.random.choice(
            ["host:kill", "reverse:killforward-all", "host:killforward-all", "reverse:list",
             "exec:cat /dev/zero"]))
        # All of it is awaited, or else the rule that it removes could be the next step's.
        with self.client.connect() as sock:
            cut = self.random.randrange(len(talk) * 2)
            sock.sendall(talk[:cut])
            if cut >= len(talk):
                read(sock, 8)
            reset(sock)

    def satisfied(self):
        return all(self.successes[step.__name__] >= LEAST_SUCCESSES for step in self.steps)

    def run(self, end):
        while time.monotonic() < end + (0 if self.satisfied() else 60):
            step = self.random.choice(self.steps + [self.misbehave])
            try:
                step(self.random.choice(self.devices))
                self.successes[step.__name__] += 1
            except (ConnectionError, EOFError, Refused):
                self.successes["cut short"] += 1
                time.sleep(0.01)


def cause_faults(lab, west, workers, end):
    chooser = random.Random(SEED)

    def progress():
        return sum(worker.successes["stream"] for worker in workers)
    while time.monotonic() < end:
        goal = progress() + chooser.randrange(20, 80)
        wait_for(lambda: progress() >= goal or time.monotonic() >= end, "progress after a fault")
        assert all(server.alive() for server in lab.servers.values())
        device = chooser.choice(lab.devices)
        kind, server = chooser.choice(["server", "adbd", "replug", "lab"]), lab.server_of(device)
        lab.faults += 1
        if kind == "lab":
            chooser.choice([west.crash, west.stop])()
            west.start()
        elif kind == "server":
            server.stop()
            server.start()
        else:
            if kind == "adbd":
                device.stop()
                device.start()
            lab.unplug(device)
        for each in lab.devices:
            if lab.server_of(each).adb.states().get(each.serial) != "device":
                lab.plug(each)
        lab.faults += 1
    return lab.faults // 2


def cuts(seed):
    """A link's first connection is cut soon, and each later one in its handshake or mid-stream."""
    chooser = random.Random(seed)
    yield 100_000, 100_000
    while True:
        limit = chooser.choice([2500, 200_000, 2_000_000, 2_000_000])
        yield chooser.sample([chooser.randrange(limit), 1 << 60], 2)


@pytest.mark.slow
@pytest.mark.both_builds
def test_soak(lab):
    lab.start_server(devices=2)
    lab.faults = 0
    proxy = start_tls_lab(lab, [lab.switch], "-l", "0.0.0.0:5038", "--device-ports", "6100-6199",
                          "--allow", "127.0.0.0/8,10.0.0.0/8")
    ports = {device: proxy.device_port(device.serial) for device in lab.devices}
    west_host = lab.add_lab_host("west").host
    west, cutters = lab.start_proxy(host=west_host), []

    def labs(host):
        lab.start_proxy("-l", 5037, "--lab", lab.host.ip, "--lab", west_host.ip, host=host)

    def tls(host):
        budgets = cuts(SEED + len(cutters))
        cutters.append(Cutter(host, 15039, (lab.host.ip, 5039), lambda: next(budgets)))
        lab.start_client_proxy(host, "--identity", proxy.keys[lab.switch].path,
                               to=f"127.0.0.1:15039#{proxy.fingerprint}")
    ways = [lab.start_client_proxy, labs, tls, None] * 2
    workers = [Worker(lab, number, way, ports, proxy.keys[lab.switch])
               for number, way in enumerate(ways)]
    # Each link has its connection, its control stream and its tracker, and we are asking.
    wait_for(lambda: proxy.status()["traffic"]["connections"] == 6 * 3 + 1, "the links to settle")
    start = {p: (p.descriptors(), p.figure("RssAnon")) for p in lab.proxies if p is not west}

    end = time.monotonic() + SECONDS
    with ThreadPoolExecutor(len(workers)) as pool:
        runs = [pool.submit(worker.run, end) for worker in workers]
        faults = cause_faults(lab, west, workers, end)
        for run in runs:
            run.result()
    print(faults, "faults;", sum((worker.successes for worker in workers), collections.Counter()))
    print(sum(cutter.cuts for cutter in cutters), "cuts")
    for cutter in cutters:
        assert cutter.cuts > 0
        cutter.budgets = lambda: (1 << 60, 1 << 60)
    assert faults > 0 and all(worker.satisfied() for worker in workers)

    for worker in workers:
        wait_for(lambda: worker.client.reply("host:kill") == b"OKAY")
    for each, (descriptors, memory) in start.items():
        wait_for(lambda: each.descriptors() <= descriptors, "descriptors to return")
        if "sanitized" not in str(lab.binary):  # the shared buffers are 1.3 MiB once touched
            wait_for(lambda: each.figure("RssAnon") < memory + 2048, "memory to return", 120)
            print("descriptors and KiB:", (descriptors, memory), "then",
                  (each.descriptors(), each.figure("RssAnon")))


@pytest.mark.slow
@pytest.mark.plain_only
def test_5000_streams_without_privileges(lab, site):
    proxy = lab.start_proxy(wrapper=["prlimit", "--nofile=1024:", "unshare", "--map-user=65534"])
    assert proxy.figure("CapEff") == 0
    client = Client(site.alice, lab.host.ip)
    pairs, memory = [], {0: proxy.figure("RssAnon")}
    with site.device.host.listen(port=8000) as listener:
        for count in (500, 5000):
            while len(pairs) < count:
                pairs.append((client.service("tcp:8000"), listener.accept()[0]))
            memory[count] = proxy.figure("RssAnon")
    assert proxy.status()["traffic"]["streams"] == 5000
    check_echo(client.service("exec:cat"), 1_000_000)
    for number, (near, far) in enumerate(pairs):
        near.sendall(b"%04d" % number)
    for number, (near, far) in enumerate(pairs):
        assert read(far, 4) == b"%04d" % number
        far.close()
        near.close()
    first, rest = (memory[500] - memory[0]) / 500, (memory[5000] - memory[500]) / 4500
    assert 0 < rest < 1 and rest < first * 1.5 + 0.1, memory
