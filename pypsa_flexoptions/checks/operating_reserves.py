"""Whether operating reserves are held, and by units that can deliver them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pypsa_flexoptions.checks.findings import HUGE, Evidence, Finding
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.system.offers import CHARGING, RUNNING
from pypsa_flexoptions.system.tables import find_pairs, sum_by


def check_reserves(e: Evidence) -> Iterator[Finding]:
    """In MW on the electric side. A provider's room must hold its reserves and its products."""
    system, offers, holdings = e.market.system, e.market.offers, e.schedule.reserves
    if not len(reserves := system.reserves):
        return
    who, held = (reserves.component, reserves.name), holdings.held * reserves.eligible
    lacking = reserves.requirement - held.sum(axis=1) - holdings.short
    yield Finding("reserve_requirement", "Reserve", reserves.products, lacking)

    running = np.isin(offers.mode, (RUNNING, CHARGING))
    provider = np.where(running, reserves.find(offers.variable, offers.name), -1)
    sold = sum_by(e.awards.sold.sum(axis=-1), provider, len(reserves.name))
    up, down = (sold[..., d] + held @ (reserves.direction == d) for d in (0, 1))
    factor, status = reserves.factor, e.status(*who)
    ends = factor * _output_limits(e, status)
    output = factor * e.schedule.pick(reserves.variable, reserves.name)
    above, below = output + up - ends.max(axis=0), ends.min(axis=0) - (output - down)
    yield Finding("reserve_room", *who, np.maximum(above, below))
    if not (timed := np.flatnonzero(np.isfinite(reserves.hours))).size:
        return
    ramp_limits = system.ramp_limits
    rate = ramp_limits.per_hour(Steps.of(system).hours, e.schedule.capacity(ramp_limits))
    unit = ramp_limits.find(*who)
    rate = np.where(factor[..., None] > 0, rate[:, unit], rate[:, unit, ::-1])
    rate = np.where(unit[:, None] >= 0, np.minimum(rate, HUGE), HUGE)
    rate = rate * np.abs(factor * status.clip(min=0))[..., None]
    for way, hours in zip(reserves.direction[timed], reserves.hours[timed], strict=True):
        due = held @ ((reserves.direction == way) & (reserves.hours <= hours))
        yield Finding("reserve_response", *who, due - rate[..., way] * hours)


def _output_limits(e: Evidence, status: np.ndarray) -> np.ndarray:
    """(least, most) x snapshots x providers. A buyer has at most its highest level."""
    reserves, buyers = e.market.system.reserves, e.market.buyers
    who = reserves.component, reserves.name
    size = e.solved(*who, "p_nom") * status * e.in_service(*who)
    least, most = (size * e.given(*who, f"p_{end}_pu") for end in ("min", "max"))
    most = np.where(reserves.variable == "StorageUnit-p_store", -least, most)
    buyer = find_pairs((buyers.component, buyers.name), *who)
    most = np.where(buyer >= 0, buyers.triggers[:, buyer, -1], most)
    return np.array([np.where(reserves.component == "StorageUnit", 0, least), most])
