"""A job loses no byte at its end, and a shell that was cut is no success."""
import signal
import subprocess

import pytest

from jobs import Job, job_environment
from testlab import Adb, wait_for
from tls_lab import start_tls_lab
from ways import Way, every_way, on_ways
from wire import noise, read_all

DATA = noise(6 << 20)  # more than the sockets on the way hold
# More than adbd takes for a program that does not read, which can be three packets of 1 MiB.
HELD_BACK = 4 << 20


def direct(lab, client):
    return lab.start_proxy("--leases", lab.folder / "leases"), lab.host.ip


def tls_and_cache(lab, client):
    far = start_tls_lab(lab, [client], "--leases", lab.folder / "leases", "--cache", "64M")
    return far, far.pinned


def hub(lab, client):
    far, address = direct(lab, client)
    middle = lab.add_host("hub")
    lab.start_proxy("--lab", f"east={address}", "--leases", lab.folder / "hub-leases", host=middle)
    return far, middle.ip


every_hop = on_ways(direct, hub, tls_and_cache)


def script(lab, site, address, text):
    return Job(lab, site.alice, "--lab", address, command=("sh", "-c", text))


def after(gate):
    return f"until [ -e {gate} ]; do sleep .05; done"


def upload_behind(lab, site, address, gate, size):
    """Gives a job whose command has ended, while the device has not begun to read."""
    sent = lab.folder / "sent"
    sent.write_bytes(DATA[:size])
    job = script(lab, site, address,
                 f"$ADB exec-in '{after(gate)}; cat > {lab.folder}/got' < {sent}")
    return job.says("waiting for the device to take")


def arrives(file, data):
    wait_for(lambda: file.exists() and file.read_bytes() == data, f"all bytes in {file}")


@every_hop
def test_an_upload_arrives_although_its_client_has_left(lab, site, way):
    far, address = way(lab, site.alice)
    job = upload_behind(lab, site, address, lab.folder / "gate", HELD_BACK)
    assert far.status()["leases"]
    (lab.folder / "gate").touch()
    assert job.status() == 0, job.log
    arrives(lab.folder / "got", DATA[:HELD_BACK])


@every_hop
def test_a_slow_device_gets_all_of_a_long_upload(lab, site, way):
    """adb's close then waits behind bytes in its own kernel."""
    (lab.folder / "sent").write_bytes(DATA * 4)
    slowly = f"for i in $(seq 48); do head -c 524288; sleep .05; done > {lab.folder}/got"
    job = script(lab, site, way(lab, site.alice)[1], f"$ADB exec-in '{slowly}' < {lab.folder}/sent")
    assert job.status() == 0, job.log
    arrives(lab.folder / "got", DATA * 4)


@every_hop
def test_output_that_nobody_reads_does_not_end_the_wait(lab, site, way):
    address = way(lab, site.alice)[1]
    speak, gate, sent = (lab.folder / name for name in ("speak", "gate", "sent"))
    sent.write_bytes(DATA[:HELD_BACK])
    job = script(lab, site, address, f"$ADB exec-in '{after(speak)}; head -c 1000000 /dev/zero; "
                                     f"{after(gate)}; cat > {lab.folder}/got' < {sent}")
    job.says("waiting for the device to take")
    speak.touch()
    with pytest.raises(subprocess.TimeoutExpired):
        job.process.wait(2)
    gate.touch()
    assert job.status() == 0, job.log
    arrives(lab.folder / "got", DATA[:HELD_BACK])


@pytest.mark.slow
@pytest.mark.plain_only
def test_a_device_that_takes_nothing_is_given_up(lab, site):
    job = upload_behind(lab, site, direct(lab, site.alice)[1], lab.folder / "never", HELD_BACK)
    assert job.process.wait(200) == 75 and "may not have reached" in job.log


def test_a_forward_that_is_still_opening_is_delivered(lab, site):
    job = Job(lab, site.alice, "--lab", direct(lab, site.alice)[1]).says("got")
    with site.device.host.listen(port=9000) as listener:
        assert job("$ADB forward tcp:8000 tcp:9000") == "8000"
        site.device.process.send_signal(signal.SIGSTOP)
        with site.alice.connect("127.0.0.1", 8000) as sock:
            sock.sendall(b"last words")
        job.process.stdin.close()
        job.says("waiting for the device to take")
        site.device.process.send_signal(signal.SIGCONT)
        assert read_all(listener.accept()[0]) == b"last words"
    assert job.status() == 0


@pytest.mark.parametrize("way", [direct, tls_and_cache])
def test_an_upload_that_is_cut_fails_the_job(lab, site, way):
    far, address = way(lab, site.alice)
    # Small buffers keep the lab's kernel from taking it all, and delivering it after the crash.
    lab.host.run("sh", "-c", "echo 4096 16384 65536 > /proc/sys/net/ipv4/tcp_wmem")
    job = upload_behind(lab, site, address, lab.folder / "never", HELD_BACK)
    far.crash()
    far.start()
    assert job.says("data may be lost").status() == 75


@every_way
def test_an_upload_whose_last_packet_the_device_never_got_fails_the_job(lab, way):
    def server_has_an_end_to_read():
        return lab.host.run("ss", "-Htn", "state", "close-wait", "sport", "5037").stdout
    lab.start_server()
    route, got = Way(lab, lab.add_host("runner"), way), lab.folder / "got"
    job = route.job(f"$ADB exec-in 'cat >{got}'")
    job.process.stdin.write(b"first")
    arrives(got, b"first")
    # The server reads the bytes and their end at once, and then waits for no word from the device.
    lab.devices[0].process.send_signal(signal.SIGSTOP)
    lab.server.process.send_signal(signal.SIGSTOP)
    job.process.stdin.write(b"last")
    job.process.stdin.close()
    wait_for(server_has_an_end_to_read)
    lab.server.process.send_signal(signal.SIGCONT)
    wait_for(lambda: not server_has_an_end_to_read())
    lab.unplug(lab.devices[0])
    assert job.says("data may be lost").status() == 75


@pytest.mark.parametrize("command", ["exec-out", "exec-in"])
@pytest.mark.parametrize("ending", ["stop", "crash"])
def test_a_raw_stream_that_is_cut_fails_the_job_although_adb_exits_with_0(lab, site, command,
                                                                          ending):
    far, address = tls_and_cache(lab, site.alice)
    begun, gate = lab.folder / "begun", lab.folder / "gate"
    job = script(lab, site, address, f"(echo one; {after(gate)}; echo two) | "
                                     f"$ADB {command} 'touch {begun}; sleep 999'; echo gave $? >&2")
    wait_for(begun.exists)
    far.status()  # by which it has passed the OKAY on
    getattr(far, ending)()
    far.start()
    gate.touch()
    assert job.says("gave 0").says("data may be lost").status() == 75


@every_hop
def test_a_raw_stream_that_either_end_leaves_early_is_no_cut(lab, site, way):
    script(lab, site, way(lab, site.alice)[1],
           "timeout 1 $ADB exec-out yes >/dev/null; $ADB exec-out true; "
           "timeout 1 $ADB exec-out sleep 999; echo one | $ADB exec-in 'head -n 1'; "
           "head -c 30000000 /dev/zero | $ADB exec-in 'head -c 1'; true").finish()


def test_a_signal_ends_the_wait(lab, site):
    far, address = direct(lab, site.alice)
    job = upload_behind(lab, site, address, lab.folder / "never", HELD_BACK)
    job.process.terminate()
    assert job.status() == 75 and not far.status()["leases"]


def test_leftovers_delay_nothing(lab, site):
    """The device never ends these streams, so a job that waited for one would not end."""
    job = Job(lab, site.alice, "--lab", direct(lab, site.alice)[1]).says("got")
    for number, leftover in enumerate([
            "$ADB shell '{}; while sleep .1; do echo log; done'", "$ADB exec-out '{}; sleep 999'",
            "(echo one; sleep 999) | $ADB exec-in '{}; cat >/dev/null'",
            "yes | $ADB exec-in '{}; sleep 999'", "yes | $ADB exec-in '{}; cat >/dev/null'"]):
        started = lab.folder / f"started{number}"
        job(f"({leftover.format(f'touch {started}')}) >/dev/null 2>&1 & true")
        wait_for(started.exists)
    job.finish()
    assert "may not have reached" not in job.log


@every_hop
@pytest.mark.parametrize("ending", ["stop", "crash"])
def test_a_shell_fails_when_its_lab_goes(lab, site, way, ending):
    far, address = way(lab, site.alice)
    job = script(lab, site, address, "$ADB shell 'echo begun >&2; sleep 999; exit 1'")
    job.says("begun")
    getattr(far, ending)()
    far.start()
    assert job.says("adbproxy: the shell was cut").says("own status was 255").status() == 75


@pytest.mark.parametrize("version", [29, 34])
@pytest.mark.parametrize("cause", ["device", "own proxy", "lease"])
def test_a_shell_that_is_cut_in_mid_output_keeps_its_bytes_right(lab, site, cause, version):
    far = direct(lab, site.alice)[0]
    near = lab.start_client_proxy(site.alice)
    shell = Adb(site.alice, version=version).start(
        "shell", "yes" if cause != "own proxy" else "yes | head -n 50000; sleep 999",
        stdout=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0)
    output = b""
    while len(output) < 100_000:
        output += shell.stdout.read(100_000)
    if cause == "device":
        site.device.stop()
    elif cause == "own proxy":
        near.stop()
    else:
        site.bob.run(lab.binary, "run", "--lab", lab.host.ip, "true", env=job_environment())
    rest, errors = shell.communicate(timeout=60)
    assert shell.returncode == 255 and errors.count(b"adbproxy: the shell was cut: ") == 1, far.log
    assert (output + rest).replace(b"y\n", b"") in (b"", b"y")
