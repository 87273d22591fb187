"""Costs and payments that must be real: what is left at the end, shortages, zones, make-whole."""

import logging

import numpy as np
import pandas as pd
import pytest

import pypsa_flexoptions as fo
from pypsa_flexoptions import RollingDispatch, _pypsa
from tests.markets import clear, near, network, paid, plant, play_out
from tests.real_time import test_rolling
from tests.small import behind_a_line, hours, solve, with_options
from tests.study.test_compare import HERE, armed, half_days, wind

BOTH = ["energy_only", "perfect_foresight"]
WATER = {
    "Generator": {"e_sum_max": 1200},
    "StorageUnit": {"max_hours": 12, "state_of_charge_initial": 1200, "p_min_pu": 0},
}


def compared(n, designs, actuals, **keywords):
    """A study in which no day fails and the replay finds nothing."""
    study = fo.compare(n, designs, actuals, **HERE, **keywords)
    assert study.failed.empty, study.failed["reason"].tolist()
    assert not [note for note in study.notes if "replay" in note]
    assert study.daily_margins.sum(axis=1).to_numpy() == near(-study.daily["cost"])
    return study


@pytest.mark.parametrize("kind", WATER)
def test_water_that_is_left_at_the_end_is_worth_nothing(kind):
    n = half_days(2, load=150.0)
    n.add(kind, "dam", bus="bus", p_nom=100, **WATER[kind])
    armed(n, sellers="all")
    # At the forecast, 2,400 MWh are needed and gas makes half of them, as in the plain solve.
    cases = [wind(n, 100, 100, 100, 100), wind(n, 150, 150, 150, 150)]
    study = compared(n, BOTH, cases)
    assert study.daily["cost"].groupby(["design", "case"]).sum().tolist() == near([60_000, 0] * 2)
    assert study.costs["handed_on"].tolist() == near([0, 0])
    solve(n)
    assert play_out(n, cases)[0].cost.tolist() == near([60_000, 0])


@pytest.mark.slow
def test_water_that_is_left_before_the_end_is_handed_on_at_its_value():
    n = half_days(2, load=150.0)
    n.add("Generator", "dam", bus="bus", p_nom=100, e_sum_max=1800)
    study = compared(armed(n), ["energy_only"], {"wind": 150}, snapshots=n.snapshots[:2])
    planned = study.limits["planned"].item()
    assert planned >= 600  # the second day can use no more than 1,200 MWh
    assert study.costs.loc["energy_only", ["fuel", "handed_on"]].tolist() == near(
        [0, -50 * planned]
    )


@pytest.mark.slow
def test_a_minimum_of_energy_holds_to_the_end_and_earns_nothing_beyond_it():
    n = half_days(2)
    n.add("Generator", "take or pay", bus="bus", p_nom=300, marginal_cost=80, e_sum_min=1200)
    study = compared(armed(n), BOTH, {"wind": 100}, look_ahead=0)
    assert study.summary["expected_cost"].tolist() == near([1200 * 80 + 3600 * 50] * 2)
    n.generators.loc["gas", "p_nom"] = (
        80  # the plan is the same, and real time has 70 MW more to find
    )
    study = compared(armed(n), BOTH, {"wind": 50}, look_ahead=0)
    assert study.summary["expected_cost"].tolist() == near([48 * (70 * 80 + 80 * 50)] * 2)


@pytest.mark.slow
def test_a_budget_keeps_what_its_minimum_output_will_need():
    n = half_days(2)
    n.generators.loc["gas", "p_nom"] = 90
    n.add("Generator", "dam", bus="bus", p_nom=100, p_min_pu=0.1, e_sum_max=720)
    study = compared(armed(n), BOTH, wind(n, 50, 50, 100, 100), look_ahead=0)
    # Day one lacks 60 MW for 24 hours. The dam keeps 10 MW for day two, and gives 480 MWh.
    assert study.daily["unserved"].tolist() == near([1440 - 480, 0] * 2)


@pytest.mark.slow
@pytest.mark.parametrize(("up", "down"), [(0, 0), (3000, 3000)])
@pytest.mark.parametrize("count", [1, 2])
def test_a_given_strike_on_storage_is_never_a_credit(count, up, down):
    n = network(load=20, snapshots=count)
    plant(n, "idle", 0, 1)
    n.add("StorageUnit", "battery", bus="bus", p_nom=20, max_hours=0.25, state_of_charge_initial=5)
    strikes = {"strike_up": up, "strike_down": down}
    cleared = clear(n, {"wind": [0, 10, 20]}, sellers=["battery"], **strikes)
    # Each hour lacks 20, 10 or 0 MW, and the battery has 5 MWh in all.
    costs = [2000 * (20 * count - 5), 2000 * (10 * count - 5), 0]
    assert play_out(n)[0].cost.tolist() == near(costs)
    assert cleared.expected_cost == near(np.mean(costs))


def test_a_store_that_real_time_drained_leaves_the_next_market_a_priced_shortage():
    n = half_days(2, load=150.0)
    n.generators.loc["gas", "p_nom"] = 50
    n.add("StorageUnit", "dam", bus="bus", p_nom=50, max_hours=24, p_min_pu=0)
    n.storage_units["state_of_charge_initial"] = 960.0
    mean = np.array([100, 100, 60, 60])
    fo.add_flexibility_options(n, triggers={"wind": np.c_[mean, mean]}, sellers="all")
    designs = [
        "energy_only",
        "flexibility_options",
        fo.MarketDesign("imbalance_reserves", virtual_rounds=1),
    ]
    study = compared(n, designs, wind(n, 70, 70, 60, 60), look_ahead=0)
    # The dam holds the 40 MW that day two needs, and day one takes 30 of them.
    assert study.summary["unserved"].tolist() == near([720] * 3)
    assert study.costs["unserved"].tolist() == near([720 * 2000] * 3)
    assert study.prices["day_ahead_price"].loc["energy_only"].iloc[2:].tolist() == near([2000] * 2)


def with_heat_pump():
    """It takes 15 MW for 30 MW of heat, and nothing stands in for it."""
    n = test_rolling.network()
    n.add("Bus", "heat", carrier="heat")
    n.add("Load", "homes", bus="heat", p_set=30)
    n.add("Link", "pump", bus0="bus", bus1="heat", p_nom=20, efficiency=2)
    return test_rolling.cleared(n)


def test_heat_that_an_outage_leaves_unserved_is_priced():
    n = with_heat_pump()
    rolling = RollingDispatch(outages=pd.DataFrame({"pump": [False, True]}, n.snapshots))
    rt = fo.simulate_real_time(n, {"wind": 50}, real_time=rolling)
    cost = 65 * 20 + 50 * 20 + 30 * 2000
    assert rt.unserved["heat"].tolist() == near([0, 30])
    assert rt.prices["heat"].tolist() == near([10, 2000])
    assert rt.expected_cost == near(cost) and rt.audit().empty
    study = compared(n, BOTH, {"wind": 50}, real_time=rolling)
    assert study.summary["expected_cost"].tolist() == near([cost] * 2)


@pytest.mark.slow
def test_a_study_prices_heat_that_is_short_at_the_forecast():
    n = with_heat_pump()
    n.loads_t.p_set["homes"] = pd.Series([30.0, 50.0], n.snapshots)
    n.add("StorageUnit", "idle", bus="bus", p_nom=0)  # so that the horizon is planned
    assert n.optimize()[1] == "infeasible"
    study = compared(n, BOTH, {"wind": 50})
    assert study.summary["expected_cost"].tolist() == near([(65 + 70) * 20 + 10 * 2000] * 2)


@pytest.mark.slow
def test_heat_is_not_shed_to_spare_electricity():
    n = with_heat_pump()
    n.generators.loc["oil", "p_nom"], n.links.loc["pump", ["efficiency", "p_nom"]] = 0, (0.5, 60)
    rt = fo.simulate_real_time(test_rolling.cleared(n, ramp=0), {"wind": 40})
    assert rt.unserved.sum().tolist() == near([20, 0])


def test_a_limit_does_not_give_way_to_a_constraint_of_your_own():
    def no_coal_at_the_end(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].loc[snapshots[-1], "coal"] <= 0, name="own")

    n = test_rolling.cleared(test_rolling.network(ramp_limit_down=0.1, p_init=60))
    with pytest.raises(fo.SolveError, match="infeasible"):
        fo.simulate_real_time(n, {"wind": 50}, extra_functionality=no_coal_at_the_end)


def test_a_unit_without_energy_left_holds_no_reserve():
    n = network(snapshots=2)
    plant(n, "dam", 100, 0, e_sum_max=50)
    plant(n, "gas", 300, 0)
    n.generators_t.marginal_cost["gas"] = [50.0, 60.0]
    spin = {"spin": {"requirement": 20, "providers": ["dam"], "price": 500}}
    cleared = clear(n, {"wind": [100, 100]}, operating_reserves=spin)
    # It keeps 20 of its 50 MWh to back the reserve, and runs the rest in the dearer hour.
    assert n.generators_t.p["dam"].tolist() == near([0, 30])
    assert cleared.expected_cost == near(100 * 50 + 70 * 60)
    n.generators.loc["gas", "p_nom"] = 100
    clear(n, {"wind": [100, 100]}, operating_reserves=spin)
    for real_time in (None, RollingDispatch(look_ahead="0h")):
        rt = fo.simulate_real_time(n, {"wind": [50, 100]}, real_time=real_time)
        assert rt.reserve_shortage["spin"].tolist() == near([20, 20])


def test_a_zone_pays_for_its_own_reserves_and_starts():
    n = network(load=190)
    plant(n, "coal", 100, 20)
    plant(n, "peaker", 300, 80, committable=True, up_time_before=0, start_up_cost=700)
    n.add("Bus", "island")
    n.add("Load", "village", bus="island", p_set=50)
    plant(n, "diesel", 200, 30, bus="island", committable=True, stand_by_cost=90)
    spin = {"requirement": 30, "buses": ["bus"], "providers": ["coal"]}
    clear(n, {"wind": [100, 100]}, operating_reserves={"spin": spin})
    # Coal holds 30 MW back, and the peaker makes 20 of them up at 80 - 20 more.
    loads = fo.settle(n).cash_flows.loc["Load"]
    assert loads["operating_reserve"].to_dict() == pytest.approx({"load": -30 * 60, "village": 0})
    assert loads["make_whole"].to_dict() == pytest.approx({"load": -700, "village": -90})


def test_make_whole_does_not_hand_a_payoff_back():
    n = network()
    plant(n, "base", 110, 20)
    plant(
        n,
        "turbine",
        40,
        50,
        committable=True,
        up_time_before=0,
        stand_by_cost=40,
        start_up_cost=400,
    )
    clear(n, {"wind": [50, 100]}, probabilities=[0.1, 0.9], fast_start=["turbine"])
    actuals = pd.DataFrame({"wind": [100.0, 50, 50, 50]}, hours(4, "15min") - pd.Timedelta("30D"))
    rt = fo.simulate_real_time(n, actuals, real_time=RollingDispatch("15min"))
    settlement = fo.settle(n, rt)
    # Its strike is 50 + (40 + 400) / 40 = 61. Starting takes a step, at a price of 2,000.
    assert paid(settlement, "turbine", "option_payoff") == near([-(2000 - 61) * 40 / 4])
    earned = paid(settlement, "turbine", "energy_real_time") + paid(
        settlement, "turbine", "option_premium"
    )
    loss = 400 + (40 + 40 * 50) / 2 - earned
    assert 0 < loss.item() <= 420
    assert paid(settlement, "turbine", "make_whole_real_time") == near(loss)
    assert paid(settlement, "wind", "make_whole_real_time") == near(-loss)


@pytest.mark.slow
def test_a_start_that_comes_a_day_early_is_repaid_once():
    n = half_days(2, load=[200.0, 200, 230, 200])
    n.generators.loc["gas", "p_nom"] = 100
    unit = {"committable": True, "up_time_before": 0, "start_up_cost": 900, "stand_by_cost": 1}
    n.add("Generator", "turbine", bus="bus", p_nom=40, marginal_cost=80, **unit)
    clear(n, {"wind": [100, 100]}, fast_start="turbine")
    _, settlement = play_out(n, wind(n, 100, 70, 100, 100))
    uplift = sum(
        paid(settlement, "turbine", item) for item in ("make_whole", "make_whole_real_time")
    )
    assert uplift == near([900 + 24 * 1])


@pytest.fixture(scope="module")
def scheduled():
    """Coal runs at 80 MW in the three middle hours, and is repaid its start and its stop."""
    n = network(load=[100, 180, 180, 180, 100], snapshots=5)
    plant(n, "oil", 300, 80)
    unit = {"p_min_pu": 0.5, "up_time_before": 0, "start_up_cost": 1000, "shut_down_cost": 300}
    plant(n, "coal", 100, 20, committable=True, **unit)
    n.generators.loc["wind", "p_min_pu"] = 2 / 3
    clear(n, {"wind": [100, 100]})
    return n


@pytest.mark.parametrize(
    ("out", "switching", "repaid"),
    [
        ([0, 0, 0, 0, 0], 1300, 1300),
        ([1, 1, 1, 1, 1], 0, 0),
        ([0, 1, 0, 0, 0], 1300, 1300),  # it starts an hour late
        ([0, 0, 1, 0, 0], 2300, 1300),  # the second start is its own risk
        ([0, 0, 0, 1, 0], 1000, 1000),  # it fails, and so has no stop to make
    ],
)
def test_a_failed_unit_pays_and_is_repaid_only_the_starts_and_stops_it_has(
    scheduled, out, switching, repaid
):
    n, lost = scheduled, sum(out[1:4])
    rolling = RollingDispatch(outages=pd.DataFrame({"coal": out}, n.snapshots))
    rt = fo.simulate_real_time(n, {"wind": 100}, real_time=rolling)
    assert rt.expected_cost == near(80 * (80 * lost + 20 * (3 - lost)) + switching)
    assert rt.audit().empty
    uplift = fo.settle(n, rt).cash_flows.filter(like="make_whole").sum(axis=1)
    assert (uplift["Generator", "coal"], uplift["Load", "load"]) == near([repaid, -repaid])


@pytest.mark.slow
@pytest.mark.parametrize("source", ["the market", "a plain solve", "a file", "the argument"])
def test_a_study_keeps_the_losses_that_the_network_was_solved_with(source, tmp_path):
    n, losses = behind_a_line(100), {"mode": "tangents", "segments": 2}
    n.lines["r"] = 1e-3
    if source == "the market":
        with_options(n).optimize(transmission_losses=losses)
    elif source != "the argument":
        n.optimize(transmission_losses=losses)
    if source == "a file":
        n.meta = {"solving": {"options": {"transmission_losses": 2}}}
        n = _pypsa.plain_copy(n)
    if source != "the market":
        with_options(n)
    given = {"transmission_losses": losses} if source == "the argument" else {}
    study = compared(n, ["energy_only"], {"wind": 60}, **given)
    # The loss is 0.1 * flow - 2.5, for a flow of (60 + 1.25) / 1.05.
    assert study.summary["expected_cost"].item() == near(2 * 20 * (40 + 0.1 * 61.25 / 1.05 - 2.5))
    assert any("losses" in note for note in study.notes) == (not given)
    if source == "the market":
        without = compared(n, ["energy_only"], {"wind": 60}, transmission_losses=False)
        assert without.summary["expected_cost"].item() == near(2 * 20 * 40)


@pytest.mark.parametrize("losses", ["yes", -1, {"mode": "tangents"}, {"segments": 2}])
def test_bad_losses_are_refused(losses, tmp_path):
    with pytest.raises(fo.InputError, match="`transmission_losses`"):
        fo.compare(with_options(), transmission_losses=losses, folder=tmp_path / "study")
    assert not list(tmp_path.iterdir())


def test_outages_between_steps_or_outside_the_horizon_are_named(caplog):
    n = test_rolling.cleared(test_rolling.network())
    times = n.snapshots[0] + pd.to_timedelta(["-3h", "-2h", "70min", "80min", "5h"])
    rolling = RollingDispatch(outages=pd.DataFrame({"coal": [1, 0, 1, 0, 1]}, times))
    with caplog.at_level(logging.WARNING):
        rt = fo.simulate_real_time(n, {"wind": 50}, real_time=rolling)
    assert rt.outages["coal"].tolist() == [False, True]
    between, outside = (r.getMessage() for r in caplog.records if "`outages`" in r.getMessage())
    assert "between two steps" in between and "01:10" in between
    assert "outside" in outside and "21:00" in outside and "05:00" in outside
