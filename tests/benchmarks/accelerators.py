"""What each of our own accelerators gains: solving with it switched off, over solving with it."""

from contextlib import ExitStack, nullcontext
from unittest import mock

import pypsa

import pypsa_flexoptions as fo
from pypsa_flexoptions.solving import bases, lazy, search
from tests.benchmarks import rts, storage
from tests.benchmarks.measure import HIGHS, SOLVE, apart, objectives, ratio, time_in
from tests.data import data_folder


def europe():
    n = pypsa.Network(data_folder() / "pypsa-eur" / "de-fr-es-year.nc")
    n.set_snapshots(n.snapshots[4000:5344])
    fo.add_flexibility_options(n)
    n.optimize(**SOLVE)
    return n.objective


def rts_days():
    n, how = rts.network("2020-11-16", 2), {"workers": 1, "progress": False, **rts.LINEARISED}
    rts.break_ties(n)
    study = fo.compare(
        n, ["deliverable_options"], n.generators_t["actual"], solver_options=HIGHS, **how
    )
    return study.summary["expected_cost"].item()


def rts_integer():
    return sum(rts.commit(day, "exact")["objective"] for day in ("2020-02-23", "2020-08-27"))


# name: the work, and the patch that switches the accelerator off
CASES = {
    "a basis from stretches of days": (europe, (bases, "stages", lambda *_: None)),
    "branching on counts": (rts_integer, (search, "is_within_reach", lambda *_: False)),
}


def run(name, off):
    work, patch = CASES[name]
    with (
        mock.patch.object(*patch) if off else nullcontext(),
        time_in(lazy.Lazy, "solve") as solving,
    ):
        objective = work()
    return {"seconds": solving.seconds, "objective": objective}


def gains():
    for name, (work, _) in CASES.items():
        on, off = apart(run, name, False), apart(run, name, True)
        ratio(f"without and with {name}", off.seconds, on.seconds, "at least 1.5x")
        objectives(off.objective, on.objective, 5e-3 if work is rts_integer else 1e-6)


def batteries():
    n = storage.network(storage.DAYS["calm"], 1)
    fo.add_flexibility_options(n, sellers="all")
    n.optimize(**SOLVE | {"solver_options": HIGHS | {"time_limit": storage.LIMIT}})
    return n.objective if n.is_solved else float("nan")


def by_route(work, whole):
    alone = mock.patch.object(lazy, "route", lambda _: "simplex")
    no_start = mock.patch.object(bases, "stages", lambda *_: None)
    with ExitStack() as stack:
        for patch in (alone, no_start) if whole else ():
            stack.enter_context(patch)
        solving = stack.enter_context(time_in(lazy.Lazy, "solve"))
        objective = work()
    return {"seconds": solving.seconds, "objective": objective}


def routes():
    """Our choice of route, against handing each whole program to HiGHS."""
    for work in (rts_days, europe, batteries):
        ours, whole = apart(by_route, work, False), apart(by_route, work, True)
        ratio(f"{work.__name__}: ours and HiGHS alone", ours.seconds, whole.seconds, "at most 1x")
        objectives(ours.objective, whole.objective, 1e-6)
