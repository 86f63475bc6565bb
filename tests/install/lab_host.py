"""A real Debian system as a lab host, and what its operator does there."""
import json
import re

from system import System
from testlab import ROOT, wait_for
from wire import read_all

DEFAULTS, KEYS, STATE = "/etc/default/adbproxy", "/etc/adbproxy.keys", "/var/lib/adbproxy"
RELEASED = ROOT / "build/release/O0/adbproxy.deb"
ADB_KEY, OWN_UNIT = "/var/lib/adb/.android/adbkey", "/etc/systemd/system/adb-server.service"
# An adb server that an operator has set up without the package.
OWN_SERVER_USER = "adduser --system --home /var/lib/adb --ingroup plugdev adb"
OWN_SERVER_UNIT = """[Unit]
Description=adb server

[Service]
User=adb
ExecStart=/usr/bin/adb server nodaemon
Restart=always
LimitNOFILE=262144

[Install]
WantedBy=multi-user.target
"""
ADB_PROCESSES = "grep -slx adb /proc/[0-9]*/comm | cut -d/ -f3"


class LabHost(System):
    def __init__(self, lab, suite):
        super().__init__(lab.host, suite)
        self.lab = lab

    def install(self, deb):
        self(f"apt install -y adb {self.bring(deb)}")

    def start_adb_server(self):
        self("systemctl enable --now adb-server")
        self.wait_until_healthy()

    def install_the_release(self):
        self.install(RELEASED)
        self.start_adb_server()

    def start_own_adb_server(self):
        self("apt install -y adb")
        self(OWN_SERVER_USER)
        self.write(OWN_UNIT, OWN_SERVER_UNIT)
        self("systemctl enable --now adb-server")
        wait_for(lambda: self.exists(f"{ADB_KEY}.pub"), "the server's key")

    def adb_server(self):
        """All that an operator's own server consists of."""
        return self(f"""systemctl show -p MainPID,FragmentPath,UnitFileState,ActiveState adb-server
                        getent passwd adb; id adb; cat {OWN_UNIT}; sha256sum {ADB_KEY}
                        {ADB_PROCESSES}""")

    def wait_until_the_unit_serves(self):
        """Its process is then the only adb, and listens."""
        def serves():
            return (self.host.listens_on(5037)
                    and self(ADB_PROCESSES) == self.service("MainPID", "adb-server"))
        wait_for(serves, "the unit's server")
        self.wait_until_healthy()

    def attach(self, device):
        self(f"adb connect {device.serial} && adb -s {device.serial} wait-for-device")

    def choose(self, pattern):
        """Uncomments the first line that matches, and no other."""
        lines = [re.sub("^(?=ADBPROXY_OPTIONS)", "#", line)
                 for line in self(f"cat {DEFAULTS}").splitlines()]
        chosen = next(number for number, line in enumerate(lines)
                      if line.startswith("#ADBPROXY_OPTIONS") and re.search(pattern, line))
        lines[chosen] = lines[chosen][1:]
        self.write(DEFAULTS, "\n".join(lines) + "\n")
        self.restart()

    def set_options(self, options):
        self.write(DEFAULTS, f'ADBPROXY_OPTIONS="{options}"\n')
        self.restart()

    def restart(self):
        assert self.run("systemctl restart adbproxy", check=False).returncode == 0, self.journal()
        self.wait_until_healthy()

    def service(self, name, unit="adbproxy"):
        return self(f"systemctl show --value -p {name} {unit}")

    def journal(self):
        """What the service has logged since it last started."""
        return self(f"journalctl -o cat _SYSTEMD_INVOCATION_ID={self.service('InvocationID')}")

    def wait_for_log(self, pattern):
        return wait_for(lambda: re.search(pattern, self.journal()), f"/{pattern}/ in the journal")

    def get(self, path, ip="127.0.0.1"):
        with self.host.connect(ip, 5038) as sock:
            sock.sendall(f"GET {path} HTTP/1.0\r\nHost: {ip}\r\n\r\n".encode())
            head, body = read_all(sock).split(b"\r\n\r\n", 1)
        return int(head.split()[1]), body

    def wait_until_healthy(self, ip="127.0.0.1"):
        wait_for(lambda: self.host.listens_on(5038) and self.get("/healthz", ip)[0] == 200,
                 "the service to find the adb server")

    def device_port(self, device):
        return wait_for(lambda: {d["serial"]: d["port"] for d in json.loads(
            self.get("/status")[1])["devices"]}.get(device.serial), f"a port for {device.serial}")
