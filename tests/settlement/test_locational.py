"""Locational settlement: buyers trade at their own bus, and what is left is congestion rent."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from tests.small import solve

RENTS = ["congestion_rent", "congestion_rent_real_time"]


@pytest.mark.slow
def test_the_rent_is_that_of_the_full_line():
    n = pypsa.Network()
    n.add("Bus", ["a", "b"])
    n.add("Line", "ab", bus0="a", bus1="b", x=1, s_nom=50)
    n.add("Load", ["la", "lb"], bus=["a", "b"], p_set=[40, 200])
    n.add("Generator", "wind", bus="a", p_nom=200, carrier="wind")
    n.add("Generator", "gas", bus="b", p_nom=400, marginal_cost=40)
    forecast = {"triggers": {"wind": [0, 10, 200]}, "probabilities": [0.3, 0.3, 0.4]}
    fo.add_flexibility_options(
        n, **forecast, deliverability=True, settlement="locational", tie_break=0
    )
    solve(n)
    # Only at the top level is the line full, with 40 between its ends: 0.4 * 40 * 50 MW.
    operator = fo.settle(n).cash_flows.loc[("Operator", "operator")]
    assert operator[operator.abs() > 1e-9].to_dict() == approx({"congestion_rent": 800})
    # Wind's power is worth 40 at the lower levels, and nothing at the top: 0.3 * 10 MW * 40.
    margins = fo.settle(n, fo.simulate_real_time(n)).gross_margins["Generator", "wind"]
    assert margins @ np.array([0.3, 0.3, 0.4]) == approx(120)


def congested(seed, settlement, deliverability=True):
    """One snapshot of a ring of four buses with thin lines, a plant at each and two farms."""
    rng, n = np.random.default_rng(seed), pypsa.Network()
    buses = n.add("Bus", list("abcd"), return_names=True)
    n.add(
        "Line",
        buses,
        bus0=buses,
        bus1=np.roll(buses, 1),
        x=rng.uniform(1, 2, 4),
        s_nom=rng.uniform(10, 50, 4),
    )
    n.add("Load", buses, bus=buses, p_set=rng.uniform(30, 100, 4))
    n.add("Generator", buses, " plant", bus=buses, p_nom=110, marginal_cost=rng.uniform(10, 90, 4))
    n.add(
        "Generator",
        ["east", "west"],
        bus=rng.choice(buses, 2, replace=False),
        p_nom=150,
        carrier="wind",
    )
    triggers = {farm: np.sort(rng.uniform(0, 150, 3)) for farm in ("east", "west")}
    fo.add_flexibility_options(
        n, triggers=triggers, deliverability=deliverability, settlement=settlement, tie_break=0
    )
    n.optimize(log_to_console=False)
    return n, fo.settle(n, fo.simulate_real_time(n))


def rents(settlement):
    """Cases x (day ahead, real time)."""
    ledger = settlement.ledger.query("component == 'Operator'")
    return ledger.pivot_table("amount", "case", "item", "sum", observed=True)[RENTS]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_the_rent_of_deliverable_options_is_adequate_at_the_levels(seed):
    n, settlement = congested(seed, "locational")
    n.optimize.solve_model(assign_all_duals=True, log_to_console=False)
    worth = (n.lines_t.mu_upper.abs() + n.lines_t.mu_lower.abs()).iloc[0] @ n.lines["s_nom"]
    found = rents(settlement)
    assert found["congestion_rent"].tolist() == approx([worth] * 3)
    assert found["congestion_rent_real_time"].min() > -1e-6
    assert settlement.ledger.groupby("case")["amount"].sum().tolist() == approx([0] * 3, abs=1e-8)


if __name__ == "__main__":  # the figures of docs/settlement.md
    rows = {}
    for seed in range(100, 130):
        for rule in ("pool", "locational"):
            _, settlement = congested(seed, rule)
            ledger, found = settlement.ledger, rents(settlement)
            options = ledger[ledger["item"].isin(["option_premium", "option_payoff"])]
            for farm in ("east", "west"):
                margin = settlement.gross_margins["Generator", farm]
                alone = margin - options[options["name"] == farm].groupby("case")["amount"].sum()
                rows[rule, seed, farm] = {
                    "spread": margin.std(ddof=0),
                    "spread without options": alone.std(ddof=0),
                    "widened": margin.std() > alone.std() + 1e-6,
                    "negative day-ahead rent": found.iloc[0, 0] < -1e-6,
                    "negative rent in all": found.sum(axis=1).min() < -1e-6,
                }
    print(pd.DataFrame(rows).T.astype(float).groupby(level=0).mean().round(2).to_string())
