"""Awards on the network, as `fo_result_*` series, so that they travel with it."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.day_ahead.awards import Awards, Cleared
from pypsa_flexoptions.day_ahead.sellers import Earlier
from pypsa_flexoptions.design.market import Market, read_market
from pypsa_flexoptions.errors import InputError, NoResultsError, some
from pypsa_flexoptions.plugin import fingerprint
from pypsa_flexoptions.plugin.stored_design import META, RESULT_PREFIX, has_design, load_design
from pypsa_flexoptions.system.dispatch import OPERATION, Dispatch
from pypsa_flexoptions.system.offers import DIRECTIONS
from pypsa_flexoptions.system.tables import NOMINAL, dense

FAILED, SOLVED = 0.0, 1.0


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
    for field, component, attr, names, place in _frames(market):
        _write(n, component, attr, names, snapshots, arrays[field][place])
    for component in OPERATION:
        costs = awards.schedule.costs[component]
        _write(n, component, "cost", market.names[component], snapshots, costs)
    notes = {
        "state": SOLVED,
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
    n.meta = {**n.meta, META: {**n.meta[META], "solve": {**solve, "caps": awards.cap_prices}}}


def forget_outdated(n: Network, keep: pd.Index, build: dict[str, Any]) -> None:
    """Drop results for other snapshots than `keep` that a solve with `build` cannot add to."""
    others = n.snapshots[(_note(n, "state", n.snapshots) == SOLVED) & ~n.snapshots.isin(keep)]
    if others.size:
        same = fingerprint.agree(_note(n, "inputs", others), fingerprint.of_inputs(n, others))
        same &= n.meta[META]["solve"]["build"] == build and not _solved_again(n)
        _write_note(n, "state", others[~same], np.nan)


def read_cleared(n: Network, snapshots: Sequence | None = None, strict: bool = True) -> Cleared:
    """Raises `NoResultsError` unless the results belong to the network as it is.

    Without `strict`, edits since the solve are listed in `changed` instead.
    """
    if not has_design(n):
        raise NoResultsError("The network has no market design. Call `add_flexibility_options(n)`.")
    design = load_design(n)
    solved = _solved(n, snapshots)
    solve = n.meta[META]["solve"]
    mark = fingerprint.of_dispatch(n, solved)
    same = fingerprint.agree(_note(n, "dispatch", solved), mark)
    same &= fingerprint.agree(_note(n, "inputs", solved), fingerprint.of_inputs(n, solved))
    if _solved_again(n) or (strict and not same.all()):
        others = " For the other snapshots, pass `snapshots=`." if 0 < same.mean() < 1 else ""
        raise NoResultsError(
            "The stored results belong to another solve: the network's dispatch or inputs have "
            f"changed since, at snapshot {some(solved if same.all() else solved[~same], 3)}. "
            f"Call `add_flexibility_options(n)` and `n.optimize()` again.{others}"
        )
    market = read_market(n, design, solved)
    arrays = _read_frames(n, market, solved)
    market = replace(market, offers=replace(market.offers, strike=arrays.pop("strike")))
    del arrays["drift"]
    awards = Awards(
        schedule=_read_schedule(n, market),
        cost=_note(n, "expected_cost", solved)[:, None],
        gap=_note(n, "gap", solved)[:, None],
        capital_cost=solve["capital_cost"],
        cap_prices=solve["caps"],
        **arrays,
    )
    return Cleared(market, awards, copy.deepcopy(solve["build"]), mark, solved[~same])


def read_earlier(n: Network, market: Market) -> Earlier | None:
    """What the previous rolling window sold in the snapshot before this one's first."""
    start = n.snapshots.get_loc(market.snapshots[0])
    before = n.snapshots[max(start - 1, 0) : start]
    if before.empty or _note(n, "state", before)[0] != SOLVED:
        return None
    arrays = _read_frames(n, market, before)
    deviation = np.tensordot(arrays["sold"][0], market.exercise, ([1, 2], [1, 2]))
    return Earlier(deviation, arrays["drift"][0][market.draws.sources()[0]])


def _solved_again(n: Network) -> bool:
    """Whether PyPSA has solved the network without the design. Some copies have no objective."""
    objective = n.meta[META]["solve"]["objective"]
    return n.is_solved and not np.isclose(n.objective or 0.0, objective, rtol=1e-9)


def _solved(n: Network, snapshots: Sequence | None) -> pd.Index:
    state = pd.Series(_note(n, "state", n.snapshots), n.snapshots)
    if snapshots is None:
        state = state.dropna()
    else:
        wanted = pd.Index(snapshots if pd.api.types.is_list_like(snapshots) else [snapshots])
        positions = n.snapshots.get_indexer(wanted)
        if (unknown := wanted[positions < 0]).size:
            raise InputError(f"{some(unknown, 3)}: no snapshot of the network.")
        state = state.iloc[np.unique(positions)]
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
    first = draws.sources()[1]
    for component in sorted(set(draws.component[draws.is_stored])):
        own = draws.component[first] == component
        for s in levels:
            yield "drift", component, f"drift_{s + 1}", draws.name[first][own], (every, own, s)
    heads = [min(grid.buses[grid.zone == zone]) for zone in range(len(grid.zones))]
    for field in ("virtual", "unmet"):
        yield field, "Bus", field, heads, (every, every)


def _read_frames(n: Network, market: Market, snapshots: pd.Index) -> dict[str, Any]:
    grid, products, levels = market.grid, (2, len(market.tiers)), len(market.exercise)
    shapes = {
        "sold": (len(market.offers), *products),
        "strike": (len(market.offers), 2),
        "bought": (len(market.buyers.name), *products),
        "self_hedged": (len(market.buyers.name), *products),
        "prices": (len(grid.buses), *products),
        "link_moves": (len(grid.links), levels),
        "drift": (len(market.draws.sources()[1]), levels),
        "virtual": (len(grid.zones),),
        "unmet": (len(grid.zones),),
    }
    arrays = {field: np.zeros((len(snapshots), *shape)) for field, shape in shapes.items()}
    for field, component, attr, names, place in _frames(market):
        arrays[field][place] = np.nan_to_num(
            dense(n, component, RESULT_PREFIX + attr, names, snapshots)
        )
    return arrays


def _read_schedule(n: Network, market: Market) -> Dispatch:
    def output(component: str, attr: str, names: pd.Index, default: float = 0.0) -> np.ndarray:
        """Files leave out the series that equal their default throughout."""
        return np.nan_to_num(dense(n, component, attr, names, market.snapshots), nan=default)

    values = {"Load-p": market.system.demand}
    for component, nominal in NOMINAL.items():
        names = market.names[component]
        values[f"{component}-{nominal}"] = fingerprint.capacity(n, component).to_numpy(float)
        if nominal == "s_nom":
            values[f"{component}-s"] = output(component, "p0", names)
        for attr in OPERATION.get(component, ()):
            default = float(attr in ("status", "start_up", "shut_down"))
            values[f"{component}-{attr}"] = output(component, attr, names, default)
    costs = {c: output(c, RESULT_PREFIX + "cost", names) for c, names in market.names.items()}
    return Dispatch(market.names, values, costs, output("Bus", "marginal_price", market.grid.buses))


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
