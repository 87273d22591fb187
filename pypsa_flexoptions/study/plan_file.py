"""The plan of an unfinished study, as a file of arrays."""

from __future__ import annotations

from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from pypsa_flexoptions.study.horizon import Horizon
from pypsa_flexoptions.system import stocks
from pypsa_flexoptions.system.plan import Plan


def write_plan(horizon: Horizon, file: Path) -> None:
    plan = horizon.plan
    arrays: dict[str, Any] = {
        "priced": plan.priced,
        "plan": [plan.price, plan.worth, plan.path.flow, plan.path.level],
        "notes": horizon.notes,
    }
    for start, lead_up in horizon.lead_ups.items():
        arrays |= {f"{start}:{variable}": values for variable, values in lead_up.items()}
    with file.open("wb") as opened:
        np.savez(opened, **arrays)


def read_plan(file: Path) -> Horizon | None:
    """None if the file is missing or damaged."""
    try:
        with file.open("rb") as opened:
            arrays = dict(np.load(opened))
        price, worth, flow, level = arrays.pop("plan")
        plan = Plan(arrays.pop("priced"), price, worth, stocks.Path(flow, level))
        horizon = Horizon(plan, arrays.pop("notes").tolist(), {})
    except (OSError, EOFError, ValueError, KeyError, BadZipFile):
        return None
    for key, values in arrays.items():
        start, variable = key.split(":")
        horizon.lead_ups.setdefault(int(start), {})[variable] = values
    return horizon
