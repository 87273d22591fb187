"""The market monitor's check: were triggers undershot as often as their probabilities state?"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_flexoptions.errors import InputError, Problems
from pypsa_flexoptions.forecasts.error_model import checked_probabilities
from pypsa_flexoptions.forecasts.resampling import on_snapshots
from pypsa_flexoptions.forecasts.triggers import (
    Distributions,
    Portfolios,
    Probabilities,
    columns_of,
    tables_by_name,
    with_totals,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOLERANCE = 1e-6  # MW
_MOST_IN_LEGEND = 10  # the length of matplotlib's colour cycle


@dataclass(frozen=True, eq=False)
class Calibration:
    """`table` has a row for each `(name, level)` and these columns:

    - `observed`: the share of snapshots in which the actual fell below the level;
    - `stated`: the total probability of the lower levels, which the market takes for that share;
    - `stated_at_most`: that plus the level's own probability. A level that is the mean of its bin
      lies inside the bin, so honest triggers are observed between the two;
    - `count`: the snapshots counted. Those whose levels are all equal are left out.

    `tiers` has a row for each `(name, direction, tier)`: the probability at which it is `priced`,
    and the share of its MW that would have been `exercised`. Where that is more, payoffs exceed
    premiums.
    """

    table: pd.DataFrame
    tiers: pd.DataFrame

    def plot(self, ax: Axes | None = None) -> Axes:
        """The reliability plot: observed against stated, with a bar for each honest range.

        Of more than ten names, the ten furthest outside the bars are coloured and named.
        """
        import matplotlib.pyplot as plt
        from matplotlib.ticker import PercentFormatter

        if ax is None:
            _, ax = plt.subplots(figsize=(5.5, 5.5), layout="constrained")
        table = self.table
        bins = table.groupby(level="level").first()
        ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8, linestyle="--")
        bars = ax.vlines(bins.stated, bins.stated, bins.stated_at_most, color="0.85", linewidth=12)

        miss = (table.observed - table.observed.clip(table.stated, table.stated_at_most)).abs()
        named = miss.dropna().groupby(level="name").max().nlargest(_MOST_IN_LEGEND).index
        handles: list = [bars]
        labels = ["Range of calibrated levels"]
        for name, rows in table.groupby(level="name", sort=False):
            if name in named:
                handles += ax.plot(rows.stated, rows.observed, "o-", linewidth=1, markersize=4)
                labels.append(str(name))
            else:
                ax.plot(rows.stated, rows.observed, color="0.7", linewidth=0.5, zorder=1)
        for text in ax.legend(handles, labels, loc="lower right", frameon=False).get_texts():
            text.set_parse_math(False)

        ax.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03), aspect="equal")
        ax.set_xlabel("Stated probability of falling below the level")
        ax.set_ylabel("Observed share of snapshots below the level")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(PercentFormatter(1))
        return ax


def calibration(
    triggers: Distributions,
    actuals: pd.DataFrame,
    probabilities: Probabilities | None = None,
    *,
    portfolios: Portfolios | None = None,
    loads: Sequence[str] = (),
) -> Calibration:
    """Count how often `actuals` (snapshots x names, MW; finer ones are averaged) undershot a level.

    `triggers` is a DataArray `(snapshot, name, level)` or `{name: snapshots x levels}` in MW.
    `probabilities` default to the triggers' `probability` coordinate, or else are equal, as in the
    market. `portfolios={"name": [names]}` sums the actuals for a portfolio's triggers. The names
    in `loads` consume, so their up tiers lie at the top.

    Returns:
        An object with the `table` by level, the `tiers` as priced and exercised, and a `plot()`.

    Examples:
        >>> import pandas as pd
        >>> triggers = {"farm": pd.DataFrame([[40, 60]] * 4)}
        >>> actuals = pd.DataFrame({"farm": [30, 50, 50, 70]})
        >>> fo.calibration(triggers, actuals).table["observed"].tolist()
        [0.25, 0.75]
    """
    snapshots, tables = tables_by_name(triggers, "triggers", "level")
    size = next(iter(tables.values())).shape[1]
    implied = np.asarray(getattr(triggers, "probability", np.full(size, 1 / size)))
    p = checked_probabilities(implied if probabilities is None else probabilities)
    if portfolios and isinstance(actuals, pd.DataFrame):
        actuals = with_totals(actuals, portfolios, loads)
    actuals = on_snapshots(columns_of(actuals, list(tables), "actuals"), snapshots, "actuals")
    rows = {name: _undershot(levels, actuals[name], p) for name, levels in tables.items()}
    consuming = {*loads, *(x for x, own in (portfolios or {}).items() if set(own) <= set(loads))}
    tiers = {
        name: _exercised(levels, actuals[name], p, name in consuming)
        for name, levels in tables.items()
    }
    return Calibration(pd.concat(rows, names=["name", "level"]), pd.concat(tiers, names=["name"]))


def _exercised(
    table: pd.DataFrame, actual: pd.Series, p: np.ndarray, consumes: bool
) -> pd.DataFrame:
    """(16) and (17) for a buyer that holds each tier whole."""
    sign = -1 if consumes else 1
    levels, found = sign * table.to_numpy()[:, ::sign], sign * actual.to_numpy()[:, None]
    width = np.diff(levels).clip(min=0)
    short, total = (levels[:, 1:] - found).clip(0, width).sum(axis=0), width.sum(axis=0)
    up = np.divide(short, total, out=np.full(len(total), np.nan), where=total > 0)
    priced = p.cumsum()[:-1]
    rows = pd.MultiIndex.from_product(
        [["up", "down"], range(1, len(p))], names=["direction", "tier"]
    )
    return pd.DataFrame({"priced": np.r_[priced, 1 - priced], "exercised": np.r_[up, 1 - up]}, rows)


def _undershot(table: pd.DataFrame, actual: pd.Series, p: np.ndarray) -> pd.DataFrame:
    levels = table.to_numpy()
    if levels.shape[1] != len(p):
        raise InputError(
            f"{actual.name!r} has {levels.shape[1]} levels for {len(p)} probabilities: "
            "give one probability for each level."
        )
    descending = (np.diff(levels, axis=1) < -_TOLERANCE).any(axis=1, keepdims=True)
    problems = Problems()
    rule = "the triggers are {}; give them in ascending order."
    problems.add_where(descending, table.index, [repr(actual.name)], rule, levels[:, None])
    problems.raise_any()

    uncertain = np.ptp(levels, axis=1) > _TOLERANCE
    below = (actual.to_numpy()[:, None] < levels - _TOLERANCE)[uncertain]
    columns = {
        "observed": below.mean(axis=0) if len(below) else np.nan,
        "stated": np.r_[0, p.cumsum()[:-1]],
        "stated_at_most": p.cumsum(),
        "count": len(below),
    }
    return pd.DataFrame(columns, index=range(1, len(p) + 1))
