"""Jobs mark their device while they and the lab are killed, cut off and restarted."""
import collections
import itertools
import random
import time

import pytest

from jobs import job_environment
from soak_settings import SECONDS, SEED
from testlab import wait_for

# Each write is one line in the device's file. A failed one is not tried again, as in a real job.
JOB = """
for step in 1 2 3 4 5; do
  for serial in $($ADB devices | awk '$2 == "device" { print $1 }'); do
    $ADB -s $serial shell "echo $0 >> \\$PACKAGES/marks"
  done
done
exit 0
"""


@pytest.mark.slow
def test_never_two_holders(lab):
    lab.start_server(devices=3)
    far = lab.start_proxy("--leases", lab.folder / "leases")
    hub_host, runners = lab.add_host("hub"), [lab.add_host(f"runner{n}") for n in range(3)]
    hub = lab.start_proxy("--lab", f"east={lab.host.ip}", "--leases", lab.folder / "hub-leases",
                          host=hub_host)
    chooser, jobs, counts = random.Random(SEED), {}, collections.Counter()

    def start_job():
        counts["started"] += 1
        name = f"job{counts['started']}"
        jobs[name] = chooser.choice(runners).start(
            lab.binary, "run", "--lab", chooser.choice([lab.host.ip, hub_host.ip]), "--wait", "5m",
            "-n", chooser.choice([1, 1, 1, 2]), "--name", name, "sh", "-c", JOB, name,
            env=job_environment(), log=lab.folder / f"{name}.log")

    def reap():
        for name in [name for name, job in jobs.items() if job.poll() is not None]:
            status, log = jobs.pop(name).returncode, lab.folder / f"{name}.log"
            assert status in (0, 75, -9) and "Sanitizer" not in log.read_text(), log.read_text()
            counts[status] += 1
            log.unlink()
        return counts[0]

    def run_jobs(count):
        goal = reap() + count

        def enough():
            while len(jobs) < 6:
                start_job()
            return reap() >= goal
        wait_for(enough, "jobs to finish", 150)

    def cause_fault(kind):
        if kind == "kill":
            chooser.choice(list(jobs.values())).kill()
        elif kind == "partition":  # resets, so that a lease lapses in 5 s and not in 60
            runner = chooser.choice(runners)
            runner.firewall("iifname eth0 meta l4proto tcp reject with tcp reset")
            wait_for(lambda: not any(runner.ip in lease["holder"]
                                     for lease in far.status()["leases"]), "its leases to end", 100)
            runner.firewall()
        elif kind == "server":
            lab.server.stop()
            lab.server.start()
            for device in lab.devices:
                lab.plug(device)
        else:
            proxy = far if kind == "lab" else hub
            chooser.choice([proxy.crash, proxy.stop])()
            proxy.start()
        counts[kind] += 1

    end, kinds = time.monotonic() + SECONDS, ["kill", "lab", "hub", "server", "partition"]
    while time.monotonic() < end or kinds[-1] not in counts:
        run_jobs(chooser.randrange(1, 4))
        cause_fault(next((kind for kind in kinds if kind not in counts), chooser.choice(kinds)))
    wait_for(lambda: reap() and not jobs, "the last jobs", 150)
    wait_for(lambda: far.status()["leases"] == far.status()["waiters"] == [], "no lease", 100)
    print(counts)

    for device in lab.devices:
        marks = (device.packages / "marks").read_text().split()
        turns = [name for name, _ in itertools.groupby(marks)]
        assert len(turns) == len(set(turns)) > 0, turns
    lab.host.run(lab.binary, "run", "--lab", "127.0.0.1", "-n", 3, "--wait", 0, "true")
