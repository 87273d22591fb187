"""Every limit of a cleared market, checked again from the inputs and the results alone."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pypsa import Network
from scipy.stats import norm

from pypsa_flexoptions.checks import fast_starts, horizon, operating_reserves, sellers
from pypsa_flexoptions.checks.costs import check_cost, costs_by_cause
from pypsa_flexoptions.checks.findings import Evidence, Finding
from pypsa_flexoptions.checks.overloads import TOLERANCE, exercised, overloads, with_link_moves
from pypsa_flexoptions.checks.physics import check_physics
from pypsa_flexoptions.checks.replay import Replay
from pypsa_flexoptions.day_ahead.awards import Cleared
from pypsa_flexoptions.design.settings import OPTIONS
from pypsa_flexoptions.system.grid import PowerFlow
from pypsa_flexoptions.system.tables import sum_by

COLUMNS = ["check", "component", "name", "snapshot", "level", "excess"]


def broken_limits(n: Network, cleared: Cleared) -> pd.DataFrame:
    rows, evidence = cleared.market.snapshots, Evidence(n, cleared)
    edited = np.where(rows.isin(cleared.changed), np.inf, 0.0)[:, None]
    findings = [Finding("edited_since_solve", "Network", np.array([n.name]), edited)]
    for check in (
        _check_balance,
        _check_cover if cleared.market.rules.kind == OPTIONS else _check_requirements,
        sellers.check_awards,
        sellers.check_output,
        fast_starts.check_starts,
        sellers.check_ramps_between,
        sellers.check_budgets,
        sellers.check_sources,
        operating_reserves.check_reserves,
        horizon.check_caps,
        _check_grid,
        _check_link_ramps,
        _check_shifters,
    ):
        findings += check(evidence)
    return _as_table(findings, rows)


def replayed(replay: Replay, own_costs: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """What a real-time dispatch breaks, and its costs by cause.

    With `own_costs` the user may have added to the objective, which no replay can confirm.
    """
    costs = costs_by_cause(replay)
    findings = [*check_physics(replay), *([] if own_costs else [check_cost(replay, costs)])]
    return _as_table(findings, replay.steps.index).drop(columns="level"), costs


def _as_table(findings: list[Finding], snapshots: pd.Index) -> pd.DataFrame:
    broken = [finding for finding in findings if (finding.excess > TOLERANCE).any()]
    return pd.concat([_rows(each, snapshots) for each in broken or findings[:1]], ignore_index=True)


def _rows(finding: Finding, snapshots: pd.Index) -> pd.DataFrame:
    broken = finding.excess > TOLERANCE
    snapshot, member, *level = np.nonzero(broken)
    table = {
        "check": finding.check,
        "component": np.broadcast_to(finding.components, len(finding.names))[member],
        "name": np.asarray(finding.names, object)[member],
        "snapshot": snapshots[snapshot],
        "level": pd.array(level[0] + 1 if level else [None] * len(member), "Int64"),
        "excess": finding.excess[broken],
    }
    return pd.DataFrame(table, columns=COLUMNS)


def _check_balance(e: Evidence) -> Iterator[Finding]:
    """(6): what is sold is what is bought, apart from the losses of links that move."""
    market, awards, grid = e.market, e.awards, e.market.grid
    zones = len(grid.zones)
    sold = sum_by(awards.sold, grid.zone[market.offers.bus], zones)
    bought = sum_by(awards.bought, grid.zone[market.buyers.bus], zones)
    excess = np.abs(sold - bought).max(axis=(2, 3))
    if market.deliverable:
        net = with_link_moves(market, exercised(market, awards), awards.link_moves)
        heads = grid.buses[np.unique(grid.island, return_index=True)[1]]
        yield Finding("island_balance", "Bus", heads, np.abs(sum_by(net, grid.island, len(heads))))
        excess[sum_by(1 - grid.link_efficiency, grid.zone[grid.link_ends[0]], zones) > 0] = 0
    yield Finding("balance", "Zone", grid.zones, excess)


def _check_cover(e: Evidence) -> Iterator[Finding]:
    """(7): at every level, schedule and cover reach the trigger, less what is curtailed."""
    market, buyers = e.market, e.market.buyers
    who = buyers.component, buyers.name
    triggers, cover = e.schedule.triggers(market.buyers), e.awards.bought + e.awards.self_hedged
    p = e.solved(*who, "p") * np.where(buyers.is_load, -1, 1)
    yield Finding("tier_width", *who, (cover.sum(axis=2) - np.diff(triggers)).max(axis=-1))
    negative = np.where(buyers.is_load, 0, -p)
    yield Finding("schedule", *who, np.maximum(p - triggers[..., -1], negative))
    if market.rules.soft_balance is None:
        curtailed = triggers - p[..., None] + np.einsum("tbdr,sdr->tbs", cover, market.exercise)
        uneven = np.abs(curtailed - curtailed[..., :1])
        yield Finding("cover", *who, np.maximum(uneven, -curtailed))


def _check_requirements(e: Evidence) -> Iterator[Finding]:
    """(25) and (26): reserves and shortage reach from the mean to the ends of the error."""
    buyers, triggers = e.market.buyers, e.schedule.triggers(e.market.buyers)
    probabilities, ends = e.market.probabilities, triggers[..., [0, -1]]
    if (percentiles := e.market.rules.percentiles) is not None:
        at = norm.ppf(np.array(percentiles) / 100)
        known = norm.ppf(probabilities.cumsum() - probabilities / 2)
        ends = np.apply_along_axis(lambda levels: np.interp(at, known, levels), -1, triggers)
    wanted = (((triggers @ probabilities)[..., None] - ends) * [1, -1]).clip(min=0)
    cover = (e.awards.bought + e.awards.self_hedged)[..., 0]
    yield Finding("requirement", buyers.component, buyers.name, np.abs(cover - wanted).max(axis=-1))


def _check_grid(e: Evidence) -> Iterator[Finding]:
    found = overloads(e.n, e.market, e.awards, PowerFlow(e.n, e.market.grid))
    for component, (names, excess) in found.items():
        yield Finding("overload", component, names, excess)


def _check_link_ramps(e: Evidence) -> Iterator[Finding]:
    """Transmission links that re-dispatch by level keep their ramp limits."""
    grid = e.market.grid
    if e.market.deliverable:
        who = np.full(len(grid.links), "Link", object), grid.links.to_numpy(object)
        levels = e.solved(*who, "p")[..., None] + e.awards.link_moves
        yield Finding("ramp_between", *who, sellers.ramp_excess(e, *who, levels, e.status(*who)))


def _check_shifters(e: Evidence) -> Iterator[Finding]:
    """In degrees."""
    names = e.market.grid.shifters.to_numpy(object)
    who = np.full(len(names), "Transformer", object), names
    angle = np.nan_to_num(e.given(*who, "phase_shift_opt"))[..., None] + e.awards.phase_moves
    least, most = (e.given(*who, f"phase_shift_{end}")[..., None] for end in ("min", "max"))
    yield Finding("phase_shift", *who, np.maximum(angle - most, least - angle))
