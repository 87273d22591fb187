"""A guess at what stored energy is worth. It saves time, and never changes the optimum.

Storage ties the snapshots of a large deliverable market together. With its energy priced as in the
plain dispatch they come apart, and a solver can start from each one's own optimum.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.solving.program import Program, put
from pypsa_flexoptions.solving.search import Search
from pypsa_flexoptions.solving.solvers import SolverChoice


def guided(program: Program, market: Market, choice: SolverChoice) -> Program:
    """With the duals of the equations between snapshots, in a dispatch at the mean forecast."""
    duals = np.zeros(len(program.role))
    rows = ~program.rows_of_kind(Kind.MARKET)
    wanted = (program.spans() > 0) & rows & (program.row_lower == program.row_upper)
    if not wanted.any():
        return program
    buyers = market.buyers
    plain = program.relaxed().select(rows, ~program.columns_of_kind(Kind.MARKET))
    mean, generating = buyers.mean(market.probabilities), ~buyers.is_load
    put(plain.upper, plain.positions("Generator-p", buyers.name[generating]), mean[:, generating])
    if not (solution := Search(plain, choice.open()).relaxation()).ok:
        return program
    duals[wanted] = solution.duals[wanted[rows]]
    return replace(program, guide=duals)
