"""The laws of a comparison on a few systems. `python -m tests.laws` tries many more."""

import pytest

from tests.laws import holds
from tests.laws.checks import LAWS
from tests.laws.runs import Runs

SEEDS = [0]


@pytest.mark.parametrize("seed", SEEDS)
def test_laws(seed):
    runs = Runs(seed)
    assert sum(holds(law, runs) for law in LAWS) >= 8
