"""Logs, traces and the HTTP pages."""
import datetime
import html.parser
import json
import os
import re

import pytest

from deadlines import unless_late
from jobs import android, http
from packets import FakeDevice
from testlab import TOOLS, Adb, wait_for
from wire import Client, Echo, check_echo, read_all, unix_socket

NASTY = b'"\'<script>&\\\x1b[31m\r\xff\xc2\x9b'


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
    assert proxy.status()["upstream"]["up"] is False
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
        "upstream": {"address": "127.0.0.1:5037", "up": True, "linked": False, "error": None},
        "upstreams": [{"name": None, "address": "127.0.0.1:5037", "up": True, "linked": False,
                       "error": None}],
        "devices": [{"serial": site.serial, "state": "device", "port": 6100, "port_problem": None,
                     "transport_id": 1, "product": "", "model": "", "lab": None}],
        "leases": [], "waiters": [], "set_aside": [], "save_problem": None,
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
    proxy = lab.start_proxy(*flags)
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


def test_log_levels(lab, site):
    def log_of(*flags):
        proxy = lab.start_proxy(*flags)
        client = Client(site.alice, lab.host.ip)
        client.picked("host:forward:tcp:8000;tcp:1")
        client.picked("host:killforward:tcp:8000")
        client.picked("exec:echo hello")
        client.picked("tcp:9")
        client.reply("host:disconnect:")
        proxy.stop()
        return proxy.log
    who = f"{site.alice.ip} on {site.serial}"
    usual = log_of()
    for line in (f"device {site.serial} came", f"{who}: added forward tcp:8000 -> tcp:1",
                 f"{who}: removed forward tcp:8000 -> tcp:1 (as asked)",
                 f"warning: refused {site.alice.ip}: 'disconnect' affects everyone's devices"):
        assert line in usual
    assert "hello" not in usual
    verbose = log_of("-v")
    assert re.search(rf"#3 {who}: exec:echo hello: 0 bytes in, 10 out, \d+\.\d+ s, "
                     "closed by the device", verbose)
    assert re.search(r"tcp:9: .* FAIL", verbose)


def test_quiet_and_journal_forms(lab):
    def start(*command):
        log = lab.folder / f"log{len(lab.host.processes)}"
        process = lab.host.start(*command, log=log)
        wait_for(lambda: "upstream is down" in log.read_text())
        process.terminate()
        assert process.wait(60) == 0
        return log.read_text().splitlines()
    assert len(start(lab.binary, "-q")) == 1
    lines = start("sh", "-c", 'JOURNAL_STREAM=$(stat -Lc %d:%i /dev/stderr) exec "$0"', lab.binary)
    assert lines[0] == "<6>listening on 127.0.0.1:5038" and lines[1].startswith("<4>upstream")


def test_trace(lab, site):
    proxy = lab.start_proxy("--trace")
    client = Client(site.alice, lab.host.ip)
    with client.open("host:tport:any") as sock:
        sock.recv(8)
        client.ask(sock, "exec:cat")
        sock.sendall(b"Hello\0")
        sock.recv(6)
        check_echo(sock, 100_000)
    client.reply("host:version")
    client.reply("host:pair:123456:127.0.0.1:1")
    proxy.stop()
    lines = [line[20:] for line in proxy.log.splitlines()]
    assert [line for line in lines if line.startswith("#1 ")][:7] == [
        f"#1 connection for {site.alice.ip}", "#1 > host:tport:any", "#1 < OKAY transport id 1",
        "#1 > exec:cat", "#1 < OKAY", f"#1 > 0000  {'48 65 6c 6c 6f 00':48} |Hello.|",
        f"#1 < 0000  {'48 65 6c 6c 6f 00':48} |Hello.|"]
    assert len(lines) < 40 and '"0029"' in proxy.log and "123456" not in proxy.log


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
    assert http(site.alice, "POST", f"{url}/leases", "-d", f"for={term}")[0] == 201
    wait_for(lambda: re.search(f", ends in {shown} min", http(site.alice, "GET", url)[1]))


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
            assert page.tags.count("script") == 1 and page.tags.count("button") <= 2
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
