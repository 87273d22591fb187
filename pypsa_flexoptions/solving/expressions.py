"""linopy's linear expression, with a shortcut for operands that are aligned already.

linopy aligns the labels of both operands in every operation, which on a small model is most of the
time that a build takes. The market's arrays are made on the same axes, so they need no aligning.
Anything else goes linopy's own way, and meets its checks.
"""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from linopy import Constraint, LinearExpression, Model

from pypsa_flexoptions import _pypsa

TERM = "_term"

Axes = Sequence[pd.Index]


def expression(
    m: Model, axes: Axes, labels: np.ndarray, coeffs: Any = 1.0, const: Any = 0.0
) -> LinearExpression:
    """An expression from variable labels (axes x terms). The label -1 stands for no term."""
    dims = [str(a.name) for a in axes]
    data = {
        "coeffs": ([*dims, TERM], np.where(labels >= 0, coeffs, 0.0)),
        "vars": ([*dims, TERM], labels),
        "const": (dims, np.broadcast_to(const, labels.shape[:-1]).astype(float)),
    }
    coords = dict(zip(dims, axes, strict=True))
    return _pypsa.unchecked(_Aligned, xr.Dataset(data, coords, {"name": None}), m)


def parts(expr: LinearExpression, *dims: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Labels, coefficients and constant, with `dims` in this order and the terms last."""
    data = expr.data.variables
    labels, coeffs = (data[k].transpose(*dims, TERM).to_numpy() for k in ("vars", "coeffs"))
    coeffs, const = np.nan_to_num(coeffs), np.nan_to_num(data["const"].transpose(*dims).to_numpy())
    return np.where(coeffs != 0, labels, -1), coeffs, const


def as_rows(
    lhs: LinearExpression, sign: str | xr.DataArray, rhs: float | xr.DataArray
) -> Constraint:
    """`lhs.to_constraint` for sides that are aligned already, at a fraction of its cost."""
    bound = getattr(rhs, "variable", rhs) - lhs.const.variable
    data = lhs.data.drop_vars("const").assign(sign=getattr(sign, "variable", sign), rhs=bound)
    return Constraint(data, lhs.model, skip_broadcast=True)


class _Aligned(LinearExpression):
    __slots__ = ()

    def __add__(self, other: Any) -> Any:
        if (axes := _joint_axes(self, other)) is None:
            return super().__add__(other)
        labels, coeffs, const = _parts_on(axes, self)
        if not isinstance(other, LinearExpression):
            return expression(self.model, axes, labels, coeffs, const + _on(axes, other))
        more_labels, more_coeffs, more_const = _parts_on(axes, other)
        labels, coeffs = np.append(labels, more_labels, -1), np.append(coeffs, more_coeffs, -1)
        return expression(self.model, axes, labels, coeffs, const + more_const)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, LinearExpression) or (axes := _joint_axes(self, other)) is None:
            return super().__mul__(other)
        (labels, coeffs, const), factor = _parts_on(axes, self), _on(axes, other)
        return expression(self.model, axes, labels, coeffs * factor[..., None], const * factor)

    def to_constraint(self, sign: Any, rhs: Any, join: Any = None) -> Any:
        if join or not isinstance(rhs, Real):
            return super().to_constraint(sign, rhs, join)
        return as_rows(self, sign, float(rhs))

    def __neg__(self) -> Any:
        return self * -1

    def sum(self, dim: Any = None, **keywords: Any) -> Any:  # type: ignore[override]
        summed = [dim] if isinstance(dim, str) else dim
        if keywords or not (isinstance(summed, list) and set(summed) <= set(self.coord_dims)):
            return super().sum(dim, **keywords)
        axes = [self.indexes[d] for d in self.coord_dims if d not in summed]
        shape = [len(a) for a in axes]
        labels, coeffs, const = (
            part.reshape(*shape, np.prod(part.shape[len(shape) :], dtype=int))
            for part in parts(self, *(a.name for a in axes), *summed)
        )
        return expression(self.model, axes, labels, coeffs, const.sum(axis=-1))


def _joint_axes(expr: LinearExpression, other: Any) -> Axes | None:
    """The axes of both operands; None if those that they share differ, or a value is missing."""
    if isinstance(other, LinearExpression):
        other = other.const
    if not isinstance(other, Real | xr.DataArray):
        return None
    axes: dict[Any, pd.Index] = {}
    for operand in (expr.const, *([other] if isinstance(other, xr.DataArray) else [])):
        indexes = operand.indexes
        if set(operand.coords) != set(operand.dims) or np.isnan(operand.to_numpy()).any():
            return None
        if not all(axes.setdefault(d, indexes[d]).equals(indexes[d]) for d in operand.dims):
            return None
    return list(axes.values())


def _on(axes: Axes, values: Any, *last: str) -> np.ndarray:
    """`values` broadcast to the axes, and with its dimension `last` after them."""
    variable = values.variable if isinstance(values, xr.DataArray) else xr.as_variable(values)
    sizes = {a.name: len(a) for a in axes} | {dim: variable.sizes[dim] for dim in last}
    return variable.set_dims(sizes).to_numpy()


def _parts_on(axes: Axes, expr: LinearExpression) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    data = expr.data.variables
    return _on(axes, data["vars"], TERM), _on(axes, data["coeffs"], TERM), _on(axes, data["const"])
