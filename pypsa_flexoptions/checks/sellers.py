"""Whether sellers can do what they have sold."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pypsa_flexoptions.checks.findings import HUGE, Evidence, Finding
from pypsa_flexoptions.checks.overloads import TOLERANCE
from pypsa_flexoptions.system.offers import CHARGING, CURTAILED, OFFLINE
from pypsa_flexoptions.system.tables import sum_by


def check_awards(e: Evidence) -> Iterator[Finding]:
    """(11). A fast-start unit has one limit while it runs and another while it is off."""
    offers, sold = e.market.offers, e.awards.sold
    who, offline = (offers.component, offers.name), offers.mode == OFFLINE
    yield Finding("negative_award", *who, -sold.min(axis=(2, 3), initial=0))
    seller, sellers = pd.factorize(offers.labels + np.where(offline, " offline", ""))
    total = sum_by(sold.sum(axis=-1), seller, len(sellers))[:, seller]
    status = e.schedule.status(e.market.offers)
    ready = np.where(offline, 1 - status, status).clip(min=0)[..., None]
    excess = total - np.minimum(e.schedule.ramp(e.market.offers), HUGE) * ready
    yield Finding("ramp", *who, np.where(offers.mode == CHARGING, 0, excess.max(axis=-1)))


def check_output(e: Evidence) -> Iterator[Finding]:
    """(12) and (13). Wind and solar that sell reserves are limited by their mean."""
    market, offers, buyers = e.market, e.market.offers, e.market.buyers
    who = offers.component, offers.name
    least, most = e.given(*who, "p_min_pu"), e.given(*who, "p_max_pu")
    most = np.where(offers.mode == CHARGING, -least, most)
    least = np.where(offers.component == "StorageUnit", 0, least)
    running = e.solved(*who, "p_nom") * e.schedule.status(market.offers) * e.in_service(*who)
    least, most = least * running, most * running
    fixed = np.where(offers.component == "StorageUnit", np.nan, e.given(*who, "p_set"))
    least, most = np.fmax(least, fixed), np.fmin(most, fixed)
    if (renewable := offers.mode == CURTAILED).any():
        mean = np.maximum(
            e.schedule.triggers(market.buyers) @ market.probabilities, buyers.must_take
        )
        most[:, renewable] = mean[:, ~buyers.is_load]
    levels, online = _by_level(e), offers.mode != OFFLINE
    yield Finding("headroom", *who, np.where(online, levels.max(axis=-1) - most, 0))
    yield Finding("footroom", *who, np.where(online, least - levels.min(axis=-1), 0))


def check_starts(e: Evidence) -> Iterator[Finding]:
    """Stopped units could start for the up options that they have sold."""
    offers = e.market.offers
    own = offers.mode == OFFLINE
    who, sold = (offers.component[own], offers.name[own]), e.awards.sold[:, own, 0].sum(axis=-1)
    p_nom, status = e.given(*who, "p_nom"), e.solved(*who, "status")
    least, most = (e.given(*who, attr) * p_nom for attr in ("p_min_pu", "p_max_pu"))
    reach = np.fmin(most * e.in_service(*who), e.given(*who, "ramp_limit_start_up") * p_nom)
    can_start = (reach >= least * e.in_service(*who) - 1e-9) & np.isnan(e.given(*who, "p_set"))
    yield Finding("start", *who, sold - reach * can_start)

    # The share of each unit that has stopped too lately to start again.
    stops = (-np.diff(status, axis=0, prepend=status[:1])).clip(min=0)
    resting, rest = np.zeros(stops.shape), e.given(*who, "min_down_time")
    for lag in range(min(int(rest.max(initial=0)), len(stops))):
        resting[lag:] += stops[: len(stops) - lag] * (lag < rest[0])
    yield Finding("down_time", *who, sold - most * (1 - status - resting).clip(min=0))


def check_ramps_between(e: Evidence) -> Iterator[Finding]:
    """Ramps, starts and stops from one snapshot to the next, with the awards exercised."""
    offers = e.market.offers
    who, worst = (offers.component, offers.name), e.market.rules.ramp_between == "worst_case"
    excess = ramp_excess(e, *who, _by_level(e), e.schedule.status(offers), worst)
    excess[:, np.isin(offers.mode, (OFFLINE, CURTAILED))] = 0
    yield Finding("ramp_between", *who, excess)


def ramp_excess(
    e: Evidence,
    components: np.ndarray,
    names: np.ndarray,
    levels: np.ndarray,
    status: np.ndarray,
    worst: bool = False,
) -> np.ndarray:
    """Snapshots x names x levels: how far each step to these `levels` is beyond the limits."""
    who = components, names
    before = levels[:-1, :, ::-1] if worst else levels[:-1]
    capacity, excess = e.solved(*who, "p_nom")[1:], np.zeros(levels.shape)
    for way, edge, sign, on in (
        ("up", "start_up", 1, status[:-1]),
        ("down", "shut_down", -1, status[1:]),
    ):
        running = e.given(*who, f"ramp_limit_{way}")[1:]
        switching = e.given(*who, f"ramp_limit_{edge}")[1:]
        switched = (sign * np.diff(status, axis=0)).clip(min=0)
        per_unit = np.nan_to_num(running, nan=1) * on + np.nan_to_num(switching, nan=1) * switched
        limit = np.where(np.isnan(running) & np.isnan(switching), np.inf, per_unit * capacity)
        excess[1:] = np.maximum(excess[1:], sign * (levels[1:] - before) - limit[..., None])
    follows = np.diff(e.n.snapshots.get_indexer(e.market.snapshots)) == 1
    excess[1:][~follows] = 0
    return excess


def check_budgets(e: Evidence) -> Iterator[Finding]:
    """`e_sum_max` and `e_sum_min`, with every award exercised, at the last snapshot of each solve.

    Each window of a rolling horizon has the whole budget. A schedule that breaks it by itself is
    only a part of its window.
    """
    market, offers = e.market, e.market.offers
    who = offers.component, offers.name
    hours = e.n.snapshot_weightings["generators"].loc[market.snapshots].to_numpy()
    output = e.schedule.pick(offers.variable, offers.name)
    seller, sellers = pd.factorize(offers.labels)
    sold = sum_by(e.awards.sold.sum(axis=-1), seller, len(sellers))[:, seller]
    excess = np.zeros(sold.shape[:2])
    for direction, (attr, sign) in enumerate((("e_sum_max", 1), ("e_sum_min", -1))):
        budget = e.given(*who, attr)[0]
        for solve in np.unique(e.solves):
            own = np.flatnonzero(e.solves == solve)
            room = sign * (budget - hours[own] @ output[own])
            over = np.where(room >= -TOLERANCE, hours[own] @ sold[own, :, direction] - room, 0)
            excess[own[-1]] = np.maximum(excess[own[-1]], over)
    yield Finding("energy_budget", *who, np.where(offers.mode == OFFLINE, 0, excess))


def check_sources(e: Evidence) -> Iterator[Finding]:
    """Stores stay between empty and full, and fuel suppliers within their capacity."""
    market, draws = e.market, e.market.draws
    source, first = draws.sources()
    components, names, stored = draws.component[first], draws.name[first], draws.is_stored[first]
    change = sum_by(e.deviation[:, draws.offer] * draws.rate[..., None], source, len(first))
    change[:, stored] *= market.backed_hours[..., None]
    for t in range(1, len(change)):
        change[t, stored] += change[t - 1, stored] * draws.kept[t, first][stored, None]
    level = e.schedule.pick(draws.variable[first], names)[..., None] + change
    least, most = (limit[..., None] for limit in _source_limits(e, components, names))
    yield Finding("energy", components, names, np.maximum(level - most, least - level))


def _source_limits(
    e: Evidence, components: np.ndarray, names: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    who = components, names
    p_nom, e_nom = e.solved(*who, "p_nom"), e.solved(*who, "e_nom")
    running = p_nom * e.status(*who)
    kinds = [components == "Generator", components == "Store"]
    least = [e.given(*who, "p_min_pu") * running, e.given(*who, "e_min_pu") * e_nom]
    most = [e.given(*who, "p_max_pu") * running, e.given(*who, "e_max_pu") * e_nom]
    is_unit = components == "StorageUnit"
    full = np.where(is_unit, e.given(*who, "max_hours") * p_nom, np.select(kinds, most))
    return np.select(kinds, least), full


def _by_level(e: Evidence) -> np.ndarray:
    """Snapshots x offers x levels: each offer's variable, with its awards exercised."""
    offers = e.market.offers
    planned = e.schedule.pick(offers.variable, offers.name)
    return planned[..., None] + e.deviation / offers.factor[..., None]
