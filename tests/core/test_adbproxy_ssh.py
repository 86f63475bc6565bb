"""adbproxy-ssh cleans up after itself, and its errors name the cause and the remedy."""
import os
import re
import signal

import pytest

import ssh
from testlab import ROOT, Adb, wait_for
from wire import wait_until_closed


def failure_of(lab, client, options):
    done = client.run(ROOT / "tools/adbproxy-ssh", *options, "lab", check=False,
                      env={"ADBPROXY": str(lab.binary)})
    assert done.returncode == 1, done.stderr
    assert not client.listens_on(5037) and not list(client.home.glob("tmp.*"))
    return done.stderr.decode()


@pytest.mark.parametrize("options", [[], ["-o", "LogLevel=ERROR"]], ids=["usual", "terse"])
def test_a_missing_server_is_named_and_waited_for(lab, options):
    client = lab.add_host("client")
    process = ssh.start_adbproxy_ssh(lab, client, ssh.start_sshd(lab) + options,
                                     until="no adb server at 127.0.0.1:5037")
    lab.start_server()
    wait_for(lambda: Adb(client).run("shell", "true", check=False).returncode == 0, "the device")
    process.terminate()
    assert process.wait(60) == 0
    said = (client.home / "adbproxy-ssh.log").read_text()
    assert said.count("'adb start-server' there") == 1 and "forbids" not in said


@pytest.mark.parametrize("setting", ["AllowTcpForwarding no", "AllowTcpForwarding remote",
                                     "DisableForwarding yes", "PermitOpen 127.0.0.1:80"])
def test_forbidden_forwarding_is_named(lab, site, setting):
    said = failure_of(lab, site.alice, ssh.start_sshd(lab, setting))
    assert "forbids forwarding to 127.0.0.1:5037" in said and setting.split()[0] in said
    assert "no adb server at" not in said


def test_forbidden_remote_forwarding_fails_only_reverses(lab, site):
    ssh.start_adbproxy_ssh(lab, site.alice, ssh.start_sshd(lab, "AllowTcpForwarding local"))
    assert "AllowTcpForwarding yes" in Adb(site.alice).fails("reverse", "tcp:7000", "tcp:1")
    assert Adb(site.alice)("shell", "echo still") == "still"


def test_a_failed_login_keeps_the_words_of_ssh(lab):
    said = failure_of(lab, lab.add_host("client"), [*ssh.start_sshd(lab), "-l", "stranger"])
    assert "Permission denied" in said and "cannot log in" in said


def test_adbproxy_ssh_ends_with_its_connection(lab, site):
    process = ssh.start_adbproxy_ssh(lab, site.alice, ssh.start_sshd(lab))
    socket, = site.alice.home.glob("tmp.*/master")
    check = site.alice.run("ssh", "-F", "/dev/null", "-S", socket, "-O", "check", "lab")
    os.kill(int(re.search(rb"pid=(\d+)", check.stderr)[1]), signal.SIGKILL)
    assert process.wait(60) == 1 and not site.alice.listens_on(5037)


def test_adbproxy_ssh_cleans_up(lab, site):
    options = ssh.start_sshd(lab)
    process = ssh.start_adbproxy_ssh(lab, site.alice, options)
    second = site.alice.run(ROOT / "tools/adbproxy-ssh", *options, "lab", check=False)
    assert second.returncode == 1 and b"adb kill-server" in second.stderr

    def lab_port():
        return int(site.server.adb("reverse", "--list").rsplit(":", 1)[1])
    Adb(site.alice)("reverse", "tcp:7000", "tcp:1")
    first = lab_port()
    Adb(site.alice)("reverse", "tcp:7000", "tcp:2")
    wait_until_closed(lab.host, first)
    last = lab_port()
    assert lab.host.listens_on(last)
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 0
    assert site.server.adb("reverse", "--list") == ""
    wait_until_closed(lab.host, last)
    assert not site.alice.listens_on(5037) and not list(site.alice.home.glob("tmp.*"))
