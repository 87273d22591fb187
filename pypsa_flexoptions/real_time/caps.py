"""Caps on the whole horizon, such as on CO2. Real time pays their day-ahead prices instead."""

from __future__ import annotations

import numpy as np

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.design.settings import OPTIONS
from pypsa_flexoptions.solving.program import Program


class Caps:
    def __init__(self, program: Program) -> None:
        self._uses = {
            name: program.matrix[block.index[block.index >= 0]].sum(axis=0)
            for name, block in program.rows.items()
            if _pypsa.GLOBAL_ROWS.match(name)
        }

    def costs(self, prices: dict[str, float], columns: int) -> np.ndarray:
        """By column: what its use of the caps is worth. Columns added since use none."""
        costs = np.zeros(columns)
        for name, use in self._uses.items():
            costs[: len(use)] -= prices.get(name, 0.0) * use
        return costs


def expected_exercise(program: Program, market: Market, awards: Awards) -> np.ndarray:
    """By column: how far from the schedule the day-ahead market expects it to be."""
    change = np.zeros(len(program.cost) + 1)  # the last entry takes the position -1
    if market.rules.kind == OPTIONS:
        offers, draws = market.offers, market.draws
        moved = awards.deviation(market) @ market.probabilities
        np.add.at(change, program.columns_of(offers.variable, offers.name), moved / offers.factor)
        drawn = moved[:, draws.offer] * draws.rate * np.where(draws.is_stored, market.hours, 1)
        for t in range(1, len(drawn)):
            drawn[t] += drawn[t - 1] * draws.kept[t] * draws.is_stored
        np.add.at(change, program.columns_of(draws.variable, draws.name), drawn)
    return change[:-1]
