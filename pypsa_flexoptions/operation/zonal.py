"""A program in which each bidding zone is one node, and zones trade within their capacities."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_flexoptions.families import PREFIX, Kind
from pypsa_flexoptions.operation.dispatch import balance_rows
from pypsa_flexoptions.solving.linear import Linear
from pypsa_flexoptions.solving.program import NEEDED, Program, put
from pypsa_flexoptions.system.bidding_zones import BiddingZones
from pypsa_flexoptions.system.grid import Grid

EXPORT, TRADE = PREFIX + "export", PREFIX + "trade"  # by bus, and by border


def with_zones(program: Program, grid: Grid, zones: BiddingZones) -> Program:
    """With the means to trade by zone. They stay shut until `Branches.replaced` opens them."""
    rows = np.where(grid.electric, balance_rows(program, grid.buses), -1)
    program = program.with_columns(EXPORT, rows >= 0, in_rows=[(rows, -1.0)], upper=0.0)
    program = program.with_columns(TRADE, np.ones(zones.capacity.shape[:2], bool), upper=0.0)
    surplus = in_zones(program.variable(EXPORT), zones) - exported(program.variable(TRADE), zones)
    return program.constrain(EXPORT, surplus, equals=0.0)


def in_zones(by_bus: Linear, zones: BiddingZones) -> Linear:
    electric = zones.zone >= 0
    return by_bus[..., electric].sum_by(zones.zone[electric], len(zones.names))


def exported(trade: Linear, zones: BiddingZones) -> Linear:
    """By zone, from the trade by border."""
    start, end = (trade.sum_by(own, len(zones.names)) for own in zones.ends)
    return start - end


def zonal(program: Program, grid: Grid, zones: BiddingZones) -> Program:
    """The program as a zonal market sees it."""
    program = with_zones(program, grid, zones)
    return Branches(program, grid).replaced(program, zones.capacity)


class Branches:
    """The part of a program that is its grid.

    Attributes:
        columns: Marks the flows and losses of lines, transformers and transmission links.
        rows: Marks all that limits those, the user's own constraints too.
        balances: Marks the balances of the electric buses.
    """

    def __init__(self, program: Program, grid: Grid) -> None:
        self.columns = program.columns_of_kind(Kind.FLOW | Kind.LOSS)
        put(self.columns, program.positions("Link-p", grid.links), True)
        self.balances = np.zeros(len(program.role), bool)
        put(self.balances, balance_rows(program, grid.buses)[:, grid.electric], True)
        self.rows = program.rows_touching(self.columns) & ~self.balances

    def replaced(self, program: Program, capacity: np.ndarray) -> Program:
        """With nothing on the branches, and with trade up to `capacity` in their place."""
        program = program.fixed(self.columns, 0.0).copy()
        program.lift(self.rows)
        put(program.lower, program.columns[EXPORT].index, -np.inf)
        put(program.upper, program.columns[EXPORT].index, np.inf)
        put(program.upper, program.columns[TRADE].index, capacity[..., 0])
        put(program.lower, program.columns[TRADE].index, -capacity[..., 1])
        role = np.where(self.rows | self.balances, NEEDED, program.role).astype(np.int8)
        defined = program.defined & ~self.columns
        return replace(program, role=role, defined=defined, lineage=(object(),))

    def restored(self, program: Program, original: Program) -> Program:
        """The reverse. `program` has grown from the `original`, whose branches these are."""
        program = program.fixed(program.columns_named(EXPORT, TRADE), 0.0).copy()
        role, defined = program.role.copy(), program.defined.copy()
        columns, rows = np.flatnonzero(self.columns), np.flatnonzero(self.rows | self.balances)
        program.lower[columns] = original.lower[columns]
        program.upper[columns] = original.upper[columns]
        defined[columns] = original.defined[columns]
        program.row_lower[rows] = original.row_lower[rows]
        program.row_upper[rows] = original.row_upper[rows]
        role[rows] = original.role[rows]
        return replace(program, role=role, defined=defined, lineage=(object(),), guide=None)
