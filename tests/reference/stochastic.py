"""A two-stage stochastic dispatch of one hour on a DC network, as one linear program.

The first stage is a schedule that serves the load within the line limits. The second is a
re-dispatch for each level of the farms' output. There are no options in it, and no tiers.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog


@dataclass(frozen=True)
class Plant:
    bus: int
    least: float
    most: float
    cost: float
    strike_up: float
    strike_down: float
    ramp: float


@dataclass(frozen=True)
class Farm:
    bus: int
    levels: np.ndarray
    cost: float
    scarcity_up: float  # per MWh scheduled and replaced from outside the market
    scarcity_down: float  # saved per MWh curtailed


@dataclass(frozen=True)
class Line:
    start: int
    end: int
    reactance: float
    limit: float


@dataclass(frozen=True)
class System:
    load: np.ndarray  # by bus
    plants: list[Plant]
    farms: list[Farm]
    lines: list[Line]


def stochastic_optimum(system, probabilities):
    """The least expected cost."""
    lp = _LinearProgram()
    planned = [lp.variable(x.least, x.most, x.cost) for x in system.plants]
    promised = [lp.variable(0, x.levels[-1]) for x in system.farms]
    units = [*system.plants, *system.farms]
    _serve_load(lp, system, [(x.bus, p) for x, p in zip(units, planned + promised, strict=True)])
    for level, probability in enumerate(probabilities):
        injections = []
        for plant, schedule in zip(system.plants, planned, strict=True):
            output = lp.variable(plant.least, plant.most)
            up = lp.variable(0, plant.ramp, probability * plant.strike_up)
            down = lp.variable(0, plant.ramp, -probability * plant.strike_down)
            lp.equal({output: 1, schedule: -1, up: -1, down: 1}, 0)
            injections.append((plant.bus, output))
        for farm in system.farms:
            available = farm.levels[level]
            output = lp.variable(0, available, probability * farm.scarcity_down)
            lp.constant += probability * (farm.cost - farm.scarcity_down) * available
            replaced = lp.variable(0, None, probability * farm.scarcity_up)
            injections += [(farm.bus, output), (farm.bus, replaced)]
        _serve_load(lp, system, injections)
    return lp.minimum()


def _serve_load(lp, system, injections):
    angle = [lp.variable(None, None) for _ in system.load]
    balance = [defaultdict(float) for _ in system.load]
    for bus, variable in injections:
        balance[bus][variable] += 1
    for line in system.lines:
        flow = lp.variable(-line.limit, line.limit)
        lp.equal({flow: line.reactance, angle[line.start]: -1, angle[line.end]: 1}, 0)
        balance[line.start][flow] -= 1
        balance[line.end][flow] += 1
    for terms, load in zip(balance, system.load, strict=True):
        lp.equal(terms, load)


class _LinearProgram:
    def __init__(self):
        self.bounds, self.costs, self.rows, self.constant = [], [], [], 0.0

    def variable(self, lower, upper, cost=0.0):
        self.bounds.append((lower, upper))
        self.costs.append(cost)
        return len(self.costs) - 1

    def equal(self, terms, value):
        self.rows.append((terms, value))

    def minimum(self):
        matrix = np.zeros((len(self.rows), len(self.costs)))
        for row, (terms, _) in zip(matrix, self.rows, strict=True):
            row[list(terms)] = list(terms.values())
        values = [value for _, value in self.rows]
        result = linprog(self.costs, A_eq=matrix, b_eq=values, bounds=self.bounds)
        assert result.success, result.message
        return result.fun + self.constant
