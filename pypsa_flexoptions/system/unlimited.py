"""Capacities that are extendable at no cost, which is how networks write "as much as you like".

The `p_nom_opt` of such a fuel supply or store is only the most that its solution happened to use.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.system.curves import has_cost_curve
from pypsa_flexoptions.system.kinds import weather_kind
from pypsa_flexoptions.system.tables import NOMINAL, active, dense, has_curve, has_solution

_ROUNDING = 1e-3  # relative: of a solution by interior point
_LEAST_FLOW = 1.0  # MW: such a solution's noise is less


def lift_free_capacities(n: Network, buyers: Collection[str] = ()) -> list[str]:
    """Fix each of these capacities at its maximum, which may be infinite. Returns their names."""
    lifted = []
    for component, nominal in NOMINAL.items():
        units = active(n, component)
        units = units[units[f"{nominal}_extendable"]]
        if component == "Generator":
            units = units[(weather_kind(units) == "") & ~units.index.isin(buyers)]
        if units.empty:
            continue
        units = units[_are_free(n, component, units) & _only_limit(n, component, units)]
        if has_solution(n):
            units = units[~_were_tied(n, component, units)]
        static = n.c[component].static
        static.loc[units.index, nominal] = units[f"{nominal}_max"]
        static.loc[units.index, f"{nominal}_extendable"] = False
        lifted += list(units.index)
    return lifted


def _are_free(n: Network, component: str, units: pd.DataFrame) -> np.ndarray:
    """Building more costs nothing, and uses up no limit on expansion."""
    caps, carriers = n.c.global_constraints.static, n.c.carriers.static
    on_expansion = caps["carrier_attribute"][_pypsa.limits_expansion(caps["type"])]
    limited = [name.strip() for names in on_expansion for name in names.split(",")]
    limited += list(carriers.index[np.isfinite(carriers["max_growth"].astype(float))])
    costs = units.filter(["capital_cost", "overnight_cost", "fom_cost"]).fillna(0)
    is_free = ~costs.any(axis=1) & ~has_curve(n, component, "capital_cost", units.index)
    return (is_free & ~units.get("carrier", units.index).isin(limited)).to_numpy(bool)


def _only_limit(n: Network, component: str, units: pd.DataFrame) -> np.ndarray:
    """Whether the capacity is an upper limit and no more: no minimum, ramp or curve follows it."""
    nominal = NOMINAL[component]

    def given(attr: str) -> np.ndarray:
        return dense(n, component, attr, units.index, n.snapshots)

    letter = nominal[0]
    does_more = (given(f"{letter}_min_pu") > 0) | (given(f"{letter}_max_pu") < 0)
    for attr in ("committable", "maintainable", f"{nominal}_mod"):
        does_more |= given(attr) > 0
    for attr in (f"{nominal}_set", "ramp_limit_up", "ramp_limit_down"):
        does_more |= np.isfinite(given(attr))
    return ~does_more.any(axis=0) & ~has_cost_curve(n, component, units.index)


def _were_tied(n: Network, component: str, units: pd.DataFrame) -> np.ndarray:
    """Whether the solution shows that a constraint of the user's own has set the capacity.

    PyPSA-Eur ties a battery's free discharger to its charger in that way. A capacity that is really
    free earns no rent, but for a line's in a mesh. A link that was never full may also have been
    built for another period or for options, so that counts only if it is one of a pair.
    """
    names, weight = units.index, n.snapshot_weightings["objective"].to_numpy()

    def solved(attr: str) -> np.ndarray:
        return np.nan_to_num(dense(n, component, attr, names, n.snapshots))

    def price_at(end: str) -> np.ndarray:
        buses = pd.Index(units[end].fillna(""))
        return np.nan_to_num(dense(n, "Bus", "marginal_price", buses, n.snapshots))

    def earn_rent(receipts: list[np.ndarray]) -> np.ndarray:
        turnover = weight @ np.abs(receipts).sum(axis=0)
        return weight @ np.sum(receipts, axis=0) > _ROUNDING * turnover + 1e-6

    if component == "Store":  # one that is not cyclic may also earn from what it began with
        margin = (price_at("bus") - solved("marginal_cost")) * solved("p")
        holding = solved("marginal_cost_storage") * solved("e")
        return earn_rent([margin, -holding]) & units["e_cyclic"].to_numpy(bool)
    if component not in ("Link", "Process"):
        return np.zeros(len(names), bool)

    flow = solved("p" if component == "Process" else "p0")
    receipts = [-solved(f"p{port}") * price_at(f"bus{port}") for port in n.c[component].ports]
    size = units["p_nom_opt"].to_numpy()
    upper, lower, slack = solved("p_max_pu") * size, solved("p_min_pu") * size, _ROUNDING * size
    is_full = ((flow >= upper - slack) & (upper > 0)) | ((flow <= lower + slack) & (lower < 0))
    has_spare_room = ~is_full.any(axis=0) & (size > units["p_nom_min"].to_numpy() + slack)
    has_rent = earn_rent([*receipts, -solved("marginal_cost") * flow])
    was_cut_by_hand = (flow > upper + slack + _LEAST_FLOW).any(axis=0)
    return has_rent | was_cut_by_hand | (has_spare_room & _have_opposite(n, component, units))


def _have_opposite(n: Network, component: str, units: pd.DataFrame) -> np.ndarray:
    """Whether an extendable one runs the other way between the same two buses."""
    others = n.c[component].static.query("p_nom_extendable")
    ends = pd.MultiIndex.from_frame(units[["bus0", "bus1"]])
    return ends.isin(list(zip(others["bus1"], others["bus0"], strict=True)))
