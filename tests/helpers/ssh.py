"""Ways to the lab host over ssh."""
from testlab import ROOT, sshd, wait_for

PORT = sshd.PORT


def start_sshd(lab, *settings):
    """Gives the ssh options that log in to `lab`."""
    return sshd.start_sshd(lab.host, lab.host.ip, *settings)


def start_tunnel(lab, client, port, lab_port):
    client.start("ssh", *start_sshd(lab), "-N", "-L", f"{port}:127.0.0.1:{lab_port}", "lab")
    wait_for(lambda: client.listens_on(port), "the tunnel")


def start_reverse_tunnel(lab, hub, port, lab_port):
    lab.host.start("ssh", *sshd.start_sshd(hub, hub.ip), "-N", "-R",
                   f"{port}:127.0.0.1:{lab_port}", "lab")
    wait_for(lambda: hub.listens_on(port), "the tunnel")


def start_adbproxy_ssh(lab, client, options, until="is up"):
    log = client.home / "adbproxy-ssh.log"
    process = client.start(ROOT / "tools/adbproxy-ssh", *options, "lab", log=log,
                           env={"ADBPROXY": str(lab.binary)})
    wait_for(lambda: until in log.read_text() or process.poll() is not None, "adbproxy-ssh")
    assert process.poll() is None, log.read_text()
    return process
