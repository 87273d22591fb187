"""Costs that rise with output: piecewise ones as PyPSA has them, and quadratic ones in segments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pypsa import Network
from scipy import sparse

from pypsa_flexoptions.errors import Problems
from pypsa_flexoptions.solving.program import Program, entries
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

    def above(self, program: Program) -> tuple[sparse.csr_array, np.ndarray]:
        """Rows (snapshot, curve, segment) of `cost - slope * output - intercept * status`.

        Also their lower bounds: a unit without commitment has its intercept there.
        """
        rows = np.arange(self.slopes.size).reshape(self.slopes.shape)
        status = program.columns_of(self.component + "-status", self.name)[..., None]
        matrix = entries(
            (rows.size, len(program.cost)),
            (rows, self.cost_columns(program)[..., None], 1.0),
            (rows, program.columns_of(self.variable, self.name)[..., None], -self.slopes),
            (rows, status, -self.intercepts),
        )
        return matrix, self.intercepts * (status < 0)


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
    for i in np.flatnonzero(has_curve(n, "Generator", "marginal_cost", names)):
        edges, slopes = _breakpoints(n, "Generator", names[i])
        cost[:, i] = np.diff(edges) @ slopes
    square = dense(n, "Generator", "marginal_cost_quadratic", names, snapshots)
    return cost + square * np.nan_to_num(dense(n, "Generator", "p_nom", names, snapshots), posinf=0)


def read_curves(
    n: Network, variables: np.ndarray, names: np.ndarray, snapshots: pd.Index, problems: Problems
) -> Curves:
    """The curves of those among the named variables that have one."""
    found: list[tuple] = []
    for variable in sorted(set(variables) & {"Generator-p", "Link-p", "StorageUnit-p_dispatch"}):
        component, own = variable.split("-")[0], pd.Index(names[variables == variable]).unique()
        for name in own[has_cost_curve(n, component, own)]:
            curve = _read_curve(n, component, name, snapshots, problems)
            found += [(component, name, variable, *curve)] if curve else []
    count = max((slopes.shape[1] for *_, slopes, _ in found), default=1)

    def padded(field: int, width: int) -> np.ndarray:
        own = [
            np.pad(row[field], ((0, 0), (0, width - row[field].shape[1])), "edge") for row in found
        ]
        return np.stack(own, axis=1) if own else np.zeros((len(snapshots), 0, width))

    component, name, variable = (np.array([row[i] for row in found], object) for i in range(3))
    is_square = np.array([row[3] for row in found], bool)
    committable = np.array(
        [n.c[c].static.loc[x].get("committable", False) for c, x, *_ in found], bool
    )
    return Curves(
        component,
        name,
        variable,
        is_square,
        committable,
        padded(4, count + 1),
        padded(5, count),
        padded(6, 1)[..., 0],
    )


def _read_curve(
    n: Network, component: str, name: str, snapshots: pd.Index, problems: Problems
) -> tuple[bool, np.ndarray, np.ndarray, np.ndarray] | None:
    """Whether it is a square, then by snapshot its edges, its slopes and its first cost."""
    unit, every = n.c[component].static.loc[name], n.snapshots
    least = (
        0.0
        if component == "StorageUnit"
        else min(dense(n, component, "p_min_pu", [name], every).min(), 0.0)
    )
    most = max(dense(n, component, "p_max_pu", [name], every).max(), 1.0)
    square = np.nan_to_num(dense(n, component, "marginal_cost_quadratic", [name], snapshots))
    ones = np.ones(square.shape)
    if is_square := not has_curve(n, component, "marginal_cost", [name]).item():
        edges = unit["p_nom"] * np.linspace(least, most, SEGMENTS + 1) * ones
        slopes, start = square * (edges[:, 1:] + edges[:, :-1]), square * edges[:, :1] ** 2
    else:
        per_unit, rising = _breakpoints(n, component, name)
        edges, slopes, start = unit["p_nom"] * per_unit * ones, rising * ones, 0 * ones
    faults = {
        "is not convex: each segment must cost no less than the one before": (
            np.diff(slopes) < -1e-9
        ).any(),
        "needs a fixed and finite `p_nom`": unit["p_nom_extendable"]
        or not np.isfinite(unit["p_nom"]),
        "is both piecewise and quadratic": not is_square and square.any(),
        "does not reach from `p_min_pu` to `p_max_pu`": not is_square and (least < 0 or most > 1),
    }
    for fault in (fault for fault, applies in faults.items() if applies):
        problems.add(
            f"The cost of {component} {name!r} {fault}. Change that, or pass `sellers` without it "
            "and the links that it fuels."
        )
    return None if any(faults.values()) else (is_square, edges, slopes, start)


def _breakpoints(n: Network, component: str, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Edges per unit, and slopes. A breakpoint's value is the slope of the segment before it."""
    table = n.c[component].piecewise["marginal_cost"][name].dropna()
    edges = table.drop(columns="marginal_cost").to_numpy(float)[:, 0]
    return edges, table["marginal_cost"].to_numpy(float)[1:]
