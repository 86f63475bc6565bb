import re
import socket

import pytest

from testlab import ROOT, Adb, Host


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
    ("run --lab h --wait 1h30", 2, "90s, 30m or 2h"),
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
    ("--origin http://a/", 2, "no path"),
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
    assert proxy.status()["upstream"]["address"] == "127.0.0.1:5037"


@pytest.mark.plain_only
def test_every_flag_is_documented(lab):
    flags = set(re.findall(r'"(--?[a-z][a-z-]*)",', (ROOT / "proxy/cli/flags.cpp").read_text()))
    assert {"-l", "--listen", "--tls", "--version"} <= flags
    texts = {"--help": lab.host.run(lab.binary, "--help").stdout.decode(),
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
    proxy = lab.start_proxy("-l", ":5038", "-u", "1", "-u", "2", "--hook", "hook --now", wait=False)
    for warning in ("for all, use -l 0.0.0.0:5038", "-u 2 replaces -u 127.0.0.1:1",
                    "cannot run 'hook --now'"):
        assert warning in proxy.log
    assert proxy.ip == "127.0.0.1" and proxy.status()["upstream"]["address"] == "127.0.0.1:2"


def test_listening_on_a_unix_socket(lab, site):
    socket_file = lab.folder / "adb"
    proxy = lab.start_proxy("-l", f"localfilesystem:{socket_file}", "-l", "0")
    adb = Adb(lab.host, "-L", f"localfilesystem:{socket_file}")
    assert adb("shell", "echo", "here") == "here"
    assert lab.host.listens_on(int(adb("forward", "tcp:0", "tcp:1")))
    proxy.stop()
    assert not socket_file.exists()
