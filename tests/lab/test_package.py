"""The .deb, its unit and `make install`."""
import os
import re
import signal
import subprocess

import pytest

from packets import Key
from testlab import ROOT, TOOLS, AdbServer, Lab
from testlab.adb import MULTIARCH
from wire import Echo

pytestmark = [pytest.mark.slow, pytest.mark.plain_only, pytest.mark.xdist_group("package")]
UNIT = ROOT / "tools/debian/adbproxy.service"


def output(*command, **options):
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
                          **options)
    assert done.returncode == 0, done.stdout
    return done.stdout


def systemd_analyze(*arguments):
    root = TOOLS / "systemd"
    with_own_run = ("unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /run && exec "$@"', "sh")
    return output(*with_own_run, root / "usr/bin/systemd-analyze", *arguments, env=os.environ | {
        "LD_LIBRARY_PATH": f"{root}/usr/lib/{MULTIARCH}/systemd",
        "SYSTEMD_UNIT_PATH": f"{root}/lib/systemd/system"})


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


def test_a_fresh_clone_gives_a_working_package(tmp_path):
    output("git", "-c", "safe.directory=*", "clone", ROOT, tmp_path / "clone")
    output("make", "deb", cwd=tmp_path / "clone")
    deb, = (tmp_path / "clone/build").glob("adbproxy_*_*.deb")
    assert not re.search("^[EW]:", output("lintian", "--fail-on", "error,warning", deb), re.M)
    # lintian misses _FORTIFY_SOURCE when memcpy is the only call that it changes, so ask the log.
    assert not re.search("hardening-(?!no-fortify)", output("lintian", "--display-info", deb))
    compiled = re.findall(r".* -c -o .*", (tmp_path / "clone/build/deb/log").read_text())
    assert compiled and all("-D_FORTIFY_SOURCE=2" in line and "-O2" in line for line in compiled)
    assert {"libuv1", "libssl3", "libfmt9"} <= set(output("dpkg-deb", "-f", deb, "Depends").split())

    root = tmp_path / "unpacked"
    output("dpkg-deb", "-x", deb, root)
    pages = {f"usr/share/man/man{page.stem[-1]}/{page.stem}.gz" for page in ROOT.glob("man/*.md")}
    assert files_in(root) >= pages | {
        "usr/bin/adbproxy", "usr/bin/adbproxy-ssh", "etc/default/adbproxy",
        "lib/systemd/system/adbproxy.service", "usr/share/bash-completion/completions/adbproxy"}
    defaults = (root / "etc/default/adbproxy").read_text()
    settings = re.findall(r'^(#?)ADBPROXY_OPTIONS="(.*)"', defaults, re.M)
    assert [flags for off, flags in settings if not off] == ["-l 127.0.0.1:5038 -u 127.0.0.1:5037"]
    for _, flags in settings:
        output(root / "usr/bin/adbproxy", *flags.split(), "--version")

    (tmp_path / "lab").mkdir()
    with Lab(tmp_path / "lab", root / "usr/bin/adbproxy") as lab:
        lab.start_server()
        lab.start_proxy(*settings[1][1].split())
        client, device = lab.add_host("client"), lab.devices[0].host
        own, on_device = Echo(client), Echo(device)
        lab.remote_adb(client)("forward", "tcp:8000", on_device.spec)
        lab.remote_adb(client)("reverse", "tcp:7000", own.spec)
        on_device.check(client.connect(lab.host.ip, 8000))
        own.check(device.connect("127.0.0.1", 7000))


def test_install_and_uninstall(tmp_path):
    where = [f"DESTDIR={tmp_path}", "PREFIX=/opt/x"]
    output("make", "-C", ROOT, "install", *where)
    assert {"opt/x/bin/adbproxy", "opt/x/share/man/man1/adbproxy.1"} <= files_in(tmp_path)
    output("make", "-C", ROOT, "uninstall", *where)
    assert files_in(tmp_path) == set()


def test_systemd_accepts_the_unit(tmp_path, binary):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/usr/bin/adbproxy", str(binary)))
    assert systemd_analyze("verify", "--man=no", unit) == ""
    assert "Overall exposure level" in systemd_analyze("security", "--offline=true",
                                                       "--threshold=15", unit)


def calls_in(name):
    if not name.startswith("@"):
        return {name}
    lines = systemd_analyze("syscall-filter", name).splitlines()[1:]
    return set().union(*(calls_in(line.strip()) for line in lines if re.match(r" +[@\w]", line)))


def test_the_filter_allows_what_the_program_calls(lab, site):
    allowed = set()
    for deny, names in re.findall(r"^SystemCallFilter=(~?)(.*)", UNIT.read_text(), re.M):
        calls = set().union(*map(calls_in, names.split()))
        allowed = allowed - calls if deny else allowed | calls

    (lab.folder / "keys").write_text(Key(site.alice).line)
    trace = lab.folder / "calls"
    proxy = lab.start_proxy("-u", "localhost:5037", "--hook", "true", "--device-ports", "6100-6199",
                            "--port-map", lab.folder / "ports", "--keys", lab.folder / "keys",
                            "--tls", wrapper=["strace", "-D", "-f", "-o", trace],
                            env={"NOTIFY_SOCKET": "@nobody"})
    adb, echo = lab.remote_adb(site.alice), Echo(site.alice)
    adb("reverse", "tcp:7000", echo.spec)
    adb("forward", "tcp:8000", "tcp:7000")
    echo.check(site.alice.connect(lab.host.ip, 8000), 2_000_000)
    AdbServer(site.alice).attach(f"{lab.host.ip}:{proxy.device_port(site.serial)}")
    proxy.signal(signal.SIGHUP)
    proxy.wait_for_log("reloading")
    proxy.stop()

    called = set(re.findall(r"^\d+ +(\w+)\(", trace.read_text(), re.M))
    assert {"splice", "rename", "execve", "accept4"} <= called
    assert (called | {"io_uring_setup", "io_uring_enter", "io_uring_register"}) - allowed == set()
    families = set(re.findall(r" socket\((\w+)", trace.read_text()))
    assert families <= set(re.search("RestrictAddressFamilies=(.*)", UNIT.read_text())[1].split())
