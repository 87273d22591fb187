"""Market designs side by side, day by day."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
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
from pypsa_flexoptions.study.folder import Home
from pypsa_flexoptions.study.results import Study
from pypsa_flexoptions.study.setup import Setup
from pypsa_flexoptions.study.statistics import MOST_DRAWS
from pypsa_flexoptions.study.workers import Machines, Run, run_studies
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
    draws: int | None = None,
    seed: int = 0,
    snapshots: Any = None,
    period: Any = None,
    scenario: Any = None,
    real_time: RollingDispatch | None = None,
    folder: str | PathLike[str] | None = None,
    keep_dispatch: bool = False,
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
        draws: In place of `actuals`, so many courses of events are sampled, the same for every
            design. They give the figures an interval. A `folder` can be given more of them later.
        seed: The same seed gives the same draws, which are those of `sample_actuals`.
        snapshots: Study only the days that hold these snapshots, starting from the plan's state.
        period, scenario: The investment period or PyPSA scenario to study, if `n` has several.
            The study has the assets that are active then, and its costs are not discounted.
        real_time: A `RollingDispatch`. By default, real time knows each day's actuals at once.
        folder: Where finished chunks are kept. Run again with the same folder to resume.
        keep_dispatch: Whether to keep each step's dispatch, flows and prices, for `to_network`.
        look_ahead: Hours of the next day that each day-ahead market sees.
        look_ahead_step: A time such as "3h". Those hours are then solved in steps of that length,
            which is quicker and less exact. By default they have the detail of the day itself.
        linearized_unit_commitment: As in `n.optimize`. By default commitment is integer, unless
            `n` was solved linearised or `add_operating_limits` made the plants committable.
        transmission_losses: As in `n.optimize`. By default, those that `n` was last solved with.
        solver_name, solver_options: As in `n.optimize`, for both markets.
        extra_functionality: Your own constraints, for both markets.
        block_days: Cut the horizon into blocks that run in parallel, each from the plan's
            storage levels and the units' initial state. By default only designs and draws do.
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
    machines = Machines(workers, client, progress)
    setup = set_up(
        n,
        designs,
        actuals,
        draws=draws,
        seed=seed,
        snapshots=snapshots,
        period=period,
        scenario=scenario,
        real_time=real_time,
        keep_dispatch=keep_dispatch,
        look_ahead=look_ahead,
        look_ahead_step=look_ahead_step,
        linearized_unit_commitment=linearized_unit_commitment,
        transmission_losses=transmission_losses,
        solver_name=solver_name,
        solver_options=solver_options,
        extra_functionality=extra_functionality,
        block_days=block_days,
        piece_days=piece_days,
    )
    home = Home(folder)
    with home.resumable():
        run = Run(setup, home.path)
        run.folder.home = home
        run_studies(iter([run]), 1, machines, _raise_any)
    study = Study(run.folder)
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


def set_up(
    n: Network,
    designs: Any,
    actuals: Any = None,
    *,
    draws: int | None,
    seed: int,
    snapshots: Any,
    period: Any,
    scenario: Any,
    extra_functionality: Callable[[Network, pd.Index], None] | None,
    **schedule: Any,
) -> Setup:
    """Check all the arguments of `compare` that say what is studied. Nothing is solved."""
    _check_draws(actuals, draws, seed)
    check_real_time(schedule["real_time"])
    with _pypsa.quiet():
        n = picked(n, period, scenario)
    is_linearized = schedule["linearized_unit_commitment"]
    if is_linearized is None:
        is_linearized = runs_in_fractions(n)
    schedule |= {
        "look_ahead_step": _in_hours(schedule["look_ahead_step"]),
        "linearized_unit_commitment": bool(is_linearized),
        "solver_options": dict(schedule["solver_options"] or {}),
        "seed": int(seed) if draws else None,
        "keep_dispatch": bool(schedule["keep_dispatch"]),
    }
    chosen = read_designs(designs)
    if len(n.periods):
        own = by_time_step([design.settings for design in chosen], n.periods[0])
        chosen = [MarketDesign(d.product, d.name, **kw) for d, kw in zip(chosen, own, strict=True)]
    inputs = chosen, actuals, draws, snapshots, Schedule(**schedule), extra_functionality
    return in_its_period(Setup)(n, *inputs)


def _raise_any(run: Run, error: Exception | None) -> None:
    if error is not None:
        raise error


def _check_draws(actuals: Any, draws: Any, seed: Any) -> None:
    def is_whole(value: Any, least: int, most: float) -> bool:
        is_number = isinstance(value, Integral) and not isinstance(value, bool)
        return is_number and least <= value <= most

    if not (draws is None or is_whole(draws, 1, MOST_DRAWS)):
        raise InputError(f"`draws` is {draws!r} and must be a whole number from 1 to {MOST_DRAWS}.")
    if not is_whole(seed, 0, math.inf):
        raise InputError(f"`seed` is {seed!r} and must be a whole number, 0 or more.")
    if draws and actuals is not None:
        raise InputError("`draws` samples the actuals, so give either `draws` or `actuals`.")
    if seed and not draws:
        raise InputError("`seed` is that of the `draws`. Give those too, or leave it out.")


def _in_hours(look_ahead_step: Duration | None) -> float | None:
    if look_ahead_step is None:
        return None
    if not (length := as_duration(look_ahead_step)):
        raise InputError(
            f"`look_ahead_step` is {look_ahead_step!r} and must be a time such as '3h', above zero."
        )
    return length / HOUR
