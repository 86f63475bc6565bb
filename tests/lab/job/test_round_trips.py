"""What `run` answers by itself to save a round trip loses no byte and hides no failure."""
import contextlib
import signal
import socket

import pytest

from cutter import Cutter
from jobs import Job
from testlab import wait_for
from tls_lab import start_tls_lab
from wire import Client, noise, push_bytes, read, read_all, sync_request

QUIT = sync_request(b"QUIT", b"")


class QuitSwallower(Cutter):
    """The device never hears a QUIT, and so never closes."""
    swallowed = 0

    def pump(self, source, sink, budget):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                if data.endswith(QUIT):
                    self.swallowed += 1
                    return
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)


@pytest.fixture(params=[[], ["--cache", "64M"]], ids=["tls", "cache"])
def far_job(lab, site, request):
    """Gives the lab's proxy, and a function that opens `sync:` under a job."""
    far = start_tls_lab(lab, [site.alice], "--leases", lab.folder / "leases", *request.param)
    job = Job(lab, site.alice, "--lab", far.pinned)
    port, serial = job("echo $ANDROID_ADB_SERVER_PORT $ANDROID_SERIAL").split()
    yield far, lambda: Client(site.alice, "127.0.0.1", int(port)).service("sync:", serial)
    job.finish()


@pytest.mark.parametrize("flags", ["", "-Z", "-z brotli"])
def test_the_real_adb_does_not_wait_for_the_devices_close(lab, site, flags):
    middle = QuitSwallower(lab.host, 6000, ("127.0.0.1", 5037))
    lab.start_proxy("-u", 6000, "--leases", lab.folder / "leases")
    (file := lab.folder / "file").write_bytes(data := noise(5000))
    job = Job(lab, site.alice, "--lab", lab.host.ip)
    assert job(f"timeout 30 $ADB push {flags} {file} {file}2 >/dev/null; echo $?") == "0"
    assert job(f"timeout 30 $ADB pull {flags} {file}2 {file}3 >/dev/null; echo $?") == "0"
    wait_for(lambda: middle.swallowed == 2, "both QUITs")
    job.finish()
    assert (lab.folder / "file3").read_bytes() == data


def test_a_whole_push_is_closed_while_the_lab_is_frozen(lab, far_job):
    far, open_sync = far_job
    with open_sync() as sync:
        sync.sendall(b"".join(push_bytes(lab.folder / "file", noise(300_000))))
        assert read(sync, 8)[:4] == b"OKAY"
        far.signal(signal.SIGSTOP)
        sync.sendall(QUIT)
        assert read_all(sync) == b""
        far.signal(signal.SIGCONT)
    assert (lab.folder / "file").read_bytes() == noise(300_000)


def test_a_quit_that_comes_ahead_of_the_replies_loses_none(lab, far_job):
    (file := lab.folder / "file").write_bytes(data := noise(6 << 20))
    with far_job[1]() as sync:
        sync.sendall(sync_request(b"RECV", bytes(file)) * 2 + QUIT)
        for _ in range(2):
            got = bytearray()
            while (head := read(sync, 8))[:4] == b"DATA":
                got += read(sync, int.from_bytes(head[4:], "little"))
            assert head[:4] == b"DONE" and got == data
        assert read_all(sync) == b""
    with far_job[1]() as sync:
        sync.sendall(b"".join(push_bytes(file / "below", b"text")) + QUIT)
        assert read_all(sync).startswith(b"FAIL")


def test_a_small_push_waits_for_no_answer_of_the_cache(lab, site):
    far = lab.start_proxy("--leases", lab.folder / "leases", "--cache", "64M")
    job = Job(lab, site.alice, "--lab", lab.host.ip)
    for size, is_kept in ((39_000, False), (1_000_000, True)):
        (file := lab.folder / "file").write_bytes(noise(size))
        assert job(f"$ADB push {file} {file}2 >/dev/null; echo $?") == "0"
        assert (lab.folder / "file2").read_bytes() == noise(size)
        assert (b"\nadbproxy_cache_bytes 0\n" not in far.get("/metrics")[1]) == is_kept
    job.finish()
