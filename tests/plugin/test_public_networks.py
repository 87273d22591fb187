"""Clear, simulate and settle on public networks."""

import numpy as np
import pypsa
import pytest

from pypsa_flexoptions import (
    InputError,
    add_flexibility_options,
    audit,
    compare,
    examples,
    results,
)
from tests.small import settled


def load(data, name, snapshots=slice(None)):
    n = pypsa.Network(data / "pypsa-networks" / f"{name}.nc")
    n.set_snapshots(n.snapshots[snapshots])
    return n


def cleared(n, **keywords):
    """Without deliverability, overloads are the only limits that exercise may break."""
    assert n.optimize(include_objective_constant=False, **keywords) == ("ok", "optimal")
    assert set(audit(n)["check"]) <= {"overload"}
    found = results(n)
    sold, bought = (t.T.groupby(["direction", "tier"]).sum() for t in (found.sold, found.bought))
    np.testing.assert_allclose(sold.reindex_like(bought).fillna(0), bought, atol=1e-4)
    return found


def assert_load_is_met(n, rt):
    supply = rt.dispatch.sum(axis=1) + rt.unserved.sum(axis=1) - rt.dumped.sum(axis=1)
    for attr, sign in (("p_dispatch", 1), ("p_store", -1)):
        supply += sign * rt.series("StorageUnit", attr).sum(axis=1)
    demand = n.loads_t.p.sum(axis=1)
    np.testing.assert_allclose(supply, np.tile(demand, len(rt.cost)), rtol=1e-7)


@pytest.mark.slow
def test_ac_dc_meshed(data):
    n = load(data, "ac-dc-meshed")
    add_flexibility_options(n)
    found = cleared(n)
    assert found.prices.columns.unique("zone").tolist() == ["system"]
    wind = found.schedule.columns
    mean = found.triggers.T.mul(found.probabilities, axis=0, level="level").groupby("name").sum().T
    forecast = n.generators_t.p_max_pu[wind] * n.generators["p_nom_opt"][wind]
    np.testing.assert_allclose(mean[wind], forecast, rtol=1e-6)
    assert n.global_constraints.at["co2_limit", "mu"] < 0

    rt, _ = settled(n)
    assert_load_is_met(n, rt)
    assert rt.cost.is_monotonic_decreasing
    assert rt.expected_cost > found.expected_cost  # exercise meets the grid only in real time
    assert rt.prices.max().max() == pytest.approx(2000)


@pytest.mark.slow
def test_two_weeks_of_model_energy(data):
    n = load(data, "model-energy", slice(14 * 8))
    add_flexibility_options(n)
    found = cleared(n)
    assert found.sold.empty  # storage sells only when picked, and load shedding never
    assert found.locational_prices.columns.unique("bus").tolist() == ["electricity"]
    # With no seller, a price is not unique, but is at least what a MW would save the buyer. It
    # could replace a self-hedged MW of its own tier or a lower one, which costs 2000 times the
    # chance of its exercise. For each tier between the two, the tie-break takes 0.01 twice.
    hedged = found.self_hedged["wind", "up"].to_numpy() > 1e-6
    assert hedged.any(axis=0).all()
    saved = np.where(hedged, 2000 * found.probabilities.cumsum().to_numpy()[:-1], -np.inf)
    steps = 2 * 0.01 * np.arange(4)
    least = np.maximum.accumulate(saved + steps, axis=1) - steps
    assert (found.prices["system", "up"] >= least - 1e-6).all(axis=None)

    rt, settlement = settled(n)
    assert rt.expected_cost == pytest.approx(found.expected_cost)
    margin = rt.probabilities @ settlement.gross_margins["Generator", "wind"]
    wind = n.generators.loc["wind"]
    # The farm earns its capital cost, and the tie-break, which is in the prices but costs nothing.
    volume = found.bought["wind"] + found.self_hedged["wind"]
    levels = [tier if way == "up" else 5 - tier for way, tier in volume.columns]
    tie_break = 0.01 * 3 * (volume.sum() @ levels)
    assert margin == pytest.approx(wind["p_nom_opt"] * wind["capital_cost"] + tie_break)


@pytest.mark.slow
def test_two_hours_of_scigrid(data):
    n = load(data, "scigrid-de", slice(11, 13))
    add_flexibility_options(n)
    found = cleared(n)
    assert found.schedule.shape == (2, 982)
    assert found.self_hedged.xs("up", axis=1, level="direction").to_numpy().max() == 0
    assert found.prices["system", "up"].diff(axis=1).min().min() > 0

    rt, _ = settled(n)
    assert_load_is_met(n, rt)
    assert rt.cost.is_monotonic_decreasing
    assert rt.expected_cost > found.expected_cost
    assert rt.unserved.to_numpy().max() == pytest.approx(0, abs=1e-6)
    limit = n.lines["s_nom"] * n.lines["s_max_pu"]
    assert (rt.series("Line", "s").abs() - limit).max().max() == pytest.approx(0, abs=1e-5)


def test_stochastic_network_is_refused(data):
    n = pypsa.Network(data / "pypsa-networks" / "stochastic-network.nc")
    with pytest.raises(InputError, match=r"scenarios.*get_scenario"):
        add_flexibility_options(n)


@pytest.mark.slow
def test_a_summer_day_of_rts_gmlc_against_its_actual_wind(data):
    n = examples.rts_gmlc(data / "rts-gmlc", "2020-07-10", 1)
    found = cleared(n, mip_rel_gap=0.01)
    assert found.gap <= 0.01
    status = n.generators_t.status.loc[:, n.generators["committable"]]
    np.testing.assert_allclose(status, status.round(), atol=1e-9)
    costs = n.generators.loc[status.columns, "marginal_cost"]
    assert costs.min() < n.buses_t.marginal_price.mean().mean() < costs.max()

    actual = n.generators_t["actual"]
    rt, settlement = settled(n, actual, solver_options={"mip_rel_gap": 0.01})
    assert_load_is_met(n, rt)
    np.testing.assert_allclose((rt.dispatch + rt.curtailed)[actual.columns], actual, atol=1e-5)
    assert rt.unserved.to_numpy().max() == pytest.approx(0, abs=1e-6)
    assert (rt.series("Generator", "status").to_numpy() >= status.to_numpy() - 1e-9).all()
    assert settlement.cash_flows.loc["Generator", "make_whole"].min() >= 0


@pytest.mark.slow
def test_a_solved_pypsa_eur_plan_without_error_costs_what_it_planned(data):
    n = pypsa.Network(data / "pypsa-eur" / "belgium-week-solved.nc")
    weather = n.generators_t.p_max_pu * n.generators["p_nom"][n.generators_t.p_max_pu.columns]
    triggers = {name: np.c_[mw, mw] for name, mw in weather.items()}
    add_flexibility_options(n, triggers=triggers, sellers="all")
    study = compare(n, ["flexibility_options"], weather, workers=1, progress=False)
    assert study.summary["expected_cost"].item() == pytest.approx(
        n.statistics.opex().sum(), rel=1e-3
    )
    assert "From the network's own solution" in study.notes[1]
    emitted = n.generators["carrier"].map(n.carriers["co2_emissions"]) / n.generators["efficiency"]
    assert study.limits["planned"].item() == pytest.approx((n.generators_t.p * emitted).sum().sum())


@pytest.mark.slow
def test_a_day_of_the_full_rts_gmlc_with_wind_solar_and_load_as_buyers():
    pytest.importorskip("dispatches_data", reason="needs the extra `rts`")
    n = examples.rts_gmlc(start="2020-04-10", days=1)
    actuals = n.generators_t["actual"].join(n.loads_t["actual"])
    assert actuals.shape == (24, 4 + 25 + 51)
    designs = ["energy_only", "flexibility_options", "perfect_foresight"]
    study = compare(n, designs, actuals, linearized_unit_commitment=True, workers=1, progress=False)
    assert study.failed.empty
    assert study.summary["expected_cost"].idxmin() == "perfect_foresight"
    np.testing.assert_allclose(study.daily_margins.sum(axis=1), -study.daily["cost"])
