"""A study's inputs, checked and cut into pieces that workers can run."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.design.design import Design
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.errors import Problems, some
from pypsa_flexoptions.plugin.api import log_choices, prepare, stored_or_default
from pypsa_flexoptions.plugin.stored_design import remove_stored
from pypsa_flexoptions.real_time.actuals import Cases, read_cases
from pypsa_flexoptions.settlement.accounts import check_settleable
from pypsa_flexoptions.solving.solvers import SolverChoice
from pypsa_flexoptions.study.designs import MarketDesign
from pypsa_flexoptions.system.system import check_network
from pypsa_flexoptions.system.tables import NOMINAL, Key, active, day_numbers

logger = logging.getLogger(__name__)

# component: its variable, initial level and cyclic flag
STORAGE = {
    "StorageUnit": (
        "StorageUnit-state_of_charge",
        "state_of_charge_initial",
        "cyclic_state_of_charge",
    ),
    "Store": ("Store-e", "e_initial", "e_cyclic"),
}
_PIECE_SIZE = 150_000  # components x snapshots in one built model
_MOST_PIECE_DAYS = 14


@dataclass(frozen=True)
class Schedule:
    """How the days are run. All of it can change the results, so a study folder records it."""

    look_ahead: float
    block_days: int | None
    piece_days: int | None
    linearized_unit_commitment: bool
    solver_name: str
    solver_options: dict[str, Any]


@dataclass(frozen=True)
class Piece:
    """Consecutive days of one design. One model is built for them all."""

    design: int
    days: range
    opens_block: bool


@dataclass(frozen=True)
class Job:
    """All that a worker needs for a piece. Positions count from the first snapshot here."""

    network: Network
    market: Market
    cases: Cases
    windows: list[tuple[int, int, int]]  # each day's start, its end, and the look-ahead's end
    history: int  # how many snapshots of the past can bind a day
    one_day: bool  # the study has no other day, so limits over the horizon hold as they are
    worth: dict[Key, float]  # of a stored MWh, by (variable, name)
    schedule: Schedule
    extra_functionality: Callable[[Network, pd.Index], None] | None


class Setup:
    def __init__(
        self,
        n: Network,
        designs: list[MarketDesign],
        actuals: Any,
        schedule: Schedule,
        extra_functionality: Callable[[Network, pd.Index], None] | None,
    ) -> None:
        check_network(n)
        self.names = [design.name for design in designs]
        self.schedule, self.extra_functionality = schedule, extra_functionality
        prepared = [prepare(n, stored_or_default(n), d.kind, d.settings) for d in designs]
        self.designs: list[Design] = [design for design, _ in prepared]
        self.markets: list[Market] = [market for _, market in prepared]
        first = self.markets[0]
        self.day = day_numbers(first.snapshots, first.hours[:, 0])
        self.starts = np.r_[np.flatnonzero(np.diff(self.day, prepend=-1)), len(self.day)]
        self.days = len(self.starts) - 1
        self._check(n)
        self.cases = read_cases(actuals, first.system, np.ones(len(first.buyers.name)))
        log_choices(n, self.designs[0], first)
        self.network = _pypsa.plain_copy(n)
        remove_stored(self.network)

    def chains(self) -> list[list[Piece]]:
        """The pieces of a chain follow one another. Chains can run side by side."""
        market = self.markets[0]
        size = np.diff(self.starts).max() * sum(
            map(len, [market.grid.buses, *market.names.values()])
        )
        step = self.schedule.piece_days or int(np.clip(_PIECE_SIZE // size, 1, _MOST_PIECE_DAYS))
        block = self.schedule.block_days or self.days
        return [
            [
                Piece(
                    design, range(day, min(day + step, opening + block, self.days)), day == opening
                )
                for day in range(opening, min(opening + block, self.days), step)
            ]
            for design in range(len(self.names))
            for opening in range(0, self.days, block)
        ]

    def job(self, piece: Piece) -> Job:
        market, starts = self.markets[piece.design], self.starts
        times = [
            active(self.network, component)[["min_up_time", "min_down_time"]][committable]
            for component, committable in market.system.committable.items()
        ]
        history = int(max(table.to_numpy().max(initial=1) for table in times)) + 1
        block = self.schedule.block_days or self.days
        first = max(starts[piece.days[0]] - history, starts[piece.days[0] // block * block])
        elapsed = np.r_[0, market.hours[:, 0].cumsum()]
        ahead = np.searchsorted(elapsed, elapsed[starts] + self.schedule.look_ahead - 1e-9)
        ahead = ahead.clip(starts, len(self.day))
        windows = [(starts[d], starts[d + 1], ahead[d + 1]) for d in piece.days]
        span = slice(first, windows[-1][2])
        worth = {
            (variable, name): value
            for draws in (m.draws for m in self.markets)
            for variable, name, value in zip(draws.variable, draws.name, draws.value, strict=True)
            if value
        }
        return Job(
            network=_pypsa.plain_copy(self.network, market.snapshots[span]),
            market=market.window(span),
            cases=self.cases.window(span),
            windows=[(int(a - first), int(b - first), int(c - first)) for a, b, c in windows],
            history=history,
            one_day=self.days == 1,
            worth=worth,
            schedule=self.schedule,
            extra_functionality=self.extra_functionality,
        )

    def _check(self, n: Network) -> None:
        problems, schedule, first = Problems(), self.schedule, self.markets[0]
        for name in ("block_days", "piece_days"):
            value = getattr(schedule, name)
            if value is not None and not (isinstance(value, Integral) and int(value) > 0):
                problems.add(f"`{name}` is {value!r} and must be a whole number, 1 or more.")
        if not (isinstance(schedule.look_ahead, Real) and 0 <= schedule.look_ahead < np.inf):
            problems.add(f"`look_ahead` is {schedule.look_ahead!r} and must be hours, 0 or more.")
        if isinstance(n.snapshots, pd.DatetimeIndex) and not n.snapshots.is_monotonic_increasing:
            problems.add("The snapshots are not in order of time. Sort them.")
        for name, market in zip(self.names, self.markets, strict=True):
            if not market.buyers.labels.equals(first.buyers.labels):
                problems.add(
                    f"Design {name!r} has other buyers than {self.names[0]!r}, so they would not "
                    "face the same real time. Store the buyers on the network instead."
                )
        for component, nominal in NOMINAL.items():
            units = active(n, component)
            if (growing := units.index[units[f"{nominal}_extendable"]]).size:
                problems.add(
                    f"{component} {some(growing)} is extendable, and a study runs a fixed system. "
                    "Plan it with `n.optimize()`, then call `n.optimize.fix_optimal_capacities()`."
                )
        if self.days > 1:
            _check_horizon(n, problems)
        problems.raise_any()
        check_settleable(first)
        choice = SolverChoice.silent(schedule.solver_name, schedule.solver_options)
        integer = any(c.any() for c in first.system.committable.values())
        choice.check(
            integer and not schedule.linearized_unit_commitment,
            any(market.rules.soft_balance for market in self.markets),
        )
        for component, (_, initial, cyclic) in STORAGE.items():
            units = active(n, component)
            if self.days > 1 and units[cyclic].any():
                logger.warning(
                    "%s %s is cyclic, which a study cannot be. It starts at `%s`, is carried from "
                    "day to day, and each day-ahead market must leave that much in it by the end "
                    "of its look-ahead.",
                    component,
                    some(units.index[units[cyclic]]),
                    initial,
                )


def _check_horizon(n: Network, problems: Problems) -> None:
    """Limits over the whole horizon have no meaning for one day's market."""
    caps = n.c.global_constraints.static
    if (spanning := caps.index[caps["type"].isin(["primary_energy", "operational_limit"])]).size:
        problems.add(
            f"GlobalConstraint {some(spanning)} spans the horizon and cannot be applied day by "
            "day. Remove it, and add its shadow price to the marginal costs."
        )
    units = active(n, "Generator")
    if (
        limited := units.index[np.isfinite(units["e_sum_max"]) | np.isfinite(units["e_sum_min"])]
    ).size:
        problems.add(
            f"Generator {some(limited)} has `e_sum_max` or `e_sum_min`, which spans the horizon. "
            "Remove it and put the value of that energy in `marginal_cost`, or use a StorageUnit."
        )
    for component in ("Generator", "Link", "Process"):
        units = active(n, component)
        if (planned := units.index[units["maintainable"]]).size:
            problems.add(
                f"{component} {some(planned)} is `maintainable`, which spans the horizon. Put its "
                "outages in `p_max_pu`."
            )
