"""Output that appears whole or not at all."""

from __future__ import annotations

import os
import shutil
import uuid
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa
import xarray as xr

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.errors import InputError

_LEAST_ROOM = 2**16  # bytes; less than the smallest chunk of a study


def check_output(path: str | PathLike[str], *, folder: bool = False) -> Path:
    """Refuse a place where no file, or no folder, can be written. Nothing is left there."""
    target = Path(path).expanduser()
    if target.exists() and target.is_dir() != folder:
        found, wanted = ("file", "folder") if folder else ("folder", "file")
        raise InputError(f"{path} is a {found}. Give the name of a {wanted}.")
    if not target.exists() and not (parent := _existing(target)).is_dir():
        raise InputError(f"{path} cannot be written, because {parent} is a file.")
    if not os.access(parent := _existing(target if folder else target.parent), os.W_OK | os.X_OK):
        raise InputError(f"{path} cannot be written, because {parent} is read-only.")
    # Only an attempt shows a full disk, a quota, or the permissions of Windows.
    probe = _scratch_in(parent)
    try:
        probe.write_bytes(bytes(_LEAST_ROOM))
    except OSError as error:
        raise InputError(_cannot_write(path, error)) from error
    finally:
        if probe.exists():
            probe.unlink()
    return target


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """A failure to write names the user's own `path`, and not a scratch file."""
    try:
        yield
    except OSError as error:
        named = type(error)(_cannot_write(path, error))
        named.errno = error.errno
        raise named from error


@contextmanager
def staged(folder: Path, ours: Collection[str] = ()) -> Iterator[Path]:
    """A scratch folder, whose files move into `folder` if the block ends without an error.

    Files named in `ours` that were not written again are from an earlier run, and are removed.
    """
    scratch = _scratch_in(_existing(folder))
    try:
        with writing(folder):
            scratch.mkdir()
            yield scratch
            moves = {file: check_output(folder / file.name) for file in scratch.iterdir()}
            folder.mkdir(parents=True, exist_ok=True)
            for name in set(ours) - {file.name for file in moves}:
                if (folder / name).is_file():
                    (folder / name).unlink()
            for file, target in moves.items():
                file.replace(target)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def write_netcdf(data: xr.Dataset, file: Path, encoding: dict[str, Any] | None = None) -> None:
    if not _suits_netcdf(file):
        file.write_bytes(data.to_netcdf(engine="netcdf4", encoding=encoding))
        return
    try:
        data.to_netcdf(file, engine="netcdf4", encoding=encoding)
    except RuntimeError as error:  # which is all that it says of a full disk
        raise OSError(str(error)) from error


def opened_netcdf(file: Path) -> xr.Dataset:
    return xr.open_dataset(file if _suits_netcdf(file) else file.read_bytes(), engine="netcdf4")


def write_network(n: pypsa.Network, file: Path) -> None:
    with _pypsa.quiet():
        data = n.export_to_netcdf()
    with warnings.catch_warnings():  # pandas deprecates the option by which PyPSA keeps NaN in text
        warnings.filterwarnings("ignore", "The 'future.infer_string' option")
        with pd.option_context("future.infer_string", False):
            write_netcdf(data, file)


def read_network(file: Path) -> pypsa.Network:
    n = pypsa.Network()
    offline = pypsa.option_context("general.allow_network_requests", False)
    with _pypsa.quiet(), offline, opened_netcdf(file) as data:
        n.import_from_netcdf(data.load())
    return n


def _suits_netcdf(file: Path) -> bool:
    """On Windows, netCDF4 cannot find a folder with an accent. Python then moves the bytes."""
    return str(file.absolute()).isascii()


def _cannot_write(path: str | PathLike[str], error: OSError) -> str:
    return (
        f"{path} cannot be written ({error.strerror or error}). Its disk may be full or read-only, "
        "or another program may have a file open. Mend that, and run the same again."
    )


def _scratch_in(folder: Path) -> Path:
    """Not from `tempfile`, which on Windows hangs in a folder that it may not write to."""
    return folder / f".{uuid.uuid4().hex[:12]}.partial"


def _existing(path: Path) -> Path:
    path = path.absolute()
    return next(place for place in (path, *path.parents) if place.exists())
