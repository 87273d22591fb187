"""Each law as a check of one random system. docs/study-method.md states them.

A check returns False if its law does not apply to the system.
"""

import pandas as pd
import pytest

import pypsa_flexoptions as fo
from pypsa_flexoptions import RollingDispatch, _pypsa
from tests.laws.runs import FORESIGHT, OPTIONS, RIVALS, WHOLE
from tests.laws.systems import DAYS, LOST_LOAD, PER_DAY, STEP, draw


def same(expected):
    """Equal but for tie-breaks, which are below 0.01 for each MWh, and a solver's rounding."""
    return pytest.approx(expected, rel=1e-6, abs=0.1)


def same_dispatch_same_cost(runs):
    """1. Where nothing is slow, all schedules lead to one dispatch, whatever a design believes."""
    if runs.is_rigid:
        return False
    rivals = ["call_options", "stochastic"] * (runs.markets is RIVALS)
    kind = runs.one_of(rivals or [OPTIONS, "imbalance_reserves"], "odd")
    odd = fo.MarketDesign(
        kind, "odd", scarcity_up=300, sellers="oil", strike_up=400, virtual_rounds=2
    )
    study = runs.system.compare(["energy_only", odd], look_ahead=runs.one_of([0, 16], "ahead"))
    assert study.failed.empty
    costs = study.daily["cost"]
    assert costs["odd"].tolist() == same(costs["energy_only"].tolist())


def no_error_no_difference(runs):
    """2. By snapshot at any look-ahead, and in steps."""
    if "error" in runs.has:
        return False
    market, foresight = runs.study.summary["expected_cost"]
    assert market == same(foresight)
    short = runs.system.compare([runs.design, FORESIGHT], look_ahead=runs.one_of([8, 24], "ahead"))
    assert short.failed.empty
    assert short.summary["expected_cost"].iloc[0] == same(short.summary["expected_cost"].iloc[1])
    # Finer steps give more freedom to fast starts, to reserves, and to a ramp between snapshots of
    # unequal length. They also let a leaking store wait less.
    leaks = runs.system.n.storage_units["standing_loss"].any()
    if not (leaks or runs.has & {"fast_start", "reserves"} or runs.has >= {"ramps", "unequal"}):
        rolling = RollingDispatch(STEP, WHOLE, margin=1)
        by_step = runs.system.compare([runs.design], actuals=runs.by_step(), real_time=rolling)
        assert by_step.summary["expected_cost"].item() == same(foresight)


def foresight_is_the_bound(runs):
    """3."""
    for study in [runs.study, runs.rolling_study][: 1 + (runs.rolling_look_ahead == 24 * DAYS)]:
        market, foresight = study.summary["expected_cost"]
        assert foresight <= market + 0.1 + 1e-9 * market, study.costs.to_string()


def rows_are_independent(runs):
    """4."""
    wider = {name: 1.1 * levels for name, levels in runs.system.settings["triggers"].items()}
    other = fo.MarketDesign("energy_only", "other", sellers="all", scarcity_up=900, triggers=wider)
    beside = runs.system.compare([*runs.one_of([[other], [], []], "beside"), FORESIGHT])
    for table in ("daily", "prices", "margins", "cash_flows", "storage"):
        own = [getattr(study, table) for study in (runs.study, beside)]
        pd.testing.assert_frame_equal(*(t[t.index.isin([FORESIGHT], level="design")] for t in own))


def the_books_close(runs):
    """5."""
    for study in (runs.study, runs.rolling_study):
        assert study.daily_margins.sum(axis=1).tolist() == same((-study.daily["cost"]).tolist())
    if (n := runs.cleared) is not None:
        assert runs.settlement.gross_margins.sum(axis=1).item() == same(-runs.rolled.expected_cost)
        margins = fo.settle(n, runs.at_once).gross_margins
        assert margins.sum(axis=1).tolist() == same((-runs.at_once.cost).tolist())


def spelling_is_nothing(runs):
    """6. Which of several equal schedules a market takes may differ, so foresight is compared."""
    design = FORESIGHT if runs.is_rigid else runs.design
    other = draw(runs.seed, respelt=True).compare([design]).summary.iloc[0]
    one = runs.study.summary.loc[other.name]
    for figure in ("expected_cost", "unserved"):
        assert other[figure] == same(one[figure])


def windows_are_solves(runs):
    """7."""
    if not runs.has & {"backup", "shedding"} or "cars" in runs.has:  # a window could be infeasible
        return False
    n, actuals = runs.copy(), runs.one_of([None, runs.system.actuals], "actuals")
    n.optimize.optimize_with_rolling_horizon(horizon=2 * PER_DAY, **runs.system.solving)
    at_once = fo.simulate_real_time(n, actuals)
    windows = [n.snapshots[: 2 * PER_DAY], n.snapshots[2 * PER_DAY :]]
    apart = [fo.simulate_real_time(n, actuals, snapshots=window) for window in windows]
    assert at_once.cost.tolist() == same(sum(rt.cost for rt in apart).tolist())
    prices = pd.concat([rt.prices for rt in apart]).sort_index()
    assert at_once.prices.to_numpy() == same(prices.to_numpy())
    assert_possible(at_once)


def what_is_sold_can_be_delivered(runs):
    """8."""
    if "fast_start" in runs.has or (n := runs.cleared) is None:
        return False
    assert fo.audit(n).empty
    rt = fo.simulate_real_time(n)
    if not fo.results(n).reliability_commitment.any(axis=None):  # which the market did not expect
        assert rt.expected_cost <= fo.results(n).expected_cost + 0.1
    assert "backup" not in runs.has or rt.prices.filter(["north", "south"]).max().max() < LOST_LOAD


def assert_possible(rt):
    found = rt.audit()
    assert found.empty, found.to_string()


def the_dispatch_is_possible(runs):
    """9. Across midnight and chunks too."""
    for study in (runs.study, runs.rolling_study):
        assert not (found := [note for note in study.notes if "replay" in note]), found
    for rt in (runs.rolled, runs.at_once) if runs.cleared is not None else ():
        assert_possible(rt)


def the_cost_is_real(runs):
    """10. Without error it is the plain solve's, unless the plan's prices stand in for a limit."""
    n = runs.system.n
    cyclic = [*n.storage_units.index[n.storage_units["cyclic_state_of_charge"]]]
    cyclic += [*n.stores.index[n.stores["e_cyclic"]]]
    for study in (runs.study, runs.rolling_study):
        assert study.costs.sum(axis=1).tolist() == same(study.summary["expected_cost"].tolist())
        assert study.costs["other"].tolist() == same([0] * len(study.costs))
        # Cyclic storage and caps are valued against the plan, and nothing else is.
        stores, caps = study.storage.reset_index(), study.limits.reset_index()
        stores = stores[(stores["day"] == study.days[-1]) & stores["name"].isin(cyclic)]
        caps = caps[caps["component"] == "GlobalConstraint"]
        for design, handed_on in study.costs["handed_on"].items():
            stored = (stores["worth"] * (stores["planned"] - stores["level"]))[
                stores["design"] == design
            ]
            capped = (caps["price"] * (caps["used"] - caps["planned"]))[caps["design"] == design]
            assert handed_on == same(stored.sum() + capped.sum())

    is_linear = runs.system.linearized or not runs.has & {"commitment", "island"}
    if runs.has & {"error", "reserves"} or not (is_linear or not (cyclic or "cap" in runs.has)):
        return
    plain = _pypsa.plain_copy(n)
    fo.remove_design(plain)
    if plain.optimize(**runs.system.solving)[0] == "ok" and runs.has & {"backup", "shedding"}:
        assert runs.study.summary["expected_cost"].tolist() == same([plain.objective] * 2)


def no_day_is_dropped(runs):
    """11. Not for an outage on a bus for heat, nor for a store that real time has drained."""
    for study in (runs.study, runs.rolling_study):
        assert study.failed.empty, study.failed["reason"].tolist()


def a_hedge_is_kept(runs):
    """12. No unit is repaid more than it spent, or more than it lost apart from its payoffs."""
    if not runs.has & {"commitment", "island"} or (n := runs.cleared) is None:
        return False
    ledger, rt = runs.settlement.ledger, runs.rolled
    ledger = ledger[ledger["component"] == "Generator"]
    flows = ledger.groupby([ledger["snapshot"].dt.day, "name", "item"], observed=True)[
        "amount"
    ].sum()
    flows = flows.unstack(fill_value=0.0)
    status, out = rt.series("Generator", "status").loc[1], rt.outages.loc[1]
    hours = n.snapshot_weightings["objective"] / n.snapshot_weightings["stores"] * 4
    hours, units = hours.reindex(status.index, method="ffill"), n.generators.loc[status.columns]
    price = n.get_switchable_as_dense("Generator", "marginal_cost").reindex(
        hours.index, method="ffill"
    )
    running = (price * rt.dispatch.loc[1])[units.index] + status * units["stand_by_cost"]
    spent = running.mul(hours, axis=0) + sum(
        rt.series("Generator", attr).loc[1] * units[f"{attr}_cost"]
        for attr in ("start_up", "shut_down")
    )
    for (day, name), row in flows[flows.index.isin(units.index, level="name")].iterrows():
        today = status.index.day == day
        uplift = row.get("make_whole", 0) + row.get("make_whole_real_time", 0)
        uplift += row.get("make_whole_reliability", 0)
        if name in out and out[name][today].all():
            assert uplift == same(0)
        elif name not in out or not out[name][today].any():
            later = row.reindex(["make_whole_real_time", "make_whole_reliability"]).sum()
            earned = row.sum() - row.get("option_payoff", 0) - later
            loss = max(spent[name][today].sum() - earned, 0)
            assert later <= loss + 0.1
    # Only the island's own load pays for the island's units.
    cash = runs.settlement.cash_flows
    if "island" in runs.has:
        assert cash.at[("Load", "isle"), "make_whole"] == same(
            -cash.at[("Generator", "diesel"), "make_whole"]
        )


def the_future_changes_nothing(runs):
    """A rolling dispatch: no step depends on later actuals or outages."""
    if runs.cleared is None:
        return False
    actuals, out = runs.by_step(1, noise=0.65), runs.outages(1)
    now = actuals.index[runs.one_of(range(2, len(actuals) - 1), "now")]
    actuals[:now], out[:now] = runs.by_step()[:now], runs.outages()[:now]
    both = runs.rolled, runs.roll(actuals, out)
    for table in ("dispatch", "prices"):
        one, other = (getattr(rt, table).loc[1][:now] for rt in both)
        assert one.to_numpy() == same(other.to_numpy())


def full_knowledge_is_one_long_step(runs):
    """A rolling dispatch that knows everything gives the default's result."""
    rolling = RollingDispatch(look_ahead=WHOLE, forecast="perfect")
    if runs.cleared is None or runs.one_of([True, False, False], "in a study"):
        other = runs.system.compare([runs.design], real_time=rolling).summary["expected_cost"]
        assert other.item() == same(runs.study.summary["expected_cost"].iloc[0])
    else:
        exact = {"solver_options": {"mip_rel_gap": 0}}
        other = fo.simulate_real_time(runs.cleared, runs.system.actuals, real_time=rolling, **exact)
        assert other.expected_cost == same(runs.at_once.cost.iloc[0])


LAWS = [
    same_dispatch_same_cost,
    no_error_no_difference,
    foresight_is_the_bound,
    rows_are_independent,
    the_books_close,
    spelling_is_nothing,
    windows_are_solves,
    what_is_sold_can_be_delivered,
    the_dispatch_is_possible,
    the_cost_is_real,
    no_day_is_dropped,
    a_hedge_is_kept,
    the_future_changes_nothing,
    full_knowledge_is_one_long_step,
]
