"""What `study.json` says of a study, and what a resumed one must agree on."""

from __future__ import annotations

from dataclasses import MISSING, fields
from importlib.metadata import version
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pypsa_flexoptions.design.design import Design, as_plain, described
from pypsa_flexoptions.design.settings import Rules
from pypsa_flexoptions.products import Product
from pypsa_flexoptions.real_time.settings import RollingDispatch
from pypsa_flexoptions.solving.options import decisive, without_secrets
from pypsa_flexoptions.study.digests import input_digest, own_code_digest, system_digest
from pypsa_flexoptions.study.setup import Setup

FORMAT_VERSION = 7
_PACKAGES = ("pypsa-flexoptions", "pypsa", "linopy", "highspy", "pandas", "numpy")


def manifest_of(setup: Setup) -> dict[str, Any]:
    calendar, system = setup.calendar, setup.system
    steps, rolling = setup.steps, setup.schedule.real_time
    studied = steps.within(calendar.positions)
    snapshots = steps.index[studied]
    lengths = steps.edges[calendar.end] - steps.edges[calendar.start]
    settings = vars(setup.schedule) | {
        "solver_options": without_secrets(setup.schedule.solver_options),
        "real_time": rolling and rolling.described(),
        "keep_dispatch": setup.schedule.keep_dispatch or None,  # as in folders from before it
    }
    dated = isinstance(snapshots, pd.DatetimeIndex)
    return {
        "format_version": FORMAT_VERSION,
        "network": setup.network.name,
        "versions": {package: version(package) for package in _PACKAGES},
        "settings": settings,
        "designs": {
            name: described(d) | {"order": i}
            for i, (name, d) in enumerate(zip(setup.names, setup.designs, strict=True))
        },
        "inputs": input_digest(setup),
        "code": own_code_digest(setup),
        "system": described(setup.base) | {"inputs": system_digest(setup)},
        "cases": [int(c) if isinstance(c, Integral) else str(c) for c in setup.cases.labels],
        "probabilities": setup.cases.probabilities.tolist(),
        "pieces": sorted({chunk.days[0] for chain in setup.chains() for chunk in chain}),
        "dated": dated,
        "day_starts": np.r_[0, lengths.cumsum()].tolist(),
        "snapshots": [int(s) if isinstance(s, Integral) else str(s) for s in snapshots],
        "weights": (system.weight[steps.owner] * steps.share)[studied, 0].tolist(),
        "actuals": setup.source_of_actuals,
        "independent": setup.are_independent,
        "notes": setup.notes,
        "rigid": setup.rigidities,
        "off_forecast": setup.off_forecast,
    }


def defining(manifest: dict[str, Any], setup: Setup) -> dict[str, Any]:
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
    settings["solver_options"] = decisive(settings.get("solver_options", {}))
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
