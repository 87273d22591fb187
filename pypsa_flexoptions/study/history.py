"""What one case of a study has come to, which is all that its next day starts from."""

from __future__ import annotations

from dataclasses import asdict, astuple, dataclass

import numpy as np

from pypsa_flexoptions.checks.replay import LEVELS, Trail, opening_trail
from pypsa_flexoptions.clearing.experience import Experience
from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.day_ahead.redispatched import REDISPATCHED
from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.operation.dispatch import OPERATION
from pypsa_flexoptions.operation.step_limits import Past
from pypsa_flexoptions.operation.switching import Switches
from pypsa_flexoptions.real_time.dispatcher import RealTimeResult
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.study.chunks import Job, State
from pypsa_flexoptions.system.energy_limits import BUDGET, Path
from pypsa_flexoptions.system.tables import active

_PAST, _TRAIL, _TRADED = "past ", "trail ", "traded "  # the prefixes of their arrays in a `State`


class History:
    """The chunk's program with the values of what has happened, and the books that go with them.

    Attributes:
        book: The energy limits, against the plan.
        past: What the last steps left for real time.
        trail: The same for the replay, which keeps its own.
        experience: What traders have learnt of real time.
    """

    def __init__(self, job: Job, program: Program, state: State | None) -> None:
        """`state` is what the chunk before left; None at the start of a block."""
        self._job, self._program, self._system = job, program, job.market.system
        self._columns = {
            variable: program.positions(variable, self._system.names[component])
            for component, attrs in OPERATION.items()
            for variable in (f"{component}-{attr}" for attr in attrs)
            if variable in program.columns
        }
        self._x, earlier = np.zeros(len(program.cost)), state or job.lead_up or {}
        self._remember(earlier, 0)
        self._traded = _named(earlier, _TRADED)
        self.book = EnergyBook(job, None if state is None else state["book"])
        self.experience = Experience(*([] if state is None else state["experience"].tolist()))
        if state is None:
            self._x = Switches(program).real(self._x)  # the plan's may not be
            self.past, self.trail = self._opening_past(), self._opening_trail(earlier)
        else:
            self.past, self.trail = Past(**_named(state, _PAST)), _named(state, _TRAIL)

    def program(self, start: int, stop: int) -> Program:
        """That of these snapshots, given all before them.

        A generator may use what is left of its budget, less what it must produce later.
        """
        budgets = self._program.rows_of_kind(Kind.BUDGET)
        energy_limits = self._system.energy_limits
        program = self._program.window(start, stop, self._x, budgets)
        own = energy_limits.component == BUDGET
        left = (self.book.left - energy_limits.committed[stop - 1]).clip(min=0)
        for block in program.rows.values():
            if block.kind & Kind.BUDGET:
                put(program.row_upper, block.of(energy_limits.name[own]), left[own])
        # A unit that had failed can come back at any output.
        for bounds, free in ((program.row_lower, -np.inf), (program.row_upper, np.inf)):
            bounds[np.isnan(bounds)] = free
        return program

    def leeway(self, start: int, stop: int) -> np.ndarray:
        """By row of that program: how its bound would move, had plants ended as they had traded."""
        if not (self._traded and start):
            return np.zeros(0)
        x, budgets = self._x.copy(), self._program.rows_of_kind(Kind.BUDGET)
        for variable, output in self._traded.items():
            put(x, np.where(np.isnan(output), -1, self._columns[variable][start - 1]), output)
        real, traded = (self._program.window(start, stop, own, budgets) for own in (self._x, x))
        bounds = (np.where(p.row_upper < np.inf, p.row_upper, p.row_lower) for p in (traded, real))
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(np.subtract(*bounds), posinf=0.0, neginf=0.0)

    def add(self, start: int, awards: Awards, result: RealTimeResult, trail: Trail) -> None:
        self._remember(result.values, start)
        self.past, self.trail = result.past, trail
        self._traded = {}  # the last outputs in the market's schedule, of plants that had to move
        traded, operating = awards.without(REDISPATCHED).operating.values, awards.operating.values
        for variable in self._columns.keys() & {"Generator-p", "Link-p"}:
            if (moved := traded[variable][-1] != operating[variable][-1]).any():
                self._traded[variable] = np.where(moved, traded[variable][-1], np.nan)

    def bridge(self, start: int, end: int, best: RealTimeResult | None) -> None:
        """After a failed day, go on from its `best` dispatch, or else from the day before."""
        if best is not None:
            self._remember(best.values, start)
            self._x = np.where(self._program.integer, self._x.round(), self._x)
        elif start:
            for variable, at in self._columns.items():
                if not self._program.columns[variable].kind & Kind.SWITCH:
                    put(self._x, at[start:end], take(self._x, at[start - 1]))
        self.past, self._traded = Past.of(self._system), {}
        self.trail = opening_trail(self._job.network, {}, known=False)

    def state(self) -> State:
        end = self._job.windows[-1][1]
        kept = slice(max(end - (self._job.history or 1), 0), end)
        return {
            **{variable: take(self._x, at[kept]) for variable, at in self._columns.items()},
            **{_PAST + name: values for name, values in asdict(self.past).items()},
            **{_TRAIL + name: values for name, values in self.trail.items()},
            **{_TRADED + name: values for name, values in self._traded.items()},
            "book": self.book.state,
            "experience": np.array(astuple(self.experience)),
        }

    def _remember(self, values: State, start: int) -> None:
        for variable in self._columns.keys() & values.keys():
            own = values[variable]
            put(self._x, self._columns[variable][start : start + len(own)], own)

    def _opening_past(self) -> Past:
        """As the plan's lead-up has it, or else `p_init`."""
        job, ramp_limits = self._job, self._system.ramp_limits
        if job.lead_up is not None:
            outputs = ramp_limits.columns(self._program, "p")[job.windows[0][0] - 1, :, 0]
            return Past.of(self._system, take(self._x, outputs))
        tables = [active(job.network, c) for c in ("Generator", "Link")]
        return Past.of(self._system, np.concatenate([t["p_init"].to_numpy(float) for t in tables]))

    def _opening_trail(self, lead_up: State) -> Trail:
        """A block starts from the plan's levels, and with what the plan has left of a budget."""
        job = self._job
        energy_limits = self._system.energy_limits
        generators = self._system.names["Generator"]
        trail, budgets = opening_trail(job.network, lead_up), energy_limits.component == BUDGET
        used = energy_limits.size[budgets] - job.left[budgets]
        trail["used"][generators.get_indexer(energy_limits.name[budgets])] = used
        kept = energy_limits.kept[job.windows[0][0]]
        levels = job.brought / np.where(kept > 0, kept, np.nan)
        return trail | {c: levels[energy_limits.component == c] for c in LEVELS}


def _named(state: State, prefix: str) -> State:
    return {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}


@dataclass(frozen=True)
class EnergyDay:
    """Arrays are by energy limit."""

    cost: np.ndarray
    level: np.ndarray  # at the day's end
    planned_level: np.ndarray
    use: np.ndarray  # over the day
    planned_use: np.ndarray
    water_value: np.ndarray  # of stored energy at the day's end; of a cap or a budget, its price


class EnergyBook:
    """A day that leaves less energy than planned is charged for it, at the water value.

    What earlier days have paid is taken off, so a run of days pays for its last shortfall alone.
    """

    def __init__(self, job: Job, state: np.ndarray | None) -> None:
        self._plan, self._limits = job.market.system.plan, job.market.system.energy_limits
        self._planned, self._left = job.opening, job.left
        none = np.zeros(len(job.opening))
        # How far its flows are behind the plan's, what it has paid for the shortfall, its level.
        rows = np.array([none, none, job.opening]) if state is None else state
        self.behind, self._paid, self._level = rows[0], rows[1], rows[2]

    @property
    def state(self) -> np.ndarray:
        return np.array([self.behind, self._paid, self._level])

    @property
    def left(self) -> np.ndarray:
        """By energy limit: what is left of a budget."""
        return (self._left - self.behind).clip(min=0)

    def close(self, day: slice, path: Path | None) -> EnergyDay:
        """Book a day. Without a `path`, stores keep their levels and flows are the plan's."""
        plan = self._plan.window(day)
        planned_flow = plan.path.flow.sum(axis=0)
        planned = plan.path.level[-1]
        water_value = plan.water_value[-1]
        flow, level = (
            (planned_flow, self._level) if path is None else (path.flow.sum(axis=0), path.level[-1])
        )
        behind = self.behind + planned_flow - flow
        owed = plan.charge(self._limits, behind + planned - level)
        booked = EnergyDay(
            cost=owed - self._paid,
            level=level,
            planned_level=planned,
            use=self._level - level - flow,
            planned_use=self._planned - planned - planned_flow,
            water_value=np.where(self._limits.is_store, water_value, plan.price[-1]),
        )
        self.behind, self._paid, self._level = behind, owed, level
        self._planned, self._left = planned, self._left + planned_flow
        return booked
