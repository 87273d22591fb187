"""RTS-GMLC's thermal units, from their heat rates, ramps and start-up fuel."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pypsa

from pypsa_flexoptions.errors import InputError

THERMAL = {
    "Coal": "coal",
    "Gas CC": "gas cc",
    "Gas CT": "gas ct",
    "Nuclear": "nuclear",
    "Oil CT": "oil ct",
    "Oil ST": "oil st",
}


def add_thermal(
    n: pypsa.Network, units: pd.DataFrame, committable: bool, cost_curves: bool
) -> None:
    if cost_curves and not committable:
        raise InputError("`cost_curves` needs `committable`: a curve starts at the minimum output.")
    p_nom = units["PMax MW"]
    p_min_pu = units["PMin MW"] / p_nom * committable
    ramp = 60 * units["Ramp Rate MW/Min"] / p_nom
    ramp_limit = ramp.where(ramp < 1 - p_min_pu)
    marginal_cost, stand_by_cost = _cost_line(units)
    attributes = {"marginal_cost": marginal_cost + stand_by_cost / p_nom}
    if committable:
        up, down = (np.ceil(units[f"Min {way} Time Hr"]).astype(int) for way in ("Up", "Down"))
        running = units["Unit Type"] != "CT"
        start_fuel = units["Start Heat Cold MBTU"] * units["Fuel Price $/MMBTU"]
        switch_limit = np.maximum(ramp, p_min_pu).where(ramp < 1)
        attributes = {
            "marginal_cost": marginal_cost,
            "stand_by_cost": stand_by_cost,
            "start_up_cost": start_fuel + units["Non Fuel Start Cost $"],
            "shut_down_cost": units["Non Fuel Shutdown Cost $"],
            "min_up_time": up,
            "min_down_time": down,
            "up_time_before": up.clip(lower=1) * running,
            "down_time_before": down.clip(lower=1) * ~running,
            "ramp_limit_start_up": switch_limit,
            "ramp_limit_shut_down": switch_limit,
        }
    if cost_curves:
        attributes["marginal_cost"], attributes["stand_by_cost"] = _cost_curves(units)
    n.add(
        "Generator",
        units.index,
        bus=units["Bus ID"].astype(str),
        carrier=units["Category"].map(THERMAL),
        committable=committable,
        p_nom=p_nom,
        p_min_pu=p_min_pu,
        ramp_limit_up=ramp_limit,
        ramp_limit_down=ramp_limit,
        ramp_rate=units["Ramp Rate MW/Min"],
        forced_outage_rate=units.get("FOR", np.nan),
        repair_time=units.get("MTTR Hr", np.nan),
        **attributes,
    )


def _cost_line(units: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Slope ($/MWh) and intercept ($/h) of the line through the cost curve's end points."""
    output = units.filter(like="Output_pct_").mul(units["PMax MW"], axis=0)
    steps = output.diff(axis=1).iloc[:, 1:]
    price = units["Fuel Price $/MMBTU"] / 1000  # times BTU/kWh gives $/MWh
    low, high = output.iloc[:, 0], output.max(axis=1)
    cost_low = price * units["HR_avg_0"] * low
    cost_high = cost_low + price * (steps * units.filter(like="HR_incr_").to_numpy()).sum(axis=1)
    slope = (cost_high - cost_low) / (high - low)
    intercept = (cost_high - slope * high).where(lambda cost: cost > 0, 0.0)
    return (cost_high - intercept) / high + units["VOM"], intercept


def _cost_curves(units: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
    """PyPSA's piecewise costs, and the stand-by costs that lift them onto the heat-rate curves.

    A piecewise cost starts at zero output, so the first segment is drawn on to there.
    """
    price = units["Fuel Price $/MMBTU"] / 1000
    shares = units.filter(like="Output_pct_")
    slopes = units.filter(like="HR_incr_").mul(price, axis=0).add(units["VOM"], axis=0)
    curves = {}
    for name in units.index:
        ends = shares.loc[name].dropna().to_numpy(float)[1:]
        own = slopes.loc[name].dropna().to_numpy(float)
        curves[name] = pd.DataFrame({"p_pu": [0, *ends], "marginal_cost": [own[0], *own]})
    lowest = shares.iloc[:, 0] * units["PMax MW"]
    stand_by = price * (units["HR_avg_0"] - units["HR_incr_1"]) * lowest
    return pd.concat(curves, axis=1, names=["name", "attribute"]).rename_axis(
        "breakpoint"
    ), stand_by
