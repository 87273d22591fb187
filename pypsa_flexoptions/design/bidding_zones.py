"""The settings `bidding_zones` and `transfer_capacities`, checked against the network."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.design.design import Design
from pypsa_flexoptions.design.triggers import number_or_series
from pypsa_flexoptions.errors import Problems, some
from pypsa_flexoptions.solving.program import take
from pypsa_flexoptions.system.bidding_zones import BiddingZones
from pypsa_flexoptions.system.grid import PASSIVE, Grid, read_grid
from pypsa_flexoptions.system.tables import NOMINAL, active, as_pandas, dense, is_amount, sum_by

TRANSFER = "transfer_"  # and a number: a capacity by snapshot, in the column of the first bus
_WHAT = "`transfer_capacities`"
_SHARE = 0.7  # of the crossing branches: the least that the EU's operators must offer


def transfers_from(n: Network, design: Design, given: Any, problems: Problems) -> Any:
    """The setting as `Design.transfers`. Capacities by snapshot go into the design's series."""
    if given is None:
        return None
    if is_amount(given) and not isinstance(given, bool) and given <= 1:
        return float(given)
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        problems.add(f"{_WHAT} is {given!r}. Give {{(from, to): MW}}, or a share from 0 to 1.")
        return None
    transfers: list[list[Any]] = []
    for ends, value in _by_pair(given):
        what = f"{_WHAT} of {ends!r}"
        if not (isinstance(ends, tuple) and len(ends) == 2):
            problems.add(f"{_WHAT} has {ends!r}, which must be a pair of zones: (from, to).")
        elif (megawatts := _megawatts(n, as_pandas(value), what, problems)) is not None:
            if megawatts.ndim:
                series = pd.DataFrame({n.c.buses.static.index[0]: megawatts}, n.snapshots)
                design.series["Bus", f"{TRANSFER}{len(transfers) + 1}"] = series
            transfers.append([*map(str, ends), None if megawatts.ndim else float(megawatts)])
    return transfers


def _by_pair(given: Any) -> list[tuple[Any, Any]]:
    """A file of settings cannot have pairs as keys, so `{from: {to: MW}}` will do too."""
    pairs: list[tuple[Any, Any]] = []
    for key, value in given.items():
        is_nested = isinstance(value, Mapping)
        pairs += [((key, to), own) for to, own in value.items()] if is_nested else [(key, value)]
    return pairs


def _megawatts(n: Network, value: Any, what: str, problems: Problems) -> np.ndarray | None:
    found = number_or_series(n, value, what, problems)
    if found is None or (found.shape in [(), (len(n.snapshots),)] and (found >= 0).all()):
        return found
    problems.add(f"{what} must be MW, zero or more: one number, or one for each snapshot.")
    return None


def read_bidding_zones(
    n: Network, design: Design, snapshots: pd.Index, problems: Problems
) -> BiddingZones | None:
    if (given := design.rules.bidding_zones) is None:
        if design.transfers is not None:
            problems.add(f"{_WHAT} hold between bidding zones. Give `bidding_zones` too.")
        return None
    grid = read_grid(n, given, frozenset(), snapshots, problems, "bidding_zones")
    is_blank = take(grid.zones.to_numpy(object), grid.zone, "") == ""
    if (outside := grid.buses[grid.electric & is_blank]).size:
        problems.add(
            f"The electric buses {some(outside)} lack a zone. Add them to `bidding_zones`."
        )
    if design.branches is not None:
        problems.add(
            "With `bidding_zones` the market sees no branch, so `deliverability` cannot name any. "
            "Pass True, for the transfer capacities."
        )
    problems.raise_any()

    branches, capacity = _crossing_branches(n, grid, snapshots)
    ends = np.sort(branches[["zone0", "zone1"]].to_numpy(int), axis=1)
    borders, border = np.unique(ends, axis=0, return_inverse=True)
    is_along = (branches["zone0"] < branches["zone1"]).to_numpy()
    capacity = np.where(is_along[:, None], capacity, capacity[..., ::-1])
    share = design.transfers if isinstance(design.transfers, float) else _SHARE
    zones = BiddingZones(
        names=grid.zones,
        zone=grid.zone,
        ends=(borders[:, 0], borders[:, 1]),
        capacity=sum_by(share * np.where(share, capacity, 0.0), border, len(borders)),
        flow=branches["flow"].to_numpy(object),
        branch=branches.index.to_numpy(object),
        border=border,
        sense=np.where(is_along, 1.0, -1.0),
    )
    _set_given(zones, design, snapshots, problems)
    return zones


def _branches(n: Network, grid: Grid) -> dict[str, pd.DataFrame]:
    return {c: active(n, c) for c in PASSIVE} | {"Link": active(n, "Link").loc[grid.links]}


def _crossing_branches(
    n: Network, grid: Grid, snapshots: pd.Index
) -> tuple[pd.DataFrame, np.ndarray]:
    """Their flows' variables and their zones, and the MW (snapshots x branches x both ways)."""
    tables, capacities = [], []
    for component, units in _branches(n, grid).items():
        zones = {f"zone{end}": grid.zone[grid.at(units[f"bus{end}"])] for end in (0, 1)}
        is_link = component == "Link"
        own = pd.DataFrame(zones, units.index).assign(flow=component + ("-p" if is_link else "-s"))
        own = own[own["zone0"] != own["zone1"]]
        forward = dense(n, component, "p_max_pu" if is_link else "s_max_pu", own.index, snapshots)
        back = -dense(n, component, "p_min_pu", own.index, snapshots) if is_link else forward
        per_unit = np.stack([forward, back], -1)
        size = units.loc[own.index, NOMINAL[component]].to_numpy(float)[:, None]
        capacities.append(np.where(per_unit > 0, size, 0.0) * per_unit.clip(min=0))
        tables.append(own)
    return pd.concat(tables), np.hstack(capacities)


def _set_given(
    zones: BiddingZones, design: Design, snapshots: pd.Index, problems: Problems
) -> None:
    """A direction that is not given keeps its default."""
    names, places = zones.names.astype(str), {}
    for border, (one, other) in enumerate(zip(*zones.ends, strict=True)):
        places[names[one], names[other]] = border, 0
        places[names[other], names[one]] = border, 1
    transfers = design.transfers if isinstance(design.transfers, list) else []
    for number, (start, end, megawatts) in enumerate(transfers, 1):
        if megawatts is None:
            series = design.series["Bus", f"{TRANSFER}{number}"].reindex(snapshots)
            megawatts = series.to_numpy(float).max(axis=1, initial=0) if series.size else np.nan
        if (start, end) not in places:
            problems.add(
                f"{_WHAT} has {(start, end)!r}: no two zones that a branch joins. Choose from "
                f"{some(map(str, places), 6) or 'none, as there is no border'}."
            )
        elif np.isnan(megawatts).any():
            problems.add(f"{_WHAT} of {(start, end)!r} lacks some snapshots. Give it again.")
        else:
            zones.capacity[:, *places[start, end]] = megawatts


def check_grid_is_fixed(n: Network, grid: Grid) -> None:
    """A zonal market would build none of the branches that it does not see."""
    problems = Problems()
    for component, units in _branches(n, grid).items():
        if (planned := units.index[units[f"{NOMINAL[component]}_extendable"]]).size:
            problems.add(
                f"{component} {some(planned)} is extendable, and a market with `bidding_zones` "
                "does not see the grid. Plan it without the design, and fix it with "
                "`n.optimize.fix_optimal_capacities()`, or pass the solved network to `compare`."
            )
    problems.raise_any()
