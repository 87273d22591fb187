"""A market with a unit that must be committed a day ahead.

Load is 100 MW, and wind 10, 50 or 90 MW with equal probabilities. "base" has 60 MW at 20. "slow" is
off, and has 50 MW at 40, a minimum of 10 MW and a start that costs 500. Lost load costs 2000.
"""

import numpy as np
from pytest import approx

import pypsa_flexoptions as fo
from tests import small

UNCOMMITTED = (60 * 20 + 30 * 2000 + 50 * 20 + 10 * 20) / 3  # 20,800
BY_LEVEL = np.array([60 * 20 + 30 * 40, 40 * 20 + 10 * 40, 10 * 40])  # with "slow" on
COMMITTED = 500 + BY_LEVEL.mean()  # 1,833
SLOW = {"committable": True, "p_min_pu": 0.2, "start_up_cost": 500, "up_time_before": 0}


def network(snapshots=1, product="energy_only", second=None, **settings):
    n = small.network(snapshots)
    n.generators.loc["base", "p_nom"] = 60
    n.remove("Generator", "peak")
    second = {"marginal_cost": 40, **SLOW} if second is None else second
    n.add("Generator", "slow", bus="bus", carrier="gas", p_nom=50, **second)
    fo.add_product(n, product, **{"triggers": {"wind": [10, 50, 90]}, **settings})
    return n


def played(n, actuals=None, **keywords):
    rt = fo.simulate_real_time(n, actuals, **keywords)
    assert (found := rt.audit()).empty, found.to_string()
    settlement = fo.settle(n, rt)
    assert settlement.gross_margins.sum(axis=1).tolist() == approx((-rt.cost).tolist())
    return rt, settlement
