"""Every design on each installed solver, time limits, and explaining an infeasible market."""

import _thread
import logging
import signal
import threading
import time
import traceback
from dataclasses import replace

import highspy
import linopy
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pypsa_flexoptions as fo
from pypsa_flexoptions.solving.highs import Highs
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.solvers import SolverChoice, as_expression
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
from tests.solving.test_shortcuts import dispatch


def installed(*names):
    def skip(name):
        return pytest.mark.skipif(name not in linopy.available_solvers, reason=f"needs {name}")

    return [pytest.param(name, marks=skip(name)) for name in names]


@pytest.mark.slow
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


def test_a_solution_keeps_its_bounds_exactly():
    """Two thirds of a fleet run, and 0.666666667 stops. The next step starts from the rest."""
    model = linopy.Model()
    status, stop = (model.add_variables(0, 1, name=name) for name in ("status", "stop"))
    model.add_constraints(status + stop == 2 / 3)
    model.add_objective(1 * stop)
    program, solver = Program.from_model(model), Highs({"output_flag": False})
    assert solver.solve(program).x.tolist() == pytest.approx([2 / 3, 0])
    program.lower[1] = round(2 / 3, 9)
    assert solver.solve(program).x[0] == 0  # and not -3e-10


@pytest.mark.parametrize("solver", installed("gurobi"))
@pytest.mark.parametrize("spelt", ["TimeLimit", "time_limit"])
def test_one_time_limit_covers_all_solves(solver, spelt, monkeypatch):
    limits, run = [], linopy.Model.solve

    def watched(model, *args, **keywords):
        limits.append(keywords[spelt])
        return run(model, *args, **keywords)

    monkeypatch.setattr(linopy.Model, "solve", watched)
    n = with_options(network(1))
    fo.add_imbalance_reserves(n, virtual_rounds=1)
    n.optimize(solver_name=solver, OutputFlag=0, **{spelt: 1000})
    assert len(limits) > 4 and limits[0] < 1000 and (np.diff(limits) < 0).all()


@pytest.mark.parametrize("solver", installed("gurobi"))
def test_a_barrier_solution_that_is_called_suboptimal_is_taken(solver, monkeypatch, caplog):
    run = linopy.Model.solve
    monkeypatch.setattr(linopy.Model, "solve", lambda *a, **k: (run(*a, **k)[0], "suboptimal"))
    n = with_options()
    assert n.optimize(solver_name=solver, OutputFlag=0) == ("ok", "suboptimal")
    assert fo.results(n).expected_cost == pytest.approx(2 * COST_BY_LEVEL @ PROBABILITIES)
    assert "did not confirm" in caplog.text


def test_the_rounds_for_a_quadratic_cost_share_one_time_limit(monkeypatch):
    granted, run, clock = [], highspy.Highs.run, [0.0]

    def lasting_ten_seconds(highs):
        granted.append(highs.getOptionValue("time_limit")[1] - highs.getRunTime())
        clock[0] += 10
        return run(highs)

    n = behind_a_line(0)
    n.add("Link", "tie", bus0="coast", bus1="bus", p_nom=99, marginal_cost_quadratic=0.3)
    with_options(n).optimize.create_model()
    monkeypatch.setattr(highspy.Highs, "run", lasting_ten_seconds)
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    assert n.optimize.solve_model(solver_options={"time_limit": 1000})[0] == "ok"
    assert len(granted) > 1
    assert granted == pytest.approx(1000 - 10 * np.arange(len(granted)))


@pytest.mark.parametrize("stalling", [{"choose"}, {"choose", "ipm"}], ids=["simplex", "both"])
def test_interior_point_steps_in_where_the_simplex_stalls(stalling, monkeypatch):
    status = highspy.Highs.getModelStatus

    def stalled(highs):
        has_stalled = highs.getOptionValue("solver")[1] in stalling
        return highspy.HighsModelStatus.kUnknown if has_stalled else status(highs)

    monkeypatch.setattr(highspy.Highs, "getModelStatus", stalled)
    n = with_options()
    if "ipm" in stalling:
        assert n.optimize(presolve="off") == ("warning", "unknown")
        with pytest.raises(fo.NoResultsError):
            fo.results(n)
    else:
        assert n.optimize(presolve="off") == ("ok", "optimal")
        assert fo.results(n).expected_cost == pytest.approx(2 * COST_BY_LEVEL @ PROBABILITIES)


def test_large_costs_are_scaled_where_the_simplex_stalls(monkeypatch):
    """Prices come back in the network's own money."""
    status = highspy.Highs.getModelStatus

    def stalled(highs):
        is_scaled = highs.getOptionValue("user_objective_scale")[1] < 0
        return status(highs) if is_scaled else highspy.HighsModelStatus.kUnknown

    monkeypatch.setattr(highspy.Highs, "getModelStatus", stalled)
    n = network()
    n.generators["marginal_cost"] *= 1e6
    with_options(n, scarcity_up=2e9)
    assert solve(n).expected_cost == pytest.approx(2e6 * COST_BY_LEVEL @ PROBABILITIES)
    assert n.buses_t.marginal_price["bus"].tolist() == pytest.approx([1e6 * PRICE] * 2)


def test_data_that_highs_refuses_is_named():
    n = network()
    n.generators.loc["peak", ["committable", "p_nom"]] = True, 1e10
    with pytest.raises(fo.InputError, match=r"refused the model's coefficients.*`p_nom`"):
        with_options(n).optimize(solver_options={"large_matrix_value": 1e9})
    with pytest.raises(fo.NoResultsError):
        fo.results(n)


@pytest.mark.parametrize("method", ["simplex", "ipm"])
def test_ctrl_c_stops_highs(method, monkeypatch):
    """The program would take far longer than the moment that passes before the interrupt."""
    size, rng, ended, run = 3000, np.random.default_rng(0), [], highspy.Highs.run
    model = linopy.Model()
    x = model.add_variables(0, 1, [pd.RangeIndex(size, name="column")], "x")
    matrix = sparse.random_array((size, size), density=0.006, rng=rng, format="csr")
    model.add_constraints(as_expression(model, matrix, np.arange(size)) >= 1)
    model.add_objective(x @ rng.uniform(1, 2, size))

    def interrupted(highs):
        threading.Timer(0.05, _thread.interrupt_main).start()  # as on Windows, it ends no wait
        run(highs)
        ended.append(highs.getModelStatus().name)

    monkeypatch.setattr(highspy.Highs, "run", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    with pytest.raises(KeyboardInterrupt):
        Highs({"solver": method, "output_flag": False}).solve(Program.from_model(model))
    signal.signal(signal.SIGINT, handler)
    assert ended == ["kInterrupt"]


@pytest.mark.slow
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


def test_an_unlimited_store_costs_the_same_however_it_is_written(monkeypatch):
    """It starts with 5 MWh, which save fuel at the mean price in the first hour."""
    largest, run = [], highspy.Highs.run

    def watched(highs):
        bounds = np.abs(np.r_[highs.getLp().col_upper_, highs.getLp().row_upper_])
        largest.append(bounds[np.isfinite(bounds)].max())
        return run(highs)

    monkeypatch.setattr(highspy.Highs, "run", watched)
    n = network()
    n.add("StorageUnit", "lake", bus="bus", p_nom=7000, max_hours=999_999_999)
    n.storage_units["state_of_charge_initial"] = 5.0
    study = fo.compare(with_options(n), ["energy_only"], {"wind": 40}, progress=False)
    assert study.costs["fuel"].item() == pytest.approx((2 * 60 - 5) * 20)
    assert max(largest) < 1e8


@pytest.mark.parametrize("chosen_by", ["the user", "us"])
@pytest.mark.parametrize("verdict", ["kInfeasible", "kUnboundedOrInfeasible", "kSolveError"])
def test_the_simplex_checks_interior_points_verdict(chosen_by, verdict, monkeypatch):
    status, run = highspy.Highs.getModelStatus, highspy.Highs.run

    def is_interior(highs):
        return highs.getOptionValue("solver")[1] == "ipm"

    def mistaken(highs):
        return getattr(highspy.HighsModelStatus, verdict) if is_interior(highs) else status(highs)

    monkeypatch.setattr(highspy.Highs, "run", lambda highs: is_interior(highs) or run(highs))
    monkeypatch.setattr(highspy.Highs, "getModelStatus", mistaken)
    solver = Highs({"output_flag": False} | ({"solver": "ipm"} if chosen_by == "the user" else {}))
    assert solver.solve(replace(dispatch([100.0]), interior=True)).objective == 600 + 40 * 30
    assert solver.solve(replace(dispatch([-1.0]), interior=True)).condition == "infeasible"


BARRIER = {
    "gurobi": {"Method": 2, "Crossover": 0, "BarConvTol": 1e-5},
    "cplex": {"lpmethod": 4, "solutiontype": 2, "barrier.convergetol": 1e-5},
    "xpress": {"lpflags": 4, "crossover": 0, "bargaptarget": 1e-5},
}


@pytest.mark.parametrize("solver", installed(*BARRIER))
def test_another_solvers_simplex_checks_its_barrier(solver, monkeypatch):
    run = linopy.Model.solve

    def mistaken(model, name, **keywords):
        if BARRIER[solver].items() <= keywords.items():
            return "warning", "infeasible"
        return run(model, name, **keywords)

    monkeypatch.setattr(linopy.Model, "solve", mistaken)
    chosen = SolverChoice.silent(solver, BARRIER[solver]).open()
    assert chosen.solve(dispatch([100.0])).objective == pytest.approx(600 + 40 * 30)
    assert "infeasible" in chosen.solve(dispatch([-1.0])).condition


@pytest.mark.parametrize("solver", installed(*BARRIER))
def test_an_interior_solution_is_not_solved_again(solver, monkeypatch):
    """Its duals are a little off everywhere, which in a large system is many MW."""
    n = network(3)
    n.loads["p_set"] *= 500
    n.generators["p_nom"] *= 500
    with_options(n, triggers={"wind": [500 * level for level in LEVELS]})
    monkeypatch.setattr(highspy.Highs, "run", lambda highs: pytest.fail("HiGHS was run"))
    assert n.optimize(solver_name=solver, solver_options=BARRIER[solver])[0] == "ok"
    cost = 3 * 500 * COST_BY_LEVEL @ PROBABILITIES
    assert fo.results(n).expected_cost == pytest.approx(cost, rel=1e-4)
    assert n.buses_t.marginal_price["bus"].tolist() == pytest.approx([PRICE] * 3, abs=0.011)


@pytest.mark.parametrize("solver", installed("gurobi"))
@pytest.mark.parametrize("options", [{}, {"Crossover": 0}])
def test_highs_replaces_false_duals_with_one_warning_and_a_time_limit(
    solver, options, monkeypatch, caplog
):
    limits, run, solve = [], highspy.Highs.run, linopy.Model.solve

    def without_duals(model, *args, **keywords):
        ended = solve(model, *args, **keywords)
        for _, constraint in model.constraints.items():
            constraint.dual = 0 * constraint.dual
        return ended

    def watched(highs):
        limits.append(highs.getOptionValue("time_limit")[1])
        return run(highs)

    monkeypatch.setattr(linopy.Model, "solve", without_duals)
    monkeypatch.setattr(highspy.Highs, "run", watched)
    choice = SolverChoice.silent(solver, {"TimeLimit": 500, **options})
    program = dispatch([100.0])
    for each in (choice, choice.for_preparation()):
        assert each.open().solve(program).duals[program.rows["balance"].index] == [30]
    assert len(limits) == 2 and max(limits) < 500
    assert caplog.text.count("HiGHS solves such programs again") == 1


NO_TIME = {
    "gurobi": {"TimeLimit": 0, "Presolve": 0},
    "cplex": {"timelimit": 0},
    "xpress": {"timelimit": 1e-9},
    "scip": {"limits/time": 0},
}


@pytest.mark.parametrize("solver", installed(*NO_TIME))
@pytest.mark.parametrize("integer", [False, True])
def test_no_solution_in_time_is_a_time_limit(solver, integer):
    program = dispatch([100.0, 70, 90])
    ramp = sparse.csr_array([[1.0, 2, -1, 3, 1, 0], [0, 1, 2, -1, 1, 1]])
    program = program.with_rows(ramp, np.full(2, -np.inf), np.array([190.0, 300]))
    program = replace(program, integer=np.full(6, integer))
    solution = SolverChoice.silent(solver, NO_TIME[solver]).open().solve(program, None, 1.0)
    assert (solution.condition, solution.ok) == ("time_limit", False)


def test_a_study_refuses_a_stores_squared_cost_beside_integer_commitment(tmp_path):
    n = network()
    n.generators.loc["peak", "committable"] = True
    n.add("StorageUnit", "battery", bus="bus", p_nom=1, marginal_cost_quadratic=1e-4)
    with pytest.raises(fo.InputError, match="`marginal_cost_quadratic` of storage"):
        fo.compare(with_options(n), ["energy_only"], folder=tmp_path / "study")
    assert not list(tmp_path.iterdir())


SECRET = "made-up-for-this-test"


@pytest.mark.parametrize("solver", installed("gurobi"))
@pytest.mark.parametrize("load", [100, 1000], ids=["solved", "explained"])
def test_linopy_logs_no_secret(solver, load, caplog, capfd):
    """No server is named, so none is contacted."""
    n = network(1)
    n.loads["p_set"] = float(load)
    with caplog.at_level(logging.DEBUG):
        with_options(n).optimize(solver_name=solver, solver_options={"WorkerPassword": SECRET})
    assert "WorkerPassword: ***" in caplog.text
    assert SECRET not in caplog.text + "".join(capfd.readouterr())


@pytest.mark.parametrize("solver", installed("highs", "gurobi", "xpress"))
@pytest.mark.parametrize("options", [{"WLSSecret": SECRET}, {"Env": {"GURO_PAR_X": SECRET}}])
def test_an_error_shows_no_secret(solver, options):
    choice = SolverChoice.silent(solver, options)
    with pytest.raises(Exception) as refused:
        choice.open().solve(dispatch([1.0]))
    assert SECRET not in repr(choice) + "".join(traceback.format_exception(refused.value))
