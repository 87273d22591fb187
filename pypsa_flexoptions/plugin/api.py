"""Putting a market design on a network, and taking it off."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Unpack

from pypsa import Network
from pypsa.optimization.optimize import OptimizationAccessor

from pypsa_flexoptions.design.arguments import apply_settings, carried_over
from pypsa_flexoptions.design.buyers import NO_BUYER
from pypsa_flexoptions.design.design import Design, described
from pypsa_flexoptions.design.market import Market, read_market
from pypsa_flexoptions.design.products import as_product, check_keywords, setting_names
from pypsa_flexoptions.design.settings import Rules, as_help
from pypsa_flexoptions.errors import InputError, Problems
from pypsa_flexoptions.plugin.hook import MarketAccessor, arm, drop_market_model
from pypsa_flexoptions.plugin.remarks import log_choices
from pypsa_flexoptions.plugin.stored_design import (
    has_design,
    load_design,
    remove_stored,
    store_design,
)
from pypsa_flexoptions.products import DEFAULT, ImbalanceReserves, Product
from pypsa_flexoptions.stages.market_day import Settings
from pypsa_flexoptions.system.periods import in_its_period
from pypsa_flexoptions.system.picking import period_of
from pypsa_flexoptions.system.system import System, check_network


def add_flexibility_options(n: Network, **settings: Unpack[Settings]) -> None:
    """Make `n.optimize()` clear Flexibility Options together with energy.

    The design is stored on the network. A call without arguments keeps a stored design and its
    results, and re-arms it after a trip through a file. Any other call replaces the design; only
    stored forecasts and operating reserves carry over. Bad input raises one `InputError` and leaves
    `n` untouched.

    Args:
        n: Any PyPSA network. One with several investment periods can be studied, but not cleared.

    Examples:
        >>> n = fo.examples.paper()
        >>> fo.add_flexibility_options(n, triggers={"RE": [130, 150, 170]}, sellers="all")
        >>> n.optimize(log_to_console=False)
        ('ok', 'optimal')
    """
    add_product(n, DEFAULT, **settings)


def add_imbalance_reserves(n: Network, **settings: Any) -> None:
    """Make `n.optimize()` clear imbalance reserves, the rival design of (23)-(31).

    It takes the settings of `add_flexibility_options`, of which strikes then matter in real time
    only, and `offer_price`. It also takes those of `products.ImbalanceReserves`: `percentiles`,
    `price_cap` and `response_time`. Without settings it takes over those of a stored design.

    Examples:
        >>> n = fo.examples.paper()
        >>> fo.add_imbalance_reserves(n, percentiles=(2.5, 97.5), price_cap=55)
    """
    add_product(n, ImbalanceReserves().name, **settings)


@in_its_period
def add_product(n: Network, product: Product | str, **settings: Any) -> None:
    """Make `n.optimize()` clear any product together with energy.

    Settings are stored, kept and replaced as by `add_flexibility_options`. A file holds the name
    and settings of a product of your own, but not its code. After reading one, call this again with
    the same product and no other settings, which keeps the stored results.

    Args:
        product: A `Product`, or the name of a built-in one, such as "energy_only".
        settings: Those of `add_flexibility_options`, `offer_price`, and the product's own fields.

    Examples:
        >>> n = fo.examples.paper()
        >>> fo.add_product(n, "call_options", strike=60, reliability_commitment=97.5)
    """
    check_keywords(product := as_product(product), settings)
    old = stored_or_default(n)
    base = carried_over(old) if settings else old
    if len(n.periods) > 1:
        check_network(n, with_periods=True)
        problems = Problems()
        design = apply_settings(n, base, product, settings, problems)
        problems.raise_any()
        in_each_period(n, design, log_choices)
    else:
        design, market = prepare(n, base, product, settings)
        log_choices(n, design, market)
    if settings or not has_design(n) or described(design)["rules"] != described(old)["rules"]:
        drop_market_model(n)
        store_design(n, design)
    arm(n, design.rules.product)


add_flexibility_options.__doc__ = str(add_flexibility_options.__doc__).replace(
    "\n    Examples:", f"{as_help(setting_names(DEFAULT))}\n\n    Examples:"
)


def remove_design(n: Network) -> None:
    """Take the market design and its results off the network.

    Examples:
        >>> n = fo.examples.paper()
        >>> fo.remove_design(n)  # `n.optimize()` now clears energy alone
    """
    drop_market_model(n)
    remove_stored(n)
    if isinstance(n.optimize, MarketAccessor):
        n.optimize = OptimizationAccessor(n)


def prepare(
    n: Network,
    base: Design,
    product: Product,
    settings: Mapping[str, Any],
    system: System | None = None,
    needs_buyers: bool = True,
) -> tuple[Design, Market]:
    """Check the settings against the network without changing it."""
    check_network(n)
    problems = Problems()
    design = apply_settings(n, base, product, settings, problems)
    market = read_market(n, design, problems=problems, system=system, needs_buyers=needs_buyers)
    return design, market


def in_each_period(
    n: Network, design: Design, work: Callable[[Network, Design, Market], Any]
) -> dict[Any, Any]:
    """By period: what `work` returns for it as a network of its own, if it has buyers."""

    @in_its_period
    def worked(part: Network) -> Any:
        return work(part, *prepare(part, load_design(part), design.rules.product, {}))

    found = {}
    for period in n.periods:
        part = period_of(n, period)
        store_design(part, design)
        try:
            found[period] = worked(part)
        except InputError as error:
            if error.problems != [NO_BUYER]:
                raise InputError(f"In {period}: {problem}" for problem in error.problems) from None
    if not found:
        raise InputError(NO_BUYER)
    return found


def stored_or_default(n: Network) -> Design:
    return load_design(n) if has_design(n) else Design(Rules(DEFAULT))
