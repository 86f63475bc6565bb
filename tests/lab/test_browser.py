"""Headless Chromium: the real Tango, starting from the example page, and the status page."""
import functools
import hashlib
import http.server
import json
import queue
import re
import shutil
import signal

import pytest

from jobs import Job, android
from standin import FakeServer
from testlab import ROOT, TOOLS, wait_for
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


@pytest.mark.slow
@pytest.mark.plain_only
@pytest.mark.parametrize("count", [3, 300])
def test_the_status_page(lab, site, tmp_path, count):
    site.device.set_properties(android())
    lab.plug(lab.add_device(android(30, "Galaxy Tab S7")))
    phones = [f"28051FDH2{n:05} {'offline' if n % 9 == 1 else 'device'} usb:1-{n} model:Moto_G{n}"
              for n in range(count - 2)]
    FakeServer(lab.host, phones, 6001)
    (lab.folder / "labels").write_text("28051FDH200000 out-of-service # swollen battery\n"
                                       "10.8.2.2:5555 sim camera # top shelf, by the window\n")
    lab.start_proxy("--lab", "east=127.0.0.1:5037", "--lab", "west=127.0.0.1:6001", "--lab",
                    "attic=127.0.0.1:1", "--leases", lab.folder / "leases", "--device-ports",
                    "7000-7399", "--max-lease", "150m", "--labels", lab.folder / "labels")
    for words in ("got", "waiting"):
        Job(lab, site.bob, "--lab", lab.host.ip, "--want", "sdk=30", "--name", "CI 42").says(words)
    (tmp_path / "node_modules").symlink_to(TOOLS / "npm/node_modules")
    shutil.copy(ROOT / "tests/clients/status_page.cjs", tmp_path)
    wait_for(lambda: b"state UP" in site.alice.run("ip", "link", "show", "eth0").stdout)
    seen = json.loads(site.alice.run("node", tmp_path / "status_page.cjs",
                                     shutil.which("chromium-headless-shell"),
                                     f"http://{lab.host.ip}:5038/", tmp_path).stdout)
    assert re.search(r"east is up.*attic is down.*CI 42.*sdk=30.*of \d+ free",
                     seen.pop("top"), re.S)
    assert re.fullmatch(rf"east.{site.serial}\s+east\s+Pixel 7\s+14 \(SDK 34\)\s+leased\s+<b>Sam "
                        rf"\({site.alice.ip}\) for \S+ s\s+ends in (60|5\d) min\s+"
                        rf"adb connect {lab.host.ip}:7\d+\s+Add 1 h\s*Release",
                        seen.pop("held").strip())
    assert re.search(r"CI 42 .*\s+ends in 2 h \d+ min$", seen.pop("anothers").strip())
    assert seen.pop("notices") == ["", "This lease cannot last longer: --max-lease limits it."]
    assert seen == {"overflow": [0, 0, 0], "errors": [], "rows": count, "filtered": 1,
                    "stillFiltered": 1}
