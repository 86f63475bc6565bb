"""The leases file, on a disk that is slow, full or failing, and under a clock that jumps."""
import re
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from jobs import holders, http
from testlab import ROOT, Proxy, wait_for
from wire import Client


@pytest.fixture
def faulty(lab, east):
    """Starts a lab with the faults of faulty_host.cpp, which the sanitizers would not let in."""
    library = lab.folder / "faulty_host.so"
    source = ROOT / "tests/helpers/faulty_host.cpp"
    subprocess.run(["g++", "-shared", "-fPIC", "-o", library, source], check=True)
    return lambda *flags: lab.start_proxy(
        "--leases", east.file, *flags, env={"LD_PRELOAD": str(library), "FAULTS": str(lab.folder)})


@pytest.mark.plain_only
def test_a_holder_is_told_once_it_is_saved_or_after_two_seconds(lab, east, faulty):
    proxy, slow = faulty(), lab.folder / "slow-disk"
    slow.touch()
    start = time.monotonic()
    status, lease = http(east.alice, "POST", east.url)
    assert status == 201 and time.monotonic() - start >= 1.9
    proxy.wait_for_log("leases may not survive a crash: writing .* takes over 2 s")
    assert "takes over 2 s" in proxy.status()["save_problem"]
    assert b"\nadbproxy_lease_save_problem 1\n" in proxy.get("/metrics")[1]
    slow.unlink()
    wait_for(lambda: lease["id"] in east.file.read_text())
    assert http(east.alice, "DELETE", f"{east.url}/{lease['id']}")[0] == 200

    def grant_and_crash():
        """It promises nothing when the machine makes the disk slower still."""
        slow.touch()
        with ThreadPoolExecutor(1) as pool:
            asking = pool.submit(http, east.alice, "POST", east.url, "-d", "name=kept")
            wait_for(lambda: holders(proxy))
            slow.unlink()
            lease = asking.result()[1]
        was_late = proxy.log.rfind("takes over") > proxy.log.rfind("saved again")
        proxy.crash()
        proxy.start()
        assert was_late or holders(proxy) == ["kept"]
        http(east.alice, "DELETE", f"{east.url}/{lease['id']}")
        return not was_late
    wait_for(grant_and_crash)


def test_a_failing_disk_stops_no_job(lab, east):
    (lab.folder / "state").mkdir()
    east.file = lab.folder / "state/leases"
    proxy = east.start()
    (lab.folder / "state").rename(lab.folder / "away")
    east.job("--name", "served").says("got")
    proxy.wait_for_log("leases may not survive a crash: cannot write")
    (lab.folder / "away").rename(lab.folder / "state")
    proxy.wait_for_log("leases are saved again")
    assert "served" in east.file.read_text()


@pytest.mark.plain_only
def test_a_step_of_the_calendar_ends_no_lease(lab, east, faulty):
    proxy = faulty("--max-lease", "2h")
    job = east.job("--name", "long").says("got")
    before = proxy.status()["leases"][0]["expires"]
    (lab.folder / "next-day").touch()
    for _ in range(2):
        assert job("$ADB shell sleep 1\\; echo mine") == "mine" and holders(proxy) == ["long"]
        assert proxy.status()["leases"][0]["expires"] > before
        proxy.crash()
        proxy.start()


def test_a_stopping_lab_leaves_the_file_to_its_successor(lab, east):
    old = east.start()
    job = east.job("--name", "old").says("got")
    stream = Client(east.alice, lab.host.ip).open("host:track-devices")  # keeps it stopping
    old.process.terminate()
    old.wait_for_log("stopping")
    wait_for(lambda: not lab.host.listens_on(5038))
    new = east.start()
    job.finish()
    wait_for(lambda: holders(new) == [])
    assert http(east.bob, "POST", east.url, "-d", "name=new")[0] == 201
    stream.close()
    old.process.wait(60)
    old.stopped = True
    new.crash()
    new.start()
    assert holders(new) == ["new"]


@pytest.mark.slow
def test_two_labs_cannot_share_a_file(lab, east):
    east.start()
    with pytest.raises(AssertionError, match="another adbproxy is using"):
        Proxy(lab.host, lab.binary, ("-l", 5000, "--leases", east.file))


def test_a_lab_starts_on_a_full_disk(lab, east):
    disk = lab.folder / "disk"
    disk.mkdir()
    lab.host.run("mount", "-t", "tmpfs", "-o", "size=16k", "none", disk)
    try:
        east.file = disk / "leases"
        east.start()
        job = east.job("--name=before").says("got")
        east.proxy.crash()
        lab.host.run("cp", "/dev/zero", disk / "filler", check=False)
        east.proxy.start()
        east.proxy.wait_for_log("leases may not survive a crash: .*No space left")
        assert holders(east.proxy) == ["before"] and job("$ADB shell echo hi") == "hi"
        (disk / "filler").unlink()
        job.finish()
        east.proxy.wait_for_log("leases are saved again")
    finally:
        lab.host.run("umount", "-l", disk)


def test_a_lab_starts_with_a_long_leases_file(east):
    east.start()
    assert http(east.bob, "POST", east.url, "-d", "name=last")[0] == 201
    east.proxy.stop()
    header, record = east.file.read_text().split("\n", 1)
    east.file.write_text(f"{header}\nof_a_later_version={'x' * (5 << 20)}&{record}")
    east.proxy.start()
    assert holders(east.proxy) == ["last"]


@pytest.mark.parametrize("keep", [0, 10, -4])
def test_a_torn_file_is_reported_and_the_lab_starts(lab, east, keep):
    proxy = east.start()
    assert http(east.alice, "POST", east.url, "-d", "name=kept")[0] == 201
    proxy.stop()
    east.file.write_bytes(east.file.read_bytes()[:keep])
    proxy.start()
    assert re.search("leases is (empty|torn)", proxy.log)
    assert holders(proxy) == ["kept"] * (keep < 0)
    proxy.stop()
    east.file.write_text("adbproxy leases 2\n")
    done = lab.host.run(*proxy.command, check=False)
    assert done.returncode == 1 and b"a later adbproxy" in done.stderr
