"""Constraints on what single sellers sell, which must hold in the awards."""

from __future__ import annotations

import numpy as np
import pandas as pd
from linopy import LinearExpression, Model

from pypsa_flexoptions.day_ahead.buyers import adding_for_product
from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.families import PREFIX, Kind, as_written
from pypsa_flexoptions.products import Auction, Sellers
from pypsa_flexoptions.solving.algebra import array, axis, constrain, gather, total
from pypsa_flexoptions.solving.program import Program, put

_OFFERED = PREFIX + "offered"


def limit_awards(
    m: Model, market: Market, lay: Layout, sold: LinearExpression, auction: Auction
) -> None:
    """The product's blocks and its own rules. Each offer is a group of its own in `sold`."""
    offers, system = market.offers, market.system
    seller_of, labels = pd.factorize(offers.labels)
    seller = axis("seller", labels)
    sold = total(gather(sold, "group", lay.group_of, lay.offer), "offer", seller_of, seller)
    if market.traded.block:
        goes_on = lay.by(np.diff(market.block[:, 0], prepend=-1) == 0)
        constrain(m, "same-in-block", sold - sold.shift(snapshot=1).fillna(0), "=", goes_on)

    carriers = np.full(len(seller), "", object)
    for offer, at in enumerate(system.positions(offers.component, offers.name)):
        carriers[seller_of[offer]] = system.carriers[offers.component[offer]][at]
    sellers = Sellers(sold if market.traded.by_level else sold.sum("tier"), array(carriers, seller))
    with adding_for_product(m, "limit_sellers", market.rules.kind):
        market.rules.product.limit_sellers(auction, sellers)


def checked_against_awards(program: Program, lay: Layout) -> Program:
    """Refuse a rule on `Flex-offered` that the awards need not keep.

    An award is at most what was offered, so a cap holds and no other rule does. A plain offer does
    not use its variable at all. That is there so that a rule on it is seen, and is then fixed.
    """
    columns = program.columns[_OFFERED].index
    is_offer, is_unused = np.zeros((2, len(program.cost)), bool)
    put(is_offer, columns, True)
    put(is_unused, columns[:, lay.plain], True)
    for name in (name for name, block in program.rows.items() if Kind.USER in block.kind):
        rows = program.rows_named(name)
        terms = program.matrix[rows].tocoo()
        lower, upper = program.row_lower[rows][terms.row], program.row_upper[rows][terms.row]
        is_cap = np.isinf(np.where(terms.data > 0, lower, upper))
        if (is_unused[terms.col] | (is_offer[terms.col] & ~is_cap)).any():
            raise InputError(
                f"Your constraint {as_written(name)!r} on `{_OFFERED}` would not hold in the "
                f"awards, which sellers that are alike share. Write it on `{PREFIX}sold` and name "
                "it in `under_exercise`, which makes each seller a `group` of its own."
            )
    return program.fixed(is_unused, 0.0)
