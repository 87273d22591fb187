"""Awards on a cost curve, shared out among its segments, each of which has a strike of its own."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.operation.dispatch import Dispatch
from pypsa_flexoptions.system.offers import OFFLINE, SIGN
from pypsa_flexoptions.system.tables import ratio


def by_segment(market: Market, awards: Awards) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each part's offer, then MW and strikes as snapshots x parts x directions x tiers.

    Tiers are exercised outwards from the schedule, so each covers a known stretch of the curve.
    """
    offers, sold, curves = market.offers, awards.sold, market.curves
    strikes = np.broadcast_to(offers.strike[..., None], sold.shape)
    uses = list(_uses(market))
    if not market.traded.by_level or not uses:
        return np.arange(len(offers)), sold, strikes
    start, width = _stretches(market, awards, uses)
    kinks = _kinks(market, awards.schedule)

    def stretch(curve: int) -> _Stretch:
        return _Stretch(
            start[:, curve, ..., None],
            width[:, curve, ..., None],
            kinks[:, curve, None, None],
            curves.slopes[:, curve, None, None],
        )

    parts = []
    for offer in range(len(offers)):
        own = [(stretch(curve), rate) for user, curve, rate in uses if user == offer]
        ends = np.broadcast_to([0.0, 1.0], (*sold[:, offer].shape, 2))
        cuts = np.sort(np.concatenate([ends, *(each.cuts() for each, _ in own)], axis=-1))
        middles = (cuts[..., 1:] + cuts[..., :-1]) / 2  # snapshots x directions x tiers x parts
        strike = np.broadcast_to(strikes[:, offer, ..., None], middles.shape)
        strike = strike + sum(r[:, None, None, None] * each.slope_at(middles) for each, r in own)
        share = sold[:, offer, ..., None] * np.diff(cuts)
        parts.append(
            (np.full(share.shape[-1], offer), np.moveaxis(share, -1, 1), np.moveaxis(strike, -1, 1))
        )
    offer_of, shares, prices = zip(*parts, strict=True)
    return np.concatenate(offer_of), np.hstack(shares), np.hstack(prices)


def marginal_costs(market: Market, schedule: Dispatch) -> np.ndarray:
    """Snapshots x offers: the cost of the last MWh of the schedule, whatever the strikes are."""
    offers, curves = market.offers, market.curves
    costs = (offers.strike - offers.markup)[..., 0]
    output = schedule.pick(curves.variable, curves.name)
    segment = (output[..., None] > _kinks(market, schedule) + 1e-6).sum(axis=-1, keepdims=True)
    slopes = np.take_along_axis(curves.slopes, segment, -1)[..., 0]
    for offer, curve, rate in _uses(market):
        costs[:, offer] += rate * slopes[:, curve]
    return costs


def _kinks(market: Market, schedule: Dispatch) -> np.ndarray:
    """Snapshots x curves x the outputs at which a segment ends and another begins."""
    curves = market.curves
    status = schedule.pick(curves.component + "-status", curves.name)
    return curves.edges[..., 1:-1] * np.where(curves.committable, status, 1.0)[..., None]


class _Stretch(NamedTuple):
    """What each tier covers of one curve. Arrays start with snapshots x directions x tiers."""

    start: np.ndarray
    width: np.ndarray
    kinks: np.ndarray
    slopes: np.ndarray

    def cuts(self) -> np.ndarray:
        """The shares of a tier at which its exercise reaches each kink."""
        return ratio(self.kinks - self.start, self.width).clip(0, 1)

    def slope_at(self, shares: np.ndarray) -> np.ndarray:
        output = self.start + shares * self.width
        segment = (output[..., None] > self.kinks[..., None, :]).sum(axis=-1)
        return np.take_along_axis(self.slopes, segment, -1)


def _uses(market: Market) -> Iterator[tuple[int, int, np.ndarray]]:
    """Each offer and curve that it moves along, and by snapshot how far one MW up takes it."""
    offers, draws, curves = market.offers, market.draws, market.curves
    for offer, curve in enumerate(curves.find(offers.variable, offers.name)):
        if curve >= 0 and offers.mode[offer] != OFFLINE:
            yield offer, curve, 1 / offers.factor[:, offer]
    for draw, curve in enumerate(curves.find(draws.variable, draws.name)):
        if curve >= 0:
            yield draws.offer[draw], curve, draws.rate[:, draw]


def _stretches(
    market: Market, awards: Awards, uses: list[tuple[int, int, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """Snapshots x curves x directions x tiers: where a tier's exercise starts, and its length."""
    curves = market.curves
    width = np.zeros((len(market.snapshots), len(curves), *awards.sold.shape[2:]))
    for offer, curve, rate in uses:
        width[:, curve] += awards.sold[:, offer] * SIGN[:, None] * rate[:, None, None]
    up, down = width[:, :, 0], width[:, :, 1]
    # The highest up tier is called first, and the lowest down tier.
    before = np.stack(
        [up[..., ::-1].cumsum(axis=-1)[..., ::-1] - up, down.cumsum(axis=-1) - down], axis=2
    )
    return awards.schedule.pick(curves.variable, curves.name)[..., None, None] + before, width
