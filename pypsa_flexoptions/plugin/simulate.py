"""Real time for a cleared network, case by case."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.day_ahead.awards import Awards, Cleared
from pypsa_flexoptions.day_ahead.expectations import expected_prices
from pypsa_flexoptions.day_ahead.sellers import Earlier
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.design.settings import OPTIONS
from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.plugin.stored_results import read_cleared, read_earlier
from pypsa_flexoptions.real_time.actuals import Cases, read_cases
from pypsa_flexoptions.real_time.redispatch import Redispatch
from pypsa_flexoptions.real_time.resuming import resumed
from pypsa_flexoptions.solving.highs import DEFAULT_GAP
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.solving.solvers import SolverChoice
from pypsa_flexoptions.system.dispatch import Dispatch
from pypsa_flexoptions.system.outcome import Outcome
from pypsa_flexoptions.system.plan import Plan
from pypsa_flexoptions.system.planning import solve_plan
from pypsa_flexoptions.system.programs import program_of
from pypsa_flexoptions.system.steering import Window
from pypsa_flexoptions.system.tables import in_sequence, unique_labels


@dataclass(frozen=True, repr=False)
class RealTime:
    """The real-time market in each case. Tables have rows (case, snapshot); power is in MW."""

    _cleared: Cleared
    _cases: Cases
    _outcomes: list[Outcome]

    @property
    def probabilities(self) -> pd.Series:
        """The levels' probabilities; equal for given actuals."""
        return pd.Series(self._cases.probabilities, self._cases.labels, name="probability")

    @property
    def cost(self) -> pd.Series:
        """By case: day-ahead and real time together, comparable with `Results.expected_cost`."""
        capital = self._cleared.awards.capital_cost
        costs = [outcome.cost.sum() + capital for outcome in self._outcomes]
        return pd.Series(costs, self._cases.labels, name="cost")

    @property
    def expected_cost(self) -> float:
        return float(self.cost @ self.probabilities)

    @property
    def gap(self) -> float:
        """The largest proven gap among the cases; 0 unless integer fast starts were decided."""
        return float(np.max([outcome.gap for outcome in self._outcomes]))

    @property
    def prices(self) -> pd.DataFrame:
        """Per MWh, by bus."""
        return self._table(lambda o: o.dispatch.prices, self._cleared.market.grid.buses)

    @property
    def dispatch(self) -> pd.DataFrame:
        """By generator. `series` has the other components."""
        return self.series("Generator", "p")

    @property
    def unserved(self) -> pd.DataFrame:
        """By bus, with the output of load-shedding generators."""
        market = self._cleared.market
        return self._table(lambda outcome: outcome.not_served(market.system), market.grid.buses)

    @property
    def dumped(self) -> pd.DataFrame:
        """By bus: surplus that nothing could absorb."""
        market = self._cleared.market
        return self._table(lambda outcome: outcome.thrown_away(market.system), market.grid.buses)

    @property
    def curtailed(self) -> pd.DataFrame:
        """Available and not produced: by buyer, then by the wind and solar that do not buy."""
        system = self._cleared.market.system
        certain = system.names["Generator"][system.certain]
        components = [*system.buyers.component, *["Generator"] * len(certain)]
        names = unique_labels(components, [*system.buyers.name, *certain])
        return self._table(lambda outcome: outcome.curtailed(system), names)

    def series(self, component: str, attr: str) -> pd.DataFrame:
        """One of PyPSA's variables, such as `("Line", "s")` or `("Generator", "status")`."""
        known = [k for k, v in self._outcomes[0].dispatch.values.items() if v.ndim == 2]
        if (variable := f"{component}-{attr}") not in known:
            raise InputError(f"Real time has no {variable!r}. It has {', '.join(known)}.")
        market = self._cleared.market
        table = self._table(lambda o: o.dispatch.values[variable], market.names[component])
        return (
            table.loc[:, market.system.committable[component]]
            if attr in _pypsa.COMMITMENT
            else table
        )

    def _table(self, read: Callable[[Outcome], np.ndarray], columns: pd.Index) -> pd.DataFrame:
        rows = case_rows(self._cases.labels, self._cleared.market.snapshots)
        return pd.DataFrame(
            np.vstack([read(o) for o in self._outcomes]), rows, columns.rename("name")
        )

    def __repr__(self) -> str:
        return f"<RealTime: {len(self._outcomes)} cases, expected cost {self.expected_cost:,.2f}>"


def case_rows(cases: pd.Index, snapshots: pd.Index) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([cases, snapshots], names=["case", "snapshot"])


def simulate_real_time(
    n: Network,
    actuals: Any = None,
    *,
    snapshots: Sequence | None = None,
    solver_name: str = "highs",
    solver_options: Mapping[str, Any] | None = None,
    extra_functionality: Callable[[Network, pd.Index], None] | None = None,
) -> RealTime:
    """Re-dispatch a cleared network against what was really available. `n` stays as it is.

    Real time knows a case's availability for all its snapshots at once. Commitments stand, except
    that fast-start units may start. Snapshots that were cleared by separate solves, as in a
    rolling horizon, are re-dispatched separately.

    Args:
        actuals: Each buyer's availability (a load's consumption) in MW. One case is a DataFrame
            of snapshots x buyers or `{buyer: MW}`; many are a dict or list of those, rows
            `(case, snapshot)`, or a DataArray `(case, snapshot, name)`. A file will do too.
            By default there is one case for each level of the triggers.
        snapshots: Some of the cleared snapshots; all by default.
        extra_functionality: Adds your own constraints to the dispatch, as in `n.optimize`.
    """
    cleared = read_cleared(n, snapshots)
    market, awards = cleared.market, cleared.awards
    cases = read_cases(actuals, market.system, awards.schedule.buyer_size(market.buyers))
    options = dict(solver_options or {})
    if solver_name == "highs" and (gap := float(awards.gap.max())) > DEFAULT_GAP:
        options.setdefault("mip_rel_gap", gap)  # no more precise than the schedule it starts from
    choice = SolverChoice.silent(solver_name, options)
    with _pypsa.quiet():
        twin = _pypsa.plain_copy(n)
    by_solve = []
    for own in np.split(
        np.arange(len(cleared.solves)), np.flatnonzero(np.diff(cleared.solves)) + 1
    ):
        part = market.window(own)
        with _pypsa.quiet():
            model = twin.optimize.create_model(
                part.snapshots,
                consistency_check=False,
                include_objective_constant=False,
                **cleared.build,
            )
        _pypsa.claim_rows(model)
        if extra_functionality is not None:
            extra_functionality(twin, part.snapshots)
        at_levels = actuals is None and market.rules.kind == OPTIONS
        earlier = read_earlier(n, part) if at_levels else None
        program = program_of(model, part.system)
        by_solve.append(
            _run_cases(program, part, awards.window(own), cases.window(own), earlier, choice)
        )
    outcomes = [
        replace(in_sequence(parts), gap=float(np.max([part.gap for part in parts])))
        for parts in zip(*by_solve, strict=True)
    ]
    return RealTime(cleared, cases, outcomes)


def _run_cases(
    model: Program,
    market: Market,
    awards: Awards,
    cases: Cases,
    earlier: Earlier | None,
    choice: SolverChoice,
) -> list[Outcome]:
    """Solve the cases in turn, each from the basis of the last."""
    system, schedule = market.system, awards.schedule
    if (market.needs_plan & ~system.plan.priced).any():
        system = system.planned(_late_plan(model, market, schedule, choice))
    real_time = Redispatch(model, system, Window(len(system.snapshots)))
    scheduled, size = real_time.scheduled(schedule), schedule.buyer_size(system.buyers)
    choice.check(bool(scheduled.integer.any()), scheduled.hessian.nnz > 0)
    solver, plan, outcomes = choice.for_task("real time"), system.plan, []
    for case, label in enumerate(cases.labels):
        available, left = cases.available[..., case], np.zeros(len(system.stocks))
        program = real_time.facing(scheduled, available, size)
        if earlier is not None:
            program, left = resumed(
                program, system, earlier.deviation[:, case], earlier.drift[:, case]
            )
        solution = real_time.solve(
            program,
            expected_prices(market, awards, available),
            solver,
            market.rules.commitment == "rounded",
        )
        outcome = real_time.outcome(solution.require(f"Real time in case {label!r}"), available)
        shortfall = plan.path.total + left - outcome.path.total
        outcomes.append(outcome.charged(system.stocks, plan.worth[-1] * shortfall))
    return outcomes


def _late_plan(model: Program, market: Market, schedule: Dispatch, choice: SolverChoice) -> Plan:
    """For results of format version 1, which were stored without a plan."""
    found = solve_plan(model, market.system, choice.open())
    if isinstance(found, Solution):
        raise found.failure("The plan")
    return found.plan.of(market.needs_plan).ending_with(market.system.stocks, schedule.values)
