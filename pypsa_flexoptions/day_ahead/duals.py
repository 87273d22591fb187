"""The shadow price of each of PyPSA's limits: its dual, with those of its copies."""

from __future__ import annotations

import numpy as np

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.day_ahead.exercise import OWN_COPIES
from pypsa_flexoptions.day_ahead.flow_limits import FLOW_LIMITS, origins
from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.families import OWN, PREFIX
from pypsa_flexoptions.solving.program import Program, take
from pypsa_flexoptions.system.offers import SIGN


def folded_duals(program: Program, duals: np.ndarray, market: Market, lay: Layout) -> np.ndarray:
    """By row: how the objective changes with its bound, wherever that bound stands."""
    total = np.r_[duals, 0.0]  # the last entry takes the position -1

    def add(rows: np.ndarray, values: np.ndarray) -> None:
        np.add.at(total, *(np.ravel(each) for each in np.broadcast_arrays(rows, values)))

    for copy in program.rows.values():
        if copy.copy_of is not None:
            original = program.rows[copy.copy_of]
            values = take(duals, copy.index)
            if "level" in copy.dims:
                values = values.sum(axis=copy.dims.index("level"))
            add(original.index if copy.names is None else original.of(copy.names), values)
    if (copies := program.rows.get(OWN_COPIES)) is not None:
        own = program.rows_named(*(OWN + name for name in market.rules.under_exercise))
        add(np.flatnonzero(own), duals[copies.index].sum(axis=0))
    if FLOW_LIMITS in program.rows:
        originals, limits = origins(program, market)
        add(originals, duals[limits].sum(axis=0))

    # A plain offer's room to its limits stands in its group's row.
    if (tiers := program.rows.get(PREFIX + "tiers")) is not None:
        of_room = take(duals, tiers.ordered("group", "direction"))[:, lay.group_of[lay.plain]]
        for direction, families in enumerate(_pypsa.OUTPUT_ROWS.values()):
            for family in program.rows.keys() & families:
                add(
                    program.rows[family].of(market.offers.name[lay.plain]),
                    SIGN[direction] * of_room[..., direction],
                )
    return total[:-1]
