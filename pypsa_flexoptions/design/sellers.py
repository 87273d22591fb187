"""The sellers' offers: what a move costs each kind of component."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.design.offer_book import OfferBook
from pypsa_flexoptions.design.seller_choice import SellerChoice, SellingLink
from pypsa_flexoptions.system.buyers import Buyers
from pypsa_flexoptions.system.curves import average_cost
from pypsa_flexoptions.system.offers import CHARGING, CURTAILED, OFFLINE, RUNNING, Draws, Offers
from pypsa_flexoptions.system.tables import dense


def read_sellers(
    choice: SellerChoice, snapshots: pd.Index, renewables: bool
) -> tuple[Offers, Draws]:
    book = OfferBook(choice.n, choice.design, choice.grid, snapshots, choice.problems)
    generators, fast = choice.generators()
    cost = book.cost("Generator", generators.index)
    book.add(book.draft("Generator-p", generators, cost))
    if fast.size:
        _add_offline(book, generators.loc[fast])
    _add_storage_units(book, choice.storage_units())
    for link in choice.links(snapshots):
        _add_link(book, link)
    if renewables:
        _add_buyers(book, choice.buyers)
    return Offers.join(book.offers), Draws.join(book.draws)


def _add_offline(book: OfferBook, units: pd.DataFrame) -> None:
    """Up options of stopped units, at the average cost of a minimum run at full output."""
    names, p_nom = units.index, units["p_nom"].to_numpy()

    def given(attr: str) -> np.ndarray:
        return book.dense("Generator", attr, names)

    hours = book.n.snapshot_weightings["objective"].loc[book.snapshots].to_numpy()[:, None]
    run = hours * units["min_up_time"].clip(lower=1).to_numpy()
    cycle = given("start_up_cost") + given("shut_down_cost")
    hourly = given("stand_by_cost") + cycle / np.where(run > 0, run, 1)
    capacity = p_nom * given("p_max_pu")
    surcharge = hourly / np.where(capacity > 0, capacity, np.inf)
    reach = np.fmin(given("ramp_limit_start_up") * p_nom, capacity)
    reach = np.minimum(reach, book.design.values("Generator", "ramp", names, book.snapshots, reach))
    reach = reach * ((reach >= p_nom * given("p_min_pu") - 1e-9) & _can_run(book, units))
    offers = book.draft("Generator-p", units, average_cost(book.n, names, book.snapshots), OFFLINE)
    ramp = np.stack([reach, np.zeros_like(reach)], -1)
    book.add(replace(offers.bidding(offers.bid + surcharge[..., None]), ramp=ramp))


def _can_run(book: OfferBook, units: pd.DataFrame) -> np.ndarray:
    """Snapshots x units: whether its output is free, and it could see a minimum run through."""
    n, every = book.n, book.n.snapshots
    least, most, fixed = (
        dense(n, "Generator", attr, units.index, every)
        for attr in ("p_min_pu", "p_max_pu", "p_set")
    )
    blocked = (most < least - 1e-9) | (fixed < least * units["p_nom"].to_numpy() - 1e-9)
    so_far = np.vstack([np.zeros(len(units)), blocked.cumsum(axis=0)])
    start = every.get_indexer(book.snapshots)
    end = (start[:, None] + units["min_up_time"].clip(lower=1).to_numpy(int)).clip(max=len(every))
    return (np.take_along_axis(so_far, end, 0) == so_far[start]) & np.isnan(fixed[start])


def _add_storage_units(book: OfferBook, units: pd.DataFrame) -> None:
    """Two offers each: discharging more or less, and charging less or more."""
    names = units.index
    out = book.dense("StorageUnit", "efficiency_dispatch", names)
    into = book.dense("StorageUnit", "efficiency_store", names)
    running = book.cost("StorageUnit", names)
    for mode, attr, factor, cost, rate in (
        (RUNNING, "p_dispatch", 1.0, running, -1 / out),
        (CHARGING, "p_store", -1.0, 0 * running, -into),
    ):
        added = book.add(book.draft(f"StorageUnit-{attr}", units, cost, mode, factor), stored=True)
        book.draw(added, _pypsa.LEVELS["StorageUnit"], names, rate)


def _add_link(book: OfferBook, seller: SellingLink) -> None:
    """Its cost includes that of the generators and stores which follow it at its other buses."""
    link = seller.link
    factor = seller.ports[link["bus"].item()][:, None]
    cost = book.cost("Link", link.index) / factor
    draws = []
    for bus, (component, name) in seller.followers.items():
        delivered = seller.ports[bus][:, None] / factor  # per MW of electricity injected
        cost = cost - delivered * book.cost(component, [name])
        if component == "Generator":
            draws.append(("Generator-p", name, -delivered))
        else:
            draws.append((_pypsa.LEVELS[component], name, delivered))
    offers = book.draft("Link-p", link, cost, factor=factor, store=seller.store)
    added = book.add(offers, stored=any(variable != "Generator-p" for variable, _, _ in draws))
    for variable, source, rate in draws:
        book.draw(added, variable, pd.Index([source]), rate)


def _add_buyers(book: OfferBook, buyers: Buyers) -> None:
    """Wind and solar sell what they leave unscheduled, (29)-(31)."""
    units = book.n.c.generators.static.loc[buyers.name[~buyers.is_load]]
    cost = buyers.cost[:, ~buyers.is_load]
    offers = book.draft("Generator-p", units, cost, CURTAILED)
    free = np.full(offers.ramp.shape, np.inf)
    offers = offers.bidding(np.stack([cost, cost], -1))
    book.add(replace(offers, given=np.zeros_like(offers.given), ramp=free, ramp_pu=free))
