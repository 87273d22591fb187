"""Forced outages by step: given as a table, or drawn from rates and repair times."""

from __future__ import annotations

import logging
import zlib
from itertools import zip_longest

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.errors import InputError, Problems, some
from pypsa_flexoptions.forecasts.resampling import HOUR
from pypsa_flexoptions.operation.outages import Outages
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.real_time.settings import RollingDispatch
from pypsa_flexoptions.system.ramp_limits import column_of
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import active

logger = logging.getLogger(__name__)

RATE, REPAIR = "forced_outage_rate", "repair_time"  # the share of time; hours


def read_outages(
    n: Network, system: System, steps: Steps, rolling: RollingDispatch, cases: int
) -> Outages:
    if rolling.outages is None:
        return Outages.none(len(steps), cases)
    ramp_limits, buyers = system.ramp_limits, system.buyers
    can_fail = np.ones(len(ramp_limits.name), bool)
    can_fail[ramp_limits.find(buyers.component, buyers.name)[~buyers.is_load]] = False
    if isinstance(rolling.outages, pd.DataFrame):
        units, out = _given(rolling.outages, system, can_fail, steps)
        out = np.repeat(out[..., None], cases, axis=-1)
    else:
        units, out = _sampled(n, system, can_fail, steps, rolling.seed, cases)
    return Outages.starting(ramp_limits.component[units], ramp_limits.name[units], out)


def _given(
    table: pd.DataFrame, system: System, can_fail: np.ndarray, steps: Steps
) -> tuple[np.ndarray, np.ndarray]:
    """A row holds until the next one. Before the first, nothing is out."""
    ramp_limits, problems = system.ramp_limits, Problems()
    keys = [*zip(ramp_limits.component, ramp_limits.name, strict=True)]
    known = {key: i for i, (c, name) in reversed([*enumerate(keys)]) for key in (name, (c, name))}
    units = np.array([known.get(column, -1) for column in table.columns], int)
    if (bad := (units < 0) | ~can_fail[units] | pd.Index(units).duplicated()).any():
        problems.add(
            f"`outages` names {some(table.columns[bad])}. Name active generators or links, each "
            "once. A buyer's outage belongs in its actuals."
        )
    if not table.isin([0, 1]).all(axis=None):
        problems.add("`outages` must hold only true and false, or 1 and 0: a unit is out or not.")
    dated = [isinstance(index, pd.DatetimeIndex) for index in (table.index, steps.index)]
    if (
        table.index.has_duplicates
        or getattr(table.index, "tz", None)
        or not (all(dated) or steps.index.isin(table.index).all())
    ):
        problems.add("`outages` needs a row for each snapshot, or times without a zone, each once.")
    problems.raise_any()
    if not all(dated):
        return units, table.reindex(steps.index).to_numpy(bool)
    return units, _by_step(table.astype(bool).sort_index(), steps)


def _by_step(table: pd.DataFrame, steps: Steps) -> np.ndarray:
    """As the table stands when each step begins. An outage between two steps takes the first."""
    out = table.astype(float).reindex(steps.index, method="ffill").to_numpy() > 0
    order = np.argsort(steps.index)
    begins = steps.index[order]
    ends = begins + pd.to_timedelta(steps.hours[order], "h")
    missed: dict[str, list[str]] = {"brief": [], "outside": []}
    for unit, name in enumerate(table.columns):
        changes = table.index[np.diff(table.iloc[:, unit].to_numpy(), prepend=False)]
        for failure, repair in zip_longest(changes[::2], changes[1::2], fillvalue=ends.max()):
            step = int(ends.searchsorted(failure, "right"))  # the first to end after the failure
            if step == len(ends) or repair <= begins[step]:
                missed["outside"].append(f"{name} at {failure}")
            elif not ((begins >= failure) & (begins < repair)).any():
                missed["brief"].append(f"{name} at {failure}")
                out[order[step], unit] = True
    if brief := missed["brief"]:
        logger.warning(
            "These `outages` fall between two steps, and each is taken to last for the whole step "
            "that it falls in: %s. A shorter `step` would see their true length.",
            some(brief),
        )
    if outside := missed["outside"]:
        logger.warning(
            "These `outages` lie outside the snapshots, %s to %s, and change nothing: %s.",
            *(begins[0], begins[-1], some(outside)),
        )
    return out


def _sampled(
    n: Network, system: System, can_fail: np.ndarray, steps: Steps, seed: int, cases: int
) -> tuple[np.ndarray, np.ndarray]:
    """A unit's draw depends on the seed, the case and its name, and not on the steps."""
    ramp_limits = system.ramp_limits
    tables = [active(n, component) for component in dict.fromkeys(ramp_limits.component)]
    rate, repair = (np.concatenate([column_of(t, attr) for t in tables]) for attr in (RATE, REPAIR))
    units = np.flatnonzero((rate > 0) & can_fail)
    if not units.size:
        raise InputError(f"No generator or link has a `{RATE}`, so there are no outages to sample.")
    if (bad := ~((rate < 1) & (repair > 0) & np.isfinite(repair))[units]).any():
        raise InputError(
            f"{some(ramp_limits.name[units[bad]])} needs a `{RATE}` below 1, as a share of time, "
            f"and a `{REPAIR}` in hours."
        )
    if isinstance(steps.index, pd.DatetimeIndex):
        hours = np.asarray((steps.index - n.snapshots.min()) / HOUR)
    else:
        lengths = n.snapshot_weightings["stores"]
        hours = (lengths.cumsum() - lengths)[steps.index].to_numpy()
    out = np.zeros((len(steps), len(units), cases), bool)
    for column, unit in enumerate(units):
        name = zlib.crc32(str(ramp_limits.name[unit]).encode())
        for case in range(cases):
            rng = np.random.default_rng([seed, case, name])
            out[:, column, case] = _history(rng, rate[unit], repair[unit], hours)
    return units, out


def _history(rng: np.random.Generator, rate: float, repair: float, hours: np.ndarray) -> np.ndarray:
    """Times to failure and to repair are exponential, and it is out for `rate` of the time."""
    first = bool(rng.random() < rate)
    mean, changes = (repair * (1 - rate) / rate, repair), [0.0]
    while changes[-1] <= hours.max():
        changes.append(changes[-1] + rng.exponential(mean[(len(changes) - 1 + first) % 2]))
    return (np.searchsorted(changes, hours, side="right") - 1 + first) % 2 == 1
