"""Links through web proxies and load balancers."""
import re

import pytest

import middle
from fake_server import FakeServer
from jobs import Job, job_environment
from links import Busy, LinkClient
from manual import example
from testlab import wait_for
from tls_lab import TlsClient, east_is_up, join, start_hub, start_tls_lab
from wire import Refused, in_background

PASSWORD = "s3cret"


@pytest.mark.slow
@pytest.mark.parametrize("balancer", ["nginx", "haproxy"])
def test_a_long_shell_survives_everything_in_between(lab, east, balancer):
    """The runner and the lab reach only a web proxy, and that only the balancer's port 443."""
    web, front = lab.add_host("web"), lab.add_host("front")
    east.bob.firewall(f"iifname eth0 ip saddr != {front.ip} drop")
    front.firewall(f"iifname eth0 ip saddr != {{ {web.ip}, {east.bob.ip} }} drop")
    hub = start_hub(lab, east.bob, [east.alice], "--leases", lab.folder / "hub")
    snippet = example("adbproxy-lab.7", "ssl_preread" if balancer == "nginx" else "req.ssl_sni")
    between = [getattr(middle, f"{balancer}_with")(front, 443, snippet.replace(
        "127.0.0.1:5039", f"{east.bob.ip}:5039"))]
    between.append(middle.tinyproxy(web, 3128, "ConnectPort 443", f"BasicAuth ann {PASSWORD}",
                                    hosts={"hub.example": front.ip}))
    far = join(lab, hub, "--leases", east.file, to="hub.example:443",
               env={"https_proxy": f"ann:{PASSWORD}@{web.ip}:3128"})
    east_is_up(hub)
    busy = Busy(lab, east, Job(lab, east.alice, "--lab", f"hub.example:443#{hub.fingerprint}",
                               env={"HTTPS_PROXY": f"http://ann:s%33cret@{web.ip}:3128/"}))
    for program in between:
        program.restart()
        busy.check()
    middle.forget(lab.host, web)
    busy.finish()
    assert far.log.count("joined the hub") == 1 and PASSWORD not in far.log + busy.job.log


def run_true(lab, east, address, **variables):
    done = east.alice.run(lab.binary, "run", "--lab", address, "--wait", 0, "true", check=False,
                          env=job_environment(**variables))
    return done.returncode, done.stderr.decode()


def devices(lab, east, address, **variables):
    done = east.alice.run(lab.binary, "devices", "--lab", address, check=False, env=variables)
    return done.returncode, done.stderr.decode()


class ScriptedProxy:
    """Answers each CONNECT with `answer`, and notes its head. With `to`, a tunnel follows."""

    def __init__(self, host, answer, to=None):
        self.heads, self.address = [], f"{host.ip}:3128"
        self.host, self.answer, self.to = host, answer, to
        in_background(self.serve, host.listen(port=3128))

    def serve(self, listener):
        while True:
            in_background(self.talk, listener.accept()[0])

    def talk(self, sock):
        head = b""
        while not head.endswith(b"\r\n\r\n"):
            if not (byte := sock.recv(1)):
                return
            head += byte
        self.heads.append(head)
        sock.sendall(self.answer)
        if self.to:
            far = self.host.connect(*self.to)
            in_background(self.pump, sock, far)
            self.pump(far, sock)

    @staticmethod
    def pump(source, sink):
        while data := source.recv(65536):
            sink.sendall(data)


def test_nothing_goes_round_the_web_proxy_but_by_no_proxy(lab, east):
    far = start_tls_lab(lab, [east.alice], "--leases", east.file)
    web = middle.tinyproxy(east.bob, 3128, "ConnectPort 443")
    for proxy, words in ((f"{east.bob.ip}:3128", "403 Access violation; many proxies allow only"),
                         (f"{east.bob.ip}:1", "Connection refused"),
                         ("socks5://proxy:1080", "lacks the scheme socks5://")):
        status, said = devices(lab, east, far.pinned, HTTPS_PROXY=proxy)
        assert status == 1 and re.search(f"{words}.*add it to NO_PROXY", said)
    assert "connected" not in far.log
    asked = web.log.read_text().count("CONNECT 10.")
    assert run_true(lab, east, far.pinned, HTTPS_PROXY=f"{east.bob.ip}:3128", NO_PROXY="other",
                    no_proxy="example.com,10.9.0.0/24")[0] == 0
    assert 0 < asked == web.log.read_text().count("CONNECT 10.")


def test_a_tunnel_is_asked_for_as_curl_does(lab, east):
    far = start_tls_lab(lab, [east.alice], "--leases", east.file)
    web = ScriptedProxy(east.bob, b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\n\r\n",
                        to=(lab.host.ip, 5039))
    assert run_true(lab, east, far.pinned, https_proxy=web.address,
                    HTTPS_PROXY=f"{east.bob.ip}:1")[0] == 0
    assert b"\r\nUser-Agent: adbproxy/" in web.heads[0]


def test_a_wrong_key_behind_a_web_proxy_does_not_end_the_wait(lab, east):
    """A proxy that inspects TLS shows a key of its own while the lab is down."""
    far = start_tls_lab(lab, [east.alice], "--leases", east.file)
    inspector = lab.add_host("inspector")
    start_tls_lab(lab, [east.bob], host=inspector, wait=False)
    web = ScriptedProxy(east.bob, b"HTTP/1.1 200 OK\r\n\r\n", to=(inspector.ip, 5039))
    job = Job(lab, east.alice, "--lab", far.pinned, "--wait", "5m",
              env={"https_proxy": web.address}).says("probably inspects TLS")
    web.to = (lab.host.ip, 5039)
    job.says("got").finish()


def test_a_stale_password_is_tried_once_by_a_job_with_several_labs(lab, east):
    web = middle.tinyproxy(east.bob, 3128, f"BasicAuth ann {PASSWORD}")
    labs = ",".join(f"{name}={lab.host.ip}#{'0' * 64}" for name in "abc")
    job = Job(lab, east.alice, "--lab", labs, "--wait", "1h",
              env={"HTTPS_PROXY": f"ann:stale@{east.bob.ip}:3128"})
    assert job.status() == 75 and "it refuses the USER:PASSWORD@" in job.log
    assert web.log.read_text().count("CONNECT 10.") == 1 and "stale" not in job.log
    assert "put USER:PASSWORD@" in devices(lab, east, labs, HTTPS_PROXY=f"{east.bob.ip}:3128")[1]


def test_a_joining_lab_does_not_repeat_a_refused_login(lab, east):
    web = middle.tinyproxy(east.bob, 3128, f"BasicAuth ann {PASSWORD}")
    far = lab.start_proxy("--join", f"{east.alice.ip}#{'0' * 64}",
                          env={"HTTPS_PROXY": f"ann:stale@{east.bob.ip}:3128"})
    far.wait_for_log("cannot join .* it refuses the USER:PASSWORD@")
    wait_for(lambda: web.log.read_text().count(f"): {lab.host.ip}") >= 3, "further attempts")
    assert web.log.read_text().count("CONNECT 10.") == 1


def test_a_login_that_we_lack_is_named(lab, east):
    web = ScriptedProxy(east.bob, b"HTTP/1.1 407 Denied\r\nProxy-Authenticate: Negotiate\r\n"
                                  b"proxy-authenticate: NTLM\r\n\r\n")
    said = devices(lab, east, f"{lab.host.ip}#{'0' * 64}", HTTPS_PROXY=f"ann:x@{web.address}")[1]
    assert "it wants a login by Negotiate,NTLM" in said and "refuses the USER" not in said


def test_behind_a_balancer_limits_count_by_key(lab, east):
    far = start_tls_lab(lab, [east.alice, east.bob], "--max-connections", 8)
    first, second = (LinkClient(TlsClient(east.alice, lab.host.ip, key))
                     for key in far.keys.values())
    held = [first.service("exec:cat") for _ in range(5)]  # the link is the sixth
    with pytest.raises(Refused, match="too many connections from the key of"):
        first.service("exec:cat")
    assert second.reply("host:version") == b"OKAY00040029" and held


@pytest.mark.slow
@pytest.mark.plain_only
def test_three_hundred_jobs_start_at_once_behind_a_balancer(lab):
    FakeServer(lab.host, [f"phone{number} device" for number in range(300)])
    runner, front = lab.add_host("runner"), lab.add_host("front")
    far = start_tls_lab(lab, [runner], "--leases", lab.folder / "leases")
    middle.haproxy(front, 443, f"{lab.host.ip}:5039")
    logs = [lab.folder / f"job{number}.log" for number in range(300)]
    jobs = [runner.start(lab.binary, "run", "--lab", f"{front.ip}:443#{far.fingerprint}", "true",
                         log=log) for log in logs]
    assert [log.read_text() for job, log in zip(jobs, logs) if job.wait(300) != 0] == []
