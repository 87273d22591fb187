"""The `pypsa-flexoptions` command. Results go to stdout, and everything else to stderr."""

from __future__ import annotations

import json
import logging
import shutil
import sys
import warnings
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

import pypsa_flexoptions as fo
from pypsa_flexoptions.clearing.api import log_choices, prepare, stored_or_default
from pypsa_flexoptions.clearing.hook import arm
from pypsa_flexoptions.errors import InputError, SolveError
from pypsa_flexoptions.inputs.design import store_design
from pypsa_flexoptions.inputs.market import Market
from pypsa_flexoptions.inputs.selection import BUYERS, SELLERS
from pypsa_flexoptions.inputs.settings import OPTIONS, RESERVES
from pypsa_flexoptions.output.files import check_output, staged
from pypsa_flexoptions.output.tables import write_tables
from pypsa_flexoptions.report import paper
from pypsa_flexoptions.report.page import summary_text, write_report
from pypsa_flexoptions.solving.solvers import SolverChoice
from pypsa_flexoptions.study.designs import KINDS, SHORTHANDS
from pypsa_flexoptions.study.results import Study

OK, SOLVE_FAILED, BAD_INPUT, DAYS_FAILED, INTERRUPTED = 0, 1, 2, 3, 130

_NAME = "pypsa-flexoptions"
_EXIT_CODES = "Exit codes: 0 done, 1 a solve failed, 2 bad input, 3 some days of a study failed."
_READING = ("dayfirst", "timezone", "file_timezone", "decimal", "encoding", "sheet")
_REAL_TIME = ("cost", "prices", "dispatch", "unserved", "curtailed", "dumped")


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        with _logging(args.verbose):
            return args.run(args)
    except KeyboardInterrupt:
        _say("Interrupted.")
        return INTERRUPTED
    except (ValueError, OSError, SolveError) as error:
        _say(f"{_NAME}: error: {error}")
        return SOLVE_FAILED if isinstance(error, SolveError) else BAD_INPUT
    except Exception as error:
        if args.verbose:
            raise
        _say(f"{_NAME}: unexpected error: {error!r}. Run it with --verbose for the traceback.")
        return SOLVE_FAILED


# Commands


def _clear(args: Namespace) -> int:
    out = check_output(args.out, folder=True)
    n = _network(args)
    market = _apply_design(n, args, args.design)
    log_choices(n, stored_or_default(n), market)
    actuals, options = _actuals(n, market, args), dict(args.solver_option)
    silent = SolverChoice.silent(args.solver, options).keywords
    status, condition = n.optimize(
        solver_name=args.solver,
        solver_options=options if args.verbose else dict(silent),
        linearized_unit_commitment=args.commitment == "linearized",
        include_objective_constant=False,
        progress=args.verbose,
    )
    if status != "ok":
        raise SolveError(f"The day-ahead market could not be solved: {condition}.")
    day_ahead = fo.results(n)
    real_time = fo.simulate_real_time(n, actuals, solver_name=args.solver, solver_options=options)
    settlement = fo.settle(n, real_time)
    tables = {f"day_ahead_{name}": table for name, table in vars(day_ahead).items()}
    tables |= {f"real_time_{name}": getattr(real_time, name) for name in _REAL_TIME}
    with staged(out) as scratch:
        n.export_to_netcdf(scratch / "network.nc")
        write_tables(tables, scratch)
        settlement.to_csv(scratch)
    print(f"Cleared {day_ahead.design}. Expected cost: {real_time.expected_cost:,.2f}")
    _say(f"Wrote network.nc and the tables to {out}.")
    return OK


def _compare(args: Namespace) -> int:
    _check_exports(args)
    if len(set(args.designs)) < len(args.designs):
        raise InputError("--designs names a design twice.")
    n = _network(args)
    actuals = _actuals(n, _apply_design(n, args), args)
    with _removed_on_failure(args.folder):
        study = fo.compare(
            n,
            args.designs,
            actuals,
            folder=args.folder,
            look_ahead=args.look_ahead,
            linearized_unit_commitment=args.commitment == "linearized",
            solver_name=args.solver,
            solver_options=dict(args.solver_option),
            block_days=args.block_days,
            workers=args.workers,
            client=args.scheduler,
            progress=sys.stderr.isatty(),
        )
        if not study.summary["days"].any():
            design, _, _, reason = study.failed.iloc[0]
            raise SolveError(f"No day was solved by every design. Under {design}: {reason}")
    return _export(study, args)


def _report(args: Namespace) -> int:
    if args.html is None and args.csv is None:
        args.html = args.folder / "report.html"
    study = fo.open_study(args.folder)
    _check_exports(args)
    return _export(study, args)


def _paper(args: Namespace) -> int:
    _say("Solving the six fleets of Spyrou et al. (2025) under both designs.")
    print(paper.as_text(paper.side_by_side(paper.run_fleets(), paper.run_tie_breaks())))
    return OK


# Inputs


def _network(args: Namespace) -> pypsa.Network:
    source, days = Path(args.network).expanduser(), {} if args.days is None else {"days": args.days}
    demo = args.network == "demo"
    if not demo and any((root / "SourceData").is_dir() for root in (source, source / "RTS_Data")):
        return fo.examples.rts_gmlc(source, args.start, args.days, portfolio=args.portfolio)
    if not demo and not source.exists():
        raise InputError(f"{source} does not exist. Give a network, an RTS-GMLC clone or `demo`.")
    if args.start or args.portfolio or (days and not demo):
        raise InputError("--start, --days and --portfolio need RTS-GMLC; the demo takes --days.")
    if demo:
        if args.commitment is None:
            args.commitment = "linearized"
            _say("The demo uses linearised unit commitment, for speed; --commitment changes that.")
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


def _apply_design(n: pypsa.Network, args: Namespace, kind: str | None = None) -> Market:
    """Put the flags on top of the design that the network stores, and store the result."""
    stored = stored_or_default(n)
    settings: dict[str, Any] = {
        "deliverability": args.deliverability,
        "virtual_rounds": args.virtual_rounds,
        "commitment": None if args.commitment == "linearized" else args.commitment,
    }
    names = [name for c in {*BUYERS, *SELLERS} for name in n.c[c].static.index]
    if path := args.triggers or args.triggers_pu:
        triggers = _read(path, "triggers", [*names, *stored.portfolios], args, not args.triggers)
        settings["triggers" if args.triggers else "triggers_pu"] = triggers
        named = triggers.get_index("name")
        settings["portfolios"] = {k: v for k, v in stored.portfolios.items() if k in named}
    if args.offers:
        settings |= _read(args.offers, "offers", names, args)
    given = {key: value for key, value in settings.items() if value is not None}
    design, market = prepare(n, stored, kind or stored.rules.kind, given)
    store_design(n, design)
    arm(n)
    return market


def _actuals(n: pypsa.Network, market: Market, args: Namespace) -> pd.DataFrame | None:
    buyers = market.buyers
    if args.actuals == "levels":
        return None
    if args.actuals:
        return _read(args.actuals, "series", list(buyers.labels), args)
    stored = {
        label: table[name]
        for label, component, name in zip(buyers.labels, buyers.component, buyers.name, strict=True)
        if name in (table := n.c[component].dynamic.get("actual", ()))
    }
    if not stored:
        return None
    _say("Real time uses the network's `actual` series; --actuals changes that.")
    return pd.DataFrame(stored)


def _read(path: str, kind: Any, names: list[str], args: Namespace, per_unit: bool = False) -> Any:
    settings = {key: getattr(args, key) for key in _READING}
    return fo.read_table(path, kind, names=names, per_unit=per_unit, **settings)


# Outputs


def _check_exports(args: Namespace) -> None:
    """Before a long run, not after it."""
    for path, folder in ((args.html, False), (args.csv, True)):
        if path is not None:
            check_output(path, folder=folder)


def _export(study: Study, args: Namespace) -> int:
    print(summary_text(study).to_string())
    print(f"\nReference: {study.reference}. Days: {study.summary['days'].iloc[0]}.")
    if args.html:
        write_report(study, args.html)
        _say(f"Wrote {args.html}.")
    if args.csv:
        study.to_csv(args.csv)
        _say(f"Wrote the tables to {args.csv}.")
    if study.failed.empty:
        return OK
    design, _, day, reason = study.failed.astype(str).iloc[0]
    count = f"{study.failed['day'].nunique()} of {len(study.days)}"
    _say(f"{count} days failed. The first is {day}, under {design}: {reason}")
    return DAYS_FAILED


@contextmanager
def _removed_on_failure(folder: Path | None) -> Iterator[None]:
    """A new study folder outlives an interruption, to be resumed, but not a run that is no use."""
    new = folder is not None and not folder.exists()
    try:
        yield
    except (InputError, SolveError, OSError) as error:
        resumable = isinstance(error, OSError) and folder and any(folder.glob("*.nc"))
        if folder and new and not resumable:
            shutil.rmtree(folder, ignore_errors=True)
        raise


def _say(message: str) -> None:
    print(message, file=sys.stderr)


@contextmanager
def _logging(verbose: bool) -> Iterator[None]:
    """Show this package's warnings alone, or with `verbose` everybody's remarks."""
    root, handler = logging.getLogger(), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(levelname)s: %(message)s"))
    level = root.level
    root.addHandler(handler)
    root.setLevel(logging.INFO if verbose else logging.WARNING)
    try:
        with warnings.catch_warnings():
            if not verbose:
                handler.addFilter(logging.Filter(fo.__name__))
                warnings.simplefilter("ignore")
            yield
    finally:
        root.removeHandler(handler)
        root.setLevel(level)


# Arguments


def _parser() -> ArgumentParser:
    parser = ArgumentParser(_NAME, description=fo.__doc__, epilog=_EXIT_CODES, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"{_NAME} {version(_NAME)}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, run: object, text: str, usage: str) -> ArgumentParser:
        own = commands.add_parser(
            name,
            help=text,
            description=f"{text[0].upper()}{text[1:]}.",
            usage=f"%(prog)s {usage}[options]",
            epilog=_EXIT_CODES,
            allow_abbrev=False,
        )
        own.add_argument("--verbose", action="store_true", help="show PyPSA's and the solver's log")
        own.set_defaults(run=run)
        return own

    text = "clear a network's day-ahead market, simulate real time and settle"
    clear = command("clear", _clear, text, "NETWORK --out DIR ")
    add = clear.add_argument
    add("--out", required=True, metavar="DIR", help="where network.nc and the CSV tables go")
    add("--design", choices=(OPTIONS, RESERVES), help="default: the stored one, else options")
    _add_market(clear)

    compare = command("compare", _compare, "compare market designs day by day", "NETWORK ")
    _add_study(compare)
    _add_exports(compare)
    _add_market(compare)

    text = "write a finished study as HTML or CSV; by default to FOLDER/report.html"
    report = command("report", _report, text, "FOLDER ")
    report.add_argument("folder", type=_path, metavar="FOLDER", help="that of `compare --folder`")
    _add_exports(report)

    command("paper", _paper, "print the paper's Tables III-XII, computed and published", "")
    return parser


def _add_study(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("study")
    add = group.add_argument
    add(
        "--designs",
        nargs="+",
        choices=(*KINDS, *SHORTHANDS),
        default=KINDS,
        metavar="DESIGN",
        help="any of %(choices)s; default: the first four",
    )
    add("--folder", type=_path, metavar="DIR", help="keep the study here; run again to resume it")
    text = "how much of the next day each market sees; default: %(default)s"
    add("--look-ahead", type=float, default=12, metavar="HOURS", help=text)
    add("--block-days", type=_count, metavar="N", help="run blocks of N days in parallel")
    add = group.add_mutually_exclusive_group().add_argument
    add("--workers", type=_count, metavar="N", help="local processes; default: one per core")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, in place of local processes")


def _add_exports(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--html", metavar="FILE", help="write a self-contained report")
    add("--csv", metavar="DIR", help="write the study's tables")


def _add_market(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("network").add_argument
    add("network", metavar="NETWORK", help="a PyPSA file or CSV folder, an RTS-GMLC clone, or demo")
    add("--start", metavar="DATE", help="RTS-GMLC: the first day; default: 2020-01-01")
    add("--days", type=_count, metavar="N", help="RTS-GMLC (default: all) and demo (default: 3)")
    add("--portfolio", action="store_true", help="RTS-GMLC: the wind farms buy together")

    group = parser.add_argument_group("market", "What is not given stays as the network stores it.")
    add = group.add_mutually_exclusive_group().add_argument
    add("--triggers", metavar="FILE", help="the buyers' levels in MW")
    add("--triggers-pu", metavar="FILE", help="the same per unit of p_nom")
    add = group.add_argument
    add("--offers", metavar="FILE", help="strikes, ramps and scarcity costs")
    add(
        "--actuals",
        metavar="FILE",
        help="what was really available in MW, or the word `levels` for one case per trigger "
        "level; default: the network's `actual` series, else levels",
    )
    add("--deliverability", action=BooleanOptionalAction, help="keep flow limits at every level")
    add("--virtual-rounds", type=_count, metavar="N", help="reserves: the most bisection rounds")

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
    add("--sheet", metavar="NAME", help="the sheet to read in workbooks")


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number, 1 or more")
    return int(text)


def _option(text: str) -> tuple[str, Any]:
    key, _, value = text.partition("=")
    if not key or not value:
        raise ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    try:
        return key, json.loads(value.lower())  # a number, true or false
    except ValueError:
        return key, value
