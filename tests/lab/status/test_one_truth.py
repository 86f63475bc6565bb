"""The page, `adbproxy devices`, the JSON, the metrics and the refusals tell the same story."""
import json
import re
import signal
import subprocess

import pytest

from fake_server import FakeServer
from jobs import Job, android, http
from testlab import wait_for
from tls_lab import start_tls_lab
from ways import Way, on_ways


class Views:
    """Those of one proxy, as its own host sees them."""

    def __init__(self, proxy, binary):
        self.proxy, self.binary, self.url = proxy, binary, f"127.0.0.1:{proxy.port}"
        self.status = proxy.status

    def page(self, query=""):
        return self.proxy.get("/" + query)[1].decode()

    def html(self):
        return self.proxy.get("/", Accept="text/html")[1].decode()

    def devices(self, *flags):
        return self.proxy.host.run(self.binary, "devices", "-u", self.url, *flags).stdout.decode()

    def listed(self):
        return json.loads(self.devices("--json"))

    def metric(self, name):
        return int(re.search(rf"^adbproxy_{name} (\d+)", self.proxy.get("/metrics")[1].decode(),
                             re.M)[1])

    def hold(self, serial):
        return http(self.proxy.host, "POST", f"{self.url}/leases", "-d", f"want=serial={serial}")


def start_hub(lab, *labs):
    host = lab.add_host("hub")
    return lab.start_proxy(*(f"--lab={each}" for each in labs), "--leases", lab.folder / "hubs",
                           host=host)


def test_leased_phones_in_trouble_are_counted_red_and_first(lab):
    phones = [f"P{n} device usb:1-{n}" for n in range(6)]
    server = FakeServer(lab.host, phones)
    far = Views(lab.start_proxy("--leases", lab.folder / "leases"), lab.binary)
    hub = Views(start_hub(lab, f"east={lab.host.ip}"), lab.binary)
    wait_for(lambda: "6 of 6 free" in hub.html())
    job = Job(lab, lab.host, f"--lab={hub.proxy.host.ip}", "--want=serial=P3,P4,P5", "-n3",
              "--name=nightly").says("got")
    server.set_devices([*phones[:3], "P3 offline usb:1-3", "P4 unauthorized usb:1-4"])

    troubles = [("P5", "missing"), ("P3", "offline"), ("P4", "unauthorized")]
    for views in (far, hub):
        wait_for(lambda: (views.metric("missing_devices"), views.metric("unusable_devices"),
                          views.metric("leased_devices"), views.metric("free_devices"))
                 == (1, 2, 3, 3))
        for text in (views.page(), views.devices()):
            assert re.findall(r"^  (P\d) .* (\w+), leased +nightly", text, re.M) == troubles
            assert re.findall(r"^  (P\d) ", text, re.M)[3:6] == ["P0", "P1", "P2"]
        assert re.findall(r'<li class="(\w+)"><a href="\?[^>]*>(.*?)<', views.html()) == [
            ("bad", "1 missing"), ("bad", "1 offline"), ("bad", "1 unauthorized"),
            ("good", "3 free"), ("busy", "3 leased")]
        for serial, trouble in troubles:
            assert re.findall(r"^  (P\d) ", views.page(f"?filter={trouble}"), re.M) == [serial]
            assert re.search(f"is leased to nightly .*, and {trouble}$", views.hold(serial)[1])
        status = views.status()
        assert [(each["serial"], each["trouble"])
                for each in status["missing"] + status["unusable"]] == troubles
        assert {(each["serial"], each["trouble"]) for each in views.listed()["devices"]
                if each["status"] == "leased"} == set(troubles)
    job.process.kill()


@pytest.mark.slow
def test_nothing_is_offered_while_the_adb_server_hangs(lab, east):
    far = Views(east.start(), lab.binary)
    hub = Views(start_hub(lab, f"east={lab.host.ip}"), lab.binary)
    wait_for(lambda: "data-hold=" in hub.html())
    east.server.process.send_signal(signal.SIGSTOP)
    try:
        for views in (far, hub):
            wait_for(lambda: views.metric("down_labs") == 1)
            page = views.html()
            assert "data-hold=" not in page and 'class="good"' not in page
            assert views.metric("free_devices") == 0 and " free" not in views.page()
            assert "free" not in [each["status"] for each in views.status()["devices"]]
            status, why = views.hold(east.serial)
            assert status == 409 and "reserved" not in why
    finally:
        east.server.process.send_signal(signal.SIGCONT)
    wait_for(lambda: "data-hold=" in hub.html())


@on_ways("hub", "joined")
@pytest.mark.parametrize("drained", ["lab", "hub"])
def test_every_view_shows_a_drain(lab, site, way, drained):
    site.device.set_properties(android())
    lab.plug(other := lab.add_device(android(30)))
    route = Way(lab, site.alice, way)
    job = Job(lab, site.alice, "--lab", route.address, "--want=sdk=34").says("got")
    far, hub = Views(route.far, lab.binary), Views(route.hub, lab.binary)
    wait_for(lambda: hub.metric("free_devices") == 1)
    proxy = route.far if drained == "lab" else route.hub
    proxy.signal(signal.SIGUSR1)
    proxy.wait_for_log("draining")

    for views in (far, hub) if drained == "lab" else (hub,):
        wait_for(lambda: (views.metric("draining_labs"), views.metric("free_devices")) == (1, 0))
        for text in (views.page(), views.devices()):
            assert "is draining" in text and re.search(f"{other.serial} .* draining", text)
        assert "is draining" in views.html() and "data-hold=" not in views.html()
        status = views.status()
        assert (status["draining"], status["draining_labs"]) == (
            (True, []) if views.proxy is proxy else (False, ["east"]))
        assert len(views.listed()["draining_labs"]) == 1
        if way == "hub":  # a hub with keys lets no caller on -l lease
            status, why = views.hold(other.serial)
            assert status == 409 and re.search("draining|restarts", why)
    job.finish()
    assert proxy.process.wait(60) == 0
    proxy.start()


def test_a_hub_with_two_labs_shows_each_waiter_once_and_names_a_lab_that_is_down(lab, east):
    other = lab.add_lab_host("west", properties=android())
    east.start()
    west = lab.start_proxy("--leases", lab.folder / "wests", host=other.host)
    hub = Views(start_hub(lab, f"east={lab.host.ip}", f"west={other.host.ip}"), lab.binary)
    wait_for(lambda: hub.metric("free_devices") == 2)
    east.flag = f"--lab={hub.proxy.host.ip}"
    jobs = [east.job().says("got") for _ in range(2)]
    jobs += [east.job("--name=shard", *want).says("in the queue")
             for want in [[]] * 3 + [["--want=lab=east"], ["--want=lab=west"]]]

    def queue():
        for text in (hub.page(), hub.devices()):
            assert len(re.findall("^  shard ", text, re.M)) == 5
        return [each["lab"] for each in hub.listed()["waiters"]]
    assert len(queue()) == 5 == hub.metric("lease_waiters")
    wait_for(lambda: queue()[:3] == ["east,west"] * 3)
    assert "5 in the queue" in hub.html()
    both = east.bob.run(lab.binary, "devices", "--json", f"--lab=east={lab.host.ip}",
                        f"--lab=west={other.host.ip}").stdout
    assert len(json.loads(both)["waiters"]) == 5

    west.crash()
    wait_for(lambda: hub.listed()["down_labs"] == ["west"] == hub.status()["down_labs"])
    assert "west is down: " in hub.devices() and hub.metric("down_labs") == 1
    assert len(queue()) == 5
    for job in jobs:
        job.process.kill()
    west.start()


def test_a_phone_in_use_says_by_whom(lab, east):
    far = Views(east.start(), lab.binary)
    hub = Views(start_hub(lab, f"east={lab.host.ip}"), lab.binary)
    shell = lab.remote_adb(east.bob).start("shell", "echo up; cat", stdin=subprocess.PIPE,
                                           stdout=subprocess.PIPE)
    assert shell.stdout.readline() == b"up\n"
    for views in (far, hub):
        wait_for(lambda: re.search(f'data-ask="(east.)?{east.serial} is in use by {east.bob.ip}',
                                   views.html()))
        assert f"in use by {east.bob.ip}" in views.devices()
        assert views.status()["devices"][0]["users"] == [east.bob.ip]
    own = http(east.bob, "GET", f"{lab.host.ip}:5038", "-H", "Accept: text/html")[1]
    assert "data-hold=" in own and "data-ask=" not in own
    shell.communicate()
    wait_for(lambda: f"last used by {east.bob.ip}" in hub.page())


def test_jobs_that_leave_without_a_device_are_counted(lab, east):
    views = Views(east.start(), lab.binary)
    holder = east.job().says("got")
    east.job().says("in the queue").process.terminate()
    assert east.job("--want=sdk=1", "--wait=1").status() == 75
    for cause in ("gave_up", "no_match"):
        wait_for(lambda: views.metric(f'lease_waiters_unserved_total{{cause="{cause}"}}') == 1)
    holder.finish()


def test_bad_lines_of_the_keys_and_the_labels_are_shown_until_they_are_mended(lab, east):
    labels = lab.folder / "labels"
    labels.write_text(f"{east.serial} sim\n")
    proxy = start_tls_lab(lab, [east.alice], "--leases", east.file, "--labels", labels)
    views = Views(proxy, lab.binary)
    good = {file: file.read_text() for file in (proxy.keys_file, labels)}
    for file, text in good.items():
        file.write_text(text.strip() + "\nphone <b>\n")
    wait_for(lambda: len(views.status()["setup_problems"]) == 2)
    for file, problem in zip(good, views.status()["setup_problems"]):
        assert str(file) in problem and problem in views.page()
        assert re.search(f'<li class="bad">[^<]*{file}', views.html())
    assert "<b>" not in views.html()
    for file, text in good.items():
        file.write_text(text)
    wait_for(lambda: views.status()["setup_problems"] == [])


def test_a_caller_that_may_only_look_gets_no_buttons(lab, east):
    proxy = start_tls_lab(lab, [east.bob], "-l", "0.0.0.0:5038", "--leases", east.file, "--admin",
                          east.alice.ip)
    wait_for(lambda: Views(proxy, lab.binary).metric("free_devices") == 1)
    admins, others = (http(host, "GET", f"{lab.host.ip}:5038", "-H", "Accept: text/html")[1]
                      for host in (east.alice, east.bob))
    assert "data-hold=" in admins and "may only look" not in admins
    assert "data-hold=" not in others and "may only look" in others and east.serial in others


def test_a_hub_and_its_joined_lab_name_the_key_that_used_a_phone_last(lab, site):
    site.device.set_properties(android())
    route = Way(lab, site.alice, "joined")
    name = route.hub.keys[site.alice].line.split()[-1]
    assert route.job("$ADB shell true").status() == 0
    for proxy in (route.far, route.hub):
        views = Views(proxy, lab.binary)
        wait_for(lambda: re.search(f"last used by .*{name}", views.page()))
        assert name in views.listed()["devices"][0]["last_user"]


def test_a_phone_with_a_leased_ones_serial_is_not_shown_as_leased(lab):
    server = FakeServer(lab.host, ["twin device usb:1-1"])
    far = Views(lab.start_proxy("--leases", lab.folder / "leases"), lab.binary)
    hub = Views(start_hub(lab, f"east={lab.host.ip}"), lab.binary)
    wait_for(lambda: hub.hold("twin")[0] == 201)
    server.set_devices(["twin device usb:1-1", "twin device usb:3-1"])
    for views in (far, hub):
        wait_for(lambda: {each["usb"]: (each["status"], each["trouble"])
                          for each in views.listed()["devices"]}
                 == {"usb:1-1": ("leased", None), "usb:3-1": ("same serial", "same serial")})
        assert views.metric("unusable_devices") == 1
