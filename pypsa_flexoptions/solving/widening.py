"""A starting basis for a long program whose capacities are still to be chosen.

A capacity stands in every snapshot, so each simplex step that moves one is dear. With capacities
pinned to a good guess, the snapshots come apart and are quick to solve. The capacities then get
more and more leeway, and few steps are left for the program itself. The optimum stays the same.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_flexoptions.solving.bases import LONG, PINNED
from pypsa_flexoptions.solving.presolve import Presolve
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.search import Search

_LEEWAY = (0.0, 0.25, 1.0, 4.0)  # as a share of the guess
_SMALL = 0.05  # of the largest capacity: the least guess that leeway is measured by


def plans_long(program: Program) -> bool:
    return bool(program.time.max() >= LONG and _capacities(program).any())


def start_from(search: Search, guess: np.ndarray) -> None:
    """Leave the search's solver with the basis of a solution, or of something near one."""
    program, capacities = search.program.relaxed(), _capacities(search.program)
    own = Presolve(program, np.zeros(len(capacities), bool)).bounds(program)
    size = np.maximum(np.abs(guess), _SMALL * np.abs(guess[capacities]).max())
    for share in _LEEWAY:
        centre, leeway = guess.clip(own.lower, own.upper), share * size + PINNED
        lower = np.where(capacities, np.maximum(centre - leeway, program.lower), program.lower)
        upper = np.where(capacities, np.minimum(centre + leeway, program.upper), program.upper)
        found = replace(search, program=replace(program, lower=lower, upper=upper)).relaxation()
        if found.ok:
            if (np.abs(found.x - centre) < leeway * (1 - 1e-6))[capacities].all():
                return
            guess = found.x
        elif "infeasible" not in found.condition:
            return


def _capacities(program: Program) -> np.ndarray:
    return (program.time < 0) & (program.lower < program.upper)
