"""Hashes of a study's inputs. Folders of earlier releases hold them, so none may change."""

from __future__ import annotations

import hashlib
import inspect
from typing import Any

import numpy as np
from pypsa import Network

from pypsa_flexoptions.operation.dispatch import held_dispatch
from pypsa_flexoptions.study.designs import DESIGNS
from pypsa_flexoptions.study.setup import Setup
from pypsa_flexoptions.study.user_code import code_digest
from pypsa_flexoptions.system.attributes import inputs_of
from pypsa_flexoptions.system.tables import COMPONENTS


class _Digest:
    def __init__(self) -> None:
        self._hash = hashlib.sha256()

    def add(self, *values: Any) -> None:
        for value in values:
            array = np.asarray(value)
            numeric = array.dtype.kind in "fiub"
            self._hash.update(
                (array.astype(float) + 0.0).tobytes()
                if numeric
                else repr(array.astype(str).tolist()).encode()
            )

    def __str__(self) -> str:
        return self._hash.hexdigest()


def system_digest(setup: Setup) -> str:
    """A hash of what real time is made from, and of the solution that the plan may come from."""
    n, system, digest = setup.network, setup.system, _Digest()
    digest.add(
        system.buyers.triggers, system.buyers.scarcity, system.offers.bid, system.offers.ramp
    )
    outages = setup.cases_in(0).outages
    digest.add(outages.name, outages.out, system.ramp_limits.rate, system.reserves.requirement)
    digest.add(*(market.offer_price for market in setup.markets))
    totalled = (m.buyers for m in setup.markets if (m.buyers.joint != m.buyers.triggers).any())
    digest.add(*(buyers.joint for buyers in totalled))
    for zones in filter(None, (market.bidding_zones for market in setup.markets)):
        digest.add(zones.zone, zones.capacity)
    if (rolling := setup.schedule.real_time) is not None and rolling.intraday:
        digest.add(rolling.notice_hours(system))
    if len(system.energy_limits):
        held = held_dispatch(n, system)
        digest.add(held.prices, *held.values.values(), n.c.global_constraints.static["mu"])
    return str(digest)


def input_digest(setup: Setup) -> str:
    """A hash of the network's inputs, the designs' numbers, the actuals and the user's source."""
    n, digest = setup.network, _Digest()
    add = digest.add
    cases = setup.cases_in(0)  # further draws may be added to a folder
    add(n.snapshots.astype(str), n.snapshot_weightings, cases.available, cases.labels)
    for component in (*COMPONENTS, "Bus", "Carrier", "GlobalConstraint"):
        c = n.c[component]
        inputs = inputs_of(c).drop("control", errors="ignore")
        add(c.static.index)
        for attr in sorted(inputs.intersection(c.static.columns)):
            add(attr, c.static[attr])
        for tables in (c.dynamic, c.piecewise):
            for attr in sorted(a for a in tables if a in inputs and not tables[a].empty):
                add(attr, tables[attr].columns.map(str), tables[attr])
    for market in setup.markets:
        buyers, offers = market.buyers, market.offers
        add(buyers.triggers, buyers.scarcity, offers.strike, offers.ramp, market.grid.zone)
    own = [d.rules.product for d in setup.designs if d.rules.kind not in DESIGNS]
    methods = [m for product in own for m in (product.tiers, product.demand, product.settle)]
    for code in filter(None, [setup.extra_functionality, *methods]):
        try:
            add(inspect.getsource(code))
        except (OSError, TypeError):
            add(getattr(code, "__qualname__", type(code).__qualname__))
    return str(digest)


def own_code_digest(setup: Setup) -> str:
    """A hash of the user's callback and products, with the helpers and constants that they use."""
    own = [type(d.rules.product) for d in setup.designs if d.rules.kind not in DESIGNS]
    added = [_added_by_user(setup.network)] if setup.extra_functionality else []
    return code_digest([setup.extra_functionality, *own, *added])


def _added_by_user(n: Network) -> dict[str, Any]:
    """What a callback can read from the network, beside the attributes that PyPSA defines."""
    added = {"meta": n.meta}
    for c in (c for c in n.components if c.name != "SubNetwork"):
        for kind, tables in (("static", c.static), ("dynamic", c.dynamic)):
            own = (attr for attr in tables if attr not in c.defaults.index)
            added |= {f"{c.name} {kind} {a}": tables[a] for a in own if not tables[a].empty}
    return added
