"""How fast generators and links can change, for times shorter than a snapshot."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.system.tables import Columns, active, dense, find_pairs

RAMP_RATE = "ramp_rate"  # a column of the user's, in MW per minute; it replaces the ramp limits
NOTICE = "notice"  # another, in hours: how long before its start a slow unit must be ordered


@dataclass(frozen=True)
class RampLimits(Columns):
    """Arrays with a last axis of two are (up, down)."""

    component: np.ndarray
    name: np.ndarray
    committable: np.ndarray
    minimum: np.ndarray  # snapshots x units: `p_min_pu`
    span: np.ndarray  # per unit: no change of output is larger. It is infinite if committable.
    limit: np.ndarray  # snapshots x units x 2: per unit of `p_nom` and snapshot; NaN if none
    rate: np.ndarray  # MW per minute; NaN if not given, and negative if it is no such number
    switch: np.ndarray  # snapshots x units x 2: per unit, at a start and before a stop
    switch_cost: np.ndarray  # snapshots x units x 2: of a start, and of a stop
    min_up: np.ndarray  # in snapshots
    min_down: np.ndarray
    in_modules: np.ndarray  # its status counts the modules that run
    notice: np.ndarray  # hours; NaN if not given, and negative if it is no such number

    @property
    def given_notice(self) -> np.ndarray:
        _check(self.notice, self.name, NOTICE)
        return self.notice

    @property
    def can_bind(self) -> np.ndarray:
        """By unit. Many models give every plant a limit of 1, which is no limit.

        Commitment can always bind. Where PyPSA has a row but no limit, it takes that to be 1.
        """
        return (np.nan_to_num(self.limit, nan=1.0) < self.span[:, None]).any(axis=(0, 2))

    def find(self, components: np.ndarray, names: np.ndarray) -> np.ndarray:
        """The position of each of these; -1 for anything else."""
        return find_pairs((self.component, self.name), components, names)

    def columns(self, program: Program, *attrs: str) -> np.ndarray:
        """Snapshots x units x `attrs`: the columns of these variables."""
        return np.stack(
            [program.columns_of(self.component + f"-{a}", self.name) for a in attrs], -1
        )

    def per_hour(self, hours: np.ndarray, capacity: np.ndarray) -> np.ndarray:
        """Snapshots x units x 2, in MW; inf if it has no limit. `hours` are those on the clock."""
        _check(self.rate, self.name, RAMP_RATE)  # only here: other uses need no such column
        from_limit = self.limit * capacity[:, None] / hours[:, None, None]
        rate = np.where(np.isnan(self.rate)[:, None], from_limit, 60 * self.rate[:, None])
        return np.where(np.isnan(rate), np.inf, rate)


def read_ramp_limits(n: Network, snapshots: pd.Index) -> RampLimits:
    return RampLimits.join([_read(n, component, snapshots) for component in ("Generator", "Link")])


def _read(n: Network, component: str, snapshots: pd.Index) -> RampLimits:
    units = active(n, component)

    def both(*attrs: str) -> np.ndarray:
        return np.stack([dense(n, component, attr, units.index, snapshots) for attr in attrs], -1)

    return RampLimits(
        component=np.full(len(units), component, object),
        name=units.index.to_numpy(object),
        committable=units["committable"].to_numpy(bool),
        minimum=dense(n, component, "p_min_pu", units.index, snapshots),
        span=_span(n, component, units),
        limit=both("ramp_limit_up", "ramp_limit_down"),
        rate=_numbers(units, RAMP_RATE),
        switch=np.nan_to_num(both("ramp_limit_start_up", "ramp_limit_shut_down"), nan=1.0),
        switch_cost=np.nan_to_num(both("start_up_cost", "shut_down_cost")),
        min_up=units["min_up_time"].to_numpy(int),
        min_down=units["min_down_time"].to_numpy(int),
        in_modules=units["p_nom_mod"].to_numpy(float) > 0,
        notice=_numbers(units, NOTICE),
    )


def _span(n: Network, component: str, units: pd.DataFrame) -> np.ndarray:
    """Over all the network's snapshots, since a window's first ramp starts from one before it."""
    least = dense(n, component, "p_min_pu", units.index, n.snapshots).min(axis=0, initial=0.0)
    most = dense(n, component, "p_max_pu", units.index, n.snapshots).max(axis=0, initial=1.0)
    return np.where(units["committable"], np.inf, most - least)


def column_of(units: pd.DataFrame, attr: str) -> np.ndarray:
    """A column that PyPSA does not define, as numbers from zero up. NaN where there is none."""
    _check(values := _numbers(units, attr), units.index.to_numpy(), attr)
    return values


def _numbers(units: pd.DataFrame, attr: str) -> np.ndarray:
    given = units.get(attr, pd.Series(np.nan, units.index)).replace("", np.nan)
    return pd.to_numeric(given, errors="coerce").fillna(-1).where(given.notna()).to_numpy(float)


def _check(values: np.ndarray, names: np.ndarray, attr: str) -> None:
    if (values < 0).any():
        raise InputError(f"`{attr}` of {some(names[values < 0])} must be a number, zero or more.")
