import gc

import pytest

from pypsa_flexoptions import _pypsa
from tests import builds
from tests.data import data_folder

# Building a model makes many short-lived objects, and by default each 700 start a collection.
gc.set_threshold(200_000, 50, 100)
_pypsa.build = builds.shared_build


def pytest_addoption(parser):
    parser.addoption("--own-builds", action="store_true", help="share no model between tests")


def pytest_configure(config):
    if config.getoption("--own-builds"):
        _pypsa.build = builds.own_build


@pytest.fixture
def own_build(monkeypatch):
    """For a test that changes how PyPSA builds its model."""
    monkeypatch.setattr(_pypsa, "build", builds.own_build)


@pytest.fixture(scope="session")
def data():
    """The folder with `rts-gmlc/` and `pypsa-networks/`."""
    folder = data_folder()
    if folder is None:
        pytest.skip("needs RTS-GMLC and PyPSA's example networks: set FLEXOPTIONS_DATA")
    return folder
