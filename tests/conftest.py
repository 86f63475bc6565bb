import resource
import signal
from types import SimpleNamespace

import pytest

from jobs import Job, android
from testlab import ROOT, Lab

BINARIES = {"plain": ROOT / "build/adbproxy", "core": ROOT / "build/adbproxy-core",
            "sanitized": ROOT / "build/sanitized/adbproxy"}
# The routes that need no part of the lab. The core build runs only their everyday scenarios.
CORE_ROUTES = {"lab", "lab_client29", "lab_server29", "lab_ipv6", "stock_server", "stock_server29"}
# The routes of `make test`. Together they pass through all parts of the product.
QUICK_ROUTES = {"plain": {"lab", "linked", "run_tls_cached", "run_joined", "port_delayed_ack"},
                "core": {"lab", "lab_ipv6", "stock_server"}}


def pytest_addoption(parser):
    parser.addoption("--builds", default="plain", help=f"some of {','.join(BINARIES)}")
    parser.addoption("--part", choices=["quick", "rest"],
                     help="only the tests of `make test`, or only those of `make test-all`")


def pytest_configure():
    # In a background job SIGINT is ignored, and the programs under test would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def pytest_generate_tests(metafunc):
    if "binary" in metafunc.fixturenames:
        builds = metafunc.config.getoption("builds").split(",")
        if metafunc.definition.get_closest_marker("plain_only"):
            builds = ["plain"]
        metafunc.parametrize("binary", builds, indirect=True, scope="module")


@pytest.fixture(scope="module")
def binary(request):
    return BINARIES[request.param]


def is_wanted(item, part):
    params = item.callspec.params if hasattr(item, "callspec") else {}
    build, marked = params.get("binary", "plain"), item.get_closest_marker
    route = params["route"] if "route" in item.fixturenames else None
    if build == "core" and route not in CORE_ROUTES:
        return False
    is_quick = (build in QUICK_ROUTES and not marked("slow")
                and (route is None or route in QUICK_ROUTES[build]))
    if part == "rest":
        needs_plain = marked("plain_only") or marked("both_builds") or "binary" not in params
        return not is_quick and (build == "sanitized" or needs_plain)
    return is_quick or part is None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    items[:] = [item for item in items if is_wanted(item, config.getoption("part"))]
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
