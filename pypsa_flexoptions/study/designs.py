"""The designs that a study compares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Unpack

from pypsa_flexoptions.design.arguments import check_keywords
from pypsa_flexoptions.design.settings import (
    ENERGY_ONLY,
    OPTIONS,
    PERFECT_FORESIGHT,
    RESERVES,
    ReserveSettings,
)
from pypsa_flexoptions.errors import InputError, some

KINDS = (ENERGY_ONLY, RESERVES, OPTIONS, PERFECT_FORESIGHT)
SHORTHANDS = {"deliverable_options": OPTIONS, "deliverable_reserves": RESERVES}


class MarketDesign:
    """A design with settings of its own, which go on top of those stored on the network.

    They change its day-ahead market and settlement, and `pricing` the prices of both markets. The
    real-time dispatch follows the stored settings.

    Args:
        kind: "energy_only", "imbalance_reserves", "flexibility_options" or "perfect_foresight".
            "deliverable_options" and "deliverable_reserves" are short for `deliverability=True`.
        name: Its label in the results; `kind` by default.
        settings: Those of `add_flexibility_options` or `add_imbalance_reserves`.
    """

    def __init__(
        self, kind: str, name: str | None = None, **settings: Unpack[ReserveSettings]
    ) -> None:
        if kind not in (*KINDS, *SHORTHANDS):
            raise InputError(
                f"Unknown design {kind!r}. Choose from {some([*KINDS, *SHORTHANDS], 9)}."
            )
        self.kind, self.name = SHORTHANDS.get(kind, kind), str(name or kind)
        self.settings: dict[str, Any] = {"deliverability": True} if kind in SHORTHANDS else {}
        self.settings.update(settings)
        check_keywords(self.kind, self.settings)

    def __repr__(self) -> str:
        return f"MarketDesign({self.kind!r}, name={self.name!r}, settings={list(self.settings)})"


def read_designs(designs: Sequence[str | MarketDesign] | str | MarketDesign) -> list[MarketDesign]:
    given = [designs] if isinstance(designs, str | MarketDesign) else designs
    found = [d if isinstance(d, MarketDesign) else MarketDesign(d) for d in given]
    names = [design.name for design in found]
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"`designs` must be one or more with different names; got {names}. Name them with "
            "`MarketDesign(kind, name=...)`."
        )
    return found
