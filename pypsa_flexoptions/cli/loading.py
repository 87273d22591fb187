"""The network, design and actuals that the flags name."""

from __future__ import annotations

import re
import runpy
import sys
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

import pypsa_flexoptions as fo
from pypsa_flexoptions.cli.arguments import FLAGS
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.design.products import as_product
from pypsa_flexoptions.design.selection import BUYERS, SELLERS
from pypsa_flexoptions.design.settings import ALL
from pypsa_flexoptions.errors import InputError, naming_flags, some
from pypsa_flexoptions.plugin.api import prepare, stored_or_default
from pypsa_flexoptions.plugin.hook import arm
from pypsa_flexoptions.plugin.stored_design import has_design, store_design
from pypsa_flexoptions.products import Product
from pypsa_flexoptions.study.chunks import Calendar
from pypsa_flexoptions.system.kinds import runs_in_fractions
from pypsa_flexoptions.system.periods import in_its_period
from pypsa_flexoptions.system.picking import picked

_READING = ("dayfirst", "timezone", "file_timezone", "decimal", "encoding", "sheet")
_ROLLING = {  # flag: the setting of `RollingDispatch`
    "step": "step",
    "step_look_ahead": "look_ahead",
    "step_forecast": "forecast",
    "step_margin": "margin",
    "start_up_time": "start_up_time",
    "outages": "outages",
    "intraday": "intraday",
}


def say(message: str) -> None:
    print(message, file=sys.stderr)


def load_network(args: Namespace, added: Mapping[str, Any] | None = None) -> pypsa.Network:
    """`added` has the keywords of `n.add` for further units, by component and name."""
    n = picked(_open_network(args), args.period, args.scenario)
    _add(n, added or {})
    if limits := args.operating_limits:
        changed = fo.add_operating_limits(n, None if limits is True else limits)
        say(f"{len(changed)} plants got operating limits.")
    if args.commitment is None and runs_in_fractions(n):
        args.commitment = "linearized"
        say(
            "A plant may stand for a fleet, so commitment is linearised; --commitment changes that."
        )
    return n


def _add(n: pypsa.Network, added: Mapping[str, Any]) -> None:
    for component in sorted(added, key=lambda component: component != "Bus"):
        for name, given in (added[component] or {}).items():
            own = {attr: value for attr, value in (given or {}).items() if value is not None}
            needed = n.c[component].static.filter(regex="^bus[01]?$")
            ends = [*needed, *(attr for attr in own if attr.startswith("bus"))]
            buses = {end: str(own.get(end)) for end in ends}
            if str(name) in n.c[component].static.index:
                raise InputError(
                    f"The network has a {component} {name!r} already. Add another name."
                )
            if unknown := [end for end, bus in buses.items() if bus not in n.c.buses.static.index]:
                raise InputError(
                    f"The `{unknown[0]}` of the added {component} {name!r} must be one of "
                    f"{some(n.c.buses.static.index, 10)}."
                )
            if "carrier" in own and str(own["carrier"]) not in n.c.carriers.static.index:
                n.add("Carrier", str(own["carrier"]))
            own |= buses
            n.add(component, str(name), **own)


def _open_network(args: Namespace) -> pypsa.Network:
    source, demo = Path(args.network).expanduser(), args.network == "demo"
    if _is_rts(args):
        return fo.examples.rts_gmlc(
            _clone(args),
            args.start,
            args.days,
            portfolio=args.portfolio,
            cost_curves=args.cost_curves,
            reserves=args.reserves,
        )
    if not demo and not source.exists():
        raise InputError(
            f"{source} does not exist. Give a network, an RTS-GMLC clone, `rts-gmlc` or `demo`."
        )
    days = {"days": args.days} if args.days and demo and not args.start else {}
    if args.portfolio or args.cost_curves or args.reserves:
        raise InputError("--reserves, --portfolio and --cost-curves need RTS-GMLC.")
    if args.command == "clear" and (args.start or args.days) and not days:
        raise InputError(
            "With `clear`, --start and --days need RTS-GMLC. `compare` takes them for any network."
        )
    if demo:
        if args.commitment is None:
            args.commitment = "linearized"
            say("The demo uses linearised unit commitment, for speed; --commitment changes that.")
        return fo.examples.demo(committable=True, **days)
    try:
        with pypsa.option_context("general.allow_network_requests", False):
            n = pypsa.Network(source)
    except Exception as error:  # each of PyPSA's readers has errors of its own
        reason = str(error).partition("\n")[0]
        raise InputError(f"{source} cannot be read as a PyPSA network: {reason}") from error
    if n.c.buses.static.empty:
        raise InputError(f"{source} holds no PyPSA network: it has no buses.")
    return n


def _clone(args: Namespace) -> Path | None:
    source = Path(args.network).expanduser()
    return source if source.exists() else None


def _is_rts(args: Namespace) -> bool:
    source = Path(args.network).expanduser()
    packaged = args.network == "rts-gmlc" and not source.exists()
    cloned = any((root / "SourceData").is_dir() for root in (source, source / "RTS_Data"))
    return args.network != "demo" and (packaged or cloned)


def study_keywords(n: pypsa.Network, market: Market, args: Namespace) -> dict[str, Any]:
    """Those of `compare` that say what is studied, but for the designs."""
    if args.draws and _given(args, "actuals", "cases", "columns", "rows", "name"):
        raise InputError("--draws samples the actuals, so give either --draws or --actuals.")
    return {
        "actuals": None if args.draws else load_actuals(n, market, args),
        "draws": args.draws,
        "seed": (args.seed or 0) if args.draws else 0,
        "snapshots": _chosen_snapshots(market, args),
        "real_time": load_real_time(n, args),
        "keep_dispatch": args.keep_dispatch,
        "look_ahead": args.look_ahead,
        "look_ahead_step": args.look_ahead_step,
        "linearized_unit_commitment": args.commitment == "linearized",
        "solver_name": args.solver,
        "solver_options": dict(args.solver_option),
        "block_days": args.block_days,
    }


def _chosen_snapshots(market: Market, args: Namespace) -> pd.Index | None:
    """Those of --start and --days. RTS-GMLC is read for these days alone."""
    if _is_rts(args) or not (args.start or args.days):
        return None
    snapshots, days = market.snapshots, Calendar.of(market.system, None)
    dated = isinstance(snapshots, pd.DatetimeIndex)
    labels = snapshots[days.start].normalize() if dated else pd.RangeIndex(1, len(days) + 1)
    shown = labels.astype(str)
    try:
        first = labels.get_loc((pd.Timestamp if dated else int)(args.start)) if args.start else 0
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"--start is {args.start!r}. Give a day from {shown[0]} to {shown[-1]}."
        ) from None
    if (count := args.days or len(days) - first) > len(days) - first:
        raise InputError(
            f"--days is {count}, and the network has {len(days) - first} from {shown[first]} on."
        )
    return snapshots[days.start[first] : days.end[first + count - 1]]


def load_design(text: str) -> str | Product:
    """A built-in design's name as it is, or the product that `FILE.py:NAME` defines."""
    if not (found := re.fullmatch(r"(.+\.py)(?::(\w+))?", text)):
        return text
    path = Path(found[1]).expanduser()
    if not path.is_file():
        raise InputError(f"{path} does not exist.")
    names = runpy.run_path(str(path), run_name=f"<{path.stem}>")
    defined = {
        name: value
        for name, value in names.items()
        if issubclass(value if isinstance(value, type) else type(value), Product)
        and (not isinstance(value, type) or value.__module__ == names["__name__"])
    }
    if (name := found[2] or next(iter(defined), None)) not in defined or not (
        found[2] or len(defined) == 1
    ):
        raise InputError(
            f"{path} defines the products {some(defined) or '(none)'}. Name one as {found[1]}:NAME."
        )
    return defined[name]() if isinstance(defined[name], type) else defined[name]


@in_its_period
def apply_design(
    n: pypsa.Network,
    args: Namespace,
    product: str | Product | None = None,
    further: Mapping[str, Any] | None = None,
) -> Market:
    """Put the flags and `further` settings on top of the stored design, and store the result."""
    stored = stored_or_default(n)
    settings: dict[str, Any] = {
        "sellers": ALL if args.sellers == [ALL] else args.sellers,
        "deliverability": args.deliverability,
        "transfer_capacities": args.transfer_capacities,
        **{name: getattr(args, name) for name in FLAGS},
        "forecast_error": args.forecast_error and dict(args.forecast_error),
        "commitment": None if args.commitment == "linearized" else args.commitment,
    }
    names = [name for c in {*BUYERS, *SELLERS} for name in n.c[c].static.index]
    if path := args.triggers or args.triggers_pu:
        triggers = _read(
            path, "triggers", [*names, *stored.portfolios], args, per_unit=not args.triggers
        )
        if "probability" not in triggers.coords:
            kept = stored.rules.probabilities if has_design(n) else ()
            settings["probabilities"] = _probabilities(kept, triggers.sizes["level"])
        settings["triggers" if args.triggers else "triggers_pu"] = triggers
        named = triggers.get_index("name")
        settings["portfolios"] = {k: v for k, v in stored.portfolios.items() if k in named}
    if args.offers:
        settings |= _read(args.offers, "offers", names, args)
    given = {key: value for key, value in settings.items() if value is not None}
    product = stored.rules.product if product is None else as_product(product)
    design, market = prepare(n, stored, product, {**given, **(further or {})})
    store_design(n, design)
    arm(n, design.rules.product)
    return market


def _probabilities(stored: tuple[float, ...], count: int) -> tuple[float, ...] | None:
    """For a file of triggers that has none."""
    if len(stored) == count:
        say(f"The triggers have no probabilities, so the stored ones are kept: {some(stored)}.")
        return stored
    say("The triggers have no `probability` column, so the levels' probabilities are equal.")
    return None


@in_its_period
def load_actuals(n: pypsa.Network, market: Market, args: Namespace) -> pd.DataFrame | None:
    buyers = market.buyers
    draws = _given(args, "cases", "seed")
    if args.actuals != "sample" and draws.keys() - (
        {"seed"} if args.outages == "sample" else set()
    ):
        raise InputError(
            "--cases and --seed need `--actuals sample`. --seed also goes with --draws."
        )
    if _given(args, "columns", "rows", "name") and args.actuals in (None, "levels", "sample"):
        raise InputError("--columns, --rows and --name need a file of --actuals.")
    if args.actuals == "levels":
        return None
    if args.actuals == "sample":
        return fo.sample_actuals(n, **draws, step=args.step)
    if args.actuals:
        values: dict[str, list[str]] = {}
        for heading, value in args.rows or ():
            values.setdefault(heading, []).append(value)
        picks = {
            "columns": args.columns and dict(args.columns),
            "rows": values or None,
            "name": args.name,
        }
        # A gap is refused later, if it lies in the snapshots that are used.
        return _read(args.actuals, "series", list(buyers.labels), args, gaps=True, **picks)
    if _is_rts(args) and _given(args, *_ROLLING):
        say("Real time uses the data's five-minute series; --actuals changes that.")
        return fo.examples.rts_gmlc_actuals(_clone(args), args.start, args.days)
    stored = {
        label: table[name]
        for label, component, name in zip(buyers.labels, buyers.component, buyers.name, strict=True)
        if name in (table := n.c[component].dynamic.get("actual", ()))
    }
    if not stored:
        return None
    say("Real time uses the network's `actual` series; --actuals changes that.")
    return pd.DataFrame(stored)


def load_real_time(n: pypsa.Network, args: Namespace) -> fo.RollingDispatch | None:
    settings = {_ROLLING[flag]: value for flag, value in _given(args, *_ROLLING).items()}
    if args.intraday is not None:
        settings["intraday"] = dict(args.intraday) or True
    if args.outages not in (None, "sample"):
        names = [*n.c.generators.static.index, *n.c.links.static.index]
        settings["outages"] = _read(args.outages, "series", names, args)
    return fo.RollingDispatch(**settings, seed=args.seed or 0) if settings else None


def _given(args: Namespace, *keys: str) -> dict[str, Any]:
    return {key: value for key in keys if (value := getattr(args, key)) is not None}


def _read(path: str, kind: Any, names: list[str], args: Namespace, **settings: Any) -> Any:
    settings |= {key: getattr(args, key) for key in _READING}
    with naming_flags({*settings, "triggers", "triggers_pu"} - {"gaps", "per_unit"}):
        return fo.read_table(path, kind, names=names, **settings)
