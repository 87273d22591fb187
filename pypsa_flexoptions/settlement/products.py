"""Payments for options, (14)-(22), and for imbalance reserves.

Amounts are per hour and positive when received. Arrays are snapshots x participants x directions
x tiers.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.system.offers import SIGN
from pypsa_flexoptions.system.tables import ratio, sum_by


@dataclass(frozen=True)
class Book:
    """Who holds what. Buyers are accounts: a portfolio counts as one.

    Sellers are offers, or the segments of an offer with a cost curve.
    """

    sold: np.ndarray
    strike: np.ndarray
    seller_zone: np.ndarray
    bought: np.ndarray
    triggers: np.ndarray  # snapshots x accounts x levels
    buyer_zone: np.ndarray
    zones: int

    def by_zone_of_sellers(self, values: np.ndarray) -> np.ndarray:
        return sum_by(values, self.seller_zone, self.zones)

    def by_zone_of_buyers(self, values: np.ndarray) -> np.ndarray:
        return sum_by(values, self.buyer_zone, self.zones)

    def passed_on(self, to_sellers: np.ndarray, claims: np.ndarray) -> np.ndarray:
        """The pool rule: buyers pay what sellers receive, pro rata to their claims."""
        share = ratio(claims, self.by_zone_of_buyers(claims)[:, self.buyer_zone])
        return -self.by_zone_of_sellers(to_sellers)[:, self.buyer_zone] * share


@dataclass(frozen=True)
class Exercise:
    exercisable: np.ndarray  # (16) and (17), by account
    share: np.ndarray  # (18), by zone
    in_the_money: np.ndarray  # (19), by zone
    strike: np.ndarray  # (20), by zone; NaN where nothing is exercisable
    to_sellers: np.ndarray  # (21)
    to_buyers: np.ndarray  # (22)


def premiums(
    book: Book,
    prices: np.ndarray,
    exercise_probability: np.ndarray,
    buyer_prices: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """(14) to sellers and (15) to buyers. `prices` are the tier prices at each offer's bus.

    With `buyer_prices`, buyers pay those in place of their sellers', less the same strikes.
    """
    sold = book.sold * (book.by_zone_of_buyers(book.bought)[:, book.seller_zone] > 1e-9)
    strikes = exercise_probability * SIGN[:, None] * book.strike * sold
    to_sellers = prices * sold - strikes
    if buyer_prices is None:
        return to_sellers, book.passed_on(to_sellers, book.bought)
    return to_sellers, -buyer_prices * book.bought - book.passed_on(strikes, book.bought)


def payoffs(
    book: Book,
    available: np.ndarray,
    seller_price: np.ndarray,
    zone_price: np.ndarray,
    buyer_price: np.ndarray | None = None,
) -> Exercise:
    """(16)-(22), for each account's availability and the real-time prices.

    With `buyer_price`, a buyer gets its own price for what it exercises, and pays what its sellers
    are left with: their strikes, or their prices where those are better for it.
    """
    actual = available[..., None]
    imbalance = np.stack(
        [book.triggers[..., 1:] - actual, actual - book.triggers[..., :-1]], axis=2
    )
    exercisable = imbalance.clip(0, book.bought)
    exercisable[exercisable < 1e-8] = 0
    demand = book.by_zone_of_buyers(exercisable)
    share = ratio(demand, book.by_zone_of_buyers(book.bought))
    spread = (SIGN[:, None] * (seller_price[..., None, None] - book.strike)).clip(min=0)
    to_sellers = -spread * share[:, book.seller_zone] * book.sold
    per_mwh = ratio(-book.by_zone_of_sellers(to_sellers), demand)
    strike = zone_price[..., None, None] - SIGN[:, None] * per_mwh
    to_buyers = book.passed_on(to_sellers, exercisable)
    if buyer_price is not None:
        delivered = (
            SIGN[:, None] * seller_price[..., None, None] * share[:, book.seller_zone] * book.sold
        )
        to_buyers += SIGN[:, None] * buyer_price[..., None, None] * exercisable
        to_buyers += book.passed_on(delivered, exercisable)
    return Exercise(
        exercisable=exercisable,
        share=share,
        in_the_money=book.by_zone_of_sellers(book.sold * (spread > 1e-9)),
        strike=np.where(demand > 0, strike, np.nan),
        to_sellers=to_sellers,
        to_buyers=to_buyers,
    )


def reserve_charges(
    market: Market, triggers: np.ndarray, available: np.ndarray, prices: np.ndarray
) -> np.ndarray:
    """Each account pays the reserve price on its realised imbalance from its mean."""
    short = triggers @ market.probabilities - available
    return -prices * (short[..., None] * SIGN).clip(min=0)[..., None]
