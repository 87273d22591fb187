"""Reliability commitment, on the market of `slow_unit`."""

import pandas as pd
import pypsa
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from tests import small
from tests.small import audited, solve
from tests.stages.slow_unit import BY_LEVEL, COMMITTED, SLOW, UNCOMMITTED, network, played


def test_the_operator_commits_for_the_lowest_level_and_loads_pay(tmp_path):
    solve(n := network(reliability_commitment=97.5))
    n.export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")
    assert audited(n).reliability_commitment.to_dict("list") == {"slow": [approx(1)]}
    assert n.buses_t.marginal_price["bus"].item() == approx(20)
    assert n.generators_t.status["slow"].item() == approx(0)
    rt, settlement = played(n)
    assert rt.cost.tolist() == approx(500 + BY_LEVEL)
    # At the prices 40, 20 and 20 it loses its start, and 0, 20 and 20 on each of its 10 MW.
    paid = settlement.cash_flows["make_whole_reliability"]
    assert paid[[("Generator", "slow"), ("Load", "load")]].tolist() == approx(
        [500 + 400 / 3, -500 - 400 / 3]
    )


def test_a_study_sets_it_beside_energy_only_and_the_stochastic_benchmark():
    designs = [
        "energy_only",
        fo.MarketDesign("energy_only", "cautious", reliability_commitment=97.5),
        fo.MarketDesign("energy_only", "bold", reliability_commitment=55),
        "stochastic",
    ]
    summary = fo.compare(network(), designs, progress=False).summary
    # The 55th percentile is 5 MW below the mean, and base has 10 MW to spare.
    assert summary["expected_cost"].tolist() == approx([UNCOMMITTED, COMMITTED] * 2)
    assert summary["reliability_commitment"].tolist() == approx([0, 50, 0, 0])
    *markets, planner = summary["day_ahead_price"]
    assert markets == approx([20] * 3)
    assert (40 + 20 + 0) / 3 - 0.01 < planner < (40 + 20 + 20) / 3 + 0.01  # the top level is a kink


@pytest.mark.slow
def test_it_respects_the_grid_and_times_up_and_leaves_fast_starts_to_real_time():
    """Wind may fail in the first hour alone. A cheaper unit is behind a full line."""
    levels = pd.DataFrame([[10, 50, 90], [50] * 3, [50] * 3], small.hours(3))
    n = network(
        3, second={"marginal_cost": 40, "min_up_time": 2, **SLOW}, triggers={"wind": levels}
    )
    n.add("Bus", "far", carrier="AC")
    n.add("Line", "line", bus0="far", bus1="bus", x=0.1, s_nom=0)
    n.add("Generator", "cut off", bus="far", p_nom=50, **SLOW | {"start_up_cost": 1})
    fo.add_product(n, "energy_only", reliability_commitment=100)
    added = solve(n).reliability_commitment
    assert added.to_numpy().T.ravel() == approx([1, 1, 0, 0, 0, 0])
    played(n, real_time=fo.RollingDispatch("30min"))
    n.add(
        "Generator", "turbine", bus="bus", p_nom=30, marginal_cost=90, **SLOW | {"start_up_cost": 9}
    )
    fo.add_product(n, "energy_only", reliability_commitment=100, fast_start="turbine")
    assert solve(n).reliability_commitment.to_numpy() == approx(0)


@pytest.mark.slow
def test_an_added_unit_moves_from_its_minimum_output_within_its_ramp():
    """With 15 MW of room it reaches 25 MW, and 5 MW go unserved at the lowest level."""
    solve(n := network(reliability_commitment=100, ramp={"slow": 15}))
    rt = played(n)[0]
    assert rt.dispatch["slow"].tolist() == approx([25, 10, 10])
    study = fo.compare(n, ["stochastic"], progress=False)  # which schedules it 5 MW higher
    assert study.summary["expected_cost"].item() == approx(COMMITTED)


@pytest.mark.parametrize(
    ("design", "settings", "message"),
    [
        ("energy_only", {"reliability_commitment": 0.975}, "from 50 to 100"),
        ("energy_only", {"reliability_commitment": True}, "from 50 to 100"),
        ("call_options", {"strike": "high"}, "must be a number"),
        ("imbalance_reserves", {"backed_share": 45}, "from 0 to 1"),
        ("stochastic", {"scenarios": 1}, "a whole number from 2"),
    ],
)
def test_bad_settings_are_refused(design, settings, message):
    with pytest.raises(fo.InputError, match=message):
        fo.compare(network(), [fo.MarketDesign(design, **settings)])


@pytest.mark.slow
def test_a_market_knows_of_an_outage_that_began_before_it_closed():
    """Base is out from noon on day one until noon on day two. Wind is 50 MW for certain."""
    n = network(small.hours(4, "12h"), triggers={"wind": [50, 50]})
    n.snapshot_weightings.loc[:, :] = 12.0
    n.generators.loc["slow", "min_up_time"] = 4
    out = pd.DataFrame({"base": [False, True, True, False]}, n.snapshots)
    designs = ["energy_only", "flexibility_options", "imbalance_reserves", "stochastic"]
    rolling = fo.RollingDispatch(outages=out)
    study = fo.compare(n, designs, {"wind": 50}, real_time=rolling, look_ahead=0, workers=1)
    first, second = 12 * 50 * (20 + 2000), 500 + 12 * (50 * 40 + 10 * 40 + 40 * 20)
    assert study.daily["cost"].tolist() == approx([first, second] * 4)
    assert [note for note in study.notes if "replay" in note] == []
    assert any("looks 0 hours" in note and "up to 48 hours" in note for note in study.notes)


def test_shedding_is_a_shortage_to_the_operator():
    n = network()
    n.add("Generator", "shedding", bus="bus", carrier="load", p_nom=100, marginal_cost=2000)
    fo.add_product(n, "energy_only", reliability_commitment=100)
    solve(n)
    assert played(n)[0].expected_cost == approx(COMMITTED)


def test_the_operator_adds_nothing_that_an_idle_fast_start_can_do():
    n = network()
    n.add("Generator", "quick", bus="bus", p_nom=50, marginal_cost=60, **SLOW)
    fo.add_product(n, "energy_only", reliability_commitment=100, fast_start="quick")
    assert solve(n).reliability_commitment["slow"].item() == 0
    assert played(n)[0].expected_cost == approx((60 * 20 + 30 * 60 + 500 + 60 * 20) / 3)


def test_the_operator_keeps_no_unit_on_to_spare_it_a_start():
    """To be back at 40 MW in the third hour, "slow" would have to hold 30 MW in the second.

    That costs 30 * (40 - 20) = 600, so the market prefers a second start at 500.
    """
    ramps = {"ramp_limit_up": 0.2, "ramp_limit_start_up": 1.0, "p_min_pu": 0.0}
    certain = {"wind": [[0, 0, 0], [60, 60, 60], [0, 0, 0]]}
    slow = SLOW | ramps | {"marginal_cost": 40}
    n = network(3, second=slow, triggers=certain, reliability_commitment=100)
    assert solve(n).reliability_commitment["slow"].tolist() == [0, 0, 0]
    assert played(n)[0].expected_cost == approx(2 * (60 * 20 + 40 * 40 + 500) + 40 * 20)


def test_the_operator_adds_nothing_to_spread_a_quadratic_cost():
    """At 60 MW the dam costs 2 * 0.1 * 60 = 12 at the margin, which is less than "slow"."""
    slow = SLOW | {"marginal_cost": 40, "p_min_pu": 0.0, "start_up_cost": 100}
    n = network(second=slow, triggers={"wind": [40, 40, 40]}, reliability_commitment=100)
    n.remove("Generator", "base")
    dam = {"p_nom": 60, "max_hours": 2, "state_of_charge_initial": 120}
    n.add("StorageUnit", "dam", bus="bus", marginal_cost_quadratic=0.1, **dam)
    cleared = solve(n, linearized_unit_commitment=True)
    assert cleared.reliability_commitment["slow"].item() == 0
    assert played(n)[0].expected_cost == approx(0.1 * 60**2)


def test_a_spared_start_decides_which_unit_fills_a_gap():
    """Both can cover the second hour. "slow" runs before and after it, and "idle" has to start."""
    second_hour_uncertain = {"wind": [[0, 0, 0], [10, 90, 90], [0, 0, 0]]}
    n = network(3, second=SLOW | {"marginal_cost": 40, "stand_by_cost": 400})
    idle = SLOW | {"marginal_cost": 70, "p_min_pu": 0.0, "start_up_cost": 600}
    n.add("Generator", "idle", bus="bus", p_nom=50, **idle)
    fo.add_product(n, "energy_only", triggers=second_hour_uncertain, reliability_commitment=100)
    # Stand-by and 10 MW cost 400 + 400, less the 500 of a start. That is less than 600.
    added = solve(n).reliability_commitment
    assert added.to_dict("list") == {"slow": [0, 1, 0], "idle": [0, 0, 0]}


@pytest.mark.slow
def test_the_fuel_of_a_link_counts_in_its_minimum_output():
    """A start of 400 and 10 MW at 80 cost more than the 500 and 10 MW at 40 of "slow"."""
    n = network()
    n.add("Bus", "gas", carrier="gas")
    n.add("Generator", "well", bus="gas", p_nom=500, marginal_cost=40)
    unit = SLOW | {"start_up_cost": 400, "p_nom": 100, "efficiency": 0.5}
    n.add("Link", "burner", bus0="gas", bus1="bus", **unit)
    fo.add_product(n, "energy_only", reliability_commitment=100, sellers="all")
    assert solve(n).reliability_commitment.iloc[0].to_dict() == approx({"slow": 1, "burner": 0})


def test_a_percentile_beyond_the_levels_is_said_to_be_cut(caplog):
    """Three equally likely levels stand for the percentiles 16.7, 50 and 83.3."""
    solve(network(product="call_options", percentiles=(20, 80), reliability_commitment=100))
    assert "percentile" not in caplog.text
    design = fo.MarketDesign("call_options", percentiles=(10, 80), reliability_commitment=90)
    notes = " ".join(fo.compare(network(), [design], progress=False).notes)
    assert "product's percentile 10 lies beyond" in notes
    assert "percentile 90 of `reliability_commitment` lies beyond" in notes
