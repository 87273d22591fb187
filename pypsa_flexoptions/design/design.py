"""A market design as data."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pypsa_flexoptions.design.selection import Choice
from pypsa_flexoptions.design.settings import Rules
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
    portfolios: dict[str, list[Key]] = field(default_factory=dict)
    reserves: dict[str, dict[str, Any]] = field(default_factory=dict)  # operating reserves
    given_triggers: bool = False
    spreads: dict[str, float] = field(default_factory=dict)  # of assumed errors; fitted if empty
    scalars: dict[str, float] = field(default_factory=dict)  # one value for everyone
    static: dict[tuple[str, str], pd.Series] = field(default_factory=dict)  # (component, attr)
    series: dict[tuple[str, str], pd.DataFrame] = field(default_factory=dict)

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


def described(design: Design) -> dict[str, Any]:
    """The design without its values by component, as plain JSON data."""
    general = {k: v for k, v in vars(design).items() if k not in ("static", "series")}
    return json.loads(json.dumps(general, default=asdict))
