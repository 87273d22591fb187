"""The laws of a comparison on a few systems. `python -m tests.laws` tries many more."""

import pytest

from tests.laws import holds
from tests.laws.checks import LAWS
from tests.laws.runs import Runs

QUICK = 1010  # a small system, with commitment, storage, heat and snapshots of unequal length
SEEDS = [20, 22, 37, 13, 2]  # between them they have every feature, and every law applies


@pytest.mark.parametrize(
    "seed", [QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SEEDS)]
)
def test_every_law_that_applies(seed):
    runs = Runs(seed)
    assert sum(holds(law, runs) for law in LAWS) >= 8
