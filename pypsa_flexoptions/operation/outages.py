"""Forced outages: generators and links that deliver nothing for a time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.operation.switching import SWITCH_TIE_BREAK
from pypsa_flexoptions.solving.coarse import opens_step
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.system.operating_reserves import HELD
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import Timed

# The rows that say how a unit must run, which a failed one cannot keep to.
_RUNNING = Kind.CAPACITY | Kind.RAMP | Kind.MOVE | Kind.STRIKE


@dataclass(frozen=True)
class Outages(Timed):
    component: np.ndarray
    name: np.ndarray
    out: np.ndarray  # snapshots x units, and cases last if there are any
    was_out: np.ndarray  # the same, in the snapshot before

    @classmethod
    def starting(cls, component: np.ndarray, name: np.ndarray, out: np.ndarray) -> Outages:
        """Nothing is out before the first snapshot."""
        return cls(component, name, out, np.concatenate([np.zeros_like(out[:1]), out[:-1]]))

    @classmethod
    def none(cls, *shape: int) -> Outages:
        """For so many snapshots, and cases."""
        nobody = np.empty(0, object)
        return cls.starting(nobody, nobody, np.zeros((shape[0], 0, *shape[1:]), bool))

    def in_case(self, case: int) -> Outages:
        return replace(self, out=self.out[..., case], was_out=self.was_out[..., case])

    def until(self, stop: int) -> Outages:
        """With nothing out from this snapshot on."""
        counts = np.arange(len(self.out))[:, None] < stop
        return replace(self, out=self.out & counts, was_out=self.was_out & counts)

    def announced(self, last_steps: np.ndarray) -> Outages:
        """What is known before the first step: who is out, and for which whole snapshots."""
        spells = np.logical_and.accumulate(self.out & self.was_out[0])[last_steps]
        own, out = spells.any(axis=0), spells[:, spells.any(axis=0)]
        return Outages(self.component[own], self.name[own], out, np.vstack([out[:1], out[:-1]]))

    def in_coarse_steps(self, step: np.ndarray) -> Outages:
        """A unit is out for all of such a step if it is for at least half, and else not at all."""
        opens = opens_step(step)
        number = opens.cumsum() - 1
        count = np.add.reduceat(self.out.astype(int), np.flatnonzero(opens))
        out = (2 * count >= np.bincount(number)[:, None])[number]
        return replace(self, out=out, was_out=np.vstack([self.was_out[:1], out[:-1]]))

    def before(self) -> Outages:
        """The outages of the snapshot before each."""
        return replace(self, out=self.was_out)

    def of(self, system: System, component: str) -> np.ndarray:
        """Snapshots x all the system's components of one kind."""
        names, own = system.names[component], self.component == component
        out = np.zeros((len(self.out), len(names)), bool)
        out[:, names.get_indexer(self.name[own])] = self.out[:, own]
        return out


class Failing:
    """Takes failed units out of a program. They keep their commitment, at no cost.

    A unit neither starts nor stops while it is out. If it is committed when it returns, it starts.
    """

    def __init__(self, program: Program, system: System, outages: Outages) -> None:
        self.output, self._status = (
            program.columns_of(outages.component + f"-{attr}", outages.name)
            for attr in ("p", "status")
        )
        self._units = system.ramp_limits.find(outages.component, outages.name)
        switches = system.ramp_limits.columns(program, "start_up", "shut_down")
        self._switches = switches[:, self._units]
        self._start_cost = system.ramp_limits.switch_cost[:, self._units, 0]
        self._tie_break = SWITCH_TIE_BREAK * system.money_scale
        self.was_out = outages.was_out[:1]
        self._held = np.full((*self.output.shape, 0), -1)
        if (block := program.columns.get(HELD)) is not None:
            provider = system.reserves.find(outages.component + "-p", outages.name)
            self._held = np.where(provider[:, None] >= 0, block.index[:, provider], -1)
        self._rows = np.flatnonzero(program.rows_of_kind(_RUNNING) if outages.name.size else [])
        self._touched = (program.matrix[self._rows] != 0).T.tocsr()  # columns x those rows

    def apply(self, program: Program, out: np.ndarray) -> None:
        """Change `program` for its first snapshots, for which `out` has a row each."""
        span = slice(len(out))
        output = self.output[span][out]
        for bounds in (program.lower, program.upper):
            bounds[output] = 0.0
        put(program.upper, self._held[span][out], 0.0)
        put(program.cost, self._status[span][out], 0.0)
        was_out = self._before(out)
        put(program.cost, self._switches[span][out | was_out], self._tie_break)
        returning = self._status[span][was_out & ~out]
        restart = self._start_cost[span][was_out & ~out]
        put(program.cost, returning, take(program.cost, returning) + restart)
        program.lift(self._rows[self._touched[output].indices])

    def real_switches(self, x: np.ndarray, switches: np.ndarray, out: np.ndarray) -> np.ndarray:
        """The starts and stops of `x` (snapshots x all units x 2), as far as they happen."""
        switches, was_out = switches.copy(), self._before(out)
        own = switches[:, self._units] * ~(out | was_out)[..., None]
        own[..., 0] += take(x, self._status) * (was_out & ~out)
        switches[:, self._units] = own
        return switches

    def standing(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        """`x` with the failed units switched off, as results show them."""
        x = x.copy()
        put(x, self._status, take(x, self._status) * ~out)
        return x

    def _before(self, out: np.ndarray) -> np.ndarray:
        """Who was out in the snapshot before each."""
        return np.vstack([self.was_out, out[:-1]])
