"""Awards on the network, as `fo_result_*` series, so that they travel with it."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.day_ahead.awards import AUCTION_RESULTS, Awards, Cleared
from pypsa_flexoptions.day_ahead.result import (
    Members,
    Result,
    directions,
    offers,
    providers,
    reserve_numbers,
    zones,
)
from pypsa_flexoptions.day_ahead.sellers import Earlier
from pypsa_flexoptions.design.design import described
from pypsa_flexoptions.design.market import Market, read_market
from pypsa_flexoptions.errors import NoResultsError, some
from pypsa_flexoptions.operation.dispatch import OPERATION, Dispatch, held_dispatch
from pypsa_flexoptions.plugin import fingerprint
from pypsa_flexoptions.plugin.stored_design import (
    FORMAT_VERSION,
    RESULT_PREFIX,
    has_design,
    load_design,
    read_record,
    record_of,
    write_record,
)
from pypsa_flexoptions.stages.market_day import stages
from pypsa_flexoptions.system.energy_limits import Path
from pypsa_flexoptions.system.offers import RUNNING
from pypsa_flexoptions.system.operating_reserves import Holdings
from pypsa_flexoptions.system.plan import Plan
from pypsa_flexoptions.system.tables import dense, positions_of

FAILED, SOLVED = 0.0, 1.0
_PLAN = ("plan_price", "plan_worth", "plan_flow", "plan_level")


def _reserves(market: Market) -> Members:
    """Their results stand at one bus."""
    numbers = np.array(reserve_numbers(market), int)
    return Members("Bus", np.full(len(numbers), zones(market).name[0], object), numbers)


_STRIKE = Result("strike_{label}_{}", offers, (directions,))
_HOLDINGS = {
    "held": Result("reserve_{}{label}", providers, (reserve_numbers,)),
    "short": Result("reserve_short_{label}", _reserves),
    "prices": Result("reserve_prices_{label}", _reserves),
}


def mark_failed(n: Network, snapshots: pd.Index) -> None:
    """Called as a solve starts, so that whatever stops it leaves no old result standing."""
    _write_note(n, "state", snapshots, FAILED)


def write_awards(
    n: Network,
    market: Market,
    awards: Awards,
    inputs: np.ndarray,
    build: dict[str, Any],
) -> None:
    """`inputs` is the fingerprint from when the model was built."""
    snapshots = market.snapshots
    arrays = {_STRIKE: market.offers.strike, **awards.of_stages}
    arrays |= {result: getattr(awards, name) for name, result in AUCTION_RESULTS.items()}
    arrays |= {result: getattr(awards.schedule.reserves, k) for k, result in _HOLDINGS.items()}
    for result, values in arrays.items():
        for component, attr, names, place in result.series(market):
            _write(n, component, attr, names, snapshots, values[place])
    for component in OPERATION:
        costs = awards.schedule.costs[component]
        _write(n, component, "cost", market.names[component], snapshots, costs)
    _write_plan(n, market, awards.schedule)
    notes = {
        "state": SOLVED,
        "solve": np.nan_to_num(_note(n, "solve", n.snapshots)).max() + 1,
        "expected_cost": awards.cost,
        "gap": awards.gap,
        "inputs": inputs[:, None],
        "dispatch": fingerprint.of_dispatch(n, snapshots)[:, None],
    }
    for attr, note in notes.items():
        _write_note(n, attr, snapshots, note)
    solve = {
        "objective": float(n.objective or 0.0),
        "capital_cost": awards.capital_cost,
        "build": build,
    }
    design = described(load_design(n))  # as this format version has it
    write_record(n, {"format_version": FORMAT_VERSION, "design": design, "solve": solve})


def restate(n: Network) -> None:
    """Tie the last solve's results to the inputs and objective that PyPSA has put back since."""
    record, solved = record_of(n), n.snapshots[_note(n, "state", n.snapshots) == SOLVED]
    solve, objective = record["solve"], float(n.objective or 0.0)
    capital = solve["capital_cost"] + objective - solve["objective"]
    write_record(n, {**record, "solve": {**solve, "objective": objective, "capital_cost": capital}})
    _write_note(n, "inputs", solved, fingerprint.of_inputs(n, solved)[:, None])


def forget_outdated(n: Network, keep: pd.Index, build: dict[str, Any]) -> None:
    """Drop results for other snapshots than `keep` that a solve with `build` cannot add to."""
    others = n.snapshots[(_note(n, "state", n.snapshots) == SOLVED) & ~n.snapshots.isin(keep)]
    if others.size:
        same = fingerprint.agree(_note(n, "inputs", others), fingerprint.of_inputs(n, others))
        same &= record_of(n)["solve"]["build"] == build and not _solved_again(n)
        same &= record_of(n)["format_version"] > 1
        _write_note(n, "state", others[~same], np.nan)


def read_cleared(n: Network, snapshots: Sequence | None = None, strict: bool = True) -> Cleared:
    """Raises `NoResultsError` unless the results belong to the network as it is.

    Without `strict`, edits since the solve are listed in `changed` instead.
    """
    if not has_design(n):
        raise NoResultsError("The network has no market design. Call `add_flexibility_options(n)`.")
    design = load_design(n)
    solved = _solved(n, snapshots)
    solve = record_of(n)["solve"]
    mark = fingerprint.of_dispatch(n, solved)
    same = fingerprint.agree(_note(n, "dispatch", solved), mark)
    of_inputs = (
        fingerprint.of_inputs if record_of(n)["format_version"] > 1 else fingerprint.of_inputs_v1
    )
    same &= fingerprint.agree(_note(n, "inputs", solved), of_inputs(n, solved))
    if _solved_again(n) or (strict and not same.all()):
        others = " For the other snapshots, pass `snapshots=`." if 0 < same.mean() < 1 else ""
        raise NoResultsError(
            "The stored results belong to another solve: the network's dispatch or inputs have "
            f"changed since, at snapshot {some(solved if same.all() else solved[~same], 3)}. "
            f"Call `add_flexibility_options(n)` and `n.optimize()` again.{others}"
        )
    sellers = n.c.generators.dynamic.get(f"{RESULT_PREFIX}strike_{RUNNING}_up", ())
    market = read_market(n, design, solved, plants=list(sellers))
    if record_of(n)["format_version"] > 1:  # version 1 has no plan
        market = market.planned(_read_plan(n, market))
    strike = _read_result(n, _STRIKE, market, solved)
    market = replace(market, offers=replace(market.offers, strike=strike))
    awards = _read_awards(n, market, solve["capital_cost"])
    solves = np.nan_to_num(_note(n, "solve", solved))
    return Cleared(market, awards, copy.deepcopy(solve["build"]), mark, solves, solved[~same])


def _read_awards(n: Network, market: Market, capital_cost: float) -> Awards:
    solved = market.snapshots

    def read(result: Result) -> Any:
        return _read_result(n, result, market, solved)

    costs = {c: _read(n, c, "cost", names, solved) for c, names in market.names.items()}
    reserves = Holdings(**{name: read(result) for name, result in _HOLDINGS.items()})
    return Awards(
        schedule=replace(held_dispatch(n, market.system), costs=costs, reserves=reserves),
        shortage=np.zeros((len(solved), len(market.grid.buses))),
        cost=_note(n, "expected_cost", solved)[:, None],
        gap=_note(n, "gap", solved)[:, None],
        capital_cost=capital_cost,
        of_stages={own: read(own) for stage in stages(market.rules) for own in stage.results},
        **{name: read(result) for name, result in AUCTION_RESULTS.items()},
    )


def read_earlier(n: Network, market: Market) -> Earlier | None:
    """What the previous rolling window sold in the snapshot before this one's first."""
    start = n.snapshots.get_loc(market.snapshots[0])
    before = n.snapshots[max(start - 1, 0) : start]
    if before.empty or _note(n, "state", before)[0] != SOLVED:
        return None
    sold, drift = (
        _read_result(n, AUCTION_RESULTS[k], market, before)[0] for k in ("sold", "drift")
    )
    deviation = np.tensordot(sold, market.exercise, ([1, 2], [1, 2]))
    drift = drift[market.draws.sources()[0]]
    return Earlier(deviation, drift * (market.draws.kept[0] > 0)[:, None])


def last_build(n: Network) -> dict[str, Any] | None:
    """The arguments of PyPSA's build, if the network's last solve was that of a market."""
    solve = (read_record(n) or {}).get("solve")
    return None if solve is None or _solved_again(n) else solve["build"]


def _solved_again(n: Network) -> bool:
    """Whether PyPSA has solved the network without the design. Some copies have no objective."""
    objective = record_of(n)["solve"]["objective"]
    return n.is_solved and not np.isclose(n.objective or 0.0, objective, rtol=1e-9)


def _solved(n: Network, snapshots: Sequence | None) -> pd.Index:
    state = pd.Series(_note(n, "state", n.snapshots), n.snapshots)
    if snapshots is None:
        state = state.dropna()
    else:
        state = state.iloc[positions_of(n.snapshots, snapshots)]
    if state.empty or state.isna().any():
        raise NoResultsError(
            "The market has not been cleared for these snapshots. Call `n.optimize()`; on a "
            "network read from a file, call `add_flexibility_options(n)` before it."
        )
    if (failed := state.index[state == FAILED]).size:
        others = " For the other snapshots, pass `snapshots=`." if failed.size < len(state) else ""
        raise NoResultsError(
            f"The last solve of snapshot {some(failed, 3)} failed or did not finish, so there "
            "are no results. (`n.model.solve()` alone writes none: use "
            f"`n.optimize.solve_model()`.){others}"
        )
    return state.index


def _read_result(n: Network, result: Result, market: Market, snapshots: pd.Index) -> np.ndarray:
    values = result.empty(market, len(snapshots))
    for component, attr, names, place in result.series(market):
        values[place] = _read(n, component, attr, names, snapshots)
    return values


def _write_plan(n: Network, market: Market, schedule: Dispatch) -> None:
    energy_limits = market.system.energy_limits
    plan = market.system.plan.ending_with(energy_limits, schedule.values)
    arrays = plan.price, plan.water_value, plan.path.flow, plan.path.level
    for attr, values in zip(_PLAN, arrays, strict=True):
        for component in set(energy_limits.component[plan.priced]):
            own = plan.priced & (energy_limits.component == component)
            _write(n, component, attr, energy_limits.name[own], market.snapshots, values[:, own])


def _read_plan(n: Network, market: Market) -> Plan:
    energy_limits = market.system.energy_limits
    arrays = np.zeros((len(_PLAN), *energy_limits.kept.shape))
    for attr, values in zip(_PLAN, arrays, strict=True):
        for component in set(energy_limits.component):
            own = energy_limits.component == component
            values[:, own] = _read(n, component, attr, energy_limits.name[own], market.snapshots)
    price, water_value, flow, level = arrays
    plan = Plan(market.needs_plan, price, water_value, Path(flow, level))
    # Earlier releases stored a value for what is left when the horizon ends.
    return plan.expired(energy_limits) if energy_limits.is_final[-1] else plan


def _read(n: Network, component: str, attr: str, names: Any, snapshots: pd.Index) -> np.ndarray:
    return np.nan_to_num(dense(n, component, RESULT_PREFIX + attr, names, snapshots))


def _write(
    n: Network, component: str, attr: str, names: Any, snapshots: pd.Index, values: Any
) -> None:
    if len(names):
        table = dense(n, component, RESULT_PREFIX + attr, names, n.snapshots)
        table[n.snapshots.get_indexer(snapshots)] = values
        columns = pd.Index(names, name="name", dtype=n.c[component].static.index.dtype)
        n.c[component].dynamic[RESULT_PREFIX + attr] = pd.DataFrame(table, n.snapshots, columns)


def _write_note(n: Network, attr: str, snapshots: pd.Index, values: Any) -> None:
    """What holds for the whole network stands in the column of one bus."""
    held = n.c.buses.dynamic.get(RESULT_PREFIX + attr, pd.DataFrame()).columns
    _write(n, "Bus", attr, held if held.size else n.c.buses.static.index[:1], snapshots, values)


def _note(n: Network, attr: str, snapshots: pd.Index) -> np.ndarray:
    table = n.c.buses.dynamic.get(RESULT_PREFIX + attr)
    if table is None or table.empty:
        return np.full(len(snapshots), np.nan)
    return table.iloc[:, 0].reindex(snapshots).to_numpy(float)
