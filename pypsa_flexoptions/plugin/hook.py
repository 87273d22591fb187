"""What makes `n.optimize()` clear the stored design, on one network and without patching PyPSA."""

from __future__ import annotations

import inspect
import json
import logging
import time
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from linopy import constants
from pypsa import Network
from pypsa.common import as_index
from scipy import sparse

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.checks.adequacy import market_remarks, percentile_remarks
from pypsa_flexoptions.checks.overloads import warn_of_overloads
from pypsa_flexoptions.day_ahead.build import build_day_ahead
from pypsa_flexoptions.day_ahead.duals import folded_duals
from pypsa_flexoptions.day_ahead.energy_limits import priced_alone
from pypsa_flexoptions.day_ahead.exercise import with_exercise
from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.day_ahead.sellers import Earlier
from pypsa_flexoptions.design.assumed import fit_spreads
from pypsa_flexoptions.design.bidding_zones import check_grid_is_fixed
from pypsa_flexoptions.design.design import AbsentProduct, Design
from pypsa_flexoptions.design.market import Market, read_market
from pypsa_flexoptions.errors import InputError, Problems, SolveError
from pypsa_flexoptions.families import PREFIX, RESERVE, transmission_losses
from pypsa_flexoptions.operation.dispatch import Dispatch
from pypsa_flexoptions.operation.opening import leaving_for_later
from pypsa_flexoptions.operation.outages import Outages
from pypsa_flexoptions.operation.planning import solve_plan
from pypsa_flexoptions.operation.reserve_energy import with_reserve_energy
from pypsa_flexoptions.operation.steering import Window
from pypsa_flexoptions.operation.zonal import zonal
from pypsa_flexoptions.plugin import fingerprint
from pypsa_flexoptions.plugin import stored_results as stored
from pypsa_flexoptions.plugin.building import as_program
from pypsa_flexoptions.plugin.stored_design import has_design, load_design, store_design
from pypsa_flexoptions.products import Product
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.progress import heartbeat
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.solving.solvers import SolverChoice, as_expression
from pypsa_flexoptions.solving.widening import plans_long
from pypsa_flexoptions.stages import market_day
from pypsa_flexoptions.stages.auction import with_delivery
from pypsa_flexoptions.stages.stage import Day, Position, run
from pypsa_flexoptions.system.grid import PowerFlow
from pypsa_flexoptions.system.kinds import has_fleets
from pypsa_flexoptions.system.periods import in_its_period, period_remarks
from pypsa_flexoptions.system.system import check_network
from pypsa_flexoptions.system.tables import NOMINAL

logger = logging.getLogger(__name__)

# What a model was built from. These are among its parameters, so that its copies have them too.
_INPUTS, _BUILD = PREFIX + "inputs", PREFIX + "build"
_ADDED = PREFIX + "added_while_solving"
_NO_PRICES = "replaces the objective, so its duals are no prices"


@dataclass
class _Clearing:
    """What a model needs to be cleared, and its last solution until that is recorded."""

    network: weakref.ref[Network]
    market: Market
    layout: Layout
    power_flow: PowerFlow
    earlier: Earlier | None
    solved: tuple[Market, Position] | None = None  # the market with its plan


_clearings: weakref.WeakKeyDictionary[linopy.Model, _Clearing] = weakref.WeakKeyDictionary()


class MarketAccessor(_pypsa.Accessor):
    """`n.optimize` for a network with a design."""

    product: Product | None = None  # which a stored design can only name

    def __call__(self, *args: Any, **kwargs: Any) -> tuple[str, str]:
        _warn_of_period(self.network, *args, **kwargs)
        return self._optimize(*args, **kwargs)

    @in_its_period
    def _optimize(self, *args: Any, **kwargs: Any) -> tuple[str, str]:
        n, call = self.network, inspect.signature(super().__call__).bind(*args, **kwargs)
        if has_design(n) and not any(
            n.c[c].static[f"{x}_extendable"].any() for c, x in NOMINAL.items()
        ):
            # There is no constant, so PyPSA need not warn that its default will change.
            call.arguments.setdefault("include_objective_constant", False)
        return super().__call__(*call.args, **call.kwargs)

    @in_its_period
    def optimize_with_rolling_horizon(self, *args: Any, **kwargs: Any) -> Network:
        if has_design(self.network) and load_design(self.network).rules.bidding_zones is not None:
            logger.warning(
                "Each window is redispatched from the market's schedule, so a start for the grid "
                "is paid again in each. `compare` carries redispatch from day to day."
            )
        return super().optimize_with_rolling_horizon(*args, **kwargs)

    @in_its_period
    def optimize_security_constrained(self, *args: Any, **kwargs: Any) -> tuple[str, str]:
        return super().optimize_security_constrained(*args, **kwargs)

    def create_model(self, *args: Any, **kwargs: Any) -> linopy.Model:
        _warn_of_period(self.network, *args, **kwargs)
        return self._create_model(*args, **kwargs)

    @in_its_period
    def _create_model(self, *args: Any, **kwargs: Any) -> linopy.Model:
        n = self.network
        if not has_design(n):
            return super().create_model(*args, **kwargs)
        call = inspect.signature(super().create_model).bind(*args, **kwargs)
        given = call.arguments
        if "multi_investment_periods" in given:
            given["multi_investment_periods"] = False  # a single one stands in ordinary columns
        if has_fleets(n) and not given.get("linearized_unit_commitment"):
            logger.warning(
                "Each plant is switched on and off as a whole. If one stands for a fleet, pass "
                "`linearized_unit_commitment=True`."
            )
        check_network(n)
        market = read_market(n, _fitted_design(n), as_index(n, given.get("snapshots"), "snapshots"))
        if isinstance(product := market.rules.product, AbsentProduct):
            product.refuse()
        model = _pypsa.build(n, super().create_model, *call.args, **call.kwargs)
        _attach(n, market, given.get("transmission_losses", False))
        return model

    @in_its_period
    def solve_model(self, *args: Any, **kwargs: Any) -> tuple[str, str]:
        n = self.network
        if has_design(n) and (model := _pypsa.attached_model(n)) is not None:
            extra_functionality(n, model.parameters["snapshots"].to_index())
        return super().solve_model(*args, **kwargs)

    @in_its_period
    def assign_solution(self) -> None:
        with _pypsa.without_remarks_on(PREFIX, RESERVE):
            super().assign_solution()

    @in_its_period
    def assign_duals(self, assign_all_duals: bool = False) -> None:
        with _pypsa.without_remarks_on(PREFIX, RESERVE):
            super().assign_duals(assign_all_duals)

    @in_its_period
    def optimize_transmission_expansion_iteratively(
        self, *args: Any, **kwargs: Any
    ) -> tuple[str, str]:
        """PyPSA ends it with a solve on fixed branches, and then makes them extendable again."""
        status, condition = super().optimize_transmission_expansion_iteratively(*args, **kwargs)
        if has_design(self.network) and status == "ok":
            stored.restate(self.network)
        return status, condition

    def optimize_and_run_non_linear_powerflow(self, *args: Any, **kwargs: Any) -> Any:
        self._refuse(
            "optimize_and_run_non_linear_powerflow",
            "overwrites the schedule that the awards belong to",
        )
        return super().optimize_and_run_non_linear_powerflow(*args, **kwargs)

    def optimize_mga(self, *args: Any, **kwargs: Any) -> Any:
        self._refuse("optimize_mga", _NO_PRICES)
        return super().optimize_mga(*args, **kwargs)

    def optimize_mga_in_direction(self, *args: Any, **kwargs: Any) -> Any:
        self._refuse("optimize_mga_in_direction", _NO_PRICES)
        return super().optimize_mga_in_direction(*args, **kwargs)

    def optimize_mga_in_multiple_directions(self, *args: Any, **kwargs: Any) -> Any:
        self._refuse("optimize_mga_in_multiple_directions", _NO_PRICES)
        return super().optimize_mga_in_multiple_directions(*args, **kwargs)

    def _refuse(self, workflow: str, reason: str) -> None:
        if has_design(self.network):
            raise InputError(
                f"`n.optimize.{workflow}` is not supported with a market design: it {reason}. Run "
                "it on a copy, after `remove_design`."
            )

    @in_its_period
    def post_processing(self) -> None:
        n, clearing = self.network, _clearings.get(self.network.model)
        if clearing is None or clearing.solved is None:
            return super().post_processing()
        market, position = clearing.solved
        clearing.solved = None
        with _loads_at(n, market, position.awards.schedule):
            super().post_processing()
        _record(n, market, position, clearing.power_flow)


class MarketModel(linopy.Model):
    """A model whose `solve` ends with prices, whichever way PyPSA or the user calls it."""

    __slots__ = ()

    def solve(self, solver_name: str | None = None, **keywords: Any) -> tuple[str, str]:  # type: ignore[override]
        clearing = _clearings.get(self)
        if clearing is None or (n := clearing.network()) is None:
            raise InputError("This copy of a market model needs `n.optimize.solve_model()`.")
        return in_its_period(self._solve)(n, clearing, solver_name, keywords)

    def _solve(
        self, n: Network, clearing: _Clearing, solver_name: str | None, keywords: dict[str, Any]
    ) -> tuple[str, str]:
        _check_current(n, self)
        if not np.isin(self[PREFIX + "constant"].labels, self.objective.vars).all():
            raise InputError(
                "The model's objective was replaced, as in an MGA run, so its duals would not be "
                "prices. Add to the objective instead, or call `remove_design(n)` first."
            )
        choice = SolverChoice(
            solver_name or linopy.available_solvers[0], keywords, time.monotonic()
        )
        if _ADDED in self.constraints:
            self.remove_constraints(_ADDED)
        if _ADDED in self.variables:
            self.remove_variables(_ADDED)
        market, layout = clearing.market, clearing.layout
        program = leaving_for_later(as_program(self, market, choice), market.system.energy_limits)
        program = with_exercise(program, market, layout)
        stored.mark_failed(n, market.snapshots)
        clearing.solved = None
        self.reset_solution()
        try:
            with heartbeat(lambda: "still clearing the day-ahead market"):
                day = _planned_day(program, clearing, choice)
                position = run(market_day.day_ahead(market.rules), day, Position(day.program))
        except SolveError as error:
            solution = Solution(error.condition)
        else:
            clearing.solved = day.market, position
            duals = folded_duals(position.program, position.solution.duals, market, layout)
            solution = replace(position.solution, duals=duals)
        is_whole = not len(self.variables.sos) and market.bidding_zones is None  # in the model
        if solution.condition.startswith("infeasible") and is_whole:
            self._add_rows_of(with_reserve_energy(with_delivery(program, market), market.system))
            # That leaves the solver which can explain why.
            choice.run(super().solve, time.monotonic() - (choice.began or 0.0))
        with _pypsa.quiet("linopy.constants") if solution.ok else nullcontext():
            return self.assign_result(self._result(solution, choice.name))

    def _add_rows_of(self, program: Program) -> None:
        """The rows that were added to the model's for solving, and the columns that they need."""
        labels = self.variables.label_index.vlabels
        rows = slice(len(self.constraints.label_index.clabels), None)
        if (extra := pd.RangeIndex(len(labels), len(program.cost), name="column")).size:
            lower, upper = (pd.Series(b[extra], extra) for b in (program.lower, program.upper))
            labels = np.r_[labels, self.add_variables(lower, upper, [extra], _ADDED).labels]
        both = sparse.csr_array(sparse.vstack([program.matrix[rows], -program.matrix[rows]]))
        bound = np.r_[program.row_upper[rows], -program.row_lower[rows]]
        if (kept := np.isfinite(bound) & (np.diff(both.indptr) > 0)).any():
            lhs = as_expression(self, both[kept], labels)
            self.add_constraints(
                lhs, "<=", xr.DataArray(bound[kept], lhs.const.coords), name=_ADDED
            )

    def _result(self, solution: Solution, solver_name: str) -> constants.Result:
        status = constants.Status.process("ok" if solution.ok else "warning", solution.condition)
        if not solution.ok:
            return constants.Result(status, solver_name=solver_name)
        by_label = []
        for group, labels, values in (
            (self.variables, self.variables.label_index.vlabels, solution.x),
            (self.constraints, self.constraints.label_index.clabels, solution.duals),
        ):
            by_label.append(np.full(max(item.range[1] for _, item in group.items()), np.nan))
            by_label[-1][labels] = values[: len(labels)]
        found = constants.Solution(by_label[0], by_label[1], solution.objective)
        return constants.Result(status, found, solver_name=solver_name)


def arm(n: Network, product: Product) -> None:
    if not isinstance(n.optimize, MarketAccessor):
        n.optimize = MarketAccessor(n)
    n.optimize.product = product


def drop_market_model(n: Network) -> None:
    """A model that was built for an earlier design must not be solved for a new one."""
    if (model := _pypsa.attached_model(n)) is not None and _has_market(model):
        _pypsa.drop_model(n)


def extra_functionality(n: Network, snapshots: Sequence | pd.Index) -> None:
    """Add the stored design to `n.model`, for workflows that pass PyPSA their own callback.

    It does nothing to a model that has the design already.

    Args:
        n: A network with a stored design, and a model that PyPSA has built.
        snapshots: Those of the model.

    Examples:
        >>> n = fo.examples.paper()
        >>> n.optimize(extra_functionality=fo.extra_functionality, log_to_console=False)
        ('ok', 'optimal')
    """
    if n.model not in _clearings:
        if len(n.periods) == 1:
            raise InputError(
                "With an investment period, call `add_flexibility_options(n)` before "
                "`n.optimize()`. The design cannot be added to a model that was built without it."
            )
        if _has_market(n.model):
            _check_current(n, n.model)
        else:
            _pypsa.claim_built_rows(n)
        market = read_market(n, _fitted_design(n), as_index(n, snapshots, "snapshots"))
        _attach(n, market, transmission_losses(n.model))
        arm(n, market.rules.product)


def _warn_of_period(
    n: Network, snapshots: Any = None, multi_investment_periods: bool = False, *_: Any, **__: Any
) -> None:
    if not multi_investment_periods and (remarks := list(period_remarks(n))):
        logger.warning(
            "With a market design, the investment period counts as it does under "
            "`multi_investment_periods=True`: %s. Pass that if you mean it, or else change these.",
            "; ".join(remarks),
        )


def _fitted_design(n: Network) -> Design:
    """A design that was added to several periods gets its assumed errors once one is left."""
    if not (design := load_design(n)).spreads:
        design = replace(design, spreads=fit_spreads(n, design, Problems()))
        store_design(n, design)
    return design


def _has_market(model: linopy.Model) -> bool:
    return PREFIX + "constant" in model.variables


def _check_current(n: Network, model: linopy.Model) -> None:
    """The market is read from the network, so the model must still be that network's."""
    built_from = model.parameters[_INPUTS].to_numpy()
    snapshots = model.parameters["snapshots"].to_index()
    comparable = has_design(n) and snapshots.isin(n.snapshots).all()
    if not (
        comparable and fingerprint.agree(built_from, fingerprint.of_inputs(n, snapshots)).all()
    ):
        raise InputError(
            "The network has changed since its model was built. Make all changes first, then call "
            "`n.optimize()` or `n.optimize.create_model()`."
        )


def _attach(n: Network, market: Market, losses: Any) -> None:
    model = n.model
    if market.bidding_zones is not None:
        check_grid_is_fixed(n, market.grid)
    if _has_market(model):  # a copy
        layout, earlier = Layout(model, market), stored.read_earlier(n, market)
    else:
        if type(losses) is int and losses:
            losses = {"mode": "tangents", "segments": losses}
        build = {
            "linearized_unit_commitment": _pypsa.is_linearized(n),
            "transmission_losses": losses or False,
        }
        stored.forget_outdated(n, market.snapshots, build)
        earlier = stored.read_earlier(n, market)
        layout = build_day_ahead(model, market, earlier)
        for remark in percentile_remarks(market, layout.percentiles) + market_day.remarks(market):
            logger.warning(remark)
        model.parameters[_INPUTS] = "position", fingerprint.of_inputs(n, market.snapshots)
        model.parameters[_BUILD] = json.dumps(build, default=lambda number: number.item())
    model.__class__ = MarketModel
    _clearings[model] = _Clearing(
        weakref.ref(n), market, layout, PowerFlow(n, market.grid), earlier
    )


def _planned_day(program: Program, clearing: _Clearing, choice: SolverChoice) -> Day:
    """With a price for the energy limits that need one. The plan also guesses capacities."""
    market, guess = clearing.market, None
    can_start_warm = choice.keeps_basis and not market.rules.has_bidder
    wants_guess = can_start_warm and market.traded.by_level and plans_long(program)
    if wants_guess or market.needs_plan.any():
        seen = zonal(program, market.grid, zones) if (zones := market.bidding_zones) else program
        found = solve_plan(seen, market.system, choice.for_preparation().open())
        guess = found.dispatch if wants_guess else None
        if market.needs_plan.any():
            plan = found.plan.of(market.needs_plan).expired(market.system.energy_limits)
            market = market.planned(plan)
            program = priced_alone(program, market, clearing.layout, clearing.earlier)
    window = Window(len(market.snapshots))
    outages = Outages.none(window.binding)
    return Day(program, market, window, choice, outages, clearing.layout, guess=guess)


@contextmanager
def _loads_at(n: Network, market: Market, schedule: Dispatch) -> Iterator[None]:
    """PyPSA works out its results from `p_set`, and loads that buy have a schedule instead."""
    series, loads = n.c.loads.dynamic, market.buyers.name[market.buyers.is_load]
    given = series["p_set"]
    if loads.size:
        table = n.get_switchable_as_dense("Load", "p_set").astype(float)
        table.loc[market.snapshots, loads] = schedule.pick(np.full(len(loads), "Load-p"), loads)
        series["p_set"] = table
    try:
        yield
    finally:
        series["p_set"] = given


def _record(n: Network, market: Market, position: Position, power_flow: PowerFlow) -> None:
    program, solution, awards = position.program, position.solution, position.awards
    inputs, build = n.model.parameters[_INPUTS].to_numpy(), n.model.parameters[_BUILD].item()
    stored.write_awards(n, market, awards, inputs, json.loads(build))
    if solution.condition != "optimal" and not program.integer.any():
        logger.warning(
            "The solver did not confirm that its solution is optimal. `audit(n)` checks it."
        )
    elif solution.condition != "optimal":
        logger.warning(
            "The commitment is not proven optimal (%s): its cost is within %.3g%% of the best.",
            solution.condition,
            100 * solution.gap,
        )
    elif program.integer.any():
        logger.info("The commitment's cost is within %.3g%% of the best.", 100 * solution.gap)
    if not market.deliverable and market.bidding_zones is None:
        warn_of_overloads(n, market, awards, power_flow)
    for remark in market_remarks(market, awards) + market_day.remarks(market, awards):
        logger.warning(remark)
