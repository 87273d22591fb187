"""From the user's keyword arguments to a `Design`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network

from pypsa_flexoptions.design.assumed import GIVEN, KINDS, fit_spreads
from pypsa_flexoptions.design.bidding_zones import TRANSFER, transfers_from
from pypsa_flexoptions.design.design import DEFAULT, Design
from pypsa_flexoptions.design.operating_reserves import REQUIREMENT, reserves_from
from pypsa_flexoptions.design.products import with_product
from pypsa_flexoptions.design.selection import BRANCHES, BUYERS, SELLERS, Choice, choose, matches
from pypsa_flexoptions.design.settings import ALL, SETTINGS, Rules, by_bus, market_wide
from pypsa_flexoptions.design.totals import TOTAL, totals_from
from pypsa_flexoptions.design.triggers import (
    number_or_series,
    numbers,
    read_triggers,
    share_out,
)
from pypsa_flexoptions.errors import Problems, some
from pypsa_flexoptions.files import MAX_LEVELS
from pypsa_flexoptions.forecasts.error_model import PROBABILITIES, SPREADS
from pypsa_flexoptions.products import BUILT_IN, Product
from pypsa_flexoptions.system.tables import Key, as_pandas, is_amount

_SELECTIONS = {"buyers": BUYERS, "sellers": SELLERS, "fast_start": ("Generator",)}


def carried_over(design: Design) -> Design:
    """A design with the forecasts and operating reserves of `design`, and else the defaults."""
    product = BUILT_IN.get(design.rules.kind, design.rules.product)
    kept = ("trigger", REQUIREMENT) if design.given_triggers else (TOTAL, REQUIREMENT)
    series = {k: v for k, v in design.series.items() if k[1].startswith(kept)}
    if not design.given_triggers:
        errors = {k: v for k, v in design.scalars.items() if k.startswith(GIVEN)}
        return Design(Rules(product), reserves=design.reserves, scalars=errors, series=series)
    return Design(
        Rules(product, design.rules.probabilities),
        portfolios=design.portfolios,
        reserves=design.reserves,
        given_triggers=True,
        static={k: v for k, v in design.static.items() if k[1].startswith(kept)},
        series=series,
    )


def apply_settings(
    n: Network, base: Design, product: Product, settings: Mapping[str, Any], problems: Problems
) -> Design:
    """`base` with this product, and with the given settings in place of its own."""
    base = with_product(base, product, settings, problems)
    design = replace(
        base,
        rules=_rules(base.rules, settings, problems),
        scalars=dict(base.scalars),
        static=dict(base.static),
        series=dict(base.series),
    )
    changes: dict[str, Any] = {}
    for what in _SELECTIONS.keys() & settings.keys():
        given = settings[what]
        if given is None or (what == "sellers" and _means_all(n, given)):
            changes[what] = given
        else:
            changes[what] = choose(n, given, _SELECTIONS[what], what, problems)
    if "deliverability" in settings:
        given = settings["deliverability"]
        listed = not (given is None or isinstance(given, bool | np.bool_))
        changes["deliverable"] = listed or bool(given)
        changes["branches"] = (
            choose(n, given, BRANCHES, "deliverability", problems) if listed else None
        )
    if "zones" in settings:
        changes["zones"] = _zones(n, settings["zones"], problems)
    if "bidding_zones" in settings:
        _check_buses(n, design.rules.bidding_zones, "bidding_zones", problems)
    # Capacities that were stored do not outlive their zones.
    if "transfer_capacities" in settings or design.rules.bidding_zones != base.rules.bidding_zones:
        _forget(design, TRANSFER)
        given = settings.get("transfer_capacities")
        changes["transfers"] = transfers_from(n, design, given, problems)
    if "operating_reserves" in settings:
        _forget(design, REQUIREMENT)
        changes["reserves"] = reserves_from(n, design, settings["operating_reserves"], problems)
    for what, setting in SETTINGS.items():
        if setting.by and what in settings:
            _set_values(n, design, what, settings[what], problems)
    design = _with_triggers(n, replace(design, **changes), settings, problems)
    design = _with_spreads(n, design, settings, problems)
    if "total_triggers" in settings:
        _forget(design, TOTAL)
        if (totals := settings["total_triggers"]) is not None:
            design.series.update(totals_from(n, design, totals, problems))
    return design


def _with_spreads(
    n: Network, design: Design, settings: Mapping[str, Any], problems: Problems
) -> Design:
    """They are fitted once, so that a stored design keeps the errors that it was made with."""
    given = settings.get("forecast_error")
    if given is not None and (
        settings.get("triggers") is not None or settings.get("triggers_pu") is not None
    ):
        problems.add("`forecast_error` and `triggers` both say what the errors are. Give one.")
    elif "forecast_error" in settings:
        for kind in KINDS:
            design.scalars.pop(GIVEN + kind, None)
        if (
            isinstance(given, Mapping)
            and set(given) <= set(KINDS)
            and all(map(is_amount, given.values()))
        ):
            _forget(design, "trigger")
            design.scalars.update({GIVEN + kind: float(error) for kind, error in given.items()})
            rules = design.rules
            if design.given_triggers and settings.get("probabilities") is None:
                rules = replace(rules, probabilities=PROBABILITIES)
            design = replace(design, rules=rules, given_triggers=False, portfolios={})
        elif given is not None:
            problems.add(
                f"`forecast_error` is {given!r} and must give shares of capacity for wind, solar "
                "or load, such as {'wind': 0.04}."
            )
    if design.given_triggers:
        return replace(design, spreads=design.spreads or dict(SPREADS))
    if len(n.periods) > 1:  # each has a fleet of its own, so they are fitted when it is picked
        return replace(design, spreads={})
    if design.spreads and not {"forecast_error", "buyers"} & settings.keys():
        return design
    return replace(design, spreads=fit_spreads(n, design, problems))


def _means_all(n: Network, given: Any) -> bool:
    """A component or a carrier of that name comes first."""
    is_word = isinstance(given, str) and given == ALL
    return is_word and choose(n, given, SELLERS, "sellers", Problems()) == Choice()


def _rules(rules: Rules, settings: Mapping[str, Any], problems: Problems) -> Rules:
    for what in (what for what in market_wide() if what in settings):
        value, check = settings[what], SETTINGS[what].check
        assert check is not None
        if value is None or check.holds(value):
            rules = rules.changed(**{what: None if value is None else check.convert(value)})
        else:
            problems.add(f"`{what}` is {value!r} and must be {check.wanted}.")
    return rules


def _zones(n: Network, zones: Any, problems: Problems) -> str | dict[str, Any] | None:
    if zones is None or isinstance(zones, str):
        return zones
    if not isinstance(zones, Mapping | pd.Series):
        problems.add(f"`zones` must map buses to zones or name a bus column; got {zones!r}.")
        return None
    _check_buses(n, zones := by_bus(zones), "zones", problems)
    return zones


def _check_buses(n: Network, zones: Any, what: str, problems: Problems) -> None:
    named = zones if isinstance(zones, dict) else ()
    if unknown := [bus for bus in named if bus not in n.c.buses.static.index]:
        problems.add(f"`{what}` names {some(unknown)}: no bus of the network. Check the spelling.")


def _forget(design: Design, attr: str) -> None:
    design.scalars.pop(attr, None)
    for table in (design.static, design.series):
        for key in [key for key in table if key[1].startswith(attr)]:
            del table[key]


def _remember(n: Network, design: Design, attr: str, values: Mapping[Key, np.ndarray]) -> None:
    """Keep constants as static values and the rest as series."""
    for component in {c for c, _ in values}:
        own = {name: v for (c, name), v in values.items() if c == component}
        if constant := {name: float(v) for name, v in own.items() if v.ndim == 0}:
            design.static[component, attr] = pd.Series(constant)
        if varying := {name: v for name, v in own.items() if v.ndim == 1}:
            design.series[component, attr] = pd.DataFrame(varying, n.snapshots)


def _set_values(n: Network, design: Design, what: str, given: Any, problems: Problems) -> None:
    """Read a scalar, values by name, or values by name and snapshot."""
    _forget(design, what)
    if isinstance(given, xr.DataArray):
        if set(given.dims) - {"snapshot"} != {"name"}:
            problems.add(f"`{what}` has the dimensions {given.dims}. Give name, or snapshot too.")
            return
        given = given.transpose(..., "name").to_pandas()
    if isinstance(given, Real) and float(given) > -np.inf:
        design.scalars[what] = float(given)
        return
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        if given is not None:
            problems.add(f"`{what}` must be a number, or numbers by name; got {given!r}.")
        return
    values: dict[Key, np.ndarray] = {}
    unknown, seen = [], set()
    for key, value in sorted(given.items(), key=lambda item: isinstance(item[0], tuple)):
        label = f"`{what}` of {key!r}"
        if key in seen:
            problems.add(f"{label} is given twice. Keep one.")
        elif not (found := matches(n, key, SETTINGS[what].by)):
            unknown.append(key)
        elif (array := _own_values(n, as_pandas(value), label, problems)) is not None:
            values.update(dict.fromkeys(found, array))
        seen.add(key)
    if unknown:
        problems.add(
            f"`{what}` names {some(unknown)}: no {' or '.join(SETTINGS[what].by)} of the network. "
            "Check the spelling."
        )
    _remember(n, design, what, values)


def _own_values(n: Network, value: Any, label: str, problems: Problems) -> np.ndarray | None:
    """One component's value, constant or by snapshot. NaN selects the default."""
    array = number_or_series(n, value, label, problems)
    if array is None or np.isnan(array).all():
        return None
    if array.shape not in [(), (len(n.snapshots),)]:
        problems.add(f"{label} has shape {array.shape}. Give one value, or one per snapshot.")
    elif np.isneginf(array).any():
        problems.add(f"{label} holds -inf. Give a finite number.")
    else:
        return np.where(np.isnan(array), DEFAULT, array)
    return None


def _with_triggers(
    n: Network, design: Design, settings: Mapping[str, Any], problems: Problems
) -> Design:
    given, probabilities = {}, settings.get("probabilities")
    for what in ("triggers", "triggers_pu"):
        if settings.get(what) is not None:
            given[what], carried = read_triggers(n, settings[what], what, problems)
            probabilities = carried if probabilities is None else probabilities
    counts = [levels.shape[-1] for found in given.values() for levels in found.values()]
    if counts or design.given_triggers:
        count = counts[0] if counts else len(design.rules.probabilities)
        fallback = (1 / max(count, 1),) * count if counts else design.rules.probabilities
    else:
        count, fallback = None, design.rules.probabilities
    rules = replace(
        design.rules, probabilities=_probabilities(probabilities, count, fallback, problems)
    )
    portfolios = _portfolios(n, settings.get("portfolios"), problems)
    if not given and not portfolios:
        return replace(design, rules=rules)

    _forget(design, "trigger")
    levels = _by_buyer(n, given, portfolios, rules.probabilities, problems)
    for attr, own in levels.items():
        for level in range(len(rules.probabilities)):
            _remember(n, design, f"{attr}_{level + 1}", {k: v[..., level] for k, v in own.items()})
    return replace(design, rules=rules, portfolios=portfolios, given_triggers=True)


def _probabilities(
    given: Any, count: int | None, fallback: tuple[float, ...], problems: Problems
) -> tuple[float, ...]:
    values = numbers(fallback if given is None else given, "`probabilities`", problems)
    if values is None:
        return fallback
    if values.ndim != 1 or not 2 <= len(values) <= MAX_LEVELS:
        problems.add(f"There must be 2 to {MAX_LEVELS} levels of triggers; got {values.size}.")
        return (0.5, 0.5)
    if count is not None and len(values) != count:
        problems.add(f"There are {len(values)} `probabilities` for {count} levels. Give one each.")
    elif not (values > 0).all() or abs(values.sum() - 1) > 1e-6:
        problems.add(
            f"`probabilities` {values.tolist()} sum to {values.sum():.6g}. "
            "Each must be above 0, and they must sum to 1."
        )
    else:
        return tuple((values / values.sum()).tolist())
    return fallback


def _portfolios(n: Network, given: Any, problems: Problems) -> dict[str, list[Key]]:
    portfolios: dict[str, list[Key]] = {}
    if not isinstance(given, Mapping):
        if given is not None:
            problems.add(f"`portfolios` must be {{name: members}}; got {given!r}.")
        return portfolios
    for name, selection in given.items():
        choice = choose(n, selection, BUYERS, "portfolios", problems)
        members = [(c, x) for c in BUYERS for x in choice.members(n, c, "portfolios", problems)]
        taken = [key[1] for key in members if any(key in other for other in portfolios.values())]
        generators = n.c.generators.static.loc[[x for c, x in members if c == "Generator"]]
        if taken:
            problems.add(f"{some(taken)} are in more than one portfolio. Keep each in one.")
        elif matches(n, name, BUYERS):
            problems.add(f"Portfolio {name!r} has the name of a component. Give it another.")
        elif (growing := generators.index[generators["p_nom_extendable"]]).size or not members:
            problems.add(
                f"Portfolio {name!r} needs members of fixed capacity, for its joint triggers "
                f"depend on their mix. Extendable: {some(growing) or 'none, and no member'}."
            )
        else:
            portfolios[str(name)] = members
    return portfolios


def _by_buyer(
    n: Network,
    given: Mapping[str, Mapping[Any, np.ndarray]],
    portfolios: Mapping[str, list[Key]],
    probabilities: tuple[float, ...],
    problems: Problems,
) -> dict[str, dict[Key, np.ndarray]]:
    """Levels by component, under `"trigger"` in MW and under `"trigger_pu"` per unit."""
    mw: dict[Key, np.ndarray] = {}
    pu: dict[Key, np.ndarray] = {}
    joint = {}
    for what, found in given.items():
        for name, levels in found.items():
            keys = matches(n, name, BUYERS if what == "triggers" else ("Generator",))
            if levels.shape[-1] != len(probabilities):
                problems.add(
                    f"`{what}` of {name!r} has {levels.shape[-1]} levels where the market has "
                    f"{len(probabilities)}. Give every buyer the same number, 2 or more."
                )
            elif name in portfolios and what == "triggers":
                joint[name] = levels
            elif not keys:
                problems.add(
                    f"`{what}` names {name!r}, which is no generator of the network (nor, in MW, "
                    "a load or a portfolio). Check the spelling."
                )
            elif keys[0] in mw or keys[0] in pu:
                problems.add(f"{name!r} has triggers twice, in MW or per unit. Keep one set.")
            else:
                (mw if what == "triggers" else pu)[keys[0]] = levels
    for name, members in portfolios.items():
        if name not in joint:
            problems.add(
                f"Portfolio {name!r} has no triggers. Give its joint levels in `triggers`."
            )
            continue
        for key in pu.keys() & members:
            mw[key] = pu.pop(key) * n.c.generators.static.at[key[1], "p_nom"]
        own = {key: mw.get(key) for key in members}
        mw.update(share_out(n, name, joint[name], own, probabilities, problems))
    return {"trigger": mw, "trigger_pu": pu}
