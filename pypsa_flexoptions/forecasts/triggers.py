"""Trigger quantities from quantile forecasts, ensembles, or a history of forecast errors.

Each function cuts a distribution into bins of the given probabilities and takes the bins' means
as levels. That keeps the distribution's mean, and the outer levels stand for the whole tail.
With `method="fair"` they are set so that each tier is exercised as often as it is priced.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import norm

from pypsa_flexoptions.errors import InputError, Problems, some
from pypsa_flexoptions.forecasts.error_model import PROBABILITIES, checked_probabilities
from pypsa_flexoptions.forecasts.history import aligned, analogues, dated
from pypsa_flexoptions.forecasts.levels import Method, check_method, levels_of, with_mean
from pypsa_flexoptions.forecasts.resampling import on_snapshots

Distributions: TypeAlias = xr.DataArray | Mapping[str, pd.DataFrame]
Probabilities: TypeAlias = Sequence[float] | np.ndarray
Capacity: TypeAlias = float | Mapping[str, float] | pd.Series
Portfolios: TypeAlias = Mapping[str, Sequence[str]]

_CELLS = 40  # per bin, for integrating a quantile function that is cut off at zero and capacity


def triggers_from_quantiles(
    quantiles: Distributions,
    *,
    probabilities: Probabilities = PROBABILITIES,
    capacity: Capacity | None = None,
    mean: pd.DataFrame | None = None,
    method: Method = "means",
    sort: bool = False,
) -> xr.DataArray:
    """Triggers `(snapshot, name, level)` from quantile forecasts in MW.

    `quantiles` is a DataArray `(snapshot, name, quantile)` or `{name: snapshots x quantiles}`,
    labelled with fractions such as 0.1. They are joined, and the tails extended, by straight lines
    on normal probability paper, then cut off at zero and at `capacity` (MW: one number or by name).
    `mean` (snapshots x names, MW) moves the levels so that their weighted mean equals it.
    Quantiles that cross are refused, or with `sort` put in order.

    Args:
        probabilities: One for each level, summing to 1.
        method: "means" takes each bin's mean as its level. "fair" places the levels so that each
            tier is exercised by the share at which it is priced.

    Examples:
        >>> import pandas as pd
        >>> quantiles = pd.DataFrame([[40, 50, 60]], columns=[0.1, 0.5, 0.9])
        >>> fo.triggers_from_quantiles({"farm": quantiles}).round().values.tolist()
        [[[32.0, 40.0, 50.0, 60.0, 68.0]]]
    """
    p = checked_probabilities(probabilities)
    check_method(method)
    snapshots, tables = tables_by_name(quantiles, "quantiles", "quantile")
    limits = _capacities(capacity, list(tables))
    levels = {}
    for name, table in tables.items():
        fractions, values = _checked_quantiles(table, name, sort)
        interpolation, widths = _quantile_weights(fractions, p)
        cells = (values @ interpolation).clip(0, limits[name])
        levels[name] = levels_of(cells, p, method, widths).clip(0, limits[name])
    if mean is not None:
        mean = columns_of(on_snapshots(mean, snapshots, "mean"), list(tables), "mean")
        levels = {name: _with_mean(levels[name], p, mean[name], limits[name]) for name in levels}
    return _as_triggers(levels, snapshots, p)


def triggers_from_ensemble(
    members: Distributions,
    *,
    probabilities: Probabilities = PROBABILITIES,
    portfolios: Portfolios | None = None,
    loads: Sequence[str] = (),
    method: Method = "means",
) -> xr.DataArray:
    """Triggers `(snapshot, name, level)` from equally likely ensemble members in MW.

    `members` is a DataArray `(snapshot, name, member)` or `{name: snapshots x members}`. Negative
    values count as zero. `portfolios={"name": [names]}` adds the levels of each portfolio's total,
    summed member by member. Beside generators, the names in `loads` count against that total.

    Args:
        probabilities: One for each level, summing to 1.
        method: "means" takes each bin's mean as its level. "fair" places the levels so that each
            tier is exercised by the share at which it is priced.

    Examples:
        >>> import pandas as pd
        >>> members = {"farm": pd.DataFrame([[10, 20, 30, 40]])}
        >>> fo.triggers_from_ensemble(members, probabilities=[0.5, 0.5]).values.tolist()
        [[[15.0, 35.0]]]
    """
    p = checked_probabilities(probabilities)
    check_method(method)
    snapshots, tables = tables_by_name(members, "members", "member")
    tables = {name: table.clip(lower=0) for name, table in tables.items()}
    for portfolio, names in _checked_portfolios(portfolios, list(tables)).items():
        tables[portfolio] = sum(sign * tables[name] for name, sign in _signs(names, loads).items())
        if len(unshared := tables[portfolio].columns[tables[portfolio].isna().any()]):
            raise InputError(
                f"Portfolio {portfolio!r} is summed member by member, but only some of "
                f"{some(names)} have member {some(unshared)}: give them the same members."
            )
    least = _floors(list(tables), portfolios, loads)
    levels = {
        name: levels_of(table.to_numpy(), p, method).clip(least[name])
        for name, table in tables.items()
    }
    return _as_triggers(levels, snapshots, p)


def triggers_from_history(
    forecast: pd.DataFrame,
    actuals: pd.DataFrame,
    *,
    target: pd.DataFrame | None = None,
    capacity: Capacity | None = None,
    probabilities: Probabilities = PROBABILITIES,
    portfolios: Portfolios | None = None,
    past_only: bool = False,
    gap_days: int = 1,
    neighbours: int | None = None,
    loads: Sequence[str] = (),
    method: Method = "means",
) -> xr.DataArray:
    """Triggers `(snapshot, name, level)` for the `target` forecasts, from past errors.

    All tables are time stamps x names in MW. `target` defaults to `forecast`; finer `actuals` are
    averaged. A target's distribution is the target plus the errors of the `neighbours` nearest
    forecasts (default: 5% of the usable history, from 100 to 500), cut off at zero and at
    `capacity` (MW: one number or by name). Its mean is thus the forecast corrected for its bias.

    The target's day and `gap_days` on each side are never used, since errors persist across
    midnight; with `past_only`, nor is any later day. `portfolios={"name": [names]}` adds the levels
    of each portfolio's total. Beside generators, the names in `loads` count against that total.
    Gaps in the history are left out.

    Args:
        probabilities: One for each level, summing to 1.
        method: "means" takes each bin's mean as its level. "fair" places the levels so that each
            tier is exercised by the share at which it is priced.

    Examples:
        >>> import pandas as pd
        >>> forecast = pd.DataFrame({"farm": 50.0}, pd.date_range("2030", periods=480, freq="h"))
        >>> actuals = forecast.add([-10, 10] * 240, axis=0)
        >>> triggers = fo.triggers_from_history(forecast, actuals, probabilities=[0.2, 0.6, 0.2])
        >>> triggers[0, 0, [0, 2]].round().values.tolist()
        [40.0, 60.0]
    """
    p = checked_probabilities(probabilities)
    check_method(method)
    _check_count("gap_days", gap_days, least=0)
    if neighbours is not None:
        _check_count("neighbours", neighbours, least=len(p))
    target = dated(forecast, "forecast").dropna() if target is None else _complete(target)
    names = list(target.columns)
    limits = _capacities(capacity, names)
    past = dated(columns_of(forecast, names, "forecast"), "forecast")
    history = aligned(past, columns_of(actuals, names, "actuals"), limits)
    for portfolio, members in _checked_portfolios(portfolios, names).items():
        limits[portfolio] = sum(limits[x] for x, sign in _signs(members, loads).items() if sign > 0)
    target, past, actuals = (with_totals(t, portfolios, loads) for t in (target, *history))

    least = _floors(list(target), portfolios, loads)
    levels = {name: np.empty((len(target), len(p))) for name in target}
    for name in target:
        bounds = least[name], limits[name]
        for rows, outcomes in analogues(
            target[name], past[name], actuals[name], gap_days, past_only, neighbours, p
        ):
            levels[name][rows] = levels_of(outcomes.clip(*bounds), p, method).clip(*bounds)
    return _as_triggers(levels, target.index, p)


def tables_by_name(
    source: Distributions, what: str, dim: str
) -> tuple[pd.Index, dict[str, pd.DataFrame]]:
    """The snapshots, and for each name a table of snapshots x `dim`, from either input form."""
    if isinstance(source, xr.DataArray):
        if set(source.dims) != {"snapshot", "name", dim}:
            raise InputError(
                f"{what} has the dimensions {some(source.dims)}: "
                f"rename them to 'snapshot', 'name' and {dim!r}."
            )
        if (names := source.get_index("name")).has_duplicates:
            raise InputError(f"{what} repeats {some(names[names.duplicated()])}: keep one of each.")
        planes = source.transpose("name", "snapshot", dim)
        source = {name: planes[i].to_pandas() for i, name in enumerate(names)}
    tables = list(source.values()) if isinstance(source, Mapping) else []
    if not tables or not all(isinstance(t, pd.DataFrame) and min(t.shape) for t in tables):
        raise InputError(
            f"{what} ({type(source).__name__}) must be a DataArray (snapshot, name, {dim}) or "
            f"{{name: DataFrame of snapshots x {dim}s}}, and not empty."
        )
    snapshots = max(tables, key=len).index
    for name, table in source.items():
        if len(odd := table.index.symmetric_difference(snapshots)):
            raise InputError(
                f"{what} of {name!r} and of the other names differ in snapshot {some(odd, 3)}: "
                "give all names the same snapshots."
            )
    return snapshots, {
        name: on_snapshots(table, snapshots, f"{what} of {name!r}")
        for name, table in source.items()
    }


def columns_of(table: pd.DataFrame, names: Sequence[str], what: str) -> pd.DataFrame:
    """The columns `names` of a user's table."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{what} is a {type(table).__name__}: give a DataFrame, names as columns.")
    if missing := [name for name in names if name not in table.columns]:
        raise InputError(
            f"{what} has no column {some(missing)}, only {some(table.columns)}: "
            "give one for each name."
        )
    return table[list(names)]


def with_totals(
    table: pd.DataFrame, portfolios: Portfolios | None, loads: Sequence[str] = ()
) -> pd.DataFrame:
    """`table` with one more column for each portfolio's total."""
    table = table.copy()
    for portfolio, names in _checked_portfolios(portfolios, list(table.columns)).items():
        table[portfolio] = (table[names] * pd.Series(_signs(names, loads))).sum(
            axis=1, skipna=False
        )
    return table


def _signs(members: Sequence[str], loads: Sequence[str]) -> dict[str, int]:
    """A portfolio of loads is stated as consumption, and any other as its net injection."""
    consuming = {loads} if isinstance(loads, str) else set(loads)
    return {x: -1 if x in consuming and not consuming >= set(members) else 1 for x in members}


def _floors(
    names: list[str], portfolios: Portfolios | None, loads: Sequence[str]
) -> dict[str, float]:
    """Only a net injection can be negative."""
    netted = [x for x, own in (portfolios or {}).items() if -1 in _signs(own, loads).values()]
    return {name: -np.inf if name in netted else 0.0 for name in names}


def _complete(target: pd.DataFrame) -> pd.DataFrame:
    dated(target, "target")
    return on_snapshots(target, target.index, "target")


def _as_triggers(levels: dict[str, np.ndarray], snapshots: pd.Index, p: np.ndarray) -> xr.DataArray:
    # Bin means of equal values can differ in the last digit, in either direction.
    values = np.maximum.accumulate(np.stack(list(levels.values()), axis=1).round(9), axis=2)
    coords = {
        "snapshot": snapshots.to_flat_index().to_numpy(),
        "name": np.array(list(levels), dtype=object),
        "level": np.arange(1, len(p) + 1),
        "probability": ("level", p),
    }
    return xr.DataArray(values, coords, ("snapshot", "name", "level"), name="triggers")


def _checked_quantiles(table: pd.DataFrame, name: str, sort: bool) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles' fractions, ascending, and their values."""
    fractions = pd.to_numeric(table.columns, errors="coerce").astype(float)
    if len(fractions) < 2 or fractions.has_duplicates or not all(0 <= f <= 1 for f in fractions):
        raise InputError(
            f"The quantiles of {name!r} are labelled {some(table.columns)}: give at least two, "
            "labelled with different fractions from 0 to 1, such as 0.1 for the 10% quantile."
        )
    values = table.to_numpy()[:, fractions.argsort()]
    values = np.sort(values, axis=1) if sort else values
    crossing = np.diff(values, axis=1).min(axis=1)[:, None] < -1e-9
    problems = Problems()
    rule = "the quantiles {} cross; sort them so that they ascend, or pass sort=True."
    problems.add_where(crossing, table.index, [repr(name)], rule, values[:, None])
    problems.raise_any()
    return np.sort(fractions), values


def _quantile_weights(fractions: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A matrix from quantiles to the means of narrow probability cells, and the cells' widths.

    Next to the fractions 0 and 1, whose normal scores are infinite, lines are straight in
    probability instead.
    """
    bins = np.r_[0, p.cumsum()]
    edges = np.unique(
        np.r_[np.linspace(bins[:-1], bins[1:], _CELLS + 1).ravel(), fractions].round(12)
    )
    width, middle = np.diff(edges), (edges[:-1] + edges[1:]) / 2
    mean_score = -np.diff(norm.pdf(norm.ppf(edges))) / width

    left = (fractions.searchsorted(middle) - 1).clip(0, len(fractions) - 2)
    low, high = fractions[left], fractions[left + 1]
    along = (middle - low) / (high - low)
    inner = (low > 0) & (high < 1)
    low_score, high_score = norm.ppf(low[inner]), norm.ppf(high[inner])
    along[inner] = (mean_score[inner] - low_score) / (high_score - low_score)

    pick = np.eye(len(fractions))
    interpolation = pick[:, left] * (1 - along) + pick[:, left + 1] * along
    return interpolation, width


def _with_mean(levels: np.ndarray, p: np.ndarray, mean: pd.Series, limit: float) -> np.ndarray:
    wanted = mean.to_numpy()[:, None]
    problems = Problems()
    rule = f"the mean is {{}} MW; give one from 0 to the capacity ({limit:g} MW)."
    problems.add_where((wanted < 0) | (wanted > limit), mean.index, [repr(mean.name)], rule, wanted)
    problems.raise_any()
    return with_mean(levels, p, wanted, limit)


def _check_count(what: str, value: int, least: int) -> None:
    if not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{what} is {value!r}: give a whole number of at least {least}.")


def _capacities(capacity: Capacity | None, names: list[str]) -> dict[str, float]:
    if capacity is None:
        return dict.fromkeys(names, np.inf)
    given = pd.Series(capacity, index=names)
    limits = pd.to_numeric(given, errors="coerce")
    if len(bad := given[~(limits >= 0)]):
        raise InputError(
            f"The capacity of {some(bad.index)} is {some(bad)}: give each name one, in MW and at "
            "least 0 (inf for no limit)."
        )
    return limits.astype(float).to_dict()


def _checked_portfolios(portfolios: Portfolios | None, names: list[str]) -> dict[str, list[str]]:
    if not isinstance(portfolios, Mapping | None):
        raise InputError(f"portfolios is {portfolios!r}: give {{portfolio: [names]}}.")
    checked = {
        portfolio: [members] if isinstance(members, str) else list(members)
        for portfolio, members in (portfolios or {}).items()
    }
    problems = Problems()
    for portfolio, members in checked.items():
        if portfolio in names:
            problems.add(f"Portfolio {portfolio!r} has the name of a series: choose another.")
        if unknown := [member for member in members if member not in names]:
            problems.add(
                f"Portfolio {portfolio!r} lists {some(unknown)}: choose from {some(names)}."
            )
        if not members or len(set(members)) < len(members):
            problems.add(f"Portfolio {portfolio!r} is {members}: list one or more, each once.")
    problems.raise_any()
    return checked
