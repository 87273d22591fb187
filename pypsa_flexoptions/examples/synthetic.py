"""A small made-up system for trying things out."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network
from scipy.signal import lfilter

from pypsa_flexoptions.clearing.api import add_flexibility_options
from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.inputs.forecasts import triggers_from_history

_HISTORY_DAYS = 120
_WEATHER = {
    "coast wind": ("coast", "wind", 420),
    "hill wind": ("hills", "wind", 180),
    "plain solar": ("plain", "solar", 200),
}
_THERMAL = pd.DataFrame(
    [
        ("coal", "plain", "coal", 250, 0.45, 24, 400, 9000, 8, 0.15),
        ("combined cycle 1", "city", "gas", 200, 0.4, 42, 500, 4000, 4, 0.5),
        ("combined cycle 2", "hills", "gas", 160, 0.4, 46, 450, 3500, 4, 0.5),
        ("turbine", "city", "peaker", 70, 0.2, 110, 200, 600, 1, np.nan),
    ],
    columns="name bus carrier p_nom p_min_pu marginal_cost stand_by_cost start_up_cost min_up_time ramp_limit_up".split(),  # noqa: SIM905
).set_index("name")


def demo(days: int = 3, seed: int = 1) -> Network:
    """Four buses with wind, solar, a battery and unit commitment, and options stored.

    The weather is drawn from `seed`, and the triggers are learnt from 120 earlier days of it.
    What really blew and shone is in `n.generators_t["actual"]`, in MW.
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
    switching = _THERMAL["ramp_limit_up"].clip(lower=0.6)
    n.add(
        "Generator",
        _THERMAL.index,
        **_THERMAL,
        committable=True,
        min_down_time=_THERMAL["min_up_time"],
        ramp_limit_down=_THERMAL["ramp_limit_up"],
        ramp_limit_start_up=switching,
        ramp_limit_shut_down=switching,
        up_time_before=8,
    )
    efficiency = {"efficiency_store": 0.93, "efficiency_dispatch": 0.93}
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
    )
    sellers = [*_THERMAL.index, "battery"]
    add_flexibility_options(
        n, triggers=triggers, sellers=sellers, fast_start="turbine", deliverability=True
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
