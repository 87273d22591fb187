"""The stochastic benchmark, on the market of `slow_unit`."""

import pytest
from pytest import approx

import pypsa_flexoptions as fo
from tests import small
from tests.stages.slow_unit import BY_LEVEL, network


def test_the_planner_commits_the_slow_unit_and_its_price_is_the_expected_one():
    study = fo.compare(network(), ["stochastic"], progress=False)
    assert study.daily["cost"].tolist() == approx(500 + BY_LEVEL)
    assert study.prices["real_time_price"].tolist()[:2] == approx([40, 20])
    # The top level is a kink, with any price from 0 to 20.
    assert 60 / 3 - 0.01 < study.summary["day_ahead_price"].item() < 80 / 3 + 0.01


@pytest.mark.slow
def test_scenarios_that_share_the_look_ahead_each_keep_their_own_water():
    """A reservoir stands in for "slow" at the lowest level only, so its level must differ by it.

    Snapshots have 12 hours, so the last of each look-ahead is shared. Water costs 30, and the
    reservoir cannot run empty. In a shared level, it would be used at all levels or at none.
    """
    n = network(small.hours(4, "12h"))
    n.snapshot_weightings[:] = 12.0
    water = {"p_nom": 40, "max_hours": 100, "state_of_charge_initial": 3000, "p_min_pu": 0}
    n.add("StorageUnit", "dam", bus="bus", marginal_cost=30, **water)
    fo.add_product(n, "energy_only", sellers="all")
    study = fo.compare(n, ["stochastic"], look_ahead=24, workers=1, progress=False)
    assert study.summary["expected_cost"].item() == approx(48 * (2100 + 1000 + 200) / 3)
    assert study.prices["day_ahead_price"].to_numpy() == approx((30 + 20 + 20) / 3, abs=0.01)


@pytest.mark.slow
def test_sampled_scenarios_are_not_the_sampled_actuals():
    n = network(2)
    design = fo.MarketDesign("stochastic", scenarios=12, seed=0)
    actuals = fo.sample_actuals(n, 12, seed=0)
    first, second = (
        fo.compare(n, [design], own, progress=False) for own in (actuals, actuals * 0 + 50)
    )
    assert first.prices["day_ahead_price"].tolist() == approx(second.prices["day_ahead_price"])
    assert second.summary["expected_cost"].item() == approx(500 + 2 * BY_LEVEL[1])
    mean = first.summary.iloc[0]
    assert mean["day_ahead_price"] != approx(mean["real_time_price"], abs=0.01)


def test_very_many_scenarios_are_refused_at_once():
    with pytest.raises(fo.InputError, match="from 2 to 1000"):
        fo.compare(network(), [fo.MarketDesign("stochastic", scenarios=10**9)])
