"""What the day-ahead market pays for the energy limits that it expects to use."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_flexoptions.day_ahead.exercise import expected_moves, sold_columns
from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.day_ahead.sellers import Earlier
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.families import PREFIX
from pypsa_flexoptions.operation.steering import Window, steered
from pypsa_flexoptions.solving.program import Program, put
from pypsa_flexoptions.system.offers import SIGN


def priced_in_study(program: Program, market: Market, lay: Layout, window: Window) -> Program:
    """Every energy limit is steered towards the plan's path."""
    system = market.system
    scheduled = system.energy_limits.as_rows(program)
    expected = scheduled + scheduled @ expected_moves(program, market, lay)
    target = system.plan.path.total + window.behind
    return steered(
        _at_strikes(program, market, lay), system, window, expected, target, system.plan.priced
    )


def priced_alone(program: Program, market: Market, lay: Layout, earlier: Earlier | None) -> Program:
    """Stores that sell pay for what they end with. Caps and budgets are rows of the model.

    Cyclic storage ends its schedule where it began, so only exercise can leave it short.
    """
    system, draws = market.system, market.draws
    energy_limits = system.energy_limits
    scheduled = energy_limits.as_rows(program)
    expected = scheduled @ expected_moves(program, market, lay)
    expected += sparse.diags_array(1.0 * ~energy_limits.cyclic) @ scheduled
    target = np.where(energy_limits.cyclic, 0.0, system.plan.path.total)
    if earlier is not None and market.traded.by_level:  # the windows before paid for theirs
        drift = earlier.drift @ market.probabilities * draws.kept.prod(axis=0)
        carried = np.zeros(len(energy_limits))
        put(carried, energy_limits.find(draws.component, draws.name), drift)
        target = target + carried
    window, which = Window(len(market.snapshots)), system.plan.priced & energy_limits.is_store
    program = _with_rejoining(_at_strikes(program, market, lay), market, earlier)
    return steered(program, system, window, sparse.csr_array(expected), target, which)


def _with_rejoining(program: Program, market: Market, earlier: Earlier | None) -> Program:
    """Where a store rejoins its schedule, it buys its expected drift back at the water value."""
    draws, (_, first) = market.draws, market.draws.sources()
    kept, limit = (
        draws.kept[:, first],
        market.system.energy_limits.find(draws.component, draws.name),
    )
    rejoins = (np.roll(kept, -1, axis=0) == 0) & (limit[first] >= 0)
    rejoins[-1] = False  # the end of the solve is paid for in any case
    if not rejoins.any() or not market.traded.by_level:
        return program
    added, value = np.zeros(len(program.cost)), market.system.plan.water_value[:, limit[first]]
    drift = program.columns[PREFIX + "drift"].index
    put(added, drift, -(value * rejoins)[..., None] * market.probabilities)
    if earlier is not None:  # the windows before paid for theirs
        carried = earlier.drift[first] @ market.probabilities * kept.cumprod(axis=0)
        put(added, program.columns[PREFIX + "constant"].index, (value * rejoins * carried).sum(1))
    return replace(program, cost=program.cost + added)


def _at_strikes(program: Program, market: Market, lay: Layout) -> Program:
    """The model charges a given strike in full, though it includes the water value."""
    offers = market.offers
    correction = offers.cost[..., None] + offers.markup - offers.bid
    if not market.traded.by_level or not (np.abs(correction) > 1e-9).any():
        return program
    added = np.zeros(len(program.cost))
    per_mw = (SIGN * correction * market.weight[..., None])[..., None] * market.exercise_probability
    put(added, sold_columns(program, market, lay), per_mw)
    return replace(program, cost=program.cost + added)
