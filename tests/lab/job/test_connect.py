"""`adb connect` in a job, and to a job's phone."""
from jobs import Job
from testlab import wait_for
from ways import Way, every_way


@every_way
def test_a_job_redials_its_own_device_and_nothing_else(lab, east, way):
    stranger = lab.add_device()
    lab.devices.remove(stranger)
    job = Job(lab, east.alice, "--lab", Way(lab, east.alice, way, "--lock").address).says("got")
    assert "only to its own devices" in job(f"$ADB connect {stranger.serial}")
    east.server.detach(east.serial)
    wait_for(lambda: job("$ADB devices") == "List of devices attached")
    assert "connected to" in job("$ADB connect $ANDROID_SERIAL")
    assert job("$ADB wait-for-device shell echo again") == "again"
    assert list(east.server.adb.states()) == [east.serial]


@every_way
def test_a_phones_other_address_works_for_its_job_alone(lab, east, way):
    ip = east.device.host.ip + "0"
    east.device.host.ip_commands(f"addr add {ip}/24 dev eth0")
    route = Way(lab, east.alice, way)
    job = Job(lab, east.alice, "--lab", route.address).says("got")
    assert "failed to connect" in job(f"$ADB connect {ip}:5556")
    assert job(f"$ADB connect {ip}") == f"connected to {ip}:5555"
    assert job(f"$ADB connect {ip}:5555") == f"already connected to {ip}:5555"
    assert job(f"$ADB -s {ip}:5555 wait-for-device shell echo mine") == "mine"
    assert job(f"$ADB -s {ip}:5555 get-state; $ADB shell echo one") == "device one"
    if way in ("plain", "hub"):
        assert b"--admin" in lab.remote_adb(east.bob).run("connect", ip, check=False).stderr
    assert list(east.server.adb.states()) == [east.serial]
    assert "not found" in job(f"$ADB disconnect {ip}; $ADB -s {ip}:5555 get-state")
