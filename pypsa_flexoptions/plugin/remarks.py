"""What the user should know of a design before it is cleared."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.design.assumed import assumption
from pypsa_flexoptions.design.design import Design
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.design.seller_choice import SellerChoice
from pypsa_flexoptions.design.settings import ALL
from pypsa_flexoptions.errors import Problems, some
from pypsa_flexoptions.system.kinds import (
    LOST_LOAD,
    called_shedding,
    load_shedding,
    plant_costs,
    weather_kind,
)
from pypsa_flexoptions.system.offers import RUNNING
from pypsa_flexoptions.system.tables import active, dense, ratio

logger = logging.getLogger(__name__)

_SMALL_MONEY = 0.5  # per MWh: beside such costs the default tie-break is no longer negligible
_SWITCHES = [
    ("off", "start", "start_up", "shut_down", "down"),
    ("running", "stop", "shut_down", "start_up", "up"),
]


def log_choices(n: Network, design: Design, market: Market) -> None:
    """Say who takes part, who was left out, and what was assumed."""
    buyers, offers = market.buyers, market.offers
    first = offers.mode == RUNNING
    logger.info("Buyers: %s.", _by_carrier(n, buyers.component, buyers.name))
    logger.info("Sellers: %s.", _by_carrier(n, offers.component[first], offers.name[first]))
    generators = active(n, "Generator")
    certain = generators.index[weather_kind(generators) != ""].difference([*buyers.name])
    if certain.size:
        logger.info("Wind and solar that do not buy are taken as certain: %s.", some(certain))
    if design.sellers is None:
        _warn_of_idle_capacity(n, design, market)
    _log_assumptions(n, design, market)
    for remark in input_remarks(n, design, market):
        logger.warning(remark)


def input_remarks(n: Network, design: Design, market: Market) -> list[str]:
    """Those that a study also keeps among its notes."""
    return [*_money_remarks(n, design, market), *_switch_remarks(n, market)]


def _switch_remarks(n: Network, market: Market) -> Iterator[str]:
    """PyPSA's limit on ramping down also holds in a start, and that on ramping up in a stop."""
    units, tables = market.system.ramp_limits, {c: active(n, c) for c in ("Generator", "Link")}
    is_fixed = np.concatenate([~table["p_nom_extendable"] for table in tables.values()])
    available = np.hstack(
        [dense(n, c, "p_max_pu", table.index, market.snapshots) for c, table in tables.items()]
    )
    # From here on: snapshots x units x (as it starts, before it stops).
    by_ramp = np.flip(units.switch - np.nan_to_num(units.limit, nan=1.0), axis=-1)
    least = np.maximum(units.minimum[..., None], by_ramp * is_fixed[:, None])
    most = np.minimum(units.switch, available[..., None])
    can_run = units.committable & (available >= units.minimum).any(axis=0)
    is_stuck = can_run[:, None] & (most < least - 1e-9).all(axis=0)
    for stuck, (state, switch, own, other, ramp) in zip(is_stuck.T, _SWITCHES, strict=True):
        if stuck.any():
            yield (
                f"Once {state}, {some(units.name[stuck])} can never {switch}. For that, PyPSA "
                f"needs an output of at least `p_min_pu`, and of at least `ramp_limit_{other}` (by "
                f"default 1) less `ramp_limit_{ramp}`. That is more than `ramp_limit_{own}` or "
                "`p_max_pu` allows."
            )


def _money_remarks(n: Network, design: Design, market: Market) -> Iterator[str]:
    """What was read from the costs. Our defaults in money are made for dollars or euros."""
    shedding = active(n, "Generator")[market.system.sheds]
    if (guessed := shedding.index[~called_shedding(shedding)]).size:
        yield (
            f"Taken for load shedding, by its cost and size: {some(guessed)}. If it is a plant, "
            "name it in `sellers`."
        )
    dearest = plant_costs(n, load_shedding(n, design.named("Generator"))).dearest
    default = LOST_LOAD * market.system.money_scale
    takes_default = "scarcity_up" not in design.scalars
    if default > LOST_LOAD and takes_default and (market.system.lost_load == default).any():
        yield (
            f"Plants cost up to {dearest:,.0f} per MWh, so lost load is taken to cost "
            f"{default:,.0f} and not {LOST_LOAD:,.0f}. Give `scarcity_up` in your own money, and "
            "also `tie_break` and any `strike_margin`."
        )
    if dearest > (lost_load := market.scarcity.max()):
        yield (
            f"Plants cost up to {dearest:,.0f} per MWh, and lost load only {lost_load:,.0f}, so "
            "load is shed before they run. Raise `scarcity_up` if you do not mean that."
        )
    is_default = design.rules.given.get("tie_break") is None
    if is_default and design.rules.tie_break < dearest < _SMALL_MONEY:
        yield (
            f"No plant costs more than {dearest:.3g} per MWh. If money is in thousands, give "
            "`tie_break`, `scarcity_up` and any `strike_margin` in thousands too."
        )


def _warn_of_idle_capacity(n: Network, design: Design, market: Market) -> None:
    """The default sellers are generators, which on many networks are the lesser part."""
    problems = Problems()
    shedding = load_shedding(n, design.named("Generator"))
    everyone = SellerChoice(
        n, replace(design, sellers=ALL), market.grid, market.buyers, shedding, problems
    )
    sizes = {
        **{("StorageUnit", x): 1.0 for x in everyone.storage_units().index},
        **{
            ("Link", s.link.index[0]): abs(s.ports[s.link["bus"].item()].item())
            for s in everyone.links(market.snapshots[:1])
        },
    }
    if not sizes:
        return

    def megawatts(component: str, name: str) -> float:
        """Capacity that is yet to be planned counts as one MW, so that it is not nothing."""
        unit = n.c[component].static
        planned = max(unit.at[name, "p_nom_opt"], 1.0) if unit.at[name, "p_nom_extendable"] else 0.0
        return max(unit.at[name, "p_nom"], planned)

    idle = sum(factor * megawatts(*key) for key, factor in sizes.items())
    selling = sum(
        megawatts("Generator", x) for x in market.offers.name[market.offers.mode == RUNNING]
    )
    if (share := ratio(min(idle, 1e30), np.array(min(idle, 1e30) + selling))) < 0.005:
        return
    level = logging.WARNING if idle > selling else logging.INFO
    logger.log(
        level,
        "By default only generators sell, which leaves out %s: %.0f%% of the flexible capacity. "
        "Pass `sellers='all'` (`--sellers all`) to include them.",
        _by_carrier(n, *np.array(list(sizes), object).T),
        100 * share,
    )


def _log_assumptions(n: Network, design: Design, market: Market) -> None:
    buyers = market.buyers
    if buyers.name.size and not design.given_triggers:
        logger.warning(assumption(n, design, buyers))
    most, forecast = buyers.triggers[..., -1].max(axis=0), buyers.forecast.max(axis=0)
    if (tiny := ~buyers.extendable & (most > 0) & (most <= 1) & (forecast > 2)).any():
        logger.warning(
            "The triggers of %s never exceed 1 MW, far below `p_max_pu`. If they are per unit, "
            "pass them as `triggers_pu`.",
            some(buyers.name[tiny]),
        )
    if (market.system.lost_load > market.scarcity).any():
        logger.info(
            "Load shedding costs up to %g per MWh, more than `scarcity_up`, so buyers self-hedge "
            "before load is shed. Leave `scarcity_up` out if the two are meant to be the same.",
            market.system.lost_load.max(),
        )


def _by_carrier(n: Network, components: np.ndarray, names: np.ndarray) -> str:
    counts = []
    for component in dict.fromkeys(components):
        carriers: pd.Series = n.c[component].static["carrier"][names[components == component]]
        counts += [f"{k} {c or component}" for c, k in carriers.value_counts().items()]
    return ", ".join(counts) or "none"
