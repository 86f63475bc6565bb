"""The lab itself. adbd is a shell without a password, so the lab must contain it."""
import signal
import sys
import time
from pathlib import Path

import pytest

from testlab import ROOT


@pytest.mark.plain_only
def test_adbd_cannot_use_vsock(lab):
    assert "Seccomp:\t2" in Path(f"/proc/{lab.add_device().process.pid}/status").read_text()
    tried = lab.host.run(sys.executable, ROOT / "tools/testlab/no_vsock.py", sys.executable, "-c",
                         "import socket; socket.socket(socket.AF_VSOCK)", check=False)
    assert b"Address family not supported" in tried.stderr


def test_only_a_frozen_proxy_is_continued(lab):
    lab.start_server(devices=0)
    for _ in range(5):
        proxy = lab.start_proxy()
        proxy.signal(signal.SIGSTOP)
        assert proxy.frozen()
        proxy.signal(signal.SIGTERM)
        deadline = time.monotonic() + 60
        while proxy.process.poll() is None and time.monotonic() < deadline:
            proxy.signal(signal.SIGCONT)
        proxy.stop()
