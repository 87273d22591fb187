"""Any solver that linopy knows, and the choice between that route and driving HiGHS directly."""

from __future__ import annotations

import inspect
import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.solving.coarse import Coarse
from pypsa_flexoptions.solving.highs import METHOD_OPTIONS, Highs
from pypsa_flexoptions.solving.lazy import Lazy, route
from pypsa_flexoptions.solving.options import secrets_hidden, sets_crossover, time_limits
from pypsa_flexoptions.solving.presolve import Presolve
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.solution import NO_OPTIMUM, Solution, Solver
from pypsa_flexoptions.solving.squares import WithSquares, refusal_of_integers
from pypsa_flexoptions.solving.unlimited import WithoutHugeBounds

logger = logging.getLogger(__name__)

_LINOPY_KEYWORDS = set(inspect.signature(linopy.Model.solve).parameters)
_FOR_LINOPY = _LINOPY_KEYWORDS - {"log_fn", "progress"}
_SILENCE: dict[str, dict[str, Any]] = {
    "highs": {"output_flag": False},
    "gurobi": {"OutputFlag": 0},
    "xpress": {"outputlog": 0},
}
_SIMPLEX: dict[str, dict[str, Any]] = {
    "highs": {"solver": "simplex"},
    "gurobi": {"Method": 1},
    "cplex": {"lpmethod": 2},
    "xpress": {"lpflags": 1, "defaultalg": 2},
}
# What Gurobi, CPLEX and SCIP say when linopy asks them for a solution that they have not found.
_NONE_FOUND = ("Unable to retrieve attribute", "No solution exists", "Without a solution")
_WHOLE_SECONDS = {"maxtime", "tmlim"}
_TAKEN = ("optimal", "unknown", "suboptimal")  # interior point without crossover ends in any
_INTERIOR_GAP = 1e-3  # between such a solution's cost and what its duals prove
_NO_QUADRATIC = {"cbc", "glpk"}
_NO_INTEGER_QUADRATIC = {"highs", "cbc", "glpk"}


@dataclass(frozen=True)
class SolverChoice:
    """A solver's name, and keywords as `linopy.Model.solve` takes them."""

    name: str
    keywords: Mapping[str, Any] = field(repr=False)  # they may hold a licence
    began: float | None = None  # if set, one time limit covers all solves from then on
    _by_task: dict[object, Solver] = field(default_factory=dict, compare=False)
    _warned: set[str] = field(default_factory=set, compare=False)

    @classmethod
    def silent(cls, name: str, options: Mapping[str, Any] | None) -> SolverChoice:
        """For the many solves of real time and studies, whose logs nobody asked for."""
        if name not in linopy.available_solvers:
            raise InputError(
                f"The solver {name!r} is not installed. Choose from "
                f"{list(linopy.available_solvers)}."
            )
        return cls(name, {**_SILENCE.get(name, {}), **(options or {})})

    def for_preparation(self) -> SolverChoice:
        """With the same options, and no log."""
        keywords = {k: v for k, v in self.keywords.items() if k != "log_fn"}
        return replace(self, keywords=keywords | _SILENCE.get(self.name, {}), _by_task={})

    def check(self, program: Program) -> None:
        """Refuse a program that this solver cannot solve."""
        if program.integer.any() and program.hessian.nnz:
            self.check_integers_with_squares()

    def check_integers_with_squares(self) -> None:
        if self.name in _NO_INTEGER_QUADRATIC:
            raise refusal_of_integers(self.name)

    def for_task(self, task: object) -> Solver:
        """The same solver each time, so that a task's programs start from the last basis."""
        if task not in self._by_task:
            self._by_task[task] = self.open()
        return self._by_task[task]

    @property
    def drives_highs(self) -> bool:
        """Asking for problem or solution files takes linopy's route."""
        others = {k: v for k, v in self.keywords.items() if k in _FOR_LINOPY and v}
        return self.name == "highs" and others in ({}, {"io_api": "direct"})

    @property
    def keeps_basis(self) -> bool:
        """Whether each solve goes on from where the last one ended."""
        return self.drives_highs and self.keywords.get("solver", "choose") in ("simplex", "choose")

    def after_large_change(self, program: Program) -> Program:
        """Among many stores, interior point from nothing beats the simplex from the last basis."""
        if self.keywords.keys() & METHOD_OPTIONS or route(program) != "interior":
            return program
        return replace(program, lineage=(object(),))

    def open(self) -> Solver:
        """A new solver."""
        solver: Solver = WithoutHugeBounds(_ThroughLinopy(self))
        if self.drives_highs:
            options = {k: v for k, v in self.keywords.items() if k not in _LINOPY_KEYWORDS}
            if log := self.keywords.get("log_fn"):
                options["log_file"] = str(log)
            solver = WithSquares(Lazy(lambda: WithoutHugeBounds(Highs(options))), self.name)
        elif self.name in _NO_QUADRATIC:
            solver = WithSquares(solver, self.name)
        solver = Coarse(solver)
        return solver if self.began is None else _OnTheClock(solver, self.began)

    def stand_in(self) -> Solver:
        """HiGHS under the same time limit, for a program that this solver gave no prices for."""
        if self.name not in self._warned:
            self._warned.add(self.name)
            logger.warning(
                "The duals from %r do not prove its solution optimal, so they are no prices. HiGHS "
                "solves such programs again, which can take long for a large one.",
                self.name,
            )
        limits = [abs(float(self.keywords[name])) for name in time_limits(self.keywords)]
        return SolverChoice.silent("highs", {"time_limit": min(limits, default=np.inf)}).open()

    def run(
        self, solve: Callable[..., tuple[str, str]], spent: float, method: Mapping[str, Any] = {}
    ) -> tuple[str, str]:
        """Call a linopy model's `solve` with what is left of a time limit, and say how it ended."""
        keywords = {**self.keywords, **method}
        limits = time_limits(keywords)
        for name in limits:
            left = max(abs(float(keywords[name])) - spent, 0.0)
            keywords[name] = max(round(left), 1) if name.lower() in _WHOLE_SECONDS else left
        began = time.monotonic()
        try:
            with secrets_hidden(keywords):
                status, condition = solve(self.name, **keywords)
        except Exception as error:  # each solver has errors of its own
            if not any(words in str(error) for words in _NONE_FOUND):
                raise
            status = "warning"
            condition = "terminated_by_limit"
        # linopy has other words for it too, and for CPLEX and GLPK one of them is "infeasible".
        is_late = any(time.monotonic() - began >= keywords[name] for name in limits)
        return status, "time_limit" if is_late and condition != "optimal" else condition


class _OnTheClock:
    def __init__(self, solver: Solver, began: float) -> None:
        self._solver, self._began = solver, began
        self.target_gap, self.branching_time = solver.target_gap, solver.branching_time

    def solve(
        self, program: Program, start: np.ndarray | None = None, spent: float | None = 0.0
    ) -> Solution:
        return self._solver.solve(
            program, start, None if spent is None else time.monotonic() - self._began
        )

    def basis(self) -> None:
        return None


@dataclass
class _ThroughLinopy:
    choice: SolverChoice
    target_gap: float | None = None
    branching_time: float = 0.0  # each node would start from nothing

    def solve(
        self, program: Program, start: np.ndarray | None = None, spent: float | None = 0.0
    ) -> Solution:
        """The solver gets limits on one variable as its bounds, which are far fewer rows."""
        presolve = Presolve(program, np.zeros(len(program.cost), bool))
        if not (bounds := presolve.bounds(program)).feasible:
            return Solution("infeasible")
        folded = replace(
            program,
            matrix=presolve.matrix,
            **{
                name: getattr(bounds, name) for name in ("lower", "upper", "row_lower", "row_upper")
            },
        )
        began = time.monotonic()

        def so_far() -> float:
            return (spent or 0.0) + time.monotonic() - began

        found = self._solve(folded, spent or 0.0, {})
        simplex = None if program.integer.any() else _SIMPLEX.get(self.choice.name)
        if found.condition in NO_OPTIMUM and simplex:  # it may be interior point's word alone
            found = self._solve(folded, so_far(), simplex)
        if found.ok:
            found = replace(found, x=bounds.hold(found.x))
        if not found.duals.size:
            return found
        reduced_costs = program.cost + program.hessian @ found.x - found.duals @ folded.matrix
        duals = presolve.duals(program, bounds, found.duals, reduced_costs)
        gap = _INTERIOR_GAP if sets_crossover(self.choice.keywords) else 0.0
        if _are_prices(program, found.x, duals, gap):
            return replace(found, duals=duals)
        return self.choice.stand_in().solve(program, None, so_far())

    def _solve(self, program: Program, spent: float, method: Mapping[str, Any]) -> Solution:
        model = linopy.Model()
        label = _add_columns(model, program)
        groups = _add_rows(model, program, label)
        _add_objective(model, program, label)
        try:
            status, condition = self.choice.run(model.solve, spent, method)
            own_words = getattr(getattr(model.solver, "status", None), "legacy_status", "")
            if "time limit" in str(own_words):  # CPLEX may count processor time
                condition = "time_limit"
            return self._read(model, program, label, groups, status, condition)
        finally:
            model.solver = None  # which frees its licence

    def _read(
        self,
        model: linopy.Model,
        program: Program,
        label: np.ndarray,
        groups: dict[str, np.ndarray],
        status: str,
        condition: str,
    ) -> Solution:
        integer = program.integer.any()
        if status != "ok" or not (integer or condition in _TAKEN):
            return Solution(condition)
        x = np.concatenate([v.solution.to_numpy() for _, v in model.variables.items()])[label]
        # A column without a cost or a row is left out of the solver's file.
        unused = (program.cost == 0) & (np.bincount(program.matrix.indices, minlength=len(x)) == 0)
        x = np.where(unused & np.isnan(x), np.clip(0.0, program.lower, program.upper), x)
        objective = float(program.costs(x).sum())
        if not np.isfinite([objective, model.objective.value or 0.0]).all():
            return Solution(condition)
        if integer:
            bound = getattr(getattr(model.solver, "report", None), "dual_bound", None)
            if bound is None and self.choice.name == "scip":
                bound = model.solver_model.getDualbound()
            return Solution(
                condition, x, objective=objective, bound=np.nan if bound is None else bound
            )
        duals = np.zeros(len(program.row_lower))
        for name, rows in groups.items():
            duals[rows] += np.asarray(model.constraints[name].data.get("dual", np.nan))
        return Solution(condition, x, duals, objective, objective)

    def basis(self) -> None:
        return None


def _are_prices(program: Program, x: np.ndarray, duals: np.ndarray, gap: float) -> bool:
    """Whether the duals prove `x` optimal, but for the share `gap` of its costs.

    SCIP's, for one, are zero for rows that it presolved.
    """
    matrix = program.matrix
    activity = matrix @ x
    excess = np.maximum(program.row_lower - activity, activity - program.row_upper)
    if not np.isfinite(duals).all() or (excess > 1e-3 * (1 + abs(matrix) @ np.abs(x))).any():
        return False
    gradient = program.cost + program.hessian @ x
    size = np.abs(gradient) + abs(matrix).T @ np.abs(duals)
    unproven = 0.0
    for dual, scale, value, lower, upper in (
        (gradient - matrix.T @ duals, size, x, program.lower, program.upper),
        (duals, 0.0, activity, program.row_lower, program.row_upper),
    ):
        slack = np.where(dual > 0, value - lower, upper - value)
        off = (np.abs(dual) > 1e-3 * (1 + scale)) & (slack > 1e-3 * (1 + np.abs(value)))
        unproven += np.abs(dual[off]) @ slack[off]
    return bool(unproven <= gap * np.abs(program.costs(x)).sum())


def _add_columns(model: linopy.Model, program: Program) -> np.ndarray:
    """Returns each column's label in the model."""
    label = np.zeros(len(program.cost), int)
    for name, whole in (("continuous", False), ("integer", True)):
        columns = pd.Index(np.flatnonzero(program.integer == whole), name=f"{name}_column")
        if columns.size:
            lower, upper = (pd.Series(b[columns], columns) for b in (program.lower, program.upper))
            variable = model.add_variables(lower, upper, coords=[columns], name=name, integer=whole)
            label[columns] = variable.labels.to_numpy()
    return label


def _add_rows(model: linopy.Model, program: Program, label: np.ndarray) -> dict[str, np.ndarray]:
    """Rows go in groups of like length, because linopy pads each group to its longest."""
    length = np.diff(program.matrix.indptr)
    size = np.ceil(np.log2(np.maximum(length, 1))).astype(int)
    equal = program.row_lower == program.row_upper
    groups = {}
    for kind, (sign, bound, applies) in enumerate(
        [
            ("=", program.row_lower, equal),
            (">=", program.row_lower, ~equal),
            ("<=", program.row_upper, ~equal),
        ]
    ):
        applies = applies & np.isfinite(bound) & (length > 0)
        for bucket in np.unique(size[applies]):
            name = f"rows_{kind}_{bucket}"
            groups[name] = rows = np.flatnonzero(applies & (size == bucket))
            lhs = as_expression(model, program.matrix[rows], label)
            model.add_constraints(lhs, sign, xr.DataArray(bound[rows], lhs.const.coords), name=name)
    return groups


def _add_objective(model: linopy.Model, program: Program, label: np.ndarray) -> None:
    dense_row = sparse.csr_array((program.cost, np.arange(len(label)), [0, len(label)]))
    objective = as_expression(model, dense_row, label).sum()
    if program.hessian.nnz:
        curved = np.flatnonzero(np.diff(program.hessian.indptr))
        own = as_expression(model, sparse.eye_array(len(label), format="csr")[curved], label)
        objective = (
            own * as_expression(model, program.hessian[curved] / 2, label)
        ).sum() + objective
    model.add_objective(objective)


def as_expression(
    model: linopy.Model, matrix: sparse.csr_array, label: np.ndarray
) -> linopy.LinearExpression:
    length = np.diff(matrix.indptr)
    filled = np.arange(length.max()) < length[:, None]
    coeffs, variables = np.zeros(filled.shape), np.full(filled.shape, -1)
    coeffs[filled], variables[filled] = matrix.data, label[matrix.indices]
    dims = ("row", "_term")
    data = {"coeffs": (dims, coeffs), "vars": (dims, variables)}
    return linopy.LinearExpression(xr.Dataset(data, {"row": np.arange(len(length))}), model)
