import pytest

from testlab import wait_for
from wire import Client, Echo

RECORD = ('printf "%s|" "$@" "$ADBPROXY_SERIAL" "$ADBPROXY_CLIENT" "$ADBPROXY_LOCAL" '
          '"$ADBPROXY_REMOTE" "$ADBPROXY_LISTENER" "$ADBPROXY_RULE" >> "$HOME/events"\n'
          'echo >> "$HOME/events"\n')


def start_with_hook(lab, script):
    hook = lab.folder / "the hook"
    hook.write_text(f"#!/bin/sh\n{RECORD}{script}\n")
    hook.chmod(0o755)
    return lab.start_proxy("--hook", hook)


def events(lab):
    return [line.split("|")[:-1] for line in (lab.host.home / "events").read_text().splitlines()]


def test_the_hook_hears_of_each_rule(lab, site):
    proxy = start_with_hook(lab, "")
    adb, echo = lab.remote_adb(site.alice), Echo(site.alice)
    odd = "localabstract:$(touch x) `a` \"'"
    adb("forward", "tcp:8000", odd)
    adb("forward", "tcp:8000", "tcp:2")
    adb("reverse", "tcp:7000", echo.spec)
    echo.check(site.device.host.connect("127.0.0.1", 7000))
    site.server.detach(site.serial)
    wait_for(lambda: len(events(lab)) == 6)
    proxy.stop()

    who, listener = [site.serial, site.alice.ip], f"{lab.host.ip}:8000"
    assert events(lab)[:3] == [["add", "forward", *who, "tcp:8000", odd, listener, "1"],
                               ["remove", "forward", *who, "tcp:8000", odd, listener, "1"],
                               ["add", "forward", *who, "tcp:8000", "tcp:2", listener, "2"]]
    added = events(lab)[3]
    assert added[:6] == ["add", "reverse", *who, echo.spec, "tcp:7000"]
    assert added[6].startswith("127.0.0.1:")
    assert ["remove", *added[1:]] in events(lab)[4:]


def test_a_failure_undoes_the_rule_and_keeps_the_old_one(lab, site):
    start_with_hook(lab, 'case "$1 $ADBPROXY_LOCAL $ADBPROXY_REMOTE" in add*tcp:13*)\n'
                         'printf "not this port\\r\\nsorry\\r\\n" >&2; exit 3;; esac')
    adb = lab.remote_adb(site.alice)
    own, on_device = Echo(site.alice, port=8081), Echo(site.device.host, port=8082)
    adb("forward", "tcp:8000", on_device.spec)
    adb("reverse", "tcp:7000", own.spec)
    for kind, source in [("forward", "tcp:8000"), ("forward", "tcp:8001"), ("reverse", "tcp:7000"),
                         ("reverse", "tcp:7001")]:
        assert "exit status 3: not this port / sorry\n" in adb.fails(kind, source, "tcp:13")
    assert not lab.host.listens_on(8001) and not site.device.host.listens_on(7001)
    on_device.check(site.alice.connect(lab.host.ip, 8000))
    own.check(site.device.host.connect("127.0.0.1", 7000))

    with site.device.host.listen(port=7002):
        adb.fails("reverse", "tcp:7002", own.spec)
    wait_for(lambda: [event[0] for event in events(lab)[-2:]] == ["add", "remove"])


def test_it_may_print_the_target(lab, site):
    plumbing = Echo(lab.host, ip="127.0.0.1")
    start_with_hook(lab, '[ "$ADBPROXY_LOCAL" = tcp:1 ] && echo %s || echo Done.' % plumbing.spec)
    adb = lab.remote_adb(site.alice)
    adb("reverse", "tcp:7000", "tcp:1")
    plumbing.check(site.device.host.connect("127.0.0.1", 7000))
    assert adb("reverse", "--list").endswith("tcp:7000 tcp:1")
    assert "the hook printed 'Done.'" in adb.fails("reverse", "tcp:7001", "tcp:2")


def test_a_missing_hook_is_named(lab, site):
    lab.start_proxy("--hook", "/missing")
    assert "/missing: No such file" in lab.remote_adb(site.alice).fails("forward", "tcp:0", "tcp:1")


@pytest.mark.slow
def test_a_hung_hook_holds_up_only_its_client(lab, site):
    start_with_hook(lab, '[ "$ADBPROXY_REMOTE" != tcp:13 ] || yes')
    hung = Client(site.alice, lab.host.ip).open("host:transport-any")
    hung.sendall(b"001chost:forward:tcp:8000;tcp:13")
    wait_for((lab.host.home / "events").exists)
    assert lab.remote_adb(site.bob)("forward", "tcp:8001", "tcp:1") == "8001"
    assert b"the hook did not finish in 10 s" in hung.makefile("rb").read()
    assert not lab.host.listens_on(8000)
