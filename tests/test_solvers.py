"""Every design on each installed solver, time limits, and explaining an infeasible market."""

import linopy
import numpy as np
import pytest

import pypsa_flexoptions as fo
from pypsa_flexoptions.solving import lazy
from pypsa_flexoptions.solving.gurobi import Gurobi
from tests.small import (
    COST_BY_LEVEL,
    LEVELS,
    PRICE,
    PROBABILITIES,
    behind_a_line,
    network,
    solve,
    with_options,
)


def installed(*names):
    def skip(name):
        return pytest.mark.skipif(name not in linopy.available_solvers, reason=f"needs {name}")

    return [pytest.param(name, marks=skip(name)) for name in names]


@pytest.mark.parametrize("solver", installed("gurobi", "cplex", "xpress", "cbc", "glpk"))
def test_every_design_on_each_solver(solver):
    """An hour without spread and one with, an integer unit, a battery, and a line that binds."""
    n = behind_a_line(50)
    n.generators.loc["peak", ["committable", "p_min_pu", "stand_by_cost"]] = True, 0.05, 7
    n.add("StorageUnit", "battery", bus="bus", p_nom=0.0)
    with_options(n, triggers={"wind": [[40, 40, 40], LEVELS]}, deliverability=True, sellers="all")
    by_level = np.array([70 * 20 + 10 * 50, 55 * 20 + 5 * 50, 45 * 20 + 5 * 50]) + 7
    cost = 60 * 20 + by_level @ PROBABILITIES
    assert solve(n, solver_name=solver).expected_cost == pytest.approx(cost)
    assert n.buses_t.marginal_price["bus"].tolist() == pytest.approx([20, PRICE], abs=0.011)
    if solver != "cbc":  # the others take the same route, through linopy
        return
    designs = [
        "energy_only",
        fo.MarketDesign("imbalance_reserves", virtual_rounds=1),
        "perfect_foresight",
    ]
    study = fo.compare(n, designs, {"wind": [40, 20]}, solver_name=solver, progress=False)
    # Energy only leaves the peaker off, and sheds 10 MW.
    costs = 1200 + np.array([1400 + 10 * 2000, by_level[0], by_level[0]])
    assert study.summary["expected_cost"].tolist() == pytest.approx(costs)


@pytest.mark.parametrize("solver", installed("gurobi"))
def test_one_time_limit_covers_all_solves(solver, monkeypatch):
    limits, run = [], Gurobi.solve

    def watched(self, *args):
        solution = run(self, *args)
        limits.append(self._model.Params.TimeLimit)
        return solution

    monkeypatch.setattr(Gurobi, "solve", watched)
    monkeypatch.setattr(lazy, "LEAST_ROWS", 0)
    n = with_options(network(1))
    fo.add_imbalance_reserves(n, virtual_rounds=1)
    n.optimize(solver_name=solver, TimeLimit=1000, OutputFlag=0)
    assert len(limits) > 4 and limits[0] < 1000 and (np.diff(limits) < 0).all()


@pytest.mark.parametrize("solver", installed("highs", "gurobi"))
def test_a_market_that_only_a_levels_flow_makes_infeasible_is_explained(solver):
    n = behind_a_line(50, snapshots=1)

    def no_curtailing(n, snapshots):
        m = n.model
        m.add_constraints(
            m["Flex-self_hedged"].sum() + m["Flex-curtailed"].sum() <= 0, name="all wind"
        )

    with_options(n, deliverability=True)
    status = n.optimize(solver_name=solver, extra_functionality=no_curtailing)
    assert status[0] == "warning" and status[1].startswith("infeasible")
    explanation = n.model.format_infeasibilities()
    assert "all wind" in explanation and "Flex-added_while_solving" in explanation


def test_interior_point_without_crossover():
    n = with_options()
    options = {
        "solver": "ipm",
        "run_crossover": "off",
        "ipm_optimality_tolerance": 1e-4,
        "presolve": "off",
    }
    assert n.optimize(solver_options=options)[0] == "ok"
    assert fo.results(n).expected_cost == pytest.approx(2 * COST_BY_LEVEL @ PROBABILITIES, rel=1e-3)
