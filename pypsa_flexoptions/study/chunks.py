"""The days that a study runs, the chunks that they are cut into, and what a worker is given."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.real_time.actuals import Cases
from pypsa_flexoptions.real_time.settings import RollingDispatch
from pypsa_flexoptions.solving.solvers import SolverChoice
from pypsa_flexoptions.study.operated import Capacities
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import day_numbers, positions_of

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Calendar:
    """Arrays are by studied day, and hold positions among the horizon's snapshots."""

    start: np.ndarray
    end: np.ndarray

    @classmethod
    def of(cls, system: System, wanted: Any) -> Calendar:
        """The days that hold one of the `wanted` snapshots; all days for None."""
        day = day_numbers(system.snapshots, system.hours[:, 0])
        edges = np.r_[np.flatnonzero(np.diff(day, prepend=-1)), len(day)]
        if wanted is None:
            return cls(edges[:-1], edges[1:])
        given = positions_of(system.snapshots, wanted)
        if not given.size:
            raise InputError("`snapshots` is empty. Give some of the network's snapshots.")
        days = np.unique(day[given])
        if (count := np.isin(day, days).sum()) > len(given):
            logger.warning(
                "A study runs whole days: %d snapshots for the %d given.", count, len(given)
            )
        return cls(edges[days], edges[days + 1])

    def __len__(self) -> int:
        return len(self.start)

    @property
    def positions(self) -> np.ndarray:
        return np.concatenate([np.arange(*day) for day in zip(self.start, self.end, strict=True)])

    @property
    def runs(self) -> list[range]:
        """The studied days, cut wherever days are left out."""
        cuts = [0, *(np.flatnonzero(self.start[1:] != self.end[:-1]) + 1).tolist(), len(self)]
        return [range(*pair) for pair in itertools.pairwise(cuts)]


State = dict[str, np.ndarray]  # what some snapshots left: by PyPSA's variable, and more


@dataclass(frozen=True)
class Schedule:
    """How the days are run. All of it can change what is kept, so a study folder records it."""

    look_ahead: float
    look_ahead_step: float | None  # in hours
    block_days: int | None
    piece_days: int | None
    linearized_unit_commitment: bool
    solver_name: str
    solver_options: dict[str, Any]
    real_time: RollingDispatch | None
    transmission_losses: Any  # as given; a `Setup` spells them out
    seed: int | None  # of the draws, if there are any
    keep_dispatch: bool

    def solver(self) -> SolverChoice:
        return SolverChoice.silent(self.solver_name, self.solver_options)

    @property
    def for_pypsa(self) -> dict[str, Any]:
        """The keywords of its build."""
        return {
            "linearized_unit_commitment": self.linearized_unit_commitment,
            "transmission_losses": self.transmission_losses or False,
            # PyPSA's default cycles differ from process to process, and with them which of several
            # optima is found.
            "cycle_basis_method": "paton",
        }


@dataclass(frozen=True)
class Chunk:
    """Consecutive days of one design. One model is built for them all."""

    design: int
    days: range
    opens_block: bool
    draw: int = 0  # a study without `draws` has all its cases in one chunk


Tell = Callable[[int, float], None]  # that a day is done, and in how many seconds


@dataclass(frozen=True)
class Job:
    """All that a worker needs for a chunk. Positions count from the first snapshot here."""

    chunk: Chunk
    tell: Tell
    network: Network
    build_key: tuple[object, ...]  # the same for all jobs with this network
    market: Market
    steps: Steps
    cases: Cases  # by step
    windows: list[tuple[int, int, int]]  # each day's start, its end, and the look-ahead's end
    last: int  # where the run of days ends, which may be beyond this chunk
    history: int | None  # how many snapshots of the past can bind a day; None in a study of one
    opening: np.ndarray  # by energy limit: the planned level before the first day
    brought: np.ndarray  # the same, less the first snapshot's standing loss
    left: np.ndarray  # by energy limit: what the plan has left of a budget before the first day
    lead_up: State | None  # the plan's state, for a chunk that opens a run within the horizon
    rounded: bool  # whether real time rounds its fast starts
    planned: Capacities  # those that the network's solution chose
    notes: list[str]
    schedule: Schedule
    extra_functionality: Callable[[Network, pd.Index], None] | None
