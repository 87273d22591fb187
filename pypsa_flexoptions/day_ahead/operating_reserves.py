"""The rows of operating reserves.

What a unit holds goes into PyPSA's own limits on its output. So the products that a design adds
afterwards have only the rest of its headroom, and real time keeps the reserves as it keeps a limit.
"""

from __future__ import annotations

import numpy as np
from linopy import LinearExpression, Model

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions._pypsa import RESERVE
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.solving.algebra import (
    add_to_rows,
    array,
    axis,
    constrain,
    existing,
    gather,
    variable,
)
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
    _limit_response(m, system, held)
    penalty = short * array(system.weight * reserves.price, snapshot, product)
    m.objective = m.objective.expression + penalty.sum()
    _pypsa.claim_rows(m, [name for name in m.constraints if name not in before])


def _share_headroom(m: Model, system: System, held: LinearExpression) -> None:
    reserves, product = system.reserves, held.indexes["product"]
    factor = array(
        system.offers.factor[:, reserves.offer], *map(held.indexes.get, ("snapshot", "provider"))
    )
    for direction, side in enumerate(("upper", "lower")):
        if not (this_way := reserves.direction == direction).any():
            continue
        moved = (held * array(SIGN[direction] * this_way, product)).sum("product") / factor
        for component in sorted(set(reserves.component)):
            own = reserves.component == component
            by_name = gather(
                moved, "provider", np.flatnonzero(own), axis("name", reserves.name[own])
            )
            pattern = rf"{component}-(fix|ext|com|com-ext|com-mod)-p-{side}(-bigM|-cap|-nonneg)?$"
            for family in _pypsa.families(m, pattern):
                add_to_rows(m, family, by_name)


def _limit_response(m: Model, system: System, held: LinearExpression) -> None:
    """Within a product's response time, a unit must deliver it and all the quicker ones."""
    reserves, ramp_limits = system.reserves, system.ramp_limits
    snapshot, provider, product = (held.indexes[d] for d in ("snapshot", "provider", "product"))
    capacity = system.given_capacity
    units = ramp_limits.find(reserves.component, reserves.name)
    factor = system.offers.factor[:, reserves.offer]
    rate = ramp_limits.per_hour(Steps.of(system).hours, capacity)[:, units] * factor[..., None]
    running = existing(m, reserves.component + "-status", reserves.name, [snapshot, provider], 1.0)
    for number, (direction, hours) in enumerate(
        sorted({*zip(reserves.direction, reserves.hours, strict=True)})
    ):
        if np.isinf(hours):
            continue
        quick = (reserves.direction == direction) & (reserves.hours <= hours)
        most = rate[..., direction] * hours
        binds = most < np.abs(capacity[units] * factor)
        lhs = (held * array(1.0 * quick, product)).sum("product")
        lhs -= running * array(np.where(binds, most, 0.0), snapshot, provider)
        constrain(
            m, f"response-{number}", lhs, "<=", array(binds, snapshot, provider), prefix=RESERVE
        )
