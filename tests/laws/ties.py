"""The ties that can part two studies of one system. Each counts only where it is shown."""

from unittest import mock

import numpy as np
import pytest

from pypsa_flexoptions.operation.dispatch import read_dispatch
from pypsa_flexoptions.stages import virtual
from pypsa_flexoptions.stages.auction import Auction


def plan_met_a_tie(one, other, rate):
    """Whether a cyclic store that the plan never fills makes the same moves at another level.

    Its name may differ, so it is known by its water values. `rate` turns the other's into one's.
    """
    if one.storage.empty:
        return False
    (mine, its), (my_worth, its_worth) = (
        [s.storage[k].groupby(["name", "day"]).first().unstack().to_numpy() for s in (one, other)]
        for k in ("planned", "worth")
    )
    shifts = mine[:, None] - its
    is_twin = np.isclose(my_worth[:, None], rate * its_worth, rtol=1e-4).all(axis=-1)
    is_twin &= (np.ptp(shifts, axis=-1) < 0.01) & (np.abs(my_worth) > 1e-3).any(axis=1)[:, None]
    is_same = (is_twin & (np.abs(shifts[..., 0]) < 0.01)).any(axis=1)
    is_shifted = is_twin.any(axis=1) & ~is_same
    if is_shifted.any():
        print(f"The plans have a store at {mine[is_shifted][0]} and at another level.")
    return is_shifted.any()


def auction_met_a_tie(one, other, design):
    """Whether the first day on which two systems' buyers are scheduled apart costs the same."""
    days = zip(_auctions(one, design), _auctions(other, design), strict=True)
    for (cost, scheduled), (its_cost, its_scheduled) in days:
        if not np.allclose(scheduled, its_scheduled, atol=0.01):
            print(f"The schedules part at costs of {cost:.6f} and {its_cost:.6f}.")
            return cost == pytest.approx(its_cost, rel=1e-10)
    return False


def _auctions(system, design):
    """By day: the objective in dollars, and the buyers' total schedule by snapshot."""
    days, run = [], Auction.run

    def watched(stage, day, position):
        position = run(stage, day, position)
        scheduled = position.awards.schedule.injections(day.market.buyers).sum(axis=1)
        days.append((position.solution.objective / system.money, scheduled[: day.window.binding]))
        return position

    with mock.patch.object(Auction, "run", watched):
        system.compare([design])
    return days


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
