"""Whether stopped units could start for the up options that they have sold."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pypsa_flexoptions.checks.findings import Evidence, Finding
from pypsa_flexoptions.system.offers import OFFLINE


def check_starts(e: Evidence) -> Iterator[Finding]:
    offers = e.market.offers
    own = offers.mode == OFFLINE
    who, sold = (offers.component[own], offers.name[own]), e.awards.sold[:, own, 0].sum(axis=-1)
    p_nom, status = e.given(*who, "p_nom"), e.solved(*who, "status")
    least, most = (e.given(*who, attr) * p_nom for attr in ("p_min_pu", "p_max_pu"))
    reach = np.fmin(most * e.in_service(*who), e.given(*who, "ramp_limit_start_up") * p_nom)
    can_start = (reach >= least * e.in_service(*who) - 1e-9) & np.isnan(e.given(*who, "p_set"))
    yield Finding("start", *who, sold - reach * can_start)

    # The share of each unit that has stopped too lately to start again.
    stops = (-np.diff(status, axis=0, prepend=status[:1])).clip(min=0)
    resting, rest = np.zeros(stops.shape), e.given(*who, "min_down_time")
    for lag in range(min(int(rest.max(initial=0)), len(stops))):
        resting[lag:] += stops[: len(stops) - lag] * (lag < rest[0])
    yield Finding("down_time", *who, sold - most * (1 - status - resting).clip(min=0))
