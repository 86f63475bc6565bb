"""The .deb, its units, the portable archive and `make install`.

They are made of the objects that `make` has built. tests/install tries them in real systems.
"""
import os
import re
import signal

import pytest

from jobs import android, job_environment
from packages import ARCH, UNIT, offered_options, output, unpacked_deb, unpacked_tar
from packets import Key
from routes import device_port
from testlab import ROOT, TOOLS, AdbServer, Lab
from testlab.adb import MULTIARCH, program
from tls_lab import start_tls_lab
from wire import Echo

pytestmark = [pytest.mark.slow, pytest.mark.plain_only, pytest.mark.xdist_group("package")]


def systemd_analyze(*arguments):
    root = TOOLS / "systemd"
    with_own_run = ("unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /run && exec "$@"', "sh")
    return output(*with_own_run, root / "usr/bin/systemd-analyze", *arguments, env=os.environ | {
        "LD_LIBRARY_PATH": f"{root}/usr/lib/{MULTIARCH}/systemd",
        "SYSTEMD_UNIT_PATH": f"{root}/lib/systemd/system"})


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


def check_forward_and_reverse(lab, adb, forward_ip):
    device = lab.devices[0].host
    own, on_device = Echo(adb.host), Echo(device)
    adb("forward", "tcp:8000", on_device.spec)
    adb("reverse", "tcp:7000", own.spec)
    on_device.check(adb.host.connect(forward_ip, 8000))
    own.check(device.connect("127.0.0.1", 7000))


def test_the_deb(tmp_path):
    root = tmp_path / "unpacked"
    deb = unpacked_deb(ARCH, root)
    remarks = output("lintian", "--display-info", "--fail-on", "error,warning", deb)
    # lintian misses _FORTIFY_SOURCE when memcpy is the only call that it changes, so ask make.
    assert not re.search("^[EW]:|hardening-(?!no-fortify)", remarks, re.M)
    assert {"-O2", "-D_FORTIFY_SOURCE=2"} <= set((ROOT / "build/obj/flags").read_text().split())

    pages = {f"usr/share/man/man{page.stem[-1]}/{page.stem}.gz" for page in ROOT.glob("man/*.md")}
    assert files_in(root) >= pages | {
        "usr/bin/adbproxy", "usr/bin/adbproxy-ssh", "etc/default/adbproxy",
        "lib/systemd/system/adbproxy.service", "lib/systemd/system/adb-server.service",
        "usr/share/bash-completion/completions/adbproxy"}
    defaults = root / "etc/default/adbproxy"
    assert re.findall("^[^#\n].*", defaults.read_text(), re.M) == [
        'ADBPROXY_OPTIONS="-l 127.0.0.1:5038 -u 127.0.0.1:5037"']
    offered = offered_options(defaults)
    assert len(offered) == 3
    for flags in offered:
        output(root / "usr/bin/adbproxy", *flags.split(), "--version")
        assert "--lock" in flags.split() or "0.0.0.0" not in flags

    (tmp_path / "lab").mkdir()
    with Lab(tmp_path / "lab", root / "usr/bin/adbproxy") as lab:
        lab.start_server()
        lab.start_proxy(*offered[1].replace("/var/lib/adbproxy", str(lab.folder)).split())
        check_forward_and_reverse(lab, lab.remote_adb(lab.add_host("client")), lab.host.ip)


def test_the_portable_archive(tmp_path):
    root = unpacked_tar(ARCH, tmp_path)
    assert files_in(root) >= {"bin/adbproxy-ssh", "share/man/man1/adbproxy.1",
                              "share/doc/adbproxy/copyright.libssl"}
    (tmp_path / "lab").mkdir()
    with Lab(tmp_path / "lab", root / "bin/adbproxy") as lab:
        # This route uses the OpenSSL inside.
        route = device_port(lab, flags=("--tls", "--keys"))
        check_forward_and_reverse(lab, route.adb, route.forward_ip)


def test_the_manuals_ci_jobs(tmp_path):
    root = unpacked_tar(ARCH, tmp_path)
    scripts = [script for page in ROOT.glob("man/*.md") for script in
               re.findall(r"(?:run:|-) \|\n((?: +\S.*\n)*? +\S.*connectedCheck)", page.read_text())]
    github, = (script for script in scripts if "GITHUB_" in script)
    gitlab, = (script for script in scripts if script != github)
    (tmp_path / "lab").mkdir()
    with Lab(tmp_path / "lab") as lab:
        lab.start_server(properties=android())
        runner = lab.add_host("runner")
        far = start_tls_lab(lab, [lab.switch], "--leases", lab.folder / "leases")
        key, gradle = far.keys[lab.switch].path, runner.home / "gradlew"
        gradle.write_text('#!/bin/sh\nexec "$ADB" shell echo "$@"\n')
        gradle.chmod(0o755)
        for script, secret in ((github, key.read_text()), (gitlab, str(key))):
            ran = runner.run("bash", "-ec", f"cd; {script}", env=job_environment(
                ADB_KEY=secret, ADBPROXY_LABS=far.pinned, RUNNER_TEMP=str(runner.home),
                ADBPROXY_URL=f"file://{ROOT}/build/{root.name}.tar.gz", CI_JOB_URL="job 1"))
            assert ran.stdout == b"connectedCheck\n"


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
                                                       "--threshold=19", unit)


def test_systemd_accepts_the_adb_servers_unit(tmp_path):
    unit = tmp_path / "adb-server.service"
    text = UNIT.with_name(unit.name).read_text()
    unit.write_text(re.sub(r"^(Exec\w+=-?)adb", rf"\g<1>{program(34)}", text, flags=re.M))
    assert systemd_analyze("verify", "--man=no", unit) == ""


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
                            "--tls", "--admin", site.alice.ip,
                            wrapper=["strace", "-D", "-f", "-o", trace],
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
