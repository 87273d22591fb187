"""The tables of a sweep. It reads its studies one at a time, and keeps only their totals."""

from __future__ import annotations

import logging
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from pypsa_flexoptions.errors import InputError, NoResultsError, some
from pypsa_flexoptions.output import plots
from pypsa_flexoptions.output.summaries import Summarised
from pypsa_flexoptions.output.sweep_plots import against_parameter
from pypsa_flexoptions.output.tables import write_tables
from pypsa_flexoptions.study.folder import Folder, Home
from pypsa_flexoptions.study.intervals import COLUMNS
from pypsa_flexoptions.study.results import Study
from pypsa_flexoptions.sweeps.grid import Point, plain, read_points, shown_as
from pypsa_flexoptions.sweeps.point_result import Result, notes_on

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger(__name__)

_NOT_RUN = "It has not run yet."


class Sweep(Summarised):
    """Studies at the points of a grid. Its tables have the parameters in their index."""

    def __init__(self, home: Home, points: list[Point]) -> None:
        self._home = home
        self._points = points
        self._results: list[Result] = []
        self._failures: list[tuple[Point, str]] = []
        for point in points:
            try:
                self._results.append(Result.of(point, self._solved_study(point)))
            except (InputError, NoResultsError) as error:
                self._failures.append((point, str(error)))
        if not self._results:
            point, reason = self._failures[0]
            raise NoResultsError(f"No point of the sweep has results. At {point}: {reason}")

    @property
    def grid(self) -> dict[str, list]:
        names = self._points[0].values
        return {k: list(dict.fromkeys(p.values[k] for p in self._points)) for k in names}

    @property
    def reference(self) -> str:
        """What differences are against by default: perfect foresight, or else the first design.

        If the points have different designs, it is one that they all have, if there is any.
        """
        first = self._results[0]
        choices = [first.reference, *first.intervals]
        shared = (name for name in choices if all(name in r.intervals for r in self._results))
        return next(shared, first.reference)

    @property
    def summary(self) -> pd.DataFrame:
        """Rows (parameters, design): the figures of `Study.summary` and of `Study.intervals`.

        A figure's 95% interval has the columns `<figure>_low` and `<figure>_high`.
        """
        reference = self.reference
        return self._joined([(result.point, result.table(reference)) for result in self._results])

    def intervals(self, reference: str | None = None) -> pd.DataFrame:
        """Rows (parameters, design, figure): `Study.intervals`, against any of the designs."""
        reference = self._design(reference or self.reference)
        return self._joined([(r.point, r.intervals_against(reference)) for r in self._results])

    @property
    def checks(self) -> pd.DataFrame:
        """The rows of `Study.checks` at each point. A sound sweep has none."""
        parts = [(result.point, result.checks) for result in self._results]
        return self._joined(parts, with_own_index=False)

    @property
    def failed(self) -> pd.DataFrame:
        """The `reason` for each point that has no results. `summary` counts failed days."""
        parts = [(point, pd.DataFrame({"reason": [reason]})) for point, reason in self._failures]
        blank = self._points[0], pd.DataFrame({"reason": []}, dtype=str)
        return self._joined(parts or [blank], with_own_index=False)

    @property
    def notes(self) -> list[str]:
        """What to know before comparing the points. Each study has notes of its own too."""
        count = f"{len(self._failures)} of the {len(self._points)} points"
        lacking = [f"{count} have no results. See `failed`."] if self._failures else []
        return [*lacking, *notes_on(self._results)]

    def study(self, **point: Any) -> Study:
        """The whole study of one point, such as `sweep.study(battery=2, error=0.05)`."""
        wanted = {name: plain(value) for name, value in point.items()}
        for known in self._points:
            if known.values == wanted:
                return self._study(known)
        raise InputError(f"The sweep has no point {wanted}. Its grid is {self.grid}.")

    def plot(
        self,
        figure: str = "cost_difference_percent",
        parameter: str | None = None,
        *,
        reference: str | None = None,
    ) -> Figure:
        """A figure of `summary` against a parameter, with a line for each design and its intervals.

        There is a panel for each combination of the other parameters. A point at which a check
        fired has a hollow marker. By default `parameter` is the one with the most values.
        """
        import matplotlib.pyplot as plt

        return self._plot(plt.figure, figure, parameter, reference)

    def to_csv(self, folder: str | PathLike[str]) -> None:
        """Write `summary`, `checks` and `failed` to `folder`."""
        write_tables(
            {name: getattr(self, name) for name in ("summary", "checks", "failed")}, folder
        )

    def _logged(self) -> Sweep:
        """Warn of what makes it doubtful."""
        for note in self.notes:
            logger.warning(note)
        for check, rows in self.checks.groupby("check", sort=False):
            count = f"{rows.index.nunique()} of {len(self._results)} points"
            logger.warning("The check `%s` fired at %s. %s", check, count, rows["remedy"].iloc[0])
        return self

    def _plot(self, new: Any, figure: str, parameter: str | None, reference: str | None) -> Figure:
        grid, reference = self.grid, self._design(reference or self.reference)
        parameter = parameter or max(grid, key=lambda name: len(grid[name]))
        if parameter not in grid:
            raise InputError(f"The sweep has no parameter {parameter!r}. It has {some(grid, 20)}.")
        if figure not in (known := self._results[0].table(reference).columns):
            raise InputError(f"The sweep has no figure {figure!r}. It has {some(known, 99)}.")
        is_difference, rows = "difference" in figure, []
        for result in self._results:
            own = result.table(reference).reindex(
                columns=[figure, f"{figure}_low", f"{figure}_high"]
            )
            own = own.set_axis(COLUMNS, axis=1)
            own = own[own.index != reference] if is_difference else own
            rows += [
                {"design": design, **row, "is_doubtful": not result.checks.empty}
                | {
                    "x": result.point.values[parameter],
                    "panel": str(result.point.without(parameter)),
                }
                for design, row in own.dropna(subset="value").iterrows()
            ]
        if not rows:
            raise NoResultsError(f"No design has a `{figure}` to show.")
        title = plots.words(figure).replace(" percent", " (%)")
        title += f", against {plots.words(reference)}" if is_difference else ""
        return against_parameter(new, rows, title, parameter, self._designs)

    @property
    def _is_whole(self) -> bool:
        lack_days = (r.unfinished or r.summary["failed_days"].any() for r in self._results)
        return not (self._failures or any(lack_days))

    def _baseline(self, design: str | None) -> str:
        """What the report explains differences against: by default the first market."""
        return self._design(design or [*self._results[0].markets, self.reference][0])

    @property
    def _designs(self) -> pd.Index:
        return pd.Index([design for r in self._results for design in r.summary.index]).unique()

    def _design(self, name: str) -> str:
        if name not in self._designs:
            raise InputError(f"The sweep has no design {name!r}. It has {list(self._designs)}.")
        return name

    def _study(self, point: Point) -> Study:
        path = self._home.path / point.folder
        if point.failure or not path.exists():
            raise NoResultsError(point.failure or _NOT_RUN)
        folder = Folder(path)
        folder.home = self._home
        folder.draws = min(folder.draws, point.draws or folder.draws)
        return Study(folder)

    def _solved_study(self, point: Point) -> Study:
        study = self._study(point)
        if not study._totals.good.any():
            design, _, _, reason = study.failed.iloc[0]
            raise NoResultsError(f"No day was solved by every design. Under {design}: {reason}")
        return study

    def _joined(
        self, parts: list[tuple[Point, pd.DataFrame]], with_own_index: bool = True
    ) -> pd.DataFrame:
        """The levels keep the grid's order, and may mix types, which pandas could not sort."""
        table = pd.concat([own for _, own in parts])
        labels = {
            name: [_label(point.values[name]) for point, own in parts for _ in range(len(own))]
            for name in self.grid
        }
        if with_own_index:
            labels |= {name: list(table.index.get_level_values(name)) for name in table.index.names}
        found = [pd.Index(own).factorize() for own in labels.values()]
        codes, levels = zip(*found, strict=True)
        return table.set_axis(pd.MultiIndex(levels, codes, names=list(labels)))

    def _summary(self) -> tuple[str, pd.DataFrame]:
        shown = {
            "expected_cost": "expected cost",
            "cost_difference_percent": f"% above {plots.words(self.reference)}",
            "cost_difference_percent_low": "from",
            "cost_difference_percent_high": "to",
        }
        headline = f"Sweep: {len(self._results)} of {len(self._points)} points."
        if len(checks := self.checks):
            headline += f" It is doubtful: see its `checks` ({some(checks['check'].unique())})."
        if notes := self.notes:
            headline += f" Read its {len(notes)} `notes` too."
        return headline, self.summary[list(shown)].rename(columns=shown)


def open_sweep(folder: str | PathLike[str]) -> Sweep:
    """The sweep that `sweep(..., folder=folder)` last ran, as far as it has come.

    Args:
        folder: Opening it runs no code that it names.

    Examples:
        >>> make = lambda fleet: fo.examples.paper(fleet)
        >>> _ = fo.sweep(make, {"fleet": [1, 2]}, ["energy_only"], folder="sweep", workers=1)
        >>> fo.open_sweep("sweep").grid
        {'fleet': [1, 2]}
    """
    home = Home(folder)
    result = Sweep(home, read_points(home.path))
    for note in result.notes:
        logger.warning(note)
    return result


def _label(value: Any) -> Any:
    """In an index, pandas would take None for a missing value, and a tuple for several levels."""
    return shown_as(value) if value is None or isinstance(value, tuple) else value
