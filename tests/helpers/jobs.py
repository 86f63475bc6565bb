"""Jobs under `adbproxy run`, and leases by HTTP."""
import json
import subprocess

from testlab import wait_for
from testlab.adb import environment, program
from testlab.proxy import SANITIZERS


def android(sdk=34, model="Pixel 7", **more):
    return {"ro.build.version.sdk": sdk, "ro.product.model": model, "sys.boot_completed": 1,
            "ro.build.version.release": sdk - 20, "ro.product.cpu.abilist": "arm64-v8a,armeabi",
            **more}


def job_environment(**more):
    return SANITIZERS | environment(34) | {"ADB": str(program(34))} | more


class Job:
    """Its command is a shell that we feed line by line."""

    def __init__(self, lab, host, *flags, command=("sh",), binary=None, wrapper=(), env=None,
                 **options):
        self.log_file = host.home / f"job-{len(host.processes)}.log"
        self.process = host.start(*wrapper, binary or lab.binary, "run", *flags, "--", *command,
                                  env=job_environment(**env or {}), log=self.log_file,
                                  stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0,
                                  **options)

    @property
    def log(self):
        return self.log_file.read_text()

    def says(self, words):
        def said():
            ended = self.process.poll() is not None
            assert words in self.log or not ended, self.log
            return words in self.log
        wait_for(said, f"'{words}' in {self.log_file}")
        return self

    def __call__(self, line):
        """Gives the output of a command as one line."""
        self.process.stdin.write(f'echo $({{ {line}; }} 2>&1 </dev/null)\n'.encode())
        return self.process.stdout.readline().decode().strip()

    def status(self):
        status = self.process.wait(60)
        assert "Sanitizer" not in self.log and "runtime error" not in self.log, self.log
        return status

    def finish(self):
        self.process.stdin.close()
        assert self.status() == 0, self.log


def http(host, method, url, *arguments):
    """Gives the status, and the JSON or the text."""
    output = host.run("curl", "-s", "-w", "%{http_code}", "-X", method, url, *arguments).stdout
    body = output[:-3].decode()
    return int(output[-3:]), json.loads(body) if body.startswith("{") else body


def holders(proxy):
    return [lease["name"] for lease in proxy.status()["leases"]]


def script(path, text):
    path.write_text("#!/bin/sh\n" + text + "\n")
    path.chmod(0o755)
    return path


def in_background(job, name, line):
    """Gives a function that waits for the command's output."""
    file = job.log_file.with_name(name)
    job(f"( ({line}) >{file}.part 2>&1; echo $? >>{file}.part; mv {file}.part {file} ) "
        ">/dev/null 2>&1 &\n:")
    return lambda: wait_for(lambda: file.exists() and file.read_text().split(), name, 200)
