"""What a real-time dispatch costs, by cause, worked out again from the network's tables."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_flexoptions.checks.findings import Finding
from pypsa_flexoptions.checks.replay import LEVELS, UNITS, Replay
from pypsa_flexoptions.system.curves import SEGMENTS
from pypsa_flexoptions.system.offers import CHARGING, RUNNING
from pypsa_flexoptions.system.tables import has_curve, sum_by

CAUSES = (
    *("fuel", "stand_by", "starts_and_stops", "unserved", "dumped", "released_reserves"),
    *("strikes", "handed_on", "other"),
)
_OUTPUTS = {**dict.fromkeys((*UNITS, "Store"), "p"), "StorageUnit": "p_dispatch"}


def costs_by_cause(r: Replay) -> pd.DataFrame:
    """Steps x `CAUSES`. `other` is what the model booked and the replay cannot account for."""
    outcome, system, scarcity = r.outcome, r.system, r.system.buyers.scarcity
    running = {c: _running_cost(r, c, attr) for c, attr in _OUTPUTS.items() if len(r.names(c))}
    shedding = running.get("Generator", np.zeros((len(r.steps), 0))) * system.sheds
    linear, square = system.soft_balance or (0.0, 0.0)
    unmet = sum_by(outcome.unmet, system.grid.zone, len(system.grid.zones))
    per_hour = {
        "fuel": [*running.values(), -shedding, *_storage_costs(r)],
        "stand_by": [r.given(c, "stand_by_cost") * r.value(c, "status") for c in UNITS],
        "unserved": [
            outcome.unserved * system.lost_load,
            outcome.self_hedged.clip(min=0) * scarcity[..., 0],
            shedding,
            linear * unmet + square * unmet**2,
        ],
        "dumped": [
            outcome.dumped * system.lost_load,
            outcome.self_hedged.clip(max=0) * scarcity[..., 1],
        ],
        "released_reserves": [outcome.dispatch.reserves.short * system.reserves.price],
        "strikes": _beyond_costs(r),
    }
    hours = r.weighting("objective") * r.steps.share
    costs = {cause: np.hstack(parts) * hours for cause, parts in per_hour.items()}
    costs["starts_and_stops"] = np.hstack(
        [
            switches * r.given(c, attr)
            for c in UNITS
            for switches, attr in zip(
                r.switches(c), ("start_up_cost", "shut_down_cost"), strict=True
            )
        ]
    )
    costs["handed_on"] = outcome.handed_on
    totals = {cause: np.nansum(amounts, axis=1) for cause, amounts in costs.items()}
    totals["other"] = outcome.cost[:, 0] - sum(totals.values())
    return pd.DataFrame({cause: totals[cause] for cause in CAUSES}, r.steps.index)


def check_cost(r: Replay, costs: pd.DataFrame) -> Finding:
    """The cost that was booked is the replay's, but for rounding and for the chords of a square."""
    chords = np.zeros(len(costs))
    for c in (c for c in _OUTPUTS if len(r.names(c))):
        square = np.nan_to_num(r.given(c, "marginal_cost_quadratic"))
        width = r.size(c) * (1 - np.nan_to_num(r.given(c, "p_min_pu")).clip(max=0)) / SEGMENTS
        chords += (square * np.where(square > 0, width / 2, 0.0) ** 2).sum(axis=1)
    allowed = chords * (r.weighting("objective") * r.steps.share)[:, 0]
    allowed += 0.01 + 1e-7 * costs.abs().sum(axis=1).to_numpy()
    unexplained = costs["other"].abs().to_numpy()
    excess = np.where(unexplained > allowed, unexplained, 0.0)[:, None]
    return Finding("cost", "Network", np.array([r.n.name]), excess)


def _running_cost(r: Replay, c: str, attr: str) -> np.ndarray:
    """Steps x names, per hour."""
    output = r.value(c, attr)
    square = np.nan_to_num(r.given(c, "marginal_cost_quadratic"))
    return curve_cost(r, c, output) + square * output**2


def curve_cost(r: Replay, c: str, output: np.ndarray) -> np.ndarray:
    """Without the square. A curve stands for the linear cost, and shrinks with the status."""
    names = r.names(c)
    cost = r.given(c, "marginal_cost") * output
    status = r.status(c) if c in UNITS else np.ones(output.shape)
    for unit in np.flatnonzero(has_curve(r.n, c, "marginal_cost", names)):
        points = r.n.c[c].piecewise["marginal_cost"][names[unit]].dropna()
        slopes = points.pop("marginal_cost").to_numpy(float)
        edges = points.to_numpy(float)[:, 0] * r.size(c)[unit]
        heights, on = np.r_[0, (slopes[1:] * np.diff(edges)).cumsum()], status[:, unit]
        cost[:, unit] = on * np.interp(
            output[:, unit] / np.where(on > 0, on, np.inf), edges, heights
        )
    return cost


def _storage_costs(r: Replay) -> list[np.ndarray]:
    holding = [r.given(c, "marginal_cost_storage") * r.value(c, e) for c, e in LEVELS.items()]
    return [*holding, r.given("StorageUnit", "spill_cost") * r.value("StorageUnit", "spill")]


def _beyond_costs(r: Replay) -> list[np.ndarray]:
    """Per hour: what the settings say that moves and curtailment cost, beyond the tables."""
    offers, buyers, dispatch = r.system.offers, r.system.buyers, r.outcome.dispatch
    who = offers.variable, offers.name
    move = offers.factor * (dispatch.pick(*who) - r.schedule.pick(*who))
    move *= np.isin(offers.mode, (RUNNING, CHARGING))
    unused = (r.outcome.available - dispatch.injections(buyers)) * ~buyers.is_load
    return [
        move * np.where(move > 0, offers.markup[..., 0], offers.markup[..., 1]),
        unused * (buyers.cost - buyers.scarcity[..., 1]),
    ]
