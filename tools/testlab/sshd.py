"""A real sshd, and a client's settings for it."""
from .hosts import TOOLS, Host, wait_for

PORT = 2222


def start_sshd(host: Host, ip: str, *settings: str) -> list[object]:
    """Gives the ssh options with which the name `lab` logs in to the host, at that address."""
    home = host.home
    for name in ("host_key", "user_key"):
        host.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", home / name)
    (home / "passwd").write_text(f"tester:x:4242:4242::{home}:/bin/sh\n")
    (home / "sshd_config").write_text(
        f"HostKey {home}/host_key\nAuthorizedKeysFile {home}/user_key.pub\n"
        f"Port {PORT}\nStrictModes no\nPidFile none\n" + "".join(f"{s}\n" for s in settings))
    (home / "known_hosts").write_text(f"[{ip}]:{PORT} {(home / 'host_key.pub').read_text()}")
    (home / "ssh_config").write_text(
        f"Host lab\nHostName {ip}\nPort {PORT}\nUser tester\n"
        f"IdentityFile {home}/user_key\n"
        f"UserKnownHostsFile {home}/known_hosts\nBatchMode yes\n")
    # As root it would want to switch users, which a user namespace does not allow.
    host.start("unshare", "--mount", "sh", "-c", 'mount --bind "$0" /etc/passwd && exec "$@"',
               home / "passwd", "unshare", "--map-user=4242", "--map-group=4242",
               TOOLS / "sshd/usr/sbin/sshd", "-D", "-e", "-f", home / "sshd_config",
               log=home / "sshd.log")
    wait_for(lambda: host.listens_on(PORT), "sshd")
    return ["-F", home / "ssh_config"]
