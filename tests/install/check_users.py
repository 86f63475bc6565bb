"""Port 5037 between real users without privileges. See `make test-install`."""
import shutil
import sys
import tempfile

import pytest

from jobs import Job, android

pytestmark = pytest.mark.plain_only
DIAL = ("import socket; s = socket.create_connection(('127.0.0.1', 5037)); "
        "s.send(b'000chost:devices'); print(s.makefile().read())")


def test_a_users_jobs_share_the_port_and_another_users_is_refused(lab, east):
    for _ in range(2):
        lab.plug(lab.add_device(android()))
    east.start()
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        lab.host.run("chmod", "755", folder)
        binary = shutil.copy(lab.binary, folder)

        def job_of(user):
            wrapper = ("setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups")
            job = Job(lab, east.alice, east.flag, binary=binary, wrapper=wrapper, cwd=folder)
            assert job("id -u") == str(user)
            return job
        first, second, other = job_of(1001), job_of(1001), job_of(1002)
    dial = f'{sys.executable} -IS -c "{DIAL}"'
    for job in (first, second) * 3:
        assert job(dial)[8:] == job("echo $ANDROID_SERIAL device")
    assert "something else has port 5037" in other.log
    assert "held for the jobs of another user" in other(dial)
    for job in (first, second, other):
        job.finish()
