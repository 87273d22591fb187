"""`rt.audit()` finds what is wrong with a dispatch, and a study says what its costs are made of."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pypsa_flexoptions as fo
from pypsa_flexoptions import RollingDispatch, _pypsa
from pypsa_flexoptions.checks.replay import opening_trail
from pypsa_flexoptions.study import history
from tests.markets import near
from tests.real_time.test_rolling import cleared, network, wind
from tests.settlement.test_costs_and_payments import compared
from tests.small import hours
from tests.study.test_compare import HERE, armed, half_days
from tests.study.test_compare import wind as by_half_day


@pytest.fixture(scope="module")
def rolled():
    """The wind falls by 30 MW from 00:30 to 01:30. A turbine starts, and a battery helps out."""
    n = network(3, p_max_pu=0.3, ramp_limit_up=0.12, ramp_limit_down=0.12, e_sum_max=1000)
    unit = {"p_min_pu": 0.25, "up_time_before": 0, "down_time_before": 1, "start_up_cost": 100}
    n.add("Generator", "turbine", bus="bus", p_nom=40, marginal_cost=40, committable=True, **unit)
    n.add("StorageUnit", "battery", bus="bus", p_nom=4, state_of_charge_initial=2)
    n.add("Bus", ["coast", "hill"])
    n.add(
        "Line",
        ["a", "b", "c"],
        bus0=["coast", "coast", "hill"],
        bus1=["bus", "hill", "bus"],
        x=0.1,
        s_nom=60,
    )
    n.generators.loc["wind", "bus"] = "coast"
    cleared(n, fast_start="turbine")
    rt = fo.simulate_real_time(n, wind(50, 6, 20, 12, 50, 18), real_time=RollingDispatch())
    assert rt.audit().empty
    assert rt.series("Generator", "status")["turbine"].round().tolist()[7:10] == [0, 1, 1]
    return rt


@pytest.mark.parametrize(
    ("component", "name", "attr", "value", "check"),
    [
        ("Generator", "coal", "p_max_pu", 0.2, "capacity"),
        ("Generator", "oil", "p_min_pu", 0.01, "minimum_output"),
        ("Generator", "coal", "ramp_rate", 0.1, "step_ramp"),
        ("Generator", "turbine", "ramp_limit_start_up", 0.1, "step_ramp"),
        ("Generator", "turbine", "min_up_time", 2, "up_time"),
        ("Generator", "turbine", "min_down_time", 2, "down_time"),
        ("Generator", "coal", "e_sum_max", 100, "energy_budget"),
        ("StorageUnit", "battery", "efficiency_dispatch", 0.5, "energy_balance"),
        ("StorageUnit", "battery", "max_hours", 0.1, "energy"),
        ("StorageUnit", "battery", "p_max_pu", 0.01, "capacity"),
        ("Load", "load", "p_set", 101, "balance"),
        ("Line", "a", "s_max_pu", 0.5, "overload"),
        ("Line", "a", "x_pu_eff", 0.2, "kirchhoff"),
        ("Generator", "coal", "marginal_cost", 21, "cost"),
        ("Generator", "turbine", "start_up_cost", 0, "cost"),
    ],
)
def test_a_dispatch_that_its_network_does_not_allow_is_found(
    rolled, component, name, attr, value, check
):
    n = _pypsa.plain_copy(rolled._network)
    n.c[component].static.loc[name, attr] = value
    trails = [(own, opening_trail(n, {})) for own, _ in rolled._trails]
    found = replace(rolled, _network=n, _trails=trails).audit()
    assert list(found) == ["check", "component", "name", "snapshot", "case", "excess"]
    assert set(found["check"]) == {check}
    assert check in ("balance", "kirchhoff", "cost") or set(found["name"]) == {name}


def test_a_start_that_nobody_ordered_is_found(rolled):
    outcome = replace(rolled._outcomes[0], ordered=0 * rolled._outcomes[0].ordered)
    found = replace(rolled, _outcomes=[outcome]).audit()
    assert found[["check", "name", "snapshot"]].values.tolist() == [
        ["start_up_time", "turbine", hours(9, "5min")[8]]
    ]


def test_costs_by_cause():
    n = half_days(2)
    n.generators.loc["gas", ["committable", "p_min_pu", "stand_by_cost"]] = True, 0.2, 10
    n.generators.loc["gas", ["p_nom", "up_time_before", "start_up_cost"]] = 120, 0, 700
    n.generators.loc["wind", "p_min_pu"] = 2 / 3
    n.loads_t.p_set["load"] = pd.Series([200.0, 200, 200, 110], n.snapshots)
    n.generators.loc["gas", "min_up_time"] = 4
    spin = {"spin": {"requirement": 10, "price": 300}}
    armed(n, operating_reserves=spin, strike_up=55)
    study = compared(n, ["energy_only"], by_half_day(n, 100, 60, 100, 100))
    # At noon of day one, gas rises by 20 MW, gives its reserve up, and still leaves 20 MW unserved.
    # At the end it cannot go below 24 MW, so 14 are dumped.
    expected = {
        "fuel": 12 * 50 * (100 + 120 + 100 + 24),
        "stand_by": 48 * 10,
        "starts_and_stops": 700,
        "unserved": 12 * 20 * 2000,
        "dumped": 12 * 14 * 2000,
        "released_reserves": 12 * 10 * 300,
        "strikes": 12 * 20 * (55 - 50),
        "handed_on": 0,
        "other": 0,
    }
    assert study.costs.loc["energy_only"].to_dict() == pytest.approx(expected, abs=1e-5)
    assert study.summary["expected_cost"].item() == near(sum(expected.values()))


@pytest.mark.slow
def test_a_cost_of_your_own_is_shown_apart():
    def levy(n, snapshots):
        n.model.objective += 12 * 3 * n.model["Generator-p"].sel(name="gas").sum()

    study = compared(armed(half_days(1)), ["energy_only"], {"wind": 100}, extra_functionality=levy)
    assert study.costs.loc["energy_only", ["fuel", "other"]].tolist() == near([2400 * 50, 2400 * 3])


@pytest.mark.parametrize("piece_days", [1, 2])
def test_a_study_warns_of_what_breaks_at_midnight(piece_days, monkeypatch, caplog):
    """The fault is put in here: the second day is solved as if gas had been idle the day before."""
    remember = history.History._remember

    def forgetful(self, values, start):
        remember(self, {k: np.zeros_like(v) for k, v in values.items()}, start)

    monkeypatch.setattr(history.History, "_remember", forgetful)
    n = half_days(2)
    n.generators.loc["gas", ["ramp_limit_up", "ramp_limit_down"]] = 0.1
    with caplog.at_level(logging.WARNING):
        study = fo.compare(armed(n), ["energy_only"], {"wind": 100}, piece_days=piece_days, **HERE)
    # It falls from 100 MW to the 30 that it could reach from nothing, which is 40 too far.
    assert "`ramp` of Generator 'gas' at 2030-01-02 00:00:00, by 40." in study.notes[-1]
    assert study.notes[-1] in caplog.text
