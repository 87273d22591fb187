"""Whether operating reserves are held, and by units that can deliver them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pypsa_flexoptions.checks.findings import HUGE, Evidence, Finding
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.system.offers import RUNNING
from pypsa_flexoptions.system.tables import sum_by


def check_reserves(e: Evidence) -> Iterator[Finding]:
    """In MW on the electric side. A provider's room must hold its reserves and its products."""
    system, offers, holdings = e.market.system, e.market.offers, e.schedule.reserves
    if not len(reserves := system.reserves):
        return
    who, held = (reserves.component, reserves.name), holdings.held * reserves.eligible
    lacking = reserves.requirement - held.sum(axis=1) - holdings.short
    yield Finding("reserve_requirement", "Reserve", reserves.products, lacking)

    provider = np.where(offers.mode == RUNNING, reserves.find(offers.component, offers.name), -1)
    sold = sum_by(e.awards.sold.sum(axis=-1), provider, len(reserves.name))
    up, down = (sold[..., d] + held @ (reserves.direction == d) for d in (0, 1))
    factor = system.offers.factor[:, reserves.offer]
    status = e.status(*who)
    running = factor * e.solved(*who, "p_nom") * status * e.in_service(*who)
    output = factor * e.solved(*who, "p")
    above = output + up - running * e.given(*who, "p_max_pu")
    below = running * e.given(*who, "p_min_pu") - (output - down)
    yield Finding("reserve_room", *who, np.maximum(above, below))

    if not (timed := np.flatnonzero(np.isfinite(reserves.hours))).size:
        return
    ramp_limits = system.ramp_limits
    rate = ramp_limits.per_hour(Steps.of(system).hours, e.schedule.capacity(ramp_limits))
    rate = rate[:, ramp_limits.find(*who)]
    rate = np.minimum(rate, HUGE) * (factor * status.clip(min=0))[..., None]
    for way, hours in zip(reserves.direction[timed], reserves.hours[timed], strict=True):
        due = held @ ((reserves.direction == way) & (reserves.hours <= hours))
        yield Finding("reserve_response", *who, due - rate[..., way] * hours)
