"""Reliability commitment, call options and the stochastic benchmark, on cases worked by hand.

Load is 100 MW, and wind 10, 50 or 90 MW with equal probabilities. "base" has 60 MW at 20. "slow" is
off, and has 50 MW at 40, a minimum of 10 MW and a start that costs 500. Lost load costs 2000.
"""

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from tests import small
from tests.small import audited, solve

UNCOMMITTED = (60 * 20 + 30 * 2000 + 50 * 20 + 10 * 20) / 3  # 20,800
BY_LEVEL = np.array([60 * 20 + 30 * 40, 40 * 20 + 10 * 40, 10 * 40])  # with "slow" on
COMMITTED = 500 + BY_LEVEL.mean()  # 1,833
SLOW = {"committable": True, "p_min_pu": 0.2, "start_up_cost": 500, "up_time_before": 0}


def network(snapshots=1, product="energy_only", second=None, **settings):
    n = small.network(snapshots)
    n.generators.loc["base", "p_nom"] = 60
    n.remove("Generator", "peak")
    second = {"marginal_cost": 40, **SLOW} if second is None else second
    n.add("Generator", "slow", bus="bus", carrier="gas", p_nom=50, **second)
    fo.add_product(n, product, **{"triggers": {"wind": [10, 50, 90]}, **settings})
    return n


def played(n, actuals=None, **keywords):
    rt = fo.simulate_real_time(n, actuals, **keywords)
    assert (found := rt.audit()).empty, found.to_string()
    settlement = fo.settle(n, rt)
    assert settlement.gross_margins.sum(axis=1).tolist() == approx((-rt.cost).tolist())
    return rt, settlement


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


@pytest.mark.parametrize(
    ("settings", "close_out", "price"),
    [
        ({"strike": 60}, 20, 20 / 3),
        ({"offer_price": 1}, 80 - (80 + 20 + 20) / 3 - 10, 30 / 3 + 1),
    ],
)
def test_loads_pay_the_expected_close_out_of_call_options(settings, close_out, price, tmp_path):
    """The second unit is flexible at 80, so real time's prices are 80, 20 and 20."""
    solve(n := network(product="call_options", second={"marginal_cost": 80}, **settings))
    n.export_to_netcdf(tmp_path / "n.nc")
    cleared = audited(n := pypsa.Network(tmp_path / "n.nc"))
    assert cleared.bought["wind"].iloc[0].tolist() == approx([40, 0])
    assert cleared.prices["system", "up", 1].item() == approx(price)
    ledger = played(n)[1].ledger.query("name == 'load'").set_index(["item", "case"])["amount"]
    assert ledger["option_premium"].tolist() == approx([-40 * price] * 3)
    assert ledger["option_payoff"].tolist() == approx([40 * close_out, 0, 0])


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
def test_risk_is_measured_against_perfect_foresight():
    """Wind's margins are 800 - 1000, 800 and 1200 under energy only (see `tests.small`).

    With foresight it earns 50, 20 and 20 on 20, 40 and 60 MW.
    """
    designs = ["energy_only", "flexibility_options", "perfect_foresight"]
    study = fo.compare(small.with_options(small.network(1)), designs, progress=False)
    risk, weights = study.risk.xs("buyer", level="role"), small.PROBABILITIES

    def deviation(values):
        return np.sqrt(np.cov(values, aweights=weights, ddof=0))

    departure = deviation(np.array([-200, 800, 1200]) - [1000, 800, 1200])
    assert risk.loc["energy_only"].tolist() == approx(
        [deviation([-200, 800, 1200]), *[departure] * 2]
    )
    assert risk.loc["perfect_foresight", "departure"] == 0
    flows = study.cash_flows.loc["flexibility_options"].xs("wind", level="name")
    energy = flows[["energy_day_ahead", "energy_real_time"]].sum(axis=1).to_numpy()
    own = risk.loc["flexibility_options"]
    assert own["unhedged_departure"] == approx(deviation(energy - [1000, 800, 1200]))
    assert own["departure"] == approx(deviation(flows.sum(axis=1).to_numpy() - [1000, 800, 1200]))
    assert own["departure"] < own["unhedged_departure"]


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


def test_sellers_of_calls_expect_the_prices_of_whole_units():
    """Behind its line, "base" cannot deliver 10 MW of what it sells. A part of "slow" would then
    fall short at the lowest level, but the whole of it does not, so no close-out is expected.
    """
    n = network(product="call_options", strike=60)
    n.add("Bus", "far", carrier="AC")
    n.add("Line", "line", bus0="far", bus1="bus", x=0.1, s_nom=60)
    n.generators.loc["base", ["bus", "p_nom"]] = "far", 70
    n.optimize(log_to_console=False)
    assert played(n)[1].cash_flows["option_premium"].abs().max() == approx(0, abs=1e-6)


def test_sellers_of_calls_foresee_what_the_operator_adds():
    """The market buys too little to commit "slow". Only the operator keeps the price from 2000."""
    for cautious, price in {None: (2000 - 60) / 3, 97.5: 0}.items():
        given = {"strike": 60, "percentiles": (45, 50), "reliability_commitment": cautious}
        cleared = solve(network(product="call_options", **given))
        assert cleared.prices["system", "up", 1].item() == approx(price, abs=0.02)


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


def test_sellers_of_call_options_learn_the_prices_of_a_rolling_real_time():
    """They expect 80 at the lowest level alone, and meet it every day. The strike is 60."""
    n = network(small.hours(3, "D"), "call_options", second={"marginal_cost": 80}, strike=60)
    n.snapshot_weightings[:] = 24.0
    rolling = fo.RollingDispatch("24h", "0h")
    study = fo.compare(n, ["call_options"], {"wind": 10}, real_time=rolling, progress=False)
    flows = study.cash_flows.xs("Load", level="component").sum() / (24 * 40)
    assert flows["option_payoff"] == approx(3 * 20)
    assert flows["option_premium"] == approx(-(20 / 3 + 20 + 20))


def test_very_many_scenarios_are_refused_at_once():
    with pytest.raises(fo.InputError, match="from 2 to 1000"):
        fo.compare(network(), [fo.MarketDesign("stochastic", scenarios=10**9)])
