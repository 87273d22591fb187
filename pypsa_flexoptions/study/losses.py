"""The line losses that a study runs with."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from pypsa import Network

from pypsa_flexoptions import _pypsa, families
from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.plugin.stored_results import last_build
from pypsa_flexoptions.system.grid import PASSIVE
from pypsa_flexoptions.system.tables import active, dense

_SETTINGS = {"tangents": {"segments"}, "secants": {"atol", "rtol", "max_segments"}}


def read_losses(n: Network, given: Any) -> tuple[dict[str, Any] | None, list[str]]:
    """PyPSA's `transmission_losses`, or None for a grid without losses, and what to note of them.

    By default they are those that the network was last solved with.
    """
    if given is not None:
        return _spelt_out(given), []
    remedy = "Pass `transmission_losses` to change that."
    if (build := last_build(n)) is not None:
        given = build["transmission_losses"]
    elif (model := _pypsa.attached_model(n)) is not None:
        given = families.transmission_losses(model)
    elif _has_lost_energy(n):
        given = _of_workflow(n.meta)
        if not given:
            return _spelt_out(True), [
                "The network's solution has line losses, and does not say how they were modelled. "
                f"The study takes PyPSA's secants. {remedy}"
            ]
    losses = _spelt_out(given or False)
    note = f"Lines have the losses that the network was solved with: {losses}. {remedy}"
    return losses, [note] if losses else []


def _has_lost_energy(n: Network) -> bool:
    ends = (
        [dense(n, c, p, active(n, c).index, n.snapshots) for p in ("p0", "p1")] for c in PASSIVE
    )
    return any((np.abs(start + end) > 1e-3).any() for start, end in ends)


def _of_workflow(setting: Any) -> Any:
    """PyPSA-Eur and its relatives keep their configuration in `n.meta`."""
    for key in ("solving", "options", "transmission_losses"):
        setting = setting.get(key) if isinstance(setting, Mapping) else None
    return setting


def _spelt_out(given: Any) -> dict[str, Any] | None:
    if isinstance(given, bool | np.bool_):
        return {"mode": "secants"} if given else None
    if isinstance(given, Integral) and int(given) >= 0:
        return {"mode": "tangents", "segments": int(given)} if given else None
    if isinstance(given, Mapping):
        losses = {"mode": "secants", **given}
        known, own = _SETTINGS.get(losses["mode"]), losses.keys() - {"mode"}
        if known and own <= known and (own or losses["mode"] == "secants"):
            return losses
    raise InputError(
        f"`transmission_losses` is {given!r}. As in PyPSA, give True, False, or settings such as "
        "{'mode': 'tangents', 'segments': 3}."
    )
