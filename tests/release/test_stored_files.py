"""A sample of each stored format opens whole. A new version of a format gets a new sample."""
import shutil
from pathlib import Path

from fake_server import FakeServer
from jobs import android, http, script
from packets import DeviceClient, Key

SAMPLES = Path(__file__).with_name("samples")
PORTS = {"10.8.1.2:5555": 6105, "Pixel 7 #2": 6101, "a 6150 b": 6102, "größe": 6103, "odd,": 6104}


def copy_of(sample, lab):
    return Path(shutil.copy(SAMPLES / sample, lab.folder))


def test_port_map_1(lab):
    ports = copy_of("port-map-1", lab)
    FakeServer(lab.host, [serial.encode().ljust(22).decode() + " device" for serial in PORTS])
    proxy = lab.start_proxy("--device-ports", "6090-6199", "--port-map", ports)
    assert {serial: proxy.device_port(serial) for serial in PORTS} == PORTS
    proxy.stop()
    assert ports.read_bytes() == (SAMPLES / "port-map-1").read_bytes()


def test_keys_file_1(lab, site):
    """The sample has no private keys, so one more key shows that the file is in force."""
    keys, key = copy_of("keys-1", lab), Key(site.alice)
    keys.write_text(keys.read_text() + key.line)
    proxy = lab.start_proxy("--device-ports", "6100-6199", "--keys", keys)
    client = DeviceClient(site.alice.connect(lab.host.ip, proxy.device_port(site.serial)), key=key)
    assert client.run("exec:echo in") == b"in\n"
    assert "read 3 keys" in proxy.log


def test_labels_file_1(lab, east):
    lab.plug(lab.add_device(android()))
    proxy = east.start("--labels", copy_of("labels-1", lab))
    east.job("--want", "label=camera", "--want", "label=office").says(east.serial).finish()
    assert [(set(each["labels"]), each["comment"]) for each in proxy.status()["devices"]] == [
        ({"office", "sim", "camera"}, "top shelf"),
        ({"office", "out-of-service"}, "swollen battery")]


def test_leases_file_1(lab, east):
    """It is of another boot, and has a job's lease, one by HTTP, and a device to be reset."""
    for _ in range(2):
        lab.plug(lab.add_device(android()))
    for_job, for_http, dirty = (device.serial for device in lab.devices)
    east.file = copy_of("leases-1", lab)
    proxy = east.start("--reset", script(lab.folder / "reset", "sleep 999"))
    leases = {lease["name"]: lease for lease in proxy.status()["leases"]}
    assert {name: (lease["serials"], lease["client"], lease["expires"])
            for name, lease in leases.items()} == {
        "größe & co=1%": ([for_job], east.alice.ip, None),
        "desk": ([for_http], east.bob.ip, "2100-01-01T00:00:00Z")}
    assert {lease["since"] for lease in leases.values()} == {"2024-05-06T07:08:09Z"}
    his = lab.remote_adb(east.bob)
    assert his.on(for_http)("shell", "echo mine") == "mine"
    assert "leased to größe & co=1%" in his.on(for_job).fails("get-state")
    assert "being reset" in his.on(dirty).fails("get-state")
    assert http(east.bob, "DELETE", f"{east.url}/{leases['desk']['id']}")[0] == 200


def test_a_leases_end_is_always_shown_as_the_same_second(lab, east):
    """The end is on a whole second, where an error of a millisecond shows."""
    east.file = copy_of("leases-1", lab)
    east.file.write_text(east.file.read_text().replace("=4102444800500", "=4102444800000"))
    proxy, shown = east.start(), set()
    for _ in range(5):
        for _ in range(50):
            shown |= {lease["expires"] for lease in proxy.status()["leases"]}
        proxy.stop()
        proxy.start()
    assert shown == {None, "2100-01-01T00:00:00Z"}
