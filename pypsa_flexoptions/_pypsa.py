"""What this package relies on in PyPSA beyond its public interface. See also `families`."""

from __future__ import annotations

import copy
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import linopy
import pandas as pd
import pypsa
import xarray as xr
from pypsa import Network
from pypsa.optimization.optimize import OptimizationAccessor

from pypsa_flexoptions import families

_MANY_BRANCHES = 300
PHASE_SHIFT = "Transformer-phase_shift"
# The one upper and one lower limit on the output of an ordinary generator.
OUTPUT_ROWS = {
    side: [f"Generator-{kind}-p-{side}" for kind in ("fix", "ext", "com")]
    for side in ("upper", "lower")
}
CAP_TYPES = ("primary_energy", "operational_limit")  # the global constraints on operation
FUEL_CURVE = "Generator-p_primary_piecewise"  # the fuel of a generator with an efficiency curve
LEVELS = {"StorageUnit": "StorageUnit-state_of_charge", "Store": "Store-e"}
MIN_DOWN_ROWS = "Generator-com-down-time"
LEAST_ENERGY_ROWS, MOST_ENERGY_ROWS = "Generator-e_sum_min", "Generator-e_sum_max"
COMMITMENT = ("status", "start_up", "shut_down", "maintenance", "maintenance_start")


class Accessor(OptimizationAccessor):
    """`n.optimize`, with public names for what a subclass needs."""

    @property
    def network(self) -> Network:
        return self._n


def build(
    n: Network, create: Callable[..., linopy.Model], *args: Any, **kwargs: Any
) -> linopy.Model:
    """The model that `create`, a `create_model` of PyPSA's, builds. Its rows are claimed.

    Under linopy's legacy semantics, Kirchhoff's law passes through a dense array of snapshots x
    branches x cycles: 3 GB for a day of 2,000 buses. The new ones give the same model without it,
    but refuse a NaN in the data that the old ones pass over.
    """
    model = None
    if len(n.c.lines.static) + len(n.c.transformers.static) >= _MANY_BRANCHES:
        try:
            with linopy.options as options:
                options.set_value(semantics="v1")
                model = create(*args, **kwargs)
        except ValueError as error:
            logging.getLogger(__name__).warning(
                "The model is built again with linopy's legacy semantics, which can take much "
                "more memory. The new ones refused the data: %s",
                str(error).partition("\n")[0],
            )
    model = create(*args, **kwargs) if model is None else model
    families.claim(model)
    return model


def claim_built_rows(n: Network) -> None:
    """For a model that PyPSA built without us, and that others may have added to since."""
    caps = n.c.global_constraints.static
    families.claim_by_guess(n.model, caps.index[is_built(caps["type"])])


def is_built(types: pd.Series) -> pd.Series:
    """Which types of GlobalConstraint PyPSA makes a row of."""
    return types.isin(CAP_TYPES) | limits_expansion(types)


def limits_expansion(types: pd.Series) -> pd.Series:
    return types.astype(str).str.fullmatch(r".*_expansion_(cost_)?limit").fillna(False).astype(bool)


def unchecked(kind: type, data: xr.Dataset, model: linopy.Model) -> linopy.LinearExpression:
    """An expression on data that is in linopy's form already, without the cost of making it so."""
    expression: Any = object.__new__(kind)
    expression._data, expression._model, expression._csr = data, model, None
    return expression


def changed_options() -> dict[str, Any]:
    """The settings of `pypsa.options` that differ from their defaults, by their paths."""

    def walk(node: Any, path: str) -> Iterator[tuple[str, Any]]:
        for name, child in node._children.items():
            if hasattr(child, "_children"):
                yield from walk(child, f"{path}{name}.")
            elif child.value != child._default:
                yield path + name, child.value

    return dict(walk(pypsa.options, ""))


def attached_model(n: Network) -> linopy.Model | None:
    """`n.model`, without its warning when there is none."""
    return n._model


def drop_model(n: Network) -> None:
    n._model = None


def is_linearized(n: Network) -> bool:
    return bool(getattr(n, "_linearized_uc", False))  # it is not there before the first build


def was_solved_without_periods(n: Network) -> bool:
    """Whether PyPSA alone solved it, and not under `multi_investment_periods=True`."""
    series = n.c.buses.dynamic
    is_plain = not n._multi_invest and "fo_result_state" not in series
    return is_plain and not series["marginal_price"].empty


def plain_copy(n: Network, snapshots: pd.Index | None = None) -> Network:
    """A copy with no model and no hook. `n.copy()` refuses a network with a solver attached."""
    twin = copy.deepcopy(n, {id(n._model): None, id(n.optimize): None})
    twin.optimize = OptimizationAccessor(twin)
    if snapshots is not None:
        twin.set_snapshots(snapshots)
    return twin


def forget_operation(n: Network) -> None:
    """Drop the series that a solve has written, and its objective. Capacities stay."""
    n._objective = None
    for c in n.components:
        for attr in c.defaults.index[c.defaults["status"] == "Output"].intersection(c.dynamic):
            c.dynamic[attr] = c.dynamic[attr].iloc[:, :0]


def copy_with_model(n: Network) -> Network:
    """The same for a network whose model is built, and not yet solved."""
    twin = plain_copy(n)
    twin._model = n.model.copy()
    return twin


@contextmanager
def time_steps_alone(n: Network) -> Iterator[None]:
    """Within it, a network with one investment period has none."""

    def relabel(snapshots: pd.Index) -> None:
        for table in (n._snapshots_data, *(t for c in n.c.values() for t in c.dynamic.values())):
            if len(table) == len(snapshots):
                table.index = snapshots

    snapshots, periods = n.snapshots, n._investment_periods_data
    relabel(snapshots.droplevel("period").rename("snapshot"))
    n._investment_periods_data = periods.iloc[:0]
    model, heeded = n._model, n._multi_invest
    n._multi_invest = 0
    try:
        yield
    finally:
        relabel(snapshots)
        n._investment_periods_data = periods
        # A model that was built within it has heeded the period.
        n._multi_invest = heeded if n._model is model or n._model is None else 1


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
def without_remarks_on(*prefixes: str) -> Iterator[None]:
    """PyPSA logs each variable and dual that it cannot write to the network. We write our own."""

    def is_about_others(record: logging.LogRecord) -> bool:
        if "shadow-prices" in str(record.msg) and isinstance(record.args, tuple) and record.args:
            others = [x for x in str(record.args[0]).split(", ") if not x.startswith(prefixes)]
            record.args = (", ".join(others),)
            return bool(others)
        return not any(f"'{prefix}" in record.getMessage() for prefix in prefixes)

    logger = logging.getLogger(OptimizationAccessor.__module__)
    logger.addFilter(is_about_others)
    try:
        yield
    finally:
        logger.removeFilter(is_about_others)
