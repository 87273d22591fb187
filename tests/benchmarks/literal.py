"""A network's design, handed over to the paper's literal rows."""

import xarray as xr

import pypsa_flexoptions as fo
from pypsa_flexoptions.design.market import read_market
from pypsa_flexoptions.plugin.stored_design import load_design
from tests.reference.literal import literal_rows


def as_literal_rows(n):
    """Takes the design off `n`, and returns the callback that clears the same market."""
    market = read_market(n, load_design(n))
    coords = {"snapshot": market.snapshots, "name": market.buyers.name}
    triggers = xr.DataArray(market.buyers.triggers, coords, ("snapshot", "name", "level"))
    fo.remove_design(n)
    return literal_rows(n, triggers, market.probabilities, market.offers.name)
