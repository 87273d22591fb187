"""Market designs side by side, day by day."""

from __future__ import annotations

import logging
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

import pandas as pd
from pypsa import Network

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.forecasts.resampling import HOUR
from pypsa_flexoptions.products import Product
from pypsa_flexoptions.real_time.settings import Duration, RollingDispatch, check_real_time
from pypsa_flexoptions.study.chunks import Schedule
from pypsa_flexoptions.study.designs import USUAL, MarketDesign, read_designs
from pypsa_flexoptions.study.doubts import by_check
from pypsa_flexoptions.study.folder import Folder
from pypsa_flexoptions.study.results import Study
from pypsa_flexoptions.study.setup import Setup
from pypsa_flexoptions.study.workers import run_study
from pypsa_flexoptions.system.kinds import runs_in_fractions
from pypsa_flexoptions.system.periods import by_time_step, in_its_period
from pypsa_flexoptions.system.picking import picked
from pypsa_flexoptions.system.tables import as_duration

logger = logging.getLogger(__name__)


def compare(
    n: Network,
    designs: Sequence[str | Product | MarketDesign] = USUAL,
    actuals: Any = None,
    *,
    snapshots: Any = None,
    period: Any = None,
    scenario: Any = None,
    real_time: RollingDispatch | None = None,
    folder: str | PathLike[str] | None = None,
    look_ahead: float = 12,
    look_ahead_step: Duration | None = None,
    linearized_unit_commitment: bool | None = None,
    transmission_losses: bool | int | Mapping[str, Any] | None = None,
    solver_name: str = "highs",
    solver_options: Mapping[str, Any] | None = None,
    extra_functionality: Callable[[Network, pd.Index], None] | None = None,
    block_days: int | None = None,
    piece_days: int | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> Study:
    """Run each design day by day: day-ahead market, real time and settlement. `n` stays as it is.

    Real time is the same for every design, and follows the settings stored on `n`. Each day starts
    from what really happened the day before. Capacities, storage targets, water values and
    the prices of caps come from the solution that `n` holds, or from one plain solve.

    Args:
        designs: Names, products or `MarketDesign`s. Their settings go on top of those stored on
            `n`, and change the day-ahead market and its settlement alone.
        actuals: As for `simulate_real_time`. By default each level of the triggers is a case.
        snapshots: Study only the days that hold these snapshots, starting from the plan's state.
        period, scenario: The investment period or PyPSA scenario to study, if `n` has several.
            The study has the assets that are active then, and its costs are not discounted.
        real_time: A `RollingDispatch`. By default, real time knows each day's actuals at once.
        folder: Where finished chunks are kept. Run again with the same folder to resume.
        look_ahead: Hours of the next day that each day-ahead market sees.
        look_ahead_step: A time such as "3h". Those hours are then solved in steps of that length,
            which is quicker and less exact. By default they have the detail of the day itself.
        linearized_unit_commitment: As in `n.optimize`. By default commitment is integer, unless
            `n` was solved linearised or `add_operating_limits` made the plants committable.
        transmission_losses: As in `n.optimize`. By default, those that `n` was last solved with.
        solver_name, solver_options: As in `n.optimize`, for both markets.
        extra_functionality: Your own constraints, for both markets.
        block_days: Cut the horizon into blocks that run in parallel, each from the plan's
            storage levels and the units' initial state. By default only the designs do.
        piece_days: Days per built model and per file. By default up to 14, by the network's size.
        workers: Local processes; one per core by default. 1 runs everything in this process.
        client: A `distributed.Client`, or a scheduler's address, in place of local processes.
        progress: Whether to show a progress bar, or in a log file a line for each finished chunk.

    Returns:
        The study, whose `summary` has a row for each design.

    Examples:
        >>> study = fo.compare(fo.examples.paper(), ["energy_only", "flexibility_options"])
        >>> round(float(study.summary.at["flexibility_options", "expected_cost"]))  # Table III
        1055
    """
    if workers is not None and not (isinstance(workers, int) and workers > 0):
        raise InputError(f"`workers` is {workers!r} and must be a whole number, 1 or more.")
    check_real_time(real_time)
    with _pypsa.quiet():
        n = picked(n, period, scenario)
    if linearized_unit_commitment is None:
        linearized_unit_commitment = runs_in_fractions(n)
    schedule = Schedule(
        look_ahead,
        _in_hours(look_ahead_step),
        block_days,
        piece_days,
        bool(linearized_unit_commitment),
        solver_name,
        dict(solver_options or {}),
        real_time,
        transmission_losses,
    )
    chosen = read_designs(designs)
    if len(n.periods):
        own = by_time_step([design.settings for design in chosen], n.periods[0])
        chosen = [MarketDesign(d.product, d.name, **kw) for d, kw in zip(chosen, own, strict=True)]
    setup = in_its_period(Setup)(n, chosen, actuals, snapshots, schedule, extra_functionality)
    path = tempfile.mkdtemp(prefix="flexoptions-") if folder is None else folder
    try:
        with Folder.claimed(path, setup) as store:
            if folder is None:
                weakref.finalize(store, shutil.rmtree, path, ignore_errors=True)
            run_study(setup, store, client, workers, progress)
    except KeyboardInterrupt:
        kept = f"The finished days are in {path}. Run the same again to resume."
        lost = "Nothing was kept. To be able to resume a study, give it a `folder` (`--folder`)."
        logger.warning("The study was interrupted. %s", lost if folder is None else kept)
        raise
    study = Study(store)
    for finding in study._findings:
        logger.warning(finding)
    for check, findings, remedy in by_check(study.checks):
        logger.warning("The check `%s` fired. %s %s", check, " ".join(findings), remedy)
    if not study.failed.empty:
        days = study.failed[["design", "day"]].astype(str).drop_duplicates()
        logger.warning(
            "These days failed, and are left out of every design's totals: %s. See `.failed`.",
            some(days["day"] + " (" + days["design"] + ")", 10),
        )
    return study


def _in_hours(look_ahead_step: Duration | None) -> float | None:
    if look_ahead_step is None:
        return None
    if not (length := as_duration(look_ahead_step)):
        raise InputError(
            f"`look_ahead_step` is {look_ahead_step!r} and must be a time such as '3h', above zero."
        )
    return length / HOUR
