"""What a study keeps for its map: where buses and branches are, and when branches are full."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.checks.replay import Replay
from pypsa_flexoptions.system.grid import PASSIVE
from pypsa_flexoptions.system.system import System

_FULL = 0.999  # of a branch's limit


def places(n: Network, system: System) -> dict[str, Any]:
    """The coordinates of the electric buses, and of lines, transformers and transmission links."""
    grid, buses = system.grid, system.grid.buses[system.grid.electric]
    names = {**{c: system.names[c] for c in PASSIVE}, "Link": grid.links}
    branches = pd.concat([n.c[c].static.loc[own, ["bus0", "bus1"]] for c, own in names.items()])
    return {
        "bus": buses.to_numpy(str),
        **{k: ("bus", n.c.buses.static.loc[buses, k].fillna(0).to_numpy(float)) for k in "xy"},
        **{end: ("branch", buses.get_indexer(branches[end])) for end in branches},
        "label": ("branch", branches.index.to_numpy(str)),
    }


def are_full(replay: Replay) -> np.ndarray:
    """Steps x the branches of `places`, in real time."""
    system, values, full = replay.system, replay.outcome.dispatch.values, []
    for c in PASSIVE:
        used = np.abs(values[f"{c}-s"]) + np.nan_to_num(values.get(f"{c}-loss", 0.0))
        limit = replay.given(c, "s_max_pu") * system.capacity[c]
        full.append((used >= _FULL * limit) & (limit > 0))
    flow, size = values["Link-p"], system.capacity["Link"].clip(max=1e30)
    least, most = (replay.given("Link", attr) * size for attr in ("p_min_pu", "p_max_pu"))
    at_limit = ((flow >= _FULL * most) & (most > 0)) | ((flow <= _FULL * least) & (least < 0))
    return np.hstack([*full, at_limit[:, system.names["Link"].get_indexer(system.grid.links)]])
