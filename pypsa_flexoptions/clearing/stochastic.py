"""Two-stage stochastic commitment: one schedule, and a copy of real time for each scenario."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pypsa_flexoptions._pypsa import LEVELS
from pypsa_flexoptions.clearing.pricing import priced_or_eased
from pypsa_flexoptions.clearing.rehearsal import Rehearsal
from pypsa_flexoptions.day_ahead.awards import Awards, without_products
from pypsa_flexoptions.operation.dispatch import read_dispatch
from pypsa_flexoptions.operation.steering import SHORTFALL, STEERING
from pypsa_flexoptions.operation.switching import Switches
from pypsa_flexoptions.real_time.moves import Link
from pypsa_flexoptions.solving.program import Block, Program, entries, take
from pypsa_flexoptions.solving.solvers import SolverChoice

# The schedule never happens, so its own cost only chooses among the schedules that would do.
_SCHEDULE_WEIGHT = 1e-4
_APART = 4  # hours of the look-ahead in which each scenario still has a dispatch of its own


def commit_stochastically(rehearsal: Rehearsal, choice: SolverChoice) -> Awards:
    """The schedule of least expected cost over the market's levels. Raises `SolveError`.

    It is a dispatch at the mean forecast, and its prices are the expected ones of real time.
    """
    market, real_time = rehearsal.market, rehearsal.real_time
    system, mean = market.system, market.system.mean
    first, tomorrow = rehearsal.facing(real_time.base, mean, 1.0), _tomorrow(rehearsal)
    real_time_only = first.columns_like("(own_supply|own_sink|unmet|off_schedule)$")
    first = first.fixed(real_time_only & ~tomorrow, 0.0)
    scenarios = [
        rehearsal.facing(real_time.base, available, 1.0)
        for available in np.moveaxis(market.buyers.triggers, -1, 0)
    ]
    weights = np.r_[_SCHEDULE_WEIGHT, market.probabilities]
    stack = _Stack([first, *scenarios], weights, real_time.stands | tomorrow)
    program = stack.linked(real_time.links_to_schedule())
    found = priced_or_eased(program, market, choice, "stochastic")
    found.require("The stochastic commitment")
    x = Switches(first).real(found.x[stack.columns[0]])
    solution = replace(found, x=x, duals=take(found.duals, stack.rows).sum(axis=0))
    schedule = read_dispatch(first, solution, system).with_loads(system.buyers, mean)
    unserved, dumped = (take(x, first.columns[name].index) for name in ("unserved", "dumped"))
    return replace(without_products(market, schedule, found.gap), shortage=unserved - dumped)


def _tomorrow(rehearsal: Rehearsal) -> np.ndarray:
    """The columns of the look-ahead that all scenarios share, since it is the same in all of them.

    Each keeps the stored energy that it is left with, and pays for what that lacks of the plan.
    """
    program, today = rehearsal.real_time.base, rehearsal.window.binding
    hours = np.r_[0, rehearsal.market.hours[today:, 0].cumsum()]
    own = program.columns_like(f"({'|'.join([*LEVELS.values(), SHORTFALL, STEERING])})$")
    return (program.time >= today + hours.searchsorted(_APART - 1e-9)) & ~own


class _Stack:
    """Copies of one program with their own bounds and costs, which share some of their columns.

    Attributes:
        columns, rows: Copies x those of one: where each stands in the whole; -1 if nowhere.
    """

    def __init__(self, copies: list[Program], weights: np.ndarray, shared: np.ndarray) -> None:
        base, count = copies[0], len(copies)
        new_column = np.array([np.ones(len(shared), bool), *[~shared] * (count - 1)])
        bounded = np.array([np.isfinite(p.row_lower) | np.isfinite(p.row_upper) for p in copies])
        new_row = bounded & (base.rows_touching(~shared) | (np.arange(count) == 0)[:, None])
        self.columns, self.rows = _numbered(new_column), _numbered(new_row)
        self.columns[:, shared] = self.columns[0, shared]
        size, entry = int(new_column.sum()), base.matrix.tocoo()

        def joined(field: str, kept: np.ndarray) -> Any:
            return np.array([getattr(copy, field) for copy in copies])[kept]

        def blocks(named: dict[str, Block], places: np.ndarray) -> dict[str, Block]:
            return {
                name: replace(
                    block,
                    index=np.stack([take(p, block.index, -1) for p in places], block.timed + 0),
                )
                for name, block in named.items()
            }

        weight = np.where(shared, 1.0, weights[:, None])[new_column]
        squares = np.tile(base.hessian.diagonal(), (count, 1))[new_column] * weight
        self._whole = Program(
            matrix=entries(
                (int(new_row.sum()), size),
                (self.rows[:, entry.row], self.columns[:, entry.col], entry.data),
            ),
            cost=joined("cost", new_column) * weight,
            hessian=entries((size, size), (np.arange(size), np.arange(size), squares)),
            columns=blocks(base.columns, self.columns),
            rows=blocks(base.rows, self.rows),
            **{k: joined(k, new_column) for k in ("lower", "upper", "integer", "time", "defined")},
            **{k: joined(k, new_row) for k in ("row_lower", "row_upper", "role")},
        )

    def linked(self, links: list[Link]) -> Program:
        """The whole, with these rows between each later copy and the first."""
        program, count = self._whole, len(self.columns) - 1
        for link in links:
            row = np.arange(count * len(link.lower)).reshape(count, len(link.lower))
            own, first = link.real_time.tocoo(), link.scheduled.tocoo()
            matrix = entries(
                (row.size, len(program.cost)),
                (row[:, own.row], self.columns[1:, own.col], own.data),
                (row[:, first.row], self.columns[0, first.col], first.data),
            )
            matrix.eliminate_zeros()
            program = program.with_rows(matrix, *np.tile([link.lower, link.upper], count))
        return program


def _numbered(marked: np.ndarray) -> np.ndarray:
    return np.where(marked, marked.cumsum().reshape(marked.shape) - 1, -1)
