"""Jobs work through every fault of a lab and of the network, and their statuses must be true."""
import collections
import random
import time

import pytest

import middle
from jobs import Job, holders, job_environment
from soak_settings import SECONDS, SEED
from testlab import wait_for
from ways import Way, every_way
from wire import Echo, noise

# It trusts exit statuses, as a real job does, and the test looks at what it has left behind. It
# never fails with 1 by itself.
JOB = r"""
name=$0 folder=$1 status=$2
step() { "$@" || exit 1; }
forward() { port=$($ADB forward tcp:0 tcp:7100); }
fetch() { bash -c 'head -c 4 </dev/tcp/127.0.0.1/'$1 >$name.fetched; }
dial() { $ADB shell "bash -c 'head -c 4 </dev/tcp/127.0.0.1/7200'" >$name.dialled; }
count() { $ADB shell "echo once >>$folder/$name.runs; seq 50000" >$name.counted; }
download() { $ADB exec-out "sleep .1; cat $folder/$name.apk" >$name.downloaded; }
old_shell() { $ADB shell -x "sleep .1; cat $folder/$name.apk" >$name.printed; }
upload() { $ADB exec-in "cat >$folder/$name.uploaded" <$name.apk; }
cd $folder
step $ADB push $name.apk $folder/$name.pushed
step $ADB install $name.apk
step forward
step fetch $port
step $ADB reverse tcp:7200 tcp:7200
step dial
step count
step $ADB pull $folder/$name.apk $name.pulled
step old_shell
step download
step upload
exit $status
"""
HARMLESS = ["reset", "forget", "move", "blackout"]
OWN_FAILURE = 9


class Soak:
    def __init__(self, lab, way):
        self.lab, self.chooser = lab, random.Random(SEED)
        lab.start_server(devices=4)
        self.runner = lab.add_host("runner")
        Echo(self.runner, ip="127.0.0.1", port=7200)
        for device in lab.devices:
            Echo(device.host, port=7100)
        self.way = Way(lab, self.runner, way, "--cache", "16M")
        self.jobs, self.disturbed, self.counts = {}, set(), collections.Counter()
        self.met_a_crash = set()  # of an adbd, which takes along what it had yet to pass on
        self.idle = Job(lab, self.runner, "--lab", self.way.address).says("got")
        self.idle_device = next(each for each in lab.devices if each.serial in self.idle.log)
        self.give_the_idle_job_rules()

    def give_the_idle_job_rules(self):
        self.idle("$ADB wait-for-device; $ADB forward tcp:8100 tcp:7100; "
                  "$ADB reverse tcp:7300 tcp:7200")

    def check_the_idle_job(self, has_lost_its_device):
        """It asks for nothing during a fault, and so meets none."""
        if has_lost_its_device:
            self.give_the_idle_job_rules()
        dial = "bash -c 'head -c 4 </dev/tcp/127.0.0.1/{}'"
        assert self.idle(f'$ADB wait-for-device shell "{dial.format(7300)}"; {dial.format(8100)}'
                         ) == "echoecho", self.idle.log

    def file(self, name, kind):
        return self.lab.folder / f"{name}.{kind}"

    def start_job(self):
        self.counts["started"] += 1
        number = self.counts["started"]
        name, own = f"job{number}", 0 if number % 4 else OWN_FAILURE
        self.file(name, "apk").write_bytes(noise(200_000) + noise(200_000, number))
        self.jobs[name] = own, self.runner.start(
            self.lab.binary, "run", "--lab", self.way.address, "--wait", "10m", "sh", "-c", JOB,
            name, self.lab.folder, own, env=job_environment(), log=self.file(name, "log"))

    def check_work(self, name):
        def read(kind):
            return self.file(name, kind).read_bytes()
        apk = read("apk")
        if name not in self.met_a_crash:
            wait_for(lambda: self.file(name, "uploaded").exists() and read("uploaded") == apk,
                     f"the upload of {name}")
        assert read("pushed") == read("pulled") == read("downloaded") == read("printed") == apk
        assert any(apk in device.installed() for device in self.lab.devices)
        assert (read("fetched"), read("dialled"), read("runs")) == (b"echo", b"echo", b"once\n")
        assert read("counted").split() == [b"%d" % (n + 1) for n in range(50000)]

    def judge(self, name):
        own, process = self.jobs.pop(name)
        status, log = process.returncode, self.file(name, "log").read_text()
        print(name, status, "disturbed" * (name in self.disturbed), log)
        # A forward goes with its device, and `run` cannot see a later dial to the closed port.
        fetched = self.file(name, "fetched")
        missed_its_forward = ("connect: Connection refused" in log and fetched.exists()
                              and fetched.read_bytes() == b"")
        excused = (75, 1) if missed_its_forward else (75,)
        assert status == own or (name in self.disturbed and status in excused), log
        if status == 0:
            self.check_work(name)
        self.counts[status] += 1

    def tend_jobs(self, running=4):
        for name in [name for name, (_, job) in self.jobs.items() if job.poll() is not None]:
            self.judge(name)
        while len(self.jobs) < running:
            self.start_job()

    def run_jobs(self, count):
        """Leaves others running, unless `count` is 0."""
        goal = self.counts[0] + count

        def enough():
            self.tend_jobs(4 if count else 0)
            return self.counts[0] >= goal if count else not self.jobs
        wait_for(enough, "jobs to finish", 200)

    def cause(self, fault):
        near, far = self.chooser.choice(self.way.hops)
        device = self.chooser.choice(self.lab.devices)
        if fault == "blackout":
            with middle.blackout(far, near):
                time.sleep(self.chooser.uniform(1, 44) if self.counts[fault] else 7)  # its length
        elif fault == "move":
            middle.move(self.runner, f"10.9.0.{100 + self.counts[fault] % 100}")
        elif fault in HARMLESS:
            getattr(middle, fault)(near, far, meanwhile=self.tend_jobs)
        else:
            self.disturbed.update(self.jobs)
            if fault == "device":
                self.met_a_crash.update(self.jobs)
            self.way.strike(fault, device)
        is_replugged = fault in ("unplug", "device") and device is self.idle_device
        self.check_the_idle_job(has_lost_its_device=is_replugged or fault == "server")
        self.counts[fault] += 1


@pytest.mark.slow
@pytest.mark.plain_only
@every_way
def test_a_jobs_status_is_true(lab, way):
    soak = Soak(lab, way)
    faults = HARMLESS + soak.way.faults()
    end, untried = time.monotonic() + SECONDS, list(faults)
    while untried or time.monotonic() < end:
        soak.run_jobs(soak.chooser.randrange(2, 5))
        time.sleep(soak.chooser.uniform(0, .5))  # so that a fault meets each step in time
        soak.cause(untried.pop(0) if untried else soak.chooser.choice(faults))
    soak.run_jobs(0)
    soak.idle.process.stdin.write(b"exit %d\n" % OWN_FAILURE)
    assert soak.idle.status() == OWN_FAILURE, soak.idle.log
    wait_for(lambda: holders(soak.way.far) == [], "no lease", 100)
    print(soak.counts)
