"""The designs that a study compares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pypsa_flexoptions.design.products import as_product, check_keywords
from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.products import BUILT_IN, Product
from pypsa_flexoptions.study.benchmarks import BENCHMARKS

USUAL = ("energy_only", "imbalance_reserves", "flexibility_options", "perfect_foresight")
_DELIVERABLE = {
    "deliverable_options": BUILT_IN["flexibility_options"],
    "deliverable_reserves": BUILT_IN["imbalance_reserves"],
}
DESIGNS: dict[str, Product] = {**BUILT_IN, **BENCHMARKS, **_DELIVERABLE}


class MarketDesign:
    """A design with settings of its own, which go on top of those stored on the network.

    They change its day-ahead market and settlement, and `pricing` the prices of both markets. The
    real-time dispatch follows the stored settings.

    Args:
        kind: A `Product`, or "energy_only", "imbalance_reserves", "call_options",
            "balancing_capacity" or "flexibility_options"; or one of the benchmarks "stochastic"
            and "perfect_foresight". "deliverable_options" and "deliverable_reserves" are short
            for `deliverability=True`.
        name: Its label in the results. By default it is the name of its kind.
        settings: Those of `add_product`.

    Examples:
        >>> fo.MarketDesign("energy_only", "today", reliability_commitment=97.5).name
        'today'
    """

    def __init__(self, kind: str | Product, name: str | None = None, **settings: Any) -> None:
        self.product = as_product(kind, DESIGNS)
        self.kind = self.product.name
        self.name = str(name or (kind if isinstance(kind, str) else self.kind))
        is_short = isinstance(kind, str) and kind in _DELIVERABLE
        self.settings: dict[str, Any] = ({"deliverability": True} if is_short else {}) | settings
        check_keywords(self.product, self.settings)

    def __repr__(self) -> str:
        return f"MarketDesign({self.kind!r}, name={self.name!r}, settings={list(self.settings)})"


def read_designs(designs: Any) -> list[MarketDesign]:
    given: Sequence = [designs] if isinstance(designs, str | Product | MarketDesign) else designs
    found = [d if isinstance(d, MarketDesign) else MarketDesign(d) for d in given]
    names = [design.name for design in found]
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"`designs` must be one or more with different names; got {names}. Name them with "
            "`MarketDesign(kind, name=...)`."
        )
    return found
