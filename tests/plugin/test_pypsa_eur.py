"""PyPSA-Eur's sequence of calls, PyPSA's other workflows, and results in groups."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pypsa
import pytest

import pypsa_flexoptions as fo
from tests import small
from tests.markets import clear, fuelled_turbine, near, network, plant
from tests.small import COST, LEVELS, PROBABILITIES, behind_a_line, contents, with_options

HOOK = Path(__file__).parents[2] / "examples" / "pypsa_eur_hook.py"
HIGHS = {
    **{"threads": 1, "solver": "ipm", "run_crossover": "off", "parallel": "on", "random_seed": 123},
    **{"small_matrix_value": 1e-6, "large_matrix_value": 1e9, "ipm_optimality_tolerance": 1e-4},
    **{"primal_feasibility_tolerance": 1e-5, "dual_feasibility_tolerance": 1e-5},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Passing an int for `transmission_losses`")
def test_the_workflows_sequence_of_calls(data, tmp_path):
    n = pypsa.Network(data / "pypsa-eur" / "belgium-week-solved.nc")
    n.set_snapshots(n.snapshots[:24])
    config = {**n.meta, "flexoptions": {"deliverability": True}}
    m = n.optimize.create_model(transmission_losses=2, linearized_unit_commitment=True)
    m.add_constraints(m["Generator-p"].sel(name=n.generators.index[0]) <= 1e5, name="Generator-own")
    runpy.run_path(str(HOOK))[HOOK.stem](n, n.snapshots, SimpleNamespace(config=config))
    assert n.optimize.solve_model(solver_name="highs", solver_options=HIGHS)[0] == "ok"
    cost = fo.results(n).expected_cost
    n.meta = config
    n.export_to_netcdf(tmp_path / "solved.nc")

    n = pypsa.Network(tmp_path / "solved.nc")
    assert n.meta == config
    assert fo.results(n).expected_cost == pytest.approx(cost)
    assert fo.audit(n)["excess"].to_numpy().max(initial=0) < 0.1  # MW: interior point is no finer
    rt = fo.simulate_real_time(n)
    assert rt.expected_cost == pytest.approx(cost, rel=0.01)
    premium = fo.cash_flows(n, rt, components="Generator", nice_names=False)["option_premium"]
    assert premium["Generator", "onwind"] < 0 < premium["Generator", "CCGT"]


@pytest.mark.parametrize("name", [HOOK.stem, "custom_extra_functionality"])
def test_the_hook_has_a_function_named_like_its_file(name):
    """The workflow looks for that. The second name is that of the file which it ships."""
    n = small.network()
    config = {"flexoptions": {"triggers": {"wind": LEVELS}, "probabilities": PROBABILITIES}}
    n.optimize.create_model()
    runpy.run_path(str(HOOK))[name](n, n.snapshots, SimpleNamespace(config=config))
    n.optimize.solve_model(log_to_console=False)
    assert fo.results(n).expected_cost == near(2 * COST)


@pytest.mark.slow
def test_cash_flows_are_grouped_as_in_pypsas_statistics():
    n = network(wind_at="north")
    n.add("Line", "line", bus0="north", bus1="bus", x=0.1, s_nom=500)
    n.generators["carrier"] = "wind"
    fuelled_turbine(n, supply=260)
    n.links["carrier"] = "CCGT"
    plant(n, ["oil 1", "oil 2"], 300, 80, carrier="oil")
    clear(n, sellers={"Link": ["CCGT"], "carrier": "oil"})
    flows = fo.cash_flows(n, fo.simulate_real_time(n), groupby=["bus", "carrier"])
    assert flows.index.names == ["component", "bus", "carrier"]
    # The turbine sells 30 MW up at 42, which are worth 80 a third of the time.
    assert flows.loc["Link", "bus", "CCGT"][["option_premium", "option_payoff"]].tolist() == near(
        [380, -380]
    )
    assert flows.at[("Generator", "north", "wind"), "option_premium"] == near(-380)
    assert flows.to_numpy().sum() == near(0)
    revenue = n.statistics.revenue(components="Generator")
    assert fo.cash_flows(n)["energy_day_ahead"]["Generator"][revenue.index].tolist() == near(
        revenue
    )
    assert ("Generator", "oil 2") in fo.cash_flows(n, groupby=False).index


@pytest.mark.slow
def test_iterative_expansion_leaves_results():
    n = behind_a_line(10)
    n.buses["v_nom"] = 380.0
    n.lines[["s_nom_extendable", "capital_cost"]] = True, 1.0
    with_options(n, deliverability=True).optimize.optimize_transmission_expansion_iteratively()
    assert fo.results(n).expected_cost == near(2 * COST + 60)
    assert fo.simulate_real_time(n).expected_cost == near(2 * COST + 60)


def test_every_other_workflow_is_tested_or_refused_by_name():
    n = with_options()
    workflows = {name for name in dir(n.optimize) if name.startswith("optimize_")}
    tested = {"security_constrained", "with_rolling_horizon", "transmission_expansion_iteratively"}
    before = contents(n)
    for name in workflows - {f"optimize_{name}" for name in tested}:
        with pytest.raises(fo.InputError, match=f"`n.optimize.{name}` is not supported"):
            getattr(n.optimize, name)()
    assert contents(n) == before


@pytest.mark.slow
def test_workers_see_the_callers_options():
    def check(n, snapshots):
        assert pypsa.options.params.statistics.round == 1

    n = network()
    plant(n, "gas", 300, 50)
    clear(n)
    with pypsa.option_context("params.statistics.round", 1):
        designs = ["energy_only", "perfect_foresight"]
        study = fo.compare(n, designs, workers=2, progress=False, extra_functionality=check)
    assert study.summary["expected_cost"].tolist() == near(np.full(2, 5000))
