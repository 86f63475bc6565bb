"""A lab with a TLS port, and a client that speaks to it by hand."""
import hashlib
import ssl
import subprocess

from packets import Key
from testlab import wait_for
from wire import Client


def start_tls_lab(lab, users, *flags, host=None, listen="0.0.0.0:5039", **options):
    """Gives the proxy, with its keys file, its users' keys and the fingerprint that it logs."""
    host = host or lab.host
    keys = {user: Key(user) for user in users}
    (host.home / "keys").write_text("".join(key.line for key in keys.values()))
    if "-l" not in flags:
        flags = ("-l", "127.0.0.1:5038", *flags)
    proxy = lab.start_proxy("--listen-tls", listen, "--keys", host.home / "keys", "--identity",
                            host.home / "identity", *flags, host=host, **options)
    proxy.keys_file, proxy.keys = host.home / "keys", keys
    proxy.fingerprint = proxy.wait_for_log(r"--lab \S+#([0-9a-f]{64})\n")[1]
    proxy.pinned = f"{host.ip}#{proxy.fingerprint}"
    return proxy


def fingerprint_of(key):
    der = subprocess.check_output(["openssl", "pkey", "-in", key.path, "-pubout", "-outform",
                                   "DER"])
    return hashlib.sha256(der).hexdigest()


def start_hub(lab, host, users, *flags, **options):
    """A hub that awaits the first lab host as `east`."""
    own = Key(lab.host)
    hub = start_tls_lab(lab, users, "--lab", f"east=#{fingerprint_of(own)}", *flags, host=host,
                        wait=False, **options)
    hub.lab_key = own
    return hub


def join(lab, hub, *flags, to=None, **options):
    return lab.start_proxy("-l", "127.0.0.1:5038", "--identity", hub.lab_key.path, "--join",
                           f"{to}#{hub.fingerprint}" if to else hub.pinned, *flags, **options)


class TlsClient(Client):
    def __init__(self, host, ip, key, port=5039):
        super().__init__(host, ip, port)
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self.context.check_hostname, self.context.verify_mode = False, ssl.CERT_NONE
        if key:
            certificate = key.path.with_suffix(".crt")
            host.run("openssl", "req", "-x509", "-key", key.path, "-subj", "/CN=x", "-out",
                     certificate)
            self.context.load_cert_chain(certificate, key.path)

    def connect(self):
        return self.context.wrap_socket(super().connect())


def east_is_up(hub):
    wait_for(lambda: hub.status()["upstreams"][0]["up"], "the lab to be up")
