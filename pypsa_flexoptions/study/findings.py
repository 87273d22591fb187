"""What a reader of a study's figures should be told about them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network

from pypsa_flexoptions.system.energy_limits import CAP
from pypsa_flexoptions.system.offers import DIRECTIONS
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import dense

TIE = 1e-4  # of the cost: designs that differ by less tie
_WIDE_GAP = 0.005  # what a large integer study usually allows its solver
NOTHING_RIGID = (
    "Nothing on this network is slow or inflexible: it has no unit commitment, no ramp limits and "
    "no plant that keeps its schedule, so real time reaches the same dispatch from any schedule. "
    "To see what a design is worth, call `add_operating_limits(n)` (`--operating-limits`)."
)


def rigidities(n: Network, system: System) -> list[str]:
    """What keeps the system from meeting any error at no extra cost."""
    offers = system.offers
    ramps = [
        dense(n, component, f"ramp_limit_{way}", names, n.snapshots)
        for component, names in system.names.items()
        for way in DIRECTIONS
    ]
    found = {
        "unit commitment": any(marked.any() for marked in system.committable.values()),
        "ramp limits": np.isfinite(offers.ramp).any() or any((r < 1).any() for r in ramps),
        "plants that do not sell": system.held.any(),
        "strikes other than costs": (np.abs(offers.markup) > 1e-9).any(),
    }
    return [what for what, applies in found.items() if applies]


def tie_remark(costs: pd.Series, rigid: list[str]) -> list[str]:
    """`costs` are those of the market designs."""
    if len(costs) < 2 or not np.ptp(costs.to_numpy()) <= TIE * costs.abs().max():
        return []
    why = f"On these days the network's {' and '.join(rigid)} cost every design the same."
    return [
        f"All market designs tie, within {TIE:.2%} of the cost. {why if rigid else NOTHING_RIGID}"
    ]


def replay_remark(design: str, data: xr.Dataset) -> list[str]:
    """What the replay found in a design's record. Format versions 1 to 3 were not replayed."""
    if "violations" not in data or not (counts := data["violations"].fillna(0).to_numpy()).any():
        return []
    return [
        f"Under {design}, the replay found {counts.sum():,.0f} violations of the network's limits "
        f"or costs, on {counts.any(axis=0).sum()} of the days. The largest on the first of them is "
        f"{data['worst_violation'].to_numpy().T[counts.T > 0][0]}. Those days' costs are not those "
        "of a possible dispatch."
    ]


def caps(limits: pd.DataFrame) -> Iterator[tuple[str, pd.Series, float, float, float]]:
    """From `Study.limits`: each cap's name, use by design, planned use, limit and price."""
    for (component, name), rows in limits.groupby(level=["component", "name"], sort=False):
        if component == CAP:
            yield name, rows["used"], *rows[["planned", "limit", "price"]].iloc[0]


def limit_remarks(limits: pd.DataFrame) -> list[str]:
    """For each cap with a price that the designs do not use as planned, the range of their use."""
    remarks = []
    for name, used, planned, limit, price in caps(limits):
        slack = 1e-3 * abs(limit)
        if used.max() > max(limit, planned) + slack or (price and used.min() < planned - slack):
            remarks.append(
                f"The designs use {used.min():,.0f} to {used.max():,.0f} under {name!r}, whose "
                f"limit is {limit:,.0f}. A cap is a price in a study: costs include what is used "
                f"beyond the plan's {planned:,.0f} at that price, and a credit for what is saved."
            )
    return remarks


def gap_remarks(gap: float) -> list[str]:
    """`gap` is the largest of a design's days."""
    if not gap > _WIDE_GAP:
        return []
    return [
        f"One day's cost is only proven to be within {100 * gap:.3g}% of the best. An exact "
        "commitment with a smaller `mip_rel_gap` narrows that, as does leaving `pool_storage` off."
    ]
