"""Networks as people have them: edited, oddly named, oddly timed, and sometimes infeasible."""

import logging
import warnings
from functools import partial

import linopy
import numpy as np
import pandas as pd
import pytest

from pypsa_flexoptions import (
    InputError,
    NoResultsError,
    add_flexibility_options,
    add_imbalance_reserves,
    audit,
    examples,
    results,
    settle,
    simulate_real_time,
)
from tests.small import (
    COST,
    COST_BY_LEVEL,
    LEVELS,
    PRICE,
    PROBABILITIES,
    audited,
    behind_a_line,
    hours,
    network,
    settled,
    solve,
    with_options,
)


@pytest.mark.slow
def test_a_solved_network_that_is_edited_again_and_again():
    n = network()
    n.optimize()
    with_options(n)
    with pytest.raises(NoResultsError):
        results(n)
    n.optimize.solve_model()  # the model from before the design
    assert audited(n).expected_cost == pytest.approx(2 * COST)

    n.generators.loc["peak", "marginal_cost"] = 90  # the strike follows
    found = solve(n)
    assert found.expected_cost == pytest.approx(2 * (COST + 0.25 * 10 * 40))
    assert found.prices["system", "up", 1].tolist() == pytest.approx([0.25 * 90] * 2)

    n.remove("Generator", "peak")
    n.add("Generator", "new", bus="bus", p_nom=50, marginal_cost=30)
    n.set_snapshots(hours(3))
    found = solve(n)
    assert found.expected_cost == pytest.approx(3 * (COST - 0.25 * 10 * 20))
    assert found.sold["new", "up", 1].tolist() == pytest.approx([10] * 3)
    assert settled(n)[0].expected_cost == pytest.approx(found.expected_cost)


@pytest.fixture(scope="module")
def cleared():
    n = behind_a_line(100)
    n.buses["country"] = "A"
    n.add("Bus", ["fuel", "heat"], carrier="gas")
    n.add("Link", "chp", bus0="fuel", bus1="bus", bus2="heat", efficiency2=0.4)
    n.add("StorageUnit", "battery", bus="bus")
    n.add("GlobalConstraint", "cap", sense="<=", constant=1e6)
    n.carriers.loc["coal", "co2_emissions"] = 0.3
    solve(with_options(n, zones="country"))
    return n


@pytest.mark.parametrize(
    ("table", "name", "attr", "value"),
    [
        ("generators", "peak", "marginal_cost", 51),
        ("generators", "peak", "p_nom", 99),
        ("generators", "peak", "active", False),
        ("generators", "peak", "bus", "coast"),
        ("generators", "peak", "p_nom_extendable", True),
        ("generators", "peak", "capital_cost", 5),
        ("generators", "wind", "fo_trigger_1", 21),
        ("loads", "load", "p_set", 100.001),
        ("lines", "line", "s_nom", 50),
        ("links", "chp", "efficiency2", 0.5),
        ("storage_units", "battery", "cyclic_state_of_charge", True),
        ("buses", "coast", "country", "B"),
        ("buses", "fuel", "carrier", "AC"),
        ("global_constraints", "cap", "constant", 10),
        ("carriers", "coal", "co2_emissions", 0.4),
    ],
)
def test_results_are_refused_after_an_edit(cleared, table, name, attr, value):
    n = cleared.copy()
    getattr(n, table).loc[name, attr] = value
    for function in (results, settle, simulate_real_time):
        with pytest.raises(NoResultsError, match="changed since"):
            function(n)
    assert "edited_since_solve" in audit(n)["check"].tolist()


def test_remarks_and_coordinates_are_no_edit(cleared):
    n = cleared.copy()
    n.generators["owner"] = "someone"
    n.buses["x"] = 5.0
    n.carriers["color"] = "red"
    n.add("Carrier", "unused")
    n.meta["note"] = "checked"
    assert audited(n).expected_cost == pytest.approx(2 * COST)


def test_edits_that_break_the_design_are_refused_at_the_solve():
    by_hour = pd.DataFrame([LEVELS] * 2, hours(2))
    n = with_options(triggers={"wind": by_hour}, sellers=["peak", "base"], ramp={"base": [60, 70]})
    n.set_snapshots(hours(3))
    n.remove("Generator", "peak")
    with pytest.raises(InputError) as caught:
        n.optimize()
    assert "'wind' at snapshot 2030-01-31 02:00:00: triggers are missing" in str(caught.value)
    assert "'base' at snapshot 2030-01-31 02:00:00: its `ramp` nan" in str(caught.value)
    assert "'peak' was named in `sellers` but is no longer" in str(caught.value)


def test_load_shedding_never_sells():
    n = network()
    n.remove("Generator", "peak")
    n.loads_t.p_set["load"] = [100, 140]
    n.optimize.add_load_shedding(marginal_cost=3)  # per kWh
    with pytest.raises(InputError, match="it sheds load"):
        with_options(n, sellers=["bus load shedding"])
    found = solve(with_options(n))
    assert found.sold.columns.unique("name").tolist() == ["base"]
    # In the second hour 50, 30 or 10 MW go unserved, all at the 3000 that shedding costs.
    first = COST + 0.25 * 10 * (3000 - 50)
    second = 70 * 20 + 30 * 3000
    assert found.expected_cost == pytest.approx(first + second)
    rt, _ = settled(n)
    assert rt.expected_cost == pytest.approx(first + second)
    assert rt.unserved["bus"].tolist() == pytest.approx([10, 50, 0, 30, 0, 10])


@pytest.mark.slow
def test_derated_fixed_empty_and_inactive_units():
    n = network()
    n.generators_t.p_max_pu["base"] = [1, 50 / 70]
    n.add("Generator", "chp", bus="bus", p_nom=30, marginal_cost=5, p_set=[10, 10])
    n.add("Generator", "planned", bus="bus", p_nom=0, marginal_cost=1)
    n.add("Generator", "retired", bus="bus", p_nom=50, marginal_cost=1, active=False)
    n.add("Generator", "no panels", bus="bus", carrier="solar", p_nom=0, p_max_pu=0.5)
    n.add("Generator", "night", bus="bus", carrier="solar", p_nom=30, p_max_pu=0)
    add_flexibility_options(n)
    assert solve(n).bought.columns.unique("name").tolist() == ["wind", "no panels", "night"]

    found = solve(with_options(n))
    assert found.sold[["chp", "planned"]].to_numpy().max() == 0
    # 70, 50 and 30 MW remain. In the second hour "base" has 50 MW.
    cost = 2 * (10 * 5 + 50 * 20) + 0.25 * 20 * (50 - 20)
    assert found.expected_cost == pytest.approx(cost)
    rt, _ = settled(n)
    assert rt.expected_cost == pytest.approx(cost)
    assert rt.dispatch["chp"].tolist() == pytest.approx([10] * 6)


def test_a_buyer_with_a_set_schedule_and_one_with_no_spread():
    n = network()
    n.generators_t.p_set["wind"] = [55.0, 25.0]
    n.add("Generator", "tidal", bus="bus", p_nom=10, p_max_pu=0.5)
    n.loads["p_set"] = 105.0
    found = solve(with_options(n, triggers={"wind": LEVELS, "tidal": [5, 5, 5]}))
    assert found.schedule.to_numpy().ravel() == pytest.approx([55, 5, 25, 5])
    assert found.bought["tidal"].to_numpy().max() == 0
    assert found.expected_cost == pytest.approx(2 * COST)
    assert settled(n)[0].cost.tolist() == pytest.approx(2 * COST_BY_LEVEL)


def test_no_spread_at_all():
    n = with_options(triggers={"wind": [40, 40, 40]})
    assert solve(n).expected_cost == pytest.approx(2 * 60 * 20)
    rt, settlement = settled(n, {"wind": 20})
    assert rt.expected_cost == pytest.approx(2 * COST_BY_LEVEL[0])
    assert settlement.cash_flows["option_payoff"].abs().max() == 0


def test_no_seller():
    n = with_options(sellers=[], scarcity_up=60)
    # A MW above 20 is made up with the probability 1/4, for 15 < 20; one above 40 for 45 > 20.
    cost = 60 * 20 + 0.25 * 20 * 60
    assert solve(n).expected_cost == pytest.approx(2 * cost)
    assert settled(n)[0].expected_cost == pytest.approx(2 * cost)


@pytest.mark.slow
def test_one_name_on_a_bus_a_generator_a_load_and_a_storage_unit():
    n = network(1)
    name = "Køge-Süd, 1/2"
    n.rename_component_names("Bus", bus=name)
    n.remove("Load", "load")
    n.remove("Generator", "base")
    n.add("Load", name, bus=name, p_set=100)
    n.add("Generator", name, bus=name, p_nom=70, marginal_cost=20)
    n.add("StorageUnit", name, bus=name, p_nom=4, p_min_pu=0, marginal_cost=30)
    n.storage_units["state_of_charge_initial"] = 4.0
    unit = ("StorageUnit", name)
    with_options(
        n,
        triggers={"wind": LEVELS, ("Load", name): [95, 100, 105]},
        sellers=[name, "peak", unit],
        strike_up={unit: 30},
        strike_down={unit: 0},
    )
    found = solve(n)
    # 85, 60 and 35 MW remain.
    by_level = np.array([70 * 20 + 4 * 30 + 11 * 50, 60 * 20, 35 * 20])
    assert found.expected_cost == pytest.approx(by_level @ PROBABILITIES)
    up = found.sold.xs(("up", 1), axis=1, level=[1, 2]).iloc[0]
    assert up.to_dict() == pytest.approx({name: 10, "peak": 11, f"{name} (StorageUnit)": 4})
    rt, settlement = settled(n, {"wind": 20, name: 105})
    assert rt.expected_cost == pytest.approx(by_level[0])
    paid = settlement.cash_flows["energy_day_ahead"]
    assert paid["Load", name] == pytest.approx(-100 * PRICE)
    assert paid["Generator", name] == pytest.approx(60 * PRICE)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("snapshots", "weights"),
    [
        (pd.Index([7, 3]), [1, 1]),
        (pd.Index(["winter", "summer"]), [3000, 5760]),
        (hours(2, "15min"), [0.25, 0.25]),
        (hours(2, "3h"), [3, 3]),
    ],
    ids=["integers", "words and unequal weights", "15 minutes", "3 hours"],
)
def test_snapshots_and_weightings(snapshots, weights):
    n = network(snapshots)
    n.snapshot_weightings["objective"] = np.array(weights, float)
    found = solve(with_options(n))
    assert found.expected_cost == pytest.approx(sum(weights) * COST)
    assert found.prices["system", "up", 1].tolist() == pytest.approx([0.25 * 50] * 2)
    assert n.buses_t.marginal_price["bus"].tolist() == pytest.approx([PRICE] * 2)
    rt, settlement = settled(n, pd.DataFrame({"wind": [20, 60]}, snapshots))
    assert rt.prices["bus"].tolist() == pytest.approx([50, 20])
    assert rt.expected_cost == pytest.approx(COST_BY_LEVEL[[0, 2]] @ weights)
    paid = settlement.cash_flows.loc[("Load", "load"), "energy_day_ahead"]
    assert paid == pytest.approx(-100 * PRICE * sum(weights))


def test_ramp_limits_above_one_and_negative_costs():
    n = network()
    n.generators[["ramp_limit_up", "ramp_limit_down"]] = 3.0
    n.generators["marginal_cost"] = [-10.0, -5.0, 50.0]
    found = solve(with_options(n))
    by_level = np.array([-200 - 70 * 5 + 10 * 50, -400 - 60 * 5, -600 - 40 * 5])
    assert found.expected_cost == pytest.approx(2 * by_level @ PROBABILITIES)
    rt, _ = settled(n)
    assert rt.cost.tolist() == pytest.approx(2 * by_level)
    assert rt.prices["bus"].tolist() == pytest.approx([50, 50, -5, -5, -5, -5])


def test_islands_are_zones_and_other_carriers_stay_out():
    n = network()
    n.add("Bus", ["isle", "heat"], carrier=["AC", "heat"])
    n.add("Load", ["isle", "heat"], bus=["isle", "heat"], p_set=10)
    n.add("Generator", "diesel", bus="isle", p_nom=50, marginal_cost=1)
    n.add("Generator", "solar thermal", bus="heat", p_nom=50, p_max_pu=0.5, marginal_cost=2)
    found = solve(with_options(n))
    assert found.prices.columns.unique("zone").tolist() == ["bus"]
    assert found.expected_cost == pytest.approx(2 * (COST + 10 * 1 + 10 * 2))
    assert settled(n)[0].expected_cost == pytest.approx(found.expected_cost)


def committed_peaker(load, **attrs):
    n = network(len(load))
    n.loads_t.p_set["load"] = np.array(load, float)
    attrs = {"committable": True, "p_min_pu": 0.1, "up_time_before": 0, **attrs}
    n.generators.loc["peak", list(attrs)] = list(attrs.values())
    return with_options(n)


@pytest.mark.slow
def test_minimum_up_time_crosses_the_edge_of_a_window():
    n = committed_peaker([80, 100, 80, 80, 80], min_up_time=3, start_up_cost=11)
    n.optimize.optimize_with_rolling_horizon(horizon=2)
    assert n.generators_t.status["peak"].tolist() == [0, 1, 1, 1, 0]
    # When on, the peaker gives 10 MW and "base" the rest.
    cost = 11 + 3 * 10 * 50 + 20 * (40 + 50 + 30 + 30 + 40)
    assert audited(n).expected_cost == pytest.approx(cost)
    assert settled(n)[0].expected_cost == pytest.approx(cost)


@pytest.mark.slow
def test_minimum_down_time_crosses_the_edge_of_a_window():
    n = committed_peaker([100, 80, 100], min_down_time=2, down_time_before=2)
    n.optimize.optimize_with_rolling_horizon(horizon=2)
    assert n.generators_t.status["peak"].tolist() == [1, 0, 0]
    cost = (500 + 20 * 50) + 20 * 40 + (COST + 0.25 * 10 * (2000 - 50))
    assert audited(n).expected_cost == pytest.approx(cost)
    assert settled(n)[0].expected_cost == pytest.approx(cost)


@pytest.mark.slow
def test_fractional_commitment_at_the_edge_of_a_window():
    n = committed_peaker([100] * 4, stand_by_cost=40, min_up_time=1)
    n.optimize.optimize_with_rolling_horizon(horizon=2, linearized_unit_commitment=True)
    # A tenth of the peaker is on, which gives 10 MW at level 1 and 1 MW at the others.
    assert n.generators_t.status["peak"].tolist() == pytest.approx([0.1] * 4)
    cost = 4 * (COST + 0.1 * 40 + 0.75 * 1 * (50 - 20))
    assert audited(n).expected_cost == pytest.approx(cost)
    assert settled(n)[0].expected_cost == pytest.approx(cost)


@pytest.mark.slow
def test_one_window_that_fails():
    n = with_options(network(3))
    solve(n)
    n.loads_t.p_set["load"] = [100.0, 500.0, 100.0]
    n.optimize.optimize_with_rolling_horizon(horizon=1)
    with pytest.raises(NoResultsError, match=r"01:00:00 failed.*snapshots="):
        results(n)
    assert audited(n, n.snapshots[[0, 2]]).expected_cost == pytest.approx(2 * COST)


@pytest.mark.slow
def test_no_old_result_after_a_solve_that_fails():
    n = committed_peaker([100, 100])
    cost = solve(n).expected_cost
    assert cost == pytest.approx(2 * (500 + 20 * 50))

    def assert_refused():
        for function in (results, audit, settle, simulate_real_time):
            with pytest.raises(NoResultsError, match="failed"):
                function(n)

    assert n.optimize.solve_model(time_limit=0, presolve="off") == ("warning", "time_limit")
    assert_refused()
    n.optimize.solve_model()
    assert audited(n).expected_cost == pytest.approx(cost)
    n.model.add_constraints(n.model["Generator-p"].sum() <= 1, name="impossible")
    assert n.optimize.solve_model() == ("warning", "infeasible")
    assert_refused()


@pytest.mark.slow
def test_security_constrained_solve():
    n = behind_a_line(35)
    n.add("Line", "twin", bus0="coast", bus1="bus", x=0.1, s_nom=35)
    with_options(n).optimize.optimize_security_constrained()
    found = audited(n)
    # The schedule survives the loss of a line. Exercise may use both.
    assert found.schedule["wind"].tolist() == pytest.approx([35, 35])
    assert found.expected_cost == pytest.approx(2 * COST)
    assert settled(n)[0].expected_cost == pytest.approx(2 * COST)


@pytest.mark.slow
def test_transmission_losses():
    losses = {"mode": "tangents", "segments": 2}
    n = behind_a_line(100)
    n.lines["r"] = 1e-3
    found = solve(with_options(n), transmission_losses=losses)

    # The tangent at 50 MW gives the loss 0.1 * flow - 2.5, of which each end bears half.
    def lost(wind):
        return max(0.1 * (wind + 1.25) / 1.05 - 2.5, 0)

    scheduled = found.schedule["wind"].iloc[0]
    assert n.generators_t.p.iloc[0].sum() == pytest.approx(100 + lost(scheduled))
    rt, _ = settled(n)
    generated = rt.dispatch.sum(axis=1).groupby("case").mean()
    assert generated.tolist() == pytest.approx([100 + lost(wind) for wind in LEVELS])


@pytest.mark.slow
@pytest.mark.parametrize(
    "add",
    [add_flexibility_options, partial(add_imbalance_reserves, virtual_rounds=2)],
    ids=["options", "reserves"],
)
def test_both_of_linopys_semantics_give_one_result_and_no_warning(add, caplog):
    costs = []
    for semantics in ("legacy", "v1"):
        n = examples.demo(days=1)
        n.set_snapshots(n.snapshots[10:13])
        n.add("Generator", "new", bus=n.buses.index[0], p_nom_extendable=True, capital_cost=90)
        n.generators.loc["new", ["marginal_cost", "ramp_limit_up"]] = 30, 0.5
        n.add("GlobalConstraint", "cap", sense="<=", constant=1e9)
        n.carriers["co2_emissions"] = 0.1
        buyers = n.generators_t["fo_trigger_1"].columns
        sellers = [*n.generators.index.difference(buyers), *n.storage_units.index]
        with linopy.options as options, warnings.catch_warnings(record=True) as caught:
            options.set_value(semantics=semantics)
            warnings.simplefilter("always")
            add(n, sellers=sellers, deliverability=True)
            costs.append(solve(n, include_objective_constant=False).expected_cost)
            settle(n, simulate_real_time(n))
        assert [f"{w.filename}: {w.message}" for w in caught if "flexoptions" in w.filename] == []
    ours = [r for r in caplog.records if r.name.startswith("pypsa_flexoptions")]
    warned = [r.getMessage() for r in ours if r.levelno >= logging.WARNING]
    assert [text for text in warned if "from equilibrium" not in text] == []  # two rounds are few
    assert costs[0] == pytest.approx(costs[1])
