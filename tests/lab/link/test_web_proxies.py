"""Links through web proxies and load balancers."""
import re

import pytest

import middle
from fake_server import FakeServer
from jobs import Job, job_environment
from links import Busy, LinkClient
from manual import example
from tls_lab import TlsClient, east_is_up, join, start_hub, start_tls_lab
from wire import Refused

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


def test_a_job_goes_direct_where_the_web_proxy_does_not_help(lab, east):
    far = start_tls_lab(lab, [east.alice], "--leases", east.file)
    web = middle.tinyproxy(east.bob, 3128, "ConnectPort 443")
    with east.bob.listen(port=3129):  # it never answers
        for proxy in (f"{east.bob.ip}:3128", f"{east.bob.ip}:3129", f"{east.bob.ip}:1"):
            assert run_true(lab, east, far.pinned, HTTPS_PROXY=proxy)[0] == 0
    status, said = run_true(lab, east, far.pinned, HTTPS_PROXY="socks5://proxy:1080")
    assert status == 0 and "lacks the scheme socks5://" in said
    asked = web.log.read_text().count("CONNECT 10.")
    assert run_true(lab, east, far.pinned, HTTPS_PROXY=f"{east.bob.ip}:3128",
                    no_proxy="example.com,10.9.0.0/24")[0] == 0
    assert 0 < asked == web.log.read_text().count("CONNECT 10.")


@pytest.mark.slow
def test_when_both_ways_fail_each_is_quoted(lab, east):
    middle.tinyproxy(east.bob, 3128, "ConnectPort 443", f"BasicAuth ann {PASSWORD}")
    for login, words in (("", "407 Proxy Authentication Required; check"),
                         (f"ann:{PASSWORD}@", "403 Access violation; many proxies allow only")):
        done = east.alice.run(lab.binary, "devices", "--lab", f"{lab.host.ip}#{'0' * 64}",
                              env={"HTTPS_PROXY": f"{login}{east.bob.ip}:3128"}, check=False)
        said = done.stderr.decode()
        assert re.search(f"through the web proxy {east.bob.ip}:3128: it answers {words}.*; "
                         "directly: Connection refused", said) and PASSWORD not in said
    lab.host.firewall(f"ip saddr {east.alice.ip} drop")
    done = east.alice.run(lab.binary, "devices", "--lab", f"{lab.host.ip}#{'0' * 64}",
                          env={"HTTPS_PROXY": f"{east.bob.ip}:3128"}, check=False)
    assert re.search("answers 407 .*; directly: .*timed out", done.stderr.decode())


def test_behind_a_balancer_limits_count_by_key(lab, east):
    far = start_tls_lab(lab, [east.alice, east.bob], "--max-connections", 8)
    first, second = (LinkClient(TlsClient(east.alice, lab.host.ip, key))
                     for key in far.keys.values())
    held = [first.service("exec:cat") for _ in range(5)]  # the link is the sixth
    with pytest.raises(Refused, match="too many connections from the key of"):
        first.open("host:version")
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
