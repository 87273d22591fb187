"""Output that appears whole or not at all."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from pypsa_flexoptions.errors import InputError


def check_output(path: str | PathLike[str], *, folder: bool = False) -> Path:
    """Refuse a place where no file, or no folder, can be written. Nothing is created."""
    target = Path(path).expanduser()
    if target.exists() and target.is_dir() != folder:
        found, wanted = ("file", "folder") if folder else ("folder", "file")
        raise InputError(f"{path} is a {found}. Give the name of a {wanted}.")
    if not target.exists() and not (parent := _existing(target)).is_dir():
        raise InputError(f"{path} cannot be written, because {parent} is a file.")
    if not os.access(parent := _existing(target if folder else target.parent), os.W_OK | os.X_OK):
        raise InputError(f"{path} cannot be written, because {parent} is read-only.")
    return target


@contextmanager
def staged(folder: Path, ours: Collection[str] = ()) -> Iterator[Path]:
    """A scratch folder, whose files move into `folder` if the block ends without an error.

    Files named in `ours` that were not written again are from an earlier run, and are removed.
    """
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=_existing(folder)) as scratch:
        yield Path(scratch)
        moves = {file: check_output(folder / file.name) for file in Path(scratch).iterdir()}
        folder.mkdir(parents=True, exist_ok=True)
        for name in set(ours) - {file.name for file in moves}:
            if (folder / name).is_file():
                (folder / name).unlink()
        for file, target in moves.items():
            file.replace(target)


def _existing(path: Path) -> Path:
    path = path.absolute()
    return next(place for place in (path, *path.parents) if place.exists())
