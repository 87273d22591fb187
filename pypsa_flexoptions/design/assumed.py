"""The forecast error that is assumed for buyers without triggers."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.design.buyers import select_buyers
from pypsa_flexoptions.design.design import Design
from pypsa_flexoptions.design.selection import BUYERS
from pypsa_flexoptions.errors import Problems
from pypsa_flexoptions.forecasts.error_model import LOAD_SPREAD, SPREADS, shape
from pypsa_flexoptions.forecasts.smoothing import fleet_spread
from pypsa_flexoptions.system.buyers import Buyers
from pypsa_flexoptions.system.grid import read_grid
from pypsa_flexoptions.system.kinds import weather_kind
from pypsa_flexoptions.system.tables import active, dense

KINDS = ("wind", "solar", "load")
GIVEN = "forecast_error_"  # before a kind, among a design's scalars
_MOST_SPREAD = 0.95  # at 1, output would be all or nothing


def capacities(n: Network, generators: pd.DataFrame) -> np.ndarray:
    """MW by generator. A fleet that is yet to be planned grows towards the peak load."""
    growing = generators["p_nom_extendable"].to_numpy(bool)
    size = np.where(growing & n.is_solved, generators["p_nom_opt"], generators["p_nom"])
    size = np.nan_to_num(size, posinf=0)
    if growing.any() and not n.is_solved:
        loads = active(n, "Load").index
        peak = np.nan_to_num(dense(n, "Load", "p_set", loads, n.snapshots)).sum(axis=1).max()
        grown = size + max(peak - size.sum(), 0) / growing.sum()
        size = np.where(growing, grown.clip(generators["p_nom_min"], generators["p_nom_max"]), size)
    return size


def fleets(
    n: Network, generators: pd.DataFrame, loads: pd.DataFrame
) -> Iterator[tuple[str, pd.DataFrame, np.ndarray, np.ndarray]]:
    """For each kind: its members, their MW, and by snapshot the MW that a spread of one stands for.

    A load's MW are its part of the fleet's peak.
    """
    kinds = weather_kind(generators).replace("", "wind")
    for kind in KINDS[:2]:
        own = generators[kinds == kind]
        if (size := capacities(n, own)).sum() > 0:
            yield (
                kind,
                own,
                size,
                shape(dense(n, "Generator", "p_max_pu", own.index, n.snapshots), kind) @ size,
            )
    demand = shape(np.nan_to_num(dense(n, "Load", "p_set", loads.index, n.snapshots)), "load")
    if demand.any():
        yield "load", loads, demand[demand.sum(axis=1).argmax()], demand.sum(axis=1)


def fit_spreads(n: Network, design: Design, problems: Problems) -> dict[str, float]:
    """Each kind's spread: from `forecast_error`, or else from the region that it covers."""
    grid = read_grid(n, design.zones, frozenset(), n.snapshots[:1], Problems())
    chosen = (select_buyers(n, design, grid, component, Problems()) for component in BUYERS)
    spreads, buses = dict(SPREADS), n.c.buses.static
    for kind, members, size, unit in fleets(n, *chosen):
        if (wanted := design.scalars.get(GIVEN + kind)) is not None:
            reach = (
                float(np.sqrt(np.average(unit**2, weights=n.snapshot_weightings["objective"])))
                / size.sum()
            )
            spreads[kind] = wanted / reach if reach else 0.0
            if spreads[kind] > (most := 0.4 if kind == "load" else _MOST_SPREAD):
                problems.add(
                    f"`forecast_error` for {kind} is {wanted:g}, and these forecasts allow "
                    f"{most * reach:.3g} at most. It is a share of capacity, such as 0.04."
                )
                spreads[kind] = most
        elif kind == "load":
            spreads[kind] = LOAD_SPREAD
        else:
            # Errors cancel within a zone, for that is where they are balanced.
            at_bus = pd.Series(size).groupby(grid.at(members["bus"])).sum().loc[lambda mw: mw > 0]
            by_zone = [
                (
                    fleet_spread(kind, mw.to_numpy(), buses[["x", "y"]].to_numpy(float)[mw.index]),
                    mw.sum(),
                )
                for _, mw in at_bus.groupby(grid.zone[at_bus.index])
            ]
            spreads[kind] = round(
                float(np.average([s for s, _ in by_zone], weights=[mw for _, mw in by_zone])), 4
            )
    return spreads


def assumption(n: Network, design: Design, buyers: Buyers) -> str:
    """What was assumed, in MW and per cent."""
    generators, loads = (n.c[c].static.loc[buyers.name[buyers.component == c]] for c in BUYERS)
    errors = []
    for kind, members, size, unit in fleets(n, generators, loads):
        error = design.spreads[kind] * np.sqrt(
            np.average(unit**2, weights=n.snapshot_weightings["objective"])
        )
        is_guess = kind != "load" and members["p_nom_extendable"].any() and not n.is_solved
        whose, base = "a guessed" if is_guess else "its", "peak" if kind == "load" else "capacity"
        errors.append(
            f"{error:,.0f} MW for {kind} ({error / size.sum():.1%} of {whose} {size.sum():,.0f} MW "
            "of "
            f"{base})"
        )
    sizes = " and ".join(errors) or "zero"
    return (
        f"No triggers were given, so forecast errors are assumed. Their root mean square is "
        f"{sizes}, and all move together. Pass `forecast_error`, or `triggers` from your own "
        "forecasts."
    )
