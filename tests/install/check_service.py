"""The packages in real Debian systems. See `make test-install`."""
import contextlib
import re
import resource
from pathlib import Path

import pytest

from jobs import Job, android, job_environment
from lab_host import ADB_KEY, ADB_PROCESSES, DEFAULTS, KEYS, OWN_UNIT, STATE, LabHost
from manual import example
from packages import ARCH, VERSION, offered_options
from packets import Key
from system import System
from testlab import ROOT, AdbServer, Lab, wait_for
from testlab.adb import program
from wire import Echo, check_echo

PACKAGE = f"adbproxy_{VERSION}_{ARCH}"
DEB = ROOT / f"build/{PACKAGE}.deb"
OFFERED = offered_options(ROOT / "tools/debian/adbproxy.default")
WITH_PORTS = f"-l 0.0.0.0:5038 --lock --device-ports 6100-6199 --port-map {STATE}/ports"
MMAP = {"amd64": 9, "arm64": 222}[ARCH]


@pytest.fixture(scope="module", params=["bookworm", "trixie"])
def suite(request):
    return request.param


@contextlib.contextmanager
def booted(folder, suite):
    with Lab(folder) as lab, LabHost(lab, suite) as made:
        yield made


@pytest.fixture
def bare(tmp_path, suite):
    with booted(tmp_path, suite) as made:
        yield made
        print(made("journalctl -n 60 -u adbproxy -u adb-server"))


@pytest.fixture
def system(bare):
    bare.install(DEB)
    bare.start_adb_server()
    return bare


@pytest.fixture(scope="module")
def empty_lab(tmp_path_factory, suite):
    with booted(tmp_path_factory.mktemp("empty"), suite) as made:
        made.install(DEB)
        made.start_adb_server()
        made.write(KEYS, Key(made.lab.add_host("client")).line)
        yield made


def test_five_commands_lead_to_a_remote_job(bare):
    lab = bare.lab
    client, device = lab.add_host("client"), lab.add_device(android())
    bare(f"apt install -y adb {bare.bring(DEB)}")
    assert bare.service("UnitFileState", "adb-server") == "disabled" and not bare(ADB_PROCESSES)
    bare("systemctl enable --now adb-server")
    bare("""echo 'ADBPROXY_OPTIONS="-l 0.0.0.0:5038 --leases /var/lib/adbproxy/leases"' \\
            >>/etc/default/adbproxy""")
    bare("systemctl restart adbproxy")
    bare.wait_until_the_unit_serves()
    bare.attach(device)  # in place of a USB cable
    ran = client.run(bare.root / "usr/bin/adbproxy", "run", "--lab", lab.host.ip, "--",
                     program(34), "shell", "echo hello", env=job_environment())
    assert ran.stdout == b"hello\n"

    process = f"/proc/{bare.service('MainPID', 'adb-server')}"
    assert bare(f"stat -c %U {process}") == "adb" and "plugdev" in bare("id -Gn adb")
    # A container cannot have more than the machine gives it.
    limit = min(262144, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    assert int(re.search(r"open files +(\d+)", bare(f"cat {process}/limits"))[1]) >= limit
    assert bare.exists(ADB_KEY)


def test_five_commands_on_each_host_lead_to_a_job_in_a_lab_that_dials_out(bare, suite):
    lab, name = bare.lab, "hub.example"
    client, device = lab.add_host("client"), lab.add_device(android())
    lab.host.firewall("iifname eth0 ct state new drop")
    with System(lab.add_host("hub"), suite) as hub:
        hosts, typed, digits = {"lab": bare, "hub": hub}, {"lab": 0, "hub": 0}, {}
        for system in hosts.values():
            system.bring(DEB)
        hub.write("/srv/alice.pub", Key(client).line)

        def as_typed(text):
            text = re.sub(r"adbproxy_\S+deb", DEB.name, text).replace(name, hub.host.ip)
            return re.sub(r"(\w{4})\.\.\.", lambda dots: digits[dots[1]], text)
        for words, shown in (("genrsa", "3a3f"), ("--lab east=#", "91c0"), ("--join hub", None)):
            block = example("adbproxy-lab.7", words)
            for prompt, command in re.findall(r"^(lab|hub)# (.*\n(?: .*\n)*)", block, re.M):
                typed[prompt] += 1
                printed = hosts[prompt](f"umask 022; cd /srv; {as_typed(command)}")
            digits[shown] = shown and re.search("[0-9a-f]{64}", printed)[0]
        assert typed == {"lab": 5, "hub": 5}
        bare.attach(device)  # in place of a USB cable
        bare.wait_for_log("joined the hub")
        assert bare.run(f"setpriv --reuid=adb cat {STATE}/key", check=False).returncode != 0
        flags = as_typed(re.search(r"alice\$ adbproxy run (.*) -- ", block)[1]).split()
        job = Job(lab, client, *flags, binary=hub.root / "usr/bin/adbproxy")
        assert job("$ADB shell echo hello") == "hello"

        bare(example("adbproxy-lab.7", "USR1").removeprefix("lab# "))
        bare.wait_for_log("draining")
        assert job("$ADB shell echo still") == "still" and bare.service("NRestarts") == "0"
        job.finish()
        wait_for(lambda: bare.service("NRestarts") == "1", "the next start")
        Job(lab, client, *flags, binary=hub.root / "usr/bin/adbproxy").says("got").finish()


def test_the_manuals_lines_open_the_sandbox(system):
    system.write("/usr/local/bin/check", f"""#!/bin/sh -e
        id -G >{STATE}/groups
        perl -e 'syscall({MMAP}, 0, 4096, 7, 0x22, -1, 0) != -1 or die "no code at run time"'\n""")
    system("chmod +x /usr/local/bin/check")
    system.set_options(f"--leases {STATE}/leases --check /usr/local/bin/check")
    system.attach(system.lab.add_device(android()))
    job = "adbproxy run --lab 127.0.0.1 --wait 5s -- true"
    assert "no code at run time" in system.run(job, check=False).stdout
    system("mkdir /etc/systemd/system/adbproxy.service.d")
    system.write("/etc/systemd/system/adbproxy.service.d/override.conf",
                 example("adbproxy-lab.7", "[Service]"))
    system("systemctl daemon-reload")
    system.restart()
    system(job)
    assert system("getent group plugdev | cut -d: -f3") in system(f"cat {STATE}/groups").split()


def test_the_adb_server_takes_its_port_back(system):
    system.wait_until_the_unit_serves()
    key = system(f"cat {ADB_KEY}")
    # More often than systemd would restart a unit by default.
    for _ in range(6):
        before = system.service("MainPID", "adb-server")
        system.run("adb kill-server; adb start-server", check=False)
        wait_for(lambda: system.service("MainPID", "adb-server") not in (before, "0"), "a restart")
        system.wait_until_the_unit_serves()
    # Here the stray server is sure to have the port first.
    system("systemctl stop adb-server; adb start-server; systemctl start adb-server")
    system.wait_until_the_unit_serves()
    assert system(f"cat {ADB_KEY}") == key


@pytest.mark.parametrize("line", ['export ADBPROXY_OPTIONS="{}"', " export\tADBPROXY_OPTIONS='{}'",
                                  'ADBPROXY_OPTIONS="{}"\nexport ADBPROXY_OPTIONS',
                                  "ADBPROXY_OPTIONS={}"], ids=range(4))
def test_options_count_as_a_shell_or_systemd_would_have_them(empty_lab, line):
    shipped = empty_lab(f"cat {DEFAULTS}") + "\n"
    empty_lab.write(DEFAULTS, shipped + line.format("-l 0.0.0.0:5038 --lock") + "\n")
    empty_lab(f"chmod 600 {DEFAULTS}")
    empty_lab.restart()
    empty_lab.write(DEFAULTS, shipped)
    assert empty_lab(f"cat /proc/{empty_lab.service('MainPID')}/cmdline").split("\0")[1:-1] == [
        "-l", "0.0.0.0:5038", "--lock"]


def test_the_defaults_take_a_labs_flag_as_it_was_logged_and_a_web_proxy(empty_lab):
    shipped, flag = empty_lab(f"cat {DEFAULTS}") + "\n", f"west=#{'7' * 64}"
    proxy = example("adbproxy-lab.7", "HTTPS_PROXY=")
    empty_lab.write(DEFAULTS, f'{proxy}ADBPROXY_OPTIONS="--listen-tls 5039 --keys {KEYS} '
                              f"-u 5037 --lab '{flag}'\"\n")
    empty_lab.restart()
    empty_lab.write(DEFAULTS, shipped)
    process = f"/proc/{empty_lab.service('MainPID')}"
    assert flag in empty_lab(f"cat {process}/cmdline").split("\0")
    assert proxy.strip() in empty_lab(f"cat {process}/environ").split("\0")
    assert empty_lab("stat -c %a /run/adbproxy.env") == "600"


def test_a_lab_host_after_a_reboot(system):
    lab = system.lab
    client, device = lab.add_host("client"), lab.add_device()
    with pytest.raises(ConnectionRefusedError):
        client.connect(lab.host.ip, 5038)
    system.choose(re.escape(OFFERED[1]))
    system.shut_down()
    system.boot()
    system.wait_until_healthy()
    system.attach(device)

    adb, own, on_device = lab.remote_adb(client), Echo(client), Echo(device.host)
    wait_for(lambda: adb.states() == {device.serial: "device"}, "the device")
    assert adb("shell", "echo hello") == "hello"
    adb("forward", "tcp:8000", on_device.spec)
    adb("reverse", "tcp:7000", own.spec)
    on_device.check(client.connect(lab.host.ip, 8000), 2_000_000)
    own.check(device.host.connect("127.0.0.1", 7000), 2_000_000)
    assert "--admin" in adb.fails("disconnect", device.serial)
    assert system.service("NRestarts") == "0"
    # In a container, systemd passes over the protections that it cannot set up.
    process = f"/proc/{system.service('MainPID')}"
    assert re.search(r"^\S+ / \S+ ro,", system(f"cat {process}/mounts"), re.M)
    assert f"HOME={STATE}" in system(f"cat {process}/environ").split("\0")


def test_reload_reads_the_keys_and_keeps_streams(system):
    lab = system.lab
    alice, bob, device = lab.add_host("alice"), lab.add_host("bob"), lab.add_device()
    first, second = Key(alice).line, Key(bob).line
    system.write(KEYS, first)
    system.set_options(f"--lock --device-ports 0.0.0.0:6100-6199 --keys {KEYS} --tls")
    system.attach(device)
    target, echo = f"{lab.host.ip}:{system.device_port(device)}", Echo(device.host)
    server = AdbServer(alice)
    server.attach(target)
    server.adb("forward", "tcp:8000", echo.spec)
    process = system.service("MainPID")

    with echo.greets(alice.connect("127.0.0.1", 8000)) as stream:
        system.write(KEYS, first + second)
        system("systemctl reload adbproxy")
        system.wait_for_log("reloading")
        AdbServer(bob).attach(target)
        check_echo(stream)
    assert system.service("MainPID") == process


def test_upgrade_keeps_the_options_and_the_port_map(bare):
    bare.install_the_release()
    bare.set_options(WITH_PORTS)
    devices = [bare.lab.add_device() for _ in range(2)]
    ports = []
    for device in devices:
        bare.attach(device)
        ports.append(bare.device_port(device))
    # Without the map, the second device would now get the first port.
    bare(f"adb disconnect {devices[0].serial}")
    options, process = bare(f"cat {DEFAULTS}"), bare.service("MainPID")

    bare(f"dpkg -i --force-confold {bare.bring(DEB)}")
    wait_for(lambda: bare.service("MainPID") not in (process, "0"), "the new program")
    bare.wait_until_healthy()
    bare(f"test /proc/{bare.service('MainPID')}/exe -ef /usr/bin/adbproxy")
    assert bare("dpkg-query -W -f '${Version}' adbproxy") == VERSION
    assert bare(f"cat {DEFAULTS}") == options
    assert bare.device_port(devices[1]) == ports[1]
    bare.attach(devices[0])
    assert bare.device_port(devices[0]) == ports[0]
    server = AdbServer(bare.lab.add_host("client"))
    server.attach(f"{bare.host.ip}:{ports[1]}")
    assert server.adb("shell", "echo hello") == "hello"


def test_an_upgrade_drains_the_last_release(bare):
    lab, new = bare.lab, bare.root / "usr/bin/adbproxy"
    client, device = lab.add_host("client"), lab.add_device(android())

    def runs_the_installed_program():
        exe = f"/proc/{bare.service('MainPID')}/exe"
        return bare.run(f"test {exe} -ef /usr/bin/adbproxy", check=False).returncode == 0
    bare.install_the_release()
    bare.choose(re.escape(OFFERED[1]))
    bare.attach(device)

    job = Job(lab, client, "--lab", lab.host.ip, binary=new)
    gate = lab.folder / "gate"
    job.process.stdin.write(
        f"$ADB shell 'echo up; until [ -e {gate} ]; do sleep .1; done; echo whole'\n".encode())
    assert job.process.stdout.readline() == b"up\n"
    waiter = Job(lab, client, "--lab", lab.host.ip, binary=new).says("number 1")
    bare(f"dpkg -i --force-confold {bare.bring(DEB)}")
    waiter.says("restarts when its running jobs have ended")
    assert not runs_the_installed_program()
    gate.touch()
    assert job.process.stdout.readline() == b"whole\n"
    job.finish()
    assert waiter("$ADB shell echo hello") == "hello"
    assert runs_the_installed_program()
    waiter.finish()


def test_the_sandbox_allows_port_443_scripts_and_the_boot_id_and_no_other_low_port(system):
    lab = system.lab
    client, device = lab.add_host("client"), lab.add_device(android())
    system.write(KEYS, Key(client).line)
    system.write("/usr/local/bin/check", "#!/bin/sh\nadb shell true && "
                 f"grep ^Cap /proc/self/status >{STATE}/checked\n")
    system("chmod +x /usr/local/bin/check")
    system.set_options(f"-l 0.0.0.0:5038 --listen-tls 0.0.0.0:443 --keys {KEYS} "
                       f"--allow {client.ip} --allow 127.0.0.1 "
                       f"--leases {STATE}/leases --check /usr/local/bin/check")
    system.attach(device)
    assert "Permission denied" in lab.remote_adb(client).fails("forward", "tcp:80", "tcp:80")
    pinned = f"{lab.host.ip}:443#" + system.wait_for_log(r":443#([0-9a-f]{64})")[1]
    job = Job(lab, client, "--lab", pinned, binary=system.root / "usr/bin/adbproxy")
    assert job("$ADB shell echo hello") == "hello"
    assert re.search(r"CapPrm:\s0+\nCapEff:\s0+\n", system(f"cat {STATE}/checked"))
    # A container has a boot id of its own, but in Debian 12 the unit's /proc shows the machine's.
    boot_id = Path("/proc/sys/kernel/random/boot_id")
    assert re.search("&boot=([^&]+)", system(f"cat {STATE}/leases"))[1] in (
        system(f"cat {boot_id}"), boot_id.read_text().strip())
    job.finish()


def test_the_package_leaves_an_operators_own_adb_server_alone(bare):
    bare.start_own_adb_server()
    theirs = bare.adb_server()
    bare.install(DEB)
    assert bare.adb_server() == theirs
    for command in ("systemctl enable --now adb-server", "apt remove -y adbproxy",
                    "apt purge -y adbproxy"):
        bare(command)
        assert bare.adb_server() == theirs, command


def test_from_an_operators_own_adb_server_to_the_packages(bare):
    bare.start_own_adb_server()
    key = bare(f"cat {ADB_KEY}")
    bare.install(DEB)
    assert bare(f"cat {DEFAULTS}") == (ROOT / "tools/debian/adbproxy.default").read_text().strip()
    bare(f"rm {OWN_UNIT}; systemctl reenable adb-server; systemctl restart adb-server")
    bare.wait_until_the_unit_serves()
    assert bare.service("FragmentPath", "adb-server").endswith("/lib/systemd/system/"
                                                               "adb-server.service")
    assert bare(f"cat {ADB_KEY}") == key
    # The next upgrade neither restarts nor disables it.
    process = bare.service("MainPID", "adb-server")
    bare(f"dpkg -i {bare.bring(DEB)}")
    assert bare.service("MainPID", "adb-server") == process
    assert bare.service("UnitFileState", "adb-server") == "enabled"


def test_remove_keeps_the_state_and_purge_leaves_only_the_devices_key(system):
    system.set_options(WITH_PORTS)
    device = system.lab.add_device()
    system.attach(device)
    system.device_port(device)
    system("apt remove -y adbproxy")
    assert not system.host.listens_on(5038) and not system.host.listens_on(5037)
    assert device.serial in system(f"cat {STATE}/ports") and system.exists(DEFAULTS)
    system("apt purge -y adbproxy")
    assert system("find / -xdev -name '*adbproxy*' -not -path '/srv/*'") == ""
    assert system("find /etc /usr/lib/systemd /var/lib/systemd -name 'adb-server*'") == ""
    assert system.exists(ADB_KEY)


def test_the_address_may_appear_long_after_boot(system):
    late = "10.9.0.200"
    system.write(DEFAULTS, f'ADBPROXY_OPTIONS="-l {late}:5038"\n')
    system.shut_down()
    system.boot()

    def tried_for_eight_seconds():
        assert system.service("ActiveState") != "failed", "systemd gave up"
        return int(system.service("NRestarts")) >= 8  # they are a second apart
    wait_for(tried_for_eight_seconds, "eight restarts")
    system.host.ip_commands(f"addr add {late}/24 dev eth0")
    system.wait_until_healthy(late)


def test_a_bad_option_is_not_tried_again(system):
    system.write(DEFAULTS, 'ADBPROXY_OPTIONS="--no-such-flag"\n')
    assert system.run("systemctl restart adbproxy", check=False).returncode != 0
    assert system.service("ActiveState") == "failed"


def test_the_portable_program_needs_nothing_installed(bare):
    bare(f"tar -xf {bare.bring(ROOT / f'build/{PACKAGE}.tar.gz')} -C /opt")
    assert "libuv" not in bare("ldconfig -p")
    bare(f"systemd-run --uid=nobody --service-type=notify /opt/{PACKAGE}/bin/adbproxy "
         "-u localhost:5037")
    assert bare.get("/status")[0] == 200


@pytest.mark.parametrize("options", OFFERED, ids=range(1, len(OFFERED) + 1))
def test_each_offered_line_starts(empty_lab, options):
    empty_lab.choose(re.escape(f'"{options}"'))
    if "--leases" in options:
        done = empty_lab.run("adbproxy run --lab 127.0.0.1 -- true", check=False)
        assert done.returncode == 75, done.stdout
    if "--listen-tls" in options:
        announced = r"--lab \S+:5039#([0-9a-f]{64})"
        fingerprint = empty_lab.wait_for_log(announced)[1]
        assert empty_lab.host.listens_on(5039) and empty_lab.exists(f"{STATE}/.android/adbkey")
        empty_lab.restart()
        assert empty_lab.wait_for_log(announced)[1] == fingerprint
    assert empty_lab.service("ActiveState") == "active"
