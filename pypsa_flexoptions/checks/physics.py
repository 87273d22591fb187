"""Whether a real-time dispatch is possible, read from its outputs and statuses."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_flexoptions.checks.findings import HUGE, Finding
from pypsa_flexoptions.checks.replay import LEVELS, UNITS, Replay
from pypsa_flexoptions.system.grid import PASSIVE, PowerFlow
from pypsa_flexoptions.system.tables import active, dense, has_curve, sum_by

_ROUNDING = 1e-9  # of a position among the snapshots, and as a share of a large amount of energy


def check_physics(r: Replay) -> Iterator[Finding]:
    for c in (c for c in UNITS if len(r.names(c))):
        yield from _check_output(r, c)
        yield from _check_times(r, c)
        yield from _check_snapshot_ramps(r, c)
        yield from _check_step_ramps(r, c)
    for c in (c for c in LEVELS if len(r.names(c))):
        yield from _check_storage(r, c)
    for check in (_check_orders, _check_budgets, _check_balance, _check_branches):
        yield from check(r)


def _check_output(r: Replay, c: str) -> Iterator[Finding]:
    """Output, and the operating reserves on top of it, lie within what runs and is available."""
    status, modules = r.status(c), r.given(c, "p_nom_mod")
    in_modules = (r.given(c, "committable") == 1) & (modules > 0)
    repaired = np.nan_to_num(r.given(c, "maintenance_pu")) * r.value(c, "maintenance")
    size = np.where(in_modules, modules, r.size(c)) * (1 - repaired) * ~r.out(c)
    least, most = (r.given(c, f"p_{end}_pu") * size * status for end in ("min", "max"))
    # PyPSA ties a capacity that is still to be planned only to a status of zero or one.
    loose = (r.given(c, "p_nom_extendable") == 1) & ~in_modules & (status > 1e-6) & (status < 1)
    least, most = np.where(loose, -HUGE, least), np.where(loose, size, most)
    fixed = np.where(r.out(c), np.nan, r.given(c, "p_set"))
    least, most = np.fmax(least, fixed), np.fmin(most, fixed)
    buyers, at = r.buyers_among(c)
    most[:, at] = r.outcome.available[:, buyers]
    least[:, at] = np.minimum((r.given(c, "p_min_pu") * size)[:, at], most[:, at])

    output, (up, down) = r.value(c, "p"), _held(r, c)
    yield Finding("capacity", c, r.names(c), output + up - most)
    yield Finding("minimum_output", c, r.names(c), least - (output - down))


def _held(r: Replay, c: str, attr: str = "p", within: float | None = None) -> np.ndarray:
    """(rise, fall) x steps x names: what the operating reserves would do to the variable.

    `within` so many hours of a call, it is that times the hours for which they have lasted.
    """
    reserves, held = r.system.reserves, r.outcome.dispatch.reserves.held
    own = np.where(reserves.variable == f"{c}-{attr}", r.names(c).get_indexer(reserves.name), -1)
    change = held * np.where(reserves.direction == 0, 1, -1) / reserves.factor[..., None]
    change *= 1.0 if within is None else reserves.duration.clip(max=within)
    ways = ((sign * change).clip(min=0).sum(axis=-1) for sign in (1, -1))
    return np.array([sum_by(way, own, len(r.names(c))) for way in ways])


def _check_times(r: Replay, c: str) -> Iterator[Finding]:
    """What started lately still runs, and what stopped lately still rests, outages aside."""
    (status, _, out), position, count = r.history(c), r.position, len(r.steps)
    change = np.nan_to_num(np.diff(status, axis=0, prepend=status[:1]))
    change[1:] *= ~(out[1:] | out[:-1])
    for way, switched, state in (("up", change, status), ("down", -change, 1 - status)):
        least, so_far = r.given(c, f"min_{way}_time"), switched.clip(min=0).cumsum(axis=0)
        last_free = np.searchsorted(position, position[-count:, None] - least + _ROUNDING) - 1
        recent = so_far[-count:] - np.take_along_axis(so_far, last_free.clip(min=0), 0)
        excess = np.where((least > 0) & ~r.out(c), recent - state[-count:], 0.0)
        yield Finding(f"{way}_time", c, r.names(c), excess)


def _check_orders(r: Replay) -> Iterator[Finding]:
    """A unit that real time may start does so as scheduled, or was ordered in time."""
    units, at, kinds = r.system.ramp_limits, r.outcome.startable, ("Generator", "Link")
    started = np.hstack([r.switches(c)[0] * ~r.was_out(c) for c in kinds])
    scheduled = np.hstack([r.switches(c, r.schedule)[0] for c in kinds])
    allowed = np.maximum(r.outcome.ordered, scheduled[:, at])
    yield Finding("start_up_time", units.component[at], units.name[at], started[:, at] - allowed)


def _ramp_limits(r: Replay, c: str, way: str, edge: str) -> tuple[np.ndarray, np.ndarray]:
    """In MW: a snapshot's ramp, and the jump at a start or stop. NaN where there is none."""
    size = r.size(c).copy()
    size[r.buyers_among(c)[1]] = np.nan  # a buyer follows the weather
    return r.given(c, f"ramp_limit_{way}") * size, r.given(c, f"ramp_limit_{edge}") * size


def _check_snapshot_ramps(r: Replay, c: str) -> Iterator[Finding]:
    """PyPSA's limits, between the means of two snapshots that have as many steps."""
    (status, output, out), first = r.history(c), r.steps.edges[:-1]
    edges = np.flatnonzero(np.diff(np.floor(r.position + _ROUNDING), prepend=-np.inf))
    counts = np.diff(edges, append=len(status))[:, None]
    switching = np.maximum.reduceat(status, edges) - np.minimum.reduceat(status, edges) > 1e-6
    unsteady = switching | np.logical_or.reduceat(out, edges)
    mean = np.where(unsteady, np.nan, np.add.reduceat(output, edges) / counts)
    now, before = slice(-len(first), None), slice(-len(first) - 1, -1)
    rise = np.where(counts[now] == counts[before], mean[now] - mean[before], np.nan)
    on, was_on = status[edges][now], status[edges][before]

    excess = np.zeros(r.value(c, "p").shape)
    for way, edge, move, running, switched in (
        ("up", "start_up", rise, was_on, on - was_on),
        ("down", "shut_down", -rise, on, was_on - on),
    ):
        ramp, jump = (limit[first] for limit in _ramp_limits(r, c, way, edge))
        limited = ~(np.isnan(ramp) & np.isnan(jump))
        ramp, jump = (np.where(np.isnan(limit), r.size(c), limit) for limit in (ramp, jump))
        beyond = move - ramp * running - jump * switched.clip(min=0)
        excess[first] = np.fmax(excess[first], beyond * limited)
    yield Finding("ramp", c, r.names(c), excess)


def _check_step_ramps(r: Replay, c: str) -> Iterator[Finding]:
    """A step's share of the ramp. Into a new snapshot, a unit may also jump as scheduled."""
    if not r.steps.are_finer or c == "Process":
        return
    (status, output, _), count = r.history(c), len(r.steps)
    running = np.fmax(status[-count:], status[-count - 1 : -1])
    rise = np.diff(output, axis=0)[-count:]
    scheduled = np.diff(r.schedule.values[f"{c}-p"], axis=0, prepend=output[[-count - 1]])
    rate = pd.to_numeric(active(r.n, c).get("ramp_rate", np.nan), errors="coerce")
    by_rate = np.asarray(rate, float) * 60 * r.steps.hours[:, None] * np.ones(rise.shape)
    exempt = r.out(c) | r.was_out(c)
    exempt[:, r.buyers_among(c)[1]] = True

    excess = np.zeros(rise.shape)
    edges = ("start_up", "shut_down")
    for way, edge, sign, switched in zip(
        ("up", "down"), edges, (1, -1), r.switches(c), strict=True
    ):
        ramp, jump = _ramp_limits(r, c, way, edge)
        ramp = np.where(np.isnan(by_rate), ramp * r.steps.share, by_rate)
        allowed = np.where(np.isnan(ramp), 2 * r.size(c) * (running - switched), ramp * running)
        allowed += np.where(np.isnan(jump), r.size(c), jump) * switched
        excess = np.fmax(excess, sign * rise - allowed - (sign * scheduled).clip(min=0))
    yield Finding("step_ramp", c, r.names(c), excess * ~exempt)


def _check_storage(r: Replay, c: str) -> Iterator[Finding]:
    """Each level follows from the one before, and at a snapshot's end keeps that one's limits."""
    hours, level, share = r.weighting("stores"), r.value(c, LEVELS[c]), r.steps.share
    kept = (1 - r.given(c, "standing_loss")) ** hours

    def gain(values: dict[str, np.ndarray]) -> np.ndarray:
        """MWh in a whole snapshot, at each step's rates."""
        if c == "Store":
            return -hours * values["Store-p"]
        into, out = (r.given(c, f"efficiency_{way}") for way in ("store", "dispatch"))
        taken = values[f"{c}-p_dispatch"] / np.where(out > 0, out, np.inf) + values[f"{c}-spill"]
        return hours * (into * values[f"{c}-p_store"] + r.given(c, "inflow") - taken)

    scheduled = r.schedule.values[f"{c}-{LEVELS[c]}"] - gain(r.schedule.values)
    opening = r.trail.get(c, (scheduled / np.where(kept > 0, kept, np.nan))[0])
    # What a step gains decays over the rest of its snapshot, and the snapshot's own gain does not.
    lossy = kept < 1 - _ROUNDING
    part = np.where(lossy, (1 - kept**share) / np.where(lossy, 1 - kept, 1.0), share)
    expected = kept**share * np.vstack([opening, level[:-1]]) + part * gain(
        r.outcome.dispatch.values
    )
    rounding = _ROUNDING * np.abs(level)
    yield Finding("energy_balance", c, r.names(c), np.abs(level - expected) - rounding)

    if c == "Store":
        least, most = (r.given(c, f"e_{end}_pu") * r.size(c) for end in ("min", "max"))
        lowest, highest = (
            dense(r.n, c, f"e_{end}_pu", r.names(c), r.n.snapshots) * r.size(c)
            for end in ("min", "max")
        )
    else:
        lowest, highest = least, most = np.zeros(level.shape), r.given(c, "max_hours") * r.size(c)
        for attr, limit in (
            ("p_dispatch", r.given(c, "p_max_pu") * r.size(c)),
            ("p_store", -r.given(c, "p_min_pu") * r.size(c)),
            ("spill", r.given(c, "inflow").clip(min=0)),
        ):
            flow, (rise, fall) = r.value(c, attr), _held(r, c, attr)
            yield Finding("capacity", c, r.names(c), np.maximum(flow + rise - limit, fall - flow))
        yield _check_reserve_energy(r, level, np.inf)
        for early in () if r.steps.are_finer else np.unique(r.system.reserves.duration):
            rise = gain(r.outcome.dispatch.values) - (1 - kept) * level
            yield _check_reserve_energy(r, level - rise * (1 - early / hours).clip(min=0), early)
    inside = (r.steps.offset < r.steps.counts[r.steps.owner] - 1)[:, None]
    fixed = r.given(c, f"{LEVELS[c]}_set")
    least = np.where(inside, np.fmin(lowest.min(axis=0), opening), np.fmax(least, fixed))
    most = np.where(inside, np.fmax(highest.max(axis=0), opening), np.fmin(most, fixed))
    yield Finding("energy", c, r.names(c), np.maximum(least - level, level - most) - rounding)


def _check_reserve_energy(r: Replay, level: np.ndarray, hours: float) -> Finding:
    """Storage units that were called `hours` ago, and would else be at `level`, are in range."""
    c = "StorageUnit"
    into, out = (r.given(c, f"efficiency_{way}") for way in ("store", "dispatch"))
    more, less = _held(r, c, "p_dispatch", hours) / np.where(out > 0, out, np.inf)
    filled, missed = _held(r, c, "p_store", hours) * into
    most = r.given(c, "max_hours") * r.size(c)
    beyond = np.maximum(more + missed - level, level + less + filled - most)
    return Finding("reserve_energy", c, r.names(c), beyond * (more + missed + less + filled > 0))


def _check_budgets(r: Replay) -> Iterator[Finding]:
    """What is left of a budget also covers the upward reserve that its unit holds."""
    c, held = "Generator", _held(r, "Generator", within=np.inf)[0]
    over = (r.used + held) * (1 - _ROUNDING) - r.given(c, "e_sum_max")
    yield Finding("energy_budget", c, r.names(c), np.where(r.value(c, "p") + held > 0, over, 0))


def _check_balance(r: Replay) -> Iterator[Finding]:
    """At every bus, but those of a link with a delay or a piecewise efficiency."""
    buses, outcome = r.system.grid.buses, r.outcome
    surplus = outcome.unserved - outcome.dumped + outcome.unmet
    surplus = surplus + sum_by(outcome.self_hedged, r.system.buyers.bus, len(buses))
    for c, end, injection in injections(r):
        at = buses.get_indexer(active(r.n, c)[end])
        surplus = surplus + sum_by(np.where(at >= 0, injection, 0.0), at, len(buses))
    yield Finding("balance", "Bus", buses, np.abs(surplus))


def injections(r: Replay) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each component, the column that names a bus of it, and the MW that it injects there."""
    demand, (buyers, at) = r.given("Load", "p_set"), r.buyers_among("Load")
    demand[:, at] = -r.outcome.available[:, buyers]
    net = r.value("StorageUnit", "p_dispatch") - r.value("StorageUnit", "p_store")
    one_ports = {"Generator": r.value("Generator", "p"), "Store": r.value("Store", "p")}
    for c, output in (one_ports | {"Load": np.nan_to_num(demand), "StorageUnit": net}).items():
        yield c, "bus", r.given(c, "sign") * output
    for c in ("Link", "Process"):
        for port in r.n.c[c].ports if len(r.names(c)) else ():
            suffix = "" if (c, port) == ("Link", "1") else port
            attr = ("efficiency" if c == "Link" else "rate") + suffix
            factor = -1.0 if (c, port) == ("Link", "0") else np.nan_to_num(r.given(c, attr))
            unknown = has_curve(r.n, c, attr, r.names(c)) | (r.given(c, f"delay{suffix}") > 0)
            yield c, f"bus{port}", np.where(unknown, np.nan, factor * r.value(c, "p"))
    for c in PASSIVE:
        flow, loss = r.value(c, "s"), r.value(c, "loss")
        yield c, "bus0", -flow - loss / 2
        yield c, "bus1", flow - loss / 2


def _check_branches(r: Replay) -> Iterator[Finding]:
    """Flows keep their limits, and are those that the impedances give for these injections."""
    for c in PASSIVE:
        limit = r.given(c, "s_max_pu") * r.size(c)
        yield Finding(
            "overload", c, r.names(c), np.abs(r.value(c, "s")) + r.value(c, "loss") - limit
        )
    if not (flows := np.hstack([r.value(c, "s") for c in PASSIVE]).T).size:
        return
    transformers = active(r.n, "Transformer")
    shifted = r.given("Transformer", "phase_shift").any(axis=0)
    shifted |= transformers.index.isin(r.system.grid.shifters)
    power_flow = PowerFlow(r.n, replace(r.system.grid, shifters=transformers.index[shifted]))
    circulating = flows - power_flow.flows(power_flow.incidence.T @ flows)
    if shifted.any():
        circulating -= (
            power_flow.per_degree @ np.linalg.lstsq(power_flow.per_degree, circulating)[0]
        )
    components = np.repeat(PASSIVE, [len(r.names(c)) for c in PASSIVE])
    names = np.concatenate([r.names(c) for c in PASSIVE])
    yield Finding(
        "kirchhoff", components, names, np.abs(circulating.T) - 1e-6 * np.abs(flows).max()
    )
