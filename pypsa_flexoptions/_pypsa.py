"""What this package relies on in PyPSA beyond its public interface: names and private state."""

from __future__ import annotations

import copy
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import linopy
import pandas as pd
from pypsa import Network
from pypsa.optimization.optimize import OptimizationAccessor

PREFIX = "Flex-"  # of every variable and constraint that a design adds

# Families of PyPSA's constraints, by their names in the model.
_UNIT = r"(Generator|Link|StorageUnit|Store)"
_OPERATION = r"(p|p_dispatch|p_store|state_of_charge|e)"
CAPACITY_ROWS = re.compile(
    rf"{_UNIT}-((fix|ext|com|com-ext|com-mod)-{_OPERATION}-(lower|upper|current)|{_OPERATION}_set)"
)
RAMP_ROWS = re.compile(rf"{_UNIT}-(p-ramp_limit|com-partly|com-p-before)")
BUDGET_ROWS = re.compile(r"Generator-e_sum_")
GLOBAL_ROWS = re.compile(r"GlobalConstraint-")
BALANCE_ROWS = re.compile(r"Bus(-meshed-\d+)?-nodal_balance")
FLOW_ROWS = re.compile(r"(Line|Transformer)-((fix|ext)-s-|v_ang-)")
# The one upper and one lower limit on the output of an ordinary generator.
OUTPUT_ROWS = {
    side: [f"Generator-{kind}-p-{side}" for kind in ("fix", "ext", "com")]
    for side in ("upper", "lower")
}
# The types of GlobalConstraint that PyPSA builds: on operation, and on what is built.
CAP_TYPES = ("primary_energy", "operational_limit")
EXPANSION_TYPES = r".*_expansion_(cost_)?limit"
FUEL_CURVE = "Generator-p_primary_piecewise"  # the fuel of a generator with an efficiency curve
LEVELS = {"StorageUnit": "StorageUnit-state_of_charge", "Store": "Store-e"}
MIN_DOWN_ROWS = "Generator-com-down-time"
COMMITMENT = ("status", "start_up", "shut_down", "maintenance", "maintenance_start")


class Accessor(OptimizationAccessor):
    """`n.optimize`, with public names for what a subclass needs."""

    @property
    def network(self) -> Network:
        return self._n


def attached_model(n: Network) -> linopy.Model | None:
    """`n.model`, without its warning when there is none."""
    return n._model


def drop_model(n: Network) -> None:
    n._model = None


def is_linearized(n: Network) -> bool:
    return bool(n._linearized_uc)


def transmission_losses(model: linopy.Model) -> bool | dict[str, Any]:
    """The `transmission_losses` that a model was built with. Secants get PyPSA's tolerances."""
    tangents = (re.match(r"\w+-loss_tangents-(\d+)", name) for name in model.constraints)
    if segments := max((int(found[1]) for found in tangents if found), default=0):
        return {"mode": "tangents", "segments": segments}
    return bool({"Line-loss", "Transformer-loss"} & set(model.variables))


def plain_copy(n: Network, snapshots: pd.Index | None = None) -> Network:
    """A copy with no model and no hook. `n.copy()` refuses a network with a solver attached."""
    twin = copy.deepcopy(n, {id(n._model): None, id(n.optimize): None})
    twin.optimize = OptimizationAccessor(twin)
    if snapshots is not None:
        twin.set_snapshots(snapshots)
    return twin


@contextmanager
def quiet(*others: str) -> Iterator[None]:
    """Keep PyPSA's and linopy's remarks on our working copies out of the user's log."""
    loggers = [logging.getLogger(name) for name in others or ("pypsa", "linopy")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "pandas infers the `str` dtype", FutureWarning)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def without_remarks_on(prefix: str) -> Iterator[None]:
    """PyPSA logs each variable that it cannot write to the network. We write ours ourselves."""

    def is_about_others(record: logging.LogRecord) -> bool:
        return f"'{prefix}" not in record.getMessage()

    logger = logging.getLogger(OptimizationAccessor.__module__)
    logger.addFilter(is_about_others)
    try:
        yield
    finally:
        logger.removeFilter(is_about_others)
