"""HiGHS, kept loaded between solves so that each starts from the last basis."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.solving import bases
from pypsa_flexoptions.solving.options import secrets_hidden
from pypsa_flexoptions.solving.presolve import Bounds, Presolve
from pypsa_flexoptions.solving.program import Basis, Program
from pypsa_flexoptions.solving.solution import NO_OPTIMUM, Solution

logger = logging.getLogger(__name__)

_CONDITIONS = {
    "kOptimal": "optimal",
    "kModelEmpty": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "infeasible_or_unbounded",
    "kTimeLimit": "time_limit",
    "kIterationLimit": "iteration_limit",
    "kSolutionLimit": "terminated_by_limit",
    "kObjectiveTarget": "terminated_by_limit",
}
_SIMPLEX = ("simplex", "choose")
METHOD_OPTIONS = {"solver", "run_crossover"}  # with either, the user has chosen the method
DEFAULT_GAP = 1e-4  # HiGHS's own
_LARGE_COST = 1e6  # HiGHS warns of any above it
_UNPERTURBED_TRIES = 5
_DEPENDENT_EQUATIONS = 1024  # a rule of HiGHS's presolve, which can take minutes and find none
_PATIENCE = 5.0  # seconds that Ctrl-C waits for HiGHS to stop
_GLANCE = 0.1  # seconds. On Windows, Ctrl-C is not seen until a wait ends.


class Highs:
    def __init__(self, options: Mapping[str, Any]) -> None:
        self.options = dict(options)
        self.target_gap: float | None = float(self.options.get("mip_rel_gap", DEFAULT_GAP))
        self._limit = float(self.options.get("time_limit", np.inf))
        self._simplex = self.options.get("solver", "choose") in _SIMPLEX
        steered = any(name.startswith("mip_") and name != "mip_rel_gap" for name in self.options)
        self.branching_time = self._limit / 2 if self._simplex and not steered else 0.0
        self._highs: Any = None
        self._loaded: tuple[Program, Presolve] | None = None
        self._held: tuple[np.ndarray, Bounds]  # the costs and bounds that are loaded
        self._deadline, self._quiet = np.inf, False

    def solve(
        self, program: Program, start: np.ndarray | None = None, spent: float | None = 0.0
    ) -> Solution:
        self._deadline = time.monotonic() + self._limit - (spent or 0.0)
        integer = bool(program.integer.any())
        fixed = (program.lower == program.upper) & (np.diff(program.hessian.indptr) == 0)
        if integer:  # a search reuses nothing, and must not disturb the basis that is kept
            presolve = Presolve(program, fixed)
            bounds = presolve.bounds(program)
            highs = self._load(program, presolve, bounds)
            if start is not None:
                size = len(presolve.free)
                highs.setSolution(size, np.arange(size, dtype=np.int32), start[presolve.free])
        else:
            presolve, bounds = self._update(program, fixed)
            highs = self._highs
        if not bounds.feasible:
            return Solution("infeasible")
        condition = self._run(highs)
        if not integer:
            condition = self._settled(highs, condition)
            self._prepare_next(highs)
        return _read(highs, condition, program, presolve, bounds)

    def basis(self) -> Basis | None:
        if self._loaded is None or not (known := self._highs.getBasis()).valid:
            return None
        return bases.unfolded(known, *self._loaded)

    def _may_choose_method(self) -> bool:
        return not self.options.keys() & METHOD_OPTIONS

    def _settled(self, highs: Any, condition: str) -> str:
        """How a continuous program ends, once the other method has had its say on a failure."""
        if _is_by_simplex(highs):
            # A basis can go bad, and the simplex can stall where interior point does not.
            if condition == "unknown":
                condition = self._run_afresh(highs)
            if condition == "unknown" and self._may_choose_method():
                condition = self._run_afresh(highs, "ipm")
            # Both stall where a linearised status can grow from nothing by a factor in each
            # snapshot. Without its perturbation of the costs, the simplex stays clear of that.
            for seed in range(_UNPERTURBED_TRIES):
                if condition == "unknown":
                    self._prefer(highs, "dual_simplex_cost_perturbation_multiplier", 0.0)
                    self._prefer(highs, "random_seed", seed)
                    condition = self._run_afresh(highs)
        elif condition in NO_OPTIMUM or (condition == "unknown" and not _has_point(highs)):
            logger.info("Interior point ended with %r. The simplex is checking that.", condition)
            if (checked := self._run_afresh(highs)) != "unknown":
                condition = checked
        return condition

    def _run_afresh(self, highs: Any, method: str = "choose") -> str:
        """Left to choose, HiGHS takes the simplex for a linear program.

        Both methods can stall on very large costs, as lost load has in won, so those are scaled.
        """
        highs.clearSolver()
        highs.setOptionValue("solver", method)
        excess = np.abs(self._held[0]).max(initial=_LARGE_COST) / _LARGE_COST
        self._prefer(highs, "user_objective_scale", -int(np.ceil(np.log2(excess))))
        if (condition := self._run(highs)) == "unknown":
            highs.clearSolver()  # or `_read` would take the point at which it stalled
        return condition

    def _prepare_next(self, highs: Any) -> None:
        """Later solves start from this one's basis, and are too many to show a log each."""
        self._quiet = True
        highs.setOptionValue("log_to_console", False)
        self._prefer(highs, "solver", "choose")
        self._prefer(highs, "user_objective_scale", 0)

    def _prefer(self, highs: Any, option: str, value: Any) -> None:
        """The user's own value wins."""
        highs.setOptionValue(option, self.options.get(option, value))

    def _update(self, program: Program, fixed: np.ndarray) -> tuple[Presolve, Bounds]:
        """Bring the loaded program up to date, or load this one in its place."""
        old = self._loaded
        related = old is not None and program.lineage[: len(old[0].lineage)] == old[0].lineage
        if old is not None and related and not program.hessian.nnz and fixed[old[1].fixed].all():
            same = program.lineage == old[0].lineage
            presolve = old[1] if same else Presolve(program, old[1].fixed)
            bounds = presolve.bounds(program)
            _change(self._highs, self._held, (program.cost[presolve.free], bounds))
            _add_rows(self._highs, presolve, bounds, len(old[1].kept))
        else:
            presolve = Presolve(program, fixed & old[1].fixed if old and related else fixed)
            bounds = presolve.bounds(program)
            basis = self._start(program, presolve, bounds, related)
            self._highs = self._load(program, presolve, bounds)
            if basis is not None:
                self._highs.setBasis(basis)
                self._prepare_next(self._highs)
            elif program.interior and not program.hessian.nnz and self._may_choose_method():
                self._highs.setOptionValue("solver", "ipm")
        self._loaded, self._held = (program, presolve), (program.cost[presolve.free], bounds)
        return presolve, bounds

    def _start(self, program: Program, presolve: Presolve, bounds: Bounds, related: bool) -> Any:
        """The best starting basis at hand, or None. A `related` program extends the loaded one."""
        if program.hessian.nnz or not self._simplex:
            return None
        if program.basis is not None:
            return bases.folded(program.basis, presolve)
        if related and (last := self.basis()) is not None:
            return bases.folded(bases.extended(last, program), presolve)
        if (stage := bases.stages(program, presolve)) is None:
            return None
        cost = program.cost[presolve.free]
        return bases.stage_by_stage(stage, cost, presolve, bounds, self._open, self._run)

    def _open(self) -> Any:
        highs = highspy.Highs()
        highs.setOptionValue("presolve_rule_off", _DEPENDENT_EQUATIONS)
        with secrets_hidden(self.options):
            for name, value in self.options.items():
                if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                    raise InputError(f"HiGHS does not accept the option {name}={value!r}.")
        return highs

    def _load(self, program: Program, presolve: Presolve, bounds: Bounds) -> Any:
        highs, free = self._open(), presolve.free
        if self._quiet and not program.integer.any():
            highs.setOptionValue("log_to_console", False)
        _accepted(highs.addVars(len(free), bounds.lower, bounds.upper), "bounds")
        _accepted(
            highs.changeColsCost(len(free), np.arange(len(free)), program.cost[free]), "costs"
        )
        if program.integer.any():  # a gap is relative to the whole cost
            highs.changeObjectiveOffset(
                float(program.cost[presolve.fixed] @ program.lower[presolve.fixed])
            )
        _add_rows(highs, presolve, bounds, 0)
        if (whole := np.flatnonzero(program.integer[free])).size:
            highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
        if program.hessian.nnz:
            half = sparse.tril(program.hessian[free][:, free], format="csc")
            triangular = int(highspy.HessianFormat.kTriangular)
            squares = half.nnz, triangular, half.indptr, half.indices, half.data
            _accepted(highs.passHessian(len(free), *squares), "quadratic costs")
        return highs

    def _run(self, highs: Any) -> str:
        """In a thread of its own, so that Ctrl-C works and `threads` can differ between solves."""
        left = max(self._deadline - time.monotonic(), 0.0)
        highs.setOptionValue("time_limit", highs.getRunTime() + left)
        ended = threading.Event()

        def run() -> None:
            try:
                highs.run()
            finally:
                ended.set()

        try:
            threading.Thread(target=run, daemon=True).start()
            while not ended.wait(_GLANCE):
                pass
        except BaseException:
            highs.HandleUserInterrupt = True  # only now, for it calls Python in every iteration
            highs.cancelSolve()
            ended.wait(_PATIENCE)
            raise
        return _CONDITIONS.get(highs.getModelStatus().name, "unknown")


def _is_by_simplex(highs: Any) -> bool:
    asked = highs.getOptionValue("solver")[1]
    return asked in _SIMPLEX and highs.getInfo().ipm_iteration_count <= 0


def _has_point(highs: Any) -> bool:
    """Interior point without crossover often ends short of HiGHS's own test of optimality.

    PyPSA takes such a solution, and so do we.
    """
    found = highs.getSolution()
    return highs.getInfo().ipm_iteration_count > 0 and found.value_valid and found.dual_valid


def _accepted(status: Any, what: str) -> None:
    """HiGHS says that it refuses data only in the status, and would solve without that data."""
    if status == highspy.HighsStatus.kError:
        raise InputError(
            f"HiGHS refused the model's {what}: one is beyond its options `large_matrix_value` or "
            '`infinite_bound`, or is no number. Look for an "unlimited" capacity or cost, such as '
            "the `p_nom` of a committable unit, and make it smaller."
        )


def _change(highs: Any, old: tuple[np.ndarray, Bounds], new: tuple[np.ndarray, Bounds]) -> None:
    """Only what differs, which between two steps or two branches is little."""
    (cost, was), (new_cost, now), rows = old, new, len(old[1].row_lower)
    if (at := np.flatnonzero(cost != new_cost)).size:
        _accepted(highs.changeColsCost(len(at), at, new_cost[at]), "costs")
    if (at := np.flatnonzero((was.lower != now.lower) | (was.upper != now.upper))).size:
        _accepted(highs.changeColsBounds(len(at), at, now.lower[at], now.upper[at]), "bounds")
    moved = (was.row_lower != now.row_lower[:rows]) | (was.row_upper != now.row_upper[:rows])
    if (at := np.flatnonzero(moved)).size:
        limits = now.row_lower[at], now.row_upper[at]
        _accepted(highs.changeRowsBounds(len(at), at, *limits), "bounds")


def _array(values: list[float]) -> np.ndarray:
    return np.fromiter(values, float, len(values))


def _add_rows(highs: Any, presolve: Presolve, bounds: Bounds, first: int) -> None:
    if count := len(presolve.kept) - first:
        new, rows = presolve.matrix[first:], (bounds.row_lower[first:], bounds.row_upper[first:])
        status = highs.addRows(count, *rows, new.nnz, new.indptr, new.indices, new.data)
        _accepted(status, "coefficients")


def _read(
    highs: Any, condition: str, program: Program, presolve: Presolve, bounds: Bounds
) -> Solution:
    info, integer = highs.getInfo(), program.integer[presolve.free].any()
    incumbent = integer and info.primal_solution_status == highspy.kSolutionStatusFeasible
    if not (condition == "optimal" or incumbent or (condition == "unknown" and _has_point(highs))):
        return Solution(condition)
    found = highs.getSolution()
    x = presolve.primal(program, bounds.hold(_array(found.col_value)))
    objective = float(program.costs(x).sum())
    if integer:
        return Solution(condition, x, objective=objective, bound=info.mip_dual_bound)
    duals = presolve.duals(program, bounds, _array(found.row_dual), _array(found.col_dual))
    return Solution(condition, x, duals, objective, objective)
