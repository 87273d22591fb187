"""A rolling dispatch where starts are free, snapshots differ in length, or a store has a floor."""

import numpy as np
import pandas as pd
import pytest

import pypsa_flexoptions as fo
from pypsa_flexoptions import RollingDispatch
from pypsa_flexoptions.operation.steps import Steps
from tests.markets import near
from tests.real_time.test_rolling import cleared, network, wind, with_turbine
from tests.settlement.test_costs_and_payments import compared
from tests.small import hours


def with_idle_switches(n, unit):
    """As a solver may report them where they cost nothing: a start and a stop in every snapshot."""
    for attr in ("start_up", "shut_down"):
        n.generators_t[attr][unit] = 1.0
    return n


def test_a_free_start_is_no_way_round_a_ramp():
    n = cleared(
        network(3, committable=True, p_min_pu=0.1, ramp_limit_up=0.06, ramp_limit_down=0.06)
    )
    assert n.generators_t.start_up["coal"].tolist() == near([0] * 3)
    rt = fo.simulate_real_time(
        with_idle_switches(n, "coal"), wind(50, 12, 40, 24), real_time=RollingDispatch()
    )
    # Coal climbs 1 MW a step, so oil fills in 9 + 8 + ... + 1 MW for a step each.
    assert rt.dispatch["coal"].diff().max() == near(1)
    assert rt.expected_cost == near(20 * (50 + 2 * 60) + 80 * 45 / 12)
    assert rt.audit().empty


def test_a_free_start_still_takes_its_start_up_time():
    n = with_idle_switches(with_turbine(2, start_up_cost=0, stand_by_cost=5), "turbine")
    rt = fo.simulate_real_time(
        n, wind(50, 12, 20, 12), real_time=RollingDispatch(start_up_time="15min")
    )
    assert rt.series("Generator", "status")["turbine"].tolist() == near([0] * 15 + [1] * 9)
    assert rt.audit().empty


@pytest.mark.slow
@pytest.mark.parametrize("piece_days", [1, 2])
def test_a_time_up_crosses_midnight_where_stops_are_free(piece_days):
    n = network(
        30,
        [100] * 23 + [180] + [100] * 6,
        p_max_pu=0.3,
        ramp_limit_up=np.nan,
        ramp_limit_down=np.nan,
    )
    unit = {"p_min_pu": 0.2, "min_up_time": 6, "up_time_before": 0, "start_up_cost": 100}
    n.add("Generator", "cc", bus="bus", p_nom=100, marginal_cost=30, committable=True, **unit)
    fo.add_flexibility_options(n, triggers={"wind": [50, 50]})
    actuals = pd.DataFrame({"wind": 50.0}, hours(60, "30min"))
    study = compared(
        n,
        ["energy_only"],
        actuals,
        real_time=RollingDispatch(),
        piece_days=piece_days,
        look_ahead=0,
    )
    # It starts for the peak at 23:00, and then runs at 20 MW for five hours in place of coal.
    assert study.daily["cost"].iloc[1] == near(6 * 50 * 20 + 5 * 20 * (30 - 20))


@pytest.mark.slow
def test_tomorrows_schedule_lets_a_fast_start_rest_its_whole_time_down():
    n = with_turbine(26, min_down_time=1)
    n.loads_t.p_set["load"] = pd.Series([100.0] * 24 + [130.0] * 2, n.snapshots)
    fo.add_flexibility_options(n)
    actuals = wind(50, 22 * 12, 20, 21, 50, 27).resample("15min").mean()
    rolling = RollingDispatch(look_ahead="0min")
    study = compared(n, ["energy_only"], actuals, real_time=rolling, look_ahead=0)
    # It stops at 23:45, so it is scheduled from 01:00. Oil runs until real time starts it at 00:45.
    assert study.daily["cost"].iloc[1] == near(2 * 50 * 20 + 30 * (0.75 * 100 + 1.25 * 40) + 100)


def unequal(n, lengths):
    n.set_snapshots(n.snapshots[0] + pd.to_timedelta(np.cumsum(lengths) - lengths, "h"))
    n.snapshot_weightings.loc[:, :] = np.array(lengths, float)[:, None]
    return n


def test_the_default_step_is_as_fine_as_the_actuals_on_snapshots_of_unequal_length():
    n = cleared(
        unequal(network(p_max_pu=0.275, ramp_limit_up=np.nan, ramp_limit_down=np.nan), [1, 3, 2])
    )
    hourly = pd.DataFrame({"wind": [50.0, 60, 50, 40, 50, 50]}, hours(6))
    # Coal has 55 MW, so oil makes 5 MWh in the one hour with 40 MW of wind.
    rt = fo.simulate_real_time(n, hourly, real_time=RollingDispatch())
    assert rt.expected_cost == near(295 * 20 + 5 * 100)
    by_snapshot = fo.simulate_real_time(n, hourly.loc[n.snapshots], real_time=RollingDispatch())
    assert len(by_snapshot.prices) == 3


@pytest.mark.slow
def test_a_fast_starts_time_up_is_in_snapshots_whatever_their_length():
    n = cleared(unequal(with_turbine(min_up_time=1), [1, 4, 1]), fast_start="turbine")
    actuals = pd.DataFrame({"wind": [50.0, 20] + [50] * 10}, hours(12, "30min"))
    rt = fo.simulate_real_time(n, actuals, real_time=RollingDispatch(look_ahead="0h"))
    # It starts half way through the first snapshot, and may stop half way through the second.
    assert rt.series("Generator", "status")["turbine"].tolist() == near([0] + [1] * 5 + [0] * 6)
    assert rt.audit().empty


def with_cars(kind, count=8, due=6):
    """They must hold 80 MWh by the end of one hour, and charge at 15 MW. Coal has 65 MW."""
    n = network(count, p_max_pu=0.325, ramp_limit_up=np.nan, ramp_limit_down=np.nan)
    then = pd.Series(1.0 * (np.arange(count) == due), n.snapshots)
    if kind == "StorageUnit":
        full = 80 * then.where(then > 0)
        n.add(kind, "cars", bus="bus", p_nom=15, p_max_pu=0, max_hours=6, state_of_charge_set=full)
    else:
        size = (
            {"e_nom_extendable": True, "e_nom_min": 100, "e_nom_max": 100}
            if kind == "planned"
            else {}
        )
        n.add("Bus", "cars", carrier="EV battery")
        n.add("Store", "cars", bus="cars", e_nom=100, e_min_pu=0.8 * then, **size)
        n.add("Link", "charger", bus0="bus", bus1="cars", p_nom=15)
    return cleared(n)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Store", "planned", "StorageUnit"])
def test_a_store_charges_in_time_for_a_floor_beyond_the_look_ahead(kind):
    actuals = pd.DataFrame({"wind": [30.0] * 8 + [50.0] * 8}, hours(16, "30min"))
    rt = fo.simulate_real_time(with_cars(kind), actuals, real_time=RollingDispatch())
    # For four hours oil is running already. The last three can add 45 MWh, so 35 must come from it.
    # A step cannot know that the wind will return, and may take up to 25 MWh more.
    least = 4 * (65 * 20 + 5 * 100) + 4 * 50 * 20 + 45 * 20 + 35 * 100
    assert least - 1e-4 < rt.expected_cost < least + 25 * (100 - 20)
    level = ("StorageUnit", "state_of_charge") if kind == "StorageUnit" else ("Store", "e")
    assert rt.series(*level)["cars"].iloc[13] == near(80)
    assert rt.unserved.sum().sum() == near(0) and rt.audit().empty


@pytest.mark.slow
def test_a_floor_after_midnight_is_kept_by_the_day_before():
    n = with_cars("Store", 26, due=24)
    actuals = pd.DataFrame({"wind": 30.0}, hours(52, "30min"))
    designs = ["energy_only", "perfect_foresight"]
    study = compared(n, designs, actuals, real_time=RollingDispatch(look_ahead="0h"))
    assert study.summary["unserved"].tolist() == near([0, 0])
    assert study.summary["expected_cost"].tolist() == near(
        [26 * (65 * 20 + 5 * 100) + 80 * 100] * 2
    )


def test_a_unit_that_is_back_from_an_outage_ends_its_snapshot_at_its_last_output():
    """NaN marks a step in which it is out. The second unit ran throughout, so its mean counts."""
    steps = Steps(hours(2, "30min"), np.array([2]), np.array([0.5, 0.5]))
    values = {f"Generator-{attr}": np.zeros((2, 3)) for attr in ("status", "start_up", "shut_down")}
    values["Generator-p"] = np.array([[np.nan, 10, 10], [54, 20, np.nan]])
    assert steps.ends(values)["Generator-p"][0] == pytest.approx([54, 15, np.nan], nan_ok=True)
