"""A short branch and bound on how many units of each size run.

When a fractional unit is switched off, the relaxation takes the same fraction of a unit like it,
and the bound barely moves. Deciding first how many such units run, the largest first, settles most
days in a few dozen linear programs. HiGHS cannot be told to branch that way.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from pypsa_flexoptions.solving.program import Program, entries
from pypsa_flexoptions.solving.solution import Solution

Variant = Callable[[Program], Program]

_WHOLE = 1e-6  # a value this close to a whole number is one
_ALIKE = 0.9  # units down to this share of the largest's size count as one class
_DIVE = 150  # branchings at most, to a first solution
_STINT = 40  # branchings between two looks at the progress
_STINTS = 10
_PROGRESS = 1 / 3  # of the way to the target gap. With less, a solver's cuts are the better tool.


def is_within_reach(program: Program, x: np.ndarray) -> bool:
    """Whether a dive from `x` is likely to end in time. It branches a few times per snapshot."""
    undecided = program.integer & (fraction_of(x) > 0)
    return len(np.unique(program.time[undecided])) <= _DIVE / 3


@dataclass(frozen=True)
class Counts:
    """Rows without bounds that each sum the statuses of one class in one snapshot."""

    matrix: sparse.csr_array
    first: int  # where they stand in the program
    size: np.ndarray  # by column: its class's largest unit in MW; 0 if it is no status

    @classmethod
    def of(cls, program: Program) -> Counts:
        status = program.columns_like(r"\w+-status$") & program.integer
        size = _classes(status * abs(program.matrix).max(axis=0).toarray().ravel())
        columns = np.flatnonzero(status)
        keys = np.c_[program.time[columns], size[columns]]
        classes, row = np.unique(keys, axis=0, return_inverse=True)
        matrix = entries((len(classes), len(status)), (row.ravel(), columns, 1.0))
        return cls(matrix, len(program.row_lower), size)

    def added_to(self, program: Program) -> Program:
        unbounded = np.full(self.matrix.shape[0], np.inf)
        return program.with_rows(self.matrix, -unbounded, unbounded)


def _classes(size: np.ndarray) -> np.ndarray:
    sizes, which = np.unique(size, return_inverse=True)
    for k in reversed(range(len(sizes) - 1)):
        if sizes[k] >= _ALIKE * sizes[k + 1]:
            sizes[k] = sizes[k + 1]
    return sizes[which]


@dataclass(frozen=True)
class _Limit:
    side: str  # the program's array of bounds
    position: int
    value: float


@dataclass(frozen=True, order=True)
class _Node:
    objective: float
    limits: tuple[_Limit, ...] = field(compare=False)
    whole: np.ndarray = field(compare=False)  # the integer columns' values


class Tree:
    """`solve` must take variants of a program that has the `counts`."""

    def __init__(
        self, integer: np.ndarray, counts: Counts, solve: Callable[[Variant], Solution]
    ) -> None:
        self._integer, self._counts, self._solve = integer, counts, solve
        self._sums, self._size = counts.matrix[:, integer], counts.size[integer]
        self._open: list[_Node] = []
        self._closed = np.inf  # the least objective of the nodes that will not be branched on
        self._best = Solution("unknown")

    def search(self, root: Solution, gap: float, in_time: Callable[[], bool]) -> Solution:
        """Dive to a solution, then raise the bound towards `gap` for as long as that goes well.

        The result may be no solution, but its bound always holds.
        """
        self._dive(_Node(root.objective, (), root.x[self._integer]), in_time)
        for _ in range(_STINTS if self._best.ok else 0):
            before = self._result().gap
            for _ in range(_STINT):
                if not (self._open and self._result().gap > gap and in_time()):
                    return self._result()
                self._keep(self._branch(heapq.heappop(self._open)))
            if before - self._result().gap < _PROGRESS * (before - gap):
                break
        return self._result()

    def _dive(self, node: _Node, in_time: Callable[[], bool]) -> None:
        """Follow the cheaper child. From a dead end, go on with the cheapest node."""
        children = [node]
        for _ in range(_DIVE):
            if self._best.ok or not (children or self._open) or not in_time():
                break
            self._keep(children[1:])
            children = self._branch(children[0] if children else heapq.heappop(self._open))
        self._keep(children)

    def _keep(self, nodes: list[_Node]) -> None:
        for node in nodes:
            heapq.heappush(self._open, node)

    def _result(self) -> Solution:
        least = self._open[0].objective if self._open else np.inf
        return replace(self._best, bound=min(self._closed, least))

    def _branch(self, node: _Node) -> list[_Node]:
        """Its children that have a solution, the cheaper first."""
        if not fraction_of(node.whole).any():
            self._accept(node)
            return []
        children = []
        for limit in self._split(node.whole):
            limits = (*node.limits, limit)
            if (solution := self._solve(_limited(limits))).ok:
                children.append(_Node(solution.objective, limits, solution.x[self._integer]))
            elif solution.condition != "infeasible":
                self._closed = min(self._closed, node.objective)
        return sorted(children)

    def _accept(self, node: _Node) -> None:
        """Its cost is that of exactly whole values, which a large coefficient can make higher."""
        x = np.zeros(len(self._integer))
        x[self._integer] = node.whole.round()
        found = self._solve(lambda program: program.fixed(self._integer, x))
        if found.ok and not found.objective >= self._best.objective:
            self._best = found
        self._closed = min(self._closed, node.objective)

    def _split(self, whole: np.ndarray) -> list[_Limit]:
        """Among the largest fractional units: a count if one is fractional, else one status."""
        fraction = fraction_of(whole)
        largest = self._size == self._size[fraction > 0].max()
        counts = self._sums @ (whole * largest)
        if fraction_of(counts).any():
            at = fraction_of(counts).argmax()
            kind, position, value = "row_", self._counts.first + at, counts[at]
        else:
            at = (fraction * largest).argmax()
            kind, position, value = "", np.flatnonzero(self._integer)[at], whole[at]
        down = _Limit(kind + "upper", int(position), np.floor(value))
        up = _Limit(kind + "lower", int(position), np.ceil(value))
        return [up, down] if value % 1 < 0.5 else [down, up]  # the likelier last, to keep its basis


def fraction_of(values: np.ndarray) -> np.ndarray:
    """The distance to the nearest whole number."""
    distance = np.abs(values - values.round())
    return np.where(distance > _WHOLE, distance, 0.0)


def _limited(limits: tuple[_Limit, ...]) -> Variant:
    def variant(program: Program) -> Program:
        sides = {limit.side: getattr(program, limit.side).copy() for limit in limits}
        for limit in limits:
            sides[limit.side][limit.position] = limit.value
        return replace(program.relaxed(), **sides)

    return variant
