"""Logs and traces."""
import re
import subprocess

import pytest

from testlab import wait_for
from wire import Client, check_echo


def test_log_levels(lab, site):
    def log_of(*flags):
        proxy = lab.start_proxy(*flags)
        client = Client(site.alice, lab.host.ip)
        client.picked("host:forward:tcp:8000;tcp:1")
        client.picked("host:killforward:tcp:8000")
        client.picked("exec:echo hello")
        client.picked("tcp:9")
        client.reply("host:disconnect:")
        proxy.stop()
        return proxy.log
    who = f"{site.alice.ip} on {site.serial}"
    usual = log_of()
    for line in (f"device {site.serial} came", f"{who}: added forward tcp:8000 -> tcp:1",
                 f"{who}: removed forward tcp:8000 -> tcp:1 (as asked)",
                 f"warning: refused {site.alice.ip}: 'disconnect' affects everyone's devices"):
        assert line in usual
    assert "hello" not in usual
    verbose = log_of("-v")
    assert re.search(rf"#3 {who}: exec:echo hello: 0 bytes in, 10 out, \d+\.\d+ s, "
                     "closed by the device", verbose)
    assert re.search(r"tcp:9: .* FAIL", verbose)


def test_quiet_and_journal_forms(lab):
    def start(*command):
        log = lab.folder / f"log{len(lab.host.processes)}"
        process = lab.host.start(*command, log=log)
        wait_for(lambda: "upstream is down" in log.read_text())
        process.terminate()
        assert process.wait(60) == 0
        return log.read_text().splitlines()
    assert len(start(lab.binary, "-q")) == 1
    lines = start("sh", "-c", 'JOURNAL_STREAM=$(stat -Lc %d:%i /dev/stderr) exec "$0"', lab.binary)
    assert lines[0] == "<6>listening on 127.0.0.1:5038" and lines[1].startswith("<4>upstream")


def test_trace(lab, site):
    proxy = lab.start_proxy("--trace")
    client = Client(site.alice, lab.host.ip)
    with client.open("host:tport:any") as sock:
        sock.recv(8)
        client.ask(sock, "exec:cat")
        sock.sendall(b"Hello\0")
        sock.recv(6)
        check_echo(sock, 100_000)
    client.reply("host:version")
    client.reply("host:pair:123456:127.0.0.1:1")
    proxy.stop()
    lines = [line[20:] for line in proxy.log.splitlines()]
    assert [line for line in lines if line.startswith("#1 ")][:7] == [
        f"#1 connection for {site.alice.ip}", "#1 > host:tport:any", "#1 < OKAY transport id 1",
        "#1 > exec:cat", "#1 < OKAY", f"#1 > 0000  {'48 65 6c 6c 6f 00':48} |Hello.|",
        f"#1 < 0000  {'48 65 6c 6c 6f 00':48} |Hello.|"]
    assert len(lines) < 40 and '"0029"' in proxy.log and "123456" not in proxy.log


@pytest.mark.parametrize("reader", ["stalled", "closed"])
def test_a_stuck_log_reader_stops_nothing(lab, site, reader):
    process = lab.host.start(lab.binary, "-l", "5038", "--trace", stderr=subprocess.PIPE)
    assert b"listening" in process.stderr.readline()
    if reader == "closed":
        process.stderr.close()
    client = Client(lab.host, "127.0.0.1")
    for _ in range(300):
        assert client.reply("host:" + "x" * 900).startswith(b"FAIL")
    metrics = lab.host.run("curl", "-s", "127.0.0.1:5038/metrics").stdout
    assert b"\nadbproxy_log_lines_lost_total " in metrics and b"lost_total 0" not in metrics
    if reader == "stalled":
        assert any(b"log lines were lost" in line for line in process.stderr)
    process.terminate()
    assert process.wait(60) == 0
