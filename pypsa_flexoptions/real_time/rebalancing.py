"""The real-time market (A.1)-(A.7): a dispatch that starts from the day-ahead schedule."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.operation.balancing import Balancing
from pypsa_flexoptions.operation.dispatch import OPERATION, Dispatch
from pypsa_flexoptions.operation.opening import without_cycles
from pypsa_flexoptions.operation.refining import STEADY
from pypsa_flexoptions.operation.steering import Window
from pypsa_flexoptions.real_time.moves import Link, SellerMoves
from pypsa_flexoptions.real_time.pricing import PRICES
from pypsa_flexoptions.solving import coarse
from pypsa_flexoptions.solving.duals import aimed, with_slivers
from pypsa_flexoptions.solving.linear import Linear
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.system.operating_reserves import HELD
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import NOMINAL


class Rebalancing(Balancing):
    """Commitments stand, and sellers move off their schedules at their strikes.

    In the window's look-ahead only the commitments stand, so that real time keeps what the
    day-ahead market prepared for those snapshots.

    Fast starts may run beyond their schedules. So may the slow units that have a capacity in
    `intraday`, which is by unit of `RampLimits`.

    Attributes:
        startable: The positions of all these among the units, with the fast starts first.
        statuses: Snapshots x those: their columns.
    """

    def __init__(
        self, model: Program, system: System, window: Window, intraday: np.ndarray | None = None
    ) -> None:
        super().__init__(model, system, window)
        intraday = np.zeros(len(system.ramp_limits.name)) if intraday is None else intraday
        self._binding = np.arange(len(system.snapshots))[:, None] < window.binding
        self.startable = np.r_[system.fast_units, np.flatnonzero(intraday)]
        self._moves = SellerMoves(self.base, system, window.binding, intraday)
        base = without_cycles(self.base, system.energy_limits)
        base = self._moves.with_ramps(self._moves.with_strikes(base))
        wired = np.where(system.grid.electric & self._binding, self.balance, -1)
        self.base = base = with_slivers(base, PRICES, wired)
        scheduled = base.columns_of_kind(Kind.UNIT) & ~base.columns_of_kind(Kind.AUXILIARY)
        scheduled |= base.columns_named(HELD)
        self._unit_rows = base.rows_of_kind(Kind.UNIT) & ~base.rows_touching(~scheduled)
        self._steady = np.flatnonzero(base.rows_named(STEADY))
        commitment = system.ramp_limits.columns(base, "status", "start_up", "shut_down")
        self.statuses = commitment[:, self.startable, 0]
        self.stands = self._standing()
        put(self.stands, commitment[:, self.startable], False)
        self.commitment = commitment[:, system.ramp_limits.committable]

    def scheduled(self, schedule: Dispatch) -> Program:
        """The program for this schedule, still to be given a case with `facing`."""
        base, x = self.base, schedule.as_columns(self.base)
        whole = np.where(base.integer, x.round(), x)
        program = base.fixed(self.stands, whole)
        row_lower, row_upper = self._bounds_around(x)
        program = replace(
            program,
            integer=program.integer & (program.time >= 0),
            row_lower=row_lower,
            row_upper=row_upper,
        )
        put(program.lower, self.statuses, take(whole, self.statuses).clip(0, 1))  # they never stop
        self._keep_stored_energy(program.lower, x)
        self._moves.hold(program, schedule, x)
        return program

    def links_to_schedule(self) -> list[Link]:
        """What `scheduled` does for the columns that do not stand, as rows."""
        status = self.statuses.ravel()
        picked = Linear.of(status).as_matrix(len(self.base.cost))
        never_stop = Link(picked, -picked, np.zeros(len(status)), np.full(len(status), np.inf))
        return [never_stop, *self._moves.links(self.base)]

    def aimed(self, program: Program, expected: np.ndarray) -> Program:
        """A program whose prices, where they are not unique, are those nearest to `expected`."""
        return aimed(program, PRICES, expected * self.system.weight)

    def uncommitted(self, program: Program, running: np.ndarray, first: int = 0) -> Program:
        """For pricing: from the snapshot `first` on, any part of what is `running` may run."""
        program, columns = program.copy().relaxed(), self.commitment[first : first + len(running)]
        put(program.lower, columns, 0.0)
        put(program.upper, columns, np.inf)
        put(program.upper, columns[..., 0], running)
        program.lift(self._steady)
        return program

    def _standing(self) -> np.ndarray:
        """The columns that real time cannot change, were no unit to start."""
        stands = np.zeros(len(self.base.cost), bool)
        for component, nominal in NOMINAL.items():
            for attr in (*OPERATION.get(component, ()), nominal):
                if (variable := f"{component}-{attr}") in self.base.columns:
                    columns = self.base.positions(variable, self.system.names[component])
                    put(stands, columns, self._stands(component, attr))
        return stands

    def _stands(self, component: str, attr: str) -> np.ndarray | bool:
        if component == "Generator" and attr == "p":
            return self.system.held & self._binding
        return attr in _pypsa.COMMITMENT or attr == NOMINAL[component]

    def _bounds_around(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Row bounds under which what PyPSA allowed day ahead stays allowed.

        They differ from the model's where rolling windows have set first states and energy budgets
        window by window, and where cyclic storage chose its first level.
        """
        lower, upper = self.base.row_lower, self.base.row_upper
        activity = coarse.activity(self.base, x)
        equal = lower == upper
        return (
            np.where(self._unit_rows & (equal | (activity < lower)), activity, lower),
            np.where(self._unit_rows & (equal | (activity > upper)), activity, upper),
        )

    def _keep_stored_energy(self, lower: np.ndarray, x: np.ndarray) -> None:
        """Storage that has no price for its energy must give it back, if there is a use for it."""
        system, energy_limits = self.system, self.system.energy_limits
        for component, variable in _pypsa.LEVELS.items():
            expired = energy_limits.expires & energy_limits.is_final[-1]
            owes = ~(system.plan.priced | expired)[energy_limits.component == component]
            if component == "Store":
                owes &= system.rechargeable
            final = self.base.positions(variable, system.names[component][owes])[-1]
            put(lower, final, take(x, final))
