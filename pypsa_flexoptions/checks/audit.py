"""Every limit of a cleared market, checked again from the inputs and the results alone."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.checks import operating_reserves, sellers
from pypsa_flexoptions.checks.costs import check_cost, costs_by_cause
from pypsa_flexoptions.checks.findings import Evidence, Finding
from pypsa_flexoptions.checks.overloads import TOLERANCE, exercised, overloads, with_link_moves
from pypsa_flexoptions.checks.physics import check_physics
from pypsa_flexoptions.checks.replay import Replay
from pypsa_flexoptions.checks.transfers import beyond_transfers
from pypsa_flexoptions.day_ahead.awards import Cleared
from pypsa_flexoptions.settlement.trades import Book
from pypsa_flexoptions.system.energy_limits import CAP
from pypsa_flexoptions.system.grid import PowerFlow
from pypsa_flexoptions.system.tables import sum_by

COLUMNS = ["check", "component", "name", "snapshot", "level", "excess"]


def broken_limits(n: Network, cleared: Cleared) -> pd.DataFrame:
    rows, evidence = cleared.market.snapshots, Evidence(n, cleared)
    edited = np.where(rows.isin(cleared.changed), np.inf, 0.0)[:, None]
    findings = [Finding("edited_since_solve", "Network", np.array([n.name]), edited)]
    for check in (
        _check_balance,
        _check_product,
        sellers.check_awards,
        sellers.check_output,
        sellers.check_starts,
        sellers.check_ramps_between,
        sellers.check_budgets,
        sellers.check_sources,
        operating_reserves.check_reserves,
        _check_caps,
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
    bought = sum_by(awards.bought_by_bus(market), grid.zone, zones)
    excess = np.abs(sold - bought).max(axis=(2, 3), initial=0)
    if market.delivers_on_branches:
        net = with_link_moves(market, exercised(market, awards), awards.link_moves)
        heads = grid.buses[np.unique(grid.island, return_index=True)[1]]
        yield Finding("island_balance", "Bus", heads, np.abs(sum_by(net, grid.island, len(heads))))
        excess[sum_by(1 - grid.link_efficiency, grid.zone[grid.link_ends[0]], zones) > 0] = 0
    yield Finding("balance", "Zone", grid.zones, excess)


def _check_product(e: Evidence) -> Iterator[Finding]:
    buyers, trades = e.market.buyers, Book(e.market, e.awards, with_portfolios=False).trades
    for check, excess in e.market.rules.product.audit(trades).items():
        by_buyer = excess.transpose("snapshot", "buyer", ...).to_numpy()
        yield Finding(check, buyers.component, buyers.name, by_buyer)


def _check_grid(e: Evidence) -> Iterator[Finding]:
    if (zones := e.market.bidding_zones) is not None:
        for excess in beyond_transfers(e.market, zones, e.awards):
            yield Finding("transfer", "Zone", zones.names, excess)
        return
    found = overloads(e.n, e.market, e.awards, PowerFlow(e.n, e.market.grid))
    for component, (names, excess) in found.items():
        yield Finding("overload", component, names, excess)


def _check_link_ramps(e: Evidence) -> Iterator[Finding]:
    """Transmission links that re-dispatch by level keep their ramp limits."""
    grid = e.market.grid
    if e.market.delivers_on_branches:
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


def _check_caps(e: Evidence) -> Iterator[Finding]:
    """Each solve has the whole cap to itself. A breach is reported at its last snapshot.

    Caps that count a store's level are passed over, for a rolling horizon overwrites the first.
    """
    market, energy_limits = e.market, e.market.system.energy_limits
    terms = energy_limits.terms
    offers, draws = market.offers, market.draws
    planned = e.schedule.pick(terms.variable, terms.name)
    expected = planned.copy()
    if market.traded.by_level:
        moved = e.deviation @ market.probabilities
        for part, change in (
            (offers, moved / offers.factor),
            (draws, moved[:, draws.offer] * draws.rate),
        ):
            expected += change @ (
                (part.variable + part.name)[:, None] == terms.variable + terms.name
            )
    last = np.flatnonzero(np.diff(e.solves, append=-1))
    caps = e.n.c.global_constraints.static
    for limit in np.flatnonzero(energy_limits.component == CAP):
        own, name = terms.limit == limit, energy_limits.name[limit]
        if terms.is_level[own].any() or not e.solves.all() or caps.at[name, "sense"] != "<=":
            continue
        excess = np.zeros((len(e.solves), 1))
        for values in (planned, expected):
            use = pd.Series(-(terms.rate * values)[:, own].sum(axis=1))
            use, allowed = use.groupby(e.solves).transform("sum"), energy_limits.size[limit]
            over = use.to_numpy()[last] - allowed - 1e-9 * abs(allowed)
            excess[last, 0] = np.fmax(excess[last, 0], over)
        yield Finding("cap", CAP, np.array([name]), excess)
