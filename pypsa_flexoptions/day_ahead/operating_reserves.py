"""The rows of operating reserves.

What a unit holds goes into PyPSA's own limits on its output and its stored energy.
So the products that a design adds afterwards have only the rest of its room, and real time keeps
the reserves as it keeps a limit.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from linopy import LinearExpression, Model

from pypsa_flexoptions import _pypsa, families
from pypsa_flexoptions.families import EARLY, RESERVE
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.solving.algebra import (
    add_to_rows,
    array,
    axis,
    constrain,
    existing,
    gather,
    slack,
    total,
    variable,
)
from pypsa_flexoptions.solving.expressions import TERM, expression
from pypsa_flexoptions.solving.program import take
from pypsa_flexoptions.system.offers import SIGN
from pypsa_flexoptions.system.system import System


def add_operating_reserves(m: Model, system: System) -> None:
    reserves = system.reserves
    if not len(reserves):
        return
    before = set(m.constraints)
    snapshot, product = system.snapshots.rename("snapshot"), axis("product", len(reserves))
    provider = axis("provider", len(reserves.name))
    held = variable(
        m, "held", [snapshot, provider, product], where=reserves.eligible, prefix=RESERVE
    )
    short = variable(m, "short", [snapshot, product], prefix=RESERVE)
    needed = array(reserves.requirement, snapshot, product)
    constrain(m, "required", held.sum("provider") + short - needed, "=", prefix=RESERVE)
    _share_headroom(m, system, held)
    _back_with_energy(m, system, held)
    _limit_response(m, system, held)
    penalty = short * array(system.weight * reserves.price, snapshot, product)
    m.objective = m.objective.expression + penalty.sum()
    families.claim(m, [name for name in m.constraints if name not in before])


def _share_headroom(m: Model, system: System, held: LinearExpression) -> None:
    reserves = system.reserves
    _keep_room(m, held, reserves.change, reserves.variable, reserves.name)


def _back_with_energy(m: Model, system: System, held: LinearExpression) -> None:
    """A store could deliver or take its reserves for their duration, whenever they are called.

    It is enough to look at a call as the snapshot begins, and at one as it ends.
    """
    reserves, draws = system.reserves, system.draws
    own = np.flatnonzero(draws.is_stored & np.isin(draws.offer, reserves.offer))
    if not own.size:
        return
    provider = np.array([np.argmax(reserves.offer == offer) for offer in draws.offer[own]], int)
    drawing = gather(held, "provider", provider, axis("provider", len(own)))
    variables, names = draws.variable[own], draws.name[own]
    per_hour = draws.rate[:, own, None] * SIGN[reserves.direction]
    for hours in np.unique(reserves.duration[reserves.duration < system.hours.max()]):
        change = per_hour * reserves.duration.clip(max=hours)
        for family, side, moved in _calls(m, drawing, change, variables, names):
            _keep_room_early(m, system, family, side, moved, hours)
    _keep_room(m, drawing, per_hour * reserves.duration, variables, names)


def _keep_room(
    m: Model, held: LinearExpression, change: np.ndarray, variables: np.ndarray, names: np.ndarray
) -> None:
    """Each named variable stays within PyPSA's limits when what is `held` brings this `change`."""
    for family, _, moved in _calls(m, held, change, variables, names):
        add_to_rows(m, family, moved)


def _calls(
    m: Model, held: LinearExpression, change: np.ndarray, variables: np.ndarray, names: np.ndarray
) -> Iterator[tuple[str, str, LinearExpression]]:
    """PyPSA's limits on the variables: each one's side, and by name the move towards that side."""
    axes = [held.indexes[dim] for dim in ("snapshot", "provider", "product")]
    for side, towards in (("upper", change.clip(min=0)), ("lower", change.clip(max=0))):
        moved = (held * array(towards, *axes)).sum("product")
        for name in sorted(set(variables[towards.any(axis=(0, 2))])):
            unit, units = pd.factorize(pd.Index(names).where(variables == name))
            by_name = total(moved, "provider", unit, axis("name", units))
            for family in families.limits_on(m, name, side):
                yield family, side, by_name


def _keep_room_early(
    m: Model, system: System, family: str, side: str, moved: LinearExpression, hours: float
) -> None:
    """A store's level keeps this limit `hours` into a snapshot, if it is `moved` from the start.

    By then it has made only a part of the snapshot's gain, so an empty store that is charging has
    no energy to give yet.
    """
    limits, component = system.energy_limits, families.of_constraint(family).component
    room = slack(m, family)
    snapshot, name = room.indexes["snapshot"], room.indexes["name"]
    store = limits.find(np.full(len(name), component, object), name.to_numpy(object))
    moved = total(moved, "name", name.get_indexer(moved.indexes["name"]), name)
    to_come = array((1 - hours / system.hours[:, 0]).clip(min=0), snapshot)
    rise = moved - _gain(m, system, component, store, [snapshot, name]) * to_come

    # Within a snapshot the limit of the one before holds, if it is looser.
    given_size = limits.size[store].clip(max=1e30)
    size = existing(m, f"{component}-e_nom", name, [snapshot, name], given_size)
    leeway = size * array(limits.leeway[:, store, int(side == "upper")], snapshot, name)
    left = room + (leeway - rise) * (1.0 if side == "upper" else -1.0)
    binds = (moved.vars >= 0).any(TERM) & (to_come > 0) & np.isfinite(room.const)
    constrain(m, f"{EARLY}{round(60 * hours)}-{family}", left, ">=", binds, prefix="")


def _gain(
    m: Model, system: System, component: str, store: np.ndarray, axes: list[pd.Index]
) -> LinearExpression:
    """The MWh by which the levels of these stores rise in each snapshot."""
    limits, variable = system.energy_limits, _pypsa.LEVELS[component]
    rows = m.constraints[f"{component}-energy_balance"].data.sel(name=axes[1])
    labels, coeffs = (rows[k].transpose("snapshot", "name", TERM).data for k in ("vars", "coeffs"))
    flows = np.where(np.isin(labels, m[variable].labels), -1, labels)
    gained = expression(m, axes, flows, np.nan_to_num(coeffs), limits.inflow[:, store])
    return gained - existing(m, variable, axes[1], axes) * array(1 - limits.kept[:, store], *axes)


def _limit_response(m: Model, system: System, held: LinearExpression) -> None:
    """Within a product's response time, a unit must deliver it and all the quicker ones."""
    reserves, ramp_limits = system.reserves, system.ramp_limits
    snapshot, provider, product = (held.indexes[d] for d in ("snapshot", "provider", "product"))
    capacity = system.given_capacity
    units = ramp_limits.find(reserves.component, reserves.name)
    factor = reserves.factor[..., None]
    rate = ramp_limits.per_hour(Steps.of(system).hours, capacity)[:, units]
    rate = np.where(factor > 0, rate, rate[..., ::-1]) * np.abs(
        factor
    )  # for a consumer, up is a fall
    running = existing(m, reserves.component + "-status", reserves.name, [snapshot, provider], 1.0)
    for number, (direction, hours) in enumerate(
        sorted({*zip(reserves.direction, reserves.hours, strict=True)})
    ):
        if np.isinf(hours):
            continue
        quick = (reserves.direction == direction) & (reserves.hours <= hours)
        most = rate[..., direction] * hours
        binds = most < np.abs(take(capacity, units) * reserves.factor)
        lhs = (held * array(1.0 * quick, product)).sum("product")
        lhs -= running * array(np.where(binds, most, 0.0), snapshot, provider)
        constrain(
            m, f"response-{number}", lhs, "<=", array(binds, snapshot, provider), prefix=RESERVE
        )
