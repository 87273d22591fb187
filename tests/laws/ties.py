"""The ties that can part two studies of one system. Each counts only where it is shown."""

from unittest import mock

import numpy as np
import pytest

from pypsa_flexoptions.operation.dispatch import read_dispatch
from pypsa_flexoptions.operation.planning import solve_plan
from pypsa_flexoptions.stages import virtual
from pypsa_flexoptions.stages.auction import Auction
from pypsa_flexoptions.study import horizon


def plan_met_a_tie(one, other):
    """Whether two systems' plans cost the same, and leave stores at different levels."""
    (cost, levels), (its_cost, its_levels) = _plan(one), _plan(other)
    if not cost or np.allclose(levels, its_levels, atol=0.01):
        return False
    print(f"The plans part at costs of {cost:.4f} and {its_cost:.4f}.")
    return cost == pytest.approx(its_cost, rel=1e-8)


def _plan(system):
    """Its cost in dollars, and by snapshot the energy in all stores that have a water value."""
    plans = []

    def solve(*given):
        plans.append(solve_plan(*given))
        return plans[-1]

    with mock.patch.object(horizon, "solve_plan", solve):
        system.compare(["energy_only"])
    if not plans:
        return 0.0, None
    ((plan, dispatch),) = (vars(planned).values() for planned in plans)
    is_store = np.ptp(plan.path.flow, axis=0) == 0
    has_value = (np.abs(plan.water_value) > 1e-3 * system.money).any(axis=0)
    cost = sum(costs.sum() for costs in dispatch.costs.values()) / system.money
    return cost, plan.path.level[:, is_store & has_value].sum(axis=1)


def auction_met_a_tie(one, other, design):
    """Whether the first day that two systems' auctions schedule differently costs the same."""
    days = zip(_auctions(one, design), _auctions(other, design), strict=True)
    for (cost, scheduled), (its_cost, its_scheduled) in days:
        if not np.allclose(scheduled, its_scheduled, atol=0.01):
            print(f"The schedules part at costs of {cost:.6f} and {its_cost:.6f}.")
            return cost == pytest.approx(its_cost, rel=1e-10)
    return False


def _auctions(system, design):
    """By day: the objective in dollars, and by snapshot the buyers' and the bidder's schedules."""
    days, run = [], Auction.run

    def watched(stage, day, position):
        position = run(stage, day, position)
        buyers = position.awards.schedule.injections(day.market.buyers)
        scheduled = np.c_[buyers.sum(axis=1), position.awards.virtual.sum(axis=1)]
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
