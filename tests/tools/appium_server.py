"""The real Appium server with its UiAutomator2 driver, as the command of a job."""
import contextlib
import json

from runner_host import NODE, NODE_MODULES, PATIENCE
from testlab import wait_for

# Its own deadlines are too short for a busy machine.
TIMEOUTS = {f"appium:{name}Timeout": PATIENCE * 1000
            for name in ("adbExec", "uiautomator2ServerInstall", "uiautomator2ServerLaunch")}


class Session:
    def __init__(self, host, job, port):
        self.host, self.job, self.url = host, job, f"http://127.0.0.1:{port}/session"
        wanted = {"platformName": "Android", "appium:automationName": "UiAutomator2",
                  "appium:newCommandTimeout": 0, **TIMEOUTS}
        made = self.request("POST", "", {"capabilities": {"alwaysMatch": wanted}})
        self.url += f"/{made['sessionId']}"
        self.serial = made["capabilities"]["deviceUDID"]

    def request(self, method, path, body=None):
        data = ["--json", json.dumps(body)] if body else []
        done = self.host.run("curl", "-sS", "--fail-with-body", "-X", method, self.url + path,
                             *data, timeout=PATIENCE)
        return json.loads(done.stdout)["value"]

    def mobile(self, name, **arguments):
        return self.request("POST", "/execute/sync",
                            {"script": f"mobile: {name}", "args": [arguments]})


@contextlib.contextmanager
def appium_session(runner, model, flags="", port=4723):
    # Appium finds its drivers through a manifest in its home, and writes there.
    home = runner.home / f"appium-{port}"
    (home / "node_modules").mkdir(parents=True)
    (home / "package.json").write_bytes((NODE_MODULES.parent / "package.json").read_bytes())
    for package in ("appium", "appium-uiautomator2-driver"):
        (home / "node_modules" / package).symlink_to(NODE_MODULES / package)
    script = f'"$@" --address 127.0.0.1 --port {port} {flags} & read -r _; kill $!; wait'
    job = runner.start(model, "sh", "-c", script, "sh", NODE, NODE_MODULES / ".bin/appium",
                       env={"APPIUM_HOME": str(home)})
    wait_for(lambda: runner.host.listens_on(port) or job.process.poll() is not None, "Appium",
             PATIENCE)
    session = Session(runner.host, job, port)
    yield session
    session.request("DELETE", "")
    job.finish()
