"""Small additions to linopy's algebra. They behave the same in its legacy and strict modes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from linopy import LinearExpression, Model

from pypsa_flexoptions.families import PREFIX
from pypsa_flexoptions.solving.expressions import TERM, Axes, as_rows, expression, parts


def axis(name: str, labels: int | Iterable) -> pd.Index:
    return pd.Index(np.arange(labels) if isinstance(labels, int) else labels, name=name)


def array(values: Any, *axes: pd.Index) -> xr.DataArray:
    return xr.DataArray(np.broadcast_to(values, [len(a) for a in axes]), coords=list(axes))


def variable(
    m: Model,
    name: str,
    axes: Axes,
    lower: Any = 0.0,
    upper: Any = np.inf,
    where: Any = True,
    prefix: str = PREFIX,
) -> LinearExpression:
    """A new variable, which is left out where it could only be zero."""
    exists = array(where & ((np.asarray(lower) != 0) | (np.asarray(upper) != 0)), *axes)
    bounds = array(lower, *axes), array(upper, *axes)
    added = m.add_variables(*bounds, coords=list(axes), name=prefix + name, mask=exists)
    return expression(m, axes, added.labels.to_numpy()[..., None])


def labels_of(m: Model, variables: str | np.ndarray, names: np.ndarray | pd.Index) -> np.ndarray:
    """Snapshots x names: the labels of PyPSA's variables, -1 where a name has none."""
    variables = np.broadcast_to(np.asarray(variables, object), len(names))
    labels = np.full((m.parameters["snapshots"].size, len(names)), -1)
    for name in set(variables) & set(m.variables):
        own, known = variables == name, m[name].labels.transpose(..., "name")
        found = known.indexes["name"].get_indexer(np.asarray(names)[own])
        labels[:, own] = np.where(found >= 0, known.to_numpy()[..., found], -1)
    return labels


def existing(
    m: Model,
    variables: str | np.ndarray,
    names: np.ndarray | pd.Index,
    axes: Axes,
    otherwise: Any = 0.0,
) -> LinearExpression:
    """PyPSA's variables over snapshots and `names`, and a constant where there are none."""
    labels = labels_of(m, variables, names)
    return expression(m, axes, labels[..., None], const=np.where(labels < 0, otherwise, 0.0))


def total(expr: LinearExpression, dim: str, group: np.ndarray, into: pd.Index) -> LinearExpression:
    """Sum along `dim` into the groups `into`. Members of group -1 are left out."""
    others = [d for d in expr.coord_dims if d != dim]
    labels, coeffs, const = parts(expr, *others, dim)
    members = np.flatnonzero(group >= 0)
    rank = pd.Series(group[members]).groupby(group[members]).cumcount().to_numpy()
    table = np.full((len(into), rank.max(initial=0) + 1), -1)
    table[group[members], rank] = members
    axes = [*(expr.indexes[d] for d in others), into]
    shape = [*map(len, axes), -1]
    if not members.size:
        return expression(expr.model, axes, np.full([*shape[:-1], 1], -1))
    labels = np.where(table[..., None] >= 0, labels[..., table, :], -1).reshape(shape)
    const = np.where(table >= 0, const[..., table], 0.0).sum(axis=-1)
    return expression(
        expr.model, axes, *packed(labels, coeffs[..., table, :].reshape(shape)), const
    )


def gather(
    expr: LinearExpression, dim: str, members: np.ndarray, into: pd.Index
) -> LinearExpression:
    """The entries at the positions `members` along `dim`, as the new axis `into`."""
    others = [d for d in expr.coord_dims if d != dim]
    labels, coeffs, const = parts(expr, *others, dim)
    axes = [*(expr.indexes[d] for d in others), into]
    picked = labels[..., members, :], coeffs[..., members, :], const[..., members]
    return expression(expr.model, axes, *picked)


def by_snapshot(
    m: Model, snapshots: pd.Index, terms: Iterable[LinearExpression]
) -> LinearExpression:
    """The sum of the expressions over all their other dimensions."""
    summed = expression(m, [snapshots], np.full((len(snapshots), 1), -1))
    for term in terms:
        summed += term.sum([dim for dim in term.coord_dims if dim != "snapshot"])
    return summed


def packed(labels: np.ndarray, coeffs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same terms without the padding that every row has."""
    live = labels >= 0
    count = live.sum(axis=-1)
    slots = np.arange(count.max(initial=1)) < count[..., None]
    new_labels, new_coeffs = np.full(slots.shape, -1, labels.dtype), np.zeros(slots.shape)
    new_labels[slots], new_coeffs[slots] = labels[live], coeffs[live]
    return new_labels, new_coeffs


def constrain(
    m: Model,
    name: str,
    lhs: LinearExpression,
    sign: str,
    where: xr.DataArray | None = None,
    prefix: str = PREFIX,
) -> None:
    """Add `lhs sign 0`, where it holds a variable."""
    mask = lhs.const.copy(data=np.any(parts(lhs, *lhs.const.dims)[0] >= 0, axis=-1))
    mask = mask if where is None else mask & where
    if mask.any():
        m.add_constraints(as_rows(lhs, sign, 0.0), name=prefix + name, mask=mask)


def slack(m: Model, family: str) -> LinearExpression:
    """How far each row (snapshot, name) of one of PyPSA's inequalities is from its bound."""
    rows = m.constraints[family].data.transpose("snapshot", "name", ...)
    sign = 1 if rows["sign"].to_numpy().flat[0] == ">=" else -1
    labels = rows["vars"].where(rows["labels"] >= 0, -1).to_numpy()
    bound = rows["rhs"].where(rows["labels"] >= 0, 0).to_numpy()
    axes = [rows.indexes["snapshot"], rows.indexes["name"]]
    return expression(m, axes, labels, sign * rows["coeffs"].to_numpy(), -sign * bound)


def add_to_rows(m: Model, constraint: str, extra: LinearExpression) -> None:
    """Add `extra` (snapshot, name) to the left side of one of PyPSA's constraints."""
    old = m.constraints[constraint]
    names = old.indexes["name"]
    extra = total(extra, "name", names.get_indexer(extra.indexes["name"]), names)
    rows = old.data.transpose(*old.coord_dims, TERM)
    axes = [rows.indexes[dim] for dim in old.coord_dims]
    lhs = expression(m, axes, rows["vars"].to_numpy(), np.nan_to_num(rows["coeffs"])) + extra
    sign, rhs, mask = old.sign, old.rhs, old.labels >= 0
    m.remove_constraints(constraint)
    m.add_constraints(as_rows(lhs, sign, rhs), name=constraint, mask=mask)


def add_costs(m: Model, weight: xr.DataArray, costs: Sequence[LinearExpression]) -> None:
    """Add costs per hour to the objective.

    An objective cannot hold a constant, so constants are the cost of a variable fixed at one.
    """
    snapshots = weight.indexes["snapshot"]
    one = variable(m, "constant", [snapshots], 1.0, 1.0).vars.to_numpy().ravel()
    labels, coeffs, constant = [], [], np.zeros(len(snapshots))
    for cost in costs:
        label, coeff, const = parts(cost, "snapshot", ...)
        labels.append(label[label >= 0])
        coeffs.append((coeff.T * weight.to_numpy()).T[label >= 0])
        constant += const.reshape(len(snapshots), -1).sum(axis=1) * weight.to_numpy()
    added = expression(m, [], np.concatenate([*labels, one]), np.concatenate([*coeffs, constant]))
    m.objective = m.objective.expression + added
