"""A small made-up system for trying things out."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network
from scipy.signal import lfilter

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.forecasts.triggers import triggers_from_history
from pypsa_flexoptions.plugin.api import add_flexibility_options

_HISTORY_DAYS = 120
_WEATHER = {
    "coast wind": ("coast", "wind", 420),
    "hill wind": ("hills", "wind", 180),
    "plain solar": ("plain", "solar", 200),
}
_THERMAL = {
    "coal": ("plain", "coal", 250, 24),
    "combined cycle": ("city", "gas", 220, 42),
    "engines": ("hills", "gas", 80, 75),
    "turbine": ("city", "peaker", 130, 140),
}
_BASE_LOAD = {"p_min_pu": 0.3, "ramp_limit_up": 0.15, "ramp_limit_down": 0.15}
_COMMITTED = {
    "committable": True,
    "p_min_pu": 0.4,
    "stand_by_cost": 500,
    "start_up_cost": 4000,
    "min_up_time": 6,
    "min_down_time": 6,
    "up_time_before": 6,
}


@_pypsa.quiet("pypsa", "pypsa_flexoptions")
def demo(days: int = 3, seed: int = 6, *, committable: bool = False) -> Network:
    """Four buses with wind, solar, a battery and four thermal units, and options stored.

    The triggers are learnt from 120 earlier days of the same made-up weather. What really blew and
    shone is in `n.generators_t["actual"]`, in MW. The design has `deliverability`, and the battery
    sells.

    Args:
        days: How many days of hourly snapshots.
        seed: Of the weather. With the default, the lines from the coast are full in windy hours.
        committable: Whether the combined cycle has a minimum output and start-up costs. A study
            then takes minutes, or seconds with `linearized_unit_commitment=True`.

    Examples:
        >>> len(fo.examples.demo(days=1).snapshots)
        24
    """
    if days < 1:
        raise InputError(f"`days` is {days!r} and must be 1 or more.")
    hours = pd.date_range(
        pd.Timestamp("2030-04-01") - pd.Timedelta(days=_HISTORY_DAYS),
        periods=24 * (_HISTORY_DAYS + days),
        freq="h",
    )
    forecast, actual = _weather(hours, seed)
    past, now = hours[: -24 * days], hours[-24 * days :]
    n = Network(name="Demo")
    n.set_snapshots(now)
    n.add("Carrier", ["AC", "wind", "solar", "coal", "gas", "peaker", "battery"])
    n.add("Bus", ["coast", "hills", "plain", "city"], carrier="AC", v_nom=220)
    for start, end, limit in [
        ("coast", "hills", 170),
        ("coast", "city", 230),
        ("hills", "plain", 300),
        ("plain", "city", 350),
    ]:
        n.add("Line", f"{start}-{end}", bus0=start, bus1=end, carrier="AC", x=20, r=2, s_nom=limit)
    shape = 0.8 + 0.2 * np.sin((now.hour.to_numpy() - 10) * np.pi / 12)
    for bus, peak in {"city": 430, "plain": 130, "hills": 80}.items():
        n.add("Load", bus, bus=bus, p_set=peak * shape)
    for name, (bus, carrier, size) in _WEATHER.items():
        n.add(
            "Generator",
            name,
            bus=bus,
            carrier=carrier,
            p_nom=size,
            p_max_pu=forecast.loc[now, name] / size,
        )
    limits = {"coal": _BASE_LOAD, "combined cycle": _COMMITTED if committable else {}}
    for name, (bus, carrier, size, cost) in _THERMAL.items():
        own: dict[str, Any] = limits.get(name, {})
        n.add("Generator", name, bus=bus, carrier=carrier, p_nom=size, marginal_cost=cost, **own)
    efficiency: dict[str, Any] = {"efficiency_store": 0.93, "efficiency_dispatch": 0.93}
    n.add(
        "StorageUnit",
        "battery",
        bus="city",
        carrier="battery",
        p_nom=40,
        max_hours=3,
        state_of_charge_initial=60,
        **efficiency,
    )
    n.generators_t["actual"] = actual.loc[now].rename_axis(index="snapshot", columns="name")
    triggers = triggers_from_history(
        forecast.loc[past],
        actual.loc[past],
        target=forecast.loc[now],
        capacity=n.c.generators.static["p_nom"][list(_WEATHER)],
        method="fair",
    )
    add_flexibility_options(
        n, triggers=triggers, sellers=[*_THERMAL, "battery"], deliverability=True
    )
    return n


def _weather(hours: pd.DatetimeIndex, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Forecasts and actuals in MW. The two wind farms share most of their weather and error."""
    shocks = np.random.default_rng(seed).standard_normal((len(hours), 6))

    def noise(column: int, memory: float) -> np.ndarray:
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks[:, column])

    sun = np.sin((hours.hour.to_numpy() - 6) * np.pi / 12).clip(min=0).round(6)
    wind, error = 1.2 * noise(0, 0.97), 0.9 * noise(1, 0.92)
    signals = [
        (wind, error, 1),
        (wind + 0.4 * noise(2, 0.9), error + 0.3 * noise(3, 0.8), 1),
        (1 + noise(4, 0.95), 0.7 * noise(5, 0.9), sun),
    ]
    forecast, actual = {}, {}
    for (name, (_, _, size)), (signal, miss, most) in zip(_WEATHER.items(), signals, strict=True):
        forecast[name], actual[name] = (
            size * most / (1 + np.exp(-x)) for x in (signal, signal + miss)
        )
    return pd.DataFrame(forecast, hours), pd.DataFrame(actual, hours)
