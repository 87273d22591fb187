"""Slow units that real time starts at their notice.

The market is that of `tests.stages.slow_unit`. With 10 MW of wind, an hour costs `SHORT` while
"slow" is off and `MET` once it runs.
"""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from pypsa_flexoptions import RollingDispatch
from tests.stages.slow_unit import SLOW, network, played

SHORT = 60 * 20 + 30 * 2000
MET = 60 * 20 + 30 * 40
START = 500
CALM = {"wind": 10}
EXACT = {"workers": 1, "progress": False}


def cleared(snapshots=6, **keywords):
    n = network(snapshots, **keywords)
    assert n.optimize() == ("ok", "optimal")
    return n


def statuses(rt, component="Generator"):
    return rt.series(component, "status")["slow"].tolist()


def test_without_it_the_slow_plant_stays_off():
    rt, _ = played(cleared(), CALM, real_time=RollingDispatch())
    assert rt.expected_cost == approx(6 * SHORT) == 367_200


@pytest.mark.parametrize(("notice", "hours"), [("2h", 2), ("0h", 0), ("80min", 2), ("4h", 4)])
@pytest.mark.parametrize("key", ["slow", "gas"])
def test_it_comes_no_sooner_than_its_notice(key, notice, hours):
    rt, _ = played(cleared(), CALM, real_time=RollingDispatch(intraday={key: notice}))
    assert statuses(rt) == [0] * hours + [1] * (6 - hours)
    assert rt.expected_cost == approx(hours * SHORT + (6 - hours) * MET + START)


def test_a_name_goes_before_a_carrier_and_true_reads_the_column():
    n = network(6)
    n.generators["notice"] = pd.Series({"slow": 2.0})
    n.optimize()
    for intraday in (True, {"slow": "2h", "gas": "5h"}):
        rt, _ = played(n, CALM, real_time=RollingDispatch(intraday=intraday))
        assert rt.expected_cost == approx(132_500)


def test_it_is_ordered_on_the_forecast_and_not_on_what_comes():
    """The wind falls in hour 3, and returns in hour 5, when the plant that was ordered starts."""
    wind = {"wind": [50, 50, 50, 10, 10, 50]}
    rt, settlement = played(cleared(), wind, real_time=RollingDispatch(intraday={"slow": "2h"}))
    assert statuses(rt) == [0, 0, 0, 0, 0, 1]
    assert rt.expected_cost == approx(3 * 50 * 20 + 2 * SHORT + 40 * 20 + 10 * 40 + START)
    # It earns 20 on its minimum output, and loads repay the rest.
    repaid = settlement.cash_flows.at[("Generator", "slow"), "make_whole_real_time"]
    assert repaid == approx(START + 10 * (40 - 20))


def test_a_running_plant_is_kept_on_at_once():
    """It is scheduled for the first two hours, which have little wind, and is needed in all."""
    levels = np.array([[10, 10, 10]] * 2 + [[10, 50, 90]] * 4)
    n = cleared(triggers={"wind": levels})
    assert n.generators_t.status["slow"].tolist() == [1, 1, 0, 0, 0, 0]
    rt, _ = played(n, CALM, real_time=RollingDispatch(intraday={"slow": "6h"}))
    assert rt.expected_cost == approx(6 * MET + START)


def test_it_keeps_its_ramps_and_its_time_up():
    """It starts at 15 MW and ramps by 10. Without need it still runs at its minimum of 10 MW."""
    limits = {"ramp_limit_start_up": 0.3, "ramp_limit_up": 0.2, "ramp_limit_shut_down": 0.3}
    n = cleared(8, second={"marginal_cost": 40, **SLOW, **limits, "min_up_time": 6})
    wind = {"wind": [10] * 5 + [60] * 3}
    rolling = RollingDispatch(intraday={"slow": "1h"}, half_life="100h")
    rt, _ = played(n, wind, real_time=rolling)
    assert rt.dispatch["slow"].tolist() == approx([0, 15, 25, 30, 30, 10, 10, 0])


def test_in_shorter_steps_it_starts_where_a_snapshot_begins():
    """The wind falls at 0:30, so with an hour's notice the first whole hour is that from 2:00."""
    n = cleared(4)
    steps = pd.date_range(n.snapshots[0], periods=8, freq="30min")
    wind = pd.DataFrame({"wind": [50] + [10] * 7}, steps)
    rt, _ = played(n, wind, real_time=RollingDispatch(intraday={"slow": "1h"}))
    assert statuses(rt) == [0] * 4 + [1] * 4
    assert rt.expected_cost == approx(0.5 * 50 * 20 + 1.5 * SHORT + 2 * MET + START)


@pytest.mark.parametrize("sellers", [None, "all"])
@pytest.mark.parametrize("ramp", [np.nan, 1.0])
def test_a_plant_may_be_a_link(sellers, ramp):
    n = network(6)
    n.remove("Generator", "slow")
    n.add("Bus", "fuel", carrier="gas")
    n.add("Generator", "well", bus="fuel", p_nom=1000, marginal_cost=20)
    ends = {"bus0": "fuel", "bus1": "bus", "efficiency": 0.5, "ramp_limit_up": ramp}
    n.add("Link", "slow", carrier="gas", p_nom=100, **ends, **SLOW)
    fo.add_product(n, "energy_only", sellers=sellers)
    n.optimize()
    rt, _ = played(n, CALM, real_time=RollingDispatch(intraday={"gas": "2h"}))
    assert statuses(rt, "Link") == [0, 0, 1, 1, 1, 1]
    assert rt.expected_cost == approx(132_500)


def test_an_order_holds_over_midnight_and_the_end_of_a_chunk():
    """The wind falls at 23:00, so the plant runs from 1:00 until the wind returns at 3:00.

    The orders for 3:00 and 4:00 find it running, and so need no start.
    """
    n = network(48)
    wind = pd.DataFrame({"wind": 50.0}, n.snapshots)
    wind.iloc[23:27] = 10
    rolling = RollingDispatch(intraday={"slow": "2h"})
    study = fo.compare(n, ["energy_only"], wind, real_time=rolling, piece_days=1, **EXACT)
    assert study.summary["expected_cost"].item() == approx(44 * 1000 + 2 * SHORT + 2 * MET + START)
    assert not [note for note in study.notes if "replay" in note]
    assert "lost_load_beside_idle_units" not in set(study.checks["check"])


def test_it_is_the_same_under_every_design_and_nobody_sells_from_standstill():
    """At so dear a start no design commits the plant, although it could be started in time."""
    dear = {"marginal_cost": 40, **SLOW, "start_up_cost": 50_000}
    n = network(3, second=dear, probabilities=[0.01, 0.98, 0.01])
    designs = ["energy_only", "imbalance_reserves", "flexibility_options"]
    actuals, rolling = pd.DataFrame(CALM, n.snapshots), RollingDispatch(intraday={"slow": "1h"})
    study = fo.compare(n, designs, actuals, real_time=rolling, **EXACT)
    assert study.summary["expected_cost"].tolist() == approx([SHORT + 2 * MET + 50_000] * 3)
    assert study.summary.at["flexibility_options", "up_volume"] == approx(10)  # the room of "base"


@pytest.mark.parametrize(
    ("intraday", "settings", "message"),
    [
        ({"nobody": "1h"}, {}, "`intraday` names 'nobody': no slow unit"),
        ({"base": "1h"}, {}, "`intraday` names 'base': no slow unit"),
        ({"slow": "1h"}, {"sellers": "base"}, "among the `sellers`"),
        ({"slow": "1h"}, {"fast_start": "slow"}, "no fast start"),
        (True, {}, "no slow unit has a `notice`"),
    ],
)
def test_units_that_cannot_be_started_are_refused(intraday, settings, message):
    with pytest.raises(fo.InputError, match=message):
        fo.simulate_real_time(cleared(2, **settings), real_time=RollingDispatch(intraday=intraday))


@pytest.mark.parametrize("intraday", ["2h", {"slow": 2}, {"slow": None}, {"slow": "-1h"}, ["slow"]])
def test_a_notice_is_a_time(intraday):
    with pytest.raises(fo.InputError, match="`intraday` is"):
        RollingDispatch(intraday=intraday)
