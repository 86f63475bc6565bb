"""What a test sets up in the guest: a lab host with phones on USB, and a client on its network."""
import itertools
import json
import re
from shlex import quote

import testlab
from machine import PATIENCE

LAB_IP, CLIENT_IP, ECHO_PORT = "10.9.0.1", "10.9.0.2", 7
SERVERS = {"native": "ADB_LIBUSB=0 /opt/adb34/adb", "libusb": "ADB_LIBUSB=1 /opt/adb34/adb",
           "adb29": "/opt/adb29/adb"}
# A test's files, and the control group of its processes.
FOLDER, GROUP = "/run/test", "/sys/fs/cgroup/test"
numbers = itertools.count(1)


def wait_for(condition, what):
    return testlab.wait_for(condition, what, PATIENCE)


class Host:
    """Runs scripts in the namespaces of the process `pid`, or else in the guest's own."""

    def __init__(self, rack, pid=None):
        self.rack = rack
        self.pid = pid

    def run(self, script):
        if self.pid:
            script = f"nsenter -t {self.pid} -n -m --wdns={FOLDER} sh -ec {quote(script)}"
        return self.rack.machine.run(f"echo 0 >{GROUP}/cgroup.procs; cd {FOLDER}\n"
                                     f"PATH={self.rack.path}$PATH\n{script}")

    def __call__(self, script):
        """Gives the output of a script that must succeed."""
        status, output = self.run(script)
        assert status == 0, f"{script}\nended with {status}:\n{output}"
        return output

    def write(self, path, text, mode=644):
        self(f"printf %s {quote(text)} >{path}; chmod {mode} {path}")

    def start(self, command):
        return Process(self, command)

    def listens_on(self, port):
        """A condition for `wait_until`."""
        return f"[[ $(</proc/{self.pid or 1}/net/tcp) == *':{port:04X} 00000000:0000 0A'* ]]"

    def serve_echo(self):
        self.start(f"socat TCP-LISTEN:{ECHO_PORT},fork,reuseaddr EXEC:cat")
        self.rack.wait_until(self.listens_on(ECHO_PORT))

    def check_echo(self, address, *sizes):
        """Sends each size on a connection of its own, and compares what comes back."""
        # adb takes a half-close for a close, so the sender must not reach its file's end.
        self(f"""for size in {' '.join(map(str, sizes))}; do
                     [ -e sent$size ] || head -c $size /dev/urandom >sent$size
                     socat -t0 -b1048576 "OPEN:sent$size,ignoreeof!!CREATE:received" \\
                         TCP:{address},readbytes=$size
                     cmp sent$size received
                 done""")


class Process:
    """One command in the background."""

    def __init__(self, host, command):
        self.rack = host.rack
        self.name = name = f"process{next(numbers)}"
        self.has_ended = f"test -s {name}.status"
        host(f""": >{name}.log
                 (set +e; {command} >>{name}.log 2>&1 &
                  echo $! >{name}.pid; wait $!; echo $? >{name}.status) &""")
        self.rack.wait_until(f"test -s {name}.pid")
        self.pid = int(self.rack.read(f"{name}.pid"))

    @property
    def log(self):
        return self.rack.read(f"{self.name}.log")

    def running(self):
        return self.rack.run(self.has_ended)[0] != 0

    def says(self, words):
        self.rack.wait_until(f"[[ $(<{self.name}.log) == *{quote(words)}* ]] || {self.has_ended}")
        assert words in self.log
        return self

    def status(self):
        self.rack.wait_until(self.has_ended)
        return int(self.rack.read(f"{self.name}.status"))

    def stop(self, signal="TERM"):
        self.rack(f"kill -{signal} {self.pid}")
        return self.status()


class Job(Host):
    """An `adbproxy run`, whose command runs our scripts one by one."""

    def __init__(self, host, flags, wrapper=""):
        super().__init__(host.rack)
        self.pipe = f"job{next(numbers)}"
        host(f"mkfifo -m 666 {self.pipe}.in {self.pipe}.out")
        self.process = host.start(f"{wrapper} adbproxy run {flags} -- sh <>{self.pipe}.in")
        self.process.says("adbproxy: got ")

    def run(self, script):
        output = f"output{next(numbers)}"
        line = f"sh -ec {quote(script)} </dev/null >{output} 2>&1; echo $? >{self.pipe}.out"
        return self.rack.run(f"""printf '%s\\n' {quote(line)} 1<>{self.pipe}.in
                                 read -r status <{self.pipe}.out
                                 echo "$(<{output})"; exit $status""")

    def finish(self, status=0):
        """Lets the command exit with that status, and gives that of `run`."""
        self.rack(f"echo exit {status} 1<>{self.pipe}.in")
        return self.process.status()


class Phone(Host):
    """The real adbd. `getprop name` tells phones apart that have one serial."""

    def __init__(self, rack, name, serial, vendor):
        super().__init__(rack)
        self.name, self.serial, self.vendor = name, serial, vendor
        self.port = None
        self.properties = {"name": name, "ro.serialno": serial, "ro.product.model": "Pixel 7",
                           "ro.build.version.sdk": 34, "sys.boot_completed": 1}

    def boot(self, state="device"):
        self.folder = f"{FOLDER}/{self.name}{next(numbers)}"
        lines = "".join(f"[{key}]: [{value}]\n" for key, value in self.properties.items())
        self.rack(f"mkdir {self.folder}; printf %s {quote(lines)} >{self.folder}/properties\n"
                  f"echo >{self.folder}/port")
        self.pid = self.rack.start(f"unshare --net --mount /opt/guest/phone {self.folder} "
                                   f"{self.vendor} '{self.serial}' --device_banner={state}").pid

    def plug(self, port):
        """Port N is `N-1`. Returns when the kernel has the phone, which adb finds later."""
        self.port = port
        self.rack(f"echo dummy_udc.{port - 1} >{self.folder}/port")
        self.rack.wait_until(f"test -e /sys/bus/usb/devices/{port}-1:1.0")

    def unplug(self):
        self.rack(f"echo >{self.folder}/port")
        self.rack.wait_until(f"test ! -e /sys/bus/usb/devices/{self.port}-1")

    def reboot(self, state="device"):
        self.unplug()
        self.boot(state)
        self.plug(self.port)

    def hang(self):
        """Its USB controller still answers, and adbd does not. adb notices at the replug."""
        self.rack(f"kill -STOP $(cat {self.folder}/adbd)")
        self.unplug()
        self.plug(self.port)

    def join_wifi(self):
        """Gives the address of its adbd."""
        self.rack(f"""ip link add wifi type veth peer name wlan0 netns {self.pid}
                      ip addr add 10.8.0.1/24 dev wifi; ip link set wifi up""")
        self("ip addr add 10.8.0.2/24 dev wlan0; ip link set wlan0 up")
        return "10.8.0.2:5555"


class Rack(Host):
    """The lab host. `path` goes in front of the PATH of all scripts."""

    def __init__(self, machine, path="/opt/adbproxy:/opt/adb34:"):
        super().__init__(self)
        self.machine, self.path = machine, path
        machine(f"mkdir -m 777 {FOLDER}; mkdir {GROUP}")
        # An adb server on the client must not find the phones.
        holder = self.start("unshare --net --mount sh -c "
                            "'mount -t tmpfs none /dev/bus; echo hidden; exec sleep infinity'")
        self.client = Host(self, holder.says("hidden").pid)
        self(f"""echo '127.0.0.1 localhost\n{LAB_IP} lab' >/etc/hosts
                 ip link add lan type veth peer name eth0 netns {holder.pid}
                 ip addr add {LAB_IP}/24 dev lan; ip link set lan up""")
        self.client(f"ip addr add {CLIENT_IP}/24 dev eth0; ip link set eth0 up; ip link set lo up")

    def read(self, path):
        return self(f'echo "$(<{path})"')

    def wait_until(self, condition):
        """For a condition in bash's words."""
        self(f"until {condition}; do nap; done")

    def add_phone(self, name, port, serial=None, vendor="18d1"):
        """The serial is the name in capitals, unless it is given."""
        phone = Phone(self, name, name.upper() if serial is None else serial, vendor)
        phone.boot()
        phone.plug(port)
        return phone

    def start_server(self, kind="native"):
        def listens():
            # The libusb back end sometimes aborts as it starts.
            self.server = self.start(f"{SERVERS[kind]} server nodaemon")
            self.wait_until(f"{self.server.has_ended} || {self.listens_on(5037)}")
            return self.run("adb -H 127.0.0.1 devices")[0] == 0 and self.server.running()
        wait_for(listens, "the adb server")

    def start_proxy(self, flags=""):
        self.proxy = self.start(f"adbproxy -l 0.0.0.0:5038 --lock {flags}").says(" is up")
        return self.proxy

    def job(self, flags=""):
        return Job(self.client, f"--lab lab {flags}")

    def get(self, path):
        return self(f"busybox wget -qO- http://127.0.0.1:5038{path}")

    def status(self):
        return json.loads(self.get("/status"))

    def metric(self, name):
        return int(re.search(rf"^adbproxy_{name} (\d+)$", self.get("/metrics"), re.M)[1])

    def devices(self):
        """As a client is told of them."""
        return json.loads(self.client("adbproxy devices --lab lab --json"))["devices"]

    def wait_for_devices(self, *states):
        """Until the proxy has just these, in any order."""
        wait_for(lambda: sorted(each["state"] for each in self.status()["devices"])
                 == sorted(states), f"devices in the states {states}")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        print(self("tail -n 25 process*.log"))
        self.machine(f"""
            ip link del lan; ip link del wifi 2>/dev/null || true
            echo 1 >{GROUP}/cgroup.kill
            until rmdir {GROUP} 2>/dev/null; do nap; done
            for gadget in /sys/kernel/config/usb_gadget/*/; do
                [ -d "$gadget" ] || continue
                cd "$gadget"; rm configs/c.1/ffs.*
                rmdir configs/c.1 functions/* $(ls -d strings/* 2>/dev/null) "$gadget"
            done
            rm -r {FOLDER}""")
