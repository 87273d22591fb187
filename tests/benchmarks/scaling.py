"""How our own time and memory grow with snapshots and with participants."""

import tracemalloc

import numpy as np
import pandas as pd
import pypsa

import pypsa_flexoptions as fo
from tests.benchmarks.measure import SOLVE, apart, clear_with_own_time, ratio, timed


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


def clear_curves(with_options):
    """600 units on one bus for a day, each with a curve of three segments."""
    rng, n = np.random.default_rng(1), pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=24, freq="h"))
    n.add("Bus", "bus")
    n.add("Load", "load", bus="bus", p_set=rng.uniform(40_000, 55_000, 24))
    n.add("Generator", "wind", bus="bus", p_nom=30_000, p_max_pu=rng.uniform(0.2, 0.7, 24))
    for unit, cost in enumerate(rng.uniform(15, 90, 600)):
        curve = {0.0: 0.0, 0.4: cost, 0.7: 1.1 * cost, 1.0: 1.3 * cost}
        n.add("Generator", f"unit {unit}", bus="bus", p_nom=100, marginal_cost=curve)
    with timed() as whole:
        if with_options:
            fo.add_flexibility_options(n)
        n.optimize(**SOLVE)
    return {"seconds": whole.seconds}


def curves():
    ours, plain = apart(clear_curves, True), apart(clear_curves, False)
    ratio("600 cost curves, with options and without", ours.seconds, plain.seconds, "at most 3x")
