"""Putting a market design on a network, and taking it off."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

from pypsa import Network
from pypsa.optimization.optimize import OptimizationAccessor

from pypsa_flexoptions.design.arguments import apply_settings, carried_over, check_keywords
from pypsa_flexoptions.design.design import Design
from pypsa_flexoptions.design.market import Market, read_market
from pypsa_flexoptions.design.settings import OPTIONS, RESERVES, ReserveSettings, Rules, Settings
from pypsa_flexoptions.errors import Problems
from pypsa_flexoptions.plugin.hook import MarketAccessor, arm, drop_market_model
from pypsa_flexoptions.plugin.remarks import log_choices
from pypsa_flexoptions.plugin.stored_design import (
    has_design,
    load_design,
    remove_stored,
    store_design,
)
from pypsa_flexoptions.system.system import System, check_network


def add_flexibility_options(n: Network, **settings: Unpack[Settings]) -> None:
    """Make `n.optimize()` clear Flexibility Options together with energy.

    The design is stored on the network. A call without arguments keeps a stored design and its
    results, and re-arms it after a trip through a file. Any other call replaces the design; only
    stored forecasts and operating reserves carry over. Bad input raises one `InputError` and leaves
    `n` untouched.

    Keyword Args:
        triggers, triggers_pu: Each buyer's levels, ascending, in MW or per unit of `p_nom`:
            `{name: levels}`, `{name: DataFrame of snapshots x levels}`, a DataArray
            `(snapshot, name, level)` or a file. Default: those stored, else an error model
            around `p_max_pu`, with a warning.
        forecast_error: In place of triggers: `{"wind": 0.04, "solar": 0.03}`, the root mean square
            error of each fleet's total per unit of its capacity. With "load", loads buy too.
            Default: it follows from the region that the fleet covers.
        probabilities: One per level. Default: those the triggers carry, else equal.
        buyers, sellers: Names, carriers, `(component, name)` pairs, or `{"carrier": [...]}`.
            Default buyers: those with triggers, else wind and solar. Default sellers: the other
            dispatchable generators. `sellers="all"` takes every unit that can move: plants, also
            as links, reservoirs and storage.
        portfolios: `{name: members}`. A portfolio's joint levels go in `triggers`.
        fast_start: Committable generators that can sell up options, and start, from standstill.
        strike_up, strike_down: Per MWh: a number, by name, or by name and snapshot. Default: the
            marginal cost, with fuel, and the plan's prices of stored energy, caps and budgets.
        ramp: MW that a seller can move off its schedule; same forms. Default: its ramp limits.
        scarcity_up, scarcity_down: A buyer's cost of self-hedging per MWh; same forms. Default:
            the cost of the network's load shedding, or else the paper's 2000; and the buyer's
            marginal cost.
        tie_break: M in (4e). Default: 0.01.
        soft_balance: `(D1, D2)` of (4f), for small studies. Default: a hard balance.
        zones: Bus to zone, or the name of a bus column. Default: one per connected system.
        deliverability: True, or some branches, to keep flows within limits at every level.
        ramp_between: "same_level" (default) if the error keeps its level from one snapshot to
            the next; "worst_case" if it may jump from the lowest to the highest.
        commitment: "exact" (default), or "rounded" to keep the first schedule that rounding the
            relaxation gives, and report the proven gap.
        under_exercise: Names of your own constraints that must also hold at every level.
        operating_reserves: `{name: settings}` of reserves that stand under every design. The
            settings are `requirement` (MW), `load` and `renewables` (shares that add to it),
            `direction`, `response_time`, `buses`, `providers`, and the `price` of a release.
        virtual_bidder: Whether a virtual bidder brings the day-ahead price to the expected
            real-time price. Default: only under imbalance reserves.
        virtual_rounds: The most rounds of bisection for its position. Each solves the day-ahead
            market and every level of real time. Default: 14, or 30 with a soft balance.
        pricing: Prices in both markets with commitment "fixed", or "relaxed". Default: each
            market's own duals, with integers fixed.
        settlement: "pool" (default): a zone's buyers share what its sellers are paid and pay.
            "locational": they trade at their own bus, and the rest is congestion rent.
    """
    _add(n, OPTIONS, settings)


def add_imbalance_reserves(n: Network, **settings: Unpack[ReserveSettings]) -> None:
    """Make `n.optimize()` clear imbalance reserves, the rival design of (23)-(31).

    It takes the arguments of `add_flexibility_options`; strikes then matter in real time only.
    Without arguments it takes over the settings of a stored design.

    Keyword Args:
        percentiles: Of the error, that the requirements reach, such as `(2.5, 97.5)`. Default:
            they reach the lowest and the highest level.
        price_cap: Per MW and hour, on the demand curve and on offers.
        response_time: Such as "30min": a running plant sells what it can ramp in that time.
        offer_price: Per MW and hour; a number, by name, or by name and snapshot. Default: 0.
    """
    _add(n, RESERVES, settings)


def remove_design(n: Network) -> None:
    """Take the market design and its results off the network."""
    drop_market_model(n)
    remove_stored(n)
    if isinstance(n.optimize, MarketAccessor):
        n.optimize = OptimizationAccessor(n)


def prepare(
    n: Network, base: Design, kind: str, settings: Mapping[str, Any], system: System | None = None
) -> tuple[Design, Market]:
    """Check the settings against the network without changing it."""
    check_network(n)
    problems = Problems()
    design = apply_settings(n, base, kind, settings, problems)
    return design, read_market(n, design, problems=problems, system=system)


def stored_or_default(n: Network) -> Design:
    return load_design(n) if has_design(n) else Design(Rules(OPTIONS))


def _add(n: Network, kind: str, settings: Mapping[str, Any]) -> None:
    check_keywords(kind, settings)
    old = stored_or_default(n)
    design, market = prepare(n, carried_over(old) if settings else old, kind, settings)
    if settings or not has_design(n) or replace(old.rules, kind=kind) != old.rules:
        drop_market_model(n)
        store_design(n, design)
    arm(n)
    log_choices(n, design, market)
