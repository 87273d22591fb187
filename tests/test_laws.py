"""The laws of a comparison on a few systems. `python -m tests.laws` tries many more."""

import pytest

from tests.laws import holds
from tests.laws.checks import LAWS, same_dispatch_same_cost
from tests.laws.runs import Runs

QUICK = 1010  # a small system, with commitment, storage, heat and snapshots of unequal length
SEEDS = [20, 22, 37, 13, 2]  # between them they have every feature, and every law applies


@pytest.mark.parametrize(
    "seed", [QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SEEDS)]
)
def test_every_law_that_applies(seed):
    runs = Runs(seed)
    assert sum(holds(law, runs) for law in LAWS) >= 8


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1098, 1104], ids=["two stores", "a store and a budget"])
def test_energy_limits_with_one_price_leave_the_solver_no_choice(seed):
    assert holds(same_dispatch_same_cost, Runs(seed))
