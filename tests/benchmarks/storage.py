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


def clear(first, days, design, copies=1):
    n = network(first, days, copies)
    with timed() as whole:
        if design != "plain":
            fo.add_flexibility_options(n, sellers="all", deliverability=design == "deliverable")
        limit = {} if design == "plain" else {"time_limit": LIMIT}
        _, condition = n.optimize(**SOLVE | {"solver_options": HIGHS | limit})
    broken = None
    if design != "plain" and condition == "optimal":
        broken = len(fo.audit(n).query("check != 'overload' or @design == 'deliverable'"))
    return {"seconds": whole.seconds, "outcome": f"{condition}, {broken} findings"}


def day():
    for weather, first in DAYS.items():
        plain = apart(clear, first, 1, "plain")
        for design, target in (("options", "at most 5x"), ("deliverable", "at most 10x")):
            ours = apart(clear, first, 1, design)
            ratio(f"{weather} day, {design} ({ours.outcome})", ours.seconds, plain.seconds, target)


def tenfold():
    many, few = (apart(clear, DAYS["calm"], 1, "options", copies) for copies in (10, 1))
    ratio(f"1,200 units ({many.outcome}) and 120", many.seconds, few.seconds, "at most 15x")


def run_week():
    n = network(21, 7)
    with timed(time.perf_counter) as whole:
        fo.add_flexibility_options(n, sellers="all", deliverability=True)
        fo.compare(n, actuals=fo.sample_actuals(n), solver_options=HIGHS, workers=2, progress=False)
    return {"seconds": whole.seconds}


def week():
    ours, plain = apart(run_week), apart(clear, 21, 7, "plain")
    ratio("the tutorial's week by the clock, and plain", ours.seconds, plain.seconds, "at most 15x")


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
