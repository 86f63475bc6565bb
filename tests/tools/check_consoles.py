"""Real tools reach the console of their job's emulator, and not that of the runner's own.

Both are emulator-5554 where they run.
"""
import json
import re

import pytest

from appium_server import appium_session
from runner_host import NODE, NODE_MODULES, TOKEN
from testlab import ROOT

pytestmark = pytest.mark.plain_only
JARS = ["com.android.tools.ddms.ddmlib", "com.android.tools.common", "guava"]


@pytest.fixture
def console(runner):
    """That of the lab's emulator."""
    emulator = runner.add_emulator("Leased")
    runner.open_lab()
    yield runner.lab.consoles[emulator]
    runner.check_decoys()
    assert not any(TOKEN in file.read_text() for file in runner.home.glob("job-*"))


@pytest.fixture(params=["no_token_file", "token_file"])
def own_token(request, runner):
    if request.param == "token_file":
        (runner.home / ".emulator_console_auth_token").write_text("the-runners-own-token")


def is_a_jobs_serial(serial):
    found = re.fullmatch(r"emulator-(\d+)", serial)
    return found and not 5554 <= int(found[1]) <= 5682


def test_appium_sets_location_sms_and_battery(runner, console):
    flags = "--allow-insecure uiautomator2:emulator_console"
    with appium_session(runner, "Leased", flags) as session:
        assert is_a_jobs_serial(session.serial)
        session.mobile("setGeolocation", latitude=47.5, longitude=8.5)
        session.mobile("sendSms", phoneNumber="5551234", message="hello there")
        session.mobile("powerCapacity", percent=7)
        session.mobile("powerAc", state="off")
        # These go over a connection of Appium's own, and not through `adb emu`.
        assert session.mobile("execEmuConsoleCommand", command="avd name") == console.name
        # It turns any KO into null, the emulator's own as well as ours.
        for refused in ("power ac maybe", "kill"):
            assert session.mobile("execEmuConsoleCommand", command=refused) is None
    # It sends each location twice, for emulators that want a decimal comma.
    assert console.executed == ["geo fix 8.5 47.5", "geo fix 8,5 47,5",
                                "sms send 5551234 hello there", "power capacity 7",
                                "power ac off", "avd name", "power ac maybe"]


@pytest.mark.parametrize("tool", ["expo", "react-native"])
def test_a_device_list_names_the_emulator(runner, console, own_token, tool):
    job = runner.start("Leased", NODE, ROOT / "tests/clients/device_lists.cjs", tool,
                       env={"NODE_PATH": str(NODE_MODULES)})
    job.process.stdin.write(b"\r")
    [(serial, name)] = json.loads(re.search("^devices=(.*)", job.finish().output, re.M)[1])
    assert is_a_jobs_serial(serial) and name == console.name
    assert console.executed == ["avd name"]


@pytest.mark.parametrize("tool", ["expo", "react-native"])
def test_a_device_list_has_an_emulator_without_a_console(runner, tool):
    runner.add_emulator("Leased")
    runner.lab.start_proxy("--leases", runner.lab.folder / "leases")
    job = runner.start("Leased", NODE, ROOT / "tests/clients/device_lists.cjs", tool,
                       env={"NODE_PATH": str(NODE_MODULES)})
    job.process.stdin.write(b"\r")
    [(serial, _)] = json.loads(re.search("^devices=(.*)", job.finish().output, re.M)[1])
    assert serial == "west.emu-5554"
    runner.check_decoys()


def test_appium_drives_an_emulator_without_a_console(runner):
    runner.add_emulator("Leased")
    runner.lab.start_proxy("--leases", runner.lab.folder / "leases")
    with appium_session(runner, "Leased") as session:
        assert session.serial == "west.emu-5554"
        assert session.request("GET", "/source") == '<hierarchy text="Leased"/>'
    runner.check_decoys()


def test_ddmlibs_console(runner, console, own_token):
    job = runner.run("Leased", "java", "-cp", ":".join(f"/usr/share/java/{j}.jar" for j in JARS),
                     ROOT / "tests/clients/DdmlibConsole.java")
    said = dict(re.findall(r"^(\w+)=(.*)", job.output, re.M))
    assert is_a_jobs_serial(said.pop("serial"))
    assert said == {"name": console.name, "voice": "HOME", "location": "OK", "sms": "OK",
                    "call": "OK"}
    assert [line for line in console.executed if line not in ("help", "avd name")] == [
        "gsm status", "geo fix 8.500000 47.400000 400.000000", "sms send 5551234 hello there",
        "gsm call 5551234"]
