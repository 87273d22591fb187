"""Awards on the network, as `fo_result_*` series, so that they travel with it."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.day_ahead.awards import ADDED, Awards, Cleared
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
from pypsa_flexoptions.system.energy_limits import Path
from pypsa_flexoptions.system.offers import DIRECTIONS, RUNNING
from pypsa_flexoptions.system.operating_reserves import Holdings
from pypsa_flexoptions.system.plan import Plan
from pypsa_flexoptions.system.tables import dense, positions_of

FAILED, SOLVED = 0.0, 1.0
_PLAN = ("plan_price", "plan_worth", "plan_flow", "plan_level")


def mark_failed(n: Network, snapshots: pd.Index) -> None:
    """Called as a solve starts, so that whatever stops it leaves no old result standing."""
    _write_note(n, "state", snapshots, FAILED)


def write_awards(
    n: Network,
    market: Market,
    awards: Awards,
    drift: np.ndarray,
    inputs: np.ndarray,
    build: dict[str, Any],
) -> None:
    """`inputs` is the fingerprint from when the model was built."""
    snapshots = market.snapshots
    arrays = {**vars(awards), "strike": market.offers.strike, "drift": drift}
    arrays |= {
        f"reserve_{field}": values for field, values in vars(awards.schedule.reserves).items()
    }
    for field, component, attr, names, place in _frames(market):
        _write(n, component, attr, names, snapshots, arrays[field][place])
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
    for attr, values in notes.items():
        _write_note(n, attr, snapshots, values)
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
    arrays = _read_frames(n, market, solved)
    market = replace(market, offers=replace(market.offers, strike=arrays.pop("strike")))
    del arrays["drift"]
    costs = {c: _read(n, c, "cost", names, solved) for c, names in market.names.items()}
    reserves = Holdings(*(arrays.pop(f"reserve_{field}") for field in ("held", "short", "prices")))
    awards = Awards(
        schedule=replace(held_dispatch(n, market.system), costs=costs, reserves=reserves),
        cost=_note(n, "expected_cost", solved)[:, None],
        gap=_note(n, "gap", solved)[:, None],
        capital_cost=solve["capital_cost"],
        **arrays,
    )
    solves = np.nan_to_num(_note(n, "solve", solved))
    return Cleared(market, awards, copy.deepcopy(solve["build"]), mark, solves, solved[~same])


def read_earlier(n: Network, market: Market) -> Earlier | None:
    """What the previous rolling window sold in the snapshot before this one's first."""
    start = n.snapshots.get_loc(market.snapshots[0])
    before = n.snapshots[max(start - 1, 0) : start]
    if before.empty or _note(n, "state", before)[0] != SOLVED:
        return None
    arrays = _read_frames(n, market, before)
    deviation = np.tensordot(arrays["sold"][0], market.exercise, ([1, 2], [1, 2]))
    drift = arrays["drift"][0][market.draws.sources()[0]]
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


def _frames(market: Market) -> Iterator[tuple[str, str, str, Any, tuple]]:
    """Each stored series: its array, component, attribute, columns and place in the array."""
    offers, buyers, grid, draws = market.offers, market.buyers, market.grid, market.draws
    every = slice(None)
    products = [
        (f"{direction}_{tier}", (d, r))
        for d, direction in enumerate(DIRECTIONS)
        for r, tier in enumerate(market.tiers)
    ]
    levels = range(len(market.exercise))
    for component, mode in sorted(set(zip(offers.component, offers.mode, strict=True))):
        own = (offers.component == component) & (offers.mode == mode)
        for product, at in products:
            yield "sold", component, f"sold_{mode}_{product}", offers.name[own], (every, own, *at)
        for d, direction in enumerate(DIRECTIONS):
            yield (
                "strike",
                component,
                f"strike_{mode}_{direction}",
                offers.name[own],
                (every, own, d),
            )
    for component in sorted(set(buyers.component)):
        own = buyers.component == component
        for field in ("bought", "self_hedged"):
            for product, at in products:
                yield field, component, f"{field}_{product}", buyers.name[own], (every, own, *at)
    for product, at in products:
        yield "prices", "Bus", f"price_{product}", grid.buses, (every, every, *at)
    for s in levels if market.deliverable and grid.links.size else ():
        yield "link_moves", "Link", f"move_{s + 1}", grid.links, (every, every, s)
    for s in levels if market.deliverable and grid.shifters.size else ():
        yield "phase_moves", "Transformer", f"move_{s + 1}", grid.shifters, (every, every, s)
    first = draws.sources()[1]
    for component in sorted(set(draws.component[draws.is_stored])) if products else ():
        own = draws.component[first] == component
        for s in levels:
            yield "drift", component, f"drift_{s + 1}", draws.name[first][own], (every, own, s)
    heads = [min(grid.buses[grid.zone == zone]) for zone in range(len(grid.zones))]
    for field in ("virtual", "unmet"):
        yield field, "Bus", field, heads, (every, every)
    for s in range(len(market.probabilities)) if market.rules.has_bidder else ():
        yield "foreseen", "Bus", f"foreseen_{s + 1}", heads, (every, every, s)
    for s in range(len(market.probabilities)) if market.traded.expects_prices else ():
        yield "expected_prices", "Bus", f"expected_price_{s + 1}", heads, (every, every, s)
    units = market.system.ramp_limits
    for component in set(units.component) if market.rules.reliability_commitment else ():
        own = units.committable & (units.component == component)
        for a, attr in enumerate(ADDED):
            yield "added", component, f"added_{attr}", units.name[own], (every, own, a)
    reserves = market.system.reserves
    for r in range(len(reserves)):
        for variable in sorted(set(reserves.variable)):
            own, (component, attr) = reserves.variable == variable, variable.split("-")
            attr = f"reserve_{r + 1}" + ("" if attr == "p" else f"_{attr}")
            yield "reserve_held", component, attr, reserves.name[own], (every, own, r)
        for field in ("reserve_short", "reserve_prices"):
            yield field, "Bus", f"{field}_{r + 1}", heads[:1], (every, slice(r, r + 1))


def _read_frames(n: Network, market: Market, snapshots: pd.Index) -> dict[str, Any]:
    grid, products, levels = market.grid, (2, len(market.tiers)), len(market.exercise)
    shapes = {
        "sold": (len(market.offers), *products),
        "strike": (len(market.offers), 2),
        "bought": (len(market.buyers.name), *products),
        "self_hedged": (len(market.buyers.name), *products),
        "prices": (len(grid.buses), *products),
        "link_moves": (len(grid.links), levels),
        "phase_moves": (len(grid.shifters), levels),
        "drift": (len(market.draws.sources()[1]), levels),
        "virtual": (len(grid.zones),),
        "foreseen": (len(grid.zones), len(market.probabilities)),
        "expected_prices": (len(grid.zones), len(market.probabilities)),
        "added": (len(market.system.ramp_limits.name), len(ADDED)),
        "unmet": (len(grid.zones),),
        "shortage": (len(grid.buses),),
        "reserve_held": market.system.reserves.eligible.shape[1:],
        "reserve_short": (len(market.system.reserves),),
        "reserve_prices": (len(market.system.reserves),),
    }
    arrays = {field: np.zeros((len(snapshots), *shape)) for field, shape in shapes.items()}
    arrays["expected_prices"] += np.nan
    for field, component, attr, names, place in _frames(market):
        arrays[field][place] = _read(n, component, attr, names, snapshots)
    return arrays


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
