"""The dispatch that a study keeps under `keep_dispatch`, and the network that is made of it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_flexoptions.plugin.as_network import Series

KEPT = "kept "  # the prefix of its variables in a chunk


class Kept:
    """The series of a chunk. They are NaN on a day that failed."""

    def __init__(self, cases: int, steps: int) -> None:
        self._shape = cases, steps
        self._names: dict[str, pd.Index] = {}
        self._values: dict[str, np.ndarray] = {}

    def add(self, case: int, steps: slice, series: Series) -> None:
        for (component, attr), table in series.items():
            if (key := f"{KEPT}{component} {attr}") not in self._values:
                self._names[key] = table.columns
                self._values[key] = np.full((*self._shape, table.shape[1]), np.nan)
            self._values[key][case, steps] = table

    def variables(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, values in self._values.items():
            found[key] = ("case", "snapshot", f"{key} names"), values
            found[f"{key} names"] = self._names[key].to_numpy(str)
        return found


def series_in(chunks: list[xr.Dataset], case: int, counts: np.ndarray) -> Series:
    """Those of one case, at the steps that `counts` marks among all of the chunks'."""
    parts: dict[str, list[pd.DataFrame]] = {}
    first = 0
    for chunk in chunks:
        own = counts[first : first + chunk.sizes["snapshot"]]
        first += len(own)
        for key in (str(key) for key in chunk if str(key).startswith(KEPT)):
            table = pd.DataFrame(chunk[key].to_numpy()[case, own], None, chunk[f"{key} names"])
            parts.setdefault(key, []).append(table)
    series = {}
    for key, tables in parts.items():
        component, attr = key.removeprefix(KEPT).split()
        series[component, attr] = pd.concat(tables)
    return series
