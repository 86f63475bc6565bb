"""A link's traffic, made by hand."""
import pytest

from jobs import in_background
from testlab import wait_for
from wire import Client, Echo, check_echo, read_text

TOKEN = "b" * 32


class Busy:
    """A job with a stream of each kind open."""

    def __init__(self, lab, site, job):
        self.job, self.site, self.gate = job.says("got"), site, lab.folder / "gate"
        self.own, self.far = Echo(site.alice, ip="127.0.0.1"), Echo(site.device.host)
        job(f"$ADB reverse tcp:7000 {self.own.spec}; $ADB forward tcp:8000 {self.far.spec}")
        begun = lab.folder / "begun"
        self.shell = in_background(job, "shell", f"$ADB shell 'touch {begun}; i=0; until [ -e "
                                   f"{self.gate} ]; do echo $((i+=1)); sleep .02; done; exit 7'")
        wait_for(begun.exists)
        self.streams = [self.far.greets(site.alice.connect("127.0.0.1", 8000)),
                        self.own.greets(site.device.host.connect("127.0.0.1", 7000))]
        self.tracker = Client(site.alice, "127.0.0.1", int(job("echo $ANDROID_ADB_SERVER_PORT"))
                              ).open("host:track-devices")
        assert b"device" in read_text(self.tracker)

    def check(self):
        for seed, stream in enumerate(self.streams):
            check_echo(stream, 1_000_000, seed)
        self.own.check(self.site.device.host.connect("127.0.0.1", 7000))

    def finish(self):
        self.check()
        self.gate.touch()
        *lines, status = self.shell()
        assert status == "7" and lines == [str(number + 1) for number in range(len(lines))]
        self.tracker.setblocking(False)
        with pytest.raises(BlockingIOError):
            self.tracker.recv(1)
        self.job.finish()
