"""Choosing components by name or carrier."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pypsa import Network

from pypsa_flexoptions.errors import Problems
from pypsa_flexoptions.system.tables import Key, active

BUYERS = ("Generator", "Load")
SELLERS = ("Generator", "StorageUnit", "Link", "Store")
BRANCHES = ("Line", "Transformer", "Link")


@dataclass(frozen=True)
class Choice:
    """Components picked by name, and carriers whose members are looked up at each solve."""

    names: tuple[Key, ...] = ()
    carriers: tuple[str | Key, ...] = ()  # of all components, or as (component, carrier)

    def named(self, n: Network, component: str, what: str, problems: Problems) -> pd.Index:
        """The active components of this kind that were picked by name."""
        wanted = pd.Index([name for c, name in self.names if c == component], dtype=object)
        for name in wanted.difference(n.c[component].static.index):
            problems.add(
                f"{component} {name!r} was named in `{what}` but is no longer in the network. "
                f"Add the design again with a new `{what}`."
            )
        present = active(n, component).index
        return present[present.isin(wanted)]

    def members(self, n: Network, component: str, what: str, problems: Problems) -> pd.Index:
        """The active components of this kind that were picked by name or by carrier."""
        static = active(n, component)
        picked = static.index.isin(self.named(n, component, what, problems))
        if "carrier" in static:
            own = [
                x if isinstance(x, str) else x[1]
                for x in self.carriers
                if isinstance(x, str) or x[0] == component
            ]
            picked |= static["carrier"].isin(own).to_numpy()
        return static.index[picked]


def matches(n: Network, key: Any, components: Sequence[str]) -> list[Key]:
    """The components that `key`, a name or a `(component, name)` pair, can mean."""
    if isinstance(key, tuple) and len(key) == 2:
        components, key = [c for c in components if c == key[0]], key[1]
    return [(c, str(key)) for c in components if str(key) in n.c[c].static.index]


def choose(
    n: Network, selection: Any, components: Sequence[str], what: str, problems: Problems
) -> Choice:
    """Read a selection. A name wins over a carrier, and the first of `components` over the rest."""
    known = {x for c in components for x in n.c[c].static.get("carrier", ())}
    names: list[Key] = []
    carriers: list[str | Key] = []
    for key, carrier_only in _entries(selection, components):
        if not carrier_only and (found := matches(n, key, components)):
            names.append(found[0])
        elif (isinstance(key, str) and key in known) or _is_carrier_of(n, key, components):
            carriers.append(key)
        else:
            problems.add(
                f"`{what}` names {key!r}, which is no {' or '.join(components)} of the network "
                "and none of their carriers. Check the spelling."
            )
    return Choice(tuple(names), tuple(carriers))


def _is_carrier_of(n: Network, key: Any, components: Sequence[str]) -> bool:
    is_pair = isinstance(key, tuple) and len(key) == 2 and key[0] in components
    return is_pair and key[1] in set(n.c[key[0]].static.get("carrier", ()))


def _entries(selection: Any, components: Sequence[str]) -> list[tuple[Any, bool]]:
    if isinstance(selection, Mapping):
        return [
            (item, True) if kind == "carrier" else ((kind, item), False)
            for kind, items in selection.items()
            for item, _ in _entries(items, ())
        ]
    if isinstance(selection, pd.DataFrame):
        selection = selection.index
    elif isinstance(selection, pd.Series) and pd.api.types.is_bool_dtype(selection):
        selection = selection.index[selection]
    is_pair = isinstance(selection, tuple) and len(selection) == 2 and selection[0] in components
    if isinstance(selection, str) or is_pair or not isinstance(selection, Iterable):
        return [(selection, False)]
    return [(item, False) for item in selection]
