"""Running the studies of a sweep, on one pool and in one folder."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from pypsa import Network

from pypsa_flexoptions.errors import InputError, SolveError, each_warning_once, some
from pypsa_flexoptions.output.files import check_output
from pypsa_flexoptions.products import Product
from pypsa_flexoptions.study.compare import compare, set_up
from pypsa_flexoptions.study.designs import USUAL, MarketDesign, read_designs
from pypsa_flexoptions.study.folder import SWEEP_MANIFEST, Home, is_empty
from pypsa_flexoptions.study.setup import Setup
from pypsa_flexoptions.study.workers import Machines, Run, run_studies
from pypsa_flexoptions.sweeps.grid import Point, points_of, read_points, write_points
from pypsa_flexoptions.sweeps.results import Sweep

logger = logging.getLogger(__name__)

Make = Callable[..., Network | tuple[Network, Mapping[str, Any]]]
_OF_MACHINES = [field.name for field in fields(Machines)]
# The keywords of `compare` that say what is studied, and their defaults.
_OF_STUDY = {
    name: default
    for name, default in {
        "designs": USUAL,
        "actuals": None,
        **(compare.__kwdefaults__ or {}),
    }.items()
    if name not in (*_OF_MACHINES, "folder")
}


def sweep(
    make: Make,
    grid: Mapping[str, Iterable],
    designs: Sequence[str | Product | MarketDesign] = USUAL,
    **keywords: Any,
) -> Sweep:
    """Run a study at each point of a grid, to see which findings hold under other assumptions.

    All points share one pool of workers and one folder, and get the same draws. A point that fails
    is listed in `failed`, and does not stop the others.

    Args:
        make: `make(**point)` returns the point's network, or that and a dict of further keywords
            of `compare`, such as its `real_time`. It runs in this process, again on each resuming.
        grid: The values of each parameter. The points are all their combinations.
        designs: As for `compare`.
        keywords: Those of `compare`. With a `folder`, the same call resumes the sweep, and a new
            value in the grid or more `draws` run only what is new.

    Returns:
        The sweep, whose `summary` has a row for each point and design.

    Examples:
        >>> def make(ramp):
        ...     n = fo.examples.paper()
        ...     fo.add_flexibility_options(n, ramp=ramp)
        ...     return n
        >>> result = fo.sweep(make, {"ramp": [5, 50]}, ["energy_only"], workers=1)
        >>> list(result.summary.index)
        [(5, 'energy_only'), (50, 'energy_only')]
    """
    if not callable(make):
        raise InputError("`make` must be a function that returns the network of a point.")
    points, folder = points_of(grid), keywords.pop("folder", None)
    machines = Machines(**{name: keywords.pop(name) for name in _OF_MACHINES if name in keywords})
    if unknown := keywords.keys() - _OF_STUDY:
        raise TypeError(f"`sweep` takes the keywords of `compare`, which has no {some(unknown)}.")
    keywords["designs"] = read_designs(designs)
    home = Home(folder)
    _check_folder(home.path)
    progress = _Points(home.path, points)
    with home.resumable(), each_warning_once():
        runs = progress.runs(lambda point: set_up_at(point, make, keywords))
        run_studies(runs, len(points), machines, progress.ended)
    progress.close()
    return Sweep(home, points)._logged()


def set_up_at(point: Point, make: Make, keywords: Mapping[str, Any]) -> Setup:
    made = make(**point.values)
    n, own = made if isinstance(made, tuple) and len(made) == 2 else (made, {})
    if not (isinstance(n, Network) and isinstance(own, Mapping)):
        raise InputError(
            f"`make` returned {type(made).__name__}. It must return a network, or a network and a "
            "dict of keywords of `compare`."
        )
    if unknown := own.keys() - _OF_STUDY:
        raise InputError(f"`make` returned {some(unknown)}. It may return {some(_OF_STUDY, 30)}.")
    return set_up(n, **{**_OF_STUDY, **keywords, **own})


class _Points:
    """How each point has fared, here and in the folder."""

    def __init__(self, folder: Path, points: list[Point]) -> None:
        self._folder = folder
        self._points = points
        self._running: dict[Run, Point] = {}
        self._first_error: Exception | None = None
        self._is_written = False

    def runs(self, set_up: Callable[[Point], Setup]) -> Iterator[Run]:
        """Points that were begun come first. If their inputs have changed, nothing is written."""
        for point in sorted(self._points, key=lambda point: not self._is_begun(point)):
            try:
                setup = set_up(point)
            except Exception as error:  # the user's own code may raise anything
                self._fail(point, error)
                continue
            point.draws = setup.draws
            if not self._is_begun(point):
                self._write()
            run = Run(setup, self._folder / point.folder)
            self._running[run] = point
            yield run

    def ended(self, run: Run, error: Exception | None) -> None:
        point = self._running.pop(run)
        if isinstance(error, OSError):  # a full disk, or a lost cluster, would fail them all
            raise error
        if error is not None:
            self._fail(point, error)
            if not run.folder.is_begun:  # so that its inputs may be mended
                shutil.rmtree(run.folder.path, ignore_errors=True)

    def close(self) -> None:
        if self._first_error and all(point.failure for point in self._points):
            self._first_error.add_note("Every point of the sweep failed. This error came first.")
            raise self._first_error
        if not ((self._folder / SWEEP_MANIFEST).exists() and self._is_listed()):
            self._write()

    def _fail(self, point: Point, error: Exception) -> None:
        is_ours = isinstance(error, InputError | SolveError)
        point.failure = str(error) if is_ours else repr(error)
        logger.warning("The point %s failed. %s", point, point.failure)
        self._first_error = self._first_error or error
        if self._is_written:
            self._write()

    def _is_begun(self, point: Point) -> bool:
        return (self._folder / point.folder).exists()

    def _is_listed(self) -> bool:
        """Then nothing need be written, and the folder may be read-only."""
        return read_points(self._folder) == self._points

    def _write(self) -> None:
        write_points(self._folder, self._points)
        self._is_written = True


def _check_folder(path: Path) -> None:
    if (path / SWEEP_MANIFEST).exists():
        read_points(path)
    elif is_empty(path):
        check_output(path, folder=True)
    else:
        raise InputError(f"{path} is not empty and holds no sweep. Choose another folder.")
