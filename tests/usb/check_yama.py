"""A job's own port 5037 where a process may trace only its descendants, as on Ubuntu."""
import pytest

from rack import ECHO_PORT, Job

SCOPE = "/proc/sys/kernel/yama/ptrace_scope"
AS_USER = "HOME=$PWD setpriv --reuid=nobody --regid=nogroup --clear-groups"
# With no environment, adb dials 127.0.0.1:5037.
ASK = "env -i /opt/adb34/adb devices; env -i /opt/adb34/adb shell getprop name"
ANSWER = "List of devices attached\nTWO\tdevice\n\ntwo"


@pytest.fixture
def job(rack):
    """An ordinary user's, on the lab's own host, whose adb server has two phones."""
    rack.add_phone("one", 1)
    rack.add_phone("two", 2)
    rack.start_server()
    rack.start_proxy("--leases leases")
    rack.wait_for_devices("device", "device")
    before = rack(f"cat {SCOPE}; echo 1 >{SCOPE}")
    yield Job(rack, "--lab lab --want serial=TWO", wrapper=AS_USER)
    rack(f"echo {before} >{SCOPE}")


def test_a_users_job_and_its_daemon_reach_the_jobs_phone_at_5037(rack, job):
    assert job("id -un") == "nobody"
    assert job(ASK) == ANSWER

    rack.serve_echo()
    rack.write("daemon", f"""#!/bin/sh
        read -r _ <first; {{ {ASK}; }} >asked.new 2>&1; mv asked.new asked
        read -r _ <second; echo alive | socat -t 60 - TCP:127.0.0.1:{ECHO_PORT} >echoed.new 2>&1
        mv echoed.new echoed\n""", 755)
    # By the time that this returns, both of the daemon's ancestors have ended.
    job("mkfifo first second; setsid --wait sh -c './daemon </dev/null >/dev/null 2>&1 &'")
    rack("echo >first")
    rack.wait_until("test -e asked")
    assert rack("cat asked") == ANSWER
    assert rack.server.running() and rack("adb devices").count("\tdevice") == 2

    # The daemon keeps its network after the job.
    assert job.finish() == 0
    rack("echo >second")
    rack.wait_until("test -e echoed")
    assert rack("cat echoed") == "alive"
