"""HAProxy, nginx, stunnel and ssh, each set up to do its best at our job."""
import os
from pathlib import Path

from testlab import TOOLS, Lab
from testlab.sshd import start_sshd

from .rig import CORES, PORT, SERVER, Contender, Rig

LINK_PORT = 5039
CIPHER = "TLS_AES_128_GCM_SHA256"


def config_file(rig: Rig, port: int, text: str) -> Path:
    path = rig.host.home / f"peer-{port}.conf"
    path.write_text(text)
    return path


def start_haproxy(rig: Rig, port: int, to: int, tuning: str = "", options: str = "",
                  accept: str = "", dial: str = "") -> None:
    config = config_file(rig, port, f"""
        global
          nbthread 1
          maxconn 6000
          {tuning}
        listen adb
          mode tcp
          timeout connect 10s
          timeout client 1d
          timeout server 1d
          option tcp-smart-connect
          {options}
          bind 127.0.0.1:{port} {accept}
          server adb 127.0.0.1:{to} {dial}\n""")
    rig.start_proxy(TOOLS / "haproxy/usr/sbin/haproxy", "-db", "-f", config, port=port)


def haproxy_copying(rig: Rig) -> None:
    rig.start_server()
    start_haproxy(rig, PORT, SERVER)


def haproxy_splicing(rig: Rig) -> None:
    rig.start_server()
    start_haproxy(rig, PORT, SERVER, "tune.pipesize 1048576",
                  "option splice-request\noption splice-response")


def nginx(rig: Rig) -> None:
    """Its one worker runs without a master, whose memory would only count against it."""
    rig.start_server()
    config = config_file(rig, PORT, f"""
        load_module {TOOLS}/nginx/usr/lib/nginx/modules/ngx_stream_module.so;
        daemon off;
        master_process off;
        pid {rig.host.home}/nginx.pid;
        error_log stderr crit;
        events {{ worker_connections 12000; }}
        stream {{
          server {{
            listen 127.0.0.1:{PORT};
            proxy_pass 127.0.0.1:{SERVER};
            proxy_timeout 1d;
          }}
        }}\n""")
    rig.start_proxy(TOOLS / "nginx/usr/sbin/nginx", "-e", "stderr", "-c", config)


def make_certificates(lab: Lab) -> None:
    """Each end trusts the other's own certificate, as ours trust one key: there is no chain."""
    for name in ("lab", "client"):
        key, certificate = lab.folder / f"{name}.key", lab.folder / f"{name}.crt"
        lab.host.run("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj",
                     f"/CN={name}", "-keyout", key, "-out", certificate)
        (lab.folder / f"{name}.pem").write_text(certificate.read_text() + key.read_text())


def two_plain_haproxies(rig: Rig) -> None:
    rig.start_server()
    start_haproxy(rig, LINK_PORT, SERVER)
    start_haproxy(rig, PORT, LINK_PORT)


def two_haproxies(rig: Rig) -> None:
    def settings(own: str, other: str) -> str:
        return (f"ssl crt {rig.lab.folder}/{own}.pem ca-file {rig.lab.folder}/{other}.crt "
                f"verify required ssl-min-ver TLSv1.3 ciphersuites {CIPHER}")
    rig.start_server()
    start_haproxy(rig, LINK_PORT, SERVER, accept=settings("lab", "client") + " curves X25519")
    start_haproxy(rig, PORT, LINK_PORT, dial=settings("client", "lab") + " ssl-reuse")


def two_stunnels(rig: Rig) -> None:
    rig.start_server()
    for own, other, port, to in (("lab", "client", LINK_PORT, SERVER),
                                 ("client", "lab", PORT, LINK_PORT)):
        config = config_file(rig, port, f"""
            foreground = yes
            syslog = no
            debug = crit
            [adb]
            client = {"yes" if own == "client" else "no"}
            accept = 127.0.0.1:{port}
            connect = 127.0.0.1:{to}
            cert = {rig.lab.folder}/{own}.pem
            CAfile = {rig.lab.folder}/{other}.crt
            verifyPeer = yes
            sslVersionMin = TLSv1.3
            ciphersuites = {CIPHER}
            sessionResume = yes\n""")
        rig.start_proxy(TOOLS / "stunnel/usr/bin/stunnel4", config, port=port)


def descendants(pid: int) -> list[int]:
    children = map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
    return [each for child in children for each in (child, *descendants(child))]


def ssh_tunnel(lab: Lab) -> Contender:
    """Starts sshd. What counts is ssh, and the processes that sshd starts for it."""
    options = start_sshd(lab.host, "127.0.0.1")
    sshd = lab.host.processes[-1].pid
    os.sched_setaffinity(sshd, CORES[-1:])

    def contender(rig: Rig) -> None:
        rig.start_server()
        rig.start_proxy("ssh", *options, "-c", "aes128-gcm@openssh.com", "-N",
                        "-L", f"127.0.0.1:{PORT}:127.0.0.1:{SERVER}", "lab")
        rig.pids += descendants(sshd)
    return contender
