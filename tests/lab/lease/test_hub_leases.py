"""What a hub tells its labs of its leases, and what it refuses."""
import json
import re
from urllib.parse import parse_qsl

import pytest

from deadlines import wait_until_saved
from jobs import Job, android, holders, http
from links import LinkClient
from testlab import wait_for
from tls_lab import join, start_hub
from ways import Way, on_ways, open_way
from wire import Client, frame, read_text


def device_at(lab):
    return json.loads(lab.host.run(lab.binary, "devices", "--json").stdout)["devices"][0]


@on_ways("hub", "joined")
def test_a_release_that_a_hub_could_not_pass_on_outlasts_its_restart(lab, east, way):
    way = Way(lab, east.alice, way)
    job = Job(lab, east.alice, "--lab", way.address, "--keep=1h").says("got")
    wait_until_saved(way.far)
    way.far.crash()
    job.finish()
    file = lab.folder / "hub-leases"
    wait_for(lambda: "released=" in file.read_text())
    way.hub.crash()
    way.far.start()
    assert len(holders(way.far)) == 1
    way.hub.start()
    way.far.wait_for_log("lease .* ended: .*: released; status 0")
    wait_for(lambda: file.read_text() == "adbproxy leases 1\nend\n")


def test_a_hubs_users_take_turns_by_their_keys(lab, east):
    lab.plug(lab.add_device(android()))
    hub = start_hub(lab, lab.add_host("hub"), [east.alice, east.bob], "--leases", lab.folder / "h")
    far = join(lab, hub, "--leases", east.file)
    hub.wait_for_log("upstream east is (up|back)")
    east.flag = f"--lab={hub.pinned}"
    shards = [east.job(f"--name=shard{n}").says("got" if n < 2 else "number") for n in range(4)]
    single = east.job("--name=single", host=east.bob).says("number 1")
    shards[0].finish()
    single.says("got")
    assert sorted(holders(far)) == ["shard1", "single"]
    single.finish()
    shards[2].says("got")


def test_a_lab_knows_a_hubs_user_and_the_end_of_its_lease(lab, east):
    open_way(lab, east, "hub")
    lease = http(east.alice, "POST", east.url, "-d", "for=2h")[1]

    def seconds(text):
        return int(lab.host.run("date", "+%s", "-d", text).stdout)

    def has_same_end():
        end = device_at(lab)["expires"]
        return end and abs(seconds(end) - seconds(lease["expires"])) < 60
    wait_for(has_same_end)
    lease = http(east.alice, "POST", f"{east.url}/{lease['id']}", "-d", "add=1h")[1]
    wait_for(has_same_end)
    assert http(east.alice, "DELETE", f"{east.url}/{lease['id']}")[0] == 200
    job = east.job(host=east.bob)
    assert job("$ADB shell echo hi") == "hi"
    job.finish()
    assert device_at(lab)["last_user"].startswith(f"{east.bob.ip} via ")


def test_a_grant_names_the_lab_the_real_serial_and_an_id_that_both_logs_have(lab, east):
    hub = open_way(lab, east, "hub")
    token = "0" * 32
    stream = LinkClient(Client(east.alice, hub.host.ip)).open(f"host:adbproxy:1:leases:{token}")
    stream.sendall(frame(f"do=ask&token={token}&take=1"))
    while (news := dict(parse_qsl(read_text(stream).decode())))["state"] != "held":
        pass
    assert (news["serial"], news["lab"], news["real_serial"]) == (
        f"east.{east.serial}", "east", east.serial)
    east.proxy.wait_for_log(f"lease {news['lease']} granted")
    hub.wait_for_log(f"granted .* at the lab it is lease {news['lease']}")


def test_a_job_that_gets_no_device_leaves_a_line_at_the_hub_and_at_the_lab(lab, east):
    hub = open_way(lab, east, "hub")
    east.job().says("got")
    assert east.job("--name=hasty", "--wait=0").status() == 75
    assert east.job("--name=picky", "--want=sdk=9").status() == 75
    for proxy in hub, east.proxy:
        proxy.wait_for_log("hasty .* gave up in the queue after .*number 1")
        proxy.wait_for_log("picky .* found no match after .*sdk=9")
        assert len(re.findall("gave up|no match", proxy.log)) == 2


@pytest.mark.parametrize("flag", ["--check", "--reset", "--recover", "--labels"])
def test_a_hub_never_ignores_an_option_that_only_a_lab_can_obey(lab, east, flag):
    east.start()
    flags = ("--leases", lab.folder / "hubs", flag, "/dev/null" if flag == "--labels" else "false")
    cause = f"a hub cannot apply its {flag}"
    hub = lab.start_proxy(east.flag, *flags, host=east.bob)
    hub.wait_for_log(f"no device of east .* is granted: {cause}")
    assert Job(lab, east.alice, f"--lab={east.bob.ip}").says(cause).status() == 75
    status, why = http(east.alice, "POST", f"{east.bob.ip}:5038/leases")
    assert status == 409 and cause in why and "granted to" not in east.proxy.log

    # Only an adbproxy has a fingerprint, so this is known at the start.
    done = east.alice.run(lab.binary, "-l", 5038, f"{east.flag}#{'0' * 32}", *flags, check=False)
    assert done.returncode == 1 and cause in done.stderr.decode()
