"""The points of a sweep, and `sweep.json`, which lists them."""

from __future__ import annotations

import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pypsa_flexoptions.errors import InputError, Problems
from pypsa_flexoptions.study.folder import SWEEP_MANIFEST, write_json

FORMAT_VERSION = 1
_MOST_POINTS = 10_000
_TAKEN = ("design", "figure")  # they stand beside the parameters in an index


@dataclass
class Point:
    values: dict[str, Any]  # by parameter
    draws: int | None = None  # that were asked for; its folder may hold more
    failure: str = ""

    @property
    def folder(self) -> str:
        """It depends on the values alone, so a point is found again in another grid."""
        text = json.dumps({name: _exact(value) for name, value in sorted(self.values.items())})
        shown = "_".join(shown_as(value) for _, value in sorted(self.values.items()))
        readable = re.sub(r"[^a-z0-9_.]+", "-", shown.lower())[:40]
        return f"at-{readable}-{hashlib.sha256(text.encode()).hexdigest()[:10]}"

    def without(self, parameter: str) -> Point:
        return Point({name: value for name, value in self.values.items() if name != parameter})

    def __str__(self) -> str:
        return ", ".join(f"{name} = {shown_as(value)}" for name, value in self.values.items())


def points_of(grid: Any) -> list[Point]:
    """The last parameter changes fastest."""
    if not (isinstance(grid, Mapping) and grid):
        raise InputError(f"`grid` is {grid!r}. Give lists by name, such as {{'size': [1, 2]}}.")
    problems, lists = Problems(), {}
    for name, values in grid.items():
        if not isinstance(name, str) or name in _TAKEN:
            problems.add(f"A parameter of `grid` cannot be called {name!r}. Give it another name.")
        elif isinstance(values, str | Mapping | set) or not isinstance(values, Iterable):
            problems.add(f"`grid` has {values!r} for {name!r}. Give a list of values.")
        else:
            lists[name] = _values(name, list(values), problems)
    problems.raise_any()
    if (count := math.prod(map(len, lists.values()))) > _MOST_POINTS:
        raise InputError(f"`grid` has {count:,} points, and may have {_MOST_POINTS:,} at most.")
    return [Point(dict(zip(lists, own, strict=True))) for own in itertools.product(*lists.values())]


def shown_as(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(shown_as, value))}]"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def plain(value: Any) -> Any:
    """As Python's own number, or as a tuple of such."""
    if isinstance(value, list | tuple):
        return tuple(map(plain, value))
    return value.item() if isinstance(value, np.generic) else value


def write_points(folder: Path, points: list[Point]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    content = {"format_version": FORMAT_VERSION, "points": [asdict(point) for point in points]}
    write_json(folder / SWEEP_MANIFEST, content)


def read_points(folder: Path) -> list[Point]:
    try:
        content = json.loads((folder / SWEEP_MANIFEST).read_text("utf-8"))
        found = content["format_version"]
        points = [Point(**point) for point in content["points"]] if found == FORMAT_VERSION else []
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder} is not a sweep's folder: it has no readable {SWEEP_MANIFEST}."
        ) from error
    if found != FORMAT_VERSION:
        raise InputError(
            f"The sweep in {folder} has format version {found!r}, and this release reads up to "
            f"version {FORMAT_VERSION}. Upgrade pypsa-flexoptions."
        )
    for point in points:
        point.values = {name: plain(value) for name, value in point.values.items()}
    return points


def _values(name: str, given: list, problems: Problems) -> list:
    values = list(map(plain, given))
    if odd := [value for value in values if not _is_plain(value)]:
        problems.add(
            f"`grid` has {odd[0]!r} for {name!r}. Values label the results, so give numbers, "
            "texts, True, False or None, and let `make` look up anything else by such a label."
        )
    elif not values or len(set(values)) < len(values):
        problems.add(f"`grid` has {values} for {name!r}. Give one value or more, each once.")
    return values


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return value is None or (isinstance(value, str | int | float) and value == value)


def _exact(value: Any) -> Any:
    """So that 2 and 2.0 are one point."""
    if isinstance(value, tuple):
        return list(map(_exact, value))
    return int(value) if isinstance(value, float) and value.is_integer() else value
