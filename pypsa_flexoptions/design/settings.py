"""The keyword arguments that describe a market design."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from os import PathLike
from typing import Any, Literal, TypeAlias, TypedDict

import pandas as pd
import xarray as xr

from pypsa_flexoptions.forecasts.error_model import PROBABILITIES

OPTIONS = "flexibility_options"
RESERVES = "imbalance_reserves"
ENERGY_ONLY = "energy_only"
PERFECT_FORESIGHT = "perfect_foresight"

ALL = "all"  # as `sellers`: every unit that can move

SCARCITY_UP = 2000.0  # per MWh; the value in the input files of the paper's authors

Triggers: TypeAlias = Mapping[Any, Any] | xr.DataArray | pd.DataFrame | str | PathLike[str]
Selection: TypeAlias = (
    str | Iterable[str | tuple[str, str]] | pd.Series | pd.DataFrame | Mapping[str, Any]
)
Values: TypeAlias = float | Mapping[Any, Any] | pd.Series | pd.DataFrame | xr.DataArray


class Settings(TypedDict, total=False):
    """See `add_flexibility_options`. `None` always means the default."""

    triggers: Triggers | None
    triggers_pu: Triggers | None
    probabilities: Sequence[float] | None
    forecast_error: Mapping[str, float] | None
    buyers: Selection | None
    sellers: Selection | None
    portfolios: Mapping[str, Selection] | None
    fast_start: Selection | None
    strike_up: Values | None
    strike_down: Values | None
    ramp: Values | None
    scarcity_up: Values | None
    scarcity_down: Values | None
    tie_break: float | None
    soft_balance: tuple[float, float] | None
    zones: Mapping[str, Any] | pd.Series | str | None
    deliverability: bool | Selection | None
    ramp_between: Literal["same_level", "worst_case"] | None
    commitment: Literal["exact", "rounded"] | None
    under_exercise: str | Sequence[str] | None
    virtual_bidder: bool | None
    virtual_rounds: int | None
    operating_reserves: Mapping[str, Mapping[str, Any]] | None
    pricing: Literal["fixed", "relaxed"] | None
    settlement: Literal["pool", "locational"] | None


class ReserveSettings(Settings, total=False):
    """See `add_imbalance_reserves`."""

    percentiles: tuple[float, float] | None
    price_cap: float | None
    response_time: str | timedelta | None
    offer_price: Values | None


@dataclass(frozen=True)
class Rules:
    """The settings that hold for the whole market."""

    kind: str
    probabilities: tuple[float, ...] = PROBABILITIES
    tie_break: float = 0.01
    soft_balance: tuple[float, float] | None = None
    ramp_between: str = "same_level"
    commitment: str = "exact"
    virtual_bidder: bool | None = None
    virtual_rounds: int | None = None
    under_exercise: tuple[str, ...] = ()
    pricing: str | None = None
    settlement: str = "pool"
    percentiles: tuple[float, float] | None = None
    price_cap: float | None = None
    response_time: float | None = None  # hours

    @property
    def has_bidder(self) -> bool:
        """By default only imbalance reserves have one. It has nothing to gain under foresight."""
        if self.virtual_bidder is None or self.kind == PERFECT_FORESIGHT:
            return self.kind == RESERVES
        return self.virtual_bidder
