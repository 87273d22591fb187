"""Balancing capacity, and what it needs of the shared market.

Load is 150 MW. "coal" has 100 MW at 20, and "gas" 60 MW at 50. So energy alone costs 50, and gas
has 10 MW to spare. Any further upward capacity comes from coal, which gives up a margin of 30.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx
from scipy.stats import norm

import pypsa_flexoptions as fo
from pypsa_flexoptions.products import BalancingCapacity, Demand, Payment, Tiers, each_way
from tests import small
from tests.stages.slow_unit import played

ITEM = "capacity_payment"
QUIET = {"workers": 1, "progress": False}


def plants(snapshots=4, oil=True):
    """Without buyers. "oil" costs 90 and is not prequalified unless a test says so."""
    n = pypsa.Network()
    n.set_snapshots(small.hours(snapshots))
    n.add("Carrier", ["AC", "coal", "gas", "oil", "wind"])
    n.add("Bus", "bus", carrier="AC")
    n.add("Load", "load", bus="bus", p_set=150)
    for name, size, cost in (("coal", 100, 20), ("gas", 60, 50), ("oil", 100 * oil, 90)):
        n.add("Generator", name, bus="bus", carrier=name, p_nom=size, marginal_cost=cost)
    return n


def cleared(n=None, **settings):
    n = plants() if n is None else n
    fo.add_product(n, "balancing_capacity", **{"prequalified": ["coal", "gas"], **settings})
    return n, small.solve(n)


def held(result, direction="up"):
    return result.sold.xs((direction, 1), level=["direction", "tier"], axis=1)


def paid(n):
    """Per hour."""
    flows = fo.settle(n).cash_flows[ITEM].droplevel("component") / len(n.snapshots)
    return flows[flows.abs() > 1e-6].to_dict()


def test_before_energy_the_marginal_plant_bids_nothing_and_then_moves_the_price():
    """Gas expects to earn nothing, and sells 25 MW. Oil then replaces 15, at a price of 90."""
    n, result = cleared(amount=(25, 0))
    assert held(result).iloc[0].to_dict() == approx({"coal": 0, "gas": 25, "oil": 0})
    assert n.generators_t.p.iloc[0].tolist() == approx([100, 35, 15])
    assert n.buses_t.marginal_price.to_numpy() == approx(90)
    assert result.prices.to_numpy() == approx(0)
    assert paid(n) == {}


@pytest.mark.parametrize(
    ("payment", "expected"),
    [
        ("as_bid", {"gas": 10 * 2, "coal": 15 * 31, "load": -485}),
        ("as_cleared", {"gas": 10 * 31, "coal": 15 * 31, "load": -775}),
    ],
)
def test_sellers_bid_what_they_expect_to_forgo(payment, expected):
    settings = {"prequalified": {"coal": 100, "gas": 10}, "offer_price": {"coal": 1, "gas": 2}}
    n, result = cleared(amount=(25, 0), payment=payment, **settings)
    assert result.prices["system", "up", 1].tolist() == approx([31] * 4)
    assert result.bought["system", "up", 1].tolist() == approx([25] * 4)
    assert paid(n) == approx(expected)
    assert played(n)[0].expected_cost == approx(4 * (100 * 20 + 50 * 50))  # real time frees it


@pytest.mark.parametrize(
    ("payment", "expected"),
    [
        ("as_bid", {"gas": 10 * 40, "coal": 15 * 70, "load": -1450}),
        ("as_cleared", {"gas": 10 * 70, "coal": 15 * 70, "load": -1750}),
    ],
)
def test_together_with_energy_they_forgo_the_margin_at_the_cleared_price(payment, expected):
    settings = {"prequalified": {"coal": 100, "gas": 10}, "before_energy": False}
    n, _ = cleared(amount=(25, 0), payment=payment, **settings)
    assert n.buses_t.marginal_price.to_numpy() == approx(90)
    assert paid(n) == approx(expected)


def test_downward_capacity_makes_a_dear_plant_run():
    n, _ = cleared(amount=(0, 20), prequalified="oil")
    assert n.generators_t.p["oil"].tolist() == approx([20] * 4)
    assert paid(n) == approx({"oil": 20 * (90 - 50), "load": -800})


@pytest.mark.parametrize("before_energy", [True, False])
def test_a_seller_holds_the_same_for_a_whole_block(before_energy):
    """Gas is out in one hour of the second block, so coal holds all of that block."""
    n = plants(8)
    n.generators_t.p_max_pu["gas"] = [1.0] * 6 + [0.0, 1.0]
    n, result = cleared(n, amount=(10, 0), before_energy=before_energy, payment="as_cleared")
    assert held(result)["gas"].tolist() == approx([10] * 4 + [0] * 4)
    assert held(result)["coal"].tolist() == approx([0] * 4 + [10] * 4)
    prices = result.prices["system", "up", 1]
    assert prices.iloc[4:].tolist() == approx([prices.iloc[4]] * 4)
    if before_energy:
        assert prices.iloc[4] == approx((3 * 30 + 70) / 4)


def test_blocks_count_from_midnight():
    n = plants()
    n.set_snapshots(small.hours(4) + pd.Timedelta(hours=2))
    n.generators_t.p_max_pu["gas"] = [1.0, 1.0, 1.0, 0.0]
    assert held(cleared(n, amount=(10, 0))[1])["gas"].tolist() == approx([10, 10, 0, 0])


def test_a_plant_that_expects_to_be_off_bids_its_start_and_its_minimum_output():
    """Oil can hold 80 MW. For that it loses 40 on 20 MW, and pays 100 an hour and a start."""
    n = plants()
    slow = {"committable": True, "p_min_pu": 0.2, "start_up_cost": 400, "stand_by_cost": 100}
    for attr, value in (slow | {"up_time_before": 0}).items():
        n.generators.loc["oil", attr] = value
    n, _ = cleared(n, amount=(80, 0), prequalified="oil")
    assert n.generators_t.status["oil"].tolist() == [1] * 4
    assert paid(n)["oil"] == approx(20 * 40 + 100 + 400 / 4)
    assert fo.settle(n).gross_margins["Generator", "oil"].item() == approx(0, abs=1e-6)


def test_a_plant_on_a_curve_bids_from_its_last_segment():
    n = plants()
    n.remove("Generator", "coal")
    curve = pd.DataFrame({"p_pu": [0, 0.5, 1], "marginal_cost": [0, 10, 35]})
    n.add("Generator", "coal", bus="bus", carrier="coal", p_nom=100, marginal_cost=curve)
    assert paid(cleared(n, amount=(5, 0), prequalified="coal")[0])["coal"] == approx(5 * (50 - 35))


def test_a_running_plant_sells_what_it_can_ramp_in_the_response_time():
    n = plants()
    n.generators[["ramp_limit_up", "ramp_limit_down"]] = 0.4
    assert held(cleared(n, amount=(10, 0))[1]).iloc[0].tolist() == approx([4, 6, 0])


@pytest.mark.parametrize("before_energy", [True, False])
def test_what_is_too_dear_or_would_shed_load_is_not_bought(before_energy):
    _, result = cleared(plants(oil=False), amount=(25, 0), before_energy=before_energy)
    assert result.self_hedged["system", "up", 1].tolist() == approx([15] * 4)
    settings = {
        "prequalified": {"coal": 100, "gas": 10},
        "price_cap": 29 + 16 * (not before_energy),
    }
    _, result = cleared(amount=(25, 0), before_energy=before_energy, **settings)
    assert result.bought["system", "up", 1].tolist() == approx([10] * 4)


def with_wind(levels):
    n = plants()
    n.add("Generator", "wind", bus="bus", carrier="wind", p_nom=60, p_max_pu=0.5)
    return n, {"triggers": {"wind": levels}, "probabilities": [0.25, 0.5, 0.25]}


def test_a_percentile_reaches_beyond_the_levels_and_the_largest_of_a_block_counts(caplog):
    n, forecast = with_wind(np.array([[25, 30, 35]] * 3 + [[20, 30, 40]]))
    _, result = cleared(n, prequalified=None, **forecast)
    need = 10 * norm.ppf(0.99) / norm.ppf(0.875)
    assert result.bought.to_numpy() == approx(need)
    assert "beyond the outer levels" not in caplog.text


def test_a_farm_lacks_no_more_than_its_forecast_and_gains_no_more_than_its_capacity():
    n, forecast = with_wind([5, 25, 45])
    _, result = cleared(n, prequalified=None, **forecast)
    assert result.bought.iloc[0].tolist() == approx([25, 35])


def test_each_zone_buys_its_own_and_its_loads_pay():
    n = plants()
    n.add("Bus", "east", carrier="AC")
    n.add("Line", "line", bus0="bus", bus1="east", x=0.1, s_nom=500)
    n.add("Load", "east", bus="east", p_set=0.0)
    n.loads.loc[["load", "east"], "p_set"] = [100, 50]
    n.generators.loc["coal", "bus"] = "east"
    zones = {"bus": "west", "east": "east"}
    n, result = cleared(n, amount={"east": (5, 0)}, bidding_zones=zones)
    assert result.bought.iloc[0].xs("up", level="direction").tolist() == approx([0, 5])
    assert paid(n) == approx({"coal": 5 * 30, "east": -150})


def test_a_battery_holds_a_block_from_either_side():
    n = plants()
    n.add("StorageUnit", "battery", bus="bus", p_nom=10, max_hours=4, state_of_charge_initial=20)
    _, result = cleared(n, amount=(25, 0), prequalified="battery", sellers="all")
    assert np.ptp(held(result)["battery"]) == approx(0, abs=1e-6)
    assert held(result)["battery"].iloc[0] == approx(10 + 5)  # it has room to charge 5 MW, and stop


@pytest.mark.parametrize(("duration", "both_ways"), [("1h", 20), ("4h", 40 / 4)])
def test_a_battery_backs_its_award_for_a_duration_and_then_recovers(duration, both_ways):
    """Its 40 MWh are the energy for the way up and the room for the way down."""
    n = plants(24)
    n.add("StorageUnit", "battery", bus="bus", p_nom=20, max_hours=2, state_of_charge_initial=20)
    _, result = cleared(n, amount=10, prequalified="battery", sellers="all", duration=duration)
    assert (held(result) + held(result, "down"))["battery"].to_numpy() == approx(both_ways)


def test_it_survives_a_file(tmp_path):
    n, _ = cleared(amount={"system": (25, 0)}, prequalified={"coal": 100, "gas": 10})
    n.export_to_netcdf(tmp_path / "n.nc")
    assert paid(pypsa.Network(tmp_path / "n.nc")) == approx({"coal": 450, "load": -450})


@pytest.mark.parametrize("rolling", [None, fo.RollingDispatch()])
def test_a_study_needs_no_buyers(rolling, tmp_path):
    product = BalancingCapacity(amount=(25, 0), prequalified={"coal": 100, "gas": 10})
    designs = ["energy_only", product, "perfect_foresight"]
    study = fo.compare(plants(48), designs, real_time=rolling, **QUIET)
    assert study.summary["expected_cost"].tolist() == approx([48 * 4500] * 3)
    assert study.summary["up_volume"].tolist() == approx([0, 25, 0])
    assert study.summary["up_price"].iloc[1] == approx(30)
    fo.write_report(study, tmp_path / "report.html")


def test_it_keeps_the_laws_of_a_product():
    laws = fo.check_product(BalancingCapacity(block="8h"))
    assert laws["holds"].all(), laws.to_string()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"percentile": 100}, "`percentile` is 100"),
        ({"amount": -1}, "`amount` is -1"),
        ({"amount": (1, 2, 3)}, "`amount` is"),
        ({"block": "5h"}, "divides a day"),
        ({"block": 4}, "`block` is 4"),
        ({"payment": "uniform"}, "`payment` is 'uniform'"),
        ({"before_energy": "no"}, "`before_energy` is 'no'"),
        ({"prequalified": {"gas": -1}}, "`prequalified` is"),
        ({"amount": 5, "prequalified": "hydro"}, "'hydro': no seller"),
        ({"amount": {"east": 5}}, "`amount` names 'east'"),
        ({}, "needs buyers"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    n = plants()
    with pytest.raises(fo.InputError, match=message):
        fo.add_product(n, "balancing_capacity", **settings)
        n.optimize()


@dataclass(frozen=True)
class Shared(fo.Product):
    """No seller holds more than half of the 20 MW."""

    def tiers(self):
        return Tiers(by_zone=True)

    def demand(self, market):
        return Demand(each_way(20, 0) + 0 * market.by_zone(market.mean))

    def limit_sellers(self, market, sellers):
        market.add_constraint("half", sellers.sold <= 10)

    def settle(self, trades, real_time=None):
        paid = trades.sold * trades.offer_price
        return {} if real_time else {ITEM: Payment(sellers=paid, loads=-trades.by_zone(paid))}


def test_an_authors_rule_holds_among_sellers_that_are_alike():
    """Two equal turbines would otherwise share what they sell, pro rata to their room."""
    n = plants(oil=False)
    n.add("Generator", ["large", "small"], bus="bus", p_nom=[90, 10], marginal_cost=90)
    fo.add_product(n, Shared(), sellers=["large", "small"], offer_price=3)
    assert held(small.solve(n)).iloc[0].tolist() == approx([10, 10])
    assert paid(n) == approx({"large": 30, "small": 30, "load": -60})
