"""Recognising wind, solar and load shedding."""

from __future__ import annotations

import functools
import re

import numpy as np
import pandas as pd

# The first that matches counts.
_WEATHER = {"solar": r"solar|photovoltaic|(?<![a-z])(?:rt)?pv(?![a-z])", "wind": r"wind"}
_SHEDDING = r"load[ _-]?shed|shedding|^shed|unserved|lost[ _-]?load|(?<![a-z])voll(?![a-z])"


def weather_kind(generators: pd.DataFrame) -> pd.Series:
    """`"wind"`, `"solar"` or `""`, by the carrier, or by the name where there is no carrier."""
    kinds = [_kind(carrier or name) for carrier, name in _labels(generators)]
    return pd.Series(kinds, generators.index, dtype=object).where(~sheds_load(generators), "")


def sheds_load(generators: pd.DataFrame) -> pd.Series:
    """Which generators stand for unserved demand, as `add_load_shedding` makes them or by name."""
    labelled = [c == "load" or _sheds(c) or _sheds(name) for c, name in _labels(generators)]
    return (generators["sign"] > 0) & np.array(labelled, bool)


def _labels(generators: pd.DataFrame) -> list[tuple[str, str]]:
    pairs = zip(generators["carrier"].fillna("").tolist(), generators.index.tolist(), strict=True)
    return [(str(carrier).lower(), str(name).lower()) for carrier, name in pairs]


@functools.cache
def _kind(label: str) -> str:
    return next((kind for kind, pattern in _WEATHER.items() if re.search(pattern, label)), "")


@functools.cache
def _sheds(label: str) -> bool:
    return bool(re.search(_SHEDDING, label))
