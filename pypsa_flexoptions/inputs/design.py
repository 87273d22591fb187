"""A market design as data, and its place in a network: `n.meta` and `fo_*` attributes."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.inputs.error_model import SPREADS
from pypsa_flexoptions.inputs.selection import Choice
from pypsa_flexoptions.inputs.settings import Rules
from pypsa_flexoptions.inputs.tables import COMPONENTS, Key

META = "flexoptions"
FORMAT_VERSION = 1
PREFIX = "fo_"
RESULT_PREFIX = "fo_result_"
DEFAULT = -np.inf  # in a series: the default applies here. NaN is a snapshot added later.

_CHOICES = ("buyers", "sellers", "fast_start", "branches")
_INPUT = re.compile(PREFIX + r"(trigger_(pu_)?\d+|(strike|scarcity)_(up|down)|ramp)")


@dataclass(frozen=True)
class Design:
    """What the user said. Defaults are filled in at each solve, so they follow the network."""

    rules: Rules
    buyers: Choice | None = None
    sellers: Choice | None = None
    fast_start: Choice | None = None
    deliverable: bool = False
    branches: Choice | None = None  # None: all of them
    zones: str | dict[str, Any] | None = None
    portfolios: dict[str, list[Key]] = field(default_factory=dict)
    given_triggers: bool = False
    spreads: dict[str, float] = field(default_factory=lambda: dict(SPREADS))
    scalars: dict[str, float] = field(default_factory=dict)  # one value for everyone
    static: dict[tuple[str, str], pd.Series] = field(default_factory=dict)  # (component, attr)
    series: dict[tuple[str, str], pd.DataFrame] = field(default_factory=dict)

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


def has_design(n: Network) -> bool:
    return META in n.meta


def described(design: Design) -> dict[str, Any]:
    """The design without its values by component, as plain JSON data."""
    general = {k: v for k, v in vars(design).items() if k not in ("static", "series")}
    return json.loads(json.dumps(general, default=asdict))


def store_design(n: Network, design: Design) -> None:
    """Put `design` on the network, in place of any earlier design and its results."""
    remove_stored(n)
    n.meta = {**n.meta, META: {"format_version": FORMAT_VERSION, "design": described(design)}}
    for (component, attr), values in design.static.items():
        n.c[component].static[PREFIX + attr] = values.astype(float)
    for (component, attr), table in design.series.items():
        n.c[component].dynamic[PREFIX + attr] = table.reindex(n.snapshots).rename_axis(
            columns="name"
        )


def load_design(n: Network) -> Design:
    if not has_design(n):
        raise InputError(
            "The network has no market design. Call `add_flexibility_options(n)` first."
        )
    version = n.meta[META].get("format_version")
    if version != FORMAT_VERSION:
        raise InputError(
            f"The network's market design has format version {version!r}, and this release reads "
            f"version {FORMAT_VERSION}. Upgrade pypsa-flexoptions."
        )
    stored = dict(n.meta[META]["design"])
    rules: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in stored.pop("rules").items()
    }
    for key in _CHOICES:
        if (choice := stored[key]) is not None:
            stored[key] = Choice(tuple(map(tuple, choice["names"])), tuple(choice["carriers"]))
    stored["portfolios"] = {k: list(map(tuple, v)) for k, v in stored["portfolios"].items()}
    static, series = {}, {}
    for component in COMPONENTS:
        c = n.c[component]
        for attr in filter(is_input, c.static.columns):
            static[component, attr.removeprefix(PREFIX)] = c.static[attr].dropna().astype(float)
        for attr in filter(is_input, c.dynamic):
            series[component, attr.removeprefix(PREFIX)] = c.dynamic[attr]
    return Design(Rules(**rules), **stored, static=static, series=series)


def remove_stored(n: Network) -> None:
    """Take the design and its results off the network."""
    if not has_design(n):
        return
    n.meta = {key: value for key, value in n.meta.items() if key != META}
    for component in (*COMPONENTS, "Bus"):
        c = n.c[component]
        for attr in list(filter(is_input, c.static.columns)):
            del c.static[attr]
        for attr in [a for a in c.dynamic if is_input(a) or a.startswith(RESULT_PREFIX)]:
            del c.dynamic[attr]


def is_input(attr: object) -> bool:
    """Whether a column or series is part of a design, and not one of the user's own."""
    return _INPUT.fullmatch(str(attr)) is not None
