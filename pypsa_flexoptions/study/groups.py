"""A study's participants, and their daily margins summed in groups."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

_STAND_INS = {
    "Load": "loads",
    "Bus": "unserved or dumped",
    "Zone": "shortages",
    "Virtual": "virtual bidder",
    "GlobalConstraint": "caps",
}


def participants_of(data: xr.Dataset) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays(
        [data[k].to_numpy() for k in ("component", "name")], names=["component", "name"]
    )


def listed(data: xr.Dataset) -> np.ndarray:
    """Stand-ins for unserved energy and virtual bids are listed only where they were used."""
    stand_in = data["component"].isin(["Bus", "Zone", "Virtual"])
    return (~stand_in | (abs(data["margin"]) > 0).any(["case", "day"])).to_numpy()


def by_carrier(data: xr.Dataset) -> tuple[np.ndarray, pd.Index]:
    """Cases x days x groups, and the groups. Those without a carrier go by their component."""
    component = pd.Series(data["component"].to_numpy())
    carrier = pd.Series(data["carrier"].to_numpy()) if "carrier" in data else component.str[:0]
    labels = component.map(_STAND_INS).fillna(carrier.where(carrier != "", component.str.lower()))
    groups = pd.Index(labels[listed(data)].unique(), name="carrier")
    return _summed(data, labels.to_numpy(), groups), groups


def by_role(data: xr.Dataset) -> tuple[np.ndarray, pd.Index]:
    """The same for the generators that buy, the sellers, and all loads."""
    groups = pd.Index(["buyer", "seller", "load"])
    if "role" not in data:
        return np.full((*data["margin"].shape[:2], len(groups)), np.nan), groups
    return _summed(data, data["role"].to_numpy(), groups), groups


def _summed(data: xr.Dataset, labels: np.ndarray, groups: pd.Index) -> np.ndarray:
    return data["margin"].to_numpy() @ (labels[:, None] == groups.to_numpy())
