"""A bidding zone's price in real time: that of the same dispatch, had it no grid to keep to."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pypsa_flexoptions.operation.zonal import Branches
from pypsa_flexoptions.real_time.rebalancing import Rebalancing
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.system.bidding_zones import BiddingZones
from pypsa_flexoptions.system.offers import SIGN
from pypsa_flexoptions.system.tables import sum_by


class ZonalPrices:
    """Makes the programs whose duals are those prices. `rule` is the design's `pricing`."""

    def __init__(self, real_time: Rebalancing, zones: BiddingZones, rule: str | None) -> None:
        self._real_time, self._zones, self._rule = real_time, zones, rule
        self._flows = real_time.base.columns_of(zones.flow, zones.branch)
        self._branches: Branches | None = None

    def program(
        self, program: Program, span: slice, solved: Callable[[np.ndarray], np.ndarray]
    ) -> Program:
        """For the steps in `span`. `solved` gives the real dispatch's values in some columns.

        A border may carry what it really did, or plants that cannot replace its flow in time
        would set a price of scarcity.
        """
        zones, statuses = self._zones, self._real_time.commitment[span, :, 0]
        self._branches = self._branches or Branches(program, self._real_time.system.grid)
        flows = sum_by(solved(self._flows[span]) * zones.sense, zones.border, len(zones.ends[0]))
        capacity = zones.capacity.copy()
        capacity[span] = np.maximum(capacity[span], SIGN * flows[..., None])
        program = self._branches.replaced(program, capacity)

        if self._rule == "relaxed":
            return self._real_time.uncommitted(program, solved(statuses), span.start)
        stands = take(program.integer, statuses, False) | (self._rule == "fixed")
        for bounds in (program.lower, program.upper):
            put(bounds, np.where(stands, statuses, -1), solved(statuses))
        return program.relaxed()
