"""The levels of a zone's total, from which the operator takes its percentiles.

The buyers' own levels all move together, so their sum errs more than their real total does.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network

from pypsa_flexoptions.design.design import Design
from pypsa_flexoptions.design.triggers import read_triggers
from pypsa_flexoptions.errors import Problems, some
from pypsa_flexoptions.system.buyers import Buyers
from pypsa_flexoptions.system.grid import Grid, read_grid
from pypsa_flexoptions.system.tables import ratio

TOTAL = "trigger_total_"  # and a level: a series, in the column of any one bus of the zone
_WHAT = "total_triggers"
_MOST_BIAS = 0.15  # of the buyers' means: a total that is further off is one of other buyers


def totals_from(
    n: Network, design: Design, given: Any, problems: Problems
) -> dict[tuple[str, str], pd.DataFrame]:
    """The setting as series of a `Design`."""
    grid = read_grid(n, design.product_zones, frozenset(), n.snapshots[:1], Problems())
    found, carried = read_triggers(n, _by_zone(given, grid), _WHAT, problems)
    probabilities, by_bus = design.rules.probabilities, {}
    for zone, levels in found.items():
        has_others = carried is not None and not np.allclose(carried, probabilities[: len(carried)])
        if zone not in grid.zones:
            problems.add(
                f"`{_WHAT}` names {zone!r}, which is no zone. Give {{zone: levels}} for "
                f"{some(grid.zones)}."
            )
        elif levels.shape[-1] != len(probabilities) or has_others:
            problems.add(
                f"`{_WHAT}` of {zone!r} must have the buyers' {len(probabilities)} levels, with "
                f"the probabilities {some(np.round(probabilities, 6))}."
            )
        else:
            bus = grid.buses[grid.zone == grid.zones.get_loc(zone)][0]
            by_bus[bus] = np.broadcast_to(levels, (len(n.snapshots), len(probabilities)))
    return {
        ("Bus", f"{TOTAL}{level + 1}"): pd.DataFrame(
            {bus: levels[:, level] for bus, levels in by_bus.items()}, n.snapshots
        )
        for level in range(len(probabilities) if by_bus else 0)
    }


def _by_zone(given: Any, grid: Grid) -> Any:
    """Levels without a name are those of the only zone."""
    zone = grid.zones[0] if len(grid.zones) == 1 else None
    if isinstance(given, xr.DataArray):
        if "name" in given.dims:
            return given
        own = given["name"].item() if "name" in given.coords and zone is None else zone
        return given.drop_vars("name", errors="ignore").expand_dims(name=[own])
    has_names = isinstance(given, Mapping) or getattr(given, "columns", pd.Index([])).nlevels == 2
    return given if has_names else {zone: given}


def with_totals(
    buyers: Buyers, design: Design, grid: Grid, snapshots: pd.Index, problems: Problems
) -> Buyers:
    """Each total's error is shared among its zone's buyers by their standard deviations."""
    buses = pd.Index(sorted(design.names_with("Bus", f"{TOTAL}1")))
    if buses.empty:
        return buyers
    probabilities = np.array(design.rules.probabilities)
    attrs = (f"{TOTAL}{level + 1}" for level in range(len(probabilities)))
    totals = np.stack([design.values("Bus", a, list(buses), snapshots, np.nan) for a in attrs], -1)
    mean = buyers.triggers @ probabilities
    deviation = np.sqrt((buyers.triggers - mean[..., None]) ** 2 @ probabilities)
    joint, zones = buyers.triggers.copy(), grid.zone[grid.buses.get_indexer(buses)]
    for zone, total in zip(zones, totals.swapaxes(0, 1), strict=True):
        own, what = grid.zone[buyers.bus] == zone, f"`{_WHAT}` of {grid.zones[zone]!r}"
        if buyers.is_load[own].all():  # a total of loads alone is stated as consumption
            total = -total[:, ::-1]
        is_unfit = ~(np.diff(total) >= -1e-9).all(axis=1, keepdims=True)
        rule = "its levels {} must be numbers that ascend."
        problems.add_where(is_unfit, snapshots, [what], rule, total[:, None])
        stated, summed = (total @ probabilities).mean(), mean[:, own].sum(axis=1).mean()
        if buyers.extendable[own].any():
            problems.add(f"{what} needs buyers of fixed capacity, for it depends on their mix.")
        elif abs(stated - summed) > _MOST_BIAS * np.abs(mean[:, own]).sum(axis=1).mean() + 1:
            problems.add(
                f"{what} has a mean of {stated:,.0f} MW, and its buyers have {summed:,.0f}. Give "
                "the total of all the zone's buyers, with loads counted against generators."
            )
        error = total - (total @ probabilities)[:, None]
        share = ratio(deviation[:, own], deviation[:, own].sum(axis=1, keepdims=True))
        joint[:, own] = mean[:, own, None] + share[..., None] * error[:, None]
    return replace(buyers, joint=joint)
