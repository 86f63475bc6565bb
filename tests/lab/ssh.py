"""A real sshd on the lab host, and a client's settings for it."""
from testlab import ROOT, TOOLS, wait_for

PORT = 2222


def start_sshd(lab, *settings, host=None):
    """Gives the ssh options that log in to `lab`, which is the lab host or `host`."""
    host = host or lab.host
    home = host.home
    for name in ("host_key", "user_key"):
        host.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", home / name)
    (home / "passwd").write_text(f"tester:x:4242:4242::{home}:/bin/sh\n")
    (home / "sshd_config").write_text(
        f"HostKey {home}/host_key\nAuthorizedKeysFile {home}/user_key.pub\n"
        f"Port {PORT}\nStrictModes no\nPidFile none\n" + "".join(f"{s}\n" for s in settings))
    (home / "known_hosts").write_text(
        f"[{host.ip}]:{PORT} {(home / 'host_key.pub').read_text()}")
    (home / "ssh_config").write_text(
        f"Host lab\nHostName {host.ip}\nPort {PORT}\nUser tester\n"
        f"IdentityFile {home}/user_key\n"
        f"UserKnownHostsFile {home}/known_hosts\nBatchMode yes\n")
    # As root it would want to switch users, which a user namespace does not allow.
    host.start("unshare", "--mount", "sh", "-c", 'mount --bind "$0" /etc/passwd && exec "$@"',
               home / "passwd", "unshare", "--map-user=4242", "--map-group=4242",
               TOOLS / "sshd/usr/sbin/sshd", "-D", "-e", "-f", home / "sshd_config",
               log=home / "sshd.log")
    wait_for(lambda: host.listens_on(PORT), "sshd")
    return ["-F", home / "ssh_config"]


def start_tunnel(lab, client, port, lab_port):
    client.start("ssh", *start_sshd(lab), "-N", "-L", f"{port}:127.0.0.1:{lab_port}", "lab")
    wait_for(lambda: client.listens_on(port), "the tunnel")


def start_reverse_tunnel(lab, hub, port, lab_port):
    lab.host.start("ssh", *start_sshd(lab, host=hub), "-N", "-R", f"{port}:127.0.0.1:{lab_port}",
                   "lab")
    wait_for(lambda: hub.listens_on(port), "the tunnel")


def start_adbproxy_ssh(lab, client, options, until="is up"):
    log = client.home / "adbproxy-ssh.log"
    process = client.start(ROOT / "tools/adbproxy-ssh", *options, "lab", log=log,
                           env={"ADBPROXY": str(lab.binary)})
    wait_for(lambda: until in log.read_text() or process.poll() is not None, "adbproxy-ssh")
    assert process.poll() is None, log.read_text()
    return process
