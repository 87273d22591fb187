"""Real time for a cleared network, case by case."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.checks.replay import LEVELS, UNITS, Trail, opening_trail
from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.day_ahead.sellers import Earlier
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.operation.outages import Outages
from pypsa_flexoptions.operation.outcome import Outcome
from pypsa_flexoptions.operation.planning import solve_plan
from pypsa_flexoptions.operation.steering import Window
from pypsa_flexoptions.operation.step_limits import Past
from pypsa_flexoptions.plugin.building import build_market, build_physics
from pypsa_flexoptions.plugin.real_time import RealTime
from pypsa_flexoptions.plugin.stored_results import read_cleared, read_earlier
from pypsa_flexoptions.real_time.actuals import Cases, read_steps, with_rolling_inputs
from pypsa_flexoptions.real_time.resuming import left_of
from pypsa_flexoptions.real_time.settings import RollingDispatch, check_real_time
from pypsa_flexoptions.solving.highs import DEFAULT_GAP
from pypsa_flexoptions.solving.progress import heartbeat
from pypsa_flexoptions.solving.solvers import SolverChoice
from pypsa_flexoptions.stages.market_day import after_day_ahead
from pypsa_flexoptions.stages.stage import Actuals, Case, Day, Position, run
from pypsa_flexoptions.system.periods import in_its_period
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import dense, in_sequence
from pypsa_flexoptions.system.unlimited import lift_free_capacities


@in_its_period
def simulate_real_time(
    n: Network,
    actuals: Any = None,
    *,
    snapshots: Sequence | None = None,
    real_time: RollingDispatch | None = None,
    solver_name: str = "highs",
    solver_options: Mapping[str, Any] | None = None,
    extra_functionality: Callable[[Network, pd.Index], None] | None = None,
) -> RealTime:
    """Re-dispatch a cleared network against what was really available. `n` stays as it is.

    Commitments stand, except that fast-start units may start. Snapshots that were cleared by
    separate solves, as in a rolling horizon, are re-dispatched separately.

    Args:
        actuals: Each buyer's availability (a load's consumption) in MW. One case is a DataFrame
            of snapshots x buyers or `{buyer: MW}`; many are a dict or list of those, rows
            `(case, snapshot)`, or a DataArray `(case, snapshot, name)`. A file will do too.
            By default there is one case for each level of the triggers.
        snapshots: Some of the cleared snapshots; all by default.
        real_time: A `RollingDispatch`. By default, real time knows a case's availability for all
            its snapshots at once.
        solver_name, solver_options: As in `n.optimize`.
        extra_functionality: Adds your own constraints to the dispatch, as in `n.optimize`.

    Returns:
        Prices per MWh, dispatch in MW and costs, for each case.

    Examples:
        >>> n = fo.examples.paper()
        >>> _ = n.optimize(log_to_console=False)
        >>> round(float(fo.simulate_real_time(n).prices.max(axis=None)))  # at the lowest level
        50
    """
    check_real_time(real_time)
    cleared = read_cleared(n, snapshots)
    market, awards = cleared.market, cleared.awards
    steps, cases = read_steps(
        actuals, market.system, awards.schedule.buyer_size(market.buyers), real_time
    )
    cases = with_rolling_inputs(n, market.system, steps, cases, real_time)
    options = dict(solver_options or {})
    if solver_name == "highs" and (gap := float(awards.gap.max())) > DEFAULT_GAP:
        options.setdefault("mip_rel_gap", gap)  # no more precise than the schedule it starts from
    choice = SolverChoice.silent(solver_name, options)
    with _pypsa.quiet():
        given = _pypsa.plain_copy(n, market.snapshots)
        twin = _pypsa.plain_copy(n)
    lift_free_capacities(twin, market.buyers.name)
    at_levels = actuals is None and market.traded.by_level and not steps.are_finer
    is_rounded = market.rules.commitment == "rounded"
    by_solve, trails = [], []
    for own in _cleared_together(cleared.solves):
        part = market.window(own)
        earlier = read_earlier(n, part) if at_levels else None
        trails.append((own, _trail(n, part, is_resumed=earlier is not None)))
        courses = _courses(cases.window(steps.within(own)), earlier)
        real = Actuals(courses, steps.window(own), _past(n, part), real_time, is_rounded)
        build_physics(twin, part.snapshots, cleared.build)
        program, _ = build_market(twin, part, choice, extra_functionality, is_cleared=True)
        day = Day(program, part, Window(len(own)), choice, Outages.none(len(own)), actuals=real)
        with heartbeat(lambda: "still dispatching real time"):
            by_solve.append(_outcomes(day, awards.window(own)))
    outcomes = [
        replace(in_sequence(parts), gap=float(np.max([part.gap for part in parts])))
        for parts in zip(*by_solve, strict=True)
    ]
    has_own_costs = extra_functionality is not None
    return RealTime(cleared, steps, cases, outcomes, given, twin, trails, has_own_costs)


def _cleared_together(solves: np.ndarray) -> list[np.ndarray]:
    """The positions of each solve's snapshots."""
    return np.split(np.arange(len(solves)), np.flatnonzero(np.diff(solves)) + 1)


def _courses(cases: Cases, earlier: Earlier | None) -> list[Case]:
    """With `earlier`, the cases are the levels, and each goes on from its own."""
    return [
        Case(
            cases.available[..., case],
            cases.outages.in_case(case),
            f"In case {label!r}",
            earlier and Earlier(earlier.deviation[:, case], earlier.drift[:, case]),
        )
        for case, label in enumerate(cases.labels)
    ]


def _outcomes(day: Day, awards: Awards) -> list[Outcome]:
    """By case, with a charge for the energy that it leaves less of than planned."""
    system = _planned(day, awards)
    day = replace(day, market=replace(day.market, system=system))
    position = run(after_day_ahead(day.market.rules), day, Position(day.program, awards=awards))
    outcomes = []
    for case, result in zip(day.actuals.cases, position.outcomes, strict=True):
        paid_for = 0.0 if case.earlier is None else left_of(system, case.earlier.drift)
        shortfall = system.plan.path.total + paid_for - result.outcome.path.total
        charge = system.plan.charge(system.energy_limits, shortfall)
        outcomes.append(result.outcome.charged(system.energy_limits, charge))
    return outcomes


def _planned(day: Day, awards: Awards) -> System:
    """With a price for each energy limit that needs one: all, if no step sees the end.

    Results of format version 1 were stored without a plan.
    """
    market, system, rolling = day.market, day.market.system, day.actuals.rolling
    seen = np.inf if rolling is None else rolling.hours_seen(system)
    myopic = seen + 1e-9 < day.actuals.steps.hours[1:].sum()
    if not (lacking := (market.needs_plan | myopic) & ~system.plan.priced).any():
        return system
    plan = solve_plan(day.program, system, day.choice.open()).plan
    # A store that the day-ahead market did not value is measured against its schedule.
    plan = plan.ending_with(system.energy_limits, awards.operating.values, ~market.needs_plan)
    plan = plan.expired(system.energy_limits) if system.energy_limits.is_final[-1] else plan
    return system.planned(system.plan.completed(plan, lacking))


def _trail(n: Network, market: Market, is_resumed: bool) -> Trail:
    """The results before these snapshots. Exercise has moved outputs and levels off them if it
    `is_resumed`.
    """
    before, earlier = n.snapshots[: n.snapshots.get_loc(market.snapshots[0])], {}
    for c in UNITS:
        names, output = market.names[c], "p0" if c == "Link" else "p"
        earlier[f"{c}-status"] = np.nan_to_num(dense(n, c, "status", names, before), nan=1.0)
        earlier[f"{c}-p"] = dense(n, c, output, names, before) * (np.nan if is_resumed else 1.0)
    unknown = {c: np.full(len(market.names[c]), np.nan) for c in LEVELS if is_resumed}
    return opening_trail(n, earlier) | unknown


def _past(n: Network, market: Market) -> Past:
    """As PyPSA has it: the schedule of the snapshot before, or `p_init` before the first."""
    first = n.snapshots.get_loc(market.snapshots[0])
    ramp_limits = market.system.ramp_limits
    outputs = []
    for component in dict.fromkeys(ramp_limits.component):
        attr = {"Generator": "p", "Link": "p0"}[component] if first else "p_init"
        names = ramp_limits.name[ramp_limits.component == component]
        before = n.snapshots[[max(first - 1, 0)]]
        outputs.append(dense(n, component, attr, names, before)[0])
    return Past.of(market.system, np.concatenate(outputs))
