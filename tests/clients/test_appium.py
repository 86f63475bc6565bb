"""The real appium-adb, which tries to mend the adb server when a device is slow."""
import json
import re
import shutil

import pytest

from testlab import ROOT, TOOLS, Adb
from testlab.adb import environment, program
from wire import Echo


@pytest.mark.slow
@pytest.mark.parametrize("linked", [False, True], ids=["lab", "linked"])
def test_a_session_that_misses_its_device_spares_the_others(lab, site, tmp_path, linked):
    lab.start_proxy()
    ip, port = lab.host.ip, 5038
    if linked:
        lab.start_client_proxy(site.alice)
        ip, port = "127.0.0.1", 5037
    (tmp_path / "node_modules").symlink_to(TOOLS / "npm/node_modules")
    script = shutil.copy(ROOT / "tests/clients/appium.mjs", tmp_path)
    echo = Echo(site.device.host, port=6790)
    output = site.alice.run(TOOLS / "node/bin/node", script, ip, port, site.serial,
                            program(34).parents[1], echo.port, env=environment(34)).stdout.decode()
    result = json.loads(re.search("^result=(.*)", output, re.M)[1])

    assert "not ready" in result["waited"] and "reconnect offline" in result["commands"]
    assert "kill-server" not in result["commands"]
    assert result["forwards"] == [f"{site.serial} tcp:8200 {echo.spec}"]
    echo.check(site.alice.connect(ip, 8200))
    answer = Adb(site.alice, "-H", ip, "-P", port)("reconnect", "offline")
    assert "nothing" in answer and "--admin" in answer
