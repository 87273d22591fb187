"""A market design as data, and as the plain JSON in which networks and studies keep it."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, is_dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pypsa_flexoptions.design.selection import Choice
from pypsa_flexoptions.design.settings import Rules, market_wide
from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.products import BUILT_IN, ImbalanceReserves, Product, Tiers
from pypsa_flexoptions.system.tables import Key

DEFAULT = -np.inf  # in a series: the default applies here. NaN is a snapshot added later.


@dataclass(frozen=True)
class Design:
    """What the user said. Defaults are filled in at each solve, so they follow the network."""

    rules: Rules
    buyers: Choice | None = None
    sellers: Choice | str | None = None  # or ALL
    fast_start: Choice | None = None
    deliverable: bool = False
    branches: Choice | None = None  # None: all of them
    zones: str | dict[str, Any] | None = None
    # A share of the crossing branches, or lists of from, to and MW. None there stands for a series.
    transfers: float | list[list[Any]] | None = None
    portfolios: dict[str, list[Key]] = field(default_factory=dict)
    reserves: dict[str, dict[str, Any]] = field(default_factory=dict)  # operating reserves
    given_triggers: bool = False
    spreads: dict[str, float] = field(default_factory=dict)  # of assumed errors; fitted if empty
    scalars: dict[str, float] = field(default_factory=dict)  # one value for everyone
    shelved: dict[str, dict] = field(
        default_factory=dict
    )  # settings of products that it had before
    static: dict[tuple[str, str], pd.Series] = field(default_factory=dict)  # (component, attr)
    series: dict[tuple[str, str], pd.DataFrame] = field(default_factory=dict)

    @property
    def product_zones(self) -> str | dict[str, Any] | None:
        """A product crosses the borders of bidding zones only if it must fit their capacities."""
        follows_energy = self.zones is None and not self.deliverable
        return self.rules.bidding_zones if follows_energy else self.zones

    def named(self, component: str) -> set[str]:
        """Those that the user has picked by name as buyers or sellers."""
        choices = [c for c in (self.buyers, self.sellers, self.fast_start) if isinstance(c, Choice)]
        return {name for choice in choices for c, name in choice.names if c == component}

    def names_with(self, component: str, attr: str) -> set[str]:
        """Who has a value of their own for `attr`."""
        key = (component, attr)
        return {*self.static.get(key, pd.Series()).index, *self.series.get(key, ())}

    def values(
        self, component: str, attr: str, names: Sequence[str], snapshots: pd.Index, default: Any
    ) -> np.ndarray:
        """`attr` as snapshots x names. A series that lacks a snapshot gives NaN there."""
        key, index = (component, attr), pd.Index(names)
        values = np.empty((len(snapshots), len(index)))
        values[:] = self.scalars.get(attr, default)
        if key in self.static:
            own = index.isin(self.static[key].index)
            values[:, own] = self.static[key][index[own]].to_numpy()
        if key in self.series:
            own = index.isin(self.series[key].columns)
            given = self.series[key].reindex(index=snapshots, columns=index[own]).to_numpy(float)
            values[:, own] = np.where(given == DEFAULT, values[:, own], given)
        return values


def as_plain(value: Any) -> Any:
    """As it comes back from JSON."""

    def encoded(item: Any) -> Any:
        if isinstance(item, np.generic):
            return item.item()
        if is_dataclass(item) and not isinstance(item, type):
            return asdict(item)
        raise TypeError(type(item).__name__)

    return json.loads(json.dumps(value, default=encoded))


def described(design: Design) -> dict[str, Any]:
    """The design without its values by component. A product's settings stand among its rules."""
    rules, product = design.rules, design.rules.product
    general = {k: v for k, v in vars(design).items() if k not in ("static", "series")}
    general["rules"] = {"kind": rules.kind, "probabilities": rules.probabilities}
    general["rules"] |= {name: rules.setting(name) for name in market_wide()} | settings_of(product)
    return as_plain(general | {"product": _facts(product)})


def settings_of(product: Product) -> dict[str, Any]:
    return product.settings if isinstance(product, AbsentProduct) else vars(product)


def _facts(product: Product) -> dict[str, Any]:
    """What results and reports need to know of a product when its class is not at hand."""
    tiers = product.tiers()
    return {"description": product.description, "has_bidder": product.has_bidder, "tiers": tiers}


def from_description(stored: Mapping[str, Any], at_hand: Product | None) -> Design:
    """The reverse of `described`. A stored name never leads to code that the user did not give."""
    fields = {k: v for k, v in stored.items() if k not in ("rules", "product")}
    for key in ("buyers", "sellers", "fast_start", "branches"):
        if isinstance(choice := fields[key], dict):
            fields[key] = Choice(
                tuple(map(tuple, choice["names"])),
                tuple(c if isinstance(c, str) else tuple(c) for c in choice["carriers"]),
            )
    fields["portfolios"] = {k: list(map(tuple, v)) for k, v in fields["portfolios"].items()}
    return Design(rules_of(stored, at_hand), **fields)


def rules_of(description: Mapping[str, Any], at_hand: Product | None = None) -> Rules:
    """Those of the design that is `described` so."""
    own: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in description["rules"].items()
    }
    kind = own.pop("kind")
    probabilities = own.pop("probabilities")
    given = {name: own.pop(name) for name in market_wide() if name in own}
    if kind in BUILT_IN:
        product = replace(BUILT_IN[kind], **own)
    elif at_hand and (at_hand.name, as_plain(vars(at_hand))) == (kind, as_plain(own)):
        product = at_hand
    else:
        product = AbsentProduct(kind, own, description["product"])
    return Rules(product, probabilities, given)


def upgraded(stored: Mapping[str, Any], known: Mapping[str, Product]) -> dict:
    """The description of a design that was stored before products were classes, as it is now."""
    if "product" in stored:
        return dict(stored)
    rules, reserves = dict(stored["rules"]), ImbalanceReserves()
    own = {name: rules.pop(name, None) for name in ("percentiles", "price_cap", "response_time")}
    own = {name: value for name, value in own.items() if value is not None}
    if "response_time" in own:  # it was in hours
        own["response_time"] = f"{own['response_time'] * 60:g}min"
    product, shelved = known[rules["kind"]], {reserves.name: own} if own else {}
    product = replace(product, **shelved.pop(product.name, {}))
    now = {"rules": rules | vars(product), "product": _facts(product), "shelved": shelved}
    now["reserves"] = {k: {**v, "duration": None} for k, v in stored.get("reserves", {}).items()}
    return as_plain({**stored, **now})


@dataclass(frozen=True)
class AbsentProduct(Product):
    """Stands in for a user's product in a network that was read from a file."""

    kind: str
    settings: dict[str, Any]
    facts: dict[str, Any]

    @property
    def name(self) -> str:
        return self.kind

    @property
    def description(self) -> str:
        return self.facts["description"]

    @property
    def has_bidder(self) -> bool:  # type: ignore[override]
        return self.facts["has_bidder"]

    def tiers(self) -> Tiers | None:
        return self.facts["tiers"] and Tiers(**self.facts["tiers"])

    def refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise InputError(
            f"The network's product {self.kind!r} is your own, and a file holds only its settings, "
            f"{self.settings}. Solving or settling needs its class: call `add_product(n, product)` "
            "with the same settings, which keeps the stored results."
        )

    demand = settle = refuse
