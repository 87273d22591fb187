"""A number per snapshot that tells whether results still belong to the network they are on.

It is a weighted sum, not a hash, so that it survives the rounding of a CSV file. It covers every
input in PyPSA's attribute tables, except those known not to matter. A value at its default counts
as nothing, so an attribute that a later PyPSA adds leaves stored results as they are.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterable

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.plugin.stored_design import is_input, record_of
from pypsa_flexoptions.system.attributes import covered
from pypsa_flexoptions.system.kinds import STARTS_FAST, marked
from pypsa_flexoptions.system.ramp_limits import RAMP_RATE, column_of
from pypsa_flexoptions.system.tables import COMPONENTS, NOMINAL, active, built_capacity, dense

# What format version 1 covered.
_INPUTS_V1 = """
    p_min_pu p_max_pu p_set sign marginal_cost marginal_cost_quadratic marginal_cost_storage
    efficiency committable start_up_cost shut_down_cost stand_by_cost min_up_time min_down_time
    ramp_limit_up ramp_limit_down ramp_limit_start_up ramp_limit_shut_down e_sum_min e_sum_max
    max_hours efficiency_store efficiency_dispatch standing_loss inflow spill_cost e_min_pu e_max_pu
    cyclic_state_of_charge e_cyclic state_of_charge_set e_set p_dispatch_set p_store_set s_max_pu
    x r tap_ratio phase_shift delay rate0 rate1 capital_cost overnight_cost fom_cost
""".split()  # noqa: SIM905
_EXPANSION = ("extendable", "min", "max", "mod", "set")
_OUTPUTS = {"Generator": "p", "Link": "p0", "StorageUnit": "p", "Store": "p", "Line": "p0"}


def of_inputs(n: Network, snapshots: pd.Index) -> np.ndarray:
    """What version 1 covered, and every other input that can matter."""
    mark, generators = (
        of_inputs_v1(n, snapshots) + _of_reserves(n, snapshots),
        active(n, "Generator"),
    )
    mark = mark + _of_labels(generators["bus"][marked(generators, STARTS_FAST)], STARTS_FAST)
    mark = mark + _of_zones(n, record_of(n)["design"]["rules"].get("bidding_zones"), "bidding zone")
    for component in (*COMPONENTS, "Bus", "GlobalConstraint", "LineType", "TransformerType"):
        c, units = n.c[component], _in_use(n, component)
        if units.empty:
            continue
        codes = _codes(units.index)
        for attr in covered(c).difference(_INPUTS_V1).intersection(units.columns):
            default, what = c.defaults.at[attr, "default"], f"{component} {attr}"
            if c.defaults.at[attr, "typ"] is str:
                labels = units[attr].fillna("").astype(str)
                mark = mark + _of_labels(labels[labels != default], what)
            else:
                varies = attr in c.dynamic and not c.dynamic[attr].empty
                values = dense(
                    n, component, attr, units.index, snapshots if varies else snapshots[:1]
                )
                mark = mark + _weighted(np.where(values == default, np.nan, values), codes, what)
        for attr, curves in c.piecewise.items():
            own = (
                curves.loc[:, curves.columns.get_level_values(0).isin(units.index)]
                if len(curves)
                else curves
            )
            for number, points in enumerate(own.to_numpy(float)):
                mark = mark + _weighted(points, _codes(own.columns), f"{component} {attr} {number}")
    return mark


def _of_reserves(n: Network, snapshots: pd.Index) -> np.ndarray:
    """Their requirements, and the ramp rates where a response time makes those count."""
    design, series, mark = record_of(n)["design"], n.c.buses.dynamic, np.zeros(len(snapshots))
    for attr in filter(is_input, series):
        values = series[attr].reindex(snapshots).to_numpy(float)
        mark += _weighted(values, _codes(series[attr].columns), attr)
    if design.get("reserves") or design["rules"].get("response_time"):
        for units in (active(n, "Generator"), active(n, "Link")):
            mark += _weighted(column_of(units, RAMP_RATE), _codes(units.index), RAMP_RATE)
    return mark


def _in_use(n: Network, component: str) -> pd.DataFrame:
    static = n.c[component].static
    if component.endswith("Type"):
        return static[static.index.isin(active(n, component.removesuffix("Type"))["type"])]
    if component == "GlobalConstraint":
        return static[_pypsa.is_built(static["type"])]
    return active(n, component) if "active" in static else static


def of_inputs_v1(n: Network, snapshots: pd.Index) -> np.ndarray:
    weightings = n.snapshot_weightings.loc[snapshots, ["objective", "stores", "generators"]]
    mark = _weighted(weightings.to_numpy(float), _codes(weightings.columns), "weighting")
    for component in COMPONENTS:
        if not (units := active(n, component)).empty:
            mark = mark + _of_units(n, component, units, snapshots)
    mark = mark + _of_labels(n.c.buses.static["carrier"], "Bus")
    mark = mark + _of_zones(n, record_of(n)["design"]["zones"], "zone")
    return mark + _of_caps(n)


def _of_zones(n: Network, column: object, what: str) -> np.ndarray | float:
    """By who shares a zone, since files may change the type of its label."""
    buses = n.c.buses.static
    if not (isinstance(column, str) and column in buses):
        return 0.0
    together = buses.index.to_series().groupby(buses[column].replace("", None)).transform("min")
    return _of_labels(together.dropna(), what)


def _of_units(n: Network, component: str, units: pd.DataFrame, snapshots: pd.Index) -> np.ndarray:
    series, codes = n.c[component].dynamic, _codes(units.index)

    def of(attr: str, applies: np.ndarray | bool = True) -> np.ndarray:
        varies = attr in series and not series[attr].empty
        values = dense(n, component, attr, units.index, snapshots if varies else snapshots[:1])
        return _weighted(np.where(applies, values, np.nan), codes, component + attr)

    expansion = [f"{NOMINAL.get(component)}_{word}" for word in _EXPANSION]
    attrs = [attr for attr in (*_INPUTS_V1, *expansion) if attr in units]
    marks = [of(attr) for attr in attrs + sorted(filter(is_input, {*units, *series}))]
    marks += [_of_labels(units[a], component + a) for a in ("bus", "bus0", "bus1") if a in units]
    if component in ("Generator", "StorageUnit", "Store"):
        marks.append(_of_labels(units["carrier"], component + "carrier"))
    for end in units.filter(regex=r"^bus([2-9]|\d\d)$"):
        used = (units[end].fillna("") != "").to_numpy()
        marks.append(_of_labels(units[end][used], component + end))
        marks += [of(end.replace("bus", attr), used) for attr in ("efficiency", "rate")]
    return sum(marks, np.zeros(len(snapshots)))


def _of_caps(n: Network) -> np.ndarray:
    """Global constraints, and the carriers' emissions or whatever else they limit."""
    caps, carriers = n.c.global_constraints.static, n.c.carriers.static
    caps = caps[_pypsa.is_built(caps["type"])]
    mark = _weighted(caps["constant"].to_numpy(float), _codes(caps.index), "cap")
    mark += _of_labels(caps["sense"], "sense") + _of_labels(caps["carrier_attribute"], "limited")
    for attr in carriers.columns.intersection(caps["carrier_attribute"]):
        rates = carriers[attr][carriers[attr] != 0]
        mark += _weighted(rates.to_numpy(float), _codes(rates.index), attr)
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
        built = built_capacity(n, component)
        mark = mark + _weighted(built.to_numpy(), _codes(built.index), component + "capacity")
    return mark


def agree(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.isclose(one, other, rtol=1e-12, atol=1e-8)


def _codes(labels: Iterable) -> np.ndarray:
    return np.array([zlib.crc32(str(label).encode()) for label in labels], float)


def _of_labels(labels: pd.Series, what: str) -> np.ndarray:
    return _weighted(np.cos(_codes(labels)), _codes(labels.index), what)


def _weighted(values: np.ndarray, codes: np.ndarray, what: str) -> np.ndarray:
    """`arcsinh` keeps a capacity of 1e9 from drowning a change of one kW elsewhere.

    NaN counts as nothing, like a column that is absent, and the offset tells it from zero.
    """
    tamed = np.nan_to_num(np.arcsinh(np.clip(values, -1e30, 1e30)) + 0.123)
    return tamed @ (2 + np.cos(codes + _codes([what])))
