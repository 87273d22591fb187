"""What must hold on any market, on seeded random ones. Each snapshot is a market of its own."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from examples.price_convergence import price_gaps
from pypsa_flexoptions import add_imbalance_reserves, audit
from pypsa_flexoptions.products import FlexibilityOptions, RealTimeMarket, Trades
from tests.markets import clear, near, plant, play_out, random_market, solve
from tests.reference.literal import literal_rows
from tests.reference.stochastic import stochastic_optimum


def expected_by_snapshot(n):
    return n.buses_t["fo_result_expected_cost"].iloc[:, 0].to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "levels", "commitment"),
    [(1, 2, None), (2, 5, None), (3, 4, "linearised"), (4, 3, "integer")],
)
def test_the_compact_form_has_the_objective_of_the_literal_rows(seed, levels, commitment):
    _, n, settings = random_market(seed, levels, count=8 if commitment == "integer" else 40)
    n.snapshot_weightings["objective"] = np.random.default_rng(seed).uniform(1, 4, len(n.snapshots))
    if commitment:
        units = ["plant 1", "plant 2"]
        n.generators.loc[units, "committable"] = True
        n.generators.loc[units, ["start_up_cost", "stand_by_cost", "min_up_time"]] = 200, 90, 2
    linearized = commitment == "linearised"
    plain = n.copy()
    status = plain.optimize(
        extra_functionality=literal_rows(plain, **settings),
        linearized_unit_commitment=linearized,
        include_objective_constant=False,
        mip_rel_gap=0,
    )
    assert status == ("ok", "optimal")
    clear(n, **settings, linearized=linearized)
    assert n.objective == near(plain.objective)
    if not commitment:
        assert n.buses_t.marginal_price.to_numpy() == near(plain.buses_t.marginal_price)


@pytest.mark.parametrize(("seed", "levels"), [(5, 2), (6, 3), (7, 6)])
def test_on_one_bus_options_reach_the_stochastic_optimum(seed, levels):
    """Buyers share their scarcity costs: one buyer cannot self-hedge another's imbalance."""
    systems, n, settings = random_market(seed, levels, count=70, alike=True)
    cleared = clear(n, **settings, tie_break=0)
    best = [stochastic_optimum(system, settings["probabilities"]) for system in systems]
    assert expected_by_snapshot(n) == near(best)
    assert play_out(n)[0].expected_cost == near(cleared.expected_cost)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "buses"), [(8, 4), (9, 5), (10, 7)])
def test_deliverable_options_lie_between_the_stochastic_optimum_and_real_time(seed, buses):
    systems, n, settings = random_market(seed, 4, count=20, buses=buses)
    best = np.array([stochastic_optimum(system, settings["probabilities"]) for system in systems])
    clear(n, **settings, overloads=True)
    assert (expected_by_snapshot(n) < best - 1).any(), "the lines must matter in this sample"

    cleared = clear(n, **settings, deliverability=True)
    assert (expected_by_snapshot(n) >= best - 1e-5).all()
    rt, _ = play_out(n)
    assert best.sum() - 1e-5 <= rt.expected_cost <= cleared.expected_cost + 1e-5
    assert rt.dumped.to_numpy() == near(0)


def coupled_market(seed):
    """A random meshed market whose hours are linked in every way that sellers can link them."""
    _, n, settings = random_market(seed, 4, count=6, buses=4)
    n.snapshot_weightings.loc[:, :] = np.array([1, 2, 1, 3, 1, 2.0])[:, None]
    n.generators.loc["plant 4", ["ramp_limit_up", "ramp_limit_down"]] = 0.03
    n.generators.loc["plant 5", ["committable", "stand_by_cost", "ramp_limit_up"]] = True, 40, 0.05
    n.add("Bus", ["fuel", "cells", "air"], carrier=["gas", "battery", "co2"])
    n.add("Link", "tie", bus0="bus 1", bus1="bus 3", p_nom=25, efficiency=0.95)
    plant(n, "well", 50, 9, bus="fuel")
    ports = {"bus0": "fuel", "bus1": "bus 2", "bus2": "air", "efficiency2": 0.2}
    n.add("Link", "turbine", **ports, p_nom=80, efficiency=0.5, ramp_limit_up=0.2)
    n.add("Store", "air", bus="air", e_nom=60)
    n.add("Store", "cells", bus="cells", e_nom=40, e_initial=20)
    n.add("Link", "charger", bus0="bus 1", bus1="cells", p_nom=10, efficiency=0.9)
    n.add("Link", "inverter", bus0="cells", bus1="bus 1", p_nom=10, efficiency=0.9)
    pumped = {"efficiency_store": 0.85, "efficiency_dispatch": 0.9, "cyclic_state_of_charge": True}
    n.add("StorageUnit", "pumped", bus="bus 0", p_nom_extendable=True, capital_cost=60, **pumped)
    n.storage_units["max_hours"] = 4.0
    sellers = [*settings["sellers"], "turbine", "cells", "pumped"]
    return n, {**settings, "sellers": sellers, "deliverability": True}


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "ramp_between"), [(15, "same_level"), (16, "worst_case")])
def test_coupled_sellers_can_deliver_at_the_expected_cost(seed, ramp_between):
    n, settings = coupled_market(seed)
    cleared = clear(n, **settings, ramp_between=ramp_between)
    sold = cleared.sold.sum().groupby("name").sum()
    assert sold["turbine"] > 1
    assert sold[["pumped", "charger", "inverter"]].sum() > 1
    assert play_out(n)[0].expected_cost <= cleared.expected_cost + 1e-5


@pytest.mark.slow
def test_coupled_sellers_can_deliver_reserves():
    n, settings = coupled_market(17)
    add_imbalance_reserves(n, **settings, virtual_rounds=3)
    assert solve(n).sold[["pumped", "charger", "inverter", "turbine"]].to_numpy().sum() > 1
    assert play_out(n)[0].dumped.to_numpy() == near(0)


@pytest.mark.slow
@pytest.mark.parametrize("soft_balance", [None, (5, 550)])
def test_splitting_a_buyer_changes_nothing(soft_balance):
    _, whole, settings = random_market(11, 4, count=6)
    split = whole.copy()
    before = clear(whole, **settings, soft_balance=soft_balance)

    cost = split.generators_t.marginal_cost["farm 0"]
    split.add("Generator", "farm 3", bus="bus 0", p_nom=100, marginal_cost=cost)
    triggers = settings["triggers"]
    part = 0.3 * triggers.sel(name=["farm 0"]).assign_coords(name=["farm 3"])
    settings["triggers"] = xr.concat([triggers * np.array([[0.7], [1], [1]]), part], "name")
    for attr in ("scarcity_up", "scarcity_down"):
        settings[attr]["farm 3"] = settings[attr]["farm 0"]
    after = clear(split, **settings, soft_balance=soft_balance)

    assert split.objective == near(whole.objective)
    assert after.expected_cost == near(before.expected_cost)
    assert split.buses_t.marginal_price.to_numpy() == near(whole.buses_t.marginal_price)


@pytest.mark.parametrize("deliverability", [False, True])
def test_the_operator_is_neutral_for_any_actuals(deliverability):
    _, n, settings = random_market(12, 4, count=10, buses=4)
    clear(n, **settings, deliverability=deliverability, overloads=not deliverability)
    rng, farms = np.random.default_rng(12), settings["triggers"].indexes["name"]
    actuals = [pd.DataFrame(rng.uniform(0, 100, (10, 3)), n.snapshots, farms) for _ in range(8)]
    ledger = play_out(n, actuals)[1].ledger
    traders = ledger[(ledger["component"] != "Operator") & (ledger["item"] == "option_payoff")]
    assert traders["amount"].abs().sum() > 1000
    assert traders.groupby(["case", "snapshot"])["amount"].sum().to_numpy() == near(0)


def pooled(sold, strike, bought, triggers, available, price):
    """The options' payoffs in one zone, as arrays."""

    def labelled(values, *dims):
        coords = {dim: np.arange(1, size + 1) for dim, size in zip(dims, values.shape, strict=True)}
        return xr.DataArray(
            values, coords | {"direction": ["up", "down"]} if "direction" in dims else coords, dims
        )

    sellers, buyers = (("snapshot", who, "direction", "tier") for who in ("seller", "buyer"))
    trades = Trades(
        triggers=labelled(triggers, *buyers[:2], "level"),
        probabilities=labelled(np.full(4, 0.25), "level"),
        sold=labelled(sold, *sellers),
        strike=labelled(strike, *sellers[:3]),
        bought=labelled(bought, *buyers),
        is_locational=False,
        _zones=pd.Index([1], name="zone"),
        _zone_of={"seller": np.zeros(sold.shape[1], int), "buyer": np.zeros(bought.shape[1], int)},
        **dict.fromkeys(
            (
                "seller_price",
                "buyer_price",
                "self_hedged",
                "schedule",
                "expected_prices",
                "is_load",
                "is_soft",
            )
        ),
    )
    at_sellers = labelled(price.repeat(sold.shape[1], axis=1), *sellers[:2])
    zonal = labelled(price, "snapshot", "zone")
    real_time = RealTimeMarket(labelled(available, *buyers[:2]), zonal, at_sellers, None, None)
    paid = FlexibilityOptions().settle(trades, real_time)["option_payoff"]
    system = FlexibilityOptions().exercise(trades, real_time)["system_strike"]
    return SimpleNamespace(
        strike=system.transpose("snapshot", "zone", *sellers[2:]).to_numpy(),
        to_sellers=paid.sellers.transpose(*sellers).to_numpy(),
        to_buyers=paid.buyers.transpose(*buyers).to_numpy(),
    )


def test_the_pool_rule_is_equations_16_to_22_for_any_actuals_and_prices():
    rng = np.random.default_rng(13)
    count, sellers, buyers = 200, 4, 3
    triggers = np.sort(rng.uniform(0, 100, (count, buyers, 4)))
    bought = np.diff(triggers)[:, :, None] * rng.uniform(0, 0.5, (count, buyers, 2, 3))
    shares = np.moveaxis(rng.dirichlet(np.ones(sellers), (count, 2, 3)), -1, 1)
    sold = shares * bought.sum(axis=1, keepdims=True)
    strike = np.sort(rng.uniform(0, 90, (count, sellers, 2)))[..., ::-1]
    available, price = rng.uniform(0, 110, (count, buyers)), rng.uniform(-50, 150, (count, 1))
    found = pooled(sold, strike, bought, triggers, available, price)

    for t, way, r in np.ndindex(count, 2, 3):
        sign, hs, hd, own = (
            (1, -1)[way],
            sold[t, :, way, r],
            bought[t, :, way, r],
            strike[t, :, way],
        )
        gap = available[t] - triggers[t, :, r] if way else triggers[t, :, r + 1] - available[t]
        exercisable = np.minimum(hd, gap.clip(min=0))  # (16), (17)
        alpha = exercisable.sum() / hd.sum()  # (18)
        called = sign * (price[t] - own) > 0  # (19)
        charge = (sign * (price[t] - own)).clip(min=0) * alpha * hs  # (21)
        credit = np.zeros(buyers)
        if alpha:
            rest = max(exercisable.sum() - alpha * hs[called].sum(), 0)
            system = (alpha * own[called] @ hs[called] + rest * price[t, 0]) / exercisable.sum()
            assert found.strike[t, 0, way, r] == near(system)  # (20)
            credit = max(0, sign * (price[t, 0] - system)) * exercisable  # (22)
        assert found.to_sellers[t, :, way, r] == near(-charge)
        assert found.to_buyers[t, :, way, r] == near(credit)
    assert found.to_sellers.sum(axis=1) + found.to_buyers.sum(axis=1) == near(0)


def test_day_ahead_prices_are_mean_real_time_prices():
    """Appendix B. The tie-break may move a price by M = 0.01 for each of the five levels."""
    n, gaps = price_gaps(fleets=20, seed=14)
    assert audit(n).empty
    assert n.buses_t.marginal_price["bus"].std() > 1
    assert gaps.abs().max() <= 5 * 0.01 + 1e-5
