"""Gurobi, kept loaded between solves so that added rows and changed bounds need no new model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.solution import Solution

_CONDITIONS = {  # by Gurobi's status code
    2: "optimal",
    3: "infeasible",
    4: "infeasible_or_unbounded",
    5: "unbounded",
    7: "iteration_limit",
    8: "terminated_by_limit",
    9: "time_limit",
    10: "terminated_by_limit",
    13: "suboptimal",
    15: "terminated_by_limit",
}


class Gurobi:
    target_gap: float | None = None  # its own search is better than a start of ours
    branching_time = 0.0

    def __init__(self, options: Mapping[str, Any], env: Any = None) -> None:
        self._options, self._env = dict(options), env
        limits = [v for k, v in options.items() if k.lower() == "timelimit"]
        self._limit = float(limits[0]) if limits else np.inf
        self._lineage: tuple[object, ...] | None = None
        self._model: Any = None

    def solve(
        self, program: Program, start: np.ndarray | None = None, spent: float | None = 0.0
    ) -> Solution:
        if self._lineage is None or program.lineage[: len(self._lineage)] != self._lineage:
            self._open(len(program.cost))
        self._lineage, model, x = program.lineage, self._model, self._x
        self._update_rows(program)
        x.LB, x.UB, x.VType = program.lower, program.upper, np.where(program.integer, "I", "C")
        model.setMObjective(program.hessian / 2 if program.hessian.nnz else None, program.cost, 0.0)
        model.Params.TimeLimit = max(self._limit - (spent or 0.0), 0.0)
        model.optimize()
        condition, integer = _CONDITIONS.get(model.Status, "unknown"), program.integer.any()
        if not integer:  # later solves are too many to show a log each
            model.Params.LogToConsole = 0
        if not model.SolCount or not (integer or condition == "optimal"):
            return Solution(condition)
        objective = float(program.costs(x.X).sum())
        if integer:
            return Solution(condition, x.X, objective=objective, bound=model.ObjBound)
        duals = np.zeros(len(program.role))
        for rows, _, constraints in self._sides:
            duals[rows] += constraints.Pi
        return Solution(condition, x.X, duals, objective, objective)

    def basis(self) -> None:
        return None

    def _open(self, size: int) -> None:
        import gurobipy

        quiet, env = self._model is not None, self._env
        if env is None or isinstance(env, dict):
            silence = {k: v for k, v in self._options.items() if k.lower() == "outputflag"}
            self._env = env = gurobipy.Env(params={**silence, **(env or {})})
        self._model = gurobipy.Model(env=env)
        if quiet:
            self._model.Params.LogToConsole = 0
        for name, value in self._options.items():
            try:
                self._model.setParam(name, value)
            except gurobipy.GurobiError as error:
                raise InputError(f"Gurobi does not accept the option {name}={value!r}.") from error
        self._x = self._model.addMVar(size)
        # Gurobi's rows have one side: for some, their positions, that side, and its rows.
        self._sides: list[tuple[np.ndarray, int, Any]] = []
        self._loaded = np.zeros((2, 0), bool)

    def _update_rows(self, program: Program) -> None:
        """Each side of a row is loaded when it first has a bound. Presolve joins them again."""
        bounds = np.array([program.row_lower, program.row_upper])
        loaded = np.pad(self._loaded, ((0, 0), (0, bounds.shape[1] - self._loaded.shape[1])))
        for side, sense in enumerate("><"):
            if (rows := np.flatnonzero(np.isfinite(bounds[side]) & ~loaded[side])).size:
                added = self._model.addMConstr(
                    program.matrix[rows], self._x, sense, bounds[side, rows]
                )
                self._sides.append((rows, side, added))
        self._loaded = loaded | np.isfinite(bounds)
        for rows, side, constraints in self._sides:
            constraints.RHS = bounds[side, rows]
