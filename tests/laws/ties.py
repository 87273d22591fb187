"""The ties that can part two studies of one system. Each counts only where it is shown."""

from unittest import mock

import numpy as np
import pytest

from pypsa_flexoptions.operation.dispatch import read_dispatch
from pypsa_flexoptions.operation.planning import solve_plan
from pypsa_flexoptions.solving.program import take
from pypsa_flexoptions.stages import before_energy, virtual
from pypsa_flexoptions.stages.auction import Auction
from pypsa_flexoptions.study import horizon


def plan_met_a_tie(one, other):
    """Whether two systems' plans cost the same, and leave stores at different levels."""
    plans = _plan(one), _plan(other)
    return bool(plans[0][0]) and _part_at_one_cost([plans], "The plans", rel=1e-8)


def _plan(system):
    """Its cost in dollars, and by snapshot the sum and the norm of the levels that have a value.

    Neither depends on the order of the stores, and the norm moves as one takes over from another.
    """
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
    levels = plan.path.level[:, is_store & has_value]
    return cost, np.c_[levels.sum(axis=1), np.linalg.norm(levels, axis=1)]


def auction_met_a_tie(one, other, design):
    """Whether the first day that two systems' auctions schedule differently costs the same."""
    days = zip(_auctions(one, design), _auctions(other, design), strict=True)
    return _part_at_one_cost(days, "The schedules", rel=1e-10)


def _part_at_one_cost(pairs, what, rel):
    """Whether the first pair of `(cost, values)` whose values differ has equal costs."""
    for (cost, values), (its_cost, its_values) in pairs:
        if not np.allclose(values, its_values, atol=0.01):
            print(f"{what} part at costs of {cost:.6f} and {its_cost:.6f}.")
            return cost == pytest.approx(its_cost, rel=rel)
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


def capacity_met_a_tie(one, other, design):
    """Whether the first capacity auctions with different winners have the same objective."""
    days = zip(_capacity_auctions(one, design), _capacity_auctions(other, design), strict=True)
    return _part_at_one_cost(days, "The awards of capacity", rel=1e-8)


def _capacity_auctions(system, design):
    """By day: the objective in dollars, and by snapshot the norm of the awards."""
    days, solved = [], before_energy._solved

    def watched(day, program, task):
        solution = solved(day, program, task)
        if task == "capacity":
            sold = take(solution.x, program.columns[before_energy._SOLD].index)
            norms = np.linalg.norm(sold.reshape(len(sold), -1), axis=1)
            days.append((solution.objective / system.money, norms[: day.window.binding]))
        return solution

    with mock.patch.object(before_energy, "_solved", watched):
        system.compare([design])
    return days


def bidder_met_a_tie(one, other, design):
    """Whether its rounds on two systems first part at one optimum that has several prices."""
    rounds = zip(_rounds(one, design), _rounds(other, design), strict=False)
    return _part_at_one_cost(rounds, "The bidder's rounds", rel=1e-6)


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
