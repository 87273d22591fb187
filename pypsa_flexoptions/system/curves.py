"""Costs that rise with output: piecewise ones as PyPSA has them, and quadratic ones in segments."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.errors import Problems
from pypsa_flexoptions.families import of_variable
from pypsa_flexoptions.solving.linear import Linear
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.system.tables import Timed, dense, find_pairs, has_curve

SEGMENTS = 10  # of equal width, that stand for a quadratic cost
SQUARE = "square_piecewise"  # the attribute of the columns that hold such a cost
SEGMENT_ROWS = "cost_segments"


@dataclass(frozen=True)
class Curves(Timed):
    """Convex costs, on top of a unit's linear one. A curve with fewer segments has empty ones."""

    component: np.ndarray
    name: np.ndarray
    variable: np.ndarray
    is_square: np.ndarray
    committable: np.ndarray
    edges: np.ndarray  # snapshots x curves x (segments + 1): the variable, for a unit that is on
    slopes: np.ndarray  # snapshots x curves x segments
    start: np.ndarray  # snapshots x curves: the cost at the first edge

    def __len__(self) -> int:
        return len(self.name)

    @property
    def used(self) -> np.ndarray:
        """Like `slopes`: the first segment, and the others that are not empty."""
        return (np.diff(self.edges) > 0) | (np.arange(self.slopes.shape[-1]) == 0)

    @property
    def intercepts(self) -> np.ndarray:
        """Of the line through each segment."""
        steps = self.slopes * np.diff(self.edges)
        return self.start[..., None] + steps.cumsum(axis=-1) - self.slopes * self.edges[..., 1:]

    def cost(self, output: np.ndarray, status: np.ndarray | float = 1.0) -> np.ndarray:
        """Snapshots x curves, per hour."""
        on = np.asarray(status)[..., None]
        return (self.slopes * output[..., None] + self.intercepts * on).max(axis=-1)

    def find(self, variables: np.ndarray, names: np.ndarray) -> np.ndarray:
        """The curve of each of these; -1 for those that have none."""
        return find_pairs((self.variable, self.name), variables, names)

    def cost_columns(self, program: Program) -> np.ndarray:
        """Snapshots x curves: the columns that hold the costs."""
        attr = np.where(self.is_square, SQUARE, "marginal_cost_piecewise").astype(object)
        return program.columns_of(self.component + "-" + attr, self.name)

    def above(self, program: Program) -> tuple[Linear, np.ndarray]:
        """By (snapshot, curve, segment): the cost lies above the line if the first is the greater.

        A unit without commitment has its intercept in the second.
        """
        statuses = program.columns_of(self.component + "-status", self.name)[..., None]
        cost = Linear.of(self.cost_columns(program))[..., None]
        output = Linear.of(program.columns_of(self.variable, self.name))[..., None]
        line = self.slopes * output + self.intercepts * Linear.of(statuses)
        return cost - line, self.intercepts * (statuses < 0)


def has_cost_curve(n: Network, component: str, names: pd.Index) -> np.ndarray:
    quadratic = np.nan_to_num(dense(n, component, "marginal_cost_quadratic", names, n.snapshots))
    return has_curve(n, component, "marginal_cost", names) | quadratic.any(axis=0)


def linear_cost(
    n: Network, component: str, names: Sequence[str], snapshots: pd.Index
) -> np.ndarray:
    """Snapshots x names. PyPSA ignores the `marginal_cost` of a unit that has a piecewise one."""
    cost = dense(n, component, "marginal_cost", names, snapshots)
    return np.where(has_curve(n, component, "marginal_cost", names), 0.0, cost)


def average_cost(n: Network, names: pd.Index, snapshots: pd.Index) -> np.ndarray:
    """Snapshots x generators: per MWh at full output, curves included."""
    cost = linear_cost(n, "Generator", names, snapshots)
    piecewise = _breakpoints(n, "Generator")
    for i in np.flatnonzero(names.isin(piecewise)):
        edges, slopes = piecewise[names[i]]
        cost[:, i] = np.diff(edges) @ slopes
    square = dense(n, "Generator", "marginal_cost_quadratic", names, snapshots)
    return cost + square * np.nan_to_num(dense(n, "Generator", "p_nom", names, snapshots), posinf=0)


class _Curve(NamedTuple):
    """One unit's part of `Curves`."""

    component: str
    name: str
    variable: str
    is_square: bool
    committable: bool
    edges: np.ndarray
    slopes: np.ndarray
    start: np.ndarray


def read_curves(
    n: Network, variables: np.ndarray, names: np.ndarray, snapshots: pd.Index, problems: Problems
) -> Curves:
    """The curves of those among the named variables that have one."""
    found: list[_Curve] = []
    for variable in sorted(set(variables) & {"Generator-p", "Link-p", "StorageUnit-p_dispatch"}):
        own = pd.Index(names[variables == variable]).unique()
        if (own := own[has_cost_curve(n, of_variable(variable).component, own)]).size:
            found += _read_curves(n, variable, own, snapshots, problems)
    count = max((curve.slopes.shape[1] for curve in found), default=1)

    def listed(field: str, kind: type) -> np.ndarray:
        return np.array([getattr(curve, field) for curve in found], kind)

    def padded(field: str, width: int) -> np.ndarray:
        arrays = (getattr(curve, field) for curve in found)
        own = [a[:, np.arange(width).clip(max=a.shape[1] - 1)] for a in arrays]
        return np.stack(own, axis=1) if own else np.zeros((len(snapshots), 0, width))

    return Curves(
        component=listed("component", object),
        name=listed("name", object),
        variable=listed("variable", object),
        is_square=listed("is_square", bool),
        committable=listed("committable", bool),
        edges=padded("edges", count + 1),
        slopes=padded("slopes", count),
        start=padded("start", 1)[..., 0],
    )


def _read_curves(
    n: Network, variable: str, names: pd.Index, snapshots: pd.Index, problems: Problems
) -> Iterator[_Curve]:
    component = of_variable(variable).component
    lowest = dense(n, component, "p_min_pu", names, n.snapshots).min(axis=0, initial=0)
    units = (
        n.c[component]
        .static.loc[names]
        .assign(
            least=lowest * (component != "StorageUnit"),
            most=dense(n, component, "p_max_pu", names, n.snapshots).max(axis=0, initial=1),
        )
    )
    squares = np.nan_to_num(dense(n, component, "marginal_cost_quadratic", names, snapshots))
    piecewise, ones = _breakpoints(n, component), np.ones((len(snapshots), 1))
    for (name, unit), square in zip(
        units.to_dict("index").items(), squares.T[..., None], strict=True
    ):
        size, least, most = unit["p_nom"], unit["least"], unit["most"]
        if is_square := name not in piecewise:
            edges = size * np.linspace(least, most, SEGMENTS + 1) * ones
            slopes, start = square * (edges[:, 1:] + edges[:, :-1]), square * edges[:, :1] ** 2
        else:
            edges, slopes, start = (
                size * piecewise[name][0] * ones,
                piecewise[name][1] * ones,
                0 * ones,
            )
        faults = {
            "is not convex: each segment must cost no less than the one before": (
                np.diff(slopes) < -1e-9
            ).any(),
            "needs a fixed and finite `p_nom`": unit["p_nom_extendable"] or not np.isfinite(size),
            "is both piecewise and quadratic": not is_square and square.any(),
            "does not reach from `p_min_pu` to `p_max_pu`": not is_square
            and (least < 0 or most > 1),
        }
        for fault in (fault for fault, applies in faults.items() if applies):
            problems.add(
                f"The cost of {component} {name!r} {fault}. Change that, or pass `sellers` without "
                "it and the links that it fuels."
            )
        if not any(faults.values()):
            committable = unit.get("committable", False)
            yield _Curve(component, name, variable, is_square, committable, edges, slopes, start)


def _breakpoints(n: Network, component: str) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """By name: edges per unit, and slopes. A breakpoint has the slope of the segment before it."""
    if not n.c[component].has_piecewise("marginal_cost"):
        return {}
    table, columns = n.c[component].piecewise["marginal_cost"], {}
    for (name, attr), values in zip(table.columns, table.to_numpy(float).T, strict=True):
        columns[name, attr == "marginal_cost"] = values
    curves = {}
    for name in {name for name, _ in columns}:
        edges, slopes = columns[name, False], columns[name, True]
        given = ~np.isnan(edges + slopes)
        curves[name] = edges[given], slopes[given][1:]
    return curves
