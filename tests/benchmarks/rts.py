"""RTS-GMLC: deliverability, integer commitment, many cases, settlement and a study."""

import time

import numpy as np
import pandas as pd

import pypsa_flexoptions as fo
from tests.benchmarks.literal import as_literal_rows
from tests.benchmarks.measure import HIGHS, SOLVE, apart, objectives, ratio, timed
from tests.data import data_folder

TENTHS = [f"2020-{month:02d}-10" for month in range(1, 13)]
LINEARISED = {"linearized_unit_commitment": True}


def network(start=None, days=1, committable=True, **settings):
    """With the paper's design: no fast starts."""
    n = fo.examples.rts_gmlc(data_folder() / "rts-gmlc", start, days, committable=committable)
    fo.add_flexibility_options(n, fast_start=None, **settings)
    return n


def clear_quarters(deliverability):
    whole = solving = 0.0
    for day in TENTHS[::3]:
        n = network(day, deliverability=deliverability)
        with timed() as build:
            n.optimize.create_model(**LINEARISED)
        with timed() as solve:
            n.optimize.solve_model(**SOLVE)
        whole, solving = whole + build.seconds + solve.seconds, solving + solve.seconds
    return {"seconds": whole, "solving": solving}


def deliverable():
    ours, paper = apart(clear_quarters, True), apart(clear_quarters, False)
    ratio("solving four days, deliverable or not", ours.solving, paper.solving, "at most 3x")
    ratio("with building the models", ours.seconds, paper.seconds, "at most 3x")


def commit(day, method):
    n = network(day, commitment="exact" if method == "literal" else method)
    # The paper's rows do not hold exercise to these limits, so with them the markets would differ.
    n.generators[["ramp_limit_start_up", "ramp_limit_shut_down"]] = np.nan
    callback = as_literal_rows(n) if method == "literal" else None
    options = {**HIGHS, "mip_rel_gap": 0.005, "time_limit": 150}
    with timed() as whole:
        n.optimize(extra_functionality=callback, solver_options=options, progress=False)
    gap = n.model.solver.report.mip_gap if method == "literal" else fo.results(n).gap
    return {"seconds": whole.seconds, "objective": n.objective, "gap": gap}


def commitment():
    methods, runs = ("literal", "exact", "rounded"), {}
    year = pd.date_range("2020-01-01", "2020-12-31").strftime("%Y-%m-%d").difference(TENTHS)
    for day in np.random.default_rng(20261220).choice(year, 4, replace=False):
        runs |= {(method, day): vars(apart(commit, day, method)) for method in methods}
        shown = ({"method": m, **runs[m, day]} for m in methods)
        print(
            " ",
            day,
            *(
                "{method} {seconds:.0f} s, {objective:,.0f}, gap {gap:.2%};".format(**s)
                for s in shown
            ),
            flush=True,
        )
    table = pd.DataFrame(runs).T
    rows = table.loc["literal"]
    for method in methods[1:]:
        ours = table.loc[method]
        ratio(
            f"the literal rows and {method}",
            rows["seconds"].sum(),
            ours["seconds"].sum(),
            "at least 5x",
        )
        above = ours["objective"] / rows["objective"] - 1
        print(f"  cost against theirs: {above.min():+.2%} to {above.max():+.2%} (within 0.5%)")


def redispatch_by_hand(n, actual):
    """Real time as a user would write it: a copy with commitments fixed, solved again."""
    copy = n.copy()
    fo.remove_design(copy)
    copy.generators_t.p_max_pu[actual.columns] = actual / copy.generators["p_nom"][actual.columns]
    buses = copy.buses.index
    copy.add("Generator", buses, " unserved", bus=buses, p_nom=1e5, marginal_cost=2000)
    copy.add("Generator", buses, " dumped", bus=buses, p_nom=1e5, sign=-1, marginal_cost=2000)

    def hold(copy, snapshots):
        status, level = (copy.model[k] for k in ("Generator-status", "StorageUnit-state_of_charge"))
        copy.model.add_constraints(
            status == n.generators_t.status[status.indexes["name"]], name="held"
        )
        left = n.storage_units_t.state_of_charge.iloc[-1]
        copy.model.add_constraints(level.isel(snapshot=-1, drop=True) >= left, name="given_back")

    copy.optimize(extra_functionality=hold, **LINEARISED, **SOLVE)
    return copy.objective


def hundred_cases():
    n = network(TENTHS[0])
    n.optimize(**LINEARISED, **SOLVE)
    del n.model
    capacity = n.generators["p_nom"][n.generators_t["actual"].columns]
    errors = np.random.default_rng(0).normal(0, 0.04, (100, 24, len(capacity))).cumsum(axis=1)
    forecast = n.generators_t.p_max_pu[capacity.index]
    actuals = [(forecast + error).clip(0, 1) * capacity for error in errors]
    with timed() as ours:
        costs = fo.simulate_real_time(n, actuals, solver_options=HIGHS).cost.to_numpy()
    with timed() as loop:
        by_hand = np.array([redispatch_by_hand(n, actual) for actual in actuals])
    worst = np.abs(costs / by_hand - 1).argmax()
    return {"ours": ours.seconds, "loop": loop.seconds, "worst": (costs[worst], by_hand[worst])}


def cases():
    run = apart(hundred_cases)
    ratio("a loop of n.optimize() and simulate_real_time", run.loop, run.ours, "at least 10x")
    objectives(*run.worst, 1e-7)


def settle_year():
    """Without commitment and in long windows: the quickest solve, so the hardest ratio."""
    n = network(days=None, committable=False)
    with timed() as solving:
        n.optimize.optimize_with_rolling_horizon(horizon=24 * 14, **SOLVE)
        rt = fo.simulate_real_time(n, n.generators_t["actual"], solver_options=HIGHS)
    with timed() as settling:
        ledger = fo.settle(n, rt).ledger
    off = ledger.groupby("snapshot")["amount"].sum().abs().max()
    return {
        "solving": solving.seconds,
        "settling": settling.seconds,
        "rows": len(ledger),
        "off": off,
    }


def settlement():
    run = apart(settle_year)
    ratio("settling and solving 2020", run.settling, run.solving, "under 0.02x")
    print(f"  {run.rows:,} ledger rows; no snapshot is further than {run.off:.1e} from zero")


def break_ties(n):
    """Among several optima each side would pick its own, and the days after would differ."""
    rng, units = np.random.default_rng(0), n.generators
    for attr, most in (("marginal_cost", 0.1), ("stand_by_cost", 1.0 * units["committable"])):
        units[attr] += most * rng.random(len(units))
        hourly = pd.DataFrame(rng.random((len(n.snapshots), len(units))), n.snapshots, units.index)
        n.generators_t[attr] = hourly * most / 10 + units[attr]
    n.storage_units["marginal_cost_storage"] = 0.001


def four_weeks(workers, piece_days, unique):
    n = network("2020-07-01", 28)
    if unique:
        break_ties(n)
    designs = [
        "energy_only",
        fo.MarketDesign("imbalance_reserves", virtual_bidder=False),
        "flexibility_options",
        "perfect_foresight",
    ]
    how = {"workers": workers, "piece_days": piece_days, "look_ahead": 6, "progress": False}
    with timed(time.perf_counter if workers > 1 else time.process_time) as whole:
        study = fo.compare(
            n, designs, n.generators_t["actual"], solver_options=HIGHS, **LINEARISED, **how
        )
    return {"seconds": whole.seconds, "costs": study.summary["expected_cost"]}


def study(unique=True):
    """The plain loop builds a model for each day and design, and starts each from nothing."""
    ours, loop = apart(four_weeks, 2, None, unique), apart(four_weeks, 1, 1, unique)
    ratio(
        "a plain loop on one core and the study on two", loop.seconds, ours.seconds, "at least 4x"
    )
    for one, other in zip(ours.costs, loop.costs, strict=True):
        objectives(one, other, 1e-6)


def study_with_ties():
    """The data as it is. The costs show how much the choice among several optima matters."""
    study(unique=False)
