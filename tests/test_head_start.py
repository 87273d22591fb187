"""A large deliverable market gets a head start, which must not change its results."""

import numpy as np
import pandas as pd
import pytest
from pypsa import Network

from pypsa_flexoptions import add_flexibility_options, add_imbalance_reserves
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
    n.add("Generator", names, " plant", bus=names, p_nom=100, marginal_cost=hourly(10, 90))
    n.add("Generator", names, " wind", bus=names, carrier="wind", p_nom=80, p_max_pu=hourly(0, 1))
    n.add("StorageUnit", "battery", bus="bus 0", p_nom=30, max_hours=2, efficiency_store=0.9)
    n.add("Store", "store", bus="bus 3", e_nom=40, e_initial=25, standing_loss=0.02)
    return n


def as_if_large(monkeypatch):
    monkeypatch.setattr(Program, "is_large_and_loose", lambda self: self.time.max() > 0)


@pytest.mark.parametrize(
    ("add", "settings", "keywords"),
    [
        (add_flexibility_options, {}, {}),
        (add_flexibility_options, {"sellers": ["battery", "bus 1 plant", "bus 5 plant"]}, {}),
        (add_flexibility_options, {}, {"io_api": "lp"}),
        (add_imbalance_reserves, {"virtual_bidder": False}, {}),
    ],
)
def test_costs_and_prices_are_those_without_it(add, settings, keywords, monkeypatch):
    plain, started = ring_with_storage(), ring_with_storage()
    for n in (plain, started):
        add(n, deliverability=True, **settings)
    expected = solve(plain).expected_cost
    as_if_large(monkeypatch)
    assert solve(started, **keywords).expected_cost == near(expected)
    assert started.buses_t.marginal_price.to_numpy() == near(plain.buses_t.marginal_price)


def test_the_worth_of_stored_energy_is_the_true_dual(monkeypatch):
    """A store with no limit on its power is indifferent: its energy is worth the bus's price."""
    as_if_large(monkeypatch)
    n = ring_with_storage()
    add_flexibility_options(n, deliverability=True)
    solve(n, assign_all_duals=True)
    worth = n.stores_t.mu_energy_balance["store"].to_numpy()
    assert np.abs(worth) == near(n.buses_t.marginal_price["bus 3"])


def test_the_users_options_reach_every_solve(monkeypatch):
    as_if_large(monkeypatch)
    seen, run = [], Highs._run

    def watched(self, highs, integer=False):
        condition = run(self, highs, integer)
        seen.append([highs.getOptionValue(name)[1] for name in ("random_seed", "time_limit")])
        return condition

    monkeypatch.setattr(Highs, "_run", watched)
    n = ring_with_storage()
    add_flexibility_options(n, deliverability=True)
    solve(n, solver_options={"random_seed": 7, "time_limit": 1000})
    assert len(seen) > 2 * len(n.snapshots)
    assert all(seed == 7 and limit < 1000 for seed, limit in seen)


def test_a_time_limit_that_ends_the_head_start_yields_no_results(monkeypatch):
    as_if_large(monkeypatch)
    n = ring_with_storage()
    add_flexibility_options(n, deliverability=True)
    assert n.optimize(solver_options={"time_limit": 0}) == ("warning", "time_limit")
    assert n.buses_t.marginal_price.empty
