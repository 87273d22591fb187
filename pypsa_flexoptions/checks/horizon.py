"""Whether the caps hold for the schedule and for the expected dispatch."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pypsa_flexoptions.checks.findings import Evidence, Finding
from pypsa_flexoptions.design.settings import OPTIONS
from pypsa_flexoptions.system.energy_limits import CAP


def check_caps(e: Evidence) -> Iterator[Finding]:
    """Each solve has the whole cap to itself. A breach is reported at its last snapshot.

    Caps that count a store's level are passed over, for a rolling horizon overwrites the first.
    """
    market, energy_limits = e.market, e.market.system.energy_limits
    terms = energy_limits.terms
    offers, draws = market.offers, market.draws
    planned = e.schedule.pick(terms.variable, terms.name)
    expected = planned.copy()
    if market.rules.kind == OPTIONS:
        moved = e.deviation @ market.probabilities
        for part, change in (
            (offers, moved / offers.factor),
            (draws, moved[:, draws.offer] * draws.rate),
        ):
            expected += change @ (
                (part.variable + part.name)[:, None] == terms.variable + terms.name
            )
    last = np.flatnonzero(np.diff(e.solves, append=-1))
    caps = e.n.c.global_constraints.static
    for limit in np.flatnonzero(energy_limits.component == CAP):
        own, name = terms.limit == limit, energy_limits.name[limit]
        if terms.is_level[own].any() or not e.solves.all() or caps.at[name, "sense"] != "<=":
            continue
        excess = np.zeros((len(e.solves), 1))
        for values in (planned, expected):
            use = (
                pd.Series(-(terms.rate * values)[:, own].sum(axis=1))
                .groupby(e.solves)
                .transform("sum")
            )
            over = (
                use.to_numpy()[last]
                - energy_limits.size[limit]
                - 1e-9 * abs(energy_limits.size[limit])
            )
            excess[last, 0] = np.fmax(excess[last, 0], over)
        yield Finding("cap", CAP, np.array([name]), excess)
