"""How our own time and memory grow with snapshots and with participants."""

import tracemalloc

import numpy as np
import pandas as pd
import pypsa

import pypsa_flexoptions as fo
from tests.benchmarks.measure import apart, clear_with_own_time, ratio


def network(snapshots, farms):
    """One bus with as many plants, each at its own cost, as wind farms."""
    rng, n = np.random.default_rng(0), pypsa.Network()
    n.set_snapshots(range(snapshots))
    n.add("Bus", "bus")
    n.add("Load", "load", bus="bus", p_set=100.0 * farms)
    wind = pd.DataFrame(rng.random((snapshots, farms)), n.snapshots).add_prefix("wind ")
    n.add("Generator", wind.columns, bus="bus", carrier="wind", p_nom=100, p_max_pu=wind)
    plants = [f"plant {k}" for k in range(farms)]
    n.add("Generator", plants, bus="bus", p_nom=110, marginal_cost=rng.uniform(10, 90, farms))
    return n


def own_work(snapshots, farms):
    n = network(snapshots, farms)
    own = clear_with_own_time(n)["own"]
    fo.remove_design(n)
    n.optimize.create_model()
    fo.add_flexibility_options(n)
    tracemalloc.start()
    fo.extra_functionality(n, n.snapshots)
    return {"own": own, "allocated": tracemalloc.get_traced_memory()[1] / 2**20}


def tenfold():
    usual = apart(own_work, 24, 100)
    for what, size in {"snapshots": (240, 100), "participants": (24, 1000)}.items():
        large = apart(own_work, *size)
        ratio(f"time at ten times the {what}", large.own, usual.own, "at most 12x")
        ratio(
            "peak allocation while building", large.allocated, usual.allocated, "at most 12x", "MB"
        )
