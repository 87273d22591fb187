"""Real time for a cleared network, case by case."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.checks.replay import LEVELS, UNITS, Trail, opening_trail
from pypsa_flexoptions.day_ahead.awards import Awards, by_step
from pypsa_flexoptions.day_ahead.expectations import expected_prices
from pypsa_flexoptions.day_ahead.operating_reserves import add_operating_reserves
from pypsa_flexoptions.day_ahead.sellers import Earlier
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.errors import SolveError
from pypsa_flexoptions.operation.outcome import Outcome
from pypsa_flexoptions.operation.planning import solve_plan
from pypsa_flexoptions.operation.programs import program_of
from pypsa_flexoptions.operation.steering import Window
from pypsa_flexoptions.operation.step_limits import Past
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.plugin.real_time import RealTime
from pypsa_flexoptions.plugin.stored_results import read_cleared, read_earlier
from pypsa_flexoptions.real_time.actuals import Cases, read_steps, with_rolling_inputs
from pypsa_flexoptions.real_time.dispatcher import Dispatcher
from pypsa_flexoptions.real_time.pricing import Pricing
from pypsa_flexoptions.real_time.resuming import resumed
from pypsa_flexoptions.real_time.settings import RollingDispatch, check_real_time
from pypsa_flexoptions.solving.highs import DEFAULT_GAP
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.progress import heartbeat
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.solving.solvers import SolverChoice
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
        twin = _pypsa.plain_copy(n)
    lift_free_capacities(twin, market.buyers.name)
    by_solve, trails = [], []
    for own in np.split(
        np.arange(len(cleared.solves)), np.flatnonzero(np.diff(cleared.solves)) + 1
    ):
        part = market.window(own)
        with _pypsa.quiet():
            model = _pypsa.build(
                twin,
                twin.optimize.create_model,
                part.snapshots,
                consistency_check=False,
                include_objective_constant=False,
                **cleared.build,
            )
        add_operating_reserves(model, part.system)
        if extra_functionality is not None:
            extra_functionality(twin, part.snapshots)
        at_levels = actuals is None and market.traded.by_level and not steps.are_finer
        earlier = read_earlier(n, part) if at_levels else None
        trails.append((own, _trail(n, part, is_resumed=earlier is not None)))
        program = program_of(model, part.system)
        run = _Solve(
            part, awards.window(own), steps.window(own), real_time, _past(n, part), earlier
        )
        with heartbeat(lambda: "still dispatching real time"):
            by_solve.append(run.outcomes(program, cases.window(steps.within(own)), choice))
    outcomes = [
        replace(in_sequence(parts), gap=float(np.max([part.gap for part in parts])))
        for parts in zip(*by_solve, strict=True)
    ]
    _pypsa.drop_model(twin)
    return RealTime(cleared, steps, cases, outcomes, twin, trails, extra_functionality is not None)


@dataclass(frozen=True)
class _Solve:
    """Snapshots that were cleared together."""

    market: Market
    awards: Awards
    steps: Steps
    rolling: RollingDispatch | None
    past: Past
    earlier: Earlier | None

    def outcomes(self, model: Program, cases: Cases, choice: SolverChoice) -> list[Outcome]:
        """Solve the cases in turn, each from the basis of the last."""
        rules, schedule = self.market.rules, self.awards.operating
        system = self._planned(model, choice)
        window = Window(len(system.snapshots))
        dispatcher = Dispatcher(
            model, system, schedule, window, self.steps, self.rolling, self.past
        )
        choice.check(bool(dispatcher.program.integer.any()), dispatcher.program.hessian.nnz > 0)
        pricing = Pricing(choice, rules.commitment == "rounded", rules.pricing)
        fine, outcomes = by_step(self.market, self.awards, self.steps), []
        for case, label in enumerate(cases.labels):
            available, program, left = cases.available[..., case], dispatcher.program, np.zeros(1)
            if (earlier := self.earlier) is not None:
                program, left = resumed(
                    program, system, earlier.deviation[:, case], earlier.drift[:, case]
                )
            expected = expected_prices(*fine, available)
            try:
                outcome = dispatcher.run(
                    available, cases.outages.in_case(case), expected, pricing, program
                ).outcome
            except SolveError as error:
                raise SolveError(f"In case {label!r}: {error}") from None
            shortfall = system.plan.path.total + left - outcome.path.total
            outcomes.append(
                outcome.charged(
                    system.energy_limits, system.plan.charge(system.energy_limits, shortfall)
                )
            )
        return outcomes

    def _planned(self, model: Program, choice: SolverChoice) -> System:
        """With a price for each energy limit that needs one: all, if no step sees the end.

        Results of format version 1 were stored without a plan.
        """
        system, schedule = self.market.system, self.awards.schedule
        myopic = (
            self.rolling is not None
            and self.rolling.hours_ahead + 1e-9 < self.steps.hours[1:].sum()
        )
        if not (lacking := (self.market.needs_plan | myopic) & ~system.plan.priced).any():
            return system
        if isinstance(found := solve_plan(model, system, choice.open()), Solution):
            raise found.failure("The plan")
        # A store that the day-ahead market did not value is measured against its schedule.
        plan = found.plan.ending_with(
            system.energy_limits, schedule.values, ~self.market.needs_plan
        )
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
