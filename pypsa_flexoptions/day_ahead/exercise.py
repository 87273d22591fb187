"""What exercise does to PyPSA's variables, as matrices, and the rows that are made from those."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions._pypsa import PREFIX
from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.day_ahead.own_rules import checked_against_awards
from pypsa_flexoptions.day_ahead.readings import BOUGHT, NEED
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.solving.program import SELDOM, Block, Program, entries, put, take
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
    wanted = [_pypsa.OWN + name for name in market.rules.under_exercise]
    if not wanted:
        return program
    if missing := [name.removeprefix(_pypsa.OWN) for name in wanted if name not in program.rows]:
        raise InputError(
            f"`under_exercise` names {some(missing)}, and the model has no constraint of your own "
            "of that name. Add it in `extra_functionality`."
        )
    rows = program.rows_named(wanted)
    if (program.rows_touching(program.columns_like(r"(Line|Transformer)-(s|loss)$")) & rows).any():
        raise InputError(
            "A constraint in `under_exercise` holds the flow on a line or transformer, which is "
            "not supported. Leave it out; `deliverability` keeps the branches' own limits."
        )
    own, levels = program.matrix[rows], np.eye(len(market.exercise))
    changes = [
        own @ (moves(program, market, lay, mix) + _buyer_moves(program, market, lay, mix))
        for mix in levels
    ]
    first, count = len(program.row_lower), len(levels)
    copies = sparse.csr_array(sparse.vstack([own + change for change in changes]))
    program = program.with_rows(
        copies, np.tile(program.row_lower[rows], count), np.tile(program.row_upper[rows], count)
    )
    block = Block(first + np.arange(copies.shape[0]).reshape(count, -1), dims=("level", "row"))
    return replace(program, rows={**program.rows, OWN_COPIES: block})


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
    segments = _Segments(*market.curves.above(program))
    program = _with_first_segments(program, market, segments, by_level)
    return _with_steeper_segments(program, market, segments, by_level)


class _Segments(NamedTuple):
    """Each segment's row says that the cost lies above its line: `matrix @ x >= lower`."""

    matrix: sparse.csr_array
    lower: np.ndarray  # snapshots x curves x segments

    @property
    def row(self) -> np.ndarray:
        """Like `lower`: each segment's row of `matrix`."""
        return np.arange(self.lower.size).reshape(self.lower.shape)


def _with_first_segments(
    program: Program, market: Market, segments: _Segments, by_level: list[sparse.csr_array]
) -> Program:
    """The schedule, and the expected move from it, cost what the first segment's line says."""
    program, rows = program.copy(), program.rows[SEGMENT_ROWS].index
    put(program.row_upper, rows[..., 0], segments.lower[..., 0])  # the cost is on the line,
    put(program.row_lower, rows[..., 1:], -np.inf)  # and the steeper segments no longer lift it
    put(program.role, rows[..., 1:], SELDOM)
    weights = np.repeat(market.weight, len(market.curves))
    slopes = -(weights @ segments.matrix[segments.row[..., 0].ravel()])
    for probability, move in zip(market.probabilities, by_level, strict=True):
        program.cost[:] += probability * slopes @ move
    return program


def _with_steeper_segments(
    program: Program, market: Market, segments: _Segments, by_level: list[sparse.csr_array]
) -> Program:
    """At each level, a further cost is at least as far above the first line as any other is."""
    row, lower = segments.row, segments.lower
    first = np.broadcast_to(row[..., :1], row.shape).ravel()
    beyond_first = segments.matrix - segments.matrix[first]
    at_levels = sparse.vstack([beyond_first + beyond_first @ move for move in by_level], "csr")

    # From here on: snapshots x curves x levels x segments.
    level_row = np.stack([row + level * row.size for level in range(len(by_level))], axis=2)
    is_steeper = market.curves.used[:, :, None] & (np.arange(row.shape[-1]) > 0)
    where = np.broadcast_to(is_steeper, level_row.shape)
    program = program.with_block(CURVE_COST, where, at_levels[level_row[where]], SELDOM)
    rows = program.rows[CURVE_COST].index
    put(program.row_lower, rows, (lower - lower[..., :1])[:, :, None])
    cost = market.weight[..., None] * market.probabilities
    return program.with_columns(CURVE_COST, np.ones(rows.shape[:3], bool), cost, [(rows, 1.0)])


def with_implied_rows(program: Program) -> Program:
    """A limit on a schedule cannot be broken where the same limit holds under exercise."""
    role = program.role.copy()
    for name, copy in program.rows.items():
        original = program.rows.get(name.removeprefix(PREFIX + "headroom-"))
        if original is not None and original is not copy and copy.names is not None:
            put(role, np.where(copy.index >= 0, original.of(copy.names), -1), SELDOM)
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
