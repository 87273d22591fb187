"""Cash flows in groups, as `n.statistics` makes them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from pypsa import Network
from pypsa.statistics import groupers

from pypsa_flexoptions.errors import InputError, Problems, some
from pypsa_flexoptions.plugin.ledger import settle
from pypsa_flexoptions.plugin.real_time import RealTime
from pypsa_flexoptions.system.grid import read_grid
from pypsa_flexoptions.system.periods import in_its_period
from pypsa_flexoptions.system.tables import COMPONENTS

Grouper = str | Callable


@in_its_period
def cash_flows(
    n: Network,
    rt: RealTime | None = None,
    *,
    groupby: Grouper | Sequence[Grouper] | bool = "carrier",
    components: str | Sequence[str] | None = None,
    nice_names: bool = True,
) -> pd.DataFrame:
    """What participants receive in expectation: (component, groups) x the items of the ledger.

    Option revenue and costs are the columns `option_premium` and, with `rt`, `option_payoff`.

    Args:
        groupby: As in `n.statistics`: "carrier", "bus", "country", a column, a function or a list
            of these; False keeps the names. A link's bus is its electric one. The operator and
            portfolios, which have no such attributes, stand under their names.
        components: Only these, such as "Generator".
        nice_names: Whether carriers appear under their `nice_name`.

    Returns:
        Money over all snapshots, which is positive when received.

    Examples:
        >>> n = fo.examples.paper()
        >>> _ = n.optimize(log_to_console=False)
        >>> fo.cash_flows(n).loc["Generator"].index.tolist()
        ['thermal', 'wind']
    """
    flows = settle(n, rt).cash_flows
    flows = flows.set_axis(flows.columns.astype(str), axis=1)
    if isinstance(groupby, bool):
        groupby = "carrier" if groupby else "name"
    keys = [groupby] if isinstance(groupby, str) or callable(groupby) else list(groupby)
    present = flows.index.unique("component").astype(str)
    wanted = present if components is None else present.intersection(np.atleast_1d(components))
    if wanted.empty:
        raise InputError(f"`components` is {components!r}. Choose from {some(present, 12)}.")
    parts, levels = {}, [key if isinstance(key, str) else None for key in keys]
    for component in wanted:
        own = flows.loc[component]
        names = own.index.astype(str)
        if component in COMPONENTS:
            groups = _groups(n, component, names, keys, nice_names)
            levels = [str(group.name) for group in groups]
        else:
            groups = [names.to_series()] * len(keys)
        parts[component] = own.groupby([group.to_numpy() for group in groups], dropna=False).sum()
    return pd.concat(parts, names=["component", *levels])


def _groups(
    n: Network, component: str, names: pd.Index, keys: list, nice_names: bool
) -> list[pd.Series]:
    def at(port: str) -> list[pd.Series]:
        return [
            group.reindex(names)
            for group in groupers[keys](n, component, port=port, nice_names=nice_names)
        ]

    if component not in ("Link", "Process"):
        return at("")
    grid = read_grid(n, None, frozenset(), n.snapshots[:1], Problems())
    takes_power = grid.electric[grid.at(n.c[component].static["bus0"][names])]
    return [start.where(takes_power, end) for start, end in zip(at("0"), at("1"), strict=True)]
