"""The rows of operating reserves.

What a unit holds goes into PyPSA's own limits on its output and its stored energy.
So the products that a design adds afterwards have only the rest of its room, and real time keeps
the reserves as it keeps a limit.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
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
    total,
    variable,
)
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
    _pypsa.claim_rows(m, [name for name in m.constraints if name not in before])


def _share_headroom(m: Model, system: System, held: LinearExpression) -> None:
    reserves = system.reserves
    _keep_room(m, held, reserves.change, reserves.variable, reserves.name)


def _back_with_energy(m: Model, system: System, held: LinearExpression) -> None:
    """After each snapshot, a store could deliver or take its reserves for their duration."""
    reserves, draws = system.reserves, system.draws
    own = np.flatnonzero(draws.is_stored & np.isin(draws.offer, reserves.offer))
    provider = np.array([np.argmax(reserves.offer == offer) for offer in draws.offer[own]], int)
    if own.size:
        change = draws.rate[:, own, None] * SIGN[reserves.direction] * reserves.duration
        drawing = gather(held, "provider", provider, axis("provider", len(own)))
        _keep_room(m, drawing, change, draws.variable[own], draws.name[own])


def _keep_room(
    m: Model, held: LinearExpression, change: np.ndarray, variables: np.ndarray, names: np.ndarray
) -> None:
    """Each named variable stays within PyPSA's limits when what is `held` brings this `change`."""
    axes = [held.indexes[dim] for dim in ("snapshot", "provider", "product")]
    for side, towards in (("upper", change.clip(min=0)), ("lower", change.clip(max=0))):
        moved = (held * array(towards, *axes)).sum("product")
        for name in sorted(set(variables[towards.any(axis=(0, 2))])):
            unit, units = pd.factorize(pd.Index(names).where(variables == name))
            by_name, (c, attr) = (
                total(moved, "provider", unit, axis("name", units)),
                name.split("-"),
            )
            pattern = rf"{c}-(fix|ext|com|com-ext|com-mod)-{attr}-{side}(-bigM|-cap|-nonneg)?$"
            for family in _pypsa.families(m, pattern):
                add_to_rows(m, family, by_name)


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
