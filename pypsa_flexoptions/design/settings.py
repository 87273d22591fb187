"""The settings that all products share. Each is declared once: here, or by its stage of the day.

Checks, storage, the command's flags, `help` and the manual's table all follow from `SETTINGS`.
"""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from os import PathLike
from typing import (
    Annotated,
    Any,
    Generic,
    Literal,
    NamedTuple,
    TypeAlias,
    TypedDict,
    TypeVar,
    get_type_hints,
)

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_flexoptions.design.selection import BUYERS, SELLERS
from pypsa_flexoptions.forecasts.error_model import PROBABILITIES
from pypsa_flexoptions.products import Product
from pypsa_flexoptions.system.tables import is_amount

_T = TypeVar("_T")

ALL = "all"  # as `sellers`: every unit that can move

Triggers: TypeAlias = Mapping[Any, Any] | xr.DataArray | pd.DataFrame | str | PathLike[str]
Selection: TypeAlias = (
    str | Iterable[str | tuple[str, str]] | pd.Series | pd.DataFrame | Mapping[str, Any]
)
Values: TypeAlias = float | Mapping[Any, Any] | pd.Series | pd.DataFrame | xr.DataArray


class Check(NamedTuple):
    """What a market-wide setting must be, and how the command takes it."""

    holds: Callable[[Any], bool]
    convert: Callable[[Any], Any]
    wanted: str
    flag: dict[str, Any] | None = None  # for `argparse`


def one_of(*words: str, flag: bool = True) -> Check:
    def holds(value: Any) -> bool:
        return isinstance(value, str) and value in words

    return Check(holds, str, " or ".join(words), {"choices": words} if flag else None)


def between(least: float, most: float, unit: str) -> Check:
    def holds(value: Any) -> bool:
        return is_amount(value) and not isinstance(value, bool) and least <= value <= most

    return Check(holds, float, f"from {least} to {most}", {"type": float, "metavar": unit})


def _is_soft_balance(value: Any) -> bool:
    pair = isinstance(value, tuple | list) and len(value) == 2
    return pair and all(map(is_amount, value)) and value[1] > 0


AMOUNT = Check(is_amount, float, "a number, zero or more", {"type": float, "metavar": "X"})
COUNT = Check(
    lambda v: isinstance(v, Integral) and int(v) > 0,
    int,
    "1 or more",
    {"type": int, "metavar": "N"},
)
SWITCH = Check(lambda v: isinstance(v, bool | np.bool_), bool, "True or False", {"type": bool})
_PENALTIES = Check(_is_soft_balance, lambda v: tuple(map(float, v)), "(D1 >= 0, D2 > 0)")
_NAMES = Check(
    lambda v: isinstance(v, str | list | tuple) and all(isinstance(name, str) for name in v),
    lambda v: (v,) if isinstance(v, str) else tuple(v),
    "names of constraints",
)


def by_bus(zones: Any) -> str | dict[str, Any]:
    """Zones as plain data: the name of a column, or `{bus: zone}`."""
    if isinstance(zones, str):
        return zones
    given = {str(bus): zone for bus, zone in dict(zones).items() if not pd.isna(zone)}
    return {bus: int(z) if isinstance(z, Integral) else str(z) for bus, z in given.items()}


ZONES = Check(
    lambda v: isinstance(v, str | Mapping | pd.Series),
    by_bus,
    "a map from buses to zones, or the name of a column of `n.buses`",
    {"metavar": "COLUMN"},
)


class Setting(NamedTuple):
    help: str
    check: Check | None = None  # of one that holds for the whole market, and is among its `Rules`
    default: Any = None
    by: tuple[str, ...] = ()  # the components, for one that has a value for each


class Settings(TypedDict, total=False):
    """`None` always means the default."""

    triggers: Annotated[
        Triggers | None,
        Setting(
            "The ascending levels of each buyer's availability, or of a load's consumption, in "
            "MW. By default they are the stored ones, or else five levels around `p_max_pu` from "
            "an error model, with a warning."
        ),
    ]
    triggers_pu: Annotated[Triggers | None, Setting("The same levels per unit of `p_nom`.")]
    total_triggers: Annotated[
        Triggers | Sequence[float] | None,
        Setting(
            "The levels of all buyers' total net injection in MW, or `{zone: levels}`. Reserves, "
            "call options and reliability commitment take their percentiles from these. By "
            "default they take the sum of the buyers' levels, which errs more."
        ),
    ]
    probabilities: Annotated[
        Sequence[float] | None,
        Setting(
            "One for each level, summing to 1. By default they are those that the triggers carry, "
            "or else equal. The error model's are 0.03, 0.17, 0.6, 0.17 and 0.03."
        ),
    ]
    forecast_error: Annotated[
        Mapping[str, float] | None,
        Setting(
            "In place of triggers, the root mean square error of each fleet's total as a share of "
            "its capacity, such as `{'wind': 0.04, 'solar': 0.03}`. With `'load'`, loads buy too. "
            "By default it follows from the region that the fleet covers."
        ),
    ]
    buyers: Annotated[
        Selection | None,
        Setting(
            "The generators and loads that buy. By default they are those with triggers, or else "
            "wind and solar."
        ),
    ]
    sellers: Annotated[
        Selection | None,
        Setting(
            "The generators, storage units, links and stores that sell. `'all'` takes every unit "
            "that can move, which includes plants that are links, flexible demand, reservoirs and "
            "storage. By default all generators on electric buses sell, except wind, solar and "
            "load shedding."
        ),
    ]
    portfolios: Annotated[
        Mapping[str, Selection] | None,
        Setting(
            "`{name: members}` that buy together. Their joint levels go in `triggers` under that "
            "name."
        ),
    ]
    fast_start: Annotated[
        Selection | None,
        Setting(
            "Committable generators that sell from standstill, and may start in real time. By "
            "default they are those that `add_operating_limits` has marked in the column "
            "`starts_fast`."
        ),
    ]
    strike_up: Annotated[
        Values | None,
        Setting(
            "What a seller asks per MWh for moving up. By default it is its marginal cost, with a "
            "link's fuel and the shadow prices of stored energy, caps and budgets.",
            by=SELLERS,
        ),
    ]
    strike_down: Annotated[
        Values | None,
        Setting("What it gives back per MWh for moving down, with the same default.", by=SELLERS),
    ]
    ramp: Annotated[
        Values | None,
        Setting(
            "The MW that a seller can move off its schedule. By default they are its "
            "`ramp_limit_up` and `ramp_limit_down` times its capacity.",
            by=SELLERS,
        ),
    ]
    offer_price: Annotated[
        Values | None,
        Setting(
            "What a seller asks per MW and hour for a product that is not cleared at strikes, "
            "such as imbalance reserves. It is a bid and no cost, and zero by default.",
            by=SELLERS,
        ),
    ]
    scarcity_up: Annotated[
        Values | None,
        Setting(
            "What an unhedged MWh of shortfall costs a buyer. By default it is the cost of the "
            "network's load shedding, or else 2000. Where plants cost more than that, as in won, "
            "it is 2000 times a power of 1000.",
            by=BUYERS,
        ),
    ]
    scarcity_down: Annotated[
        Values | None,
        Setting(
            "What an unhedged MWh of surplus saves a buyer. By default it is its marginal cost.",
            by=BUYERS,
        ),
    ]
    zones: Annotated[
        Mapping[str, Any] | pd.Series | str | None,
        Setting(
            "The zones in which the product balances, as `{bus: zone}` or the name of a column of "
            "`n.buses`. By default each connected system is one. A lone one is called `system`, "
            "and several are named after their first bus. With `bidding_zones` and without "
            "`deliverability`, they are the bidding zones."
        ),
    ]
    bidding_zones: Annotated[
        Mapping[str, Any] | pd.Series | str | None,
        Setting(
            "The zones that each have one price for energy, as `{bus: zone}` or the name of a "
            "column of `n.buses`. Redispatch then makes the schedule fit the grid. By default "
            "each bus has its own price.",
            ZONES,
        ),
    ]
    transfer_capacities: Annotated[
        Mapping[Any, Any] | pd.Series | pd.DataFrame | float | None,
        Setting(
            "`{(from, to): MW}` that bidding zones may trade, each a number or a Series by "
            "snapshot. A direction that is not given has 0.7 of what its crossing branches can "
            "carry. A number from 0 to 1 gives another share."
        ),
    ]
    deliverability: Annotated[
        bool | Selection | None,
        Setting(
            "True, or some branches, to keep flows within their limits at every level. With "
            "`bidding_zones` those are the transfer capacities."
        ),
    ]
    operating_reserves: Annotated[
        Mapping[str, Mapping[str, Any]] | None,
        Setting(
            "`{name: settings}` of reserves that stand under every design. Stored ones are kept, "
            "unless this is None."
        ),
    ]
    tie_break: Annotated[
        float | None,
        Setting(
            "The cost per MWh of volume that picks the smallest among equally good trades. It is "
            "M in (4e).",
            AMOUNT,
            0.01,
        ),
    ]
    soft_balance: Annotated[
        tuple[float, float] | None,
        Setting(
            "`(D1, D2)` of (4f), the linear and the squared cost of unmet load. By default the "
            "balance is hard.",
            _PENALTIES,
        ),
    ]
    ramp_between: Annotated[
        Literal["same_level", "worst_case"] | None,
        Setting(
            "Whether the error keeps its level from one snapshot to the next, or may in the "
            "`worst_case` jump between the outer levels.",
            one_of("same_level", "worst_case"),
            "same_level",
        ),
    ]
    rejoin_daily: Annotated[
        bool | None,
        Setting(
            "Whether stored energy rejoins its schedule each midnight, at the water value. By "
            "default what exercise takes from a store stays missing until the horizon ends. A "
            "study clears each day anew in any case.",
            SWITCH,
        ),
    ]
    commitment: Annotated[
        Literal["exact", "rounded"] | None,
        Setting(
            "`rounded` solves with fractional commitment, rounds it, searches no further, and "
            "reports the proven gap. For fractions, pass `linearized_unit_commitment=True` to the "
            "solve.",
            one_of("exact", "rounded", flag=False),
            "exact",
        ),
    ]
    under_exercise: Annotated[
        str | Sequence[str] | None,
        Setting(
            "The names of your own constraints that must also hold at every level.", _NAMES, ()
        ),
    ]
    virtual_bidder: Annotated[
        bool | None,
        Setting(
            "Whether a virtual bidder brings the day-ahead price to the expected real-time price. "
            "By default only imbalance reserves have one.",
            SWITCH,
        ),
    ]
    pricing: Annotated[
        Literal["fixed", "relaxed"] | None,
        Setting(
            "Whether commitment is `fixed` or `relaxed` when both markets are priced. By default "
            "each market has its own duals, with integers fixed.",
            one_of("fixed", "relaxed"),
        ),
    ]
    settlement: Annotated[
        Literal["pool", "locational"] | None,
        Setting(
            "In a `pool`, a zone's buyers share what its sellers of options are paid and pay. "
            "Under `locational` settlement they trade at their own bus.",
            one_of("pool", "locational"),
            "pool",
        ),
    ]


SETTINGS: dict[str, Setting] = {}


def declare(settings: type) -> None:
    """Add those of a `TypedDict` such as `Settings`."""
    for name, hint in get_type_hints(settings, include_extras=True).items():
        SETTINGS[name] = hint.__metadata__[0]


declare(Settings)


def market_wide() -> list[str]:
    """The settings that stand among a market's `Rules`."""
    return [name for name, setting in SETTINGS.items() if setting.check]


def explained(name: str) -> str:
    """A setting's help, with its default."""
    text, _, default, _ = SETTINGS[name]
    return f"{text} The default is `{default}`." if default else text


def as_help(names: Iterable[str]) -> str:
    """The settings as a section of a docstring."""
    indents: dict[str, Any] = {"initial_indent": " " * 8, "subsequent_indent": " " * 12}
    lines = (textwrap.fill(f"{name}: {explained(name)}", 100, **indents) for name in names)
    return "\n".join(["", "    Keyword Args:", *lines])


class _Rule(Generic[_T]):
    """The setting of this attribute's name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, rules: Rules, owner: type) -> _T:
        return rules.setting(self._name)


@dataclass(frozen=True)
class Rules:
    """A product, and the settings that hold for its whole market."""

    product: Product
    probabilities: tuple[float, ...] = PROBABILITIES
    given: Mapping[str, Any] = field(default_factory=dict)

    bidding_zones = _Rule[str | dict[str, Any] | None]()
    tie_break = _Rule[float]()
    soft_balance = _Rule[tuple[float, float] | None]()
    ramp_between = _Rule[str]()
    rejoin_daily = _Rule[bool | None]()
    commitment = _Rule[str]()
    under_exercise = _Rule[tuple[str, ...]]()
    virtual_bidder = _Rule[bool | None]()
    pricing = _Rule[str | None]()
    settlement = _Rule[str]()

    def setting(self, name: str) -> Any:
        """As it was given, or else its default. This is how a stage reads its own."""
        given = self.given.get(name)
        return SETTINGS[name].default if given is None else given

    def changed(self, **settings: Any) -> Rules:
        return replace(self, given={**self.given, **settings})

    @property
    def kind(self) -> str:
        return self.product.name

    @property
    def has_bidder(self) -> bool:
        return self.product.has_bidder if self.virtual_bidder is None else self.virtual_bidder
