import gc

import pytest

from tests.data import data_folder

# Building a model makes many short-lived objects, and by default each 700 start a collection.
gc.set_threshold(200_000, 50, 100)


@pytest.fixture(scope="session")
def data():
    """The folder with `rts-gmlc/` and `pypsa-networks/`."""
    folder = data_folder()
    if folder is None:
        pytest.skip("needs RTS-GMLC and PyPSA's example networks: set FLEXOPTIONS_DATA")
    return folder
