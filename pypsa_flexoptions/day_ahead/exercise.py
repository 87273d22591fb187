"""What exercise does to PyPSA's variables, as matrices, and the rows that are made from those."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.day_ahead.own_rules import checked_against_awards
from pypsa_flexoptions.day_ahead.readings import BOUGHT, NEED
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.families import OWN, PREFIX, Kind, as_written
from pypsa_flexoptions.solving.linear import Linear
from pypsa_flexoptions.solving.program import SELDOM, Program, entries, put, take
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.system.curves import SEGMENT_ROWS
from pypsa_flexoptions.system.offers import OFFLINE

OWN_COPIES, CURVE_COST = PREFIX + "own", PREFIX + "curve_cost"


def sold_columns(program: Program, market: Market, lay: Layout) -> np.ndarray:
    """Snapshots x offers x directions x tiers: the columns of the offers that have their own."""
    sold = program.columns[PREFIX + "sold"].index[:, lay.group_of]
    return np.where(lay.alone[:, None, None], sold, -1)


def moves(
    program: Program, market: Market, lay: Layout, mix: np.ndarray, only: np.ndarray | bool = True
) -> sparse.csr_array:
    """Columns x columns: how far this `mix` of the levels moves sellers, and what follows them.

    `only` marks the offers that count.
    """
    size, offers, draws = len(program.cost), market.offers, market.draws
    sold = np.where(np.reshape(only, (-1, 1, 1)), sold_columns(program, market, lay), -1)
    called = np.tensordot(mix, market.exercise, 1)  # directions x tiers
    output = program.columns_of(offers.variable, offers.name)
    source = program.columns_of(draws.variable, draws.name)
    fuel = np.where(draws.is_stored, -1, source)
    terms = [
        (output[..., None, None], sold, called / offers.factor[..., None, None]),
        (fuel[..., None, None], sold[:, draws.offer], called * draws.rate[..., None, None]),
    ]
    if (drift := program.columns.get(PREFIX + "drift")) is not None:
        terms.append((source[:, draws.sources()[1], None], drift.index, mix))
    if (link_move := program.columns.get(PREFIX + "link_move")) is not None:
        terms.append(
            (program.positions("Link-p", market.grid.links)[..., None], link_move.index, mix)
        )
    return entries((size, size), *terms)


def expected_moves(program: Program, market: Market, lay: Layout) -> sparse.csr_array:
    """A single tier is cleared without a probability of being called."""
    if not market.traded.by_level:
        return sparse.csr_array((len(program.cost),) * 2)
    return moves(program, market, lay, market.probabilities)


def with_exercise(program: Program, market: Market, lay: Layout) -> Program:
    """With the user's chosen constraints, and the costs on curves, at each level."""
    if market.tiers.empty:
        return program
    program = checked_against_awards(program, lay)
    return _with_curve_costs(_with_own_copies(program, market, lay), market, lay)


def _with_own_copies(program: Program, market: Market, lay: Layout) -> Program:
    wanted = [OWN + name for name in market.rules.under_exercise]
    if not wanted:
        return program
    if missing := [as_written(name) for name in wanted if name not in program.rows]:
        raise InputError(
            f"`under_exercise` names {some(missing)}, and the model has no constraint of your own "
            "of that name. Add it in `extra_functionality`."
        )
    rows = program.rows_named(*wanted)
    if (program.rows_touching(program.columns_of_kind(Kind.FLOW | Kind.LOSS)) & rows).any():
        raise InputError(
            "A constraint in `under_exercise` holds the flow on a line or transformer, which is "
            "not supported. Leave it out; `deliverability` keeps the branches' own limits."
        )
    own, levels = program.matrix[rows], np.eye(len(market.exercise))
    changes = [
        own @ (moves(program, market, lay, mix) + _buyer_moves(program, market, lay, mix))
        for mix in levels
    ]
    copies = sparse.vstack([own + change for change in changes])
    return program.constrain(
        OWN_COPIES,
        Linear.of_rows(copies, len(levels), own.shape[0]),
        at_least=program.row_lower[rows],
        at_most=program.row_upper[rows],
        kind=Kind.MARKET,
        dims=("level", "row"),
    )


def _buyer_moves(
    program: Program, market: Market, lay: Layout, mix: np.ndarray
) -> sparse.csr_array:
    """At a level, a buyer's output falls by all that it needs, and rises by what it bought."""
    size, buyers = len(program.cost), market.buyers
    moved = sparse.csr_array((size, size))
    if not market.traded.by_level:
        return moved
    called = np.tensordot(mix, market.exercise, 1)  # directions x tiers
    output = program.columns_of(buyers.component + "-p", buyers.name)[..., None, None]
    one = program.columns[PREFIX + "constant"].index[:, None, None, None]
    for name, factor in ((NEED, -called.clip(min=0)), (BOUGHT, -called.clip(max=0))):
        # No buyers are pooled here, so both are by buyer.
        matrix, const = lay.readings.as_rows(name, program, market.snapshots)
        entry = np.arange(const.size).reshape(const.shape)
        moved += entries((size, const.size), (output, entry, factor)) @ matrix
        moved += entries((size, size), (output, one, factor * const))
    return moved


def _with_curve_costs(program: Program, market: Market, lay: Layout) -> Program:
    """(4b) for a convex cost curve: the expected cost of the outputs at the levels.

    The curve is split into the line through its first segment, and what lies above that line. The
    line is linear, so it is charged on the expected output. Only the rest needs a cost by level,
    and most of its rows never bind.
    """
    if not market.traded.by_level or not len(market.curves):
        return program
    running, levels = market.offers.mode != OFFLINE, np.eye(len(market.probabilities))
    by_level = [moves(program, market, lay, level, running) for level in levels]
    above_line, intercept = market.curves.above(program)
    program = _with_first_segments(program, market, above_line, intercept, by_level)
    return _with_steeper_segments(program, market, above_line, intercept, by_level)


def _with_first_segments(
    program: Program,
    market: Market,
    above_line: Linear,
    intercept: np.ndarray,
    by_level: list[sparse.csr_array],
) -> Program:
    """The schedule, and the expected move from it, cost what the first segment's line says."""
    program = program.copy()
    rows = program.rows[SEGMENT_ROWS].index
    put(program.row_upper, rows[..., 0], intercept[..., 0])  # the cost is on the line,
    put(program.row_lower, rows[..., 1:], -np.inf)  # and the steeper segments no longer lift it
    put(program.role, rows[..., 1:], SELDOM)
    weights = np.repeat(market.weight, len(market.curves))
    slopes = -(weights @ above_line[..., 0].as_matrix(len(program.cost)))
    for probability, move in zip(market.probabilities, by_level, strict=True):
        program.cost[:] += probability * slopes @ move
    return program


def _with_steeper_segments(
    program: Program,
    market: Market,
    above_line: Linear,
    intercept: np.ndarray,
    by_level: list[sparse.csr_array],
) -> Program:
    """At each level, a further cost is at least as far above the first line as any other is."""
    scheduled = (above_line - above_line[..., :1]).as_matrix(len(program.cost))
    exercised = sparse.vstack([scheduled + scheduled @ move for move in by_level], "csr")

    # From here on: snapshots x curves x levels x segments.
    by_level_first = Linear.of_rows(exercised, len(by_level), *intercept.shape)
    below_line = Linear(np.moveaxis(by_level_first.row, 0, 2), by_level_first.terms)
    every = np.ones(below_line.shape[:3], bool)
    cost = market.weight[..., None] * market.probabilities
    program = program.with_columns(CURVE_COST, every, cost, kind=Kind.MARKET)
    return program.constrain(
        CURVE_COST,
        program.variable(CURVE_COST)[..., None] + below_line,
        at_least=(intercept - intercept[..., :1])[:, :, None],
        where=market.curves.used[:, :, None] & (np.arange(intercept.shape[-1]) > 0),
        kind=Kind.MARKET,
        role=SELDOM,
    )


def with_implied_rows(program: Program) -> Program:
    """A limit on a schedule cannot be broken where the same limit holds under exercise."""
    role = program.role.copy()
    for copy in program.rows.values():
        if Kind.HEADROOM in copy.kind and copy.copy_of and copy.names is not None:
            originals = program.rows[copy.copy_of].of(copy.names)
            put(role, np.where(copy.index >= 0, originals, -1), SELDOM)
    return replace(program, role=role)


def on_curves(program: Program, solution: Solution, market: Market) -> Solution:
    """The solve settles only the cost at each level. This puts the schedule's on its curve."""
    if (beyond := program.columns.get(CURVE_COST)) is None:
        return solution
    curves, x = market.curves, solution.x.copy()
    output = take(x, program.columns_of(curves.variable, curves.name))
    status = take(x, program.columns_of(curves.component + "-status", curves.name), 1.0)
    columns = curves.cost_columns(program)
    excess = x[columns] - curves.cost(output, status)
    x[columns] -= excess
    x[beyond.index] += excess[..., None]
    return replace(solution, x=x)
