"""adbd is a shell without a password, so the lab must contain it."""
import sys
from pathlib import Path

import pytest

from testlab import ROOT


@pytest.mark.plain_only
def test_adbd_cannot_use_vsock(lab):
    assert "Seccomp:\t2" in Path(f"/proc/{lab.add_device().process.pid}/status").read_text()
    tried = lab.host.run(sys.executable, ROOT / "tools/testlab/no_vsock.py", sys.executable, "-c",
                         "import socket; socket.socket(socket.AF_VSOCK)", check=False)
    assert b"Address family not supported" in tried.stderr
