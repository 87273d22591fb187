"""A study on disk: `study.json`, and a netCDF file for each finished chunk."""

from __future__ import annotations

import hashlib
import inspect
import json
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import MISSING, fields
from functools import partial
from importlib.metadata import version
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_flexoptions.design.design import Design, as_plain, described, upgraded
from pypsa_flexoptions.design.settings import Rules
from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.operation.dispatch import held_dispatch
from pypsa_flexoptions.output.files import check_output
from pypsa_flexoptions.products import Product
from pypsa_flexoptions.real_time.settings import RollingDispatch
from pypsa_flexoptions.study.chunks import Chunk
from pypsa_flexoptions.study.designs import DESIGNS
from pypsa_flexoptions.study.horizon import Horizon, read_plan, write_plan
from pypsa_flexoptions.study.setup import Setup
from pypsa_flexoptions.system.attributes import inputs_of
from pypsa_flexoptions.system.tables import COMPONENTS

logger = logging.getLogger(__name__)

FORMAT_VERSION = 5
MANIFEST = "study.json"
_PLAN = "plan.npz"
_PACKAGES = ("pypsa-flexoptions", "pypsa", "linopy", "highspy", "pandas", "numpy")


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.manifest: dict[str, Any] = json.loads((path / MANIFEST).read_text("utf-8"))
            found = self.manifest["format_version"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{path} is not a study folder: it has no readable {MANIFEST}."
            ) from error
        if found not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"The study in {path} has format version {found!r}, and this release reads up to "
                f"version {FORMAT_VERSION}. Upgrade pypsa-flexoptions."
            )
        designs = self.manifest["designs"]
        designs.update({name: upgraded(design, DESIGNS) for name, design in designs.items()})
        if "system" in self.manifest:
            self.manifest["system"] = upgraded(self.manifest["system"], DESIGNS)
        for design in designs.values() if found < 3 else ():
            # It was true by default, and held for reserves alone.
            design["rules"]["virtual_bidder"] &= design["product"]["has_bidder"]

    @classmethod
    def for_setup(cls, path: Path, setup: Setup) -> Folder:
        """A new folder, or one that holds part of this very study."""
        manifest = json.loads(json.dumps(_manifest(setup), default=str))
        if not (path / MANIFEST).exists():
            if not path.is_file():
                check_output(path, folder=True)
            if path.is_file() or any(p.suffix != ".partial" for p in path.glob("*")):
                raise InputError(f"{path} is not empty and holds no study. Choose another folder.")
            path.mkdir(parents=True, exist_ok=True)
            _atomically(
                path / MANIFEST, lambda to: to.write_text(json.dumps(manifest, indent=1), "utf-8")
            )
        folder = cls(path)
        old, new = (_defining(each, setup) for each in (folder.manifest, manifest))
        changed = [key for key in new if old[key] != new[key]]
        if folder.manifest["format_version"] < FORMAT_VERSION:
            return folder._outdated(is_same=set(changed) <= {"system"})
        if changed:
            raise InputError(
                f"{path} holds a study with other {' and '.join(changed)}. Choose another folder, "
                "or delete that one."
            )
        if folder.manifest["versions"] != manifest["versions"]:
            logger.warning(
                "This study was begun with other versions: %s.", folder.manifest["versions"]
            )
        return folder

    def _outdated(self, is_same: bool) -> Folder:
        """Days that were run under other rules cannot be added to."""
        own = self.manifest
        files = [self.file(d, day) for d in range(len(own["designs"])) for day in own["pieces"]]
        found = (
            f"{self.path} holds a study of format version {own['format_version']}, whose days "
            "were run under earlier rules."
        )
        if not (is_same and all(file.exists() for file in files)):
            raise InputError(
                f"{found} It cannot be continued: choose another folder. `open_study` still reads "
                "it."
            )
        logger.warning("%s These are its results; choose another folder to run it anew.", found)
        return self

    @contextmanager
    def planned(self, make: Callable[[], Horizon]) -> Iterator[Horizon]:
        """The plan. It stays on disk unless the block ends well, so a resumed study has it."""
        file = self.path / _PLAN
        # Until a chunk is finished, the user may still mend what no hash sees, such as a closure.
        horizon = read_plan(file) if any(self.path.glob("*.nc")) else None
        if horizon is None:
            horizon = make()
            _atomically(file, partial(write_plan, horizon))
        yield horizon
        file.unlink(missing_ok=True)

    def file(self, design: int, first_day: int) -> Path:
        return self.path / f"design-{design + 1}-day-{first_day + 1:04d}.nc"

    def has(self, chunk: Chunk) -> bool:
        return self.file(chunk.design, chunk.days[0]).exists()

    def write(self, chunk: Chunk, data: xr.Dataset) -> None:
        large = "cash", "margin", "sold", "scheduled", "moves", "congested"
        encoding = {name: {"zlib": True} for name in large}
        _atomically(
            self.file(chunk.design, chunk.days[0]), lambda to: data.to_netcdf(to, encoding=encoding)
        )

    def read(self, design: int, first_day: int) -> xr.Dataset:
        file = self.file(design, first_day)
        try:
            return xr.load_dataset(file, engine="netcdf4")
        except FileNotFoundError:
            raise InputError(
                f"The study in {self.path} is not finished: {file.name} is missing. Run `compare` "
                "again with the same arguments to finish it."
            ) from None
        except OSError as error:
            raise InputError(f"{file} is damaged. Delete it and run `compare` again.") from error


def _defining(manifest: dict[str, Any], setup: Setup) -> dict[str, Any]:
    """What a resumed study must agree on. A setting that a manifest lacks has its default."""

    def filled(design: dict[str, Any], product: Product) -> dict[str, Any]:
        default = described(Design(Rules(product)))
        own = {f.name: f.default for f in fields(product) if f.default is not MISSING}
        rules = default["rules"] | as_plain(own) | design["rules"]
        if rules["virtual_bidder"] is None:
            rules["virtual_bidder"] = product.has_bidder
        return default | design | {"rules": rules, "product": None, "shelved": None}

    products = {name: d.rules.product for name, d in zip(setup.names, setup.designs, strict=True)}
    settings = {name: value for name, value in manifest["settings"].items() if value is not None}
    if "real_time" in settings:
        settings["real_time"] = RollingDispatch().described() | settings["real_time"]
    return {
        "designs": {
            name: filled(design, products[name]) if name in products else design
            for name, design in manifest["designs"].items()
        },
        "settings": settings,
        "inputs": manifest["inputs"],
        "system": "system" in manifest and filled(manifest["system"], setup.base.rules.product),
        "snapshots": manifest["snapshots"],
    }


def _atomically(file: Path, write: Callable[[Path], object]) -> None:
    partial = file.with_suffix(".partial")
    write(partial)
    with partial.open("r+b") as written:
        os.fsync(written.fileno())
    partial.replace(file)


def _manifest(setup: Setup) -> dict[str, Any]:
    calendar, system = setup.calendar, setup.system
    steps, rolling = setup.steps, setup.schedule.real_time
    studied = steps.within(calendar.positions)
    snapshots = steps.index[studied]
    lengths = steps.edges[calendar.end] - steps.edges[calendar.start]
    dated = isinstance(snapshots, pd.DatetimeIndex)
    return {
        "format_version": FORMAT_VERSION,
        "network": setup.network.name,
        "versions": {package: version(package) for package in _PACKAGES},
        "settings": vars(setup.schedule) | {"real_time": rolling and rolling.described()},
        "designs": {
            name: described(d) | {"order": i}
            for i, (name, d) in enumerate(zip(setup.names, setup.designs, strict=True))
        },
        "inputs": _digest(setup),
        "system": described(setup.base) | {"inputs": _system_digest(setup)},
        "cases": [int(c) if isinstance(c, Integral) else str(c) for c in setup.cases.labels],
        "probabilities": setup.cases.probabilities.tolist(),
        "pieces": sorted({chunk.days[0] for chain in setup.chains() for chunk in chain}),
        "dated": dated,
        "day_starts": np.r_[0, lengths.cumsum()].tolist(),
        "snapshots": [int(s) if isinstance(s, Integral) else str(s) for s in snapshots],
        "weights": (system.weight[steps.owner] * steps.share)[studied, 0].tolist(),
        "actuals": setup.source_of_actuals,
        "notes": setup.notes,
        "rigid": setup.rigidities,
        "off_forecast": setup.off_forecast,
    }


class _Digest:
    def __init__(self) -> None:
        self._hash = hashlib.sha256()

    def add(self, *values: Any) -> None:
        for value in values:
            array = np.asarray(value)
            numeric = array.dtype.kind in "fiub"
            self._hash.update(
                (array.astype(float) + 0.0).tobytes()
                if numeric
                else repr(array.astype(str).tolist()).encode()
            )

    def __str__(self) -> str:
        return self._hash.hexdigest()


def _system_digest(setup: Setup) -> str:
    """A hash of what real time is made from, and of the solution that the plan may come from."""
    n, system, digest = setup.network, setup.system, _Digest()
    digest.add(
        system.buyers.triggers, system.buyers.scarcity, system.offers.bid, system.offers.ramp
    )
    outages = setup.cases.outages
    digest.add(outages.name, outages.out, system.ramp_limits.rate, system.reserves.requirement)
    digest.add(*(market.offer_price for market in setup.markets))
    if len(system.energy_limits):
        held = held_dispatch(n, system)
        digest.add(held.prices, *held.values.values(), n.c.global_constraints.static["mu"])
    return str(digest)


def _digest(setup: Setup) -> str:
    """A hash of the network's inputs, the designs' numbers, the actuals and the user's code."""
    n, digest = setup.network, _Digest()
    add = digest.add
    add(n.snapshots.astype(str), n.snapshot_weightings, setup.cases.available, setup.cases.labels)
    for component in (*COMPONENTS, "Bus", "Carrier", "GlobalConstraint"):
        c = n.c[component]
        inputs = inputs_of(c).drop("control", errors="ignore")
        add(c.static.index)
        for attr in sorted(inputs.intersection(c.static.columns)):
            add(attr, c.static[attr])
        for tables in (c.dynamic, c.piecewise):
            for attr in sorted(a for a in tables if a in inputs and not tables[a].empty):
                add(attr, tables[attr].columns.map(str), tables[attr])
    for market in setup.markets:
        buyers, offers = market.buyers, market.offers
        add(buyers.triggers, buyers.scarcity, offers.strike, offers.ramp, market.grid.zone)
    own = [d.rules.product for d in setup.designs if d.rules.kind not in DESIGNS]
    methods = [m for product in own for m in (product.tiers, product.demand, product.settle)]
    for code in filter(None, [setup.extra_functionality, *methods]):
        try:
            add(inspect.getsource(code))
        except (OSError, TypeError):
            add(getattr(code, "__qualname__", type(code).__qualname__))
    return str(digest)
