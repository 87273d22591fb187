"""A bidder that stops short of equilibrium ends where the prices of its rounds have led it."""

from unittest import mock

import numpy as np
import pytest

from pypsa_flexoptions.clearing import virtual
from pypsa_flexoptions.operation.dispatch import read_dispatch


def bidder_met_a_tie(one, other, design):
    """Whether its rounds on two systems first part at one optimum that has several prices."""
    rounds = zip(_rounds(one, design), _rounds(other, design), strict=False)
    for (cost, prices), (its_cost, its_prices) in rounds:
        if not np.allclose(prices, its_prices, atol=0.01):
            print(f"The bidder's rounds part at costs of {cost:.4f} and {its_cost:.4f}.")
            return cost == pytest.approx(its_cost, rel=1e-6)
    return False


def _rounds(system, design):
    """The market's cost and prices in each, in dollars."""
    rounds = []

    def read(program, solution, shared):
        schedule = read_dispatch(program, solution, shared)
        prices = shared.grid.zone_mean(schedule.prices)
        rounds.append((solution.objective / system.money, prices / system.money))
        return schedule

    with mock.patch.object(virtual, "read_dispatch", read):
        system.compare([design])
    return rounds
