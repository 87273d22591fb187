"""The day-ahead market, as a product sees it while it adds its rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from linopy import LinearExpression, Model

from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.families import PREFIX
from pypsa_flexoptions.forecasts.error_model import extended_weights
from pypsa_flexoptions.products.labelled import Forecast, picked, summed
from pypsa_flexoptions.solving.algebra import array, constrain, total, variable
from pypsa_flexoptions.system.tables import over_runs

# The variables and constraints that the shared market may add to the same model.
_TAKEN = """
    balance bought constant drift injection island link_move load_shift loss_shift offered offline
    offline-maintenance offline-rested phase-lower phase-upper phase_move ramp ramp-extendable size
    same-in-block sold tiers unmet unmet_by_level virtual
""".split()  # noqa: SIM905


@dataclass(frozen=True)
class Auction(Forecast):
    """The buyers' data, and the means to add variables and constraints to the linopy model.

    Buyers with equal scarcity costs at one place form a *pool*. Variables by pool make a large
    market much smaller, and are shared out pro rata to need after the solve.

    The triggers of an extendable buyer are per unit of its capacity. Multiply them by `size`.

    Attributes:
        triggers, probabilities: MW injected by (snapshot, buyer, level), and how likely a level is.
        size: An expression by (snapshot, buyer): the capacity of an extendable buyer, else one.
        schedule: An expression by (snapshot, buyer): the day-ahead injection in MW, with any
            upward operating reserve that the buyer holds.
        is_load, extendable: By buyer.
        must_take: By (snapshot, buyer): the output that may not be curtailed.
        marginal_cost: By (snapshot, buyer).
        scarcity: By (snapshot, buyer, direction): what an unhedged MWh of shortfall costs the
            buyer, and what one of surplus saves it.
        tie_break: The setting of that name.
        is_soft: Whether the market has a `soft_balance`.
        zones: The zones in which the product balances.
        lost_load: By snapshot: the price of unserved energy.

    Examples:
        >>> def demand(self, market):  # buyers go without what costs more than 50 per MW and hour
        ...     need = fo.products.each_way(market.mean - market.percentile(10), 0)
        ...     short = market.add_variable("short", "buyer", "direction")
        ...     return fo.products.Demand(need, self_hedged=short, costs=[short * 50])
    """

    size: LinearExpression
    schedule: LinearExpression
    is_load: xr.DataArray
    extendable: xr.DataArray
    must_take: xr.DataArray
    marginal_cost: xr.DataArray
    scarcity: xr.DataArray
    tie_break: float
    is_soft: bool
    zones: pd.Index
    lost_load: xr.DataArray
    _block: xr.DataArray  # by snapshot: its number
    _capacity: xr.DataArray  # by buyer: the most that it can inject
    _model: Model
    _pools: pd.Index
    _pool_of: np.ndarray  # by buyer
    _zone_of: np.ndarray
    _percentiles: list[float] = field(default_factory=list)  # those that were asked for

    def percentile(self, percent: float, *, beyond_levels: bool = False) -> xr.DataArray:
        """By (snapshot, buyer): read between the levels on a normal scale, up to the outer ones.

        A warning names a percentile that lies beyond those, unless it is 0 or 100. With
        `beyond_levels` the scale goes on, as far as a buyer can be from nothing to its capacity.
        """
        if not beyond_levels:
            self._percentiles.append(percent)
            return super().percentile(percent)
        weights = extended_weights(self.probabilities.to_numpy(), percent)
        found = (self.triggers * self.probabilities.copy(data=weights)).sum("level")
        least = self.triggers.min("level").clip(max=0).where(~self.is_load, -np.inf)
        return found.clip(least, np.maximum(self._capacity, self.triggers.max("level")))

    def add_variable(
        self, name: str, *dims: str | pd.Index, lower: Any = 0.0, upper: Any = np.inf
    ) -> LinearExpression:
        """A new variable by snapshot and `dims`: buyer, pool, zone, direction, tier, level, or an
        index of your own with a name.
        """
        known = {**self.triggers.indexes, **self.exercise.indexes, "pool": self._pools}
        known["zone"] = self.zones
        known |= {str(dim.name): dim for dim in dims if isinstance(dim, pd.Index)}
        names = [str(dim.name) if isinstance(dim, pd.Index) else dim for dim in dims]
        if unknown := [dim for dim in names if dim not in known]:
            raise InputError(
                f"The variable {name!r} has the dimension {some(unknown)}. Choose from "
                f"{', '.join(map(str, known))}, or give a `pd.Index` with a name."
            )
        axes = [known[dim] for dim in dict.fromkeys(("snapshot", *names))]
        lower, upper = (on_axes(bound, axes, f"A bound of {name!r}") for bound in (lower, upper))
        return variable(self._model, self._free(name, self._model.variables), axes, lower, upper)

    def add_constraint(self, name: str, constraint: Any, where: xr.DataArray | None = None) -> None:
        """A linopy constraint such as `x <= y`, for all its labels or `where` it is wanted."""
        if not hasattr(constraint, "rhs") or "snapshot" not in constraint.coords:
            raise InputError(
                f"The constraint {name!r} must compare an expression by snapshot with a bound, "
                "such as `x <= y`."
            )
        lhs, sign = constraint.lhs - constraint.rhs, str(constraint.sign.to_numpy().flat[0])
        constrain(self._model, self._free(name, self._model.constraints), lhs, sign, where)

    def by_pool(self, values: Any) -> Any:
        """An array or an expression by buyer, summed over each pool."""
        add_up = total if isinstance(values, LinearExpression) else summed
        return add_up(values, "buyer", self._pool_of, self._pools)

    @property
    def pool_scarcity(self) -> xr.DataArray:
        """By (snapshot, pool, direction)."""
        first = np.unique(self._pool_of, return_index=True)[1]
        return picked(self.scarcity, "buyer", first, self._pools)

    def by_zone(self, values: Any) -> Any:
        """An array or an expression by buyer, summed over each zone."""
        add_up = total if isinstance(values, LinearExpression) else summed
        return add_up(values, "buyer", self._zone_of, self.zones)

    def in_zone(self, values: xr.DataArray) -> xr.DataArray:
        """By buyer: the sum of `values` over all buyers of its zone."""
        return picked(self.by_zone(values), "zone", self._zone_of, self.triggers.indexes["buyer"])

    def largest_in_block(self, values: xr.DataArray) -> xr.DataArray:
        """By snapshot: the largest of `values` among the snapshots of its block."""
        values = values.transpose("snapshot", ...)
        return values.copy(data=over_runs(np.maximum, values.to_numpy(), self._block.to_numpy()))

    def _free(self, name: str, used: Any) -> str:
        if name in _TAKEN or PREFIX + name in used:
            raise InputError(f"The market has the name {name!r} already. Choose another.")
        return name


@dataclass(frozen=True)
class Sellers:
    """The sellers, as a product sees them while it limits their awards.

    Attributes:
        sold: An expression by (snapshot, seller, direction), and by tier too if the tiers are
            `by_level`. It is the MW of all the ways in which a seller can move.
        carrier: By seller.

    Examples:
        >>> def limit_sellers(self, market, sellers):  # no gas plant holds more than 20 MW
        ...     market.add_constraint("small", sellers.sold <= 20, sellers.carrier == "gas")
    """

    sold: LinearExpression
    carrier: xr.DataArray

    def by_name_or_carrier(self, given: Mapping[str, float], otherwise: float) -> xr.DataArray:
        """By seller: the value that is given for its name, or else for its carrier."""
        names, carriers = self.carrier.indexes["seller"], self.carrier.to_numpy()
        if unknown := set(given) - {*names, *carriers}:
            raise InputError(
                f"{some(sorted(map(str, unknown)))}: no seller, nor the carrier of one. Check the "
                "spelling, and `sellers`."
            )
        pairs = zip(names, carriers, strict=True)
        values = [given.get(name, given.get(carrier, otherwise)) for name, carrier in pairs]
        return self.carrier.copy(data=np.array(values, float))


@contextmanager
def naming_mistakes(what: str) -> Iterator[None]:
    """Around a product's code. Labels that differ are an error, and not matched by position."""
    try:
        with linopy.options as options, xr.set_options(arithmetic_join="exact"):
            options.set_value(semantics="v1")
            yield
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{what} failed, perhaps on labels that differ: {error}") from error


def check_labels(values: Any, axes: list[pd.Index], what: str, needed: int = 0) -> None:
    """`values` may have no other dimensions than `axes`, and must have the first `needed`."""
    labelled = values.const if isinstance(values, LinearExpression) else values
    known = {str(a.name): a for a in axes}
    if not isinstance(labelled, xr.DataArray):
        raise InputError(f"{what} must be labelled by {', '.join(known)}; got {type(values)}.")
    if not {*list(known)[:needed]} <= set(labelled.dims) <= set(known):
        raise InputError(
            f"{what} has the dimensions ({', '.join(map(str, labelled.dims))}), and should have "
            f"({', '.join(known)})."
        )
    for dim in map(str, labelled.dims):
        if not (found := labelled.get_index(dim)).equals(known[dim]):
            raise InputError(
                f"{what} has the {dim} labels {some(found)}, and the market has "
                f"{some(known[dim])}. Keep all labels, in their order: use `where`, not `sel`."
            )
    if np.isnan(labelled.to_numpy()).any():
        raise InputError(f"{what} holds NaN. Fill it in, for instance with `fillna(0)`.")


def on_axes(values: Any, axes: list[pd.Index], what: str) -> np.ndarray:
    """A number or a labelled array, broadcast to the axes."""
    values = array(values) if np.isscalar(values) else values
    check_labels(values, axes, what)
    return values.variable.set_dims({a.name: len(a) for a in axes}).to_numpy()
