"""Checks that the product's own timers would otherwise tie to the machine's speed."""
import subprocess
import time

from testlab import wait_for
from testlab.hosts import PATIENCE


def unless_late(seconds, check):
    """Calls `check`, whose outcome the product promises only within a deadline of `seconds`.

    A failure counts at once if it came sooner than that. A later one shows only that the machine
    was busy, so the check is repeated, and it must still pass once.
    """
    give_up = time.monotonic() + PATIENCE
    while True:
        start = time.monotonic()
        try:
            return check()
        except (AssertionError, ConnectionError, EOFError, subprocess.TimeoutExpired):
            if time.monotonic() - start < seconds or start > give_up:
                raise


def wait_until_all_up(proxy):
    """A proxy waits for its labs for only a second, and then answers for those that are up."""
    wait_for(lambda: all(upstream["up"] for upstream in proxy.status()["upstreams"]), "all labs")
    return proxy


def wait_until_saved(proxy):
    """A grant waits only two seconds for the disk."""
    file = proxy.command[proxy.command.index("--leases") + 1]
    wait_for(lambda: all(lease["id"] in file.read_text() for lease in proxy.status()["leases"]),
             "the leases to be saved")


def check_not_repeated(proxy, warning, start):
    """Each ten seconds since `start` may have the warning once, and a count of its repeats."""
    assert 0 < proxy.log.count(warning) <= 2 * (1 + (time.monotonic() - start) // 10)
