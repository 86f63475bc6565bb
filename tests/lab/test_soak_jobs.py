"""Jobs check their own work through blackouts, tunnel restarts and restarts of the lab."""
import collections
import random
import time

import pytest

from cutter import Tunnel
from jobs import holders, job_environment
from middle import blackout
from secure import start_tls_lab
from test_soak import SECONDS, SEED
from testlab import wait_for
from wire import Echo, noise

# It trusts exit statuses, as a real job does. Each step notes when it began, so that a failure can
# be held against the faults. The test itself looks at what a green job has left behind.
JOB = r"""
name=$0 folder=$1
step() { date +%s.%N >$name.began; "$@" || exit 1; }
fetch() { bash -c 'head -c 4 </dev/tcp/127.0.0.1/'$1 >$name.fetched; [ -s $name.fetched ]; }
forward() { port=$($ADB forward tcp:0 tcp:7100); }
count() { $ADB shell "echo once >>$folder/$name.runs; seq 50000" >$name.counted; }
fail_as_told() { $ADB shell 'sleep .2; exit 9'; [ $? = 9 ]; }
cd $folder
step $ADB push $name.apk $folder/$name.pushed
step $ADB install $name.apk
step forward
step fetch $port
step count
step $ADB pull $folder/$name.apk $name.pulled
step fail_as_told
"""


@pytest.mark.slow
@pytest.mark.plain_only
def test_a_jobs_result_is_its_own(lab):
    lab.start_server(devices=3)
    for device in lab.devices:
        Echo(device.host, port=7100)
    runner = lab.add_host("runner")
    proxy = start_tls_lab(lab, [runner], "--leases", lab.folder / "leases", "--cache", "16M")
    tunnel = Tunnel(runner, 6000, (lab.host.ip, 5039))
    chooser, jobs, cuts, counts = random.Random(SEED), {}, [], collections.Counter()

    def file(name, kind):
        return lab.folder / f"{name}.{kind}"

    def start_job():
        counts["started"] += 1
        name = f"job{counts['started']}"
        file(name, "apk").write_bytes(noise(200_000) + noise(200_000, counts["started"]))
        way = "127.0.0.1:6000" if counts["started"] % 2 else lab.host.ip
        jobs[name] = runner.start(
            lab.binary, "run", "--lab", f"{way}#{proxy.fingerprint}", "--identity",
            proxy.keys[runner].path, "--wait", "10m", "sh", "-c", JOB, name, lab.folder,
            env=job_environment(), log=file(name, "log"))

    def check_green(name):
        apk = file(name, "apk").read_bytes()
        assert file(name, "pushed").read_bytes() == file(name, "pulled").read_bytes() == apk
        assert any(apk in device.installed() for device in lab.devices)
        assert (file(name, "fetched").read_text(), file(name, "runs").read_text()) == (
            "echo", "once\n")
        assert file(name, "counted").read_text().split() == [str(n + 1) for n in range(50000)]

    def check_red(name):
        """Its last command had begun by the time that the job could know of a cut."""
        log, began = file(name, "log").read_text(), float(file(name, "began").read_text())
        ended = file(name, "log").stat().st_mtime
        assert any(began <= end and start <= ended + 1 for start, end in cuts), (cuts, began, log)
        assert "is down" not in log and "not found" not in log, log

    def run_jobs(count):
        goal = counts["green"] + count

        def enough():
            for name in [name for name, job in jobs.items() if job.poll() is not None]:
                outcome = "red" if jobs.pop(name).returncode else "green"
                (check_red if outcome == "red" else check_green)(name)
                counts[outcome] += 1
            while count and len(jobs) < 4:
                start_job()
            return counts["green"] >= goal if count else not jobs
        wait_for(enough, "jobs to finish", 200)

    def cause_fault(kind):
        """The sleeps are the faults' lengths."""
        if kind == "blackout":
            with blackout(lab.host, runner):
                time.sleep(chooser.uniform(1, 44) if kind in counts else 35)
        else:
            start = time.time()
            {"tunnel": tunnel.stop, "crash": proxy.crash, "stop": proxy.stop}[kind]()
            cuts.append((start, time.time()))
            time.sleep(chooser.uniform(0, 2))
            tunnel.start() if kind == "tunnel" else proxy.start()
        counts[kind] += 1

    end, kinds = time.monotonic() + SECONDS, ["blackout", "tunnel", "crash", "stop"]
    while time.monotonic() < end or kinds[-1] not in counts:
        run_jobs(chooser.randrange(4, 8))
        cause_fault(next((kind for kind in kinds if kind not in counts), chooser.choice(kinds)))
    run_jobs(0)
    wait_for(lambda: holders(proxy) == [], "no lease", 100)
    print(counts)
