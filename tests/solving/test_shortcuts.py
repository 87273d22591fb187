"""The solver layer: its shortcuts must give the plain program's answers."""

from dataclasses import replace

import highspy
import linopy
import numpy as np
import pandas as pd
import pytest
from pypsa import Network
from scipy import sparse

from pypsa_flexoptions import InputError, add_flexibility_options, audit, results
from pypsa_flexoptions.solving import bases
from pypsa_flexoptions.solving.presolve import Presolve
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.solvers import SolverChoice

ROUTES = {"direct": {}, "through linopy": {"io_api": "lp"}}


def dispatch(demand, square=0.0):
    """Two units at 10 and 30, the first limited to 60 by a one-variable row."""
    m = linopy.Model()
    hours, names = pd.RangeIndex(len(demand), name="snapshot"), pd.Index(["a", "b"], name="name")
    p = m.add_variables(0, coords=[hours, names], name="p")
    m.add_constraints(2 * p.sel(name="a", drop=True) <= 120, name="limit")
    m.add_constraints(p.sum("name") == pd.Series(demand, hours), name="balance")
    cost = (p * pd.Series([10, 30], names)).sum()
    m.add_objective((square * p * p).sum() + cost if square else cost)
    return Program.from_model(m)


@pytest.mark.parametrize("route", ROUTES)
def test_duals_of_rows_that_became_bounds(route):
    program = dispatch([40.0, 100])
    solution = SolverChoice.silent("highs", ROUTES[route]).open().solve(program)
    assert solution.objective == pytest.approx(400 + 600 + 40 * 30)
    assert solution.duals[program.rows["balance"].index] == pytest.approx([10, 30])
    assert solution.duals[program.rows["limit"].index] == pytest.approx([0, (10 - 30) / 2])


def test_squares_by_chords():
    program = dispatch([40.0], square=0.5)
    solution = SolverChoice.silent("highs", {}).open().solve(program)
    # 10 + a = 30 + b and a + b = 40
    assert solution.x == pytest.approx([30, 10], abs=1e-5)
    assert solution.duals[program.rows["balance"].index] == pytest.approx([40], abs=1e-5)


def test_a_basis_from_another_program_does_not_change_the_answer():
    solver = SolverChoice.silent("highs", {}).open()
    costs = [solver.solve(dispatch(demand)).objective for demand in ([100.0, 10], [10.0, 70])]
    assert costs == pytest.approx([600 + 1200 + 100, 100 + 600 + 300])
    assert solver.solve(dispatch([-1.0, 10])).condition == "infeasible"


@pytest.mark.slow
@pytest.mark.parametrize(("cap", "in_stretches"), [(None, True), (1e9, False)])
def test_a_long_horizon_starts_in_stretches_and_still_looks_ahead(cap, in_stretches):
    """Power costs 10 for four days and 30 on the fifth, which a store of 100 MWh prepares for."""
    n = Network(snapshots=range(120))
    n.add("Carrier", "gas", co2_emissions=1)
    n.add("Bus", "bus")
    n.add("Load", "load", bus="bus", p_set=5)
    price = pd.Series([10.0] * 96 + [30.0] * 24)
    n.add("Generator", "gas", bus="bus", carrier="gas", p_nom=50, marginal_cost=price)
    n.add("StorageUnit", "store", bus="bus", p_nom=10, max_hours=10)
    n.add("Bus", "far")  # idle. Its rows make those that tie the stretches few enough.
    n.add("Generator", "far", bus="far", p_nom=1, marginal_cost=99)
    n.add("Link", "link", bus0="far", bus1="bus", p_nom=1)
    if cap:
        n.add("GlobalConstraint", "co2", sense="<=", constant=cap)
    program = Program.from_model(n.optimize.create_model())
    presolve = Presolve(program, program.lower == program.upper)
    assert (bases.stages(program, presolve) is not None) == in_stretches
    solution = SolverChoice.silent("highs", {}).open().solve(program)
    assert solution.objective == pytest.approx((96 * 5 + 100) * 10 + (24 * 5 - 100) * 30)


def test_an_unknown_solver_option_is_refused():
    with pytest.raises(InputError, match="mip_gap"):
        SolverChoice.silent("highs", {"mip_gap": 0.1}).open().solve(dispatch([1.0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("small", "options", "commitment", "cost", "bound"),
    [
        ((80, 1600), {}, "exact", 1500, 1500),
        ((80, 1600), {}, "rounded", 1800, 1500),
        ((50, 1100), {}, "exact", 1300, 1300),
        ((50, 1100), {"mip_max_nodes": 10**6}, "rounded", 1500, 1000),
    ],
)
def test_rounded_commitment_reports_its_proven_gap(small, options, commitment, cost, bound):
    """For 50 MW the large unit costs 1500, and half of it 1000.

    A small one of 80 MW costs 1800, but 5/8 of it 1200, which leads a dive astray. One of 50 MW
    costs 1300, which plain rounding misses when an option rules our branching out.
    """
    n = Network()
    n.add("Bus", "bus")
    n.add("Load", "load", bus="bus", p_set=60)
    n.add("Generator", "wind", bus="bus", p_nom=10)
    units = {"p_nom": [100, small[0]], "stand_by_cost": [1000, small[1]], "marginal_cost": [10, 4]}
    n.add("Generator", ["large", "small"], bus="bus", committable=True, **units)
    add_flexibility_options(n, triggers={"wind": [10, 10]}, commitment=commitment)
    n.optimize(log_to_console=False, solver_options=options)
    assert results(n).expected_cost == pytest.approx(cost)
    assert results(n).gap == pytest.approx(1 - bound / cost)
    assert audit(n).empty


@pytest.mark.slow
@pytest.mark.parametrize(("most", "built", "short"), [(1000, 80, 0), (60, 60, 20)])
def test_capacities_leave_the_guess_that_a_long_plan_starts_from(most, built, short, monkeypatch):
    """Wind of 20 or 80 MW meets 100 MW of load. A plain plan builds 50 MW of gas for its mean."""
    n = Network(snapshots=range(120))
    n.add("Bus", "bus")
    n.add("Load", "load", bus="bus", p_set=100)
    n.add("Generator", "wind", bus="bus", p_nom=100)
    plant = {"p_nom_extendable": True, "p_nom_max": most, "capital_cost": 900, "marginal_cost": 30}
    n.add("Generator", "gas", bus="bus", **plant)
    add_flexibility_options(n, triggers={"wind": [20, 80]})
    staged, by_stage = [], bases.stage_by_stage
    monkeypatch.setattr(bases, "stage_by_stage", lambda *a: staged.append(1) or by_stage(*a))
    n.optimize(log_to_console=False)
    assert staged == [1]
    assert n.generators.at["gas", "p_nom_opt"] == pytest.approx(built)
    running = (built * 30 + short * 2000 + 20 * 30) / 2
    assert results(n).expected_cost == pytest.approx(built * 900 + 120 * running)
    assert audit(n).empty


def test_squares_never_turn_whole_numbers_into_fractions():
    program = replace(dispatch([40.5], square=0.5), integer=np.array([True, False]))
    with pytest.raises(InputError, match="cannot combine a quadratic cost"):
        SolverChoice.silent("highs", {}).open().solve(program)


def two_units(limit, demand, price=10):
    """A cheap unit with a limit that is a row, and one at 30 whose limit of 7e12 is a bound."""
    m = linopy.Model()
    cheap = m.add_variables(0, name="cheap")
    dear = m.add_variables(0, 7e12, name="dear")
    spare = m.add_variables(0, name="spare")
    size = m.add_variables(limit, limit, name="size")
    m.add_constraints(cheap + spare - size <= 0, name="limit")
    m.add_constraints(cheap + dear >= demand, name="balance")
    m.add_objective(price * cheap + 30 * dear + spare)
    return Program.from_model(m)


@pytest.fixture
def largest_bounds(monkeypatch):
    """For each run of HiGHS, the largest finite limit on a row or on a column that can change."""
    found, run = [], highspy.Highs.run

    def watched(highs):
        lp = highs.getLp()
        free = np.less(lp.col_lower_, lp.col_upper_)
        bounds = np.abs(np.r_[np.array(lp.col_upper_)[free], lp.row_lower_, lp.row_upper_])
        found.append(bounds[np.isfinite(bounds)].max())
        return run(highs)

    monkeypatch.setattr(highspy.Highs, "run", watched)
    return found


@pytest.mark.parametrize("route", ROUTES)
def test_huge_bounds_do_not_reach_the_solver(route, largest_bounds):
    solution = SolverChoice.silent("highs", ROUTES[route]).open().solve(two_units(999_999_999, 40))
    assert solution.objective == pytest.approx(400)
    assert largest_bounds == [40]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("demand", "price", "cost", "rent"),
    [(3e9, 10, 1e9 * 10 + 2e9 * 30, 20), (40, -10, -1e10, 10)],
    ids=["broken without it", "unbounded without it"],
)
def test_a_huge_bound_that_binds_holds(route, demand, price, cost, rent, largest_bounds):
    program = two_units(1e9, demand, price)
    solution = SolverChoice.silent("highs", ROUTES[route]).open().solve(program)
    assert solution.objective == pytest.approx(cost)
    assert solution.duals[program.rows["limit"].index] == pytest.approx(-rent)
    assert max(largest_bounds) < 7e12


def test_a_huge_equation_holds_and_a_huge_bound_can_leave_no_solution():
    solver = SolverChoice.silent("highs", {}).open()
    assert solver.solve(dispatch([5e9])).x == pytest.approx([60, 5e9 - 60], abs=1e-3)
    assert solver.solve(two_units(1e9, 8e12)).condition == "infeasible"


def test_a_cap_on_a_long_sum_is_given_at_once(largest_bounds):
    program = dispatch([100.0] * 500)
    total = sparse.csr_array(np.ones((1, 1000)))
    capped = program.with_rows(total, np.array([-np.inf]), np.array([5e8]))
    assert SolverChoice.silent("highs", {}).open().solve(capped).objective == pytest.approx(9e5)
    assert largest_bounds == [5e8]
