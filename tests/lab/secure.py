"""A lab with a TLS port, and a client that speaks to it by hand."""
import ssl

from packets import Key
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
    proxy.fingerprint = proxy.wait_for_log(r"--lab \S+:5039#([0-9a-f]{64})\n")[1]
    proxy.pinned = f"{host.ip}#{proxy.fingerprint}"
    return proxy


class TlsClient(Client):
    def __init__(self, host, ip, key, port=5039):
        super().__init__(host, ip, port)
        self.context, self.session = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), None
        self.context.check_hostname, self.context.verify_mode = False, ssl.CERT_NONE
        if key:
            certificate = key.path.with_suffix(".crt")
            host.run("openssl", "req", "-x509", "-key", key.path, "-subj", "/CN=x", "-out",
                     certificate)
            self.context.load_cert_chain(certificate, key.path)

    def connect(self):
        return self.context.wrap_socket(super().connect(), session=self.session)
