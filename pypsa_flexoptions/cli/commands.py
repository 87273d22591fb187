"""What each subcommand does. Each returns its exit code."""

from __future__ import annotations

import shutil
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

import pypsa_flexoptions as fo
from pypsa_flexoptions.cli.loading import (
    apply_design,
    load_actuals,
    load_design,
    load_network,
    load_real_time,
    say,
    study_keywords,
)
from pypsa_flexoptions.cli.making import Maker
from pypsa_flexoptions.cli.study_file import StudyFile
from pypsa_flexoptions.errors import InputError, SolveError, each_warning_once
from pypsa_flexoptions.output.files import check_output, staged, write_network
from pypsa_flexoptions.output.tables import absent_files, write_tables
from pypsa_flexoptions.plugin.api import stored_or_default
from pypsa_flexoptions.plugin.remarks import log_choices
from pypsa_flexoptions.plugin.results import Results
from pypsa_flexoptions.report import paper
from pypsa_flexoptions.report.page import write_report
from pypsa_flexoptions.report.sweep_page import sweep_text
from pypsa_flexoptions.report.tables import checks_text, summary_text
from pypsa_flexoptions.solving.solvers import SolverChoice
from pypsa_flexoptions.study.folder import SWEEP_MANIFEST, FolderInUse, has_chunks
from pypsa_flexoptions.study.results import Study
from pypsa_flexoptions.sweeps.results import Sweep
from pypsa_flexoptions.system.buyers import Buyers
from pypsa_flexoptions.system.periods import in_its_period

OK, SOLVE_FAILED, BAD_INPUT, DAYS_FAILED, INTERRUPTED = 0, 1, 2, 3, 130
_REAL_TIME = ("cost", "prices", "dispatch", "unserved", "curtailed", "dumped")


def clear(args: Namespace) -> int:
    out = check_output(args.out, folder=True)
    n = load_network(args)
    market = apply_design(n, args, args.design and load_design(args.design))
    in_its_period(log_choices)(n, in_its_period(stored_or_default)(n), market)
    actuals, options = load_actuals(n, market, args), dict(args.solver_option)
    rolling = load_real_time(n, args)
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
    real_time = fo.simulate_real_time(
        n, actuals, real_time=rolling, solver_name=args.solver, solver_options=options
    )
    settlement = fo.settle(n, real_time)
    tables = {f"day_ahead_{name}": table for name, table in vars(day_ahead).items()}
    tables |= {f"real_time_{name}": getattr(real_time, name) for name in _REAL_TIME}
    tables |= settlement._tables
    tables["triggers"] = _as_input(day_ahead, market.buyers)
    with staged(out, absent_files(tables)) as scratch:
        write_network(n, scratch / "network.nc")
        write_tables(tables, scratch)
    print(f"Cleared {day_ahead.design}. Expected cost: {real_time.expected_cost:,.2f}")
    say(f"Wrote network.nc and the tables to {out}.")
    return OK


def _as_input(day_ahead: Results, buyers: Buyers) -> pd.DataFrame:
    """The triggers as `--triggers` reads them: with probabilities, and a load's as consumption."""
    wide, levels = day_ahead.triggers, day_ahead.probabilities
    names = wide.columns.unique("name")
    values = wide.to_numpy().reshape(len(wide), len(names), len(levels))
    is_load = np.bincount(buyers.accounts()[0], ~buyers.is_load) == 0
    values = np.where(is_load[:, None], -values[..., ::-1], values).swapaxes(1, 2)
    rows = pd.MultiIndex.from_product([wide.index, levels.index], names=["snapshot", "level"])
    table = pd.DataFrame(values.reshape(len(rows), -1), rows, list(names))
    table.insert(0, "probability", np.tile(levels, len(wide)))
    return table


def compare(args: Namespace) -> int:
    _check_exports(args)
    if len(set(args.designs)) < len(args.designs):
        raise InputError("--designs names a design twice.")
    bidder: Any = {"virtual_bidder": True} if args.virtual_bidder else {}
    designs = [fo.MarketDesign(load_design(text), **bidder) for text in args.designs]
    _check_reference(args, [design.name for design in designs])
    n = load_network(args)
    keywords = study_keywords(n, apply_design(n, args), args)
    return _export(_compared(n, keywords | {"designs": designs}, args), args)


def run(args: Namespace) -> int:
    file = StudyFile.read(args.file)
    args.folder = args.folder or Path(file.beside(file.outputs.get("folder", args.file.stem)))
    args.currency = args.currency or file.outputs.get("currency", "")
    args.reference = args.reference or file.outputs.get("reference")
    _check_reference(args, list(file.content["designs"]))
    _check_exports(args)
    _report_by_default(args)
    make = Maker(file)
    with each_warning_once():
        make.check_every_point()
        if not file.grid:
            return _export(_compared(*make(), args), args)
        machines = {"workers": args.workers, "client": args.scheduler}
        try:
            result = fo.sweep(make, file.grid, folder=args.folder, **machines)
        except fo.NoResultsError as error:
            raise SolveError(str(error)) from error
    return _export(result, args)


def report(args: Namespace) -> int:
    _report_by_default(args)
    is_sweep = (args.folder / SWEEP_MANIFEST).exists()
    result = fo.open_sweep(args.folder) if is_sweep else fo.open_study(args.folder)
    _check_exports(args)
    return _export(result, args)


def reproduce_paper(args: Namespace) -> int:
    say("Solving the six fleets of Spyrou et al. (2025) under both designs.")
    print(paper.as_text(paper.side_by_side(paper.run_fleets(), paper.run_tie_breaks())))
    return OK


def _check_exports(args: Namespace) -> None:
    """Before a long run, not after it."""
    for path, folder in ((args.html, False), (args.csv, True)):
        if path is not None:
            check_output(path, folder=folder)


def _check_reference(args: Namespace, names: list[str]) -> None:
    if args.reference not in (None, *names):
        raise InputError(f"--reference is {args.reference!r}. Choose from {', '.join(names)}.")


def _report_by_default(args: Namespace) -> None:
    if args.html is None and args.csv is None:
        args.html = args.folder / "report.html"


def _compared(n: Network, keywords: dict[str, Any], args: Namespace) -> Study:
    machines = {"workers": args.workers, "client": args.scheduler}
    with _removed_on_failure(args.folder):
        study = fo.compare(n, folder=args.folder, **keywords, **machines)
        if not study.summary["days"].any():
            design, _, _, reason = study.failed.iloc[0]
            raise SolveError(f"No day was solved by every design. Under {design}: {reason}")
    return study


def _export(result: Study | Sweep, args: Namespace) -> int:
    if isinstance(result, Sweep):
        print(sweep_text(result, args.reference))
    else:
        print(summary_text(result).to_string())
        print(f"\nReference: {result.reference}. Days: {result.summary['days'].iloc[0]}.")
        print(checks_text(result))
    if args.html:
        write_report(result, args.html, currency=args.currency, reference=args.reference)
        say(f"Wrote {args.html}.")
    if args.csv:
        result.to_csv(args.csv)
        say(f"Wrote the tables to {args.csv}.")
    if isinstance(result, Sweep):
        return OK if result._is_whole else DAYS_FAILED
    return _exit_code(result)


def _exit_code(study: Study) -> int:
    if study.failed.empty:
        return DAYS_FAILED if study._unfinished else OK
    design, _, day, reason = study.failed.astype(str).iloc[0]
    count = f"{study.failed['day'].nunique()} of {len(study.days)}"
    say(f"{count} days failed. The first is {day}, under {design}: {reason}")
    return DAYS_FAILED


@contextmanager
def _removed_on_failure(folder: Path | None) -> Iterator[None]:
    """A new study folder outlives an interruption, to be resumed, but not a run that is no use."""
    new = folder is not None and not folder.exists()
    try:
        yield
    except (InputError, SolveError, OSError) as error:
        resumable = isinstance(error, OSError) and folder and has_chunks(folder)
        if folder and new and not resumable and not isinstance(error, FolderInUse):
            shutil.rmtree(folder, ignore_errors=True)
        raise
