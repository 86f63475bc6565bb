"""Fixtures for the core's tests."""
import pytest

from wire import Client, bystander


@pytest.fixture
def shared(lab, site):
    """Alice does as she likes. Bob is in mid-transfer, and the server must survive."""
    site.proxy = lab.start_proxy()
    site.client, site.adb = Client(site.alice, lab.host.ip), lab.remote_adb(site.alice)
    site.bobs_adb = lab.remote_adb(site.bob)
    with bystander(Client(site.bob, lab.host.ip), site.device):
        yield site
    assert site.server.alive()
