"""What a lease costs a job, in a lab of 500 stand-in devices."""
import contextlib
import statistics
import time
from functools import partial

from testlab import Host, Lab

from .jobs import Jobs
from .measure import HALF_ROUNDS, ROUNDS, cpu_seconds, row_alone, timed
from .network import FAR_LAB, ROUND_TRIP_MS, add_far_host
from .rig import PORT, SERVER, Rig

DEVICES, WAITERS = 500, 2000


def run_true(lab: Lab, host: Host, ip: str) -> list[float]:
    """Milliseconds. The first run may wait for the lab to read its devices, and does not count."""
    run = partial(host.run, lab.binary, "run", "--lab", f"{ip}:{PORT}", "--", "true")
    run()
    return [timed(run) * 1e3 for _ in range(ROUNDS)]


def hand_overs(jobs: Jobs) -> list[float]:
    """Milliseconds. They go on for long enough to meet the lab's news for all that wait."""
    times, end = [], time.monotonic() + 2
    while time.monotonic() < end:
        times.append(jobs.hand_over() * 1e3)
        jobs.add(1)
    return times


def leases(lab: Lab) -> None:
    far = add_far_host(lab)
    with Rig(lab) as rig, contextlib.closing(Jobs(lab.host)) as jobs:
        rig.start_server(DEVICES)
        rig.start_proxy(lab.binary, "-l", f"0.0.0.0:{PORT}", "-u", SERVER, "--leases",
                        lab.folder / "leases")
        rig.wait_for_devices(DEVICES)
        rig.cpu_at_rest()
        row_alone("`adbproxy run -- true`, nearby", "ms", run_true(lab, lab.host, "127.0.0.1"),
                  [50])
        row_alone("The same at 40 ms", "round trips",
                  [each / ROUND_TRIP_MS for each in run_true(lab, far, FAR_LAB)], [6])

        jobs.add(DEVICES)
        jobs.listen_until(lambda: len(jobs.holders) == DEVICES)
        before = rig.cpu_at_rest()
        jobs.add(WAITERS)
        each = (cpu_seconds(rig.proxies[0].pid) - before) * 1e3 / WAITERS
        row_alone("CPU for each of 2,000 jobs that join the queue, measured once", "ms", [each])
        rounds = [hand_overs(jobs) for _ in range(HALF_ROUNDS)]
        row_alone("From a release to the next grant, 500 devices, 2,000 waiters", "ms",
                  [statistics.median(times) for times in rounds], [50])
        row_alone("The slowest of a round", "ms", [max(times) for times in rounds], [50])
