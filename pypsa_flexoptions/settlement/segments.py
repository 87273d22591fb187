"""Awards on a cost curve, shared out among its segments, each of which has a strike of its own."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.design.settings import OPTIONS
from pypsa_flexoptions.system.offers import OFFLINE, SIGN
from pypsa_flexoptions.system.tables import ratio


def by_segment(market: Market, awards: Awards) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each part's offer, then MW and strikes as snapshots x parts x directions x tiers.

    Tiers are exercised outwards from the schedule, so each covers a known stretch of the curve.
    """
    offers, sold = market.offers, awards.sold
    strikes = np.broadcast_to(offers.strike[..., None], sold.shape)
    uses = list(_uses(market))
    if market.rules.kind != OPTIONS or not uses:
        return np.arange(len(offers)), sold, strikes
    start, width = _stretches(market, awards, uses)
    curves = market.curves
    status = awards.schedule.pick(curves.component + "-status", curves.name)
    edges = curves.edges[..., 1:-1] * np.where(curves.committable, status, 1.0)[..., None]

    parts = []
    for offer in range(len(offers)):
        own = [(curve, rate) for user, curve, rate in uses if user == offer]
        # The shares of a tier at which a curve breaks: snapshots x directions x tiers x cuts.
        ends = np.broadcast_to([0.0, 1.0], (*sold[:, offer].shape, 2))
        breaks = [
            ratio(edges[:, c, None, None] - start[:, c, ..., None], width[:, c, ..., None]).clip(
                0, 1
            )
            for c, _ in own
        ]
        cuts = np.sort(np.concatenate([ends, *breaks], axis=-1))
        middle = (cuts[..., 1:] + cuts[..., :-1]) / 2
        strike = strikes[:, offer, ..., None] + 0 * middle
        for c, rate in own:
            output = start[:, c, ..., None] + middle * width[:, c, ..., None]
            segment = (output[..., None] > edges[:, c, None, None, None]).sum(axis=-1)
            slope = np.take_along_axis(market.curves.slopes[:, c, None, None], segment, -1)
            strike = strike + rate[:, None, None, None] * slope
        share = sold[:, offer, ..., None] * np.diff(cuts)
        parts.append(
            (np.full(share.shape[-1], offer), np.moveaxis(share, -1, 1), np.moveaxis(strike, -1, 1))
        )
    offer_of, shares, prices = zip(*parts, strict=True)
    return np.concatenate(offer_of), np.hstack(shares), np.hstack(prices)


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
