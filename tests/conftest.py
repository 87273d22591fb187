import pytest

from tests.data import data_folder


@pytest.fixture(scope="session")
def data():
    """The folder with `rts-gmlc/` and `pypsa-networks/`."""
    folder = data_folder()
    if folder is None:
        pytest.skip("needs RTS-GMLC and PyPSA's example networks: set FLEXOPTIONS_DATA")
    return folder
