"""What the tests of a job's status share."""
import re


def after(gate):
    return f"until [ -e {gate} ]; do sleep .05; done"


def last_line(job):
    return job.log.splitlines()[-1]


def blames(job, cause, own, serial):
    assert job.status() == 75, job.log
    assert re.fullmatch(rf"adbproxy: \S*{re.escape(serial)}: {re.escape(cause)}.*; "
                        rf"the command's own status was {own}\b.*", last_line(job)), job.log
