import base64
import re
import socket

import pytest

from jobs import job_environment
from testlab import ROOT, Adb, Host
from testlab.adb import environment, program


@pytest.mark.parametrize("arguments, status, cause", [
    ("--frobnicate", 2, "unknown option '--frobnicate'"),
    ("stray", 2, "unknown option 'stray'"),
    ("-l", 2, "-l needs ADDR"),
    ("-l lab:http", 2, "bad port number 'http'"),
    ("-l ::1:5038", 2, "brackets"),
    ("-u lab", 2, "the port is missing, as in lab:5038"),
    ("-u http://lab:5038", 2, "this is a URL"),
    ("-l /run/adb", 2, "localfilesystem:/run/adb"),
    ("-l 5037", 1, "stop that with `adb kill-server`"),
    ("--lab a=h --lab a=g", 2, "two labs are called a"),
    ("--lab h:1 --lab h:2", 2, "give each its own name"),
    ("--lab a/b=h", 2, "a lab's NAME has"),
    ("--lab =h", 2, "a lab's NAME has"),
    ("--lab emulator-1=h", 2, "a lab's NAME has"),
    ("--lab 5038", 2, "expected [NAME=]HOST"),
    ("--lab local=h -u 1", 2, "taken by -u"),
    ("run true", 2, "name a lab with --lab, or in ADBPROXY_LABS"),
    ("run --lab h --want sdk", 2, "in quotes, 'sdk>=34'"),
    ("run --lab h --want abi=x86,sdk:35", 2, "expected KEY=VALUE"),
    ("run --lab h --wait 1h30", 2, "90s, 30m, 1h30m or 1d"),
    ("run --lab h --identity --wait 1h", 2, "--identity needs FILE"),
    ("run --lab h#3a3f...", 2, "with no dots"),
    ("run --lab h --identity ~alice/key", 2, "no shell has expanded this"),
    ("--lab h run", 2, "`run` must come first"),
    ("--lab ,", 2, "the list is empty"),
    ("-l *:5038", 2, "such as 0.0.0.0:5038"),
    ("--cache 256", 2, "such as 256M or 1.5G"),
    ("--admin localhost", 2, "the like of 10.0.0.0/8"),
    ("run --lab h -n 0", 2, "from 1 to 64"),
    ("run --lab h --lock", 2, "--lock is an option of `adbproxy`"),
    ("--want sdk=34", 2, "--want is an option of `adbproxy run`"),
    ("--reset true", 2, "need --leases"),
    ("--leases /missing/leases", 1, "cannot write /missing/leases"),
    ("--listen-tls 5039", 2, "--listen-tls needs --keys"),
    ("-u 0", 2, "port 0"),
    ("--allow 10.0.0.0/33", 2, "0 to 32"),
    ("--lock=yes", 2, "takes no value"),
    ("--max-connections 0", 2, "above 0"),
    ("--device-ports 6199-6100", 2, "FIRST-LAST"),
    ("--device-ports 6100-6199 --tls", 2, "--tls needs --keys"),
    ("--keys file", 2, "--keys needs --device-ports"),
    ("--origin http://a/b", 2, "no path"),
    ("-l 5000", 1, "cannot listen on 127.0.0.1:5000: Address already in use"),
    ("-l 10.1.1.1:5038", 1, "Cannot assign requested address"),
    ("--device-ports 6100-6199 --keys /missing", 1, "cannot read /missing"),
])
def test_one_clear_line_and_an_exit_status(tmp_path, binary, arguments, status, cause):
    host = Host("host", tmp_path)
    with host.listen("127.0.0.1", 5000), host.listen("127.0.0.1", 5037):
        done = host.run(binary, *arguments.split(), check=False)
    host.close()
    assert (done.returncode, done.stdout) == (status, b"")
    assert re.fullmatch(f"adbproxy: .*{re.escape(cause)}.*\n", done.stderr.decode())


def test_every_form_of_address(lab):
    proxy = lab.start_proxy("-l", "0", "--listen=tcp:localhost:5040", "-l[::]:5041", "-l",
                            "0.0.0.0:5041", "-u", "tcp:5037", wait=False)
    for ip, port in [("127.0.0.1", proxy.port), ("127.0.0.1", 5040), ("::1", 5041),
                     ("127.0.0.1", 5041)]:
        lab.host.connect(ip, port).close()
    assert proxy.status()["upstreams"][0]["address"] == "127.0.0.1:5037"


def test_values_as_people_type_them(lab, site):
    proxy = lab.start_proxy(
        "-l", "tcp://0.0.0.0:5038/", "-u=tcp://127.0.0.1:5037", "--cache", "1.5G", "--allow",
        f"127.0.0.1, {site.alice.ip}\n", "--leases=~/leases", "--max-lease", "1d", "--origin",
        "http://a.test/,https://B.test")
    assert (lab.host.home / "leases").exists()
    for origin in ("http://a.test", "https://b.test"):
        assert proxy.get("/status", Origin=origin)[0].headers["Access-Control-Allow-Origin"]
    labs = ("--lab", f"east=tcp://{lab.host.ip},west={lab.host.ip}")
    shown = site.alice.run(lab.binary, "devices", *labs).stdout.decode()
    assert f"east.{site.serial}" in shown and f"west.{site.serial}" in shown
    assert site.bob.run(lab.binary, "devices", *labs, check=False).returncode == 1
    site.alice.run(lab.binary, "run", *labs, "--name", " ", "--wait", "1h30m", "true",
                   env=job_environment())


def test_a_fingerprint_as_people_paste_it(lab, site):
    keys, key = lab.folder / "keys", lab.folder / "key"
    keys.touch()
    proxy = lab.start_proxy("--listen-tls", "5039", "--keys", keys, "--identity", key)
    assert f"--identity {key} did not exist, so it is now a new key" in proxy.log
    keys.write_text((lab.folder / "key.pub").read_text())
    digits = proxy.wait_for_log(r"(?s)--lab \S+#(\w+).*read 1 key")[1]
    for pasted in (digits + "\n", ":".join(re.findall("..", digits.upper())), f"SHA256:{digits}"):
        done = lab.host.run(lab.binary, "devices", "--identity", key, f"--lab=localhost#{pasted}")
        assert site.serial.encode() in done.stdout and done.stderr == b""
    mistyped = lab.host.run(lab.binary, "run", "-q", "--identity=~/kye", "--wait=0",
                            f"--lab=localhost#{digits}", "true", check=False)
    assert mistyped.stderr.decode().startswith(
        f"adbproxy: --identity {lab.host.home}/kye did not exist")


def test_no_message_shows_a_private_key_or_a_password(lab):
    lab.host.run(program(34), "keygen", lab.folder / "key", env=environment(34))
    pem = (lab.folder / "key").read_text()
    body = pem.splitlines()[1:-1]
    attempts = [(["--lab", "alice:hunter2@h"], {}), (["-u", "tcp://alice:hunter2@h:1"], {}),
                (["--password=hunter2"], {}), (["run", "--lab=h", "--identity", *pem.split()], {})]
    for key in (pem, "".join(body), base64.b64encode(pem.encode()).decode()):
        attempts += [([key], {}), (["run", "--lab=h", "--", key], {}),
                     (["run", "--lab=h"], {"SHELL": key}), (["devices"], {"ADBPROXY_LABS": key})]
        for command in ([], ["run"]):
            text = lab.host.run(lab.binary, *command, "--help").stdout.decode()
            attempts += [([*command, flag, key], {})
                         for flag in re.findall(r"^  .{4}(--\S+) [A-Z\[]", text, re.M)]
    assert (["run", "--identity", pem], {}) in attempts
    for arguments, env in attempts:
        done = lab.host.run(lab.binary, *arguments, env=env, check=False)
        assert done.returncode == 2 and done.stdout == b"", arguments
        assert not re.search(rb"hunter2|[\w+/]{30}", done.stderr), done.stderr


def test_each_command_has_its_own_help(lab):
    def text(*words):
        return lab.host.run(lab.binary, *words).stdout.decode()
    assert text("help") == text("--help") and "--leases" in text("help")
    assert max(map(len, text("help").splitlines())) <= 80
    assert re.search(r"The proxy:\n  -l, .*--hook .*hubs and keys:\n +--lab ", text("help"), re.S)
    for command, own, foreign in (("run", "--want", "--json"), ("devices", "--json", "--want"),
                                  ("attach", "--keep", "--retry")):
        shown = text(command, "--help")
        assert shown == text("help", command) and f"\n  adbproxy {command} --lab" in shown
        assert own in shown and foreign not in shown and "--leases" not in shown
        assert len(shown.splitlines()) < 24 and max(map(len, shown.splitlines())) <= 80


def test_devices_on_a_lab_host_needs_no_lab(lab, site):
    done = lab.host.run(lab.binary, "devices", check=False)
    assert done.returncode == 1 and re.fullmatch(
        "adbproxy: .*Connection refused\nadbproxy: .*name it with --lab.*\n", done.stderr.decode())
    lab.start_proxy()
    assert f" {site.serial} " in lab.host.run(lab.binary, "devices").stdout.decode()


@pytest.mark.plain_only
def test_every_flag_is_documented(lab):
    tables = "".join((ROOT / "proxy" / name).read_text()
                     for name in ("core/server/options.cpp", "lab/cli/flags.cpp"))
    flags = set(re.findall(r'"(--?[a-z][a-z-]*)",', tables))
    assert {"-l", "--listen", "--tls", "--version"} <= flags
    texts = {"--help": "".join(lab.host.run(lab.binary, *command, "--help").stdout.decode()
                               for command in ([], ["run"], ["devices"])),
             "the manual": "".join((ROOT / f"man/{page}.1.md").read_text().split("# OPTIONS")[1]
                                   for page in ("adbproxy", "adbproxy-run"))}
    for where, text in texts.items():
        assert flags - set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", text)) == set(), where

    def completed(*words):
        script = ('. "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); '
                  '_adbproxy "$1" "${@: -1}" "${@: -2:1}"; echo ${COMPREPLY[@]}')
        return set(lab.host.run("bash", "-c", script, ROOT / "tools/adbproxy.bash", lab.binary,
                                *words).stdout.decode().split())
    for_run = completed("run", "--")
    assert completed("--") | for_run | completed("devices", "--") == {
        flag for flag in flags if flag.startswith("--")}
    assert {"--want", "--lab", "--listen"} <= for_run and "--lock" not in for_run
    assert completed("r") == {"run"} and completed("run", "--want", "s") == {"serial=", "sdk="}
    assert completed("a") == {"attach"} and completed("attach", "--") == for_run - {"--retry"}
    assert completed("--cache", "") == set() and "--lock" in completed("--tls", "")
    assert "printf" in completed("run", "--", "print")
    assert re.fullmatch(rb"adbproxy \d+\.\d+\.\d+\n", lab.host.run(lab.binary, "--version").stdout)


def test_systemd_hears_of_readiness(lab):
    with lab.host.entered(), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.settimeout(60)
        systemd.bind("\0notify")
        proxy = lab.start_proxy(env={"NOTIFY_SOCKET": "@notify"}, wait=False)
        assert systemd.recv(100) == b"READY=1"
        proxy.stop()
        assert systemd.recv(100) == b"STOPPING=1"


def test_flags_that_may_not_do_what_was_meant_get_a_warning(lab):
    proxy = lab.start_proxy("-l", ":5038", "-u", "1", "-u", "2", "--hook", "true",
                            "--hook", "hook --now", "--admin", "0.0.0.0", wait=False,
                            env={"ADBPROXY_LABS": "east"})
    for warning in ("for all, use -l 0.0.0.0:5038", "-u 2 replaces -u 127.0.0.1:1",
                    "cannot run 'hook --now'", "only the last --hook counts",
                    "for everyone, write 0.0.0.0/0",
                    "only run, attach and devices read ADBPROXY_LABS"):
        assert warning in proxy.log
    assert proxy.ip == "127.0.0.1" and proxy.status()["upstreams"][0]["address"] == "127.0.0.1:2"


def test_listening_on_a_unix_socket(lab, site):
    socket_file = lab.folder / "adb"
    proxy = lab.start_proxy("-l", f"localfilesystem:{socket_file}", "-l", "0")
    adb = Adb(lab.host, "-L", f"localfilesystem:{socket_file}")
    assert adb("shell", "echo", "here") == "here"
    assert lab.host.listens_on(int(adb("forward", "tcp:0", "tcp:1")))
    proxy.stop()
    assert not socket_file.exists()


def test_the_tls_port_on_both_families(lab):
    keys = lab.folder / "keys"
    keys.touch()
    proxy = lab.start_proxy("--listen-tls", "[::]:5039", "--listen-tls", "0.0.0.0:5039", "--keys",
                            keys, "--identity", lab.folder / "key", wait=False)
    proxy.wait_for_log(r"TLS on 0\.0\.0\.0:5039")
    for ip in ("::1", "127.0.0.1"):
        lab.host.connect(ip, 5039).close()
