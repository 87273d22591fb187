"""The real-time market (A.1)-(A.7): a dispatch that starts from the day-ahead schedule."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.real_time.balancing import Balancing, Outcome
from pypsa_flexoptions.real_time.caps import Caps, expected_exercise
from pypsa_flexoptions.real_time.moves import SellerMoves
from pypsa_flexoptions.solving.program import Program, entries, put, take
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.system.dispatch import Dispatch, balance_rows, cost_by_snapshot
from pypsa_flexoptions.system.offers import OFFLINE

_UNIT = r"(Generator|Link|Process|StorageUnit|Store)-"
_SCHEDULED = _UNIT + r"(?!.*(piecewise|n_mod|maintenance_(cap|status)))"  # what a `Dispatch` holds
_LEVELS = {"StorageUnit": "StorageUnit-state_of_charge", "Store": "Store-e"}


class Redispatch(Balancing):
    """Commitments stand, and sellers move off their schedules at their strikes."""

    def __init__(self, model: Program, market: Market) -> None:
        super().__init__(model, market.system)
        self.market = market
        self._starters = market.offers.name[market.offers.mode == OFFLINE]
        self._caps, self._moves = Caps(self.base), SellerMoves(self.base, market.system)
        every_column = np.ones(len(self.base.cost), bool)
        base = self.base.select(~self.base.rows_like(_pypsa.GLOBAL_ROWS), every_column)
        self.base = base = self._moves.with_ramps(self._moves.with_strikes(_without_cycles(base)))
        self._balance = balance_rows(base, market.grid.buses)
        unknown = ~base.columns_like(_SCHEDULED)
        self._unit_rows = base.rows_like(_UNIT) & ~base.rows_touching(unknown)

    def scheduled(self, schedule: Dispatch, cap_prices: dict[str, float]) -> Program:
        """The program for this schedule, still to be given a case with `facing`."""
        base = self.base
        x, stands = self._as_columns(schedule)
        whole = np.where(base.integer, x.round(), x)
        program = base.fixed(stands, whole)
        row_lower, row_upper = self._bounds_around(x)
        program = replace(
            program,
            integer=program.integer & (program.time >= 0),
            row_lower=row_lower,
            row_upper=row_upper,
            cost=base.cost + self._caps.costs(cap_prices, len(x)),
        )
        status = base.positions("Generator-status", self._starters)
        put(program.lower, status, take(whole, status).clip(0, 1))  # they may start, not stop
        self._keep_stored_energy(program.lower, x)
        self._moves.hold(program, schedule, x)
        return program

    def facing(self, program: Program, schedule: Dispatch, available: np.ndarray) -> Program:
        buyers = self.market.buyers
        output = schedule.pick(buyers.component + "-p", buyers.name)
        return self._facing(program, available, np.where(buyers.is_load, -output, output))

    def outcome_after(
        self, awards: Awards, solution: Solution, available: np.ndarray, value_storage: bool = True
    ) -> Outcome:
        """A study values stored energy itself, against the day's start and not the schedule."""
        outcome = self.outcome(solution, available, awards.schedule if value_storage else None)
        return replace(outcome, cost=outcome.cost + self._cap_cost(solution, awards))

    def _cap_cost(self, solution: Solution, awards: Awards) -> np.ndarray:
        """Snapshots x 1: the worth of using more of the caps than was expected day ahead.

        At a binding cap's price, clean and dirty plants tie. Without this term the cost would
        depend on which of them the solver happens to pick.
        """
        if not any(awards.cap_prices.values()):
            return np.zeros_like(self.market.weight)
        expected, _ = self._as_columns(awards.schedule)
        expected += expected_exercise(self.base, self.market, awards)
        spent = self._caps.costs(awards.cap_prices, len(expected)) * (solution.x - expected)
        return cost_by_snapshot(self.base, spent)[0][:, None]

    def _as_columns(self, schedule: Dispatch) -> tuple[np.ndarray, np.ndarray]:
        """The schedule by column, and which columns real time cannot change."""
        x, stands = np.zeros(len(self.base.cost)), np.zeros(len(self.base.cost), bool)
        for variable, values in schedule.values.items():
            if variable in self.base.columns:
                component, attr = variable.split("-")
                columns = self.base.positions(variable, self.market.names[component])
                put(x, columns, values)
                put(stands, columns, self._stands(component, attr))
        return x, stands

    def _stands(self, component: str, attr: str) -> np.ndarray | bool:
        if component == "Generator" and attr == "p":
            return self.market.system.held
        if component == "Generator" and attr in ("status", "start_up", "shut_down"):
            return ~self.market.names[component].isin(self._starters)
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
        """Storage that sells nothing, and so has no price for its energy, must give it back."""
        market, draws = self.market, self.market.draws
        for component, variable in _LEVELS.items():
            names = market.names[component]
            owes = ~names.isin(draws.name[draws.component == component])
            if component == "Store":
                owes &= market.system.rechargeable
            final = self.base.positions(variable, names[owes])[-1]
            put(lower, final, take(x, final))


def _without_cycles(program: Program) -> Program:
    """Cyclic storage starts real time from its scheduled level, not from one of its choosing."""
    matrix = program.matrix
    for component, variable in _LEVELS.items():
        if (block := program.rows.get(f"{component}-energy_balance")) and block.names is not None:
            rows, levels = block.index[0], program.positions(variable, block.names)
            for columns, wanted in ((levels[-1], 0.0), (levels[0], -1.0)):
                matrix = matrix + entries(
                    matrix.shape, (rows, columns, wanted - matrix[rows, columns])
                )
    matrix.eliminate_zeros()
    return replace(program, matrix=matrix)
