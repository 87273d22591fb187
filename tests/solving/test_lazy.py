"""Large programs are solved through a small part of them, which must not change their results."""

import logging

import linopy
import numpy as np
import pandas as pd
import pytest
from pypsa import Network

from pypsa_flexoptions import _pypsa, add_flexibility_options, add_imbalance_reserves
from pypsa_flexoptions.solving import lazy, progress
from pypsa_flexoptions.solving.highs import Highs
from pypsa_flexoptions.solving.program import Program
from tests.markets import near, solve


def ring_with_storage(buses=8, hours=3):
    """Wind, a plant and a load at each bus, with thin lines, a battery and a store."""
    rng, n = np.random.default_rng(1), Network()
    n.set_snapshots(range(hours))
    names = n.add("Bus", [f"bus {k}" for k in range(buses)], return_names=True)

    def hourly(low, high):
        return pd.DataFrame(rng.uniform(low, high, (hours, buses)), n.snapshots, names)

    n.add("Line", names, bus0=names, bus1=np.roll(names, 1), x=rng.uniform(1, 2, buses), s_nom=15)
    n.add("Load", names, bus=names, p_set=hourly(20, 90))
    plants = {"p_nom": 100, "marginal_cost": hourly(10, 90), "ramp_limit_up": 0.4}
    n.add("Generator", names, " plant", bus=names, **plants)
    n.add("Generator", names, " wind", bus=names, carrier="wind", p_nom=80, p_max_pu=hourly(0, 1))
    n.add("StorageUnit", "battery", bus="bus 0", p_nom=30, max_hours=2, efficiency_store=0.9)
    n.add("Store", "store", bus="bus 3", e_nom=40, e_initial=25, standing_loss=0.02)
    return n


def as_if_large(monkeypatch, pilot=True, loose=True):
    monkeypatch.setattr(lazy, "LEAST_ROWS", 0)
    if pilot:
        monkeypatch.setattr(lazy, "LEAST_FOR_PILOT", 1)
        monkeypatch.setattr(Program, "is_large_and_loose", lambda self: loose)


def duals_of(n):
    lines = n.lines_t
    return np.hstack(
        [n.buses_t.marginal_price, lines.mu_upper, lines.mu_lower, n.stores_t.mu_energy_balance]
    )


def assert_flows_follow_the_dispatch(n):
    """Under options several schedules cost the same, so each is checked by PyPSA's power flow."""
    flows, angles = n.lines_t.p0.to_numpy(), n.buses_t.v_ang.to_numpy()
    grid = n.sub_networks["obj"].iloc[0]
    grid.calculate_PTDF()
    assert flows == near(n.buses_t.p[grid.buses_o].to_numpy() @ grid.PTDF.T)
    assert flows == near((angles - np.roll(angles, 1, axis=1)) / n.lines["x"].to_numpy())
    assert np.abs(flows).max() < 15 + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("add", "settings"),
    [
        (add_flexibility_options, {}),
        (add_flexibility_options, {"deliverability": True, "sellers": "all"}),
        (add_imbalance_reserves, {"deliverability": True, "virtual_bidder": False}),
    ],
)
def test_costs_flows_angles_and_duals_are_those_of_the_whole(add, settings, monkeypatch):
    n = ring_with_storage()
    add(n, **settings)
    n.optimize(assign_all_duals=True, log_to_console=False)
    objective, expected = n.objective, duals_of(n)
    assert n.lines_t.mu_upper.abs().max().max() > 0.1
    for *how, solver in [
        (False, False, "highs"),
        (True, False, "highs"),
        (True, True, "highs"),
        (True, True, "gurobi"),
    ]:
        if solver in linopy.available_solvers:
            as_if_large(monkeypatch, *how)
            n.optimize.solve_model(solver_name=solver, assign_all_duals=True)
            assert n.objective == near(objective)
            assert duals_of(n) == near(expected)
            assert_flows_follow_the_dispatch(n)


@pytest.mark.slow
def test_options_reach_every_solve_and_rounds_are_told(monkeypatch, caplog):
    as_if_large(monkeypatch)
    monkeypatch.setattr(progress, "_PAUSE", 0)
    seen, run = [], Highs._run

    def watched(self, highs):
        condition = run(self, highs)
        seen.append([highs.getOptionValue(name)[1] for name in ("random_seed", "time_limit")])
        return condition

    monkeypatch.setattr(Highs, "_run", watched)
    n = ring_with_storage()
    add_flexibility_options(n, deliverability=True)
    with caplog.at_level(logging.INFO, progress.__name__):
        solve(n, solver_options={"random_seed": 7, "time_limit": 1000})
    assert len(seen) > 2 * len(n.snapshots)
    assert all(seed == 7 and limit < 1000 for seed, limit in seen)
    assert "limits broken" in caplog.text


def test_a_time_limit_that_ends_the_pilot_yields_no_results(monkeypatch):
    as_if_large(monkeypatch)
    n = ring_with_storage()
    add_flexibility_options(n, deliverability=True)
    assert n.optimize(solver_options={"time_limit": 0}) == ("warning", "time_limit")
    assert n.buses_t.marginal_price.empty


@pytest.mark.slow
@pytest.mark.parametrize("gap", [False, True], ids=["whole data", "a NaN"])
def test_a_large_grid_is_built_sparsely_to_the_same_result(monkeypatch, own_build, caplog, gap):
    found = []
    for many in (10**9, 1):
        monkeypatch.setattr(_pypsa, "_MANY_BRANCHES", many)
        n = ring_with_storage()
        if gap:
            n.storage_units["inflow"] = np.nan
        add_flexibility_options(n, deliverability=True)
        found.append((solve(n).expected_cost, duals_of(n)))
        assert linopy.options["semantics"] == "legacy"
    assert found[1][0] == near(found[0][0])
    assert found[1][1] == near(found[0][1])
    assert ("built again" in caplog.text) == gap


@pytest.mark.slow
def test_unlinked_snapshots_of_cost_curves_are_first_solved_alone(monkeypatch):
    """A plant costs 10 up to 50 MW and then 30. Wind of 20 or 60 MW leaves it the rest."""
    n = Network(snapshots=range(2))
    n.add("Bus", "bus")
    n.add("Load", "load", bus="bus", p_set=pd.Series([100.0, 70]))
    n.add("Generator", "wind", bus="bus", p_nom=100)
    n.add("Generator", "plant", bus="bus", p_nom=100, marginal_cost={0.0: 0, 0.5: 10, 1.0: 30})
    add_flexibility_options(n, triggers={"wind": [20, 60]})
    monkeypatch.setattr(lazy, "LEAST_ROWS", 0)
    monkeypatch.setattr(lazy, "LEAST_FOR_PILOT", 1)
    pilots, pilot = [], lazy._pilot
    monkeypatch.setattr(lazy, "_pilot", lambda *args: pilots.append(1) or pilot(*args))
    assert solve(n).expected_cost == near((500 + 30 * 30 + 400) / 2 + (500 + 100) / 2)
    assert pilots == [1]
