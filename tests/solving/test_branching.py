"""Our branch and bound against a plain mixed-integer solver."""

import functools
import itertools

import numpy as np
import pytest
from pypsa import Network
from scipy.optimize import Bounds, LinearConstraint, milp

from pypsa_flexoptions import add_flexibility_options
from pypsa_flexoptions.design.market import read_market
from pypsa_flexoptions.operation.programs import program_of
from pypsa_flexoptions.plugin.stored_design import load_design
from pypsa_flexoptions.solving.branching import Counts, Tree, fraction_of
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.search import Search
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.solving.solvers import SolverChoice

SIZES = [100, 100, 95, 40, 40, 15, 15]


@functools.cache
def fleet(seed):
    """Seven units in three classes and a wind farm with options, and that program's optimum."""
    rng, n, count = np.random.default_rng(seed), Network(snapshots=range(5)), len(SIZES)
    n.add("Bus", "bus")
    n.add("Load", "load", bus="bus", p_set=rng.uniform(120, 330, 5))
    n.add("Generator", "wind", bus="bus", p_nom=80)
    n.add(
        "Generator",
        [f"unit {k}" for k in range(count)],
        bus="bus",
        committable=True,
        p_nom=SIZES,
        p_min_pu=rng.uniform(0.2, 0.6, count),
        marginal_cost=rng.uniform(10, 40, count),
        stand_by_cost=rng.uniform(2, 10, count) * SIZES,
        start_up_cost=rng.uniform(0, 10, count) * SIZES,
        min_up_time=rng.integers(1, 4, count),
        up_time_before=0,
    )
    add_flexibility_options(n, triggers={"wind": [10, 40, 70]})
    program = Program.from_model(n.optimize.create_model())
    plain = milp(
        program.cost,
        integrality=program.integer,
        bounds=Bounds(program.lower, program.upper),
        constraints=LinearConstraint(program.matrix, program.row_lower, program.row_upper),
        options={"mip_rel_gap": 0},
    )
    return program, plain.fun


def highs(**options):
    return SolverChoice.silent("highs", options).open()


def searched(program, in_time=lambda: True, fails=lambda: False):
    solver, counts = highs(), Counts.of(program)
    counted = counts.added_to(program)
    root = solver.solve(counted.relaxed())

    def solve(variant):
        return Solution("unknown") if fails() else solver.solve(variant(counted))

    return Tree(program.integer, counts, solve, in_time).search(root, 0.02)


@pytest.mark.slow
def test_units_of_nearly_one_size_are_counted_together():
    program, _ = fleet(0)
    counts = Counts.of(program)
    first_hour = program.columns["Generator-status"].index[0]
    assert counts.size[first_hour].tolist() == [100, 100, 100, 40, 40, 15, 15]
    assert counts.matrix.sum(axis=1).tolist() == [2, 2, 3] * 5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_the_search_ends_at_the_optimum_or_within_its_gap(seed):
    program, optimum = fleet(seed)
    assert Search(program, highs()).relaxation().objective < 0.999 * optimum
    assert Search(program, highs(mip_rel_gap=0)).priced().objective == pytest.approx(optimum)
    for rounded in (False, True):
        found = Search(program, highs(mip_rel_gap=0.01)).priced(rounded)
        assert not fraction_of(found.x[program.integer]).any()
        assert found.bound - 1e-6 <= optimum <= found.objective + 1e-6
        assert rounded or found.gap <= 0.01


@pytest.mark.parametrize("seed", range(2))
def test_the_bound_holds_wherever_the_search_is_stopped(seed):
    program, optimum = fleet(seed)
    for steps in (0, 3, 15, 30):
        left = itertools.count(steps, -1)
        assert searched(program, lambda left=left: next(left) > 0).bound <= optimum + 1e-6


@pytest.mark.parametrize("seed", range(2))
def test_a_node_that_fails_to_solve_is_not_taken_for_infeasible(seed):
    program, optimum = fleet(seed)
    fails = itertools.cycle([False, True, False]).__next__
    assert searched(program, fails=fails).bound <= optimum + 1e-6


@pytest.mark.parametrize("options", [{"mip_max_nodes": 10**6}, {"solver": "ipm"}])
def test_options_that_steer_the_search_leave_it_to_highs(options, monkeypatch):
    program, optimum = fleet(0)
    monkeypatch.setattr(Tree, "search", lambda *_: pytest.fail("It branched by itself."))
    found = Search(program, highs(mip_rel_gap=0, **options)).priced()
    assert found.objective == pytest.approx(optimum)


@pytest.mark.slow
def test_a_unit_is_as_large_as_its_capacity_whatever_it_costs():
    """The lines through the dear segments cross zero output at -400 and -1,620."""
    n = Network(snapshots=range(2))
    n.add("Bus", "bus")
    n.add("Load", "load", bus="bus", p_set=90)
    n.add("Generator", "wind", bus="bus", p_nom=80)
    for name, p_nom, dear in (("large", 100, 28.0), ("small", 20, 182.0)):
        curve = {0.0: 0.0, 0.5: 20.0, 1.0: dear}
        n.add("Generator", name, bus="bus", committable=True, p_nom=p_nom, marginal_cost=curve)
    add_flexibility_options(n, triggers={"wind": [10, 40, 70]})
    model = n.optimize.create_model()
    program = program_of(model, read_market(n, load_design(n), n.snapshots).system)
    first_hour = program.columns["Generator-status"].index[0]
    assert abs(program.matrix[:, first_hour]).max(axis=0).toarray().tolist() == [400, 1620]
    assert Counts.of(program).size[first_hour].tolist() == [100, 20]
