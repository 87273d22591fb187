"""More or less of a carrier."""

import pandas as pd
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.plugin.api import prepare, stored_or_default
from pypsa_flexoptions.plugin.scaling import scale_capacity, scale_cost, scaled_actuals, units_of
from pypsa_flexoptions.system.tables import built_capacity
from pypsa_flexoptions.system.unlimited import lift_free_capacities
from tests import small
from tests.study.test_compare import HERE


def buyers_of(n):
    design = stored_or_default(n)
    return prepare(n, design, design.rules.product, {})[1].buyers


def mixed():
    n = small.network(3)
    n.generators.loc["peak", ["committable", "start_up_cost", "stand_by_cost"]] = True, 300, 40
    n.generators.loc["peak", ["p_min_pu", "up_time_before"]] = 0.1, 0
    n.generators.loc["base", ["marginal_cost_quadratic", "e_sum_max"]] = 0.05, 180
    dam = {"p_nom": 10, "max_hours": 2, "inflow": [0, 3, 1], "state_of_charge_initial": 4}
    n.add("StorageUnit", "dam", bus="bus", carrier="hydro", **dam)
    n.loads["carrier"] = "demand"
    return small.with_options(n, sellers="all", ramp={"base": 15})


def test_three_times_everything_costs_three_times_as_much():
    n, actuals = mixed(), pd.DataFrame({"wind": [20, 55, 30]}, small.hours(3))
    larger, factors = _pypsa.plain_copy(n), dict.fromkeys(units_of(n, "*"), 3.0)
    scale_capacity(larger, factors, buyers_of(n))
    how = {"designs": ["flexibility_options"], "linearized_unit_commitment": True, **HERE}
    one = fo.compare(n, actuals=actuals, **how).summary
    three = fo.compare(
        larger, actuals=scaled_actuals(actuals, buyers_of(n), factors), **how
    ).summary
    figures = ["expected_cost", "up_volume", "down_volume"]
    assert three[figures].to_numpy() == approx(3 * one[figures].to_numpy())


def test_planned_capacities_and_ramp_rates_are_scaled():
    n = mixed()
    n.generators.loc["base", ["p_nom_opt", "ramp_rate"]] = 80, 3
    n.generators.loc["peak", "p_nom"] = float("inf")
    scale_capacity(n, {("Generator", "base"): 0.5, ("Generator", "peak"): 0.0}, buyers_of(n))
    assert n.generators["p_nom_opt"]["base"] == 40 and n.generators["p_nom"].tolist() == [
        100,
        35,
        0,
    ]
    assert (
        n.generators.at["base", "ramp_rate"] == 1.5 and n.generators.at["base", "p_nom_max"] > 1e30
    )


@pytest.mark.parametrize("factor", [0.0, 1 / 3, 0.3, 2.0])
@pytest.mark.parametrize("is_tied", [True, False])
def test_a_free_capacity_stays_free_and_a_tied_one_is_scaled(is_tied, factor):
    """A discharger costs nothing. If it is tied to its charger, the plan makes it 60 MW for 20."""
    n = small.with_options(small.network())
    n.add("Bus", "battery", carrier="battery")
    size = 60.0 if is_tied else 20.0
    n.add("Link", "in", bus0="bus", bus1="battery", p_nom_extendable=True, capital_cost=1)
    n.add("Link", "out", bus0="battery", bus1="bus", p_nom_extendable=True, p_nom_opt=size)
    n.links_t.p0["out"], n.buses_t.marginal_price["bus"] = 20.0, 0.0
    scale_capacity(n, {("Link", "out"): factor}, buyers_of(n))
    lift_free_capacities(n)
    expected = 60 * factor if is_tied or not factor else float("inf")
    assert built_capacity(n, "Link")["out"] == approx(expected)


def test_a_capacity_that_was_cut_by_hand_is_not_taken_for_free():
    n = small.network()
    n.add("Bus", "battery", carrier="battery")
    n.add("Link", "out", bus0="battery", bus1="bus", p_nom_extendable=True, p_nom_opt=18.0)
    n.links_t.p0["out"], n.buses_t.marginal_price["bus"] = 20.0, 0.0
    assert lift_free_capacities(n) == []


def test_cost_is_the_marginal_cost_in_every_form():
    n = mixed()
    n.generators_t.marginal_cost["peak"] = [50.0, 60, 70]
    curve = pd.DataFrame({"p_pu": [0, 0.5, 1], "marginal_cost": [0, 10, 30]})
    n.add("Generator", "curved", bus="bus", carrier="coal", p_nom=5, marginal_cost=curve)
    scale_cost(n, dict.fromkeys(units_of(n, "coal") + units_of(n, "gas"), 2.0))
    assert n.generators.loc["base", ["marginal_cost", "marginal_cost_quadratic"]].tolist() == [
        40,
        0.1,
    ]
    assert n.generators_t.marginal_cost["peak"].tolist() == [100, 120, 140]
    scaled = n.c.generators.piecewise["marginal_cost"]["curved"]
    assert scaled["marginal_cost"].tolist() == [0, 20, 60] and scaled["p_pu"].tolist() == [
        0,
        0.5,
        1,
    ]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"triggers": {"both": [30, 50, 70]}, "portfolios": {"both": ["wind", "sun"]}},
            "portfolio",
        ),
        ({"total_triggers": [30, 40, 50]}, "total_triggers"),
    ],
)
def test_levels_of_a_sum_cannot_follow(settings, message):
    n = small.network()
    if "portfolios" in settings:
        n.add("Generator", "sun", bus="bus", carrier="solar", p_nom=40, p_max_pu=0.25)
    small.with_options(n, **settings)
    with pytest.raises(fo.InputError, match=message):
        scale_capacity(n, {("Generator", "wind"): 2.0}, buyers_of(n))
