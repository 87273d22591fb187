"""The benchmarks that a study can run in place of a market design."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
from pypsa import Network

from pypsa_flexoptions.design.design import Design
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.plugin.sample import draw
from pypsa_flexoptions.stages.foresight import Foresight
from pypsa_flexoptions.stages.market_day import Benchmark
from pypsa_flexoptions.stages.real_time import RealTime
from pypsa_flexoptions.stages.stochastic import StochasticCommitment

_MOST_SCENARIOS = 1000


@dataclass(frozen=True)
class PerfectForesight(Benchmark):
    """No real design: one market that knows what will happen, as a yardstick."""

    stages = (Foresight(),)


@dataclass(frozen=True, kw_only=True)
class Stochastic(Benchmark):
    """No real design: a planner commits units for the least expected cost, on the same forecasts.

    Args:
        scenarios: How many to sample from the forecasts. By default the levels are the scenarios.
        seed: Of that sample. No seed gives the draws of `sample_actuals`.
    """

    scenarios: int | None = None
    seed: int = 0

    stages = (StochasticCommitment(), RealTime())

    def __post_init__(self) -> None:
        count, seed = self.scenarios, self.seed
        if not (count is None or (isinstance(count, Integral) and 2 <= count <= _MOST_SCENARIOS)):
            raise InputError(
                f"`scenarios` is {count!r} and must be a whole number from 2 to {_MOST_SCENARIOS}. "
                "Each is a copy of real time, and 10 to 50 are usual."
            )
        if not (seed is None or (isinstance(seed, Integral) and seed >= 0)):
            raise InputError(f"`seed` is {seed!r} and must be a whole number from 0.")

    def informed(self, n: Network, design: Design, market: Market) -> Market:
        if (count := self.scenarios) is None:
            return market
        drawn = np.moveaxis(draw(n, design, market, count, (self.seed, 1))[1], 0, -1)
        injections = drawn * (1 - 2 * market.buyers.is_load)[:, None]
        buyers = replace(market.buyers, triggers=injections, joint=injections)
        rules = replace(market.rules, probabilities=(1 / count,) * count)
        return replace(market, buyers=buyers, rules=rules)


FORESIGHT = PerfectForesight()
BENCHMARKS: dict[str, Benchmark] = {each.name: each for each in (Stochastic(), FORESIGHT)}
