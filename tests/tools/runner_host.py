"""A lab, and a runner that has an adb server and an emulator of its own as decoys."""
import itertools
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from jobs import android
from testlab import TOOLS
from testlab.adb import environment, program

HERE = Path(__file__).resolve().parent
PATIENCE = 900  # for a tool on a busy machine
NODE = TOOLS / "node/bin/node"
NODE_MODULES = TOOLS / "npm-tools/node_modules"
TOKEN = "the-labs-own-token"
PROGRAMS = "am app_process appops cmd dumpsys getprop ime input logcat pm settings wm"


def write_script(file, *lines):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text("\n".join(["#!/bin/sh", *lines, ""]))
    file.chmod(0o755)


def data_of(device):
    """The folder that a device sees as /data."""
    return device.host.home / "root/data"


def calls(device, start=""):
    """The calls of Android's programs on a device."""
    lines = (data_of(device) / "calls").read_text().splitlines()
    return [line for line in lines if line.startswith(start)]


class Runner:
    def __init__(self, lab):
        self.lab = lab
        self.job_numbers = itertools.count()
        lab.start_server(devices=0)
        self.host = lab.add_lab_host("runner", devices=0).host
        self.home = self.host.home
        self.decoy = self.add_emulator("Decoy", self.host, token="")
        self.sdk = self.home / "sdk"
        libraries = shlex.quote(environment(34)["LD_LIBRARY_PATH"])
        write_script(self.sdk / "platform-tools/adb",
                     f"export LD_LIBRARY_PATH={libraries} ADB_MDNS=0",
                     f'exec {shlex.quote(str(program(34)))} "$@"')

    def add_phone(self, model):
        device = self.lab.add_device(self._properties(model))
        self._equip(device)
        return device

    def add_emulator(self, model, host=None, token=TOKEN):
        device = self.lab.add_emulator(self._properties(model), host, console_token=token)
        self.lab.unplug(device)
        self._equip(device)
        return device

    @staticmethod
    def _properties(model):
        return android(model=model, **{"ro.product.manufacturer": "Example",
                                       "ro.sf.lcd_density": 420, "init.svc.bootanim": "stopped"})

    def _equip(self, device):
        device.stop()
        (data_of(device) / "local/tmp").mkdir(parents=True)
        (data_of(device) / "calls").touch()
        for name in PROGRAMS.split():
            (device.programs / name).unlink(missing_ok=True)
            (device.programs / name).symlink_to(HERE / "android")
        adbd = (device.programs / "adbd").rename(device.programs / "real-adbd")
        write_script(device.programs / "adbd",
                     shlex.join(["exec", str(HERE / "boot"), str(adbd)]))
        device.start()
        self.lab.plug(device)

    def open_lab(self):
        """With consoles if the lab has an emulator."""
        flags = ["--leases", self.lab.folder / "leases"]
        if any(device is not self.decoy for device in self.lab.consoles):
            (self.lab.folder / "token").write_text(TOKEN)
            flags += ["--console-token", self.lab.folder / "token"]
        self.lab.start_proxy(*flags)

    def start(self, model, *command, env=None, **options):
        return Job(self, model, command, env or {}, options)

    def run(self, *arguments, **options):
        return self.start(*arguments, **options).finish()

    def check_decoys(self):
        assert calls(self.decoy) == []
        assert self.lab.consoles[self.decoy].connections == 0
        assert self.lab.servers[self.host].adb.states() == {"emulator-5554": "device"}


class Job:
    """A command under `adbproxy run`, which asks for its device by the model."""

    def __init__(self, runner, model, command, env, options):
        lab, name = runner.lab, f"job-{next(runner.job_numbers)}"
        self.output_file, self.log_file = runner.home / f"{name}.out", runner.home / f"{name}.log"
        java = (f"-Duser.home={runner.home} -Djava.io.tmpdir={runner.home} -XX:-UsePerfData "
                "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC")  # the last two start it sooner
        env = {"ANDROID_HOME": str(runner.sdk), "JAVA_TOOL_OPTIONS": java, **env}
        with self.output_file.open("wb") as output:
            self.process = runner.host.start(
                lab.binary, "run", f"--lab=west={lab.host.ip}", f"--want=model={model}", "--",
                *command, env=env, log=self.log_file, stdin=subprocess.PIPE, stdout=output,
                **options)

    @property
    def output(self):
        return self.output_file.read_text(errors="replace")

    @property
    def log(self):
        return self.log_file.read_text(errors="replace")

    def finish(self, status=0):
        self.process.stdin.close()
        assert self.process.wait(PATIENCE) == status
        return self


@pytest.fixture
def runner(lab):
    made = Runner(lab)
    yield made
    for file in sorted(made.home.glob("job-*")):
        print(f"--- {file}\n{file.read_text(errors='replace')[-8000:]}", file=sys.stderr)
