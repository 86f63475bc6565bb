"""Fixtures for the tests of jobs."""
import pytest

from ways import Way


@pytest.fixture
def through(lab, site, way):
    return Way(lab, site.alice, way)
