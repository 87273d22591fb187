"""The laws of a comparison on a few systems. `python -m tests.laws` tries many more."""

import pytest

from tests.laws import check, checks
from tests.laws.checks import LAWS
from tests.laws.runs import EUROPEAN, EVERY_DESIGN, Runs

QUICK = 1010  # a small system, with commitment, storage, heat and snapshots of unequal length
# By seed: the laws that do not apply to its system. Seeds from 2000 have the rivals of options, and
# those from 3000 are written as workflows write theirs. From 5000 they have Europe's markets.
SEEDS = {
    QUICK: "1 2 7 15",
    20: "1 2",
    37: "1 2 7 8",
    13: "2 7 12",
    2005: "2 12",
    3000: "1 2 12",
    3001: "1 7",
    3002: "1 2 8",
    3003: "1 2 8",
    3004: "1 2 7",
    5009: "1 2 8",
    5010: "1 2 7 15",
    5011: "2 12 15",
}


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=() if s == QUICK else pytest.mark.slow) for s in SEEDS]
)
def test_every_law_that_applies(seed):
    runs = Runs(seed)
    skipped = [law for law in LAWS if not law.applies(runs)]
    expected = {*SEEDS[seed].split(), *([] if runs.is_european else ["Zones"])}
    assert {law.__doc__.partition(".")[0] for law in skipped} == expected
    for law in (law for law in LAWS if law not in skipped):
        check(law, runs)


def test_the_systems_try_every_design_and_every_law():
    tried = {design for seed in SEEDS if seed >= 3000 for design in Runs(seed).designs}
    assert tried == {*EVERY_DESIGN, *EUROPEAN}
    assert not set.intersection(*(set(skipped.split()) for skipped in SEEDS.values()))


HARD = {
    "two stores with one price": (1098, checks.same_dispatch_same_cost),
    "a store and a budget with one price": (1104, checks.same_dispatch_same_cost),
    "a store that only counts CO2": (1224, checks.spelling_is_nothing),
    "a window that follows exercise": (1168, checks.windows_are_solves),
    "a ramp against a time up": (1166, checks.the_dispatch_is_possible),
    "stops that add up": (1288, checks.the_dispatch_is_possible),
    "a stop that is cheaper than a ramp": (3126, checks.a_solution_is_its_own_baseline),
    "lost load in won, which stalls HiGHS": (3130, checks.no_error_no_difference),
    "a bidder that feels a tie-break in won": (3211, checks.money_is_a_unit),
    "a cyclic store that is level each midnight": (3266, checks.unlimited_is_unlimited),
    "a unit that is back from an outage before midnight": (3328, checks.foresight_is_the_bound),
    "two bids that come equally close": (3338, checks.money_is_a_unit),
    "a unit that cannot start, which stalls both methods": (3344, checks.no_day_is_dropped),
    "the same in the plan, whatever the random pivots": (3436, checks.no_day_is_dropped),
    "two schedules of one cost, which ramps tell apart": (3226, checks.spelling_is_nothing),
    "a budget behind a reserve and an option": (3325, checks.what_is_sold_can_be_delivered),
    "a start that follows a fraction": (3703, checks.a_coarse_look_ahead_is_only_an_outlook),
    "a bidder that moves by a rounding error": (3732, checks.spelling_is_nothing),
    "a budget that allows a run only at some times": (3753, checks.preparing_keeps_it_feasible),
    "a linearised plant that fades": (3774, checks.preparing_keeps_it_feasible),
    "an intraday start in steps within a snapshot": (5006, checks.the_dispatch_is_possible),
    "awards that tie, and redispatch around them": (5008, checks.spelling_is_nothing),
    "sellers of capacity that all bid nothing": (5034, checks.spelling_is_nothing),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD)
def test_systems_that_are_hard_for_one_law(case):
    seed, law = HARD[case]
    check(law, Runs(seed))
