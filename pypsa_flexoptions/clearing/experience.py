"""What traders learn from the days before.

A day ahead they rehearse a real time that knows the whole day. A rolling dispatch knows less and
has higher prices, which only experience can tell them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.operation.outcome import Outcome
from pypsa_flexoptions.products.auction import on_axes
from pypsa_flexoptions.settlement.trades import Book
from pypsa_flexoptions.solving.algebra import array
from pypsa_flexoptions.system.offers import DIRECTIONS

_CAUTION, _LEARNING = (0.5, 3.0), 0.25  # its range, and its growth for a price that doubles
_MOST_SURPRISE = 2.0  # times the day-ahead price: one wild day must not decide a month
_MEMORY = 14  # days: the sellers' markup is a mean over about so many


@dataclass(frozen=True)
class Experience:
    caution: float = 1.0  # the virtual bidder takes a shortfall to be this many times its forecast
    markup: float = 0.0  # per MW and hour: what sellers pay back beyond what they rehearse
    days: float = 0.0  # how many there have been to learn from

    def expected_payoffs(self, market: Market, prices: np.ndarray) -> np.ndarray:
        """Snapshots x zones x directions x tiers, for these real-time prices by level."""
        axes = [market.snapshots.rename("snapshot"), market.grid.zones]
        payoff = market.rules.product.expected_payoff(
            array(prices, *axes, market.levels), array(market.probabilities, market.levels)
        )
        rehearsed = on_axes(payoff, [*axes, DIRECTIONS, market.tiers], "The expected payoff")
        return np.maximum(rehearsed + self.markup, rehearsed.clip(max=0))

    def after(self, market: Market, awards: Awards, outcome: Outcome) -> Experience:
        """With one more day. All that is given is by step."""
        caution, markup = self.caution, self.markup
        if market.rules.has_bidder:
            growth = np.exp(_LEARNING * _surprise(market, awards, outcome))
            caution = float(np.clip(caution * growth, *_CAUTION))
        if market.traded.expects_prices:
            markup += self._loss(market, awards, outcome) / min(self.days + 1, _MEMORY)
        return Experience(caution, markup, self.days + 1)

    def _loss(self, market: Market, awards: Awards, outcome: Outcome) -> float:
        """Per MW and hour: what sellers paid back beyond what they had added to their offers."""
        sold = awards.sold * market.weight[..., None, None]
        if sold.sum() < 1e-6:  # they may have asked too much
            return -self.markup
        asked = self.expected_payoffs(market, awards.expected_prices)
        asked = asked[:, market.grid.zone[market.offers.bus]]
        items = Book(market, awards).payments(outcome).values()
        paid = -sum((item["sellers"] * market.weight).sum() for item in items if "sellers" in item)
        return float((paid - (asked * sold).sum()) / sold.sum())


def _surprise(market: Market, awards: Awards, outcome: Outcome) -> float:
    """How much dearer real time was than the day ahead, as a share of that."""
    paid, worth = (
        np.average(market.grid.system_mean(dispatch.prices), weights=market.weight[:, 0])
        for dispatch in (awards.schedule, outcome.dispatch)
    )
    return float(np.clip((worth - paid) / max(abs(paid), 1.0), -_MOST_SURPRISE, _MOST_SURPRISE))
