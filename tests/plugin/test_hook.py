"""The ways in which people build and solve PyPSA models."""

import logging

import linopy
import numpy as np
import pytest

from pypsa_flexoptions import (
    InputError,
    NoResultsError,
    add_flexibility_options,
    add_imbalance_reserves,
    extra_functionality,
    remove_design,
    results,
    settle,
)
from pypsa_flexoptions.plugin.stored_design import load_design
from tests.small import (
    COST,
    COST_BY_LEVEL,
    PRICE,
    PROBABILITIES,
    audited,
    behind_a_line,
    contents,
    network,
    settled,
    solve,
    with_options,
)


def test_bare_call_says_what_it_assumed(caplog):
    n = network()
    with caplog.at_level(logging.INFO, "pypsa_flexoptions"):
        add_flexibility_options(n)
        found = solve(n)
        rt, _ = settled(n)
    (warning,) = [r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING]
    assert "No triggers were given" in warning
    assert "Buyers: 1 wind." in caplog.messages
    assert "Sellers: 1 coal, 1 gas." in caplog.messages
    wind, probability = found.triggers["wind"].iloc[0].to_numpy(), found.probabilities.to_numpy()
    assert wind @ probability == pytest.approx(40)
    by_level = 20 * np.minimum(100 - wind, 70) + 50 * np.maximum(30 - wind, 0)
    assert found.expected_cost == pytest.approx(2 * by_level @ probability)
    assert rt.cost.tolist() == pytest.approx(2 * by_level)
    assert n.generators.at["wind", "p_max_pu"] == 0.4


@pytest.mark.slow
def test_calling_again_replaces_the_design_and_removing_it_restores_pypsa():
    n = with_options(strike_up={"peak": 90}, strike_down={"peak": 0}, ramp={"base": [60, 70]})
    assert solve(n).expected_cost == pytest.approx(2 * (COST + 0.25 * 10 * 40))
    rt, _ = settled(n)
    add_flexibility_options(n)  # keeps everything
    assert results(n).expected_cost == pytest.approx(2 * (COST + 100))

    add_flexibility_options(n, tie_break=0.02)  # keeps the triggers alone
    with pytest.raises(NoResultsError):
        results(n)
    assert solve(n).expected_cost == pytest.approx(2 * COST)
    with pytest.raises(InputError, match="another solve"):
        settle(n, rt)

    remove_design(n)
    assert "fo_" not in str(contents(n))
    assert n.meta == {}
    n.optimize()
    assert n.objective == pytest.approx(2 * 60 * 20)
    with pytest.raises(NoResultsError, match="no market design"):
        results(n)


def test_adding_and_removing_a_design_leaves_no_trace():
    n = network()
    n.meta = {"author": "me"}
    n.generators["fo_rate"] = n.generators["fo_ramp_rate"] = 0.05  # the user's own columns
    before = contents(n)
    with_options(n, ramp={"base": [60, 70]}, strike_up={"peak": 90})
    add_imbalance_reserves(n)
    assert load_design(n).rules.kind == "imbalance_reserves"
    assert load_design(n).rules.probabilities == tuple(PROBABILITIES)
    remove_design(n)
    remove_design(n)
    assert contents(n) == before


def test_own_constraints_can_use_the_option_variables():
    def hedge_alone(n, snapshots):
        extra_functionality(n, snapshots)
        up = n.model["Flex-self_hedged"].sel(direction="up", tier=1)
        n.model.add_constraints(up >= 4, name="own")

    n = with_options(scarcity_up=100)
    found = solve(n, extra_functionality=hedge_alone)
    assert found.self_hedged["wind", "up", 1].tolist() == pytest.approx([4, 4])
    assert found.expected_cost == pytest.approx(2 * (COST + 0.25 * 4 * (100 - 50)))


def test_own_constraints_in_real_time():
    def cap(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].sel(name="base") <= 65, name="cap")

    n = with_options()
    solve(n, extra_functionality=cap)
    rt, _ = settled(n, extra_functionality=cap)
    assert rt.cost[1] == pytest.approx(2 * (65 * 20 + 15 * 50))


@pytest.mark.slow
def test_create_model_then_solve_it_either_way():
    n = with_options()
    model = n.optimize.create_model()
    size = model.nvars, model.ncons
    extra_functionality(n, n.snapshots)
    assert (model.nvars, model.ncons) == size
    n.optimize.solve_model()
    found = audited(n)
    assert found.expected_cost == pytest.approx(2 * COST)
    assert found.prices["system", "up", 1].tolist() == pytest.approx([0.25 * 50] * 2)
    assert found.prices["system", "down", 2].tolist() == pytest.approx([-0.25 * 20] * 2)

    model.add_constraints(model["Generator-p"].sel(name="peak") >= 80, name="must_run")
    assert model.solve() == ("ok", "optimal")
    with pytest.raises(NoResultsError, match="solve_model"):
        results(n)
    n.optimize.assign_solution()
    n.optimize.assign_duals()
    n.optimize.post_processing()
    assert audited(n).schedule["wind"].max() <= 20
    assert n.generators_t.p["peak"].tolist() == pytest.approx([80, 80])

    n.generators.loc["peak", "marginal_cost"] = 60  # which the model does not know
    with pytest.raises(InputError, match="create_model"):
        n.optimize.solve_model()

    n.generators.loc["peak", "marginal_cost"] = 50
    model.objective = model["Generator-p"].sum()
    with pytest.raises(InputError, match="objective was replaced"):
        n.optimize.solve_model()


@pytest.mark.slow
def test_subsets_of_snapshots():
    n = network(4)
    n.loads_t.p_set["load"] = [100, 100, 80, 80]
    with_options(n)
    low = 20 * (80 - 40)  # "base" alone meets every level
    found = solve(n, snapshots=n.snapshots[2:])
    assert found.prices.index.equals(n.snapshots[2:])
    assert found.expected_cost == pytest.approx(2 * low)
    with pytest.raises(NoResultsError, match="not been cleared"):
        results(n, n.snapshots[:1])

    assert solve(n, snapshots=[n.snapshots[0]]).expected_cost == pytest.approx(COST + 2 * low)
    assert settled(n)[0].expected_cost == pytest.approx(COST + 2 * low)
    for one in (n.snapshots[0], "2030-01-31 00:00", ["2030-01-31 00:00"]):
        assert results(n, one).expected_cost == pytest.approx(COST)

    n.generators.loc["base", "marginal_cost"] = 10  # which outdates the other snapshots
    assert solve(n, snapshots=n.snapshots[3:]).expected_cost == pytest.approx(10 * 40)


@pytest.mark.slow
@pytest.mark.parametrize("overlap", [0, 1])
def test_rolling_horizon_carries_stored_energy(overlap):
    n = network(3)
    n.add("StorageUnit", "dam", bus="bus", p_nom=10, p_min_pu=0, max_hours=10)
    n.storage_units["state_of_charge_initial"] = 25.0
    n.storage_units["marginal_cost"] = 1.0
    n.generators_t.marginal_cost["base"] = [22, 21, 20]
    with_options(n)
    n.optimize.optimize_with_rolling_horizon(horizon=2, overlap=overlap)
    # The dam gives 10, 10 and 5 MW. In the last hour the peaker gives 5 MW at level 1.
    assert n.storage_units_t.p["dam"].tolist() == pytest.approx([10, 10, 5])
    cost = 25 * 1 + 50 * 22 + 50 * 21 + 55 * 20 + 0.25 * 5 * (50 - 20)
    assert audited(n).expected_cost == pytest.approx(cost)
    rt, _ = settled(n, {"wind": 40})
    assert rt.series("StorageUnit", "p_dispatch")["dam"].sum() == pytest.approx(25)


@pytest.mark.slow
def test_rolling_horizon_does_not_sell_stored_energy_twice():
    n = network(2)
    n.add("StorageUnit", "dam", bus="bus", p_nom=10, p_min_pu=0, max_hours=10)
    n.storage_units["state_of_charge_initial"] = 12.0
    with_options(n, sellers=["base", "peak", "dam"], strike_up={"dam": 30}, strike_down={"dam": 0})
    n.storage_units["marginal_cost"] = 30.0
    n.optimize.optimize_with_rolling_horizon(horizon=1)
    found = audited(n)
    assert found.sold["dam", "up", 1].tolist() == pytest.approx([10, 2])
    assert found.expected_cost == pytest.approx(2 * COST - 0.25 * 12 * (50 - 30))


@pytest.mark.slow
def test_rolling_windows_with_different_capacities_are_not_added_up():
    n = network()
    n.loads_t.p_set["load"] = [100, 110]
    n.generators.loc["peak", ["p_nom", "p_nom_extendable", "capital_cost"]] = 0, True, 1
    with_options(n).optimize.optimize_with_rolling_horizon(horizon=1)
    with pytest.raises(NoResultsError, match="snapshots="):
        results(n)
    last = audited(n, n.snapshots[1:])
    assert last.expected_cost == pytest.approx(COST + 10 * PRICE + 20 * 1)


OTHER_SOLVERS = [
    pytest.param({"io_api": "lp"}, id="highs through a file"),
    pytest.param(
        {"solver_name": "scip"},
        id="scip",
        marks=pytest.mark.skipif("scip" not in linopy.available_solvers, reason="needs pyscipopt"),
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize("solver", OTHER_SOLVERS)
def test_other_solvers_give_the_same_prices(solver):
    n = with_options()
    n.snapshot_weightings[:] = 2.0
    found = solve(n, **solver)
    assert found.expected_cost == pytest.approx(4 * COST)
    assert n.buses_t.marginal_price["bus"].tolist() == pytest.approx([PRICE] * 2)
    assert found.prices["system", "up", 1].tolist() == pytest.approx([0.25 * 50] * 2)
    assert found.prices["system", "down", 2].tolist() == pytest.approx([-0.25 * 20] * 2)
    rt, _ = settled(n, solver_name=solver.get("solver_name", "highs"))
    assert rt.cost.tolist() == pytest.approx(4 * COST_BY_LEVEL)
    assert rt.prices["bus"].tolist() == pytest.approx([50, 50, 20, 20, 20, 20])


@pytest.mark.slow
@pytest.mark.parametrize("solver", [pytest.param({}, id="highs"), *OTHER_SOLVERS])
def test_integers_and_deliverability_on_each_solver(solver):
    n = behind_a_line(50)
    n.generators.loc["peak", ["committable", "p_min_pu", "stand_by_cost"]] = True, 0.05, 7
    found = solve(with_options(n, deliverability=True), **solver)
    # The peaker is on, at 5 MW or more. The line lets 50 of the 60 MW through.
    by_level = np.array([70 * 20 + 10 * 50, 55 * 20 + 5 * 50, 45 * 20 + 5 * 50]) + 7
    assert found.expected_cost == pytest.approx(2 * by_level @ PROBABILITIES)
    prices = n.buses_t.marginal_price.iloc[0]
    assert prices["bus"] == pytest.approx(PRICE)
    assert prices["coast"] == pytest.approx(PRICE - 0.25 * 20, abs=0.011)  # but for the tie-break
    assert found.gap <= 1e-4


@pytest.mark.slow
def test_the_users_solver_options_win(capfd, tmp_path):
    n = with_options()
    n.optimize.create_model()
    capfd.readouterr()
    log = tmp_path / "highs.log"
    options = {"solver": "ipm", "presolve": "off"}
    n.optimize.solve_model(solver_options=options, log_to_console=False, log_fn=log)
    assert "IPX" in log.read_text() or "HiPO" in log.read_text()
    assert "Model status" not in capfd.readouterr().out
    assert audited(n).expected_cost == pytest.approx(2 * COST)
    limit = {"simplex_iteration_limit": 0, "presolve": "off"}
    assert n.optimize.solve_model(**limit) == ("warning", "iteration_limit")
    with pytest.raises(InputError, match="no_such_option"):
        n.optimize.solve_model(no_such_option=1)


@pytest.mark.slow
def test_pypsa_statistics_and_duals_work_after_a_solve():
    n = with_options(behind_a_line(100))
    solve(n, assign_all_duals=True)
    supply = n.statistics.supply(components="Generator")
    assert supply.to_dict() == pytest.approx({"coal": 120, "wind": 80})
    assert n.generators_t.mu_upper.shape == (2, 3)
    assert audited(n).expected_cost == pytest.approx(2 * COST)
