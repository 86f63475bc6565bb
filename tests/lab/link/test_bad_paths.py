"""Paths that drop large packets, resets that are no close, and names with a dead address."""
import itertools
import signal
import time

import pytest

import middle
from jobs import Job, holders, in_background, job_environment
from testlab import wait_for
from ways import Way, every_way, on_ways
from wire import noise


@pytest.mark.slow
@pytest.mark.plain_only
@pytest.mark.parametrize("way, hop, command",
                         [("plain", 0, "push"), ("joined", 0, "pull"), ("joined", 1, "pull")])
def test_a_path_that_drops_large_packets_ends_the_job_with_a_hint(lab, way, hop, command):
    lab.start_server()
    route = Way(lab, lab.add_host("runner"), way)
    (file := lab.folder / "file").write_bytes(noise(1_000_000))
    job = route.job(f"read go; $ADB {command} {file} {file}.copy").says("got")
    for host, other in itertools.permutations(route.hops[hop]):
        host.firewall(f"ip saddr {other.ip} meta length > 1300 drop")
    job.process.stdin.write(b"\n")
    assert job.process.wait(200) == 75
    # A hub hears nothing at all of a lab whose TLS handshakes do not get through.
    assert "MTU" in (route.far.log if hop == 1 else job.log.splitlines()[-1])
    if way == "plain":  # elsewhere the release cannot get through, and the lease takes its minute
        assert holders(route.far) == []


@pytest.mark.slow
@pytest.mark.plain_only
@on_ways("plain", "joined")
def test_a_reset_and_then_a_blackout_do_not_cost_a_job_its_lease(lab, way):
    lab.start_server()
    route = Way(lab, lab.add_host("runner"), way)
    job = route.job("sh", "--name", "first").says("got")
    near, far = route.hops[0]
    [port] = middle.ports_to(near, far.ip)
    waiter = route.job("true").says("number 1")
    [others] = set(middle.ports_to(near, far.ip)) - {port}
    near.firewall(f"tcp dport {port} reject with tcp reset")
    far.firewall(f"ip saddr {near.ip} tcp sport != {{ {port}, {others} }} drop")
    wait_for(lambda: port not in far.run("ss", "-Htn").stdout.decode(), "the reset")
    time.sleep(9)  # the fault's length
    far.firewall()
    assert job("$ADB shell echo mine") == "mine" and holders(route.far) == ["first"]
    job.finish()
    waiter.finish()


@pytest.mark.slow
@every_way
def test_a_killed_job_yields_its_device_without_a_minutes_wait(lab, way):
    lab.start_server()
    route = Way(lab, lab.add_host("runner"), way)
    job = route.job("sh").says("got")
    waiter = route.job("true").says("number 1")
    job.process.kill()
    waiter.finish()
    (route.hub or route.far).wait_for_log("lease .* ended: .*: its holder's connection closed")


@pytest.mark.slow
@pytest.mark.plain_only
@pytest.mark.parametrize("program", [middle.haproxy, middle.socat])
def test_so_does_one_behind_a_balancer(lab, east, program):
    far = east.start()
    program(east.bob, 6000, f"{lab.host.ip}:5038")
    job = Job(lab, east.alice, f"--lab=east={east.bob.ip}:6000").says("got")
    waiter = east.job().says("number 1")
    job.process.kill()
    waiter.says("got").finish()
    far.wait_for_log("lease .* ended: .*: its holder's connection closed")


@pytest.mark.slow
@pytest.mark.plain_only
def test_a_job_killed_with_bytes_unread_leaves_a_reset_and_so_keeps_its_minute(lab, east):
    far = east.start()
    job = east.job().says("got")
    in_background(job, "download", "$ADB exec-out yes >/dev/null")
    waiter = east.job(host=east.bob).says("number 1")
    job.process.send_signal(signal.SIGSTOP)
    wait_for(lambda: int(east.alice.run("ss", "-Htn", "dst", lab.host.ip).stdout.split()[1]))
    job.process.kill()
    far.wait_for_log("lease .* ended: .*: its holder fell silent", 120)
    waiter.says("got").finish()


@on_ways("plain", "tls")
@pytest.mark.parametrize("command", [("devices",), ("run", "--", "true")], ids=["devices", "run"])
def test_a_name_works_though_its_first_address_is_silent(lab, way, command):
    lab.start_server()
    dead, runner = lab.add_host("dead"), lab.add_host("runner")
    route = Way(lab, runner, way)
    dead.firewall("meta l4proto tcp counter drop")
    (hosts := lab.folder / "hosts").write_text(f"{dead.ip} labhost\n{lab.host.ip} labhost\n")
    runner.run("unshare", "--mount", "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"', hosts,
               lab.binary, command[0], "--lab", route.address.replace(lab.host.ip, "labhost"),
               *command[1:], env=job_environment())
    assert b"packets 0 " not in dead.run("nft", "list", "ruleset").stdout
