"""Stored energy over several days, the route that a program takes, and a solve that is long."""

import logging
import threading

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from pypsa_flexoptions.day_ahead import sellers
from pypsa_flexoptions.solving import lazy, progress
from pypsa_flexoptions.solving.highs import Highs
from pypsa_flexoptions.stages import virtual
from pypsa_flexoptions.study import horizon
from tests import small


def three_days(**settings):
    """Wind is 20 or 60 MW. Only a cyclic battery of 120 MWh sells."""
    n = small.network(small.hours(3, "D"))
    n.snapshot_weightings[:] = 24.0
    n.add("StorageUnit", "battery", bus="bus", p_nom=20, max_hours=6, cyclic_state_of_charge=True)
    given = {"triggers": {"wind": [20, 60]}, "probabilities": [0.5, 0.5], "sellers": "battery"}
    return small.with_options(n, **given, **settings)


@pytest.mark.parametrize(("rejoin_daily", "sold"), [(None, 120), (True, 3 * 120)])
def test_a_store_sells_its_size_once_or_each_day(rejoin_daily, sold):
    """Wind is scheduled at its lowest level, plus the up options that the battery backs.

    Each MWh of them saves "peak" 50. Half of the time it is used, at the plan's water value of 20.
    """
    cleared = small.solve(three_days(rejoin_daily=rejoin_daily))
    assert 24 * cleared.sold.sum(axis=None) == approx(sold)
    assert cleared.expected_cost == approx(72 * (70 * 20 + 10 * 50) - sold * (50 - 20 / 2))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_two_paths_cost_what_five_do(seed, monkeypatch):
    """A hydrogen store has two links. A turbine and a kiln move one of CO2 in opposite ways."""

    def cost():
        rng, n = np.random.default_rng(seed), small.network(6)
        n.loads_t.p_set["load"] = rng.uniform(60, 170, 6)
        n.add("StorageUnit", "battery", bus="bus", p_nom=20, max_hours=1, standing_loss=0.05)
        n.add("Bus", ["H2", "CO2", "fuel"], carrier=["H2", "co2", "gas"])
        n.add("Store", ["H2", "CO2"], bus=["H2", "CO2"], e_nom=[25, 9], e_initial=[10, 2])
        n.add("Generator", "well", bus="fuel", p_nom=500, marginal_cost=12)
        ends = {"bus0": ["bus", "H2", "bus", "fuel"], "bus1": ["H2", "bus", "CO2", "bus"]}
        own = {"bus2": ["", "", "", "CO2"], "efficiency": [0.7, 0.6, 0.5, 0.5], "efficiency2": 0.2}
        n.add("Link", ["in", "out", "kiln", "turbine"], p_nom=30, **ends, **own)
        levels = pd.DataFrame(np.sort(rng.uniform(0, 100, (6, 5))), n.snapshots)
        fo.add_flexibility_options(n, triggers={"wind": levels}, sellers="all")
        small.solve(n)
        return n.objective, {name.split("-")[1] for name in n.model.constraints if "Store-" in name}

    two, rows = cost()
    assert {"stored", "backing"} <= rows
    monkeypatch.setattr(sellers, "_slopes", lambda _, start: np.zeros(len(start)))
    assert cost()[0] == approx(two)


@pytest.mark.slow
def test_interior_point_is_chosen_for_many_stores_and_gives_the_same(monkeypatch):
    usual, routes, route = small.solve(three_days()).expected_cost, [], lazy.route
    monkeypatch.setattr(lazy, "LEAST_ROWS", 0)
    monkeypatch.setattr(lazy, "_MANY_STORES", 2)
    monkeypatch.setattr(lazy, "route", lambda program: routes.append(route(program)) or routes[-1])
    assert small.solve(three_days()).expected_cost == approx(usual)
    assert set(routes) == {"simplex", "interior"}  # the plan has one path, and the market three


@pytest.mark.slow
def test_among_many_stores_each_of_the_bidders_rounds_starts_anew(monkeypatch):
    """Without a basis to go on from, each of three rounds loads its program for interior point."""
    monkeypatch.setattr(lazy, "LEAST_ROWS", 0)
    monkeypatch.setattr(lazy, "_MANY_STORES", 2)
    loaded, load = [], Highs._load
    monkeypatch.setattr(Highs, "_load", lambda *args: loaded.append(args[1]) or load(*args))
    monkeypatch.setattr(virtual, "_TOLERANCE", -1.0)
    small.solve(three_days(virtual_bidder=True, virtual_rounds=3))
    assert len({program.lineage for program in loaded if program.interior}) == 3


@pytest.mark.slow
def test_workers_plan_only_the_days_around_those_that_are_studied(monkeypatch):
    n = small.network(small.hours(40, "12h"))
    n.snapshot_weightings[:] = 12.0
    n.generators_t.marginal_cost["base"] = [10.0, 40] * 20
    n.add("StorageUnit", "battery", bus="bus", p_nom=10, max_hours=12, cyclic_state_of_charge=True)
    small.with_options(n, triggers={"wind": [40, 40, 40]})
    monkeypatch.setattr(horizon, "_STRETCH_SIZE", 1)
    sent, window = [], horizon.Stretch.window
    monkeypatch.setattr(
        horizon.Stretch, "window", lambda *args: sent.append(args[2]) or window(*args)
    )
    days = n.snapshots[[10, 11, 30, 31]]
    study = fo.compare(n, ["energy_only"], {"wind": 40}, snapshots=days, workers=2, progress=False)
    assert sent == [slice(6, 14), slice(26, 34)]
    assert study.daily["cost"].tolist() == approx([12 * (70 * 10 + 50 * 40)] * 2)


def test_a_long_solve_is_never_silent(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_BEAT", 0.001)
    beats, twice = [], threading.Event()

    def describe():
        beats.append(1)
        if len(beats) == 2:
            twice.set()
        return "at work"

    with caplog.at_level(logging.INFO), progress.heartbeat(describe):
        assert twice.wait(30)
    assert "s: at work" in caplog.text


def test_days_far_from_a_study_are_planned_without_ramps():
    """A reservoir holds 2,400 MWh. On the last day "base" could not ramp up to meet the load, and
    water would replace "peak" at 50. Without that ramp it replaces "base" at 20.
    """
    n = small.network(small.hours(7, "D"))
    n.snapshot_weightings[:] = 24.0
    n.loads_t.p_set["load"] = [60.0] * 6 + [200]
    n.generators.loc["base", ["p_nom", "ramp_limit_up"]] = 200, 0.01
    n.add(
        "StorageUnit",
        "lake",
        bus="bus",
        p_nom=200,
        max_hours=50,
        p_min_pu=0,
        state_of_charge_initial=2400,
    )
    small.with_options(n, triggers={"wind": [40, 40, 40]})
    for days, value in {1: 20, 7: 50}.items():
        how = {"snapshots": n.snapshots[:days], "workers": 1, "progress": False}
        assert fo.compare(n, ["energy_only"], {"wind": 40}, **how).storage["worth"].iloc[
            0
        ] == approx(value)


def test_and_in_steps_of_six_hours():
    """A reservoir of 1,000 MWh. On far days "peak" is needed every other hour, and not on average.

    On the four days that are planned by the hour, 48 x 10 MWh of it are too few for all the water.
    """
    n = small.network(24 * 10)
    n.loads_t.p_set["load"] = [80.0, 120] * 120
    n.add(
        "StorageUnit",
        "lake",
        bus="bus",
        p_nom=50,
        max_hours=50,
        p_min_pu=0,
        state_of_charge_initial=1000,
    )
    small.with_options(n, triggers={"wind": [40, 40, 40]})
    how = {"snapshots": n.snapshots[:24], "workers": 1, "progress": False}
    study = fo.compare(n, ["energy_only"], {"wind": 40}, **how)
    assert study.storage["worth"].item() == approx(20)


def test_far_days_keep_a_down_time_that_binds_the_studied_day():
    """Standing by costs "base" 100 an hour, and it is idle on the second day. If it stopped then,
    it could not run on the studied day, where it serves 60 MW at 20.
    """
    n = small.network(small.hours(10, "D"))
    n.snapshot_weightings[:] = 24.0
    n.loads_t.p_set["load"] = [100.0, 40] + [100] * 8
    n.generators.loc["base", ["committable", "min_down_time", "stand_by_cost"]] = True, 8, 100
    n.generators.loc["base", "p_nom"] = 60
    n.add("StorageUnit", "empty", bus="bus", p_nom=1, max_hours=50, p_min_pu=0)
    small.with_options(n, triggers={"wind": [40, 40, 40]})
    how = {"snapshots": n.snapshots[7:8], "linearized_unit_commitment": True, "workers": 1}
    study = fo.compare(n, ["energy_only"], {"wind": 40}, progress=False, **how)
    assert study.daily["cost"].item() == approx(24 * (60 * 20 + 100))
    assert not any("violations" in note for note in study.notes)


@pytest.mark.slow
def test_rejoining_carries_over_windows_that_cut_a_day():
    """The second window starts at noon. Each day the two paths may still part by 120 MWh, once."""
    n = small.network(small.hours(6, "12h"))
    n.snapshot_weightings[:] = 12.0
    n.add("StorageUnit", "battery", bus="bus", p_nom=20, max_hours=6, state_of_charge_initial=120)
    given = {"triggers": {"wind": [20, 60]}, "probabilities": [0.5, 0.5], "sellers": "battery"}
    small.with_options(n, **given, rejoin_daily=True)
    n.optimize.optimize_with_rolling_horizon(horizon=3)
    by_day = 12 * small.audited(n).sold.sum(axis=1).resample("D").sum()
    assert by_day.tolist() == approx([120, 120, 0])  # on the last day the schedule empties it
