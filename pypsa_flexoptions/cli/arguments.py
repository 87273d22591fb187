"""The subcommands and their flags."""

from __future__ import annotations

import json
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pypsa_flexoptions as fo
from pypsa_flexoptions.design.settings import SETTINGS, explained
from pypsa_flexoptions.products import BUILT_IN
from pypsa_flexoptions.study.designs import DESIGNS, USUAL

NAME = "pypsa-flexoptions"
# The market-wide settings that have a flag of the same name.
FLAGS = {name: own.check.flag for name, own in SETTINGS.items() if own.check and own.check.flag}
_OWN = "FILE.py:NAME for a product of your own"
_EXIT_CODES = (
    "Exit codes: 0 done, 1 a solve failed, 2 bad input, 3 some days or points lack results, "
    "130 interrupted."
)


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(NAME, description=fo.__doc__, epilog=_EXIT_CODES, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"{NAME} {version(NAME)}")
    commands = parser.add_subparsers(
        title="commands", dest="command", metavar="COMMAND", required=True
    )

    def command(name: str, text: str, usage: str) -> ArgumentParser:
        own = commands.add_parser(
            name,
            help=text,
            description=f"{text[0].upper()}{text[1:]}.",
            usage=f"%(prog)s {usage}[options]",
            epilog=_EXIT_CODES,
            allow_abbrev=False,
        )
        own.add_argument("--verbose", action="store_true", help="show PyPSA's and the solver's log")
        return own

    text = "clear a network's day-ahead market, simulate real time and settle"
    clear = command("clear", text, "NETWORK --out DIR ")
    add = clear.add_argument
    add("--out", required=True, metavar="DIR", help="where network.nc and the CSV tables go")
    text = f"one of {', '.join(BUILT_IN)}, or {_OWN}; default: the stored one, else options"
    add("--design", metavar="DESIGN", help=text)
    _add_market(clear)

    compare = command("compare", "compare market designs day by day", "NETWORK ")
    _add_study(compare)
    _add_exports(compare)
    _add_market(compare)

    run = command("run", "run the study or the sweep that a YAML file describes", "FILE ")
    run.add_argument("file", type=_path, metavar="FILE", help="such as study.yaml")
    group = run.add_argument_group("study")
    text = "keep it here; default: the file's `folder`, else one with its name beside it"
    group.add_argument("--folder", type=_path, metavar="DIR", help=text)
    _add_machines(group)
    _add_exports(run)

    text = "write a study or a sweep as HTML or CSV; by default to FOLDER/report.html"
    report = command("report", text, "FOLDER ")
    report.add_argument("folder", type=_path, metavar="FOLDER", help="that of `compare` or `run`")
    _add_exports(report)

    command("paper", "print the paper's Tables III-XII, computed and published", "")
    return parser


def _add_study(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("study")
    add = group.add_argument
    add(
        "--designs",
        nargs="+",
        default=USUAL,
        metavar="DESIGN",
        help=f"any of {', '.join(DESIGNS)}, or {_OWN}; default: {' '.join(USUAL)}",
    )
    text = "sample N courses of events, from --seed, which gives the figures an interval"
    add("--draws", type=_count, metavar="N", help=text)
    add("--keep-dispatch", action="store_true", help="keep each step's dispatch, for `to_network`")
    add("--folder", type=_path, metavar="DIR", help="keep the study here; run again to resume it")
    text = "how much of the next day each market sees; default: %(default)s"
    add("--look-ahead", type=float, default=12, metavar="HOURS", help=text)
    add("--look-ahead-step", metavar="TIME", help="such as 3h: see those hours in longer steps")
    add("--block-days", type=_count, metavar="N", help="run blocks of N days in parallel")
    _add_machines(group)


def _add_machines(group: Any) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add("--workers", type=_count, metavar="N", help="local processes; default: one per core")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, in place of local processes")


def _add_exports(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--html", metavar="FILE", help="write a self-contained report")
    add("--currency", default="", metavar="SIGN", help="for the report, such as $ or EUR")
    add("--reference", metavar="DESIGN", help="that the report explains differences against")
    add("--csv", metavar="DIR", help="write the study's tables")


def _add_market(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("network").add_argument
    add(
        "network",
        metavar="NETWORK",
        help="a PyPSA file or CSV folder, an RTS-GMLC clone, rts-gmlc, or demo",
    )
    add(
        "--start",
        metavar="DATE",
        help="the first day, or its number; `clear` takes it for RTS-GMLC alone",
    )
    add("--days", type=_count, metavar="N", help="how many days; default: all, or 3 of the demo")
    add("--period", type=int, metavar="YEAR", help="the investment period, if there are several")
    add("--scenario", metavar="NAME", help="one of PyPSA's scenarios, if there are any")
    add(
        "--operating-limits",
        nargs="?",
        const=True,
        metavar="TABLE",
        help="give thermal plants commitment and ramp limits by carrier, from a file or from "
        "pypsa-eur-2026; default: PyPSA-Eur's earlier figures",
    )
    add("--cost-curves", action="store_true", help="RTS-GMLC: the units' true heat-rate curves")
    add("--reserves", action="store_true", help="RTS-GMLC: its spinning and regulation reserves")
    add("--portfolio", action="store_true", help="RTS-GMLC: the wind farms buy together")

    group = parser.add_argument_group("market", "What is not given stays as the network stores it.")
    add = group.add_mutually_exclusive_group().add_argument
    add("--triggers", metavar="FILE", help="the buyers' levels in MW")
    add("--triggers-pu", metavar="FILE", help="the same per unit of p_nom")
    add(
        "--forecast-error",
        type=_option,
        nargs="+",
        metavar="KIND=SHARE",
        help="the error to assume, such as wind=0.04 solar=0.03 of capacity, load=0.02 of the peak",
    )
    add = group.add_argument
    for name, form in FLAGS.items():
        form = {"action": BooleanOptionalAction} if form.get("type") is bool else form
        add(f"--{name.replace('_', '-')}", help=explained(name).replace("%", "%%"), **form)
    add("--sellers", nargs="+", metavar="NAME", help="names or carriers, or `all` that can move")
    add("--offers", metavar="FILE", help="strikes, ramps and scarcity costs")
    add(
        "--actuals",
        metavar="FILE",
        help="what was really available in MW, `sample` to draw it from the forecasts, or `levels` "
        "for one case per trigger level; default: the network's `actual` series, else levels",
    )
    add("--cases", type=_count, metavar="N", help="of `--actuals sample`; default: 1")
    add("--seed", type=int, metavar="N", help="of sampled actuals and outages; default: 0")
    add("--deliverability", action=BooleanOptionalAction, help="keep flow limits at every level")
    text = "of the crossing branches, that bidding zones may trade; default: 0.7"
    add("--transfer-capacities", type=float, metavar="SHARE", help=text)

    add = parser.add_argument_group(
        "rolling real time", "Any of these makes real time roll."
    ).add_argument
    add("--step", metavar="TIME", help="such as 5min; default: as fine as the actuals")
    add("--step-look-ahead", metavar="TIME", help="how far each step looks; default: 1h")
    add("--step-forecast", choices=("persistence", "perfect"), help="what it expects there")
    add("--step-margin", type=float, metavar="X", help="on that, in standard deviations")
    add("--start-up-time", metavar="TIME", help="of fast starts; default: 10min")
    add(
        "--intraday",
        type=_pair,
        nargs="*",
        metavar="NAME=TIME",
        help="start slow units at their notice, such as CCGT=3h; default: their column `notice`",
    )
    add(
        "--outages",
        metavar="FILE",
        help="1 from the time that a unit is out and 0 from its return, or `sample`",
    )

    add = parser.add_argument_group("solving").add_argument
    add(
        "--commitment",
        choices=("exact", "rounded", "linearized"),
        help="integer, rounded from the relaxation, or relaxed; default: as stored, else exact",
    )
    add("--solver", default="highs", metavar="NAME", help="default: %(default)s")
    add(
        "--solver-option",
        type=_option,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="such as mip_rel_gap=0.005; may be repeated",
    )

    add = parser.add_argument_group("reading files", "For what a file leaves open.").add_argument
    add("--dayfirst", action=BooleanOptionalAction, help="whether 01/02/2030 is in February")
    add("--timezone", metavar="ZONE", help="the zone of the network's snapshots, such as UTC")
    add("--file-timezone", metavar="ZONE", help="the zone of a file's times, if it is another")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="of text files, such as cp1250")
    add("--sheet", metavar="NAME", help="the sheet to read in workbooks, or its place from 0")

    add = parser.add_argument_group("picking from the file of --actuals").add_argument
    text = "the columns to read, each with its new heading if it needs one"
    add("--columns", type=_pair, nargs="+", metavar="HEADING[=NEW]", help=text)
    add("--rows", type=_pair, nargs="+", metavar="HEADING=VALUE", help="the rows to read")
    add("--name", metavar="NAME", help="the buyer that a file without names is about")


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number, 1 or more")
    return int(text)


def _pair(text: str) -> tuple[str, str]:
    left, _, right = text.rpartition("=")
    return left or right, right


def _option(text: str) -> tuple[str, Any]:
    key, _, value = text.partition("=")
    if not key or not value:
        raise ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    try:
        return key, json.loads(value.lower())  # a number, true or false
    except ValueError:
        return key, value
