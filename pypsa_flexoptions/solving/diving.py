"""Rounding a commitment in batches, for programs on which a branch for each unit takes too long."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pypsa_flexoptions.solving.branching import Variant, fraction_of, unit_sizes
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.progress import Progress
from pypsa_flexoptions.solving.solution import Solution

_ROUNDS = 25  # in which the share that counts as running falls from a half to nothing
_BATCH = 0.3  # of the fractional statuses


def dive(program: Program, root: Solution, solve: Callable[[Variant], Solution]) -> Solution:
    """Decide the largest fractional units first, so that smaller ones can make up for them.

    A unit that is rounded off is replaced by a part of another, so ever more are rounded on.
    """
    size, lower, upper = unit_sizes(program), program.lower, program.upper
    solution, progress = root, Progress()
    for number in range(2 * _ROUNDS):
        x = solution.x
        if not (fractional := program.integer & (fraction_of(x) > 0)).any():
            return solution
        progress.say(f"commitment: cost {solution.objective:,.2f}, {fractional.sum():,} undecided")
        left = max(1 - number / _ROUNDS, 0.0)
        batch = fractional & (size >= np.quantile(size[fractional], (1 - _BATCH) * left))
        on = batch & (x % 1 >= left / 2)
        for up, down in ((on, batch & ~on), (batch, on & False)):  # the second, if that fails
            tried = np.where(up, np.ceil(x), lower), np.where(down, np.floor(x), upper)
            if (solution := solve(_within(*tried))).ok:
                break
        else:
            return solution
        lower, upper = tried
    return Solution("iteration_limit")


def _within(lower: np.ndarray, upper: np.ndarray) -> Variant:
    return lambda program: replace(program.relaxed(), lower=lower, upper=upper)
