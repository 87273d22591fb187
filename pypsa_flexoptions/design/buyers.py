"""Who buys: their triggers and scarcity costs, checked against the network."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.design.design import Design
from pypsa_flexoptions.design.selection import BUYERS
from pypsa_flexoptions.design.totals import with_totals
from pypsa_flexoptions.errors import Problems, some
from pypsa_flexoptions.forecasts.error_model import SPREADS, default_levels, load_levels
from pypsa_flexoptions.system.buyers import Buyers
from pypsa_flexoptions.system.grid import Grid
from pypsa_flexoptions.system.kinds import weather_kind
from pypsa_flexoptions.system.tables import (
    active,
    dense,
    describe,
    has_curve,
)

NO_BUYER = (
    "There is no buyer: no active generator on an electric bus has triggers or a wind or solar "
    "carrier. Pass `triggers` or `buyers`."
)


def refuse(
    problems: Problems, role: str, component: str, names: pd.Index, reasons: dict[str, np.ndarray]
) -> None:
    """Report the components to which one of the reasons applies."""
    for reason, applies in reasons.items():
        if (applies := np.asarray(applies, bool)).any():
            problems.add(
                f"{component} {some(names[applies], 20)} cannot be a {role}: {reason}. "
                f"Change that, or pass `{role}s` without it."
            )


def nonlinear_cost(n: Network, component: str, names: pd.Index) -> dict[str, np.ndarray]:
    quadratic = dense(n, component, "marginal_cost_quadratic", names, n.snapshots)
    return {
        "a quadratic cost (`marginal_cost_quadratic`) is not supported": quadratic.any(axis=0),
        "a piecewise cost or efficiency is not supported": (
            has_curve(n, component, "marginal_cost", names)
            | has_curve(n, component, "efficiency", names)
        ),
    }


def read_buyers(
    n: Network,
    design: Design,
    grid: Grid,
    snapshots: pd.Index,
    lost_load: np.ndarray,
    problems: Problems,
) -> Buyers:
    """`lost_load` (snapshots x 1) is the default of `scarcity_up`."""
    generators, loads = (
        select_buyers(n, design, grid, component, problems) for component in BUYERS
    )
    _check_generators(n, generators, problems)
    refuse(problems, "buyer", "Load", loads.index, {"its `sign` is not -1": loads["sign"] != -1})

    def of_generators(attr: str) -> np.ndarray:
        return dense(n, "Generator", attr, generators.index, snapshots)

    def setting(attr: str, default: np.ndarray) -> np.ndarray:
        own = np.split(default, [len(generators)], axis=1)
        parts = zip(BUYERS, (generators.index, loads.index), own, strict=True)
        return np.hstack([design.values(c, attr, x, snapshots, d) for c, x, d in parts])

    extendable = generators["p_nom_extendable"].to_numpy(bool)
    size = np.where(extendable, 1.0, generators["p_nom"])
    demand = dense(n, "Load", "p_set", loads.index, snapshots)
    cost = np.hstack([of_generators("marginal_cost"), 0 * demand])
    keys = [
        (c, x) for c, table in zip(BUYERS, (generators, loads), strict=True) for x in table.index
    ]
    member_of = {key: name for name, members in design.portfolios.items() for key in members}
    supply = _generator_triggers(n, design, generators, size, snapshots, problems)
    triggers = np.hstack([supply, _load_triggers(design, loads, demand, snapshots, problems)])
    buyers = Buyers(
        component=np.array([c for c, _ in keys], object),
        name=np.array([x for _, x in keys], object),
        bus=np.r_[grid.at(generators["bus"]), grid.at(loads["bus"])],
        extendable=np.r_[extendable, np.zeros(len(loads), bool)],
        portfolio=np.array([member_of.get(key, "") for key in keys], object),
        triggers=triggers,
        joint=triggers,
        forecast=np.hstack([of_generators("p_max_pu") * size, -demand]),
        must_take=np.hstack([of_generators("p_min_pu") * size, 0 * demand]),
        cost=cost,
        scarcity=np.stack(
            [setting("scarcity_up", 0 * cost + lost_load), setting("scarcity_down", cost)], -1
        ),
    )
    _check(buyers, design, grid, snapshots, problems)
    return with_totals(buyers, design, grid, snapshots, problems)


def select_buyers(
    n: Network, design: Design, grid: Grid, component: str, problems: Problems
) -> pd.DataFrame:
    static = active(n, component)
    electric = grid.electric[grid.at(static["bus"])]
    if design.buyers is not None:
        named = static.index.isin(design.buyers.named(n, component, "buyers", problems))
        picked = static.index.isin(design.buyers.members(n, component, "buyers", problems))
    elif design.given_triggers:
        given = design.names_with(component, "trigger_1")
        named = picked = static.index.isin(given | design.names_with(component, "trigger_pu_1"))
    else:
        named = np.zeros(len(static), bool)
        if component == "Load":
            picked = (static["sign"] == -1).to_numpy() & ("forecast_error_load" in design.scalars)
        else:
            picked = (weather_kind(static) != "").to_numpy()
    reason = "it is not on an electric bus (carrier AC, DC or electricity)"
    refuse(problems, "buyer", component, static.index, {reason: named & ~electric})
    return static[picked & electric]


def _check_generators(n: Network, generators: pd.DataFrame, problems: Problems) -> None:
    names = generators.index
    minimum = dense(n, "Generator", "p_min_pu", names, n.snapshots)
    extendable = generators["p_nom_extendable"]
    reasons = {
        "it is committable or maintainable": generators["committable"] | generators["maintainable"],
        "its `sign` is not 1": generators["sign"] != 1,
        "its `p_min_pu` is negative": (minimum < 0).any(axis=0),
        "it is extendable and has a minimum output": extendable & (minimum > 0).any(axis=0),
        "its `p_nom` is not finite": ~extendable & ~np.isfinite(generators["p_nom"]),
        "it has `e_sum_min` or `e_sum_max`": (
            (generators["e_sum_min"] > 0) | np.isfinite(generators["e_sum_max"])
        ),
    }
    refuse(problems, "buyer", "Generator", names, reasons | nonlinear_cost(n, "Generator", names))


def _given(
    design: Design, component: str, attr: str, names: pd.Index, snapshots: pd.Index
) -> np.ndarray:
    levels = range(1, len(design.rules.probabilities) + 1)
    return np.stack(
        [design.values(component, f"{attr}_{s}", names, snapshots, np.nan) for s in levels], -1
    )


def _generator_triggers(
    n: Network,
    design: Design,
    generators: pd.DataFrame,
    size: np.ndarray,
    snapshots: pd.Index,
    problems: Problems,
) -> np.ndarray:
    names = generators.index
    forecast = dense(n, "Generator", "p_max_pu", names, snapshots)
    per_unit = _given(design, "Generator", "trigger_pu", names, snapshots)
    if not design.given_triggers:
        kinds = weather_kind(generators).replace("", "wind").to_numpy()
        for kind in SPREADS:
            own = np.nan_to_num(forecast[:, kinds == kind]).clip(min=0)
            per_unit[:, kinds == kind] = default_levels(
                own, design.rules.probabilities, kind, design.spreads[kind]
            )
        per_unit[~(forecast >= 0)] = np.nan
    in_mw = names.isin(design.names_with("Generator", "trigger_1"))
    extendable = generators["p_nom_extendable"].to_numpy(bool)
    reason = "it is extendable, so its triggers must be `triggers_pu`"
    refuse(problems, "buyer", "Generator", names, {reason: in_mw & extendable})
    mw = _given(design, "Generator", "trigger", names, snapshots)
    triggers = np.where(in_mw[:, None], mw, per_unit * size[:, None])
    most = np.fmax(forecast, 1) * size
    labels = describe("Generator", names)
    _check_levels(triggers, snapshots, labels, problems)
    problems.add_where(
        (triggers[..., -1] > most * (1 + 1e-6) + 1e-9) & ~(in_mw & extendable),
        snapshots,
        labels,
        "the trigger {} is above its capacity of {}. `triggers` are MW, `triggers_pu` per unit.",
        triggers[..., -1],
        most,
    )
    return triggers


def _load_triggers(
    design: Design, loads: pd.DataFrame, demand: np.ndarray, snapshots: pd.Index, problems: Problems
) -> np.ndarray:
    """Given as ascending consumption; level 1 of the market is the highest."""
    triggers = _given(design, "Load", "trigger", loads.index, snapshots)
    if not design.given_triggers and "load" in design.spreads:
        triggers = load_levels(demand, design.rules.probabilities, design.spreads["load"])
        triggers[demand < 0] = np.nan
    labels = describe("Load", loads.index)
    _check_levels(triggers, snapshots, labels, problems)
    return -triggers[..., ::-1]


def _check_levels(
    triggers: np.ndarray, snapshots: pd.Index, labels: list[str], problems: Problems
) -> None:
    rules = {
        "triggers are missing, {}. Pass `triggers` for every buyer and snapshot.": (
            ~np.isfinite(triggers)
        ),
        "triggers {} descend. Sort them in ascending order.": np.diff(triggers) < -1e-9,
        "triggers {} are negative. Clip them at zero.": triggers < -1e-9,
    }
    for rule, bad in rules.items():
        problems.add_where(bad.any(axis=-1), snapshots, labels, rule, triggers)


def _check(
    buyers: Buyers, design: Design, grid: Grid, snapshots: pd.Index, problems: Problems
) -> None:
    labels = [f"{c} {x!r}" for c, x in zip(buyers.component, buyers.name, strict=True)]
    up, down = buyers.scarcity[..., 0], buyers.scarcity[..., 1]
    problems.add_where(
        ~(np.isfinite(up) & np.isfinite(down) & (down <= up) & (up > 0)),
        snapshots,
        labels,
        "`scarcity_up` {} must be finite, positive and no lower than `scarcity_down` {}.",
        up,
        down,
    )
    problems.add_where(
        (buyers.must_take > buyers.triggers[..., -1] + 1e-6) & ~buyers.is_load,
        snapshots,
        labels,
        "its minimum output {} is above its top trigger {}. Lower `p_min_pu`.",
        buyers.must_take,
        buyers.triggers[..., -1],
    )
    zone = grid.zone[buyers.bus]
    if (zone < 0).any():
        outside = grid.buses[np.unique(buyers.bus[zone < 0])]
        problems.add(f"The buses {some(outside)} have buyers but no zone. Add them to `zones`.")
    for name, members in design.portfolios.items():
        own = buyers.portfolio == name
        if own.sum() != len(members) or len(set(zone[own])) > 1:
            problems.add(
                f"Portfolio {name!r} needs all of {some(x for _, x in members)} as active buyers "
                "in one zone. Add the design again with other `portfolios`."
            )
