"""From what the user names as a product, and its settings, to a product that has been checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import MISSING, fields, replace
from typing import Any

from pypsa_flexoptions.design.design import AbsentProduct, Design, as_plain
from pypsa_flexoptions.design.settings import SETTINGS
from pypsa_flexoptions.errors import InputError, Problems, some
from pypsa_flexoptions.products import BUILT_IN, Product, Tiers


def as_product(given: Any, known: Mapping[str, Product] = BUILT_IN) -> Product:
    """A product, or the name of a `known` one."""
    if isinstance(given, str) and given in known:
        return known[given]
    if isinstance(given, type) and issubclass(given, Product):
        raise InputError(f"{given.__name__} is a class. Give a product: `{given.__name__}()`.")
    if not isinstance(given, Product):
        raise InputError(f"Unknown design {given!r}. Choose from {some(known, 9)}, or a `Product`.")
    if isinstance(given, AbsentProduct):
        given.refuse()
    problems, name = Problems(), given.name
    if name in known and type(known[name]) is not type(given):
        problems.add(f"Your product is called {name!r}, as a built-in design is. Rename it.")
    if shared := sorted(vars(given).keys() & {*SETTINGS, "kind"}):
        problems.add(f"{name!r} has the field {some(shared)}, which all products share. Rename it.")
    if not isinstance(tiers := given.tiers(), Tiers | None):
        problems.add(f"`tiers` of {name!r} returns {tiers!r}, and must return `Tiers(...)`.")
    elif tiers and type(given).demand is Product.demand:
        problems.add(f"{name!r} has tiers, so it needs a method `demand`.")
    try:
        as_plain(vars(given))
    except TypeError as error:
        problems.add(
            f"A setting of {name!r} holds a {error}. Settings are stored with the results, so they "
            "must be numbers, text, or lists and dicts of these."
        )
    problems.raise_any()
    return given


def setting_names(product: Product) -> list[str]:
    """The shared settings that it takes, and its own."""
    tiers = product.tiers()
    unused = () if tiers and not tiers.by_level else ("offer_price",)
    return [*(name for name in SETTINGS if name not in unused), *(f.name for f in fields(product))]


def check_keywords(product: Product, settings: Mapping[str, Any]) -> None:
    if unknown := set(settings) - set(known := setting_names(product)):
        raise TypeError(
            f"Unknown setting {some(sorted(unknown))}. The settings are {', '.join(sorted(known))}."
        )


def with_product(
    base: Design, product: Product, settings: Mapping[str, Any], problems: Problems
) -> Design:
    """`base` with this product, and with the product's own among the `settings`.

    A built-in product that was asked for by its name has the settings that it last had in `base`.
    """
    before, rules, shelved = base.rules.product, base.rules, dict(base.shelved)
    if before.name in BUILT_IN and as_plain(vars(before)) != as_plain(vars(BUILT_IN[before.name])):
        shelved[before.name] = as_plain(vars(before))
    kept, by_name = shelved.pop(product.name, {}), product is BUILT_IN.get(product.name)
    own = {k: tuple(v) if isinstance(v, list) else v for k, v in kept.items()} if by_name else {}
    for field in (field for field in fields(product) if field.name in settings):
        is_default = settings[field.name] is None and field.default is not MISSING
        own[field.name] = field.default if is_default else settings[field.name]
    try:
        product = as_product(replace(product, **own), {}) if own else product
    except InputError as error:
        problems.found += error.problems
    if product.name != before.name and rules.virtual_bidder:  # it was asked for under another one
        rules = rules.changed(virtual_bidder=None)
    return replace(base, rules=replace(rules, product=product), shelved=shelved)
