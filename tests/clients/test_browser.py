"""Headless Chromium: the real Tango, starting from the example page, and the status page."""
import datetime
import functools
import hashlib
import http.server
import json
import queue
import re
import shutil
import signal
import subprocess

import pytest

from fake_server import FakeServer
from jobs import Job, android, http as call, script
from testlab import ROOT, TOOLS, Adb, wait_for
from wire import check_echo, in_background


class Steps(http.server.SimpleHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        answer = self.server.steps[self.path.split("/")[-1]](body) or ""
        self.send_response(200)
        self.end_headers()
        self.wfile.write(answer.encode())

    def log_message(self, *_):
        pass


def run_page(host, folder, steps):
    """Serves the page on localhost:8000, and gives what tests/clients/browser.js reports."""
    shutil.copytree(ROOT / "tools/web", folder, ignore=shutil.ignore_patterns("node_modules"))
    shutil.copy(ROOT / "tests/clients/browser.js", folder)
    (folder / "node_modules").symlink_to(TOOLS / "npm/node_modules")
    example = (folder / "index.html").read_text()
    imports = re.search('<script type="importmap">.*?</script>', example, re.S)[0]
    (folder / "test.html").write_text(
        f"""{imports}<script type="module" src="browser.js" onerror="fetch('/step/done', """
        """{method: 'POST', body: JSON.stringify({error: 'a module did not load'})})"></script>""")
    wait_for(lambda: b"state UP" in host.run("ip", "link", "show", "eth0").stdout)
    results = queue.Queue()
    with host.entered():
        server = http.server.ThreadingHTTPServer(("127.0.0.1", 8000),
                                                 functools.partial(Steps, directory=folder))
    server.socket.listen(128)
    server.steps = steps | {"done": results.put}
    in_background(server.serve_forever)
    # In the lab's user namespace everyone is root, and Chromium's sandbox refuses root.
    host.start("chromium-headless-shell", "--no-sandbox", "--disable-gpu", "--disable-quic",
               "--disable-background-networking", "--remote-debugging-port=0",
               f"--user-data-dir={folder}/profile", "http://localhost:8000/test.html",
               log=folder / "chromium.log")
    try:
        return json.loads(results.get(timeout=180))
    finally:
        server.shutdown()
        server.server_close()


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["http://localhost:8000", "http://elsewhere"], ids=["in", "out"])
def test_tango(lab, site, tmp_path, origin):
    keys = tmp_path / "keys"
    keys.write_text("")
    proxy = lab.start_proxy("--device-ports", "6100-6199", "--keys", keys, "--origin", origin)
    url = f"ws://{lab.host.ip}:{proxy.device_port(site.serial)}/"

    def add_key(line):
        keys.write_text(line)
        proxy.signal(signal.SIGHUP)
        proxy.wait_for_log("read 1 key")

    def use_reverse(spec):
        with site.device.host.connect("127.0.0.1", int(spec[4:])) as sock:
            check_echo(sock, 3_000_000)
        used.append(spec)
    used = []
    result = run_page(site.alice, tmp_path / "web", {
        "start": lambda _: json.dumps({"lab": f"{lab.host.ip}:5038", "url": url,
                                       "path": f"{tmp_path}/pushed"}),
        "key": add_key, "reverse": use_reverse})

    assert "error" not in result, result["error"]
    assert result["stranger"] != "in"
    before, after = result["strangersPage"], result["page"]
    assert before["overflow"] == after["overflow"] == 0 and not after["showsKey"]
    if origin == "http://elsewhere":
        assert "Failed to fetch" in after["text"] and "delayed" not in result
        assert "--origin http://localhost:8000" in after["text"] and "--keys" not in after["text"]
        assert "the origin 'http://localhost:8000' is not listed with --origin" in proxy.log
        return
    assert "--keys" in before["text"] and "--origin" not in before["text"] and before["showsKey"]
    assert after["text"] == "<b>out\nerr\n[exit status 42]"
    assert "browser@localhost" in proxy.log and len(used) == 2
    for mode in ("delayed", "plain"):
        pushed = hashlib.sha256((tmp_path / f"pushed.{mode}").read_bytes()).hexdigest()
        assert result[mode] == {"sent": pushed, "pulled": pushed, "listed": True}


def use_status_page(host, url, folder, scenario, steps):
    """Gives what tests/clients/status_page.cjs saw. It asks for `steps` on its standard output."""
    (folder / "node_modules").symlink_to(TOOLS / "npm/node_modules")
    shutil.copy(ROOT / "tests/clients/status_page.cjs", folder)
    wait_for(lambda: b"state UP" in host.run("ip", "link", "show", "eth0").stdout)
    node = host.start("node", folder / "status_page.cjs", shutil.which("chromium-headless-shell"),
                      url, folder, scenario, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                      bufsize=0, log=folder / "node.log")
    for line in node.stdout:
        step, *arguments = json.loads(line)
        if step == "done":
            seen, = arguments
            assert seen.pop("errors") == [] and seen.pop("overflow") == [0, 0, 0]
            return seen
        node.stdin.write(json.dumps(steps[step](*arguments)).encode() + b"\n")
    raise AssertionError((folder / "node.log").read_text())


def minutes_of(lease):
    start, end = (datetime.datetime.fromisoformat(lease[key]) for key in ("since", "expires"))
    return round((end - start).total_seconds() / 60)


@pytest.mark.slow
@pytest.mark.plain_only
def test_leasing_on_the_status_page(lab, site, tmp_path):
    site.device.set_properties(android())
    for sdk, model in [(30, "Galaxy Tab S7"), (33, "Pixel 6")]:
        lab.plug(lab.add_device(android(sdk, model)))
    gate, flat = lab.folder / "gate", lab.folder / "flat"
    check = script(lab.folder / "check", f"while [ -e {gate} ]; do sleep 0.1; done\n"
                                         f"[ ! -e {flat} ] || {{ echo battery flat; exit 1; }}")
    proxy = lab.start_proxy("--leases", lab.folder / "leases", "--max-lease", "150m", "--check",
                            check, "--admin", site.alice.ip)
    job = Job(lab, site.bob, "--lab", lab.host.ip, "--want", "sdk=30", "--name", "CI 42")
    job.says("got")
    gate.touch()
    seen = use_status_page(site.alice, f"http://{lab.host.ip}:5038/", tmp_path, "lease", {
        "end the check": gate.unlink, "fail checks": flat.touch,
        "leases": lambda: {each["name"]: minutes_of(each) if each["expires"] else None
                           for each in proxy.status()["leases"]},
        "adb": lambda line: Adb(site.alice)(*line.split()[1:], "echo", "mine").strip(),
        "use another": lambda: bool(lab.remote_adb(site.bob)("-s", "10.8.3.2:5555", "shell", "id")),
        "freeze": lambda: proxy.signal(signal.SIGSTOP),
        "thaw": lambda: proxy.signal(signal.SIGCONT)})

    line = f"adb -H {lab.host.ip} -P 5038 -s {site.serial} shell"
    assert re.search(rf"leased\s+<b>Sam \({site.alice.ip}\) for .*ends in (30|2\d) min\s+"
                     rf"at {seen.pop('endInTokyo')}\s+{line}", seen.pop("held"), re.S)
    assert re.fullmatch(r"10.8.3.2:5555 is set aside: .*battery flat", seen.pop("refusal"))
    assert re.fullmatch(rf"Checking {site.serial} before it is yours: \d+ s", seen.pop("progress"))
    assert re.match(r"Take 10.8.2.2:5555 from CI 42 \(", seen.pop("question"))
    assert seen == {
        "lengths": [f"Hold for {each}" for each in ("15 min", "30 min", "1 h", "2 h",
                                                    "2 h 30 min")],
        "afterDoubleClick": {"CI 42": 150, "<b>Sam": 30}, "adbSaid": "mine", "selection": line,
        "afterStaleAdd": {"CI 42": 150, "<b>Sam": 90}, "buttonsAtLimit": ["Release"],
        "afterNo": {"CI 42": 150, "<b>Sam": 150}, "afterAll": {}, "name": "<b>Sam"}
    assert job.status() == 75


@pytest.mark.slow
@pytest.mark.plain_only
def test_finding_a_device_among_300_on_the_status_page(lab, site, tmp_path):
    site.device.set_properties(android())
    models = ["Pixel_7", "Pixel_7a", "Pixel_6", "Galaxy_S7", "Moto_G7"]
    states = {52: "offline", 166: "unauthorized"}
    phones = [f"28051FDH2{n:05} {states.get(n, 'device')} usb:{n // 8 + 1}-1.{n % 8 + 1} "
              f"model:{models[n % 5]}" for n in range(299)]
    server = FakeServer(lab.host, phones, 6001)
    (lab.folder / "labels").write_text("28051FDH200182 out-of-service # swollen battery\n"
                                       "28051FDH200001 sim camera # top shelf, by the window\n")
    proxy = lab.start_proxy("--lab", "east=127.0.0.1:5037", "--lab", "west=127.0.0.1:6001", "--lab",
                            "attic=127.0.0.1:1", "--leases", lab.folder / "leases",
                            "--device-ports", "7000-7399", "--labels", lab.folder / "labels")
    for words in ("got", "waiting"):
        Job(lab, site.bob, "--lab", lab.host.ip, "--want", "serial=28051FDH200003", "--name",
            "nightly").says(words)
    wait_for(lambda: b"Devices: 296 of 300 free" in proxy.get("/", Accept="text/html")[1])
    server.set_devices(phones[:-1])
    wait_for(lambda: proxy.status()["missing"])
    seen = use_status_page(site.alice, f"http://{lab.host.ip}:5038/", tmp_path, "find", {
        "adb": lambda line: [Adb(site.alice)(*line.split()[1:]).split()[0],
                             Adb(site.alice)("shell", "echo", "mine").strip()]})

    assert re.search(r"east is up.*attic is down.*1 in the queue.*295 of 300 free.*nightly.*"
                     r"serial=28051FDH200003", seen.pop("top"), re.S)
    for row, expected in zip(seen.pop("firstRows"), [
            r"200298\s+west\s+usb:38-1.3\s.*missing\s+gone for .*since \d.*check its cable",
            r"200052\s+west\s+usb:7-1.5\s.*offline for .*replug",
            r"200166\s.*unauthorized for .*allow USB",
            r"200182\s.*swollen battery.*out of service"], strict=True):
        assert re.search(expected, row, re.S)
    assert "'x' is not a number" in seen.pop("wrongFilter")
    assert seen == {
        "counts": ["1 missing", "1 offline", "1 unauthorized", "1 out of service", "295 free",
                   "1 leased"],
        "found": {"pixel 7": 61, "PIXEL_7a": 60, "pix* free": 178, "sdk=34": 1, "sdk>=35": 0,
                  "model=Pixel 7": 61, "label=sim west": 1, "28051FDH200001": 1, "nightly": 1,
                  "7-1.5": 1, "sdk 34": 1, "android 14": 1, "model=Pixel 7 free": 61, "": 300},
        "clickedCount": 1, "adbSaid": ["connected", "mine"], "ownIsInView": True}


@pytest.mark.slow
@pytest.mark.plain_only
def test_the_status_pages_buttons_do_what_was_meant(lab, east, tmp_path):
    for model in ("Pixel 6", "Moto G7", "Moto G8", "Nexus 5", "Galaxy S7"):
        lab.plug(lab.add_device(android(33, model)))
    _, mine, first, second, retired, last = lab.devices
    (lab.folder / "labels").write_text(f"{retired.serial} out-of-service # swollen battery\n")
    proxy = east.start("--labels", lab.folder / "labels", "--admin", east.alice.ip)
    east.job("--want=model=Moto*", "-n2", "--name=CI 42", host=east.bob).says("got")
    for _ in range(12):
        east.job("--want=model=Moto*", host=east.bob)
    wait_for(lambda: len(proxy.status()["waiters"]) == 12)
    shells = []

    def open_a_shell():
        shells.append(lab.remote_adb(east.bob).on(east.serial).start(
            "shell", "cat", stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0))
        return try_the_shell()

    def try_the_shell():
        shells[0].stdin.write(b"alive\n")
        return shells[0].stdout.readline().decode()

    def change_mine(method, *form):
        lease, = (each for each in proxy.status()["leases"] if each["client"] == east.alice.ip)
        return call(east.alice, method, f"{east.url}/{lease['id']}", *form)[0]
    seen = use_status_page(east.alice, f"http://{lab.host.ip}:5038/", tmp_path, "care", {
        "unplug the last": lambda: lab.unplug(last), "open a shell": open_a_shell,
        "try the shell": try_the_shell, "end mine": lambda: change_mine("DELETE"),
        "shorten mine": lambda: change_mine("POST", "-d", "for=10")})

    assert re.fullmatch(rf"Your lease of {mine.serial} ended at \d+:\d+: its time was up\.",
                        seen.pop("timeUp"))
    assert seen.pop("beforeRelease").startswith(f"Take {first.serial}, {second.serial} from CI 42")
    assert seen.pop("beforeHold").startswith(f"{east.serial} is in use by {east.bob.ip}.")
    assert seen == {"troubleIsInView": True, "aimedAt": "Pixel 6", "shellLives": "alive\n",
                    "endedEarly": f"Your lease of {mine.serial} was ended early.",
                    "focus": "Add 1 h", "fitsFingers": True}
