"""Redispatch moves no zone's price and no plant's margin, whatever follows it.

The system is that of `test_redispatch.py`.
"""

import pandas as pd
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from tests.stages.slow_unit import played
from tests.stages.test_redispatch import (
    CERTAIN,
    ONE,
    QUIET,
    UNCERTAIN,
    by_name,
    cleared,
    grid,
    margins,
    moves,
)

PLANTS = ["wind", "coal", "gas"]
SLOW = {"committable": True, "up_time_before": 0}
REAL_TIMES = [None, fo.RollingDispatch(), fo.RollingDispatch(step="15min")]


def wind(n, mw):
    return pd.DataFrame({"wind": float(mw)}, n.snapshots)


@pytest.mark.parametrize("real_time", REAL_TIMES)
@pytest.mark.parametrize(
    ("line", "coal", "gas"),
    [
        (100, None, SLOW | {"p_min_pu": 0.6, "min_up_time": 3}),  # started, and wind curtailed
        (50, SLOW | {"p_min_pu": 0.5}, None),  # stopped
        (100, {"ramp_limit_up": 0.1, "ramp_limit_down": 0.1}, None),  # held far from its schedule
    ],
)
def test_coal_still_sets_the_real_time_price(line, coal, gas, real_time):
    n = cleared(grid(3, line, coal, gas), triggers=UNCERTAIN)
    steps = pd.date_range(n.snapshots[0], periods=12, freq="15min")
    rt, settlement = played(n, pd.DataFrame({"wind": 85.0}, steps), real_time=real_time)
    assert rt.prices.to_numpy() == approx(20)
    assert margins(settlement)[PLANTS].tolist() == approx([3 * 85 * 20, 0, 0], abs=1e-4)


def test_a_plant_that_redispatch_lowered_and_that_then_fails_sets_no_price():
    n = cleared(grid(2))
    out = pd.DataFrame({"coal": True}, n.snapshots)
    rt, _ = played(n, wind(n, 100), real_time=fo.RollingDispatch(outages=out))
    assert rt.prices.to_numpy() == approx(60)


def test_a_unit_that_fails_gives_back_the_start_that_it_did_not_make():
    n = grid(2, gas=SLOW | {"p_min_pu": 0.3, "start_up_cost": 1000})
    n.add("Generator", "oil", bus="south", p_nom=200, marginal_cost=90)
    out = pd.DataFrame({"gas": True}, cleared(n).snapshots)
    _, settlement = played(n, wind(n, 100), real_time=fo.RollingDispatch(outages=out))
    assert by_name(settlement, "redispatch")["gas"] == approx(1000 + 2 * 100 * 60)
    assert margins(settlement)["gas"] == approx(0)


def test_relaxed_prices_leave_a_curtailed_farm_its_revenue():
    n = cleared(grid(coal=SLOW | {"p_min_pu": 0.1}), pricing="relaxed")
    assert moves(n)["wind"] == approx(-20)
    assert margins(played(n)[1])["wind"] == approx(100 * 20)


def test_a_plant_pays_nothing_for_the_operating_reserve_that_redispatch_takes():
    """Gas has 120 MW, holds 50 and is raised to 100. The missing 30 cost 500 each."""
    n = grid()
    n.generators.loc["gas", "p_nom"] = 120
    cleared(n, operating_reserves={"spinning": {"requirement": 50, "buses": ["south"]}})
    rt, settlement = played(n)
    assert rt.expected_cost == approx(6000 + 30 * 500)
    assert margins(settlement)[["gas", "load"]].tolist() == approx([0, -8000])


@pytest.mark.parametrize("line", [1000, 100])
def test_emissions_are_charged_at_the_price_of_the_market(line):
    """70 t allow 50 MWh each of coal and gas, so a tonne is worth 40 / 0.6. Redispatch frees 30."""
    n = grid(line=line)
    n.carriers.loc[["coal", "gas"], "co2_emissions"] = 1.0, 0.4
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=70)
    earned = margins(played(cleared(n))[1])
    assert earned[["coal", "gas", "co2"]].tolist() == approx([0, 0, 70 * 40 / 0.6], abs=1e-3)


@pytest.mark.parametrize("piece_days", [1, 2])
def test_tomorrows_market_ramps_from_where_plants_had_traded(piece_days):
    """Coal ends the day at 0 MW, from where it would need five hours to reach its 100."""
    n = grid(48, coal={"ramp_limit_up": 0.1, "ramp_limit_down": 0.1})
    fo.add_product(n, "energy_only", triggers=CERTAIN, bidding_zones=ONE)
    study = fo.compare(n, ["energy_only"], wind(n, 100), piece_days=piece_days, **QUIET)
    figures = study.summary.iloc[0]
    assert figures[["day_ahead_price", "real_time_price"]].tolist() == approx([20, 20])
    assert figures["redispatch_cost"] == approx(48 * 4000)


def test_and_redispatch_makes_up_for_that_ramp_once_the_line_is_free():
    n = grid(48, line=200, coal={"ramp_limit_up": 0.1})
    n.lines_t.s_max_pu["line"] = [0.5] * 24 + [1.0] * 24
    fo.add_product(n, "energy_only", triggers=CERTAIN, bidding_zones=ONE)
    figures = fo.compare(n, ["energy_only"], wind(n, 100), look_ahead=0, **QUIET).summary.iloc[0]
    assert figures["day_ahead_price"] == approx(20)
    assert figures["redispatch_volume"] == approx(24 * 100 + 80 + 60 + 40 + 20)


def test_congestion_that_arises_in_real_time_has_a_column_of_its_own():
    """The line just takes the schedule. Gas brings 30 MW more, at 40 above the zone's price."""
    n = grid(line=200)
    fo.add_product(n, "energy_only", triggers={"load": [200, 200]}, bidding_zones=ONE)
    actuals = pd.DataFrame({"load": 230.0}, n.snapshots)
    figures = fo.compare(n, ["energy_only"], actuals, **QUIET).summary.iloc[0]
    assert figures[["redispatch_cost", "redispatch_cost_real_time"]].tolist() == approx([0, 1200])


def test_it_needs_no_buyers():
    n = grid()
    n.remove("Generator", "wind")
    assert moves(cleared(n, triggers=None)) == approx({"coal": -100, "gas": 100})


def test_a_rolling_horizon_says_that_it_does_not_carry_redispatch(caplog):
    fo.add_product(n := grid(2), "energy_only", triggers=CERTAIN, bidding_zones=ONE)
    n.optimize.optimize_with_rolling_horizon(horizon=1, log_to_console=False)
    assert "paid again in each" in caplog.text
