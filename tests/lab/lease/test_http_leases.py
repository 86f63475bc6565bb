"""Leases by HTTP."""
from jobs import http
from packets import DeviceClient
from wire import read_all


def test_leases_by_http(lab, east):
    proxy = east.start("--device-ports", "6100-6100")
    status, lease = http(east.alice, "POST", east.url, "-d", "want=sdk=34..", "--data-urlencode",
                         "want=model=Pixel 7", "-d", "name=by+hand&for=2h")
    assert (status, lease["serials"], lease["ports"]) == (201, [east.serial], [6100])
    assert lab.remote_adb(east.alice)("shell", "echo mine") == "mine"
    on_port = DeviceClient(east.alice.connect(lab.host.ip, 6100))
    assert on_port.run("exec:echo mine") == b"mine\n"
    assert "leased to by hand" in lab.remote_adb(east.bob).on(east.serial).fails("get-state")
    status, why = http(east.bob, "POST", east.url)
    assert status == 409 and "leased to by hand" in why and proxy.status()["waiters"] == []
    url = f"{east.url}/{lease['id']}"
    assert http(east.bob, "POST", url)[0] == http(east.bob, "DELETE", url)[0] == 403
    assert http(east.alice, "POST", url, "-d", "for=3h")[1]["expires"] > lease["expires"]
    assert http(east.alice, "POST", url, "-d", "for=1")[0] == 200
    assert read_all(on_port.sock) == b""
    proxy.wait_for_log("its time was up")
    assert http(east.alice, "DELETE", url)[0] == 404
    for bad in ("n=0", "want=colour=red", "for=soon", "wants=sdk=1"):
        assert http(east.alice, "POST", east.url, "-d", bad)[0] == 400


def test_no_other_sites_page_changes_a_lease(lab, east):
    proxy = east.start("--origin", "http://tools.example", "--origin", "http://lab.example:5038")
    for origin, host, status in [
            ("http://evil.example", f"{lab.host.ip}:5038", 403), ("null", "lab:5038", 403),
            ("http://tools.example", "lab:5038", 403), ("http://lab:81", "lab:5038", 403),
            ("http://evil.example:5038", "evil.example:5038", 403),
            ("http://lab:5038", "lab:5038", 201), ("http://[::1]:5038", "[::1]:5038", 409),
            ("http://lab.example:5038", "lab.example:5038", 409)]:
        assert proxy.get("/leases", "POST", Origin=origin, Host=host)[0].status == status, origin
    assert proxy.get("/leases")[0].status == 405
