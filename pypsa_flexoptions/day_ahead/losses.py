"""Which tiers make up the change in links' losses at the middle levels."""

from __future__ import annotations

import numpy as np
from linopy import LinearExpression, Model

from pypsa_flexoptions.day_ahead.algebra import array, axis, variable
from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.system.tables import sum_by


def has_losses_to_shift(market: Market) -> bool:
    return len(market.tiers) > 1 and bool((market.grid.link_efficiency < 1).any())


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
