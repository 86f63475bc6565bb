import resource
import signal
from types import SimpleNamespace

import pytest

from jobs import Job, android
from testlab import ROOT, Lab

BINARIES = {"plain": ROOT / "build/adbproxy", "sanitized": ROOT / "build/sanitized/adbproxy"}
# Together they pass through all parts of the product.
PLAIN_ROUTES = {"lab", "linked", "two_labs", "tls_hub_nat", "port_delayed_ack", "port_tls",
                "run_tls_cached"}


def pytest_addoption(parser):
    parser.addoption("--builds", help="the builds to run all tests on, with commas")


def pytest_configure():
    # In a background job SIGINT is ignored, and the programs under test would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def pytest_generate_tests(metafunc):
    if "binary" in metafunc.fixturenames:
        marked = metafunc.definition.get_closest_marker
        both = marked("both_builds") or "route" in metafunc.fixturenames
        usual = "plain,sanitized" if both else "sanitized"
        builds = (metafunc.config.getoption("builds") or usual).split(",")
        if marked("plain_only"):
            builds = ["plain"]
        metafunc.parametrize("binary", [BINARIES[b] for b in builds], ids=builds, scope="module")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    def is_spare(item):
        return ("route" in item.fixturenames and item.callspec.params["binary"] == BINARIES["plain"]
                and item.callspec.params["route"] not in PLAIN_ROUTES)
    if not config.getoption("builds"):
        items[:] = [item for item in items if not is_spare(item)]
    # One worker runs all scenarios of a route, so that the route is set up once.
    for item in items:
        if "route" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group(item.callspec.id))
    items.sort(key=lambda item: item.get_closest_marker("slow") is None)


@pytest.fixture
def lab(tmp_path_factory, binary):
    """Just the lab host. Each proxy must exit cleanly at the end, with no sanitizer report."""
    with Lab(tmp_path_factory.mktemp("lab"), binary) as made:
        yield made
        for proxy in made.proxies:
            print(f"--- {proxy.log_file}\n{proxy.log[-3000:]}")


@pytest.fixture
def site(lab):
    """A lab with a server, one device and two client hosts. The test starts the proxy."""
    server = lab.start_server()
    return SimpleNamespace(server=server, device=lab.devices[0], serial=lab.devices[0].serial,
                           alice=lab.add_host("alice"), bob=lab.add_host("bob"))


@pytest.fixture
def east(lab, site):
    """The same, for leases: `start` starts its proxy, and `job` runs a job there."""
    site.device.set_properties(android())
    site.file, site.flag = lab.folder / "leases", f"--lab=east={lab.host.ip}"
    site.url = f"{lab.host.ip}:5038/leases"

    def start(*flags):
        site.proxy = lab.start_proxy("--leases", site.file, *flags)
        return site.proxy
    site.start = start
    site.job = lambda *flags, host=site.alice: Job(lab, host, site.flag, *flags)
    return site
