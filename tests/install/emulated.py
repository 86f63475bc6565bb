"""A pytest plugin that offers the arm64 program, under qemu-user, as `--builds arm64`."""
from testlab import ROOT


def pytest_configure():
    from conftest import BINARIES  # pytest has not found it when it loads this file
    BINARIES["arm64"] = ROOT / "build/arm64/emulated"
