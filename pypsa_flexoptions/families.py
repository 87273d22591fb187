"""What each family of variables or constraints is. No other module reads that from a name.

A model knows its families by their names alone. They are classified here, once, and all later code
asks for a `Kind`. Rows and columns that are added to a `Program` declare theirs.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from enum import Flag, auto
from functools import cache
from typing import Any, NamedTuple

from linopy import Model

PREFIX = "Flex-"  # of every variable and constraint that a design adds
RESERVE = "FlexReserve-"  # of those of operating reserves, which real time has too
EARLY = RESERVE + "early-"  # of the rows on a store's energy within a snapshot
# In a `Program`, these stand before the names that others chose, so that none is taken for ours.
OWN = "own: "  # a constraint that the user added
_PRODUCT = PREFIX + "product: "  # a variable or constraint of the product


class Kind(Flag):
    """A family can be of several kinds. A copy of a constraint has those of its original too."""

    NONE = 0

    # Whose it is.
    UNIT = auto()  # of a generator, link, process, storage unit or store
    RESERVE = auto()  # of operating reserves
    MARKET = auto()  # of a market, and no part of the physical system
    PRODUCT = auto()  # of a product's own making
    USER = auto()  # a constraint from `extra_functionality`
    SHORTCUT = auto()  # narrows the choice to save time, and is dropped if it leaves none

    # A unit's limits.
    CAPACITY = auto()  # on its output or its level in one snapshot
    LEVEL_TARGET = auto()  # `state_of_charge_set`
    RAMP = auto()  # from one snapshot to the next
    MOVE = auto()  # how far it can leave its schedule, or its output of the step before
    STRIKE = auto()  # measures how far it leaves its schedule, for which it asks its strike
    LEAST_ENERGY = auto()  # `e_sum_min`
    MOST_ENERGY = auto()  # `e_sum_max`
    BUDGET = LEAST_ENERGY | MOST_ENERGY
    HEADROOM = auto()  # a copy that is stricter than its original

    # Commitment. Starts and stops are columns, and also the rows that tie those to the status.
    STATUS = auto()
    START = auto()
    STOP = auto()
    SWITCH = START | STOP
    MAINTENANCE = auto()
    MAINTENANCE_START = auto()
    EVENT = SWITCH | MAINTENANCE_START  # happens once in a snapshot
    COMMITMENT = STATUS | MAINTENANCE | EVENT
    UP_TIME = auto()
    DOWN_TIME = auto()
    TIGHTENING = auto()  # of linearised commitment
    SWITCHING = SWITCH | UP_TIME | DOWN_TIME | TIGHTENING

    # Storage.
    LEVEL = auto()
    STORAGE_BALANCE = auto()
    EARLY_RESERVE = auto()

    # The grid.
    BALANCE = auto()  # at a bus
    KIRCHHOFF = auto()
    FLOW = auto()  # on a line or transformer, and the limits on it
    LOSS = auto()  # the same for its losses
    BRANCH_SIZE = auto()
    GLOBAL = auto()

    # What helps to write a cost or a rule, and is no part of a dispatch.
    AUXILIARY = auto()
    CURVE = auto()
    COST_WEIGHT = auto()  # on a breakpoint of a cost curve

    # What keeps a dispatch feasible.
    SHORTAGE = auto()  # unserved and dumped energy
    SCARCITY = auto()  # a shortfall that is chosen at its own price
    RECOURSE = auto()  # open to real time, and not to a schedule


class Family(NamedTuple):
    name: str  # in a `Program`
    kind: Kind
    component: str  # such as "Generator", if the name is written in PyPSA's way
    copy_of: str | None = None

    @property
    def attr(self) -> str:
        """What follows the component in the name."""
        return self.name.partition("-")[2]


_UNIT = r"(Generator|Link|StorageUnit|Store)"
_BRANCH = r"(Line|Transformer)"
_COMMITTED = r"(fix|ext|com|com-ext|com-mod)"
_OPERATION = r"(p|p_dispatch|p_store|state_of_charge|e)"
_BIG_M = r"(-bigM|-cap|-nonneg)?"

_CONSTRAINTS = {
    rf"{_UNIT}-{_COMMITTED}-{_OPERATION}-(lower|upper|current){_BIG_M}": Kind.CAPACITY,
    rf"{_UNIT}-{_OPERATION}_set": Kind.CAPACITY,
    r"StorageUnit-state_of_charge_set": Kind.LEVEL_TARGET,
    rf"{_UNIT}-p-ramp_limit_(up|down)(-(run|start|shut)-bigM)?": Kind.RAMP,
    rf"{_UNIT}-com-(partly-(start-up|shut-down)|p-before)": Kind.RAMP,
    r"Generator-e_sum_min": Kind.LEAST_ENERGY,
    r"Generator-e_sum_max": Kind.MOST_ENERGY,
    r"\w+-com-transition-start-up": Kind.START,
    r"\w+-com-transition-shut-down": Kind.STOP,
    r"\w+-com-up-time": Kind.UP_TIME,
    r"\w+-com-down-time": Kind.DOWN_TIME,
    r"\w+-com-(partly-(start-up|shut-down)|p-before|p-current)": Kind.TIGHTENING,
    r"(StorageUnit|Store)-energy_balance": Kind.STORAGE_BALANCE,
    r"Bus(-meshed-\d+)?-nodal_balance": Kind.BALANCE,
    r"Kirchhoff-Voltage-Law": Kind.KIRCHHOFF,
    rf"{_BRANCH}-((fix|ext)-s|v_ang(-var)?)-(lower|upper)": Kind.FLOW,
    rf"{_BRANCH}-loss_(tangents-\d+--?1|secants-\w+)": Kind.LOSS,
    r"GlobalConstraint-.*": Kind.GLOBAL,
    r"\w+-\w+_piecewise.*": Kind.CURVE,
    rf"{RESERVE}.*": Kind.RESERVE,
    rf"{EARLY}.*": Kind.EARLY_RESERVE,
    # These hold as they are, whatever is exercised.
    rf"{_BRANCH}-loss_upper": Kind.NONE,
    r"\w+-(status|start_up|shut_down)-\w+-(fixed|variable)-upper": Kind.NONE,
    r"\w+-maint-(event-count|start-horizon|window)": Kind.NONE,
    r"\w+-maint-(mod)?status-(lb|le-maint|le-status)": Kind.NONE,
    r"\w+-maintcap_\w+": Kind.NONE,
    r"\w+-(ext-\w_nom-(lower|upper)|\w_nom_(set|modularity))": Kind.NONE,
}
_VARIABLES = {
    r"\w+-status": Kind.STATUS,
    r"\w+-start_up": Kind.START,
    r"\w+-shut_down": Kind.STOP,
    r"\w+-maintenance": Kind.MAINTENANCE,
    r"\w+-maintenance_start": Kind.MAINTENANCE_START,
    r"StorageUnit-state_of_charge|Store-e": Kind.LEVEL,
    rf"{_BRANCH}-s": Kind.FLOW,
    rf"{_BRANCH}-loss": Kind.LOSS,
    rf"{_BRANCH}-s_nom": Kind.BRANCH_SIZE,
    r".*(piecewise|n_mod|maintenance_(cap|status)).*": Kind.AUXILIARY,
    r"\w+-\w+_piecewise.*": Kind.CURVE,
    r"\w+-marginal_cost_piecewise_.*": Kind.COST_WEIGHT,
    rf"{RESERVE}.*": Kind.RESERVE,
    rf"{RESERVE}short": Kind.SCARCITY,
}
_OWNERS = {rf"({_UNIT}|Process)-.*": Kind.UNIT, rf"{PREFIX}.*": Kind.MARKET}

# What has been claimed stands among a model's parameters, so that its copies have it too.
_MADE, _OF_PRODUCT, _COPIES = PREFIX + "made", PREFIX + "of_product", PREFIX + "copies"


@cache
def of_variable(name: str) -> Family:
    """Like PyPSA, this takes a variable for a component's by its name, whoever added it."""
    return _classified(name, _VARIABLES)


@cache
def of_constraint(name: str) -> Family:
    """For one that PyPSA or a design made."""
    return _classified(name, _CONSTRAINTS)


def _classified(name: str, table: dict[str, Kind]) -> Family:
    kind = Kind.NONE
    for pattern, matched in (table | _OWNERS).items():
        if re.fullmatch(pattern, name, re.DOTALL):
            kind |= matched
    return Family(name, kind, name.partition("-")[0])


def variables_of(model: Model) -> dict[str, Family]:
    """By its name in the model."""
    products = _products(model)
    return {name: products.get(name) or of_variable(name) for name in model.variables}


def constraints_of(model: Model) -> dict[str, Family]:
    """By its name in the model."""
    found = {name: Family(OWN + name, Kind.USER, "") for name in model.constraints}
    found |= {name: of_constraint(name) for name in _claimed(model)}
    for name, original, is_headroom in _listed(model, _COPIES):
        kind = of_constraint(original).kind | Kind.MARKET
        kind |= Kind.HEADROOM if is_headroom else Kind.NONE
        found[name] = Family(name, kind, of_constraint(original).component, original)
    return found | _products(model)


def _products(model: Model) -> dict[str, Family]:
    kind = Kind.MARKET | Kind.PRODUCT
    return {name: Family(_PRODUCT + name, kind, "") for name in _listed(model, _OF_PRODUCT)}


def as_written(name: str) -> str:
    """What the user called a constraint of theirs, which has this name in a `Program`."""
    return name.removeprefix(OWN)


def of_kind(model: Model, kind: Kind) -> list[str]:
    """PyPSA's own constraints of this kind."""
    return [name for name in _claimed(model) if of_constraint(name).kind & kind]


def limits_on(model: Model, variable: str, side: str) -> list[str]:
    """PyPSA's "lower" or "upper" limits on a variable such as "Generator-p"."""
    component, attr = variable.split("-")
    pattern = rf"{component}-{_COMMITTED}-{attr}-{side}{_BIG_M}"
    return [name for name in _claimed(model) if re.fullmatch(pattern, name)]


def transmission_losses(model: Model) -> bool | dict[str, Any]:
    """The `transmission_losses` that a model was built with. Secants get PyPSA's tolerances."""
    tangents = (re.match(r"\w+-loss_tangents-(\d+)", name) for name in model.constraints)
    if segments := max((int(found[1]) for found in tangents if found), default=0):
        return {"mode": "tangents", "segments": segments}
    return bool({"Line-loss", "Transformer-loss"} & set(model.variables))


def unknown(model: Model) -> list[str]:
    """The constraints that PyPSA built, and that the table above does not have."""
    return [name for name in _claimed(model) if not _is_known(name)]


def _is_known(name: str) -> bool:
    return any(re.fullmatch(pattern, name, re.DOTALL) for pattern in _CONSTRAINTS)


def claim(model: Model, names: Iterable[str] | None = None) -> None:
    """Note that PyPSA or a design made these constraints; by default, all that there are."""
    _note(model, _MADE, model.constraints if names is None else names)


def claim_by_guess(model: Model, caps: Iterable[str]) -> None:
    """Claim PyPSA's constraints in a model that others may have added to.

    They are those with its names, and whatever precedes its nodal balance. `caps` are the
    GlobalConstraints that it has built.
    """
    names = list(model.constraints)
    built = {f"GlobalConstraint-{name}" for name in caps}
    kinds = [of_constraint(name).kind for name in names]
    first = next((i for i, kind in enumerate(kinds) if Kind.BALANCE in kind), 0)
    later = [
        name
        for name, kind in zip(names[first:], kinds[first:], strict=True)
        if (name in built if Kind.GLOBAL in kind else _is_known(name))
    ]
    claim(model, names[:first] + later)


def claim_copy(model: Model, name: str, original: str, is_headroom: bool = False) -> None:
    """Note that a constraint is one of PyPSA's, as it must hold under exercise."""
    _note(model, _COPIES, [(name, original, is_headroom)])


def claim_for_product(model: Model, names: list[str]) -> None:
    """Note that a product made these variables and constraints."""
    _note(model, _OF_PRODUCT, names)


def _claimed(model: Model) -> list[str]:
    """In the model's order. Where nothing has been claimed, all constraints count as PyPSA's."""
    made = set(_listed(model, _MADE) or model.constraints)
    return [name for name in model.constraints if name in made]


def _note(model: Model, key: str, more: Iterable[Any]) -> None:
    model.parameters[key] = json.dumps([*_listed(model, key), *more])


def _listed(model: Model, key: str) -> list[Any]:
    return json.loads(model.parameters[key].item()) if key in model.parameters else []
