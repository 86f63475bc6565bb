"""What --keys guards, and how its file is read again."""
import pytest

from jobs import Job, http
from links import LinkClient
from packets import Key
from testlab import Adb, wait_for
from tls_lab import TlsClient, fingerprint_of, start_tls_lab
from wire import Client, Refused


def test_with_keys_the_plain_port_only_shows(lab, east):
    far = start_tls_lab(lab, [east.alice], "-l", "0.0.0.0:5038", "--leases", east.file, "--admin",
                        east.bob.ip)
    for host, ip in ((east.alice, lab.host.ip), (lab.host, "127.0.0.1")):
        adb = Adb(host, "-H", ip, "-P", 5038)
        assert adb.states() == {east.serial: "device"}
        for words in (["shell", "true"], ["forward", "tcp:8000", "tcp:1"], ["reboot"],
                      ["reverse", "tcp:7000", "tcp:1"], ["connect", "10.8.9.9"]):
            assert b"only shows the devices" in adb.run(*words, check=False).stderr
        assert b"Pixel 7" in host.run(lab.binary, "devices", "--lab", ip).stdout
        assert [http(host, "GET", f"{ip}:5038{path}")[0]
                for path in ("/", "/status", "/metrics", "/healthz")] == [200] * 4
        assert http(host, "POST", f"{ip}:5038/leases")[0] == 403
        assert Job(lab, host, "--lab", ip).says("only shows the devices").status() == 75
    lab.start_client_proxy(east.alice)
    assert "only shows the devices" in Adb(east.alice).fails("shell", "true")
    assert lab.remote_adb(east.bob)("shell", "echo admin") == "admin"
    assert Job(lab, east.alice, "--lab", far.pinned).says("got")("$ADB shell echo key") == "key"


def test_allow_names_who_may_use_the_plain_port(lab, site):
    start_tls_lab(lab, [site.alice], "-l", "0.0.0.0:5038", "--allow", site.bob.ip)
    assert lab.remote_adb(site.bob)("shell", "echo named") == "named"
    assert "--allow" in lab.remote_adb(site.alice).fails("shell", "true")


def gets_in(lab, host, key):
    try:
        return LinkClient(TlsClient(host, lab.host.ip, key)).reply("host:version")[:4] == b"OKAY"
    except Refused:
        return False


@pytest.mark.parametrize("edit", ["typo", "deleted"])
def test_a_leavers_key_goes_whatever_else_is_wrong(lab, east, edit):
    far = start_tls_lab(lab, [east.alice, east.bob], "--leases", east.file)
    job = Job(lab, east.bob, "--lab", far.pinned).says("got")
    if edit == "typo":
        far.keys_file.write_text(f"{far.keys[east.alice].line}bob has left\n")
        far.wait_for_log(f"{far.keys_file}:2: not an adb public key")
    else:
        far.keys_file.unlink()
        far.wait_for_log("there are no keys: cannot read")
    assert job.says("its key was removed").status() == 75
    assert not gets_in(lab, east.bob, far.keys[east.bob])
    assert gets_in(lab, east.alice, far.keys[east.alice]) == (edit == "typo")
    far.keys_file.write_text(far.keys[east.bob].line)
    wait_for(lambda: gets_in(lab, east.bob, far.keys[east.bob]), "the mended file")


def test_adbs_own_files_may_be_run_together(lab, site):
    far = start_tls_lab(lab, [site.alice])
    for host in (site.alice, site.bob):
        Adb(host)("keygen", host.home / "made")
    far.stop()
    far.keys_file.write_bytes(b"".join((host.home / "made.pub").read_bytes()
                                       for host in (site.alice, site.bob)))
    far.start()
    assert "read 2 keys" in far.log
    for host in (site.alice, site.bob):
        host.run(lab.binary, "devices", "--lab", far.pinned, "--identity", host.home / "made")


@pytest.mark.parametrize("is_a_user", [False, True])
def test_a_hub_says_how_to_take_an_unknown_lab(lab, site, is_a_user):
    hub = start_tls_lab(lab, [lab.host if is_a_user else site.alice], host=site.bob, wait=False)
    key = hub.keys[lab.host] if is_a_user else Key(lab.host)
    lab.start_proxy("--identity", key.path, "--join", hub.pinned)
    hub.wait_for_log(f"add --lab 'NAME=#{fingerprint_of(key)}'")


def test_a_strict_crypto_policy_is_named(lab, site):
    (policy := lab.folder / "openssl.cnf").write_text(
        "openssl_conf = init\n[init]\nssl_conf = ssl\n[ssl]\nsystem_default = all\n"
        "[all]\nCipherString = DEFAULT@SECLEVEL=3\n")
    words = (lab.binary, "devices", "--lab", start_tls_lab(lab, [site.alice]).pinned)
    done = site.alice.run(*words, env={"OPENSSL_CONF": str(policy)}, check=False)
    assert done.returncode == 1 and b"crypto policy forbids RSA keys of 2,048" in done.stderr
    policy.write_text(policy.read_text().replace("=3", "=2"))
    site.alice.run(*words, env={"OPENSSL_CONF": str(policy)})


def test_a_proxy_older_than_0_4_is_told_to_upgrade(lab, site):
    """It probes, and then asks for its link on a bare connection."""
    far = start_tls_lab(lab, [site.alice], "-l", "0.0.0.0:5038", "--allow", site.alice.ip)
    plain = Client(site.alice, lab.host.ip)
    assert plain.reply("host:adbproxy:probe:")[8:].startswith(b"1,2")
    for client, request in ((plain, f"1:link:{'a' * 32}"),
                            (TlsClient(site.alice, lab.host.ip, far.keys[site.alice]), "probe:")):
        assert b"older than 0.4.0, which this lab needs; upgrade it" in client.reply(
            "host:adbproxy:" + request)
