"""The HTTP pages, and how they show others' text."""
import datetime
import html.parser
import json
import os
import random
import re
import signal
import urllib.parse

import pytest

from deadlines import unless_late
from fake_server import FakeServer
from jobs import Job, android, http, script
from packets import FakeDevice
from testlab import TOOLS, Adb, wait_for
from wire import Client, Echo, check_echo, read_all, unix_socket

NASTY = b'"\'<script>&\\\x1b[31m\r\xff\xc2\x9b'


def minutes_between(start, end):
    span = datetime.datetime.fromisoformat(end) - datetime.datetime.fromisoformat(start)
    return round(span.total_seconds() / 60)


def test_routes_and_methods(lab, site):
    proxy = lab.start_proxy("--origin", "HTTP://Tools.lab:80")
    for method, path, status in [("GET", "/", 200), ("GET", "/status?x=1", 200), ("GET", "/x", 404),
                                 ("GET", "/healthz", 200), ("POST", "/", 405),
                                 ("DELETE", "/", 405)]:
        assert proxy.get(path, method)[0].status == status
    for origin, allowed in [("http://tools.lab", "http://tools.lab"), ("http://other", None)]:
        response = proxy.get("/status", Origin=origin)[0]
        assert response.headers["Access-Control-Allow-Origin"] == allowed

    def raw(request):
        with Client(site.alice, lab.host.ip).connect() as sock:
            sock.sendall(request)
            return read_all(sock)
    assert raw(b"HEAD /healthz HTTP/1.1\r\n\r\n") + b"ok\n" == raw(b"GET /healthz HTTP/1.0\n\n")
    assert raw(b"GET / HTTP/1.1\r\nX: " + bytes(100_000)).startswith(b"HTTP/1.1 431")
    assert raw(b"GET /\r\n\r\n").startswith(b"HTTP/1.1 400")
    site.server.stop()
    wait_for(lambda: proxy.get("/healthz")[0].status == 503)
    assert proxy.status()["upstreams"][0]["up"] is False
    assert b"adbproxy_upstream_up 0\n" in proxy.get("/metrics")[1]


def test_status_says_who_uses_which_device(lab, site):
    proxy = lab.start_proxy("--device-ports", "6100-6199")
    adb, echo = lab.remote_adb(site.alice), Echo(site.device.host)
    adb("forward", "tcp:8000", echo.spec)
    adb("reverse", "tcp:7000", "tcp:8081")
    with echo.greets(site.alice.connect(lab.host.ip, 8000)) as sock:
        check_echo(sock, 100_000)
        status, metrics = proxy.status(), proxy.get("/metrics")[1].decode()
        text = site.bob.run("curl", "-s", f"{lab.host.ip}:5038").stdout.decode()
    who = {"serial": site.serial, "client": site.alice.ip, "user": None}
    assert re.fullmatch(r"\d+\.\d+\.\d+", status.pop("version"))
    assert set(status.pop("traffic")) == {"connections", "streams", "bytes_in", "bytes_out"}
    assert status == {
        "upstreams": [{"name": None, "address": "127.0.0.1:5037", "up": True, "linked": False,
                       "error": None}],
        "devices": [{"serial": site.serial, "state": "device", "port": 6100, "port_problem": None,
                     "transport_id": 1, "product": "", "model": "", "lab": None, "usb": None}],
        "leases": [], "waiters": [], "set_aside": [], "save_problem": None, "resetting": [],
        "missing": [], "out_of_service": [], "silent_labs": [], "unusable": [], "down_labs": [],
        "draining_labs": [], "draining": False, "setup_problems": [],
        "forwards": [who | {"local": "tcp:8000", "remote": echo.spec}],
        "reverses": [who | {"local": "tcp:8081", "remote": "tcp:7000"}],
        "clients": [who | {"streams": 1, "bytes_in": 100_000, "bytes_out": 100_004}]}
    assert re.search(rf"{site.alice.ip} +{site.serial} +1 +97.7 KiB", text)
    assert f"adb connect {lab.host.ip}:6100" in text
    assert set(re.findall(r"^adbproxy_(\w+)", metrics, re.M)) == set(
        "build_info upstream_up devices device_ports device_port_problems connections streams "
        "rules connections_limit connections_total stream_bytes_total refusals_total "
        "log_lines_lost_total lab_up lab_devices".split())
    for sample in ('rules{kind="reverse"} 1', 'devices{state="device"} 1', "streams 1"):
        assert f"\nadbproxy_{sample}\n" in metrics


@pytest.mark.slow
def test_promtool_accepts_the_metrics(lab, site):
    checked = lab.host.run(TOOLS / "prometheus/usr/bin/promtool", "check", "metrics",
                           input=lab.start_proxy("--leases", lab.folder / "l").get("/metrics")[1])
    assert checked.stdout + checked.stderr == b""


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.words = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.words += data


def test_text_stays_text(lab, site):
    path = os.fsencode(lab.folder) + b"/" + NASTY
    serial = b"localfilesystem:" + path
    FakeDevice(unix_socket(lab.host, path, listen=True), b"device::ro.product.name=" + NASTY)
    client = Client(site.alice, lab.host.ip)
    flags = ("--device-ports", "6100-6199", "--port-map", lab.folder / "ports", "--trace")
    proxy = lab.start_proxy(*flags, "--admin", site.alice.ip)
    assert b"connected to" in client.reply(b"host:connect:" + serial)
    client.reply(b"host-serial:" + serial + b":forward:tcp:8000;localabstract:" + NASTY)
    client.reply(b"host:transport:" + serial, b"shell:\n" + NASTY)
    client.reply(b"host:transport:" + serial, b"reverse:\n" + NASTY)

    shown = "\"'<script>&\\\\x1b[31m\\x0d\\xff\\xc2\\x9b"
    rule = proxy.status()["forwards"][0]
    assert rule["serial"] == serial.decode(errors="replace")
    assert rule["remote"] == "localabstract:" + NASTY.decode(errors="replace")
    page = Page(proxy.get("/", Accept="text/html", Host="<script>")[1].decode())
    assert page.tags.count("script") == 1 and page.words.count(shown) == 3
    text = proxy.get("/")[1].decode()
    assert text.count(shown) == 3 and shown in proxy.log
    assert b"script" not in proxy.get("/metrics")[1]
    for output in (text, proxy.log_file.read_bytes().decode()):
        assert output.replace("\n", "").isprintable()
    assert all(re.match(r"\d{4}-\d\d-\d\d ", line) for line in proxy.log.splitlines())
    proxy.stop()
    assert lab.start_proxy(*flags).device_port(rule["serial"]) == 6101


@pytest.mark.parametrize("hub", [False, True], ids=["direct", "hub"])
def test_a_jobs_name_stays_one_line_of_text_for_others(lab, east, hub):
    east.start()
    if hub:
        lab.start_proxy(east.flag, "--leases", lab.folder / "hub", host=east.bob)
        east.flag = f"--lab=hub={east.bob.ip}"
    holder = east.job("--name", "a\x1b[2J\ngot it").says("got")
    for told in (lab.remote_adb(east.bob).on(east.serial).fails("shell", "true"),
                 east.job().says("in the queue").says("got it").log,
                 east.job("--want", "sdk=1").says("no device matches").says("got it").log,
                 east.bob.run(lab.binary, "devices", east.flag).stdout.decode(),
                 http(east.bob, "POST", east.url)[1], east.proxy.log):
        assert "a\\x1b[2J\\x0agot it" in told and "\x1b" not in told
    holder.finish()


def test_the_page_shows_last_use_and_outages_and_no_internals(lab, site):
    far = lab.start_proxy()
    lab.start_client_proxy(site.alice)
    Adb(site.alice)("reverse", "tcp:8097", "tcp:8097")
    lab.remote_adb(site.bob)("shell", "true")
    lab.remote_adb(site.bob).fails("disconnect")

    def page():  # which waits a second for the device's properties
        text = far.get("/")[1].decode()
        assert re.search(rf"{site.serial} +free +last used by {site.bob.ip}, .* ago", text)
        return text
    text = unless_late(1, page)
    assert re.search(r"up \S+ (s|min) .* 1 policy", text) and "#" not in text
    assert "adb server" not in text
    site.server.stop()
    wait_for(lambda: b"No device can be seen while the upstream is down" in far.get("/")[1])


def test_a_lease_shows_its_end_and_its_device_port_only_to_its_holder(lab, site):
    site.device.set_properties(android())
    proxy = lab.start_proxy("--leases", lab.folder / "leases", "--device-ports", "6100-6199")
    url = f"{lab.host.ip}:5038"
    proxy.device_port(site.serial)
    lease = http(site.alice, "POST", f"{url}/leases", "-d", "for=50m")[1]

    def page(host):
        return http(host, "GET", url, "-H", "Accept: text/html")[1]
    own, other = page(site.alice), page(site.bob)
    assert all(re.search(r"ends in (50|4\d) min", text) for text in (own, other))
    for offer in ("adb connect", f'data-extend="{lease["id"]}"', "data-release"):
        assert offer in own and offer not in other
    listed = site.bob.run(lab.binary, "devices", "--json", "--lab", url).stdout
    ends = [datetime.datetime.fromisoformat(each["expires"])
            for each in (lease, *json.loads(listed)["devices"])]
    assert abs(ends[0] - ends[1]).total_seconds() <= 1


@pytest.mark.parametrize("term, shown", [("20m", r"(20|1\d)"), ("5h", r"(50|4\d)")])
def test_a_hub_shows_the_sooner_of_its_own_end_and_its_labs(lab, site, term, shown):
    site.device.set_properties(android())
    lab.start_proxy("--leases", lab.folder / "leases", "--max-lease", "50m")
    lab.start_proxy("-l", "0.0.0.0:5038", "--lab", f"west={lab.host.ip}", "--leases",
                    lab.folder / "hub", host=site.bob).wait_for_log("west .*is up")
    url = f"{site.bob.ip}:5038"
    status, lease = http(site.alice, "POST", f"{url}/leases", "-d", f"for={term}")
    assert status == 201
    wait_for(lambda: re.search(f", ends in {shown} min", http(site.alice, "GET", url)[1]))
    for each in (lease, *http(site.alice, "GET", f"{url}/status")[1]["leases"]):
        assert re.fullmatch(shown, str(minutes_between(each["since"], each["expires"])))
    page = http(site.alice, "GET", url, "-H", "Accept: text/html")[1]
    assert ("Add 1 h" in page) == (term == "20m") == ("the lab allows no longer" not in page)


def test_labels_comments_and_twins_are_shown_as_text(lab, site):
    comment, labels = '"<script>&\x1b[31m é', lab.folder / "labels"
    site.device.set_properties(android())
    lab.add_emulator(android())
    site.server.attach("127.0.0.1:5555")
    labels.write_text(f"{site.serial} sim out-of-service # {comment}\n")
    proxy = lab.start_proxy("--leases", lab.folder / "leases", "--labels", labels)
    lab.start_proxy("-l", "0.0.0.0:5038", "--lab", f"west={lab.host.ip}", "--leases",
                    lab.folder / "hub", host=site.bob).wait_for_log("west .*is up")
    notes = {site.serial: (["sim", "out-of-service"], comment, []),
             "emulator-5554": ([], None, ["127.0.0.1:5555"]),
             "127.0.0.1:5555": ([], None, ["emulator-5554"])}

    def notes_in(answer):
        return {each["serial"].removeprefix("west."): (each["labels"], each["comment"],
                                                       each["same_as"])
                for each in answer["devices"]}
    wait_for(lambda: proxy.get("/") and notes_in(proxy.status()) == notes)
    for url in (f"{lab.host.ip}:5038", f"{site.bob.ip}:5038"):
        def devices(*flags):
            return site.alice.run(lab.binary, "devices", "-u", url, *flags).stdout.decode()

        def shown_everywhere():
            page = Page(http(site.alice, "GET", url, "-H", "Accept: text/html")[1])
            assert page.tags.count("script") == 1 and page.tags.count("button") <= 4
            return notes_in(json.loads(devices("--json"))) == notes and all(
                words in text for text in (page.words, http(site.alice, "GET", url)[1], devices())
                for words in ('sim out-of-service ("<script>&\\x1b[31m é)', "out of service",
                              "same as emulator-5554"))
        wait_for(shown_everywhere)
        wait_for(lambda: "Devices: 1 of 2 free" in http(site.alice, "GET", url, "-H",
                                                        "Accept: text/html")[1])
    assert http(site.alice, "POST", f"{lab.host.ip}:5038/leases")[0] == 201
    assert b"\nadbproxy_leased_devices 1\n" in proxy.get("/metrics")[1]


def test_a_problem_with_saving_is_shown_while_it_lasts(lab, site):
    site.device.set_properties(android())
    folder = lab.folder / "<state>"
    folder.mkdir()
    proxy = lab.start_proxy("--leases", folder / "leases")
    folder.rename(lab.folder / "away")
    assert http(site.alice, "POST", f"{lab.host.ip}:5038/leases")[0] == 201
    problem = wait_for(lambda: proxy.status()["save_problem"])
    assert "<state>" in problem and b"\nadbproxy_lease_save_problem 1\n" in proxy.get("/metrics")[1]
    for text in (Page(proxy.get("/", Accept="text/html")[1].decode()).words,
                 proxy.get("/")[1].decode()):
        assert f"Leases may not survive a crash: {problem}" in text
    (lab.folder / "away").rename(folder)
    wait_for(lambda: proxy.status()["save_problem"] is None)
    assert b"\nadbproxy_lease_save_problem 0\n" in proxy.get("/metrics")[1]
    assert b"crash" not in proxy.get("/")[1]


def test_time_is_added_to_what_is_left_of_a_lease(lab, site):
    site.device.set_properties(android())
    lab.start_proxy("--leases", lab.folder / "leases")
    url = f"{lab.host.ip}:5038/leases"
    assert http(site.alice, "POST", url, "-d", "add=1h")[0] == 400
    lease = http(site.alice, "POST", url, "-d", "for=5h")[1]
    url += f"/{lease['id']}"
    for bad in ("add=1h&for=1h", "add=0", "add=soon"):
        assert http(site.alice, "POST", url, "-d", bad)[0] == 400
    longer = http(site.alice, "POST", url, "-d", "add=20m")[1]
    assert minutes_between(lease["expires"], longer["expires"]) == 20
    ages = site.alice.run("curl", "-s", "-d", "add=99999999999999", *[url] * 100).stdout
    assert ages.count(lease["id"].encode()) == 100


def test_a_holder_gets_a_command_that_is_safe_to_paste(lab, site):
    FakeServer(lab.host, ["$(reboot) device", "a,b* device", "ab device"], 6001)
    proxy = lab.start_proxy("-u", "6001", "--leases", lab.folder / "leases", "--max-lease", "20m")
    url = f"{lab.host.ip}:5038"

    def page():
        return http(site.alice, "GET", url, "-H", "Accept: text/html")[1]
    wait_for(lambda: "3 of 3 free" in page())
    assert re.findall('data-hold="(.*?)"', page()) == ["$(reboot)", "ab"]
    assert re.findall("<option (.*?)>", page()) == ['value="900"', 'value="1200" selected']
    assert http(site.alice, "POST", f"{url}/leases", "-d", "want=serial=$(reboot)")[0] == 201
    number = proxy.status()["devices"][0]["transport_id"]
    assert re.findall("<code>(.*?)</code>", page()) == [
        f"adb -H {lab.host.ip} -P 5038 -t {number} shell"]


def test_a_hub_shows_its_labs_trouble(lab, site):
    """Also at the connection cap, and as text, whatever the lab's programs and files have said."""
    phones = [f"{serial} device usb:1-{n} model:Moto" for n, serial in enumerate(
        ["fine", "flat", "dirty", "retired", "gone\x1b[2J<script>"], 1)]
    server = FakeServer(lab.host, phones, 6001)
    (lab.folder / "labels").write_text("fine sim\nretired out-of-service # cracked\n")
    check = script(lab.folder / "check", r'[ "$ANDROID_SERIAL" != flat ] || '
                                         r'{ printf "flat\033[2J<script>"; exit 1; }')
    far = lab.start_proxy("-u", "6001", "--leases", lab.folder / "leases", "--labels",
                          lab.folder / "labels", "--check", check, "--reset",
                          script(lab.folder / "reset", "exec sleep 300"))
    hub = lab.start_proxy("-l", "0.0.0.0:5038", "--lab", f"west={lab.host.ip}", "--leases",
                          lab.folder / "hub", "--max-connections", "8", host=site.bob)
    url = f"{site.bob.ip}:5038"
    wait_for(lambda: "4 of 5 free" in http(site.alice, "GET", url, "-H", "Accept: text/html")[1])
    status, why = http(site.alice, "POST", f"{url}/leases", "-d", "want=serial=retired")
    assert (status, why) == (409, "adbproxy: retired is out of service: cracked\n")
    assert http(site.alice, "POST", f"{url}/leases", "-d", "want=serial=flat")[0] == 409
    lease = http(site.alice, "POST", f"{url}/leases", "-d", "want=serial=dirty")[1]
    http(site.alice, "DELETE", f"{url}/leases/{lease['id']}")
    server.set_devices(phones[:-1])

    troubles = {"set_aside": [("flat", "usb:1-2")], "resetting": [("dirty", "usb:1-3")],
                "out_of_service": [("retired", "usb:1-4")],
                "missing": [("gone\x1b[2J<script>", "usb:1-5")]}

    def troubles_in(status):
        return {key: [(each["serial"], each["usb"]) for each in status[key]] for key in troubles}

    def counts_all(metrics):
        return all(f"\nadbproxy_{key}_devices 1\n".encode() in metrics for key in troubles)
    for proxy in (far, hub):
        wait_for(lambda: troubles_in(proxy.status()) == troubles)
        status = proxy.status()
        assert status["set_aside"][0]["reason"].endswith("<script>")
        assert status["missing"][0]["since"]
        listed = {each["serial"]: (each["usb"], each["labels"]) for each in status["devices"]}
        assert listed["fine"] == ("usb:1-1", ["sim"]) and "gone" not in str(listed)
        assert counts_all(proxy.get("/metrics")[1])

    def devices(*flags):
        return site.alice.run(lab.binary, "devices", "-u", url, *flags).stdout.decode()
    listed = json.loads(devices("--json"))
    assert {each["usb"] for each in listed["devices"]} == {f"usb:1-{n}" for n in range(1, 5)}
    assert [(each["usb"], each["status"]) for each in listed["missing"]] == [("usb:1-5", "missing")]
    page = hub.get("/?filter=<script>=%1b", Accept="text/html")[1].decode()
    assert Page(page + hub.get("/", Accept="text/html")[1].decode()).tags.count("script") == 2
    for text in (devices(), hub.get("/")[1].decode()):
        assert re.search(r"gone\\x1b\[2J<script> +west +usb:1-5 .* missing +gone for ", text)
    for text in (page, devices(), devices("--json"), *(hub.get(path)[1].decode() for path in (
            "/", "/?filter=%1b=%0a", "/status", "/metrics"))):
        assert text.replace("\n", "").isprintable()

    wait_for(lambda: hub.status()["traffic"]["connections"] == 1)
    held = [Client(site.alice, site.bob.ip).open("host:track-devices") for _ in range(6)]

    def at_the_cap(path):
        return site.alice.run("curl", "-s", f"{url}{path}").stdout
    assert b"the limit" in at_the_cap("/status") and counts_all(at_the_cap("/metrics"))
    wait_for(lambda: b"\nadbproxy_silent_labs 0\n" in at_the_cap("/metrics"))
    far.signal(signal.SIGSTOP)
    try:
        assert at_the_cap("/healthz") == b"ok\n"
        wait_for(lambda: b"\nadbproxy_silent_labs 1\n" in at_the_cap("/metrics"))
        assert b"\nadbproxy_silent_labs 1\n" in hub.get("/metrics")[1]
        assert b"west does not answer, so its rows may be wrong" in hub.get("/")[1]
    finally:
        far.signal(signal.SIGCONT)
    for sock in held:
        sock.close()


@pytest.mark.slow
def test_a_device_that_cannot_be_had_is_not_shown_as_free(lab, site):
    site.device.set_properties(android())
    other, frozen = lab.add_device(android()), lab.add_device(android(30))
    for device in (other, frozen):
        lab.plug(device)
    frozen.process.send_signal(signal.SIGSTOP)
    proxy = lab.start_proxy("--leases", lab.folder / "leases")
    url = f"{lab.host.ip}:5038"
    wait_for(lambda: b"2 of 3 free" in proxy.get("/", Accept="text/html")[1])
    assert http(site.alice, "POST", f"{url}/leases", "-d", f"want=serial={site.serial}")[0] == 201
    Job(lab, site.bob, "--lab", url, "--want", "sdk=34", "-n", "2").says("waiting")
    for serial, state in [("10.8.2.2:5555", "reserved"), ("10.8.3.2:5555", "not answering")]:
        wait_for(lambda: re.search(f"{serial} .* {state}", proxy.get("/")[1].decode()))
        status, why = http(site.alice, "POST", f"{url}/leases", "-d", f"want=serial={serial}")
        assert status == 409 and why.startswith(f"adbproxy: {serial} is {state}")
    assert b"data-hold=" not in proxy.get("/", Accept="text/html")[1]


def test_a_holder_can_release_a_device_that_was_unplugged(lab, site):
    server = FakeServer(lab.host, ["phone device usb:1-1"], 6001)
    proxy = lab.start_proxy("-u", "6001", "--leases", lab.folder / "leases")
    url = f"{lab.host.ip}:5038"
    wait_for(lambda: b"1 of 1 free" in proxy.get("/", Accept="text/html")[1])
    lease = http(site.alice, "POST", f"{url}/leases")[1]
    server.set_devices([])
    wait_for(lambda: proxy.status()["devices"] == [])
    page = http(site.alice, "GET", url, "-H", "Accept: text/html")[1]
    assert "Your leases" in page and f'data-release="{lease["id"]}"' in page


def test_any_filter_gives_the_devices_that_have_all_its_words_or_says_what_is_wrong(lab, site):
    models = {"A1": "Pixel_7", "B2": "Pixel_7a", "C3": "Moto_G7", "D4": "Moto_7"}
    FakeServer(lab.host, [f"{serial} device model:{model}" for serial, model in models.items()],
               6001)
    proxy = lab.start_proxy("-u", "6001")
    chance = random.Random(1)

    def found(typed):
        text = proxy.get("/?filter=" + urllib.parse.quote(typed))[1].decode()
        assert text.replace("\n", "").isprintable()
        serials = set(re.findall(r"^  (\w\d) ", text, re.M))
        assert serials or "No other device matches" in text or "The filter is wrong" in text
        return serials
    for _ in range(60):
        words = chance.sample(["pixel", "MOTO", "7", "7a", "g7", "pix", "a1"], chance.randrange(3))
        assert found(" ".join(words)) == {
            serial for serial, model in models.items()
            if all(word.lower() in f"{serial}_{model}".lower().split("_") for word in words)}
        found("".join(chance.choices([*"=<>!*,.+ '\x1b\n\x9b", "sdk", "model", "7"], k=6)))
