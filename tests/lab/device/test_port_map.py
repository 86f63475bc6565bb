"""The port map, which gives each device a fixed port."""
import pytest

from fake_server import FakeServer
from testlab import wait_for


def ports(proxy):
    """A new port shows once the port map has it."""
    def shown():
        now = {d["serial"]: d["port"] or d["port_problem"] for d in proxy.status()["devices"]}
        return all(now.values()) and now
    return wait_for(shown)


def test_the_port_map_keeps_ports_entries_and_comments(lab):
    server = lab.start_server(devices=2)
    one, two = (device.serial for device in lab.devices)
    real, link = lab.folder / "ports", lab.folder / "link"
    link.symlink_to(real)
    real.write_text(f"# rack 1\r\naway\t6100\r\n{two} 6105 # top", encoding="utf-16")
    real.chmod(0o640)
    flags = ("--device-ports", "6100-6199", "--port-map", link)
    proxy = lab.start_proxy(*flags)
    assert ports(proxy) == {one: 6101, two: 6105}
    assert f"device {one} is on 0.0.0.0:6101" in proxy.log
    assert b"adb connect east:6105" in proxy.get("/", Host="east:5038")[1]

    with real.open("a") as file:
        file.write("added-while-running 6102\n")
    server.detach(one)
    three = lab.add_device().serial
    server.attach(three)
    assert proxy.device_port(three) == 6103
    assert real.read_bytes().decode() == (
        f"# rack 1\r\naway\t6100\r\n{two} 6105 # top\r\n{one} 6101"
        f"\r\nadded-while-running 6102\n{three} 6103\r\n")
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o640
    proxy.crash()
    server.attach(one)
    assert ports(lab.start_proxy(*flags)) == {one: 6101, two: 6105, three: 6103}


def test_a_full_range_and_a_busy_port_are_shown(lab):
    server = lab.start_server(devices=2)
    one, two = (device.serial for device in lab.devices)
    (lab.folder / "ports").write_text(f"{one} 6100\n")
    with lab.host.listen(port=6100):
        proxy = lab.start_proxy("--device-ports", "6100-6100", "--port-map", lab.folder / "ports")
        assert "Address already in use" in ports(proxy)[one]
        assert "no port is free" in ports(proxy)[two]
        assert ports(proxy)[two] in proxy.log and ports(proxy)[two].encode() in proxy.get("/")[1]
    assert proxy.device_port(one) == 6100
    server.detach(one)
    lab.wait_until_unplugged(proxy, one)
    assert "no port is free" in ports(proxy)[two]
    adb = lab.remote_adb(lab.add_host("client"))
    assert "--device-ports" in adb.fails("forward", "tcp:6100", "tcp:1")


def test_a_broken_port_map_is_named_and_left_alone(lab):
    server = lab.start_server(devices=0)
    file = lab.folder / "ports"
    flags = ("--device-ports", "6100-6199", "--port-map", file)
    proxy = lab.start_proxy(*flags)
    file.write_text("# mine\nA 61OO\n")
    serial = lab.add_device().serial
    server.attach(serial)
    proxy.wait_for_log(f"{file}:2: '61OO' is not a port")
    refused = lab.host.run(lab.binary, "-l", "0", *flags, check=False)
    assert refused.returncode == 1 and f"{file}:2:".encode() in refused.stderr
    assert file.read_text() == "# mine\nA 61OO\n"
    file.write_text("# mine\nA 6100\n")
    assert proxy.device_port(serial) == 6101


@pytest.mark.parametrize("form", [
    "{}, 6150", "{} = 6150", '"{}"; 6150', "{}: 6150", "{} -> 6150",
    "List of devices attached\n{}\tdevice 6150\n", "{}    device model:A transport_id:1 6150"])
def test_a_port_map_as_people_type_it(lab, site, form):
    file = lab.folder / "ports"
    file.write_text(form.format(site.serial))
    proxy = lab.start_proxy("--device-ports", "6100-6199", "--port-map", file)
    assert ports(proxy) == {site.serial: 6150} and file.read_text() == form.format(site.serial)


def test_a_comment_that_ends_in_a_port_is_not_misread(lab, site):
    file = lab.folder / "ports"
    file.write_text(f"{site.serial} 6150 since 2024")
    proxy = lab.start_proxy("--device-ports", "6100-6199", "--port-map", file)
    assert "put a # before a comment" in ports(proxy)[site.serial]


@pytest.mark.parametrize("mount, cause", [
    ('--bind "$0/ports" "$0/ports"', "mounted by itself.*mount its folder"),
    ('--bind -o ro "$0" "$0"', "the folder .* does not allow one: Read-only")])
def test_a_port_map_that_cannot_be_replaced_says_why(lab, site, tmp_path, mount, cause):
    (tmp_path / "ports").touch()
    lab.start_proxy("--device-ports", "6100-6199", "--port-map", tmp_path / "ports", wrapper=[
        "unshare", "--mount", "sh", "-c", f'mount {mount} && exec "$@"', tmp_path
    ]).wait_for_log(cause)


def test_a_device_without_a_serial_gets_no_port(lab):
    FakeServer(lab.host, ["(no serial number)     device usb:1-4"])
    proxy = lab.start_proxy("--device-ports", "6100-6199", "--port-map", lab.folder / "ports")
    assert proxy.status()["devices"][0]["port_problem"] == "none, since it has no serial"
    assert not (lab.folder / "ports").exists()


@pytest.mark.parametrize("variable", [None, "STATE_DIRECTORY", "XDG_STATE_HOME"])
def test_without_a_flag_each_device_keeps_its_port_through_a_restart(lab, site, variable):
    second = lab.add_device()
    lab.plug(second)
    lab.unplug(site.device)
    env = {variable: str(lab.folder / "state")} if variable else {}
    proxy = lab.start_proxy("--device-ports", "6100-6199", env=env)
    assert proxy.device_port(second.serial) == 6100
    proxy.stop()
    lab.plug(site.device)
    proxy.start()
    assert (proxy.device_port(second.serial), proxy.device_port(site.serial)) == (6100, 6101)
    folder = {None: lab.host.home / ".local/state/adbproxy",
              "STATE_DIRECTORY": lab.folder / "state",
              "XDG_STATE_HOME": lab.folder / "state/adbproxy"}[variable]
    assert f"{second.serial} 6100" in (folder / "ports-6100").read_text()


def test_a_state_folder_that_cannot_be_made_stops_the_start(lab):
    done = lab.host.run(lab.binary, "--device-ports", "6100-6199", check=False,
                        env={"XDG_STATE_HOME": "/dev/null"})
    assert done.returncode == 1 and b"with --port-map" in done.stderr
