"""Running the chunks of one study or many on one pool. Only this process writes to the folders."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import xarray as xr

from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.solving.progress import heartbeat
from pypsa_flexoptions.study.chunks import Chunk, Job, State
from pypsa_flexoptions.study.days import run_chunk
from pypsa_flexoptions.study.folder import Folder
from pypsa_flexoptions.study.horizon import Horizon, Stretch
from pypsa_flexoptions.study.pace import Pace
from pypsa_flexoptions.study.pool import (
    DaskPool,
    Pool,
    connected,
    script_shown,
)
from pypsa_flexoptions.study.record import STATE, states_of
from pypsa_flexoptions.study.setup import Setup

logger = logging.getLogger(__name__)

Chain = list[Chunk]


@dataclass(frozen=True)
class Machines:
    """Where studies run, as `compare` is told it. None of this changes a result."""

    workers: int | None = None
    client: Any = None
    progress: bool = True

    def __post_init__(self) -> None:
        if self.workers is not None and not (isinstance(self.workers, int) and self.workers > 0):
            raise InputError(
                f"`workers` is {self.workers!r} and must be a whole number, 1 or more."
            )


class Run:
    """A study on its way. It holds its folder until it ends."""

    def __init__(self, setup: Setup, path: str | PathLike[str]) -> None:
        self.setup = setup
        self.held = ExitStack()
        self.folder = self.held.enter_context(Folder.claimed(path, setup))
        lacking = ([c for c in chain if not self.folder.has(c)] for chain in setup.chains())
        self.chains: list[Chain] = [chain for chain in lacking if chain]
        self.lacking = sum(map(len, self.chains))  # chunks
        self.horizon: Horizon

    @property
    def is_small(self) -> bool:
        """Starting processes takes longer than one small day, and one chain has no use for them."""
        is_one_day = len(self.setup.calendar) == 1 and not self.setup.draws
        return is_one_day or len(self.chains) == 1

    def plan(self, pool: Pool) -> None:
        pool.check("`extra_functionality`", self.setup.extra_functionality)
        pool.check("`solver_options`", self.setup.schedule.solver_options)
        for rules in (market.rules for market in self.setup.markets):
            pool.check(f"The product {rules.kind!r}", rules.product)
        with heartbeat(lambda: "still planning the horizon"):
            solve = partial(self.setup.plan, partial(pool.map, Stretch.solve))
            self.horizon = self.held.enter_context(self.folder.planned(solve))
        for note in self.horizon.notes:
            logger.info(note)

    def inputs(self, chunk: Chunk, tell: Callable) -> tuple[Job, list[State] | None]:
        job = self.setup.job(chunk, self.horizon, tell)
        if chunk.opens_block:
            return job, None
        before = max(day for day in self.folder.manifest["pieces"] if day < chunk.days[0])
        return job, states_of(self.folder.read(chunk.design, before, chunk.draw, STATE))

    def finish(self, chunk: Chunk, data: xr.Dataset) -> None:
        self.folder.write(chunk, data)
        self.lacking -= 1

    def end(self, error: BaseException | None) -> None:
        """After an error, the folder keeps what a resumed run needs."""
        if error is None:
            self.held.close()
        else:
            self.held.__exit__(type(error), error, error.__traceback__)


Ended = Callable[[Run, Exception | None], None]  # hears of each study's end, and may raise


def run_studies(runs: Iterator[Run], count: int, machines: Machines, ended: Ended) -> None:
    """Run what the folders of up to `count` studies lack.

    A study is taken from `runs` only when a worker would be idle, so few are in memory at once.
    """
    while (first := next(runs, None)) and not first.chains:
        first.end(None)
        ended(first, None)
        count -= 1
    if first is None:
        return
    with first.held, _pool_for(first, count, machines) as pool:
        pace = Pace(count, pool.threads, machines.progress)
        with closing(pace), heartbeat(pace.__str__), pool.news_to(pace.add) as tell:
            queue = _Queue(pool, pace, tell, ended)
            queue.work_off(itertools.chain([first], runs))


@contextmanager
def _pool_for(first: Run, count: int, machines: Machines) -> Iterator[Pool]:
    is_small = machines.workers is None and count == 1 and first.is_small
    if machines.client is None and (machines.workers == 1 or is_small):
        with closing(Pool()) as pool:
            yield pool
        return
    most = len(first.chains) + (count - 1) * len(first.setup.chains())
    with (
        connected(machines.client, machines.workers, most) as client,
        closing(DaskPool(client)) as pool,
    ):
        yield pool


class _Next(NamedTuple):
    """What is left of a chain. The least comes first.

    So an unfinished study has whole draws. Within a draw, all designs take their turn at the same
    days, so that they share a build.
    """

    study: int
    draw: int
    turn: int
    day: int
    design: int
    chain: Chain

    @classmethod
    def of(cls, study: int, turn: int, chain: Chain) -> _Next:
        chunk = chain[0]
        return cls(study, chunk.draw, turn, chunk.days[0], chunk.design, chain)


class _Queue:
    def __init__(self, pool: Pool, pace: Pace, tell: Callable, ended: Ended) -> None:
        self._pool = pool
        self._pace = pace
        self._tell = tell
        self._ended = ended
        self._open: dict[int, Run] = {}  # by their numbers
        self._waiting: list[_Next] = []

    def work_off(self, runs: Iterator[Run]) -> None:
        numbered = enumerate(runs)
        try:
            self._fill(numbered)
            while len(self._pool):
                self._collect()
                self._fill(numbered)
        except BaseException as error:
            for run in self._open.values():
                run.end(error)
            raise

    def _fill(self, numbered: Iterator[tuple[int, Run]]) -> None:
        while len(self._pool) < self._pool.room:
            if self._waiting:
                self._start(min(self._waiting))
                continue
            with script_shown():
                found = next(numbered, None)
            if found is None:
                return
            self._begin(*found)

    def _begin(self, study: int, run: Run) -> None:
        self._open[study] = run
        self._pace.begin(study, run.chains, run.setup.days_to_run)
        with self._on_behalf_of(study):
            if run.chains:
                run.plan(self._pool)
            self._waiting += [_Next.of(study, 0, chain) for chain in run.chains]

    def _start(self, entry: _Next) -> None:
        self._waiting.remove(entry)
        with self._on_behalf_of(entry.study):
            tell = partial(self._tell, entry.study, entry.draw, entry.design)
            inputs = self._open[entry.study].inputs(entry.chain[0], tell)
            self._pool.start(entry, run_chunk, *inputs)

    def _collect(self) -> None:
        entry, result = self._pool.next_finished()
        if entry.study not in self._open:  # another of its chunks has failed
            return
        chunk, *rest = entry.chain
        with self._on_behalf_of(entry.study):
            self._open[entry.study].finish(chunk, result())
            self._pace.finish(entry.study, chunk)
            if rest:
                self._waiting.append(_Next.of(entry.study, entry.turn + 1, rest))

    @contextmanager
    def _on_behalf_of(self, study: int) -> Iterator[None]:
        """The study ends if this fails, or leaves it nothing to run."""
        run, failure = self._open[study], None
        try:
            yield
        except Exception as error:
            failure = error
        if failure or not run.lacking:
            self._waiting = [entry for entry in self._waiting if entry.study != study]
            self._pace.end(study)
            self._open.pop(study).end(failure)
            self._ended(run, failure)
