"""Labs that dial out to a hub."""
import signal

import pytest

import middle
from jobs import Job, android
from links import TOKEN, Busy
from testlab import Adb, wait_for
from tls_lab import TlsClient, east_is_up, fingerprint_of, join, start_hub, start_tls_lab
from wire import Refused


@pytest.fixture
def hub(lab, east):
    return start_hub(lab, east.bob, [east.alice], "--leases", lab.folder / "hub")


def test_a_refused_lab_logs_the_flag_that_admits_it(lab, east):
    hub = start_tls_lab(lab, [east.alice], "--lab", f"west=#{'0' * 64}", host=east.bob, wait=False)
    assert "west: it has not joined" in wait_for(
        lambda: "joined" in (cause := hub.status()["upstreams"][0]["error"]) and cause)
    far = lab.start_proxy("-l", 5038, "--join", hub.pinned)
    flag = far.wait_for_log("Ask its owner to add: --lab '(.*)'")[1]
    hub.stop()
    hub.command += ["--lab", flag]
    hub.start()
    far.wait_for_log("joined the hub")
    wait_for(lambda: list(Adb(east.bob, "-P", 5038).states().values()) == ["device"])
    far.wait_for_log(rf" {east.bob.ip} \(hub .* connected")


def test_a_users_key_cannot_join_and_a_labs_key_can_do_nothing_else(lab, east, hub):
    user, as_lab = (TlsClient(east.alice, east.bob.ip, key)
                    for key in (hub.keys[east.alice], hub.lab_key))
    with pytest.raises(Refused, match="not listed"):
        user.open(f"host:adbproxy:2:join:{TOKEN}")
    for request in ("host:devices", f"host:adbproxy:2:open:{TOKEN}",
                    f"host:adbproxy:1:leases:{TOKEN}"):
        with pytest.raises(Refused, match="not listed"):
            as_lab.open(request)


def test_a_hub_has_a_key_holders_rights_and_no_more(lab, east):
    hub = start_hub(lab, east.bob, [east.alice], "--admin", "127.0.0.1")
    keys = lab.folder / "keys"
    keys.write_text("# nobody\n")
    far = join(lab, hub, "--lock", "--admin", "0.0.0.0/0,::/0", "--keys", keys, "--listen-tls",
               5039)
    east_is_up(hub)
    adb = Adb(east.bob, "-P", 5038)
    assert "needs --admin" in adb.fails("disconnect", f"east.{east.serial}")
    adb("kill-server")
    far.signal(signal.SIGHUP)
    far.wait_for_log("reloading")
    assert adb("shell", "echo there") == "there" and east.server.alive()
    assert far.log.count("joined the hub") == 1


def test_a_lab_serves_two_hubs_and_its_office_from_one_queue(lab, east, hub):
    other = start_tls_lab(lab, [lab.add_host("carol")], "--lab",
                          f"east=#{fingerprint_of(hub.lab_key)}", "--leases", lab.folder / "hub2",
                          host=lab.add_host("other"), wait=False)
    join(lab, hub, "--join", other.pinned, "--leases", east.file, "-l", f"{lab.host.ip}:5038")
    [carol] = other.keys
    first = Job(lab, east.alice, "--lab", hub.pinned).says("got")
    second = Job(lab, carol, "--lab", other.pinned).says("number 1")
    third = east.job().says("number 2")
    for job in (first, second, third):
        assert job("$ADB shell echo mine") == "mine"
        job.finish()


def test_a_console_works_through_a_joined_lab(lab):
    lab.start_server(devices=0)
    console = lab.consoles[lab.add_emulator(android(), console_token="secret")]
    (token := lab.folder / "token").write_text("secret")
    runner = lab.add_host("runner")
    hub = start_hub(lab, lab.add_host("middle"), [runner], "--leases", lab.folder / "hub")
    join(lab, hub, "--leases", lab.folder / "leases", "--console-token", token)
    job = Job(lab, runner, "--lab", hub.pinned)
    assert job("$ADB emu geo fix 8.5 47.4") == "OK" and console.executed == ["geo fix 8.5 47.4"]
    job.finish()


def test_a_drain_of_a_joined_lab_lets_its_job_end(lab, east, hub):
    far = join(lab, hub, "--leases", east.file)
    busy = Busy(lab, east, Job(lab, east.alice, "--lab", hub.pinned))
    waiter = Job(lab, east.alice, "--lab", hub.pinned).says("number 1")
    far.signal(signal.SIGUSR1)
    waiter.says("restarts when its running jobs have ended")
    busy.finish()
    assert far.process.wait(60) == 0
    far.start()
    waiter.says("got").finish()


@pytest.mark.parametrize("how", ["stop", "crash", "power cut"])
def test_a_labs_new_connection_replaces_its_old_one(lab, east, hub, how):
    far = join(lab, hub, "--leases", east.file)
    east_is_up(hub)
    job = Job(lab, east.alice, "--lab", hub.pinned).says("got")
    if how == "power cut":
        middle.forget(lab.host, east.bob)
    far.stop() if how == "stop" else far.crash()
    far.start()
    far.wait_for_log("joined the hub")
    assert job("$ADB shell echo back") == "back"
    job.finish()


@pytest.mark.slow
def test_two_labs_with_one_key_are_reported_and_the_first_stays(lab, east, hub):
    first = join(lab, hub)
    east_is_up(hub)
    second = join(lab, hub, host=lab.add_lab_host("twin").host)
    for proxy in (second, hub):
        proxy.wait_for_log("another lab with this key has joined as east")
    assert list(Adb(east.bob, "-P", 5038).states()) == [f"east.{east.serial}"]
    assert "lost the hub" not in first.log and hub.log.count("has joined from") == 1
