"""Behind a hub, no job can cost another its streams or the hub its memory."""
import contextlib
import itertools
import resource
import socket

import pytest

from jobs import Job
from links import LinkClient
from testlab import wait_for
from tls_lab import join, start_hub
from ways import Way, on_ways
from wire import Client, Echo, Refused, check_echo, frame, read


def client_of(job, runner):
    return Client(runner, "127.0.0.1", int(job.says("got")("echo $ANDROID_ADB_SERVER_PORT")))


def with_usual_file_limit(server):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, (1024, hard))


def open_until_refused(words, open_one):
    held = []
    with pytest.raises(Refused, match=words):
        for _ in range(1000):
            held.append(open_one())
    return held


@on_ways("plain", "tls", "hub", "joined")
def test_a_greedy_job_leaves_streams_to_the_others(lab, way):
    with_usual_file_limit(lab.start_server(2))
    route = Way(lab, lab.add_host("runner"), way)
    greedy, modest = (route.job("sh", "--want", f"serial=*{each.serial}") for each in lab.devices)
    client, listener = client_of(greedy, route.runner), lab.devices[0].host.listen()
    listener.listen(1000)
    held = open_until_refused("too many connections for one job",
                              lambda: client.service(f"tcp:{listener.getsockname()[1]}"))
    assert 200 < len(held) <= 240
    assert modest.says("got")("for i in $(seq 20); do $ADB shell echo x & done | wc -l") == "20"
    modest.finish()


def test_a_device_that_dials_a_reverse_without_end_leaves_streams_to_the_others(lab):
    lab.start_server(2)
    route = Way(lab, lab.add_host("runner"), "joined", "--max-connections", 64)
    greedy, modest = (route.job("sh", "--want", f"serial=*{each.serial}") for each in lab.devices)
    echo, held = Echo(route.runner, ip="127.0.0.1"), []
    greedy.says("got")(f"$ADB reverse tcp:7000 {echo.spec}")
    with pytest.raises((EOFError, ConnectionResetError)):
        for _ in range(64):
            held.append(echo.greets(lab.devices[0].host.connect("127.0.0.1", 7000)))
    assert 8 <= len(held) <= 24
    assert modest.says("got")("$ADB shell echo room") == "room"


def test_a_hub_joins_and_stays_while_others_have_all_of_a_labs_connections(lab, east):
    hub = start_hub(lab, east.bob, [east.alice], "--leases", lab.folder / "hub")
    hub.stop()
    far = join(lab, hub, "--leases", east.file, "--max-connections", 16, "-l",
               f"{lab.host.ip}:5038")
    held = [open_until_refused("too many", lambda: Client(host, lab.host.ip).open(
        "host:track-devices")) for host in (east.alice, east.bob)]
    hub.start()
    job = Job(lab, east.alice, "--lab", hub.pinned).says("got")
    assert "too many connections" in job("$ADB shell true")
    assert hub.status()["upstreams"][0]["up"]
    held.clear()
    wait_for(lambda: job("$ADB shell echo room") == "room")
    assert far.log.count("joined the hub") == 1


@pytest.mark.slow
@pytest.mark.plain_only
def test_unread_uploads_and_unfinished_requests_stay_within_a_hubs_memory(lab):
    lab.start_server(4)
    runner = lab.add_host("runner")
    hub = start_hub(lab, lab.add_host("hub"), [runner], "--leases", lab.folder / "hub-leases",
                    wrapper=["prlimit", f"--data={192 << 20}"])
    join(lab, hub, "--leases", lab.folder / "leases")
    *clients, modest = [
        client_of(Job(lab, runner, "--lab", hub.pinned, "--want", f"serial=*{each.serial}"), runner)
        for each in lab.devices]
    uploads, listeners = [], [each.host.listen() for each in lab.devices[:3]]
    for client, listener in zip(clients, listeners):
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        with contextlib.suppress(Refused):
            for _ in range(40):
                uploads.append(client.service(f"tcp:{listener.getsockname()[1]}"))
                uploads[-1].setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 16)
                uploads[-1].setblocking(False)
    totals, data = [], bytes(1 << 20)

    def stand_still():
        for sock in uploads:
            with contextlib.suppress(BlockingIOError):
                sock.send(data)
        totals.append(hub.status()["traffic"]["bytes_in"])
        return len(totals) > 20 and totals[-20] == totals[-1] > 0
    wait_for(stand_still, "the uploads to stall", 200)
    unfinished = [hub.host.connect("127.0.0.1", 5038) for _ in range(600)]
    for sock in unfinished:
        sock.sendall(frame("x" * 0xffff)[:-1])
    assert read(unfinished[-1], 4) == b"FAIL"
    hub.wait_for_log("memory budget of 64 MiB")
    echo = Echo(lab.devices[3].host)
    check_echo(echo.greets(modest.service(echo.spec)), 1_000_000)
    assert len(uploads) >= 100 and hub.figure("VmHWM") < 96 << 10


@pytest.mark.plain_only
def test_waiters_leave_memory_to_running_jobs(lab, east):
    lab.start_proxy("--leases", east.file, wrapper=["prlimit", f"--data={96 << 20}"])
    job = east.job().says("got")
    client, numbers = LinkClient(Client(east.bob, lab.host.ip)), itertools.count()
    waiters = open_until_refused("memory budget of 32 MiB", lambda: client.open(
        f"host:adbproxy:1:leases:{next(numbers):032x}"))
    assert len(waiters) > 300 and job("$ADB shell echo room") == "room"
