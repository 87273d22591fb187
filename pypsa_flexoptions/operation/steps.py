"""Steps: the snapshots cut into shorter ones, and the system and its schedules on those."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.families import Kind, of_variable
from pypsa_flexoptions.forecasts.resampling import HOUR, snapshot_lengths
from pypsa_flexoptions.operation.dispatch import Dispatch
from pypsa_flexoptions.system.energy_limits import EnergyLimits, Path
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import ratio


@dataclass(frozen=True)
class Steps:
    index: pd.Index
    counts: np.ndarray  # by snapshot
    hours: np.ndarray  # by step: its length on the clock

    @classmethod
    def of(cls, system: System, step: pd.Timedelta | None = None) -> Steps:
        """Without a `step`, the snapshots themselves."""
        snapshots, lengths = system.snapshots, system.hours[:, 0]
        dated = isinstance(snapshots, pd.DatetimeIndex) and snapshots.is_monotonic_increasing
        if dated and (lengths > 0).all():
            lengths = np.asarray(snapshot_lengths(snapshots, lengths) / HOUR)
        exact = np.ones(len(lengths)) if step is None else lengths / (step / HOUR)
        counts = exact.round().astype(int)
        if not np.allclose(exact, counts) or counts.min() < 1 or (counts.max() > 1 and not dated):
            raise InputError(
                f"`step` is {step}. It must divide the snapshots, which must be dates in order."
            )
        steps = cls(snapshots, counts, np.repeat(lengths / counts, counts))
        if not steps.are_finer:
            return steps
        index = snapshots[steps.owner] + pd.to_timedelta(steps.offset * steps.hours, "h").round("s")
        return replace(steps, index=index.rename("snapshot"))

    def __len__(self) -> int:
        return len(self.index)

    @property
    def are_finer(self) -> bool:
        return len(self.hours) > len(self.counts)

    @cached_property
    def edges(self) -> np.ndarray:
        """The first step of each snapshot, and then the number of steps."""
        return np.r_[0, self.counts.cumsum()]

    @cached_property
    def owner(self) -> np.ndarray:
        """By step: its snapshot."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @property
    def offset(self) -> np.ndarray:
        """By step: its place in its snapshot, from 0."""
        return np.arange(len(self.owner)) - self.edges[self.owner]

    @property
    def share(self) -> np.ndarray:
        """Steps x 1: of its snapshot."""
        return 1 / self.counts[self.owner, None]

    @property
    def position(self) -> np.ndarray:
        """By step: where it begins, counted in snapshots, as PyPSA's times up and down are."""
        return self.owner + self.offset * self.share[:, 0]

    def within(self, snapshots: slice | np.ndarray) -> np.ndarray:
        """The steps of the snapshots at these positions."""
        return np.flatnonzero(np.isin(self.owner, np.arange(len(self.counts))[snapshots]))

    def window(self, snapshots: slice | np.ndarray) -> Steps:
        own = self.within(snapshots)
        return Steps(self.index[own], self.counts[snapshots], self.hours[own])

    def lines(self, table: np.ndarray) -> np.ndarray:
        """A table by snapshot, as straight lines between the snapshots' middles."""
        ends = np.r_[0, self.hours.cumsum()]
        at, known = ((e[1:] + e[:-1]) / 2 for e in (ends, ends[self.edges]))
        return np.reshape([np.interp(at, known, column) for column in table.T], (-1, len(at))).T

    def system(self, system: System) -> System:
        """Every step has the data of its snapshot, and its share of the time."""
        if not self.are_finer:
            return system
        fine, share = system.window(self.owner), self.share
        energy_limits, terms, path = fine.energy_limits, fine.energy_limits.terms, fine.plan.path
        energy_limits = replace(
            energy_limits,
            kept=energy_limits.kept**share,
            inflow=energy_limits.inflow * share,
            terms=replace(terms, rate=terms.rate * np.where(terms.is_level, 1.0, share)),
        )
        return replace(
            fine,
            snapshots=self.index,
            weight=fine.weight * share,
            hours=fine.hours * share,
            energy_limits=energy_limits,
            draws=replace(fine.draws, kept=fine.draws.kept**share),
            ramp_limits=replace(fine.ramp_limits, limit=fine.ramp_limits.limit * share[..., None]),
            plan=replace(fine.plan, path=Path(path.flow * share, path.level)),
        )

    def schedule(self, schedule: Dispatch) -> Dispatch:
        """It holds throughout each snapshot. Units start and stop in the first step."""
        if not self.are_finer:
            return schedule
        fine, opens = schedule.window(self.owner), (self.offset == 0)[:, None]
        values = {k: v * opens if is_event(k) else v for k, v in fine.values.items()}
        return replace(
            fine, values=values, costs={c: v * self.share for c, v in fine.costs.items()}
        )

    def with_levels(
        self, schedule: Dispatch, energy_limits: EnergyLimits, opening: np.ndarray
    ) -> Dispatch:
        """`schedule`, with stores that fill and empty evenly, from their `opening` levels."""
        fine = self.schedule(schedule)
        values, done = dict(fine.values), (self.offset[:, None] + 1) * self.share
        for component, variable in _pypsa.LEVELS.items():
            own = energy_limits.component == component
            level, kept = schedule.values[variable], energy_limits.kept[:, own]
            before = np.vstack([opening[own], level[:-1]])
            gain, kept = (level - kept * before)[self.owner], kept[self.owner]
            values[variable] = kept**done * before[self.owner] + gained(kept, done) * gain
        return replace(fine, values=values)

    def ends(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """By snapshot: the state that its last step leaves, and the starts and stops up to it.

        Output is the mean, as PyPSA's ramps have it, unless the unit started, stopped or failed.
        """
        if not self.are_finer:
            return values
        ends = {k: v[self.edges[1:] - 1] if v.ndim > 1 else v for k, v in values.items()}
        starts = (family for family in map(of_variable, values) if Kind.START in family.kind)
        for component in (family.component for family in starts):
            output, status, up, down = (
                f"{component}-{attr}" for attr in ("p", "status", "start_up", "shut_down")
            )
            net = self._summed(values[up] - values[down])
            ends[up] = net.clip(min=0)
            ends[down] = (-net).clip(min=0)
            is_steady = self._summed(np.abs(values[status] - ends[status][self.owner])) < 1e-9
            mean = self._summed(values[output] * self.share)
            ends[output] = np.where(is_steady & ~np.isnan(mean), mean, ends[output])
        return ends

    def _summed(self, by_step: np.ndarray) -> np.ndarray:
        """By snapshot."""
        return np.add.reduceat(by_step, self.edges[:-1])


def is_event(variable: str) -> bool:
    """Whether it happens once in a snapshot, as a start does."""
    return bool(of_variable(variable).kind & Kind.EVENT)


def gained(kept: np.ndarray, done: np.ndarray) -> np.ndarray:
    """How much of a snapshot's gain a store has after the share `done`, given its standing loss."""
    return np.where(kept < 1 - 1e-9, ratio(1 - kept**done, 1 - kept), done)
