"""How a result of the day ahead is declared. Its shape and its place on a network follow."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.families import of_variable
from pypsa_flexoptions.operation.dispatch import Dispatch
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.system.offers import DIRECTIONS


class Members(NamedTuple):
    """Whom a result's second axis runs over. Each field is by member, or the same for all."""

    component: Any
    name: Any
    label: Any = ""  # tells apart the members that one component stands for
    is_stored: Any = True


class Series(NamedTuple):
    """One table of a network, and the part of a result's array that it holds."""

    component: str
    attr: str
    names: np.ndarray
    place: tuple


def _always(market: Market) -> bool:
    return True


@dataclass(frozen=True)
class Result:
    """An array of snapshots x `members` x further `axes`, each of which gives its labels.

    It is stored under the attribute `stored`, which has `{}` for each further axis and may have
    `{label}` for the member's. It is `blank` throughout unless `when` holds.
    """

    stored: str
    members: Callable[[Market], Members]
    axes: tuple[Callable[[Market], Sequence], ...] = ()
    when: Callable[[Market], Any] = _always
    blank: float = 0.0

    def empty(self, market: Market, count: int | None = None) -> np.ndarray:
        """For so many snapshots; by default, the market's."""
        sizes = len(self.members(market).name), *(len(axis(market)) for axis in self.axes)
        return np.full((len(market.snapshots) if count is None else count, *sizes), self.blank)

    def series(self, market: Market) -> Iterator[Series]:
        if not self.when(market):
            return
        component, name, label, is_stored = np.broadcast_arrays(*self.members(market))
        axes = [axis(market) for axis in self.axes]
        for group in sorted(set(zip(component[is_stored], label[is_stored], strict=True))):
            own = is_stored & (component == group[0]) & (label == group[1])
            for at in itertools.product(*(range(len(axis)) for axis in axes)):
                labels = (axis[i] for axis, i in zip(axes, at, strict=True))
                attr = self.stored.format(*labels, label=group[1])
                yield Series(str(group[0]), attr, name[own], (slice(None), own, *at))

    def by_step(self, values: np.ndarray, steps: Steps, market: Market) -> np.ndarray:
        """`values` has been repeated for each step of a snapshot, which suits MW and prices."""
        return values

    def applied(self, schedule: Dispatch, values: np.ndarray) -> Dispatch:
        """The schedule that real time starts from, if this result changes it."""
        return schedule


def offers(market: Market) -> Members:
    return Members(market.offers.component, market.offers.name, market.offers.mode)


def buyers(market: Market) -> Members:
    return Members(market.buyers.component, market.buyers.name)


def providers(market: Market) -> Members:
    """Of operating reserves. A storage unit provides them with two variables."""
    reserves = market.system.reserves
    attrs = (of_variable(variable).attr for variable in reserves.variable)
    labels = np.array(["" if attr == "p" else f"_{attr}" for attr in attrs], object)
    return Members(reserves.component, reserves.name, labels)


def buses(market: Market) -> Members:
    return Members("Bus", market.grid.buses)


def zones(market: Market) -> Members:
    """A zone's results stand at its first bus."""
    grid = market.grid
    first = [min(grid.buses[grid.zone == zone]) for zone in range(len(grid.zones))]
    return Members("Bus", np.array(first, object))


def directions(market: Market) -> Sequence:
    return list(DIRECTIONS)


def tiers(market: Market) -> Sequence:
    return list(market.tiers)


def levels(market: Market) -> Sequence:
    return list(market.levels)


def reserve_numbers(market: Market) -> Sequence:
    return range(1, len(market.system.reserves) + 1)


def deployments(market: Market) -> Sequence:
    return range(1, len(market.exercise) + 1)
