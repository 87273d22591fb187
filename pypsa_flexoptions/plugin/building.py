"""From a network to the program that stages run on."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import linopy
import pandas as pd
from pypsa import Network

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.day_ahead.build import build_day_ahead
from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.day_ahead.operating_reserves import add_operating_reserves
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.operation.programs import program_of
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.solvers import SolverChoice
from pypsa_flexoptions.stages.stage import NOT_YET


class Built(NamedTuple):
    program: Program
    layout: Layout  # of the auction, if there is to be one


def build_physics(n: Network, snapshots: pd.Index, keywords: dict[str, Any]) -> None:
    """Have PyPSA attach its own model to a working copy. `keywords` go to PyPSA."""
    fixed = {"consistency_check": False, "include_objective_constant": False}
    with _pypsa.quiet():
        _pypsa.build(n, n.optimize.create_model, snapshots, **fixed, **keywords)


def build_market(
    n: Network,
    market: Market,
    choice: SolverChoice,
    extra_functionality: Callable[[Network, pd.Index], None] | None,
    *,
    is_cleared: bool = False,
    may_fail: Collection[str] = (),
) -> Built:
    """What `n.optimize()` then does before it solves. It takes the model off the network.

    A market that `is_cleared` needs no auction, and real time checks the solver for itself.
    """
    model = n.model
    if is_cleared:
        layout = NOT_YET
        add_operating_reserves(model, market.system)
    else:
        layout = build_day_ahead(model, market, may_fail=may_fail)
    if extra_functionality is not None:
        extra_functionality(n, market.snapshots)
    _pypsa.drop_model(n)
    return Built(as_program(model, market, None if is_cleared else choice), layout)


def as_program(model: linopy.Model, market: Market, choice: SolverChoice | None) -> Program:
    """Raises `InputError` if the model, or the solver for it, will not do."""
    program = program_of(model, market.system)
    if choice is not None:
        choice.check(program)
    return program
