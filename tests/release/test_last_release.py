"""The last release works with today's program, and the names that it offered stay."""
import json
import re
from datetime import datetime

import pytest

from deadlines import wait_until_saved
from jobs import Job, android, http, job_environment
from testlab import ROOT, Adb, Proxy, wait_for
from tls_lab import start_tls_lab
from ways import WAYS, Way
from wire import Echo, noise, reaches

pytestmark = pytest.mark.slow
RELEASE = ROOT / "build/release/O0/adbproxy"


def start(lab, binary, host, *flags):
    lab.proxies.append(Proxy(host, binary, flags))
    lab.proxies[-1].wait_for_log("upstream .* is up")
    return lab.proxies[-1]


def start_tls_lab_as(lab, binary, *arguments, **options):
    today, lab.binary = lab.binary, binary
    try:
        return start_tls_lab(lab, *arguments, **options)
    finally:
        lab.binary = today


def check_rules_and_a_push(site, tmp_path):
    """Alice has the device on her own port 5037."""
    adb, own = Adb(site.alice), Echo(site.alice, ip="127.0.0.1")
    adb("reverse", "tcp:7000", own.spec)
    adb("forward", "tcp:8000", "tcp:7000")
    own.check(site.alice.connect("127.0.0.1", 8000), 1_000_000)
    (tmp_path / "here").write_bytes(noise(1_000_000))
    adb("push", tmp_path / "here", tmp_path / "there")
    assert (tmp_path / "there").read_bytes() == noise(1_000_000)


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
@pytest.mark.parametrize("released", ["lab", "client"])
def test_the_release_links_with_todays_proxy(lab, site, tmp_path, released, tls):
    far, near = (RELEASE, lab.binary) if released == "lab" else (lab.binary, RELEASE)
    site.alice.firewall("iifname eth0 ct state new drop")
    pinned = start_tls_lab_as(lab, far, [site.alice], "-l", "0.0.0.0:5038", "--allow",
                              site.alice.ip).pinned
    address = pinned if tls else f"{lab.host.ip}:5038"
    proxy = start(lab, near, site.alice, "-l", "5037", "-u", address)
    assert proxy.status()["upstreams"][0]["linked"]
    assert Adb(site.alice).states() == {site.serial: "device"}
    check_rules_and_a_push(site, tmp_path)


@pytest.mark.parametrize("chain", ["old-new", "new-old", "new-old-new", "old-new-old"])
def test_a_job_runs_across_versions_over_tls_with_the_cache(lab, site, tmp_path, chain):
    """The chain names the version of `run`, of a hub if there is one, and of the lab."""
    near, *hubs, far = ({"old": RELEASE, "new": lab.binary}[age] for age in chain.split("-"))
    site.device.set_properties(android())
    entry = proxy = start_tls_lab_as(lab, far, [site.bob if hubs else site.alice], "--cache", "64M",
                                     "--leases", lab.folder / "leases", "--admin", "127.0.0.1")
    for hub in hubs:
        entry = start_tls_lab_as(lab, hub, [site.alice], "--lab", f"east={proxy.pinned}",
                                 "--identity", proxy.keys[site.bob].path, "--leases",
                                 lab.folder / "hub", host=site.bob)
    flags = ("--lab", entry.pinned, "--want", "sdk=34..")

    def job(name, *more):
        return Job(lab, site.alice, *flags, "--name", name, *more, binary=near)
    first = job("first", "-l", 5037).says("got")
    second = job("second").says("number 1").says("leased to first")
    check_rules_and_a_push(site, tmp_path)
    assert "Success" in first(f"cd {tmp_path}; cp here here.apk; $ADB install here.apk")
    assert site.device.installed() == [noise(1_000_000)]
    assert re.search(rb"^adbproxy_cache_saved_bytes_total [1-9]", proxy.get("/metrics")[1], re.M)
    shown = json.loads(site.alice.run(near, "devices", "--json", *flags[:2]).stdout)
    assert [(d["sdk"], d["holder"].split()[0]) for d in shown["devices"]] == [(34, "first")]
    assert [waiter["want"] for waiter in shown["waiters"]] == ["sdk=34.."]
    unfit = job("unfit", "--want", "model=Nexus")
    assert unfit.status() == 75 and "model=Pixel 7" in unfit.log

    first.finish()
    proxy.wait_for_log("job 'first'.*: released")
    assert second("$ADB shell echo mine") == "mine"
    lease, = proxy.status()["leases"]
    assert http(lab.host, "DELETE", f"127.0.0.1:5038/leases/{lease['id']}")[0] == 200
    assert second.says("the admin at 127.0.0.1 ended it").status() == 75


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("released", ["lab", "job"])
def test_a_job_outlasts_a_restart_of_its_lab_across_versions(lab, site, tmp_path, released, way):
    """A hub, if there is one, has the lab's version."""
    near, lab.binary = (lab.binary, RELEASE) if released == "lab" else (RELEASE, lab.binary)
    route = Way(lab, site.alice, way)
    job = Job(lab, site.alice, "-l", 5037, "--lab", route.address, binary=near).says("got")
    check_rules_and_a_push(site, tmp_path)
    route.far.stop()
    route.far.start()
    assert job("$ADB shell echo mine") == "mine"
    job.finish()
    route.far.wait_for_log("lease .* ended: .*: released")


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def test_an_upgrade_keeps_leases_resets_and_the_queue(lab, site):
    for _ in range(2):
        lab.plug(lab.add_device())
    for_job, for_http, dirty = (device.serial for device in lab.devices)
    reset, gate, url = lab.folder / "reset", lab.folder / "gate", f"{lab.host.ip}:5038/leases"
    reset.write_text(f'#!/bin/sh\nuntil [ -e {gate} ]; do sleep .1; done\n'
                     f'echo $ANDROID_SERIAL >> {lab.folder}/resets\n')
    reset.chmod(0o755)
    flags = ("-l", "0.0.0.0:5038", "--leases", lab.folder / "leases", "--reset", reset)
    old = start(lab, RELEASE, lab.host, *flags)

    def job(name, serial):
        return Job(lab, site.alice, "--lab", f"east={lab.host.ip}", "--name", name, "--want",
                   f"serial={serial}", binary=RELEASE)
    job("done", dirty).says("got").finish()
    old.wait_for_log("job 'done'")
    holder, own = job("größe & co=1%", for_job).says("got"), Echo(site.alice, ip="127.0.0.1")
    holder(f"$ADB reverse tcp:7000 {own.spec}")
    waiter = job("next", for_job).says("number 1")
    wait_for(lambda: http(site.bob, "POST", url, "-d", f"want=serial={for_http}&for=2h")[0] == 201)
    before = old.status()["leases"]
    wait_until_saved(old)
    old.stop()

    new = start(lab, lab.binary, lab.host, *flags)
    after = new.status()["leases"]
    assert len(before) == 2 and not re.search("torn|damaged|dropping", new.log)
    for was, now in zip(before, after, strict=True):
        # The release shows each time late, by as long as its loop's turn has lasted.
        times = {key: was.pop(key) for key in ("since", "expires") if was[key]}
        assert all(abs(seconds(text) - seconds(now[key])) < 60 for key, text in times.items())
        assert was == {key: now[key] for key in was}
    wait_for(lambda: reaches(site.device, 7000, own), "the holder to be back")
    assert holder("$ADB shell echo mine") == "mine"
    his, hers = lab.remote_adb(site.bob), lab.remote_adb(site.alice)
    assert his.on(for_http)("shell", "echo mine") == "mine"
    assert "leased to" in hers.on(for_http).fails("get-state")
    assert "leased to größe & co=1%" in his.on(for_job).fails("get-state")
    assert "being reset" in his.on(dirty).fails("get-state")
    wait_for(lambda: [each["name"] for each in new.status()["waiters"]] == ["next"])

    gate.touch()
    wait_for(lambda: dirty in hers.states(), "the reset to end")
    assert set((lab.folder / "resets").read_text().split()) == {dirty}
    by_http, = (lease["id"] for lease in before if lease["serials"] == [for_http])
    assert http(site.bob, "DELETE", f"{url}/{by_http}")[0] == 200
    holder.finish()
    waiter.says("got").finish()


def names_in(value, path=""):
    if isinstance(value, list):
        return {name for item in value for name in names_in(item, path)}
    items = value.items() if isinstance(value, dict) else ()
    return {path} | {name for key, item in items for name in names_in(item, f"{path}/{key}")}


def status_names(status):
    """`upstream` repeated the first of `upstreams`, and is gone."""
    return names_in({name: value for name, value in status.items() if name != "upstream"})


def flags_of(lab, binary):
    helps = b"".join(lab.host.run(binary, *command, "--help").stdout
                     for command in ([], ["run"], ["devices"]))
    return set(re.findall(r"(?<= )--?[a-z][a-z-]*", helps.decode()))


def metrics_of(proxy):
    samples = re.findall(r"^(adbproxy_\S+) ", proxy.get("/metrics")[1].decode(), re.M)
    return {name for name in samples if not name.startswith("adbproxy_build_info")}


def test_released_flags_routes_fields_metrics_and_variables_stay(lab, site):
    hook = lab.folder / "hook"
    hook.write_text('#!/bin/sh\nenv > "$HOME/variables"\n')
    hook.chmod(0o755)

    def offered_by(binary):
        proxy = start(lab, binary, lab.host, "-l", "0.0.0.0:5038", "--hook", hook)
        adb, echo = lab.remote_adb(site.alice), Echo(site.device.host)
        adb("forward", "tcp:8000", echo.spec)
        adb("reverse", "tcp:7000", "tcp:1")
        with echo.greets(site.alice.connect(lab.host.ip, 8000)):
            names = status_names(proxy.status())
        names |= metrics_of(proxy) | flags_of(lab, binary)
        names |= set(re.findall(r"^ADBPROXY_\w+", (lab.host.home / "variables").read_text(), re.M))
        names |= {path for path in ("/", "/healthz") if proxy.get(path)[0].status == 200}
        proxy.stop()
        return names
    released = offered_by(RELEASE)
    assert {"/clients/bytes_in", "ADBPROXY_RULE", "--lock", "adbproxy_streams", "/"} <= released
    assert released - offered_by(lab.binary) == set()


def test_released_fields_metrics_and_variables_of_leases_stay(lab, site):
    site.device.set_properties(android())
    lab.plug(lab.add_device(android(30)))
    reset, url = lab.folder / "reset", f"{lab.host.ip}:5038/leases"
    reset.write_text('#!/bin/sh\nenv > "$HOME/variables"\nexit 1\n')
    reset.chmod(0o755)
    east = ("--lab", f"east={lab.host.ip}")

    def variables_in(text, whose):
        return {f"{whose}:{name}" for name in re.findall(r"\b((?:ADB|ANDROID)\w*)=", text)}

    def offered_by(binary):
        """With a holder, a waiter and a device that is set aside, so that no list is empty."""
        proxy = start(lab, binary, lab.host, "-l", "0.0.0.0:5038", "--cache", "1M", "--leases",
                      lab.folder / f"leases{len(lab.proxies)}", "--reset", reset,
                      "--device-ports", "6100-6199")
        job = Job(lab, site.alice, *east, "--want", "sdk=34", binary=binary).says("got")
        waiter = Job(lab, site.alice, *east, "--want", "sdk=34", binary=binary).says("number 1")
        lease = wait_for(lambda: (got := http(site.bob, "POST", url))[0] == 201 and got[1])
        renewed = http(site.bob, "POST", f"{url}/{lease['id']}", "-d", "for=2h")[1]
        assert http(site.bob, "DELETE", f"{url}/{lease['id']}")[0] == 200
        status = wait_for(lambda: (now := proxy.status())["set_aside"] and now)
        shown = site.bob.run(binary, "devices", "--json",
                             env=job_environment(ADBPROXY_LABS=east[1])).stdout
        names = (status_names(status) | names_in(lease, "post") | names_in(renewed, "renew")
                 | names_in(json.loads(shown), "devices") | metrics_of(proxy)
                 | variables_in(job("env"), "job")
                 | variables_in((lab.host.home / "variables").read_text(), "reset"))
        waiter.process.terminate()
        job.finish()
        proxy.stop()
        return names
    released = offered_by(RELEASE)
    assert {"/waiters/name", "/set_aside/serial", "post/ports", "renew/expires",
            "devices/waiters/want", "devices/devices/last_used", "adbproxy_cache_bytes",
            "adbproxy_lease_waiters", "job:ANDROID_SERIAL", "reset:ADB_SERVER_SOCKET"} <= released
    assert released - offered_by(lab.binary) == set()
    assert {"--want", "--wait", "--json", "--leases"} <= flags_of(lab, RELEASE)


def test_the_release_opens_a_leases_file_with_an_unconfirmed_end(lab, east):
    way = Way(lab, east.alice, "hub")
    assert http(east.bob, "POST", f"{way.address}:5038/leases", "-d", "name=kept")[0] == 201
    lab.plug(lab.add_device(android()))
    job = Job(lab, east.alice, "--lab", way.address, "--wait=1m").says("got")
    way.far.crash()
    job.finish()
    way.hub.stop()
    assert "released=" in (lab.folder / "hub-leases").read_text()
    hub = Proxy(way.hub.host, RELEASE, way.hub.command[1:])
    lab.proxies.append(hub)
    assert [lease["name"] for lease in hub.status()["leases"]] == ["kept"]
