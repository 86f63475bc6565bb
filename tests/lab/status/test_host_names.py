"""A site that points a name of its own at the lab can read nothing."""
from fake_server import FakeServer


def test_only_addresses_own_names_and_origins_get_the_page_and_the_status(lab):
    FakeServer(lab.host, ["secret device"])
    hosts = lab.folder / "hosts"
    hosts.write_text("127.0.0.1 localhost\n127.0.1.1 east.corp.example east\n")
    as_east = ("unshare", "--uts", "--mount", "sh", "-c",
               'hostname east && mount --bind "$0" /etc/hosts && exec "$@"', hosts)
    proxy = lab.start_proxy("--origin", "https://Phones.example", wrapper=as_east)
    own = ["10.0.0.1:5038", "[::1]:5038", "[::ffff:10.0.0.1]", "localhost:8000", "lab.localhost",
           "east", "alias:5038", "east.local", "EAST.corp.example:5038", "east.corp.example.",
           "phones.example", "phones.example:5038"]
    foreign = ["evil.example:5038", "evil.example.", "east.evil.example", "10.0.0.1.evil.example",
               "east.corp.example.evil.example", "localhost.evil.example", "evil.", ".",
               "evilphones.example", "a.phones.example"]
    for host in own + foreign:
        for path in ("/", "/status"):
            response, body = proxy.get(path, Host=host)
            assert (response.status, b"secret" in body) == ((200, True) if host in own
                                                            else (403, False)), host
            assert host in own or f"--origin http://{host}\n" in body.decode()
        assert [proxy.get(path, Host=host)[0].status for path in ("/metrics", "/healthz")] == [
            200, 200]
