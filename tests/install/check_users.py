"""Port 5037 for real users, and for a job that changes its ids. See `make test-install`."""
import shutil
import tempfile

import pytest

from jobs import Job, android
from port_5037 import DOCKER, devices_at

pytestmark = pytest.mark.plain_only


def as_user(user):
    return ("setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups")


def test_each_users_job_has_its_own_port_5037_beside_an_adb_server(lab, east):
    for _ in range(3):
        lab.plug(lab.add_device(android()))
    east.start()
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        lab.host.run("chmod", "755", folder)
        binary = shutil.copy(lab.binary, folder)

        def job_of(user, wrapper=(), inside=()):
            job = Job(lab, lab.host, east.flag, binary=binary, wrapper=wrapper, cwd=folder,
                      command=(*inside, "sh"))
            assert job("id -u") == str(user)
            return job
        jobs = [job_of(1001, as_user(1001)), job_of(1002, as_user(1002)),
                job_of(1003, inside=as_user(1003)), job_of(1004, DOCKER, as_user(1004))]
    for job in jobs:
        assert job(devices_at()) == job("echo $ANDROID_SERIAL device")
        job.finish()
