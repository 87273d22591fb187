"""Long horizons as one model, with options and without: capacity planning, a week, and a cap."""

import functools

import pypsa

import pypsa_flexoptions as fo
from tests.benchmarks import rts
from tests.benchmarks.measure import HIGHS, SOLVE, apart, ratio, timed
from tests.data import data_folder

LIMIT = 240  # seconds


def model_energy():
    return pypsa.Network(data_folder() / "pypsa-networks" / "model-energy.nc")


def europe_quarter():
    """Every third hour of the last quarter; the starting basis was tuned on the second.

    Wind, solar and gas can be built, at 60 per kW and year.
    """
    n = pypsa.Network(data_folder() / "pypsa-eur" / "de-fr-es-year.nc")
    n.set_snapshots(n.snapshots[n.snapshots.quarter == 4][::3])
    n.snapshot_weightings.loc[:, :] = 3.0
    units = n.generators
    built = units["carrier"].str.contains("wind|solar|CGT|gas")
    units.loc[built, "p_nom_min"] = units["p_nom"]
    units.loc[built, ["p_nom_extendable", "p_nom_max", "capital_cost"]] = (
        True,
        float("inf"),
        60_000 / 4,
    )
    return n


def rts_week():
    return rts.network("2020-09-07", 7)


def rts_capped():
    n = rts.network("2020-09-07", 14)
    n.carriers.loc[["coal", "gas cc", "gas ct"], "co2_emissions"] = 1.0, 0.37, 0.55  # t per MWh
    n.add(
        "GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=550_000
    )
    return n


def clear(make, settings):
    """`settings` are those of a new design; None takes the stored one off."""
    n = make()
    with timed() as whole:
        if settings is None:
            fo.remove_design(n)
        else:
            fo.add_flexibility_options(n, **settings)
        _, condition = n.optimize(
            linearized_unit_commitment=True,
            **SOLVE | {"solver_options": HIGHS | {"time_limit": LIMIT}},
        )
    return {"seconds": whole.seconds, "condition": condition}


@functools.cache
def without_options(make):
    return apart(clear, make, None)


def compare(make, settings, target):
    ours, plain = apart(clear, make, settings), without_options(make)
    what = f"{make.__name__} {settings} ({ours.condition}) and plain ({plain.condition})"
    ratio(what, ours.seconds, plain.seconds, target)


def planning():
    compare(europe_quarter, {}, "at most 4x")
    for make in (europe_quarter, model_energy):
        compare(make, {"sellers": "all", "rejoin_daily": True}, "at most 10x")


def long_commitment():
    for make in (rts_week, rts_capped):
        compare(make, {}, "at most 2x")
