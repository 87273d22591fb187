"""What a stage of a market day is, what it is given, and what it hands on."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pypsa_flexoptions.clearing.experience import Experience
from pypsa_flexoptions.clearing.rehearsal import Rehearsal
from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.day_ahead.result import Result
from pypsa_flexoptions.day_ahead.sellers import Earlier
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.design.settings import Rules
from pypsa_flexoptions.operation.dispatch import Dispatch
from pypsa_flexoptions.operation.outages import Outages
from pypsa_flexoptions.operation.steering import Window
from pypsa_flexoptions.operation.step_limits import Past
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.operation.zonal import zonal
from pypsa_flexoptions.real_time.dispatcher import RealTimeResult
from pypsa_flexoptions.real_time.settings import RollingDispatch
from pypsa_flexoptions.settlement.accounts import Settling
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.search import Search
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.solving.solvers import SolverChoice

NOT_YET: Any = None  # in a field that the stages which run before it is filled do not read


@dataclass(frozen=True)
class Case:
    """One course of events, by step."""

    available: np.ndarray
    outages: Outages
    name: str = ""  # for an error to begin with
    # Where exercise left the sellers and their stores, if it goes on from an earlier window.
    earlier: Earlier | None = None


@dataclass(frozen=True)
class Actuals:
    """What really happens, and how real time meets it."""

    cases: Sequence[Case]
    steps: Steps
    past: Past
    rolling: RollingDispatch | None
    rounded: bool  # whether real time rounds its fast starts


@dataclass(frozen=True)
class Day:
    """Snapshots that are cleared together, with their look-ahead. No stage changes it."""

    program: Program  # on the real grid
    market: Market
    window: Window
    choice: SolverChoice
    outages: Outages  # by snapshot: those that are known as the day begins
    layout: Layout = NOT_YET  # of the auction
    experience: Experience = field(default_factory=Experience)
    # By row of `program`: how far its bounds would move, had yesterday not been redispatched.
    leeway: np.ndarray = field(default_factory=lambda: np.zeros(0))
    guess: Dispatch | None = None  # capacities near those that the market will choose
    actuals: Actuals = NOT_YET  # the day-ahead market is given none

    @cached_property
    def rehearsal(self) -> Rehearsal:
        """Real time as traders foresee it. They share it, so that its solves start warm."""
        program, zones = self.program.relaxed(), self.market.bidding_zones
        if zones is not None:  # they trade at the zones' prices
            program = zonal(program, self.market.grid, zones)
        return Rehearsal(program, self.market, self.window, self.outages)

    @property
    def today(self) -> slice:
        """The steps that happen."""
        return slice(int(self.actuals.steps.edges[self.window.binding]))


@dataclass(frozen=True)
class Position:
    """What the stages so far have come to.

    Awards go by the components' names and not by a program's columns. So a stage may change the
    grid in `program`, and a later one can still take up the awards on that of the `Day`.
    """

    program: Program  # as the auction sees it, with the limits and bids that it has been given
    opened: float = NOT_YET  # when the auction opened, from which a time limit counts
    decided: dict[str, Any] = field(default_factory=dict)  # fields of `Awards`, before the auction
    solution: Solution = NOT_YET  # of `program`
    awards: Awards = NOT_YET  # by snapshot; once real time has run, by the steps that happened
    outcomes: Sequence[RealTimeResult] = ()  # by case

    def auction(self, day: Day) -> Search:
        """Each solve of it starts from where the last one ended."""
        return Search(self.program, day.choice.for_task("day ahead"), self.opened)

    def with_result(self, result: Result, values: np.ndarray) -> Position:
        of_stages = {**self.awards.of_stages, result: values}
        return replace(self, awards=replace(self.awards, of_stages=of_stages))


@dataclass(frozen=True)
class Figure:
    """A column of a study's summary, and a row of its report."""

    name: str
    heading: str
    decimals: int
    # Snapshots x members, per hour, to be totalled. Or the item under which loads pay it.
    of: Callable[[Market, Awards], np.ndarray] | str
    is_mean: bool = False  # then it is one number for each snapshot, to be averaged


class Stage(Settling):
    """One step of a market day. Storage, the ledger and a study follow what it declares."""

    # Whether it is part of the day-ahead market, which `n.optimize()` runs and stores, and which
    # the cases of a study share.
    is_day_ahead: ClassVar[bool] = True
    results: ClassVar[tuple[Result, ...]] = ()  # only a stage of that market can have any
    items: ClassVar[tuple[str, ...]] = ()  # in the ledger
    figures: ClassVar[tuple[Figure, ...]] = ()
    words: ClassVar[str] = ""  # for a report's account of a design that has it

    def applies(self, rules: Rules) -> bool:
        return True

    def run(self, day: Day, position: Position) -> Position:
        """Raises `SolveError`."""
        raise NotImplementedError

    def remarks(self, market: Market, awards: Awards | None = None) -> list[str]:
        """Warnings on its settings; with `awards`, on its results."""
        return []


def run(stages: Iterable[Stage], day: Day, position: Position) -> Position:
    for stage in stages:
        position = stage.run(day, position)
    return position
