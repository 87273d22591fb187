"""A market small enough to clear by hand, and the checks that every solved network must pass.

Load is 100 MW. Wind is 20, 40 or 60 MW with the probabilities 1/4, 1/2 and 1/4. "base" has 70 MW
at 20 per MWh and "peak" 100 MW at 50. Both can move freely, so each level is met in merit order.
"""

import numpy as np
import pandas as pd
import pypsa
import pytest

from pypsa_flexoptions import add_flexibility_options, audit, results, settle, simulate_real_time

LEVELS = [20, 40, 60]
PROBABILITIES = [0.25, 0.5, 0.25]
COST_BY_LEVEL = np.array([70 * 20 + 10 * 50, 60 * 20, 40 * 20])
COST = COST_BY_LEVEL @ PROBABILITIES  # 1275 an hour
PRICE = 0.25 * 50 + 0.75 * 20  # 27.5, the mean real-time price


def hours(count, freq="h"):
    return pd.date_range("2030-01-31", periods=count, freq=freq, name="snapshot")


def network(snapshots=2):
    n = pypsa.Network()
    n.set_snapshots(hours(snapshots) if isinstance(snapshots, int) else snapshots)
    n.snapshot_weightings = n.snapshot_weightings.astype(float)
    n.add("Carrier", ["AC", "wind", "coal", "gas"])
    n.add("Bus", "bus", carrier="AC")
    n.add("Load", "load", bus="bus", p_set=100)
    n.add("Generator", "wind", bus="bus", carrier="wind", p_nom=100, p_max_pu=0.4)
    n.add("Generator", "base", bus="bus", carrier="coal", p_nom=70, marginal_cost=20)
    n.add("Generator", "peak", bus="bus", carrier="gas", p_nom=100, marginal_cost=50)
    return n


def with_options(n=None, **settings):
    n = network() if n is None else n
    add_flexibility_options(
        n, **{"triggers": {"wind": LEVELS}, "probabilities": PROBABILITIES, **settings}
    )
    return n


def behind_a_line(s_nom, snapshots=2):
    """The same, with the wind farm on a bus of its own."""
    n = network(snapshots)
    n.add("Bus", "coast", carrier="AC")
    n.add("Line", "line", bus0="coast", bus1="bus", x=0.1, s_nom=s_nom)
    n.generators.loc["wind", "bus"] = "coast"
    return n


def solve(n, **keywords):
    """Clear the market, audit it, and return its results."""
    assert n.optimize(**keywords) == ("ok", "optimal")
    return audited(n)


def audited(n, snapshots=None):
    found = audit(n, snapshots)
    assert found.empty, found.to_string()
    return results(n, snapshots)


def settled(n, actuals=None, **keywords):
    """A possible real time and its settlement, which must sum to zero with a neutral operator."""
    rt = simulate_real_time(n, actuals, **keywords)
    assert (found := rt.audit()).empty, found.to_string()
    settlement = settle(n, rt)
    ledger = settlement.ledger
    zero = pytest.approx(0, abs=1e-9 * ledger["amount"].abs().max())
    assert ledger.groupby(["case", "snapshot"])["amount"].sum().abs().max() == zero
    options = ledger.query("component == 'Operator' and item in ['option_premium','option_payoff']")
    assert options["amount"].abs().max() == zero
    return rt, settlement


def contents(n):
    """All that a network holds, in a form that compares with `==`."""
    tables = {"meta": repr(n.meta), "optimize": type(n.optimize)}
    for c in n.components:
        tables[c.name] = c.static.to_csv()
        tables.update({(c.name, attr): table.to_csv() for attr, table in c.dynamic.items()})
    return tables
