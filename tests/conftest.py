import gc
from pathlib import Path

import pytest

from tests.data import data_folder

# Building a model makes many short-lived objects, and by default each 700 start a collection.
gc.set_threshold(200_000, 50, 100)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    lines = Path(__file__).with_name("slow.txt").read_text("utf-8").splitlines()
    slow = [line for line in lines if line and not line.startswith("#")]
    for item in items:
        if any(part in item.nodeid for part in slow):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def data():
    """The folder with `rts-gmlc/` and `pypsa-networks/`."""
    folder = data_folder()
    if folder is None:
        pytest.skip("needs RTS-GMLC and PyPSA's example networks: set FLEXOPTIONS_DATA")
    return folder
