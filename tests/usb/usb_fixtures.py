"""pytest's plug-in for this folder. See `make test-usb`."""
from pathlib import Path

import pytest

from machine import Machine
from rack import Rack
from testlab import ROOT

LIBFMT = "/usr/lib/x86_64-linux-gnu/libfmt.so.9"  # for a program built with RUNTIME=shared


def pytest_addoption(parser):
    parser.addoption("--program", type=Path, default=ROOT / "build/adbproxy")
    parser.addoption("--deb", type=Path, help="the package, for check_package.py")


@pytest.fixture(scope="session")
def machine(tmp_path_factory, pytestconfig):
    files = {"/opt/adbproxy/adbproxy": pytestconfig.getoption("program"), LIBFMT: Path(LIBFMT)}
    if deb := pytestconfig.getoption("deb"):
        files["/srv/adbproxy.deb"] = deb
    with Machine(tmp_path_factory.mktemp("guest"), files) as made:
        yield made


@pytest.fixture
def rack(machine):
    with Rack(machine) as made:
        yield made
