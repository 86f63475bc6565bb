"""adbproxy-ssh names the real cause, and its remedy."""
import pytest

import ssh
from testlab import ROOT, Adb, wait_for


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
