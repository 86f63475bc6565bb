"""The manual's scripts, taken from its pages. test_package.py runs those for GitHub and GitLab."""
import os
import re
import textwrap

from jobs import android, job_environment
from testlab import ROOT, wait_for
from testlab.adb import program

# As Android prints them.
BATTERY = "Current Battery Service state:\n  AC powered: false\n  level: {}\n  scale: 100\n"
STORAGE = ("Filesystem      1K-blocks    Used Available Use% Mounted on\n"
           "/dev/block/dm-5 115249236 9000000 {} 8% /data\n")


def example(page, words):
    """The one code block that has these words."""
    blocks = re.findall(r"(?:^    .*\n)+", (ROOT / f"man/{page}.md").read_text(), re.M)
    found, = (block for block in blocks if words in block)
    return textwrap.dedent(found)


def with_adb():
    return job_environment(PATH=f"{program(34).parent}:{os.environ['PATH']}")


def write_program(path, text):
    path.write_text(text)
    path.chmod(0o755)
    return path


def test_the_check_sets_aside_a_flat_and_a_full_phone(lab):
    lab.start_server(devices=3, properties=android())
    flat, full, good = lab.devices
    for device, level, free_mib in ((flat, 19, 1000), (full, 20, 999), (good, 20, 1000)):
        for name, output in (("dumpsys", BATTERY.format(level)),
                             ("df", STORAGE.format(free_mib * 1024))):
            write_program(device.programs / name, f"#!/bin/sh\ncat <<END\n{output}END\n")
    check = write_program(lab.folder / "check", example("adbproxy-lab.7", "dumpsys"))
    proxy = lab.start_proxy("--leases", lab.folder / "leases", "--check", check, env=with_adb())
    # Once it has read them all, the lab tries them in the order of their serials.
    wait_for(lambda: proxy.get("/")[1].count(b"Pixel 7") == 3, "the devices' properties")

    job = lab.add_host("runner").run(lab.binary, "run", f"--lab=east={lab.host.ip}", "--",
                                     "printenv", "ANDROID_SERIAL", env=job_environment())
    assert job.stdout.decode() == f"east.{good.serial}\n"
    reasons = {each["serial"]: each["reason"] for each in proxy.status()["set_aside"]}
    assert reasons.keys() == {flat.serial, full.serial}
    assert "the battery is at 19%" in reasons[flat.serial]
    assert "only 999 MiB are free" in reasons[full.serial]


def test_a_folder_comes_as_one_stream(lab):
    lab.start_server(properties=android())
    lab.start_proxy("--leases", lab.folder / "leases")
    runner, folder = lab.add_host("runner"), lab.devices[0].host.home / "shots"
    folder.mkdir()
    files = {f"{number}.png": bytes(range(256)) * number for number in range(20)}
    for name, content in files.items():
        (folder / name).write_bytes(content)

    script = example("adbproxy-ci.7", "exec-out").replace("/sdcard/shots", str(folder))
    runner.run(lab.binary, "run", "--lab", lab.host.ip, "--", "sh", "-ec", script, env=with_adb(),
               cwd=runner.home)
    assert {file.name: file.read_bytes() for file in (runner.home / "shots").iterdir()} == files
