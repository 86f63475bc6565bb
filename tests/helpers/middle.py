"""What companies have between a runner and a lab: the real programs, and the network's faults."""
import contextlib
import re

from testlab import TOOLS, wait_for
from testlab.hosts import kill


class Middle:
    """A program on `host` that listens on `port`. Stopping it takes its connections along."""

    def __init__(self, host, port, *command):
        self.host, self.port, self.command = host, port, command
        self.log = host.home / f"middle-{port}.log"
        self.start()

    def start(self):
        self.process = self.host.start(*self.command, log=self.log)
        wait_for(lambda: self.host.listens_on(self.port) or self.process.poll() is not None)
        assert self.process.poll() is None, self.log.read_text()

    def stop(self):
        kill(self.process)
        wait_for(lambda: not self.host.listens_on(self.port), "its port to close")

    def restart(self):
        self.stop()
        self.start()


def config_file(host, port, text):
    (path := host.home / f"middle-{port}.conf").write_text(text)
    return path


def haproxy_with(host, port, config):
    return Middle(host, port, TOOLS / "haproxy/usr/sbin/haproxy", "-db", "-f",
                  config_file(host, port, "global\n  maxconn 2000\n  nbthread 1\n" + config))


def haproxy(host, port, to, silence="50s"):
    return haproxy_with(host, port, f"""
        listen lab
          mode tcp
          timeout connect 5s
          timeout client {silence}
          timeout server {silence}
          bind :{port}
          server lab {to}\n""")


def nginx_with(host, port, config):
    return Middle(host, port, TOOLS / "nginx/usr/sbin/nginx", "-e", "stderr", "-c", config_file(
        host, port, f"""
        load_module {TOOLS}/nginx/usr/lib/nginx/modules/ngx_stream_module.so;
        daemon off;
        master_process off;
        pid {host.home}/nginx.pid;
        events {{}}
        {config}"""))


def socat(host, port, to):
    """It closes both directions soon after one has ended."""
    return Middle(host, port, TOOLS / "socat/usr/bin/socat", f"TCP-LISTEN:{port},fork,reuseaddr",
                  f"TCP:{to}")


def tinyproxy(host, port=3128, *settings, hosts=None):
    """`hosts` is its own /etc/hosts."""
    config = config_file(host, port, "\n".join([f"Port {port}", "Timeout 600", "LogLevel Connect",
                                                "MaxClients 500", *settings, ""]))
    return Middle(host, port, *with_hosts(host, hosts or {}),
                  TOOLS / "tinyproxy/usr/bin/tinyproxy", "-d", "-c", config)


def with_hosts(host, names):
    """A wrapper under which a program knows these names."""
    file = host.home / f"hosts-{len(host.processes)}"
    file.write_text("".join(f"{ip} {name}\n" for name, ip in names.items()))
    return ["unshare", "--mount", "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"', file]


def ports_to(host, ip):
    """Those of the host's open connections to `ip`."""
    table = host.run("ss", "-Htn", "state", "established", "dst", ip).stdout.decode()
    return re.findall(r"^\S+\s+\S+\s+\S+:(\d+)", table, re.M)


def forget(host, far, verdict="drop", meanwhile=lambda: None):
    """As a NAT that has lost its table: the host's connections to `far` die, and new ones work."""
    ports = ", ".join(wait_for(lambda: ports_to(host, far.ip) or meanwhile(), "a connection"))
    far.firewall(f"ip saddr {host.ip} tcp sport {{ {ports} }} {verdict}")
    host.firewall(f"ip saddr {far.ip} tcp dport {{ {ports} }} {verdict}")


def reset(host, far, **options):
    forget(host, far, "reject with tcp reset", **options)


def move(host, ip):
    """Gives the host another address."""
    host.ip_commands(f"addr del {host.ip}/24 dev eth0", f"addr add {ip}/24 dev eth0")
    host.ip = ip


@contextlib.contextmanager
def blackout(lab_host, runner):
    """No packet passes, and nobody is told."""
    runner.firewall(f"ip saddr {lab_host.ip} drop")
    lab_host.firewall(f"ip saddr {runner.ip} drop")
    yield
    lab_host.firewall()
    runner.firewall()
