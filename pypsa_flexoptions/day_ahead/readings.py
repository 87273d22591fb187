"""A product's demand, as expressions that can be read from any program cut out of its model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from linopy import Model
from scipy import sparse

from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.families import PREFIX, variables_of
from pypsa_flexoptions.solving.algebra import packed
from pypsa_flexoptions.solving.expressions import parts
from pypsa_flexoptions.solving.program import Program, entries, put, take

NEED, SELF_HEDGED, BOUGHT, TIE_BREAK = _NAMES = tuple(
    f"{PREFIX}demand-{name}" for name in ("need", "self_hedged", "bought", "tie_break")
)


class Readings:
    """The model's expressions of these names, without the model."""

    def __init__(self, m: Model, snapshots: pd.Index) -> None:
        self._snapshots, self._terms, self.pooled = snapshots, {}, set()
        for name in (name for name in _NAMES if name in m.expressions):
            expr: Any = m.expressions[name]
            order = [d for d in ("buyer", "pool", "zone", "direction", "tier") if d in expr.dims]
            labels, coeffs, const = parts(expr, "snapshot", *order)
            self._terms[name] = *packed(labels, coeffs), const
            self.pooled |= {name} if "pool" in order else set()
        self._size = max(variable.range[1] for _, variable in m.variables.items())
        used = np.zeros(self._size, bool)
        for labels, _, _ in self._terms.values():
            put(used, labels, True)
        # As a program's blocks have them: snapshots first, and names last.
        family = variables_of(m)
        self._labels = {
            family[name].name: v.labels.transpose(
                "snapshot", ..., "name", missing_dims="ignore"
            ).data
            for name, v in m.variables.items()
            if used[slice(*v.range)].any()
        }

    def as_rows(
        self, name: str, program: Program, snapshots: pd.Index
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """A matrix with a row for each entry of the expression, and its constant in its shape."""
        rows, column_of = self._snapshots.get_indexer(snapshots), np.full(self._size, -1)
        for variable, labels in self._labels.items():
            put(column_of, labels[rows], program.columns[variable].index)
        labels, coeffs, const = (part[rows] for part in self._terms[name])
        if ((columns := take(column_of, labels, -1)) < 0)[labels >= 0].any():
            raise InputError("A product's demand must hold only variables of its own snapshot.")
        entry = np.arange(const.size).reshape(*const.shape, 1)
        return entries((const.size, len(program.cost)), (entry, columns, coeffs)), const

    def value(self, name: str, program: Program, snapshots: pd.Index, x: np.ndarray) -> np.ndarray:
        matrix, const = self.as_rows(name, program, snapshots)
        return (matrix @ x).reshape(const.shape) + const
