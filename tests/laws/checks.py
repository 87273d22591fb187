"""Each law as a check of one seeded system. docs/studies.md states them."""

import numpy as np
import pandas as pd
import pytest

import pypsa_flexoptions as fo
from tests.laws.systems import LOST_LOAD, PER_DAY, draw

OPTIONS, FORESIGHT = "flexibility_options", "perfect_foresight"
RESERVES = fo.MarketDesign("imbalance_reserves", virtual_rounds=3)
MARKETS = ["energy_only", RESERVES, OPTIONS, "deliverable_options"]


def same(expected):
    """Equal but for tie-breaks, which are below 0.01 for each MWh, and a solver's rounding."""
    return pytest.approx(expected, rel=1e-6, abs=0.1)


def one_of(seed, choices):
    return choices[np.random.default_rng([seed, 1]).integers(len(choices))]


def same_dispatch_same_cost(seed):
    """Where nothing is slow, every schedule leads to one dispatch, whatever the design believes."""
    system = draw(seed, without=["ramps", "commitment"])
    odd = fo.MarketDesign(
        one_of(seed, [OPTIONS, "imbalance_reserves"]),
        "odd",
        scarcity_up=300,
        sellers="oil",
        strike_up=400,
    )
    study = system.compare(["energy_only", odd], look_ahead=one_of(seed, [0, 16]))
    assert study.failed.empty
    assert study.daily.loc["odd", "cost"].tolist() == same(
        study.daily.loc["energy_only", "cost"].tolist()
    )


def no_error_no_difference(seed):
    system = draw(seed, error=0)
    look_ahead = one_of(seed, [8, 24, 72])
    study = system.compare([one_of(seed + 1, MARKETS), FORESIGHT], look_ahead=look_ahead)
    assert study.failed.empty
    market, foresight = study.summary["expected_cost"]
    assert market == same(foresight)


def foresight_is_the_bound(seed):
    system = draw(seed)
    study = system.compare([one_of(seed, MARKETS), FORESIGHT])
    assert study.failed.empty
    market, foresight = study.summary["expected_cost"]
    assert foresight <= market + 0.1
    assert_books_close(study)


def rows_are_independent(seed):
    system = draw(seed, sellers=None)
    kept = one_of(seed, ["energy_only", FORESIGHT])
    wider = {name: 1.1 * levels for name, levels in system.settings["triggers"].items()}
    other = fo.MarketDesign("energy_only", "other", sellers="all", scarcity_up=900, triggers=wider)
    alone, beside = (
        system.compare(designs, actuals=None, look_ahead=8) for designs in ([kept], [other, kept])
    )
    for table in ("daily", "prices", "margins", "cash_flows", "storage"):
        own = [getattr(study, table) for study in (alone, beside)]
        pd.testing.assert_frame_equal(*(t[t.index.isin([kept], level="design")] for t in own))


def assert_books_close(study):
    assert study.daily_margins.sum(axis=1).tolist() == same((-study.daily["cost"]).tolist())


def the_books_close(seed):
    """With an error beyond all levels, strikes off cost, and few sellers, so that load is lost."""
    system = draw(seed, sellers=one_of(seed, ["all", "gas"]))
    n, add = system.n, one_of(seed + 1, [fo.add_flexibility_options, fo.add_imbalance_reserves])
    own = {} if add is fo.add_flexibility_options else {"virtual_rounds": 2}
    add(n, **system.settings, strike_up={"turbine": 140}, strike_down={"turbine": 10}, **own)
    assert n.optimize(**system.solving) == ("ok", "optimal")
    rt = fo.simulate_real_time(n, [system.actuals, system.actuals * 0.1, system.actuals * 1.3])
    assert fo.settle(n, rt).gross_margins.sum(axis=1).tolist() == same((-rt.cost).tolist())


def spelling_is_nothing(seed):
    design = one_of(seed, ["energy_only", "deliverable_options", FORESIGHT])
    one, other = (
        draw(seed, respelt=way).compare([design], look_ahead=8).summary for way in (False, True)
    )
    for figure in ("expected_cost", "unserved", "curtailed"):
        assert other[figure].item() == same(one[figure].item())


def windows_are_solves(seed):
    system = draw(seed)
    n, actuals = system.n, one_of(seed, [None, system.actuals])
    n.optimize.optimize_with_rolling_horizon(horizon=2 * PER_DAY, **system.solving)
    at_once = fo.simulate_real_time(n, actuals)
    windows = [n.snapshots[: 2 * PER_DAY], n.snapshots[2 * PER_DAY :]]
    apart = [fo.simulate_real_time(n, actuals, snapshots=window) for window in windows]
    assert at_once.cost.tolist() == same(sum(rt.cost for rt in apart).tolist())
    assert at_once.prices.to_numpy() == same(
        pd.concat([rt.prices for rt in apart]).sort_index().to_numpy()
    )


def what_is_sold_can_be_delivered(seed):
    system = draw(seed, deliverability=True, sellers=one_of(seed, ["all", "all", None]))
    n = system.n
    assert n.optimize(**system.solving) == ("ok", "optimal")
    assert fo.audit(n).empty
    rt = fo.simulate_real_time(n)
    assert rt.expected_cost <= fo.results(n).expected_cost + 0.1
    assert rt.prices.max().max() < LOST_LOAD


LAWS = [
    same_dispatch_same_cost,
    no_error_no_difference,
    foresight_is_the_bound,
    rows_are_independent,
    the_books_close,
    spelling_is_nothing,
    windows_are_solves,
    what_is_sold_can_be_delivered,
]
