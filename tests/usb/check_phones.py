"""Everyday work with phones on USB, and what happens to a cable or to the adb server."""
import re

import pytest

from rack import ECHO_PORT, SERVERS, wait_for

every_server = pytest.mark.parametrize("server", SERVERS)
LEASES, REMOTE = "--leases leases", "adb -H lab -P 5038"
# A transfer that fills its last USB packet needs an empty one after it. The other limits are those
# of a request to the kernel, of a sync packet and of an adb packet.
SIZES = (511, 512, 513, 16384, 65536, 2**20)


def start(rack, names, flags="", server="native"):
    phones = [rack.add_phone(name, port) for port, name in enumerate(names, 1)]
    rack.start_server(server)
    rack.start_proxy(flags)
    rack.wait_for_devices(*["device"] * len(names))
    return phones


def usb_ports(rack):
    """libusb gives `1-1` where the native back end gives `usb:1-1`."""
    return {each["serial"]: each["usb"].removeprefix("usb:") for each in rack.status()["devices"]}


@every_server
def test_selectors(rack, server):
    start(rack, ["one", "two"], server=server)
    listed = rack("adb devices -l")
    assert rack.client(f"{REMOTE} devices -l") == listed
    assert usb_ports(rack) == {"ONE": "1-1", "TWO": "2-1"}
    path, number = re.search(r"TWO +device (\S+) .*transport_id:(\d+)", listed).groups()
    for selector in ("-s TWO", f"-s {path}", f"-t {number}"):
        assert rack.client(f"{REMOTE} {selector} shell getprop name") == "two"
    assert rack.client(f"{REMOTE} -s TWO get-devpath") == path
    for selector in ("-d", "-e", "-s usb:3-1"):
        status, words = rack.client.run(f"{REMOTE} {selector} get-state")
        assert status == 1 and words == rack.run(f"adb {selector} get-state")[1]


def test_a_job_selects_only_its_own_phone(rack):
    start(rack, ["one", "two"], LEASES)
    job = rack.job("--want serial=TWO")
    for selector in ("-d", "-s usb:2-1"):
        assert job(f"env -u ANDROID_SERIAL adb {selector} shell getprop name") == "two"
    assert job.run("adb -s usb:1-1 shell true")[0] == 1
    status, words = rack.client.run(f"{REMOTE} -s usb:2-1 shell true")
    assert status == 1 and "leased" in words
    assert job.finish() == 0


@every_server
def test_transfers_forwards_and_reverses_at_packet_boundaries(rack, server):
    phone, = start(rack, ["one"], f"{LEASES} --cache 16M", server)
    phone.serve_echo()
    rack.client.serve_echo()
    # With the 8 bytes before and the 8 after it, a file of 496 bytes fills a USB packet.
    rack(f"mkdir files; for n in 0 496 504 {' '.join(map(str, SIZES))}; do "
         "head -c $n /dev/urandom >files/$n; done")

    def check(host, adb, forward_host):
        host(f"""{adb} push -Z files /data; {adb} pull -Z /data/files back; diff -r files back
                 {adb} exec-out cat /data/files/512 | cmp - files/512
                 {adb} forward tcp:8000 tcp:{ECHO_PORT}; {adb} reverse tcp:7000 tcp:{ECHO_PORT}""")
        phone("diff -r files /data/files; rm -r /data/files back")
        rack.client.check_echo(f"{forward_host}:8000", *SIZES)
        phone.check_echo("127.0.0.1:7000", 512, 65536)
    if server == "native":
        check(rack.client, REMOTE, "lab")
    job = rack.job()
    check(job, "adb", "127.0.0.1")
    assert job.finish() == 0


def test_a_device_port_follows_its_phone_to_another_usb_port(rack):
    phone, = start(rack, ["one"], "--device-ports 6100-6101")
    phone.serve_echo()
    rack.client.serve_echo()
    rack.client(f"""adb connect lab:6100; adb wait-for-device
                    adb forward tcp:8000 tcp:{ECHO_PORT}; adb reverse tcp:7000 tcp:{ECHO_PORT}""")
    rack.client.check_echo("127.0.0.1:8000", 512, 2**20)
    phone.check_echo("127.0.0.1:7000", 512)
    shell = rack.client.start("adb shell 'echo open; sleep 1000'").says("open")
    phone.unplug()
    shell.status()
    # The newcomer has the phone's old USB port, and must not get its device port.
    rack.add_phone("two", 1)
    phone.plug(3)
    assert rack.client("adb wait-for-device shell getprop name") == "one"
    wait_for(lambda: {each["serial"]: each["port"] for each in rack.status()["devices"]}
             == {"ONE": 6100, "TWO": 6101}, "both device ports")


def open_streams(host, adb, phone, forward_host):
    """One of each kind, each of which has carried data and now waits."""
    rack = host.rack
    phone.serve_echo()
    rack.client.serve_echo()
    host(f"{adb} forward tcp:8000 tcp:{ECHO_PORT}; {adb} reverse tcp:7000 tcp:{ECHO_PORT}")
    phone("mkfifo /data/pipe; truncate -s 64M big; echo open >word")
    reader = phone.start("sh -c 'exec </data/pipe; head -c 1 >/dev/null; echo open; sleep 1000'")
    echo = "socat 'OPEN:word,ignoreeof!!STDOUT' TCP:"
    streams = {
        "shell": host.start(f"{adb} shell 'echo open; sleep 1000'").says("open"),
        "exec-out": host.start(f"{adb} exec-out 'echo open; sleep 1000'").says("open"),
        "forward": rack.client.start(f"{echo}{forward_host}:8000").says("open"),
        "reverse": phone.start(f"{echo}127.0.0.1:7000").says("open"),
        "pull": host.start(f"{adb} pull -Z /dev/kmsg pulled"),
        "push": host.start(f"{adb} push -Z big /data/pipe")}
    reader.says("open")
    rack.wait_until("test -s pulled")
    assert all(stream.running() for stream in streams.values())
    return streams


# Not with libusb: at an unplug during a transfer, that server can abort on a double free.
@pytest.mark.parametrize("server, way", [("native", "plain"), ("native", "job"), ("adb29", "job")])
def test_an_unplug_ends_each_kind_of_stream_and_no_other_phones(rack, server, way):
    phone, _ = start(rack, ["one", "two"], LEASES, server)
    rack(f"mkfifo {phone.folder}/gate")
    other = rack.client.start(f"{REMOTE} -s TWO shell "
                              f"'echo open; read -r _ <{phone.folder}/gate; echo whole'")
    other.says("open")
    if way == "job":
        job = rack.job("--want serial=ONE")
        streams = open_streams(job, "adb", phone, "127.0.0.1")
    else:
        streams = open_streams(rack.client, f"{REMOTE} -s ONE", phone, "lab")

    phone.unplug()
    statuses = {kind: stream.status() for kind, stream in streams.items()}
    assert statuses["shell"] == 255 and statuses["push"] != 0 and statuses["pull"] != 0
    if way == "job":
        assert job.finish(0) == 75
        assert "ONE: the device went away" in job.process.log
    rack(f"echo >{phone.folder}/gate")
    assert other.says("whole").status() == 0


@every_server
def test_a_job_keeps_its_phone_through_a_replug_and_a_restart_of_the_server(rack, server):
    phone, = start(rack, ["one"], LEASES, server)
    job = rack.job()
    phone.unplug()
    rack.wait_for_devices()
    phone.plug(3)
    assert job("adb wait-for-device shell getprop name") == "one"
    assert usb_ports(rack) == {"ONE": "3-1"}

    rack.server.stop("KILL")
    wait_for(lambda: rack.metric("upstream_up") == 0, "the proxy to miss the server")
    rack.start_server(server)
    assert job("adb wait-for-device shell getprop name") == "one"
    assert [each["status"] for each in rack.devices()] == ["leased"]
    assert job.finish() == 0


def test_a_phone_on_usb_and_on_wifi_is_leased_once(rack):
    phone, = start(rack, ["one"], LEASES)
    address = phone.join_wifi()
    rack(f"adb connect {address}")
    wait_for(lambda: any(each["same_as"] for each in rack.status()["devices"]), "the twins")
    job = rack.job()
    assert job("echo $ANDROID_SERIAL; adb get-devpath").split() == ["ONE", "usb:1-1"]
    assert rack.client.run("adbproxy run --lab lab --wait 0 -- true")[0] == 75
    status, words = rack.client.run(f"{REMOTE} -s {address} shell true")
    assert status == 1 and "leased" in words
    assert job.finish() == 0
