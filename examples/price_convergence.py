"""Appendix B of Spyrou et al. (2025): is the day-ahead price the mean real-time price?

The paper's test system is cleared for 1,000 fleets with random ramps and strikes, and each is
re-dispatched at the five levels of wind. Run `python examples/price_convergence.py`.
"""

import logging

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions import add_flexibility_options, simulate_real_time

UNITS = ["ST1", "CT2", "CT3", "CT4", "CT5"]
CAPACITY = np.array([50, 10, 10, 10, 10])  # MW, Table I
COST = np.array([20, 35, 50, 60, 70])  # per MWh
WIND = [131, 141, 155, 165, 172]  # MW, equally likely


def price_gaps(fleets: int = 1000, seed: int = 0) -> tuple[Network, pd.Series]:
    """The cleared network, and each fleet's day-ahead price less its mean real-time price."""
    # Nothing links one snapshot to the next, so each can be a fleet and one solve clears them all.
    n = Network()
    n.set_snapshots(range(fleets))
    n.add("Carrier", "AC")
    n.add("Bus", "bus", carrier="AC")
    n.add("Load", "load", bus="bus", p_set=200)
    n.add("Generator", UNITS, bus="bus", p_nom=CAPACITY, marginal_cost=COST)
    n.add("Generator", "RE", bus="bus", p_nom=max(WIND))

    rng = np.random.default_rng(seed)

    def uniform(low: np.ndarray | float, high: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(rng.uniform(low, high, (fleets, len(UNITS))), n.snapshots, UNITS)

    add_flexibility_options(
        n,
        triggers={"RE": WIND},
        ramp=uniform(0, CAPACITY),
        strike_up=uniform(COST, 2 * COST),
        strike_down=uniform(0, COST),
        # With a hard balance, the real-time price at exactly a trigger is not unique.
        soft_balance=(5, 550),
    )
    n.optimize(include_objective_constant=False, log_to_console=False)

    rt = simulate_real_time(n)  # one case for each level
    mean_real_time = rt.probabilities @ rt.prices["bus"].unstack("snapshot")
    return n, n.buses_t.marginal_price["bus"] - mean_real_time


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    n, gaps = price_gaps()
    prices = n.buses_t.marginal_price["bus"]
    print(f"{len(gaps):,} fleets, day-ahead prices from {prices.min():.2f} to {prices.max():.2f}")
    print(f"Gap to the mean real-time price: mean {gaps.abs().mean():.4f}, ", end="")
    print(f"largest {gaps.abs().max():.4f} per MWh")
