"""Trying a product against the laws of a comparison, on a system that is small enough to check."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.plugin.api import add_product
from pypsa_flexoptions.plugin.results import audit
from pypsa_flexoptions.products import EnergyOnly, Product
from pypsa_flexoptions.study.benchmarks import FORESIGHT
from pypsa_flexoptions.study.compare import compare
from pypsa_flexoptions.study.designs import MarketDesign
from pypsa_flexoptions.study.pool import check_can_be_sent
from pypsa_flexoptions.study.results import Study

Verdict = tuple[str, bool, str]  # a law, whether it holds, and what was found
_SNAPSHOTS = pd.date_range("2030-01-01", periods=6, freq="8h")
_WIND = {"coast": [90, 40, 120, 70, 30, 100], "hills": [20, 60, 40, 50, 20, 70]}  # MW, forecast
_ERRORS = np.array([-0.5, 0.3, -0.1, 0.6, -0.7, 0.2])  # of the forecast; some are beyond the levels


def check_product(product: Product, **settings: Any) -> pd.DataFrame:
    """Try a product against those laws of a comparison that a product can break.

    It is cleared, re-dispatched and settled for two days on two buses, with two wind farms, a
    battery and a slow plant. That takes some seconds. A mistake that stops a run, such as payments
    that do not sum to zero, raises its `InputError`.

    Args:
        product: The product to try.
        settings: Those of `add_product`, such as `deliverability=True`.

    Returns:
        A row for each law, with the columns `holds` and `found`.

    Examples:
        >>> bool(fo.check_product(fo.products.FlexibilityOptions())["holds"].all())
        True
    """
    design = MarketDesign(product, "tried", **settings)
    check_can_be_sent(f"The product {design.kind!r}", design.product)
    with _pypsa.quiet("pypsa", "linopy", "pypsa_flexoptions"):
        verdicts = [*_try_studies(design), _try_delivery(design)]
    return pd.DataFrame(verdicts, columns=["law", "holds", "found"]).set_index("law")


def _try_studies(design: MarketDesign) -> Iterator[Verdict]:
    def same_cost(law: str, one: float, other: float) -> Verdict:
        return law, bool(np.isclose(one, other, rtol=1e-5)), f"{one:,.2f} against {other:,.2f}"

    def costs(study: Study) -> list[float]:
        return study.summary["expected_cost"].tolist()

    yield same_cost("Same dispatch, same cost", *costs(_study([design, EnergyOnly()], slow=False)))
    yield same_cost("No error, no difference", *costs(_study([design, FORESIGHT], error=0.0)))
    study = _study([design, FORESIGHT])
    own, bound = costs(study)
    yield "Foresight is the bound", own >= bound - 0.1, f"{own:,.2f} against {bound:,.2f}"
    yield same_cost("The books close", -study.margins["total"].loc["tried"].sum(), own)
    paid = [own.summary.at["tried", "load_payment"] for own in (_study([design], parts=2), study)]
    yield same_cost("Loads pay the same if a farm is written as two", *paid)
    broken = [note for note in study.notes if "replay" in note]
    yield "The dispatch is possible", not broken, " ".join(broken)
    yield "No day is dropped", study.failed.empty, " ".join(study.failed["reason"])


def _try_delivery(design: MarketDesign) -> Verdict:
    n, _ = _system(slow=True, error=1.0, parts=1)
    add_product(n, design.product, **{"sellers": "all", "deliverability": True} | design.settings)
    status = n.optimize(
        linearized_unit_commitment=True, include_objective_constant=False, output_flag=False
    )
    broken = sorted(set(audit(n)["check"])) if status[0] == "ok" else [status[1]]
    return "What is sold can be delivered", not broken, ", ".join(broken)


def _study(designs: list, slow: bool = True, error: float = 1.0, parts: int = 1) -> Study:
    n, actuals = _system(slow, error, parts)
    run: dict[str, Any] = {"look_ahead": 24, "workers": 1, "progress": False}
    return compare(n, designs, actuals, linearized_unit_commitment=True, **run)


def _system(slow: bool, error: float, parts: int) -> tuple[Network, pd.DataFrame]:
    """With its forecasts stored, and its actuals. Each wind farm is written in so many `parts`."""
    n, triggers, actuals = Network(snapshots=_SNAPSHOTS), {}, {}
    n.snapshot_weightings *= 8.0
    n.add("Carrier", ["AC", "wind"])
    n.add("Bus", list(_WIND), carrier="AC")
    n.add("Line", "line", bus0="coast", bus1="hills", x=0.1, s_nom=80, carrier="AC")
    for bus, load in {"coast": 90, "hills": 170}.items():
        n.add("Load", bus, bus=bus, p_set=load * np.array([0.8, 1.1, 1.0, 0.7, 1.2, 0.9]))
        n.add("Generator", f"{bus} oil", bus=bus, p_nom=300, marginal_cost=100 + load / 10)
        forecast = pd.Series(_WIND[bus], _SNAPSHOTS) / parts
        for name in (f"{bus} wind {part}" for part in range(parts)):
            farm: dict[str, Any] = {"p_nom": 200 / parts, "p_max_pu": forecast * parts / 200}
            n.add("Generator", name, bus=bus, carrier="wind", **farm)
            triggers[name] = np.outer(forecast, 1 + error * np.array([-0.4, 0.0, 0.4]))
            actuals[name] = forecast * (1 + error * _ERRORS)
    limits: dict[str, Any] = {"committable": True, "p_min_pu": 0.4, "start_up_cost": 900}
    n.add("Generator", "gas", bus="hills", p_nom=160, marginal_cost=41, **limits if slow else {})
    n.add("Generator", "coal", bus="coast", p_nom=60, marginal_cost=23)
    store: dict[str, Any] = {"max_hours": 8, "efficiency_store": 0.9, "state_of_charge_initial": 50}
    n.add("StorageUnit", "battery", bus="hills", p_nom=15, **store)
    add_product(n, EnergyOnly(), triggers=triggers, probabilities=[0.25, 0.5, 0.25], sellers="all")
    return n, pd.DataFrame(actuals)
