"""Deliverability: what exercise injects at each bus, and how links and phase shifters follow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from linopy import LinearExpression, Model

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.day_ahead.limit_copies import Move, hold_at_each_level
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.solving.algebra import (
    array,
    axis,
    constrain,
    existing,
    labels_of,
    total,
    variable,
)
from pypsa_flexoptions.system.tables import sum_by


@dataclass(frozen=True)
class LinkMoves:
    move: Move
    injection: LinearExpression  # (snapshot, bus, level)
    losses: LinearExpression  # (snapshot, zone, direction, tier): what sellers must make up
    cost: LinearExpression


def move_links(m: Model, market: Market, lay: Layout) -> LinkMoves:
    """Transmission links re-dispatch freely at each level, within their own limits."""
    grid = market.grid
    link = axis("link", grid.links)
    change = variable(m, "link_move", [lay.snapshot, link, lay.level], -np.inf)
    move = Move(labels_of(m, "Link-p", grid.links), change)
    watched = np.array([("Link", name) in grid.watched for name in link], bool)
    for rows in (Kind.CAPACITY, Kind.RAMP):
        hold_at_each_level(m, "link", rows, [move.only(watched)])
    start, end = grid.link_ends
    arrives = change * lay.by(grid.link_efficiency, link)
    injection = total(arrives, "link", end, lay.bus) - total(change, "link", start, lay.bus)
    lost = total(
        change * lay.by(1 - grid.link_efficiency, link), "link", grid.zone[start], lay.zone
    )
    losses = (
        lost * array(_tiers_for_levels(len(lay.tier)), lay.level, lay.direction, lay.tier)
    ).sum("level")
    return LinkMoves(
        move, injection, losses, change * (lay.probability * lay.by(grid.link_cost, link))
    )


def _tiers_for_levels(tiers: int) -> np.ndarray:
    """Levels x directions x tiers: the options whose exercise gives one MW at one level alone.

    The lower half of the levels is met with up tiers, the upper half with down tiers.
    """
    options = np.zeros((tiers + 1, 2, tiers))
    for level in range(tiers + 1):
        if level <= (tiers - 1) // 2:
            options[level, 0, level] = 1
            options[level, 0, level - 1] -= level > 0
        else:
            options[level, 1, level - 1] = -1
            options[level, 1, level : level + 1] = 1
    return options


def move_shifters(m: Model, market: Market, lay: Layout) -> None:
    """Controlled phase shifters take a new angle at each level, within their range."""
    if (names := market.grid.shifters).empty or not market.delivers_on_branches:
        return
    shifter, angle = axis("name", names), m[_pypsa.PHASE_SHIFT]
    change = variable(m, "phase_move", [lay.snapshot, shifter, lay.level], -np.inf)
    moved = change + existing(m, _pypsa.PHASE_SHIFT, names.to_numpy(), [lay.snapshot, shifter])
    for side, bound, sign in (("lower", angle.lower, ">="), ("upper", angle.upper, "<=")):
        limit = bound.sel(name=names).transpose("snapshot", "name").to_numpy()
        constrain(
            m,
            f"phase-{side}",
            moved - lay.by(np.nan_to_num(limit, posinf=0, neginf=0), shifter),
            sign,
            lay.by(np.isfinite(limit), shifter),
        )


def balance_buses(m: Model, market: Market, lay: Layout, exercised: LinearExpression) -> None:
    """What exercise injects at each bus. Within an island it must add up to nothing."""
    grid = market.grid
    axes = [lay.snapshot, lay.bus, lay.level]
    injection = variable(m, "injection", axes, -np.inf, where=grid.electric[:, None])
    constrain(m, "injection", exercised - injection, "=")
    if len(grid.links) and market.delivers_on_branches:  # else the zones' balances say the same
        island = axis("island", grid.island.max().item() + 1)
        constrain(m, "island", total(injection, "name", grid.island, island), "=")


def has_losses_to_shift(market: Market) -> bool:
    has_losses = market.delivers_on_branches and (market.grid.link_efficiency < 1).any()
    return len(market.tiers) > 1 and bool(has_losses)


def shift_losses(
    m: Model, market: Market, lay: Layout
) -> tuple[LinearExpression, LinearExpression]:
    """MW by (snapshot, zone, direction, tier) that cancel at every level, and their tie-break.

    A middle level's losses can be met with up tiers or with down tiers. Which of them are traded
    depends on the schedule, so the market may move the losses from one kind to the other.
    """
    grid, buyers, tiers = market.grid, market.buyers, len(lay.tier)
    middle = axis("level", np.arange(2, tiers + 1))
    spread = np.where(buyers.extendable, np.inf, np.ptp(buyers.triggers, axis=-1))
    spread = sum_by(spread, grid.zone[buyers.bus], len(lay.zone))
    rate = sum_by(1 / grid.link_efficiency - 1, grid.zone[grid.link_ends[0]], len(lay.zone))
    most = (rate * np.where(rate > 0, spread, 0))[..., None, None]
    shift = variable(m, "loss_shift", [lay.snapshot, lay.zone, lay.direction, middle], 0, most)
    one_level = array(np.diff(np.eye(tiers), axis=0), middle, lay.tier) * lay.sign
    shifted = ((shift * lay.sign).sum("direction") * one_level).sum("level")
    return shifted, shift * market.rules.tie_break
