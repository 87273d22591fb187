"""A study's inputs, checked and cut into chunks that workers can run."""

from __future__ import annotations

import logging
import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.checks.adequacy import off_forecast_remarks
from pypsa_flexoptions.design.assumed import assumption
from pypsa_flexoptions.design.design import Design
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.errors import Problems, some
from pypsa_flexoptions.operation.outages import Outages
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.plugin.api import prepare, stored_or_default
from pypsa_flexoptions.plugin.as_network import without_operation
from pypsa_flexoptions.plugin.remarks import input_remarks, log_choices
from pypsa_flexoptions.plugin.sample import are_independent, drawn_table, source_of
from pypsa_flexoptions.plugin.stored_design import has_design, remove_stored
from pypsa_flexoptions.products import EnergyOnly, Tiers
from pypsa_flexoptions.real_time.actuals import Cases, read_steps, with_rolling_inputs
from pypsa_flexoptions.real_time.outlook import updates_for
from pypsa_flexoptions.settlement.accounts import check_settleable
from pypsa_flexoptions.stages.market_day import Benchmark
from pypsa_flexoptions.study.chunks import Calendar, Chunk, Job, Schedule, Tell
from pypsa_flexoptions.study.designs import MarketDesign
from pypsa_flexoptions.study.findings import NOTHING_RIGID, rigidities
from pypsa_flexoptions.study.horizon import Horizon, Solve, Stretch, plan_horizon
from pypsa_flexoptions.study.losses import read_losses
from pypsa_flexoptions.study.operated import (
    cap_notes,
    capacity_notes,
    fix_capacities,
    keep_atmosphere_caps,
)
from pypsa_flexoptions.system.offers import DIRECTIONS, OFFLINE
from pypsa_flexoptions.system.system import check_network
from pypsa_flexoptions.system.tables import active, dense, ratio
from pypsa_flexoptions.system.unlimited import lift_free_capacities

logger = logging.getLogger(__name__)

_CHUNK_SIZE = 150_000  # components x snapshots in one built model
_MOST_CHUNK_DAYS = 14
_FORECASTS = {"triggers", "triggers_pu", "forecast_error", "probabilities", "buyers", "portfolios"}
_ON_LEVELS = (
    "There are no actuals, so each level is a case: the error stays at that level for the whole "
    "study, and is always one that the market foresaw. That overstates lasting droughts and "
    "understates ramps. Pass `actuals`, or `draws=8` (`--draws 8`) to sample them."
)
_NO_MARGIN = (
    "Real time orders starts for its bare forecast, so they often fall short. That favours "
    "the designs which commit more day ahead. Try a `margin` of 0.5 (`--step-margin`)."
)


class Setup:
    """The system comes from the settings stored on the network, and each design brings a market."""

    def __init__(
        self,
        n: Network,
        designs: list[MarketDesign],
        actuals: Any,
        draws: int | None,
        snapshots: Any,
        schedule: Schedule,
        extra_functionality: Callable[[Network, pd.Index], None] | None,
    ) -> None:
        check_network(n)
        self._identity = uuid.uuid4()
        self.names = [design.name for design in designs]
        self.draws = draws and int(draws)
        losses, notes = read_losses(n, schedule.transmission_losses)
        self.schedule = replace(schedule, transmission_losses=losses)
        self.extra_functionality = extra_functionality
        given = n
        stored, problems = stored_or_default(n), Problems()
        with _pypsa.quiet():
            self.network = n = _pypsa.plain_copy(n)
            self.kept_prices = keep_atmosphere_caps(n)
        free = lift_free_capacities(n, stored.names_with("Generator", "trigger_pu_1"))
        self.planned = fix_capacities(n, problems)
        self.notes = [*capacity_notes(n, self.planned, free), *notes]
        self.base, self.plain = _base(n, stored, designs)
        self.system = self.plain.system
        prepared = [
            prepare(n, stored, d.product, d.settings, self.system, needs_buyers=False)
            for d in designs
        ]
        self.designs: list[Design] = [design for design, _ in prepared]
        self.markets = [self._as_run(*each) for each in prepared]
        self.calendar = Calendar.of(self.system, snapshots)
        for design in (d for d in designs if "operating_reserves" in d.settings):
            problems.add(
                f"Design {design.name!r} has `operating_reserves`, which belong to the system that "
                "all designs share. Store them on the network instead."
            )
        self._check(problems)
        if draws:
            actuals = self._drawn(draws)
        self.steps, self.cases = self._read_cases(actuals)
        self.source_of_actuals = "sampled" if draws else source_of(actuals)
        self.are_independent = bool(draws) or are_independent(actuals, self.cases.available)
        log_choices(n, self.base, self.plain)
        is_assumed = self.plain.buyers.name.size and not self.base.given_triggers
        assumed = [assumption(n, self.base, self.plain.buyers)] if is_assumed else []
        self.notes += [_ON_LEVELS] if actuals is None else []
        self.notes += [_NO_MARGIN] if self._starts_without_margin() else []
        self.notes += [*self._unmatched(), *self._short_sighted()]
        self.notes += cap_notes(n, self.system, self.kept_prices)
        self.off_forecast = off_forecast_remarks(self.plain)
        for note in (*self.notes, *self.off_forecast):
            logger.warning(note)
        self.notes[:0] = [*assumed, *input_remarks(n, self.base, self.plain)]
        self.rigidities = rigidities(n, self.system)
        if not self.rigidities and sum(not isinstance(d.product, Benchmark) for d in designs) > 1:
            logger.warning("All market designs will tie. %s", NOTHING_RIGID)
        remove_stored(n)
        self.to_keep = self._inputs_by_step(given) if schedule.keep_dispatch else None

    def plan(self, solve: Solve) -> Horizon:
        schedule, n = self.schedule, self.network
        committed = any(marked.any() for marked in self.system.committable.values())
        ramped = any(
            np.isfinite(dense(n, c, f"ramp_limit_{way}", names, n.snapshots)).any()
            for c, names in self.system.names.items()
            for way in DIRECTIONS
        )
        # The plan's commitment is relaxed, so an integer study cannot start from it.
        usable = schedule.linearized_unit_commitment if committed else ramped
        with _pypsa.quiet():
            whole = Stretch(n, self.plain, schedule, self.extra_functionality, self.kept_prices)
            return plan_horizon(whole, self.calendar, self._history * usable, solve)

    def chains(self) -> list[list[Chunk]]:
        """The chunks of a chain follow one another. Chains can run side by side."""
        calendar = self.calendar
        size = (calendar.end - calendar.start).max() * self.system.size
        step = self.schedule.piece_days or int(np.clip(_CHUNK_SIZE // size, 1, _MOST_CHUNK_DAYS))
        return [
            [Chunk(design, block[d : d + step], d == 0, draw) for d in range(0, len(block), step)]
            for draw in range(self.draws or 1)
            for design in range(len(self.names))
            for block in self._blocks()
        ]

    @property
    def days_to_run(self) -> int:
        return len(self.calendar) * len(self.names) * (self.draws or 1)

    def cases_in(self, draw: int) -> Cases:
        """Those that a chunk runs."""
        return self.cases.only(draw) if self.draws else self.cases

    def job(self, chunk: Chunk, horizon: Horizon, tell: Tell) -> Job:
        """The chunk's snapshots, with the past that binds them and the last day's look-ahead."""
        calendar, energy_limits, plan = self.calendar, self.system.energy_limits, horizon.plan
        start = calendar.start[chunk.days[0]]
        block_start = calendar.start[_holding(chunk.days[0], self._blocks())[0]]
        run_end = calendar.end[_holding(chunk.days[0], calendar.runs)[-1]]
        windows = np.array([self._window(day, run_end) for day in chunk.days])

        # Nothing is known of the time before a block, except the plan's lead-up to it.
        first = max(start - self._history, horizon.known_from(block_start))
        span, rolling = slice(first, windows[-1, -1]), self.schedule.real_time
        steps, opening = self.steps.window(span), horizon.opening(energy_limits, start)
        decays = energy_limits.cyclic | (start > 0)  # PyPSA takes no loss off an initial level
        is_one_day = len(self.system.snapshots) == calendar.end[0] - calendar.start[0]
        return Job(
            chunk=chunk,
            tell=tell,
            network=_pypsa.plain_copy(self.network, self.system.snapshots[span]),
            build_key=(self._identity, span.start, span.stop),
            market=self.markets[chunk.design].window(span).planned(plan.window(span)),
            steps=steps,
            cases=self.cases_in(chunk.draw).window(self.steps.within(span)),
            windows=[(a, b, c) for a, b, c in (windows - first).tolist()],
            last=int(run_end - first),
            history=None if is_one_day else self._history,
            opening=opening,
            brought=opening * np.where(decays, energy_limits.kept[start], 1.0),
            left=energy_limits.size + plan.path.flow[:start].sum(axis=0),
            lead_up=horizon.lead_ups.get(block_start) if chunk.opens_block else None,
            rounded=self.base.rules.commitment == "rounded",
            planned=self.planned,
            notes=horizon.notes,
            schedule=replace(
                self.schedule, real_time=rolling and updates_for(rolling, steps.index)
            ),
            extra_functionality=self.extra_functionality,
        )

    def _as_run(self, design: Design, market: Market) -> Market:
        """A benchmark runs the system as it is stored. Its forecasts and solving are its own."""
        rules = market.rules
        if not isinstance(rules.product, Benchmark):
            return market
        own = self.plain.rules.changed(
            commitment=rules.commitment,
            pricing=rules.pricing,
            virtual_bidder=False,
            bidding_zones=None,
        )
        shared = replace(rules, given=own.given)
        market = replace(self.plain, rules=shared, buyers=market.buyers, bidding_zones=None)
        return rules.product.informed(self.network, design, market)

    def _window(self, day: int, run_end: int) -> tuple[int, int, int]:
        """A day's start, its end, and the end of its look-ahead, which stops where its run does."""
        start, end = self.calendar.start[day], self.calendar.end[day]
        hours = np.r_[0, self.system.hours[end:run_end, 0].cumsum()]
        ahead = int(np.searchsorted(hours, self.schedule.look_ahead - 1e-9))
        return start, end, min(end + ahead, run_end)

    @cached_property
    def _history(self) -> int:
        times = [
            active(self.network, component)[["min_up_time", "min_down_time"]][committable]
            for component, committable in self.system.committable.items()
        ]
        return int(max(table.to_numpy().max(initial=1) for table in times)) + 1

    def _blocks(self) -> list[range]:
        size = self.schedule.block_days or len(self.calendar)
        return [
            run[day : day + size] for run in self.calendar.runs for day in range(0, len(run), size)
        ]

    def _inputs_by_step(self, given: Network) -> Network:
        """Without `meta`, where a workflow may keep its solver's licence."""
        studied = self.calendar.positions
        n = without_operation(given, self.system.snapshots[studied], self.steps.window(studied))
        n.meta = {}
        return n

    def _drawn(self, draws: int) -> pd.DataFrame:
        seed, rolling = self.schedule.seed or 0, self.schedule.real_time
        step = rolling and rolling.step
        return drawn_table(self.network, self.base, self.plain, draws, seed, step)

    def _read_cases(self, actuals: Any) -> tuple[Steps, Cases]:
        """For the whole horizon, though actuals are needed for the studied days alone."""
        system, positions, rolling = self.system, self.calendar.positions, self.schedule.real_time
        size = np.ones(len(system.buyers.name))
        steps, cases = read_steps(actuals, system, size, rolling, positions)
        count = len(cases.labels)
        available = np.repeat(system.mean[steps.owner, :, None], count, axis=-1)
        available[steps.within(positions)] = cases.available
        cases = replace(cases, available=available, outages=Outages.none(len(steps), count))
        return steps, with_rolling_inputs(self.network, system, steps, cases, rolling)

    def _starts_without_margin(self) -> bool:
        rolling = self.schedule.real_time
        if rolling is None or rolling.is_perfect or rolling.margin:
            return False
        times = np.r_[rolling.start_up_hours(self.system), rolling.notice_hours(self.system)]
        return bool((times > 0).any())

    def _unmatched(self) -> Iterator[str]:
        """Where a design counts on units that real time, which is the same for all, cannot use."""
        system = self.system
        held = set(system.names["Generator"][system.held])
        starters = set(system.starters)
        for name, market in zip(self.names, self.markets, strict=True):
            offers = market.offers
            stuck = set(offers.name[offers.component == "Generator"]) & held
            stuck |= set(offers.name[offers.mode == OFFLINE]) - starters
            if stuck and market.tiers.size:
                yield (
                    f"Under {name!r}, {some(sorted(stuck))} sell what they cannot do in real "
                    "time, which follows the settings stored on the network. Store `sellers` and "
                    "`fast_start` there."
                )

    def _short_sighted(self) -> Iterator[str]:
        """A unit that is started or stopped at midnight binds a day that the market did not see."""
        system, calendar, ahead = self.system, self.calendar, self.schedule.look_ahead
        units, hours = system.ramp_limits, system.hours[:, 0]
        unseen = max(hours[calendar.end[r[0]] : calendar.end[r[-1]]].sum() for r in calendar.runs)
        times = (np.maximum(units.min_up, units.min_down) - 1) * hours.mean() * units.committable
        is_longer = times > ahead + 1e-9
        sizes = system.given_capacity.clip(max=1e30) * units.committable
        share = ratio(sizes[is_longer].sum(), sizes.sum())
        if ahead < unseen and share >= 0.01:
            yield (
                f"Each market looks {ahead:g} hours into the next day, and {share:.0%} of the "
                f"committable capacity has a longer time up or down, of up to "
                f"{times.max() + hours.mean():g} hours. Those units are committed short-sightedly, "
                "which can change the lead of a design. Try a longer `look_ahead`."
            )

    def _check(self, problems: Problems) -> None:
        n, schedule, system = self.network, self.schedule, self.system
        for name in ("block_days", "piece_days"):
            value = getattr(schedule, name)
            if value is not None and not (isinstance(value, Integral) and int(value) > 0):
                problems.add(f"`{name}` is {value!r} and must be a whole number, 1 or more.")
        if not (isinstance(schedule.look_ahead, Real) and 0 <= schedule.look_ahead < np.inf):
            problems.add(f"`look_ahead` is {schedule.look_ahead!r} and must be hours, 0 or more.")
        if isinstance(n.snapshots, pd.DatetimeIndex) and not n.snapshots.is_monotonic_increasing:
            problems.add("The snapshots are not in order of time. Sort them.")
        for name, market in zip(self.names, self.markets, strict=True):
            if not market.buyers.labels.equals(system.buyers.labels):
                problems.add(
                    f"Design {name!r} has other buyers than the network, so it would not face the "
                    "same real time. Store the buyers on the network instead."
                )
            if (system.curves.find(market.curves.variable, market.curves.name) < 0).any():
                problems.add(
                    f"Under {name!r}, units with a piecewise or quadratic cost sell that do not "
                    "on the network. Store these `sellers` on the network."
                )
        for component in (
            ("Generator", "Link", "Process") if len(Calendar.of(system, None)) > 1 else ()
        ):
            units = active(n, component)
            if (planned := units.index[units["maintainable"]]).size:
                problems.add(
                    f"{component} {some(planned)} is `maintainable`, which spans the horizon. Put "
                    "its outages in `p_max_pu`."
                )
        problems.raise_any()
        check_settleable(self.plain)
        choice = schedule.solver()
        integer = any(c.any() for c in system.committable.values())
        squared = any(market.rules.soft_balance for market in [self.plain, *self.markets])
        for component, names in system.names.items():
            linearised = system.curves.name[system.curves.component == component]
            others = names.difference(linearised)
            squares = dense(n, component, "marginal_cost_quadratic", others, n.snapshots)
            squared |= bool(np.nan_to_num(squares).any())
        # Each build checks this too, but by then there is a folder, and perhaps a plan.
        if integer and squared and not schedule.linearized_unit_commitment:
            choice.check_integers_with_squares()


def _holding(day: int, parts: list[range]) -> range:
    return next(part for part in parts if day in part)


def _base(n: Network, stored: Design, designs: list[MarketDesign]) -> tuple[Design, Market]:
    """The stored settings as an energy-only market, whose system all designs share.

    If every design brings forecasts, and the network has none for those buyers, the first's count.
    """
    own = [
        {k: v for k, v in d.settings.items() if k in _FORECASTS and v is not None} for d in designs
    ]
    if not all(own):
        for_zones = any((d.product.tiers() or Tiers()).by_zone for d in designs)
        return prepare(n, stored, EnergyOnly(), {}, needs_buyers=not for_zones)
    brought = prepare(n, stored, EnergyOnly(), own[0])
    if has_design(n):
        base = prepare(n, stored, EnergyOnly(), {})
        if base[1].buyers.labels.equals(brought[1].buyers.labels):
            return base
    logger.warning(
        "The buyers and their levels are those of the design %r. Store them on the network, so "
        "that no design depends on another.",
        designs[0].name,
    )
    return brought
