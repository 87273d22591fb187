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

from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.solving.program import Program, entries
from pypsa_flexoptions.solving.progress import Progress
from pypsa_flexoptions.solving.solution import Solution

Variant = Callable[[Program], Program]

_WHOLE = 1e-6  # a value this close to a whole number is one
_ALIKE = 0.9  # units down to this share of the largest's size count as one class
_SLIGHT = 2e-4  # of the cost. In a dive, a child that adds less is taken without trying the other.
_DIVE = 150  # branchings at most, to a first solution
_UNDECIDED = 500  # fractional columns at most; more keep a dive from ending
_PROOF = 200  # and from there to the target gap
_STINT = 20  # branchings between two dives for a better solution
_REACH = 4  # times the target gap. From further off, a solver's cuts are the better tool.


def is_within_reach(program: Program, x: np.ndarray) -> bool:
    """Whether a dive from `x` is likely to end in time. It branches a few times per snapshot."""
    undecided = program.integer & (fraction_of(x) > 0)
    return len(np.unique(program.time[undecided])) <= _DIVE / 3 and undecided.sum() <= _UNDECIDED


@dataclass(frozen=True)
class Counts:
    """Rows that each sum the statuses of one class in one snapshot."""

    matrix: sparse.csr_array
    first: int  # where they stand in the program
    size: np.ndarray  # by column: its class's largest unit in MW; 0 if it is no status

    @classmethod
    def of(cls, program: Program) -> Counts:
        status = program.columns_of_kind(Kind.STATUS) & program.integer
        size = _classes(status * _reach(program))
        columns = np.flatnonzero(status)
        keys = np.c_[program.time[columns], size[columns]]
        classes, row = np.unique(keys, axis=0, return_inverse=True)
        matrix = entries((len(classes), len(status)), (row.ravel(), columns, 1.0))
        return cls(matrix, len(program.row_lower), size)

    def added_to(self, program: Program) -> Program:
        """With bounds that never bind. Without any, lifting a limit would spoil the dual basis."""
        lower, upper = self.matrix @ program.lower - 1, self.matrix @ program.upper + 1
        return program.with_rows(self.matrix, lower, upper)


def _reach(program: Program) -> np.ndarray:
    """By column: the furthest that it moves a row's weightiest continuous column.

    For a status that is the unit's MW. Its largest coefficient may be a cost instead.
    """
    matrix = abs(program.matrix)
    weight = (matrix * ~program.integer).max(axis=1).toarray().ravel()
    return (matrix / np.where(weight > 0, weight, 1.0)[:, None]).max(axis=0).toarray().ravel()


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
    # The integer columns' values. None until it is solved, when the objective is its parent's.
    whole: np.ndarray | None = field(default=None, compare=False)


class Tree:
    """`solve` must take variants of a program that has the `counts`."""

    def __init__(
        self,
        integer: np.ndarray,
        counts: Counts,
        solve: Callable[[Variant], Solution],
        in_time: Callable[[], bool],
    ) -> None:
        self._integer, self._counts, self._solve, self._in_time = integer, counts, solve, in_time
        self._sums, self._size = counts.matrix[:, integer], counts.size[integer]
        self._open: list[_Node] = []
        self._closed = np.inf  # the least objective of the nodes that will not be branched on
        self._best = Solution("unknown")
        self._steps_left, self._progress = 0, Progress()

    def search(self, root: Solution, gap: float) -> Solution:
        """Dive to a solution. If `gap` is then within reach, try to prove it.

        The result may be no solution, but its bound always holds.
        """
        self._open, self._steps_left = [_Node(root.objective, (), root.x[self._integer])], _DIVE
        while not self._best.ok and self._open and self._may_go_on():
            self._descend(np.inf, dive=True)
        if self._best.ok and self._result().gap <= _REACH * gap:
            self._prove(gap)
        return self._result()

    def _prove(self, gap: float) -> None:
        """Work off the nodes that stand in the way. Now and then, look for a better solution."""
        self._steps_left = last_dive = _PROOF
        while self._open and self._result().gap > gap and self._may_go_on():
            cost = self._best.objective
            if last_dive - self._steps_left < _STINT:
                self._descend(cost - gap * abs(cost), dive=False)
            else:
                self._descend(cost, dive=True)
                last_dive = self._steps_left

    def _descend(self, ceiling: float, dive: bool) -> None:
        """From the cheapest node, follow the cheaper child for as long as it is below `ceiling`.

        A child starts from its parent's basis, so this is quicker than jumping about the tree.
        """
        nodes = [heapq.heappop(self._open)]
        while True:
            self._steps_left -= 1
            nodes = self._children(nodes[0], dive)
            best = f"{self._best.objective:,.2f}" if self._best.ok else "none yet"
            self._progress.say(f"commitment: best cost {best}, {len(self._open)} branches open")
            goes_on = bool(nodes) and nodes[0].objective < ceiling and self._may_go_on()
            for node in nodes[goes_on:]:
                heapq.heappush(self._open, node)
            if not goes_on:
                return

    def _may_go_on(self) -> bool:
        return self._steps_left > 0 and self._in_time()

    def _result(self) -> Solution:
        least = self._open[0].objective if self._open else np.inf
        return replace(self._best, bound=min(self._closed, least))

    def _children(self, node: _Node, dive: bool) -> list[_Node]:
        """What takes the node's place in the tree, the most promising first."""
        if node.whole is None:
            return self._solved(node)
        if not fraction_of(node.whole).any():
            self._accept(node.whole)
            self._closed = min(self._closed, node.objective)
            return []
        near, far = (_Node(node.objective, (*node.limits, k)) for k in self._split(node.whole))
        first = self._solved(near)
        if dive and first and first[0].objective - node.objective < _SLIGHT * abs(node.objective):
            return [*first, far]
        return sorted(first + self._solved(far))

    def _solved(self, node: _Node) -> list[_Node]:
        """The node with its solution, or nothing."""
        if (solution := self._solve(_limited(node.limits))).ok:
            return [_Node(solution.objective, node.limits, solution.x[self._integer])]
        if solution.condition != "infeasible":
            self._closed = min(self._closed, node.objective)
        return []

    def _accept(self, whole: np.ndarray) -> None:
        """The cost is that of exactly whole values, which a large coefficient can make higher."""
        x = np.zeros(len(self._integer))
        x[self._integer] = whole.round()
        found = self._solve(lambda program: program.fixed(self._integer, x))
        if found.ok and not found.objective >= self._best.objective:
            self._best = found

    def _split(self, whole: np.ndarray) -> list[_Limit]:
        """On the largest fractional units: a count if one is fractional, else one status.

        The nearer whole number comes first.
        """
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
        return [down, up] if value % 1 < 0.5 else [up, down]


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
