"""A number per snapshot that tells whether results still belong to the network they are on.

It is a weighted sum, not a hash, so that it survives the rounding of a CSV file. The attributes
are listed here, not asked of PyPSA, because stored networks depend on the list.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterable

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.inputs.design import PREFIX, RESULT_PREFIX
from pypsa_flexoptions.inputs.tables import COMPONENTS, NOMINAL, active, dense

_INPUTS = """
    p_min_pu p_max_pu p_set sign marginal_cost marginal_cost_quadratic efficiency committable
    start_up_cost shut_down_cost stand_by_cost min_up_time min_down_time ramp_limit_up
    ramp_limit_down ramp_limit_start_up ramp_limit_shut_down e_sum_min e_sum_max max_hours
    efficiency_store efficiency_dispatch standing_loss inflow e_min_pu e_max_pu s_max_pu x
""".split()  # noqa: SIM905
_LABELS = ("bus", "bus0", "bus1", "carrier")
_OUTPUTS = {"Generator": "p", "Link": "p0", "StorageUnit": "p", "Store": "p", "Line": "p0"}


def of_inputs(n: Network, snapshots: pd.Index) -> np.ndarray:
    weightings = n.snapshot_weightings.loc[snapshots, ["objective", "stores", "generators"]]
    mark = _weighted(weightings.to_numpy(float), _codes(weightings.columns), "weighting")
    for component in COMPONENTS:
        c, units = n.c[component], active(n, component)
        if units.empty:
            continue
        codes = _codes(units.index)
        ours = {a for a in (*units, *c.dynamic) if a.startswith(PREFIX)}
        for attr in [a for a in _INPUTS if a in units] + sorted(ours):
            if attr.startswith(RESULT_PREFIX):
                continue
            varies = attr in c.dynamic and not c.dynamic[attr].empty
            values = dense(n, component, attr, units.index, snapshots if varies else snapshots[:1])
            mark = mark + _weighted(values, codes, component + attr)
        for attr in units.columns.intersection(_LABELS):
            if attr != "carrier" or component == "Generator":
                mark = mark + _weighted(np.cos(_codes(units[attr])), codes, component + attr)
    return mark


def of_dispatch(n: Network, snapshots: pd.Index) -> np.ndarray:
    buses = n.c.buses.static.index
    prices = np.nan_to_num(dense(n, "Bus", "marginal_price", buses, snapshots))
    mark = _weighted(prices, _codes(buses), "price")
    for component, attr in _OUTPUTS.items():
        names = active(n, component).index
        values = np.nan_to_num(dense(n, component, attr, names, snapshots))
        mark = mark + _weighted(values, _codes(names), component)
    for component in NOMINAL:
        built = capacity(n, component)
        mark = mark + _weighted(built.to_numpy(), _codes(built.index), component + "capacity")
    return mark


def capacity(n: Network, component: str) -> pd.Series:
    """The capacity that the active components were dispatched with."""
    units, nominal = active(n, component), NOMINAL[component]
    return units[f"{nominal}_opt"].where(units[f"{nominal}_extendable"], units[nominal])


def agree(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.isclose(one, other, rtol=1e-12, atol=1e-8)


def _codes(labels: Iterable) -> np.ndarray:
    return np.array([zlib.crc32(str(label).encode()) for label in labels], float)


def _weighted(values: np.ndarray, codes: np.ndarray, what: str) -> np.ndarray:
    """`arcsinh` keeps a capacity of 1e9 from drowning a change of one kW elsewhere."""
    tamed = np.arcsinh(np.nan_to_num(values, nan=-0.123, posinf=1e30, neginf=-1e30))
    return tamed @ (2 + np.cos(codes + _codes([what])))
