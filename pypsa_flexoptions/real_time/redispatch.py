"""The real-time market (A.1)-(A.7): a dispatch that starts from the day-ahead schedule."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.real_time.moves import SellerMoves
from pypsa_flexoptions.solving.duals import aimed, solve_aimed, with_slivers
from pypsa_flexoptions.solving.program import Program, entries, put, take
from pypsa_flexoptions.solving.solution import Solution, Solver
from pypsa_flexoptions.system.balancing import Balancing
from pypsa_flexoptions.system.dispatch import Dispatch
from pypsa_flexoptions.system.offers import OFFLINE
from pypsa_flexoptions.system.steering import Window
from pypsa_flexoptions.system.system import System

_UNIT = r"(Generator|Link|Process|StorageUnit|Store)-"
_SCHEDULED = _UNIT + r"(?!.*(piecewise|n_mod|maintenance_(cap|status)))"  # what a `Dispatch` holds
_PRICES = "price_rule"


class Redispatch(Balancing):
    """Commitments stand, and sellers move off their schedules at their strikes.

    In the window's look-ahead only the commitments stand, so that real time keeps what the
    day-ahead market prepared for those snapshots.
    """

    def __init__(self, model: Program, system: System, window: Window) -> None:
        super().__init__(model, system, window)
        self._binding = np.arange(len(system.snapshots))[:, None] < window.binding
        self._starters = system.offers.name[system.offers.mode == OFFLINE]
        self._moves = SellerMoves(self.base, system, window.binding)
        base = self._moves.with_ramps(self._moves.with_strikes(_without_cycles(self.base)))
        wired = np.where(system.grid.electric & self._binding, self.balance, -1)
        self.base = base = with_slivers(base, _PRICES, wired)
        unknown = ~base.columns_like(_SCHEDULED)
        self._unit_rows = base.rows_like(_UNIT) & ~base.rows_touching(unknown)

    def scheduled(self, schedule: Dispatch) -> Program:
        """The program for this schedule, still to be given a case with `facing`."""
        base, x = self.base, schedule.as_columns(self.base)
        whole = np.where(base.integer, x.round(), x)
        program = base.fixed(self._standing(schedule), whole)
        row_lower, row_upper = self._bounds_around(x)
        program = replace(
            program,
            integer=program.integer & (program.time >= 0),
            row_lower=row_lower,
            row_upper=row_upper,
        )
        status = base.positions("Generator-status", self._starters)
        put(program.lower, status, take(whole, status).clip(0, 1))  # they may start, not stop
        self._keep_stored_energy(program.lower, x)
        self._moves.hold(program, schedule, x)
        return program

    def solve(
        self, program: Program, expected: np.ndarray, solver: Solver, rounded: bool = False
    ) -> Solution:
        """Where prices are not unique, they are those nearest to `expected` (snapshots x buses)."""
        return solve_aimed(program, _PRICES, expected * self.system.weight, solver, rounded)

    def aimed(self, program: Program, expected: np.ndarray) -> Program:
        """A program with the prices that `solve` would give, for when nothing else is wanted."""
        return aimed(program, _PRICES, expected * self.system.weight)

    def _standing(self, schedule: Dispatch) -> np.ndarray:
        """The columns that real time cannot change."""
        stands = np.zeros(len(self.base.cost), bool)
        for variable in schedule.values.keys() & self.base.columns.keys():
            component, attr = variable.split("-")
            columns = self.base.positions(variable, self.system.names[component])
            put(stands, columns, self._stands(component, attr))
        return stands

    def _stands(self, component: str, attr: str) -> np.ndarray | bool:
        if component == "Generator" and attr == "p":
            return self.system.held & self._binding
        if component == "Generator" and attr in ("status", "start_up", "shut_down"):
            return ~self.system.names[component].isin(self._starters)
        return attr in _pypsa.COMMITMENT or attr.endswith("_nom")

    def _bounds_around(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Row bounds under which what PyPSA allowed day ahead stays allowed.

        They differ from the model's where rolling windows have set first states and energy budgets
        window by window, and where cyclic storage chose its first level.
        """
        lower, upper, activity = self.base.row_lower, self.base.row_upper, self.base.matrix @ x
        equal = lower == upper
        return (
            np.where(self._unit_rows & (equal | (activity < lower)), activity, lower),
            np.where(self._unit_rows & (equal | (activity > upper)), activity, upper),
        )

    def _keep_stored_energy(self, lower: np.ndarray, x: np.ndarray) -> None:
        """Storage that has no price for its energy must give it back."""
        system, stocks = self.system, self.system.stocks
        for component, variable in _pypsa.LEVELS.items():
            owes = ~system.plan.priced[stocks.component == component]
            if component == "Store":
                owes &= system.rechargeable
            final = self.base.positions(variable, system.names[component][owes])[-1]
            put(lower, final, take(x, final))


def _without_cycles(program: Program) -> Program:
    """Cyclic storage starts real time from its scheduled level, not from one of its choosing."""
    matrix = program.matrix
    for component, variable in _pypsa.LEVELS.items():
        block = program.rows.get(f"{component}-energy_balance")
        if block is not None and block.names is not None and block.index.size:
            rows, levels = block.index[0], program.positions(variable, block.names)
            for columns, wanted in ((levels[-1], 0.0), (levels[0], -1.0)):
                matrix = matrix + entries(
                    matrix.shape, (rows, columns, wanted - matrix[rows, columns])
                )
    matrix.eliminate_zeros()
    return replace(program, matrix=matrix)
