"""The laws of a comparison on a few systems. `python -m tests.laws` tries many more."""

import pytest

from tests.laws import checks, holds
from tests.laws.checks import LAWS
from tests.laws.runs import Runs

QUICK = 1010  # a small system, with commitment, storage, heat and snapshots of unequal length
# Seeds from 2000 also have the rivals of options.
SEEDS = [20, 37, 13, 2005]


@pytest.mark.parametrize(
    "seed", [QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SEEDS)]
)
def test_every_law_that_applies(seed):
    runs = Runs(seed)
    assert sum(holds(law, runs) for law in LAWS) >= 8


HARD = {
    "two stores with one price": (1098, checks.same_dispatch_same_cost),
    "a store and a budget with one price": (1104, checks.same_dispatch_same_cost),
    "a store that only counts CO2": (1224, checks.spelling_is_nothing),
    "a window that follows exercise": (1168, checks.windows_are_solves),
    "a ramp against a time up": (1166, checks.the_dispatch_is_possible),
    "stops that add up": (1288, checks.the_dispatch_is_possible),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD)
def test_systems_that_are_hard_for_one_law(case):
    seed, law = HARD[case]
    assert holds(law, Runs(seed))
