"""The test system of Spyrou et al. (2025), Tables I and II."""

from __future__ import annotations

import numpy as np
from pypsa import Network

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.plugin.api import add_flexibility_options

UNITS = ["ST1", "CT2", "CT3", "CT4", "CT5"]
CAPACITY = np.array([50, 10, 10, 10, 10])
COST = [20, 35, 50, 60, 70]
LEVELS = [131, 141, 155, 165, 172]
RAMP = {
    1: [50, 10, 10, 10, 10],
    2: [6, 8, 10, 10, 10],
    3: [4, 6, 8, 10, 10],
    4: [10, 10, 10, 8, 6],
    5: [10, 10, 8, 6, 4],
    6: [20, 1, 1, 0, 0],
}


@_pypsa.quiet("pypsa", "pypsa_flexoptions")
def paper(fleet: int = 1) -> Network:
    """One hour, 200 MW of load, five thermal units and the wind farm "RE", with options stored.

    The design has the paper's soft balance, with the coefficients (5, 550) of its authors' input
    files.

    Args:
        fleet: From 1 to 6. The fleets differ in their ramps.

    Examples:
        >>> fo.examples.paper().generators.index.tolist()
        ['ST1', 'CT2', 'CT3', 'CT4', 'CT5', 'RE']
    """
    if fleet not in RAMP:
        raise InputError(f"The paper has the fleets 1 to 6; got {fleet!r}.")
    n = Network(name=f"Fleet {fleet}")
    n.add("Carrier", ["AC", "thermal", "wind"])
    n.add("Bus", "bus", carrier="AC")
    n.add("Load", "LOAD", bus="bus", p_set=200)
    ramp = np.array(RAMP[fleet]) / CAPACITY
    n.add(
        "Generator",
        UNITS,
        bus="bus",
        carrier="thermal",
        p_nom=CAPACITY,
        marginal_cost=COST,
        ramp_limit_up=ramp,
        ramp_limit_down=ramp,
    )
    capacity = max(LEVELS)
    n.add(
        "Generator",
        "RE",
        bus="bus",
        carrier="wind",
        p_nom=capacity,
        p_max_pu=np.mean(LEVELS) / capacity,
    )
    add_flexibility_options(n, triggers={"RE": LEVELS}, soft_balance=(5, 550))
    return n
