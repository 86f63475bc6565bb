"""The recipes of the README and the manual. test_package.py runs those for GitHub and GitLab."""
import os
import re
import signal

import pytest

from jobs import android, job_environment
from manual import example
from packets import Key
from testlab import ROOT, wait_for
from testlab.adb import AdbServer, program
from tls_lab import fingerprint_of

# As Android prints them.
BATTERY = "Current Battery Service state:\n  AC powered: false\n  level: {}\n  scale: 100\n"
STORAGE = ("Filesystem      1K-blocks    Used Available Use% Mounted on\n"
           "/dev/block/dm-5 115249236 9000000 {} 8% /data\n")
# Before Android 7. Toolbox's df takes each argument for a path.
OLD_DF = """#!/bin/sh
[ "$*" = /data ] || {{ echo "$1: No such file or directory"; exit; }}
echo 'Filesystem             Size   Used   Free   Blksize'
echo '/data                   27G    19G   {}   4096'
"""
PM = """#!/bin/sh
cd "$PACKAGES"
[ ! -e down ] || { echo 'Error: Could not access the Package Manager.'; exit; }
for last; do :; done
case $1 in
  list) echo 'WARNING: linker: libdvm.so has text relocations.'; ls | sed -n 's/^com/package:&/p' ;;
  uninstall) [ "$last" != com.stuck ] && rm "$last" && echo Success ||
    { echo 'Failure [DELETE_FAILED_DEVICE_POLICY_MANAGER]'; exit 1; } ;;
esac
"""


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
    check = write_program(lab.folder / "check", example("adbproxy-lab.7", "present: false"))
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


def phone_and_runner(lab, is_old):
    """An old phone's shell gives CR LF and no exit status, as a pipe after adb does here."""
    lab.start_server(properties=android())
    env = with_adb()
    if is_old:
        write_program(lab.folder / "adb", f'#!/bin/sh\n{program(34)} "$@" 2>&1 | sed "s/$/\\r/"')
        env["PATH"] = f"{lab.folder}:{env['PATH']}"

    def run(*command):
        done = lab.host.run(*command, env=env, check=False)
        return done.returncode, (done.stdout + done.stderr).decode()
    assert run("sh", "-c", "adb shell 'echo; exit 3'") == ((0, "\r\n") if is_old else (3, "\n"))
    return lab.devices[0], run


def test_the_check_reads_an_old_phone_and_a_board_without_a_battery(lab):
    device, run = phone_and_runner(lab, is_old=True)
    check = write_program(lab.folder / "check", example("adbproxy-lab.7", "present: false"))
    for battery, free, complaint in [
            (BATTERY.format(20), "8G", ""), (BATTERY.format(20), "1000.5M", ""),
            ("  present: false\n" + BATTERY.format(0), "1.2G", ""),
            ("  present: true\n" + BATTERY.format(0), "8G", "the battery is at 0%\n"),
            ("Can't find service: battery\n", "8G", "the battery is at ?%\n"),
            (BATTERY.format(20), "999.9M", "only 999 MiB are free\n"),
            (BATTERY.format(20), "2048K", "only 2 MiB are free\n")]:
        write_program(device.programs / "dumpsys", f"#!/bin/sh\ncat <<END\n{battery}END\n")
        write_program(device.programs / "df", OLD_DF.format(free))
        assert run(check) == (1 if complaint else 0, complaint)


@pytest.mark.parametrize("is_old", [False, True], ids=["new", "old"])
def test_the_reset_removes_the_apps_or_fails(lab, is_old):
    device, run = phone_and_runner(lab, is_old)
    write_program(device.programs / "pm", PM)
    (device.programs / "cmd").unlink()
    write_program(device.programs / "cmd", '#!/bin/sh\nshift; exec pm "$@"')
    reset = write_program(lab.folder / "reset", example("adbproxy-lab.7", "pm list"))
    for name in ("com.one", "com.two"):
        (device.packages / name).touch()
    assert run(reset)[0] == 0 and not list(device.packages.glob("com.*"))
    for name, words in (("com.stuck", "package:com.stuck"), ("down", "Error: Could not")):
        (device.packages / name).touch()
        status, output = run(reset)
        assert status == 1 and f"not clean: {words}" in output
        assert name == "down" or f"{name}: Failure [DELETE_FAILED_DEVICE_POLICY_MANAGER]" in output
        (device.packages / name).unlink()


def test_the_recovery_switches_the_phones_own_port(lab):
    lab.start_server(properties=android())
    recover = write_program(lab.folder / "recover", example("adbproxy-lab.7", "--action cycle"))
    write_program(lab.folder / "uhubctl", '#!/bin/sh\necho "$@"')
    for usb, words in (("1-4.2.3", "--location 1-4.2 --ports 3"), ("3-1", "--location 3 --ports 1"),
                       ("", "")):
        env = with_adb() | {"ADBPROXY_USB": usb}
        env["PATH"] = f"{lab.folder}:{env['PATH']}"
        assert lab.host.run(recover, env=env).stdout.decode().split(" --action")[0] == words


def test_pipes_inside_the_command_are_repeated_by_a_retry(lab, east):
    east.start()
    home = east.alice.home
    write_program(home / "list-tests", "#!/bin/sh\necho one two")
    # The first try stops in a shell that the lab's restart cuts.
    write_program(home / "run-test", """#!/bin/sh -e
        adb shell echo "$@"
        [ -e tried ] || adb shell "touch $PWD/tried; sleep 600"\n""")
    job = east.alice.start("sh", "-c", typed(lab, example("adbproxy-ci.7", "list-tests")),
                           env=with_adb(), cwd=home, log=home / "log")
    wait_for((home / "tried").exists, "the first try")
    east.proxy.crash()
    east.proxy.start()
    assert job.wait(60) == 0 and "retry 1 of 2" in (home / "log").read_text()
    assert (home / "results").read_text() == "one two\n"


def test_one_lease_spans_several_steps(lab, east):
    east.start()
    own = AdbServer(east.alice)
    (east.alice.home / "app.apk").write_bytes(b"an app")
    east.alice.run("sh", "-ec", typed(lab, example("adbproxy-ci.7", "adbproxy attach")),
                   env=with_adb(), cwd=east.alice.home)
    assert east.device.installed() == [b"an app"] and own.adb.states() == {}
    wait_for(lambda: east.proxy.status()["leases"] == [], "the release")


def typed(lab, command):
    """With the program's path, and the address in place of the lab's host name."""
    command = re.sub(r"(-u|-H|--lab) (lab|east)\b", rf"\1 {lab.host.ip}", command)
    return command.replace("adbproxy ", f"exec {lab.binary} ")


def readme_line(lab, words):
    found, = (line for line in re.findall(r"^\w+\$ +(.*)", (ROOT / "README.md").read_text(), re.M)
              if words in line)
    return "sh", "-c", typed(lab, found)


def start_until(host, command, words):
    log = host.home / "readme.log"
    process = host.start(*command, env=with_adb(), log=log, cwd=host.home)
    wait_for(lambda: re.search(words, log.read_text()) or process.poll() is not None, words)
    assert process.poll() is None, log.read_text()
    return process, re.search(words, log.read_text())[0]


def check_path(caller, ip, port, listener):
    with listener, caller.connect(ip, port) as near, listener.accept()[0] as far:
        near.sendall(b"?")
        assert far.recv(1) == b"?"
        far.sendall(b"!")
        assert near.recv(1) == b"!"


def test_the_readmes_first_screen(lab, site):
    phone, client = site.device.host, site.alice
    AdbServer(client)
    start_until(lab.host, readme_line(lab, "-l 0.0.0.0:5038"), "upstream .* is up")
    start_until(client, readme_line(lab, "-l 5037"), "upstream .* is up")
    assert client.run(*readme_line(lab, "echo hello"), env=with_adb()).stdout == b"hello\n"
    rules = [readme_line(lab, words) for words in ("adb forward", "adb reverse")]
    for rule in rules:
        client.run(*rule, env=with_adb())
    check_path(client, "127.0.0.1", 8080, phone.listen("127.0.0.1", 80))
    check_path(phone, "127.0.0.1", 8081, client.listen("127.0.0.1", 3000))

    plain = typed(lab, re.search("`(adb -H .*?)`", (ROOT / "README.md").read_text())[1])
    for *shell, rule in rules:
        site.bob.run(*shell, rule.replace("adb", plain, 1), env=with_adb())
    check_path(site.bob, lab.host.ip, 8080, phone.listen("127.0.0.1", 80))
    check_path(phone, "127.0.0.1", 8081, site.bob.listen(site.bob.ip, 3000))


def test_the_readmes_run_and_attach(lab, east):
    east.start()
    write_program(east.alice.home / "gradlew", '#!/bin/sh\nexec adb shell echo "$@"')
    ran = east.alice.run(*readme_line(lab, "./gradlew"), env=with_adb(), cwd=east.alice.home)
    assert ran.stdout == b"connectedCheck\n"

    own = AdbServer(east.bob)
    attach, serial = start_until(east.bob, readme_line(lab, "attach"), r"localhost:\d+")
    assert own.adb.on(serial)("shell", "echo", "hello") == "hello"
    attach.send_signal(signal.SIGINT)
    assert attach.wait(60) == 0 and east.proxy.status()["leases"] == []


def test_the_readmes_hub(lab, east):
    hub, runner = east.bob, east.alice
    (hub.home / "keys").write_text(Key(runner).line)
    names = {"hub.example": hub.ip, "91c0...": fingerprint_of(Key(hub)),
             "3a3f...": fingerprint_of(Key(lab.host))}

    def line(words):
        *shell, command = readme_line(lab, words)
        return *shell, re.sub("|".join(map(re.escape, names)), lambda name: names[name[0]], command)
    start_until(hub, line("--listen-tls"), "key holders")
    start_until(lab.host, line("--join"), "joined the hub")
    ran = runner.run(*line("--lab hub.example"), env=with_adb(), input=b"echo hello\n")
    assert ran.stdout == b"hello\n"
