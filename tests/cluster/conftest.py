import pytest

from tests.cluster.testbed import Testbed


@pytest.fixture(scope="session")
def _testbed():
    testbed = Testbed()
    try:
        testbed.up()
        yield testbed
    finally:
        testbed.down()


@pytest.fixture
def bed(_testbed, monkeypatch):
    for name, value in _testbed.environment.items():
        monkeypatch.setenv(name, value)
    return _testbed
