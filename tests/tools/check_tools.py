"""The real Gradle, Appium and scrcpy use their job's device, and not the runner's own."""
import contextlib
import shutil
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import pytest

from appium_server import appium_session
from runner_host import HERE, calls, data_of, write_script
from testlab import TOOLS
from testlab.adb import MULTIARCH

pytestmark = pytest.mark.plain_only


def add_build_tools(sdk):
    """Debian's pieces, laid out as the Android plugin expects them."""
    unpacked, tools = TOOLS / "android-23/usr/lib/android-sdk", sdk / "build-tools/24.0.0"
    platform = sdk / "platforms/android-23"
    platform.mkdir(parents=True)
    for file in (unpacked / "platforms/android-23").iterdir():
        (platform / file.name).symlink_to(file)
    for unused in ("aidl", "dexdump", "dx", "llvm-rs-cc", "split-select", "bcc_compat"):
        write_script(tools / unused, "exit 1")
    for name in ("aapt", "zipalign"):
        (tools / name).symlink_to(shutil.which(name))
    (tools / "lib").symlink_to(unpacked / "build-tools/debian/lib")
    (tools / "source.properties").write_text("Pkg.Revision=24.0.0\n")


def test_gradle_tests_each_jobs_own_device(runner):
    """A Gradle daemon would keep the first job's port, and start an adb server there."""
    phones = {model: runner.add_phone(model) for model in ("First", "Second")}
    runner.open_lab()
    add_build_tools(runner.sdk)
    app = shutil.copytree(HERE / "app", runner.home / "app")
    for model, phone in phones.items():
        assert calls(phone, "am ") == []
        runner.run(model, "gradle", "connectedCheck", cwd=app)
        tests = [case.get("name") for report in app.glob("build/outputs/**/TEST-*.xml")
                 for case in ElementTree.parse(report).iter("testcase")]
        assert tests == [f"on{model}"]
        built = [apk.read_bytes() for apk in app.glob("build/outputs/apk/*.apk")]
        assert len(built) == 2 and sorted(phone.installed()) == sorted(built)
    assert [len(calls(phone, "am instrument")) for phone in phones.values()] == [1, 1]
    runner.check_decoys()


def test_two_appiums_at_once_beside_an_adb_server(runner):
    phones = {model: runner.add_phone(model) for model in ("First", "Second")}
    runner.open_lab()
    with contextlib.ExitStack() as stack, ThreadPoolExecutor() as pool:
        sessions = pool.map(stack.enter_context, [appium_session(runner, model, port=port)
                                                  for port, model in enumerate(phones, 4723)])
        for (model, phone), session in zip(phones.items(), list(sessions)):
            assert session.serial == f"west.{phone.serial}"
            assert session.request("GET", "/source") == f'<hierarchy text="{model}"/>'
            assert "5037" not in session.job.log
    for phone in phones.values():
        assert len(phone.installed()) == 3  # the settings app, the server and its test
    runner.check_decoys()


def test_scrcpy_records_the_jobs_device(runner):
    other, phone = runner.add_phone("Other"), runner.add_phone("Leased")
    runner.open_lab()
    screen = b"Leased".ljust(384, b".")  # the samples of 16x16 pixels
    (data_of(phone) / "screen").write_bytes(screen)
    # It is Debian 11's, and runs on that release's own libraries.
    root, video = TOOLS / "scrcpy", runner.home / "out.mkv"
    libraries = [root / "lib" / MULTIARCH, root / "usr/lib" / MULTIARCH,
                 root / "usr/lib" / MULTIARCH / "pulseaudio"]
    server = root / "usr/share/scrcpy/scrcpy-server"
    job = runner.start("Leased", libraries[0] / "ld-2.31.so", "--library-path",
                       ":".join(map(str, libraries)), root / "usr/bin/scrcpy", "-Nr", video,
                       env={"ADB": str(runner.sdk / "platform-tools/adb"),
                            "SCRCPY_SERVER_PATH": str(server)})
    job.finish(status=1)  # as always when the device ends the video, and not the user
    assert "Recording complete" in job.log
    assert video.read_bytes().count(screen) == 30
    pushed = data_of(phone) / "local/tmp/scrcpy-server.jar"
    assert pushed.read_bytes() == server.read_bytes()
    assert calls(other) == calls(other, "getprop")
    runner.check_decoys()
