"""A small grid with 120 storage units. Settings were chosen on its first week; this is its last."""

import time

import pypsa

import pypsa_flexoptions as fo
from pypsa_flexoptions.study.setup import Setup
from tests.benchmarks.measure import HIGHS, SOLVE, apart, ratio, timed
from tests.data import data_folder

DAYS = {"windy": 22, "calm": 27}  # from 0
LIMIT = 900  # seconds


def network(first, days, copies=1):
    """With each storage unit cut into `copies`, which differ a little."""
    n = pypsa.Network(data_folder() / "many-batteries.nc")
    n.set_snapshots(n.snapshots[24 * first : 24 * (first + days)])
    n.storage_units["p_nom"] /= copies
    given = ["bus", "carrier", "p_nom", "efficiency_store", "efficiency_dispatch", "max_hours"]
    units = n.storage_units[[*given, "cyclic_state_of_charge"]]
    for copy in range(1, copies):
        own = units.assign(max_hours=units["max_hours"] * (1 + copy / 100))
        n.add("StorageUnit", units.index, f" {copy}", **{k: v.to_numpy() for k, v in own.items()})
    return n


def with_idle_limits(n):
    """As national models write it: a quarter of the stores unlimited, and ramp limits of 1."""
    n.storage_units.loc[n.storage_units.index[::4], "max_hours"] = 999_999_999
    n.generators[["ramp_limit_up", "ramp_limit_down"]] = 1.0
    return n


def clear(first, days, design, copies=1, pooled=False):
    n = network(first, days, copies)
    with timed() as whole:
        if design != "plain":
            settings = {"deliverability": design == "deliverable", "pool_storage": pooled}
            fo.add_flexibility_options(n, sellers="all", **settings)
        limit = {} if design == "plain" else {"time_limit": LIMIT}
        _, condition = n.optimize(**SOLVE | {"solver_options": HIGHS | limit})
    figures = {"seconds": whole.seconds, "outcome": condition, "objective": n.objective}
    if design != "plain" and condition == "optimal":
        broken = len(fo.audit(n).query("check != 'overload' or @design == 'deliverable'"))
        figures |= {"outcome": f"{broken} findings", "gap": fo.results(n).gap}
    return figures


def day():
    for weather, first in DAYS.items():
        plain = apart(clear, first, 1, "plain")
        for design, target in (("options", "at most 4x"), ("deliverable", "at most 12x")):
            exact, pooled = (apart(clear, first, 1, design, 1, pools) for pools in (False, True))
            ratio(f"{weather} day, {design} ({exact.outcome})", exact.seconds, plain.seconds, "-")
            ratio(f"  pooled ({pooled.outcome})", pooled.seconds, plain.seconds, target)
            loss = (pooled.objective - exact.objective) / abs(pooled.objective)
            print(f"    {loss:.4%} of {pooled.objective:,.0f} is lost; the gap is {pooled.gap:.4%}")


def tenfold():
    many, few = (apart(clear, DAYS["calm"], 1, "options", copies) for copies in (10, 1))
    ratio(f"1,200 units ({many.outcome}) and 120", many.seconds, few.seconds, "at most 15x")


def run_week(has_idle_limits):
    n = with_idle_limits(network(21, 7)) if has_idle_limits else network(21, 7)
    how = {"look_ahead_step": "3h", "solver_options": HIGHS, "workers": 2, "progress": False}
    with timed(time.perf_counter) as whole:
        fo.add_flexibility_options(n, sellers="all", deliverability=True, pool_storage=True)
        study = fo.compare(n, actuals=fo.sample_actuals(n), **how)
    print(study.summary[["expected_cost", "gap", "virtual_gap", "days"]].to_string(), flush=True)
    return {"seconds": whole.seconds}


def week():
    plain, ours = apart(clear, 21, 7, "plain"), apart(run_week, False)
    ratio("the tutorial's week by the clock, and plain", ours.seconds, plain.seconds, "at most 15x")
    idle = apart(run_week, True)
    ratio("that week with idle limits, and without", idle.seconds, ours.seconds, "at most 1.5x")


class Planned(Exception):
    pass


def run_plan():
    n, make = network(0, 28), Setup.plan

    def plan_and_stop(*given):
        with timed() as whole:
            make(*given)
        raise Planned(whole.seconds)

    Setup.plan = plan_and_stop  # in a process of its own
    try:
        fo.compare(n, ["energy_only"], solver_options=HIGHS, workers=1, progress=False)
    except Planned as stop:
        return {"seconds": stop.args[0]}


def plan():
    ours, plain = apart(run_plan), apart(clear, 0, 28, "plain")
    ratio(
        "the plan of four weeks on one core, and plain", ours.seconds, plain.seconds, "at most 1x"
    )
