"""A head start for a large deliverable market. It saves time, and never changes the optimum.

A simplex step costs more the larger the program, so most steps are best taken in single snapshots.
Storage ties those together. With its energy priced as in the plain dispatch they come apart, and
their optima show which flow limits matter and make up a basis for the whole.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_flexoptions._pypsa import PREFIX
from pypsa_flexoptions.day_ahead.flow_limits import FlowLimits
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.solving import bases
from pypsa_flexoptions.solving.program import Basis, Program, put, take
from pypsa_flexoptions.solving.search import Search
from pypsa_flexoptions.solving.solvers import SolverChoice

_LIKELY = 0.1  # a limit this close in one snapshot alone may bind when all are solved together


def start_deliverable(
    program: Program, market: Market, limits: FlowLimits, choice: SolverChoice, began: float
) -> Program:
    """The program with the flow limits that are likely to bind, and with a basis."""
    linking = program.spans() > 0
    duals = _worth_of_energy(program, market, linking, choice, began)
    apart = replace(
        program.relaxed().fixed(program.columns_like(PREFIX + "virtual"), 0.0).priced(duals),
        row_lower=np.where(linking, -np.inf, program.row_lower),
        row_upper=np.where(linking, np.inf, program.row_upper),
    )
    start, has_basis = bases.slack(len(program.cost), len(linking)), False
    likely, status = np.zeros(limits.rows.shape, bool), np.full(limits.rows.shape, bases.BASIC)
    for snapshot in range(len(market.snapshots)):
        part = apart.window(snapshot, snapshot + 1)
        own, now = FlowLimits(part, market.grid, limits.power_flow), limits.snapshot == snapshot
        search = Search(part, choice.open(), began=began)
        search.relaxation()  # presolve is quick while there are no dense rows
        if (before := likely[limits.snapshot == snapshot - 1]).shape == own.rows.shape:
            search.program = own.add(part, before)
        search.lazy = own
        if not (solution := search.relaxation()).ok:
            continue
        likely[now] = own.near(solution.x, _LIKELY)
        if (basis := search.solver.basis()) is not None:
            rows, columns = apart.within(snapshot, snapshot + 1)
            start.columns[columns], start.rows[rows] = basis.columns, basis.rows[: rows.sum()]
            status[now], has_basis = take(basis.rows, own.rows, bases.BASIC), True
    program = limits.add(program, likely)
    if not has_basis:
        return program
    return replace(program, basis=Basis(start.columns, np.r_[start.rows, status[likely]], duals))


def _worth_of_energy(
    program: Program, market: Market, linking: np.ndarray, choice: SolverChoice, began: float
) -> np.ndarray:
    """By row: the duals of the equations between snapshots, in a dispatch at the mean forecast."""
    duals, rows = np.zeros(len(linking)), ~program.rows_like(PREFIX)
    wanted = linking & rows & (program.row_lower == program.row_upper)
    if wanted.any():
        buyers, plain = market.buyers, program.relaxed().select(rows, ~program.columns_like(PREFIX))
        mean = buyers.mean(market.probabilities)
        generating = ~buyers.is_load
        put(
            plain.upper,
            plain.positions("Generator-p", buyers.name[generating]),
            mean[:, generating],
        )
        if (solution := Search(plain, choice.open(), began=began).relaxation()).ok:
            duals[wanted] = solution.duals[wanted[rows]]
    return duals
