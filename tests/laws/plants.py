"""Random plants with limits of their own, for law 16."""

import numpy as np
import pandas as pd
import pypsa

import pypsa_flexoptions as fo
from pypsa_flexoptions import _pypsa

PRICES = np.repeat([-1000.0, 100_000, -1000], [12, 12, 16])


def random_plant(rng, hours, is_link):
    """Attributes with which the plant can work, and whether they leave it free to switch."""

    def sometimes(share=0.25):
        return rng.random() < share

    count = len(PRICES)
    own = {"committable": sometimes(), "p_max_pu": np.full(count, rng.choice([1, 1, 0.6, 0.3]))}
    if sometimes(0.4):
        own["p_max_pu"] *= np.resize(rng.choice([1, 1, 0.5, 0], 7), count)
        own["p_max_pu"][18] = 0.3
    for attr, values in {
        "ramp_limit_up": [0.1, 0.3, 1],
        "ramp_limit_down": [0.15, 0.3, 1],
        "ramp_limit_start_up": [0.1, 0.3, 1],
        "ramp_limit_shut_down": [0.1, 0.3, 1],
        "min_up_time": [2, 8],
        "min_down_time": [2, 8],
        "up_time_before": [0, 0, 2],
        "down_time_before": [1, 5],
    }.items():
        if sometimes():
            own[attr] = rng.choice(values)
    if own["committable"]:  # it must not be stuck to begin with
        own["start_up_cost"] = 1.0
        for switch, ramp in [("start_up", "up"), ("shut_down", "down")]:
            if f"ramp_limit_{ramp}" in own:
                own[f"ramp_limit_{switch}"] = own[f"ramp_limit_{ramp}"]

    # Its obligations are drawn around a course that it can follow.
    course = own["p_max_pu"] * rng.choice([0, 0.2, 1, 1], count // 4).repeat(4)
    is_off = own["committable"] and (own.get("up_time_before") == 0 or "down_time_before" in own)
    course[: 8 * is_off] = 0
    rise = own.get("ramp_limit_up", 1)
    if is_off:
        rise = min(rise, own.get("ramp_limit_start_up", 1))
        course[8] = 0
    for t in range(1, count):
        course[t] = min(course[t], course[t - 1] + rise)
    for t in range(count - 1, 0, -1):
        course[t - 1] = min(course[t - 1], course[t] + own.get("ramp_limit_down", 1))
    energy = 100 * course @ hours
    if sometimes():
        own["p_init"] = 100 * course[0]
    if sometimes(0.2):
        own["p_set"] = np.where(rng.random(count) < rng.choice([0.2, 1]), 100 * course, np.nan)
    if not is_link and sometimes(0.15):
        own["e_sum_min"] = energy * rng.choice([0.5, 1])
    if sometimes(0.2):
        own["p_min_pu"] = course * rng.choice([0.5, 1])
    is_free = not own.keys() & {"p_set", "e_sum_min", "p_min_pu"}
    if not is_link and sometimes(0.2):
        own["e_sum_max"] = energy + 10 if "p_init" in own or not is_free else rng.choice([30, 300])
    return own, is_free


def check_that_plants_keep_working(seed):
    """Each plant trades alone at prices that pay it to be off, then to run, then to stop."""
    rng = np.random.default_rng(seed)
    hours = np.resize([[1.0], [3.0], [1.0], [1.0, 2, 4], [0.5]][seed % 5], len(PRICES))
    n = pypsa.Network(snapshots=range(len(PRICES)))
    n.snapshot_weightings = n.snapshot_weightings.assign(generators=hours, stores=hours)
    n.add("Bus", ["bus", "fuel"], carrier=["AC", "gas"])
    n.add("Generator", "market", bus="bus", p_nom=1e4, p_min_pu=-1, marginal_cost=PRICES)
    n.add("Generator", "well", bus="fuel", p_nom=1e4)
    carriers = ["OCGT", "CCGT", "coal", "lignite", "nuclear"]
    free = []
    for number in range(30):
        is_link = number % 5 == 0
        own, is_free = random_plant(rng, hours, is_link)
        own |= {"carrier": rng.choice(carriers), "p_nom": 100}
        if is_link:
            n.add("Link", f"{number}", bus0="fuel", bus1="bus", efficiency=0.5, **own)
        else:
            n.add("Generator", f"{number}", bus="bus", **own)
        free += [f"{number}"] * is_free
    without_costs = {
        "p_min_pu": 0.3,
        "ramp_limit_up": 0.2,
        "ramp_limit_down": 0.2,
        "min_up_time": 4,
    }
    table = ["pypsa-eur-2026", None, dict.fromkeys(carriers, without_costs)][seed % 3]
    assert len(fo.add_operating_limits(n, table)) > 20
    for linearized in (True, False):
        output = outputs(n, PRICES, linearized)[free]
        if (running := output.columns[output.iloc[-1] > 1e-3]).size:
            # A fraction may rather fade than rise to where it can stop. So order it to.
            ordered = outputs(stopped_in_the_end(n, running), PRICES, linearized)
            assert ordered[running].iloc[-1].max() < 1e-3, "never stop"
        if (idle := output.columns[output.max() < 1e-3]).size:
            # A small budget may last for a run only in some short snapshots. So pay for more.
            later = outputs(n, np.where(n.snapshots < 12, PRICES, PRICES.max()), linearized)
            assert [name for name in idle if later[name].max() < 1e-3] == [], "never run"


def stopped_in_the_end(n, names):
    n = _pypsa.plain_copy(n)
    for units in (n.c.generators, n.c.links):
        for name in units.static.index.intersection(names):
            units.dynamic["p_set"][name] = np.where(n.snapshots == n.snapshots[-1], 0, np.nan)
    return n


def outputs(n, prices, linearized):
    n.generators_t.marginal_cost["market"] = prices
    status = n.optimize(
        linearized_unit_commitment=linearized, log_to_console=False, mip_rel_gap=1e-9
    )
    assert status == ("ok", "optimal")
    return pd.concat([n.generators_t.p, n.links_t.p0], axis=1)
