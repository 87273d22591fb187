"""One investment period or scenario of a network, with its share of what spans the periods."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
from pypsa import Network

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.families import of_variable
from pypsa_flexoptions.system.energy_limits import LEFT_FOR_LATER, STORAGE
from pypsa_flexoptions.system.tables import dense, has_solution

logger = logging.getLogger(__name__)


def period_of(n: Network, period: Any) -> Network:
    """A copy with the snapshots of this period alone."""
    with _pypsa.quiet():
        return _pypsa.plain_copy(n, n.snapshots[_is_in(n, period)])


def picked(n: Network, period: Any = None, scenario: Any = None) -> Network:
    """The network itself, or a copy that has only this period and this scenario."""
    for name, value, known in (("period", period, n.periods), ("scenario", scenario, n.scenarios)):
        if value is None and len(known) > (name == "period"):
            raise InputError(
                f"The network has the {name}s {some(known)}. Choose one with `{name}=` "
                f"(`--{name}`)."
            )
        if value is not None and value not in known:
            raise InputError(f"`{name}` is {value!r}, and the network has {some(known) or 'none'}.")
    if scenario is not None:
        n = _pypsa.plain_copy(n).get_scenario(scenario)
    if len(n.periods) and _pypsa.was_solved_without_periods(n):
        n = _as_one_horizon(n)
    if len(n.periods) < 2:
        return n
    caps = n.c.global_constraints.static
    shared = caps["type"].isin(_pypsa.CAP_TYPES) & caps["investment_period"].isna()
    if shared.any():
        raise InputError(
            f"GlobalConstraint {some(caps.index[shared])} spans all periods, so one period's part "
            "of it is not known. Give it an `investment_period`, or put its price into the costs."
        )
    part, own = period_of(n, period), _is_in(n, period)
    for component in STORAGE:
        _share_stored_energy(n, part, own, component)
    _share_budgets(n, part, own)
    return part


def _is_in(n: Network, period: Any) -> np.ndarray:
    return n.snapshots.get_level_values("period") == period


def _as_one_horizon(n: Network) -> Network:
    """A copy without what PyPSA heeds only under `multi_investment_periods=True`."""
    n = _pypsa.plain_copy(n)
    n.investment_period_weightings["years"] = 1.0
    for component, attrs in STORAGE.items():
        n.c[component].static[[f"{attr}_per_period" for attr in attrs]] = False
    return n


def _share_stored_energy(n: Network, part: Network, own: np.ndarray, component: str) -> None:
    """Storage that runs on through the periods begins and ends this one as the solution has it."""
    (initial, cyclic), units = STORAGE[component], part.c[component].static
    if units.empty:
        return
    is_active = n.c[component].get_activity_mask()[units.index].to_numpy(bool)
    runs_on = ~(units[f"{initial}_per_period"] | units[f"{cyclic}_per_period"])
    runs_on &= is_active[own].any(axis=0) & is_active[~own].any(axis=0)
    if not has_solution(n):
        if (stocked := units.index[runs_on & ~units[cyclic] & (units[initial] > 0)]).size:
            logger.warning(
                "The network is not solved, so each period may use all that %s %s begins with.",
                component,
                some(stocked),
            )
        return
    level_attr = of_variable(_pypsa.LEVELS[component]).attr
    level = np.nan_to_num(dense(n, component, level_attr, units.index, n.snapshots))
    first, last = np.flatnonzero(own)[[0, -1]]
    loss = dense(n, component, "standing_loss", units.index, n.snapshots)[first]
    kept = (1 - loss) ** n.snapshot_weightings["stores"].iloc[first]
    units[LEFT_FOR_LATER] = np.nan
    for unit in np.flatnonzero(runs_on):
        name, alive = units.index[unit], np.flatnonzero(is_active[:, unit])
        before = alive if units.at[name, cyclic] and alive[0] == first else alive[alive < first]
        if before.size:
            units.at[name, initial] = level[before[-1], unit] * kept[unit]
        if units.at[name, cyclic] or alive[-1] > last:
            units.at[name, LEFT_FOR_LATER] = level[last, unit]
        units.at[name, cyclic] = False


def _share_budgets(n: Network, part: Network, own: np.ndarray) -> None:
    """A period has what the solution uses in it, and by its hours a share of what that leaves."""
    units = part.c.generators.static
    is_active = n.c.generators.get_activity_mask()[units.index].to_numpy(bool)
    hours = n.snapshot_weightings[["generators"]].to_numpy(float) * is_active
    used = hours * np.nan_to_num(dense(n, "Generator", "p", units.index, n.snapshots))
    share = hours[own].sum(axis=0) / hours.sum(axis=0).clip(min=1e-9)
    for attr in ("e_sum_min", "e_sum_max"):
        is_given = np.isfinite(units[attr].to_numpy(float))
        left = units[attr][is_given] - used.sum(axis=0)[is_given]
        units.loc[is_given, attr] = used[own].sum(axis=0)[is_given] + left * share[is_given]
        split = units.index[is_given & (share > 0) & (share < 1)]
        if split.size and not has_solution(n):
            logger.warning(
                "The network is not solved, so the `%s` of %s is shared among the periods by "
                "their hours.",
                attr,
                some(split),
            )
