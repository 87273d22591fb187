"""The day-ahead market on cases worked by hand.

Unless a test says otherwise: 200 MW of load, and wind of 50, 100 or 150 MW, equally likely. Plants
then make 150, 100 or 50 MW. Tier 1 (50-100 MW) is exercised up with 1/3 and down with 2/3, tier 2
the other way round.
"""

import numpy as np
import pytest

from pypsa_flexoptions import settle
from tests.markets import WIND, clear, near, network, paid, plant, play_out, series, tiers


def test_awards_and_prices_with_weightings_and_varying_costs():
    n = network(snapshots=2)
    n.snapshot_weightings["objective"] = [1.0, 3.0]
    cost = series(n, [50, 100])
    plant(n, "gas", 300, cost)
    cleared = clear(n, strike_up={"gas": 1.2 * cost}, strike_down={"gas": 0.8 * cost})
    # First hour, per MW. Tier 1 scheduled: -50 + 60/3 = -30, against -40 * 2/3 = -26.7 if not.
    # Tier 2 scheduled: -50 + 60 * 2/3 = -10, against -40/3 = -13.3. The second hour is twice that.
    assert cleared.schedule["wind"].to_numpy() == near([100, 100])
    assert tiers(cleared.sold, "gas", "up") == near([[50, 0], [50, 0]])
    assert tiers(cleared.bought, "wind", "down") == near([[0, 50], [0, 50]])
    assert tiers(cleared.prices, "system", "up")[:, 0] == near([20, 40])
    assert tiers(cleared.prices, "system", "down")[:, 1] == near([-40 / 3, -80 / 3])
    hour = 100 * 50 + 50 * 20 - 50 * 40 / 3
    assert cleared.expected_cost == near(hour + 3 * 2 * hour)
    assert n.objective == near(7 * hour + 0.01 * (50 + 50) * (1 + 3))

    rt, settlement = play_out(n)
    assert rt.cost.to_numpy() == near(7 * np.array([5000 + 50 * 60, 5000, 5000 - 50 * 40]))
    assert rt.prices.loc[1, "bus"].to_numpy() == near([60, 120])
    assert paid(settlement, "load", "energy_day_ahead") == near(-200 * (50 + 3 * 100))


def test_minimum_output_limits_down_options():
    n = network()
    plant(n, "gas", 400, 50, p_min_pu=0.2)
    cleared = clear(n)
    # Gas cannot go below 80 MW, so 30 MW of the top tier are curtailed.
    assert cleared.expected_cost == near(50 * (150 + 100 + 80) / 3)
    assert tiers(cleared.self_hedged, "wind", "down") == near([0, 30])


def test_wind_is_curtailed_below_its_lowest_trigger():
    n = network(load=30)
    plant(n, "gas", 300, 50)
    cleared = clear(n, scarcity_down=-10)
    # 20, 70 or 120 MW are curtailed at 10 each, and one more MW of load saves that.
    assert cleared.expected_cost == near(700)
    assert n.buses_t.marginal_price["bus"].item() == near(-10)


def test_wind_is_scheduled_above_its_point_forecast():
    n = network()
    plant(n, "gas", 300, 50)
    cleared = clear(n, strike_down=0)
    # Backing down saves nothing, so all wind is scheduled and gas makes up 100, 50 or 0 MW.
    assert cleared.schedule["wind"].item() == near(150)
    assert cleared.expected_cost == near(50 * 50 + 50 * 50)
    assert n.generators.at["wind", "p_max_pu"] == 2 / 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("linearized", "status", "cost", "price", "make_whole"),
    [
        # (base, peak) by level: (100, 50), (80, 20), (30, 20). The price is (50 + 20 + 20) / 3.
        # The peaker loses its stand-by cost, and 30 on its 20 MW minimum at two levels of three.
        (False, 1, (4500 + 2600 + 1600) / 3 + 300, 30, 300 + 400),
        # (100, 50), (90, 10), (40, 10). One more MW also takes 1% of the status, which costs 700.
        (True, 0.5, (4500 + 2300 + 1300) / 3 + 150, 37, 0),
    ],
)
def test_commitment_has_prices(linearized, status, cost, price, make_whole):
    n = network()
    plant(n, "base", 100, 20)
    plant(n, "peak", 100, 50, committable=True, p_min_pu=0.2, stand_by_cost=300)
    cleared = clear(n, tie_break=0, linearized=linearized)
    assert n.generators_t.status["peak"].item() == near(status)
    assert cleared.expected_cost == near(cost)
    assert n.buses_t.marginal_price["bus"].item() == near(price)
    # Up tier 1 is exercised at level 1 alone; the other two levels add 20/3 each to the price.
    assert tiers(cleared.prices, "system", "up")[0] == near(price - 40 / 3)
    assert paid(settle(n), "peak", "make_whole") == near(make_whole)
    assert play_out(n)[0].expected_cost == near(cost)


def test_islands_inactive_units_and_heat_do_not_help():
    n = network()
    plant(n, "gas", 300, 50)
    n.add("Bus", ["isle", "heat"], carrier=["AC", "heat"])
    n.add("Load", ["isle load", "heat load"], bus=["isle", "heat"], p_set=[200, 10])
    plant(n, "isle wind", 150, 0, bus="isle")
    plant(n, "coal", 300, 20, bus="isle")
    plant(n, "retired", 300, 1, bus="isle", active=False)
    plant(n, "boiler", 300, 5, bus="heat")
    cleared = clear(n, {"wind": WIND, "isle wind": WIND}, ramp={"coal": 0})
    # Nothing on the isle can move, so it counts on 50 MW of wind and burns 150 MW of coal.
    assert cleared.expected_cost == near(100 * 50 + 150 * 20 + 10 * 5)
    assert set(cleared.prices.columns.unique("zone")) == {"bus", "isle"}
    assert set(cleared.sold.columns.unique("name")) == {"gas", "coal"}
    assert play_out(n)[0].expected_cost == near(8050)


def test_options_balance_within_zones():
    n = network(wind_at="north")
    n.add("Line", "line", bus0="north", bus1="bus", x=0.1, s_nom=1000)
    plant(n, "gas", 300, 50)
    plant(n, "local", 20, 50, bus="north")  # any larger, and its schedule would not be unique
    cleared = clear(n, ramp={"local": 10}, zones={"north": "N", "bus": "S"})
    # Only the local plant's 10 MW up and 10 MW down count, so 50, 70 or 70 MW of wind are used.
    assert cleared.expected_cost == near(50 * (200 - 190 / 3))
    assert cleared.sold["gas"].to_numpy() == near(0)
    assert play_out(n)[0].expected_cost == near(5000)  # real time knows no zones


@pytest.mark.slow
@pytest.mark.parametrize(("ramp_limit", "built"), [(np.nan, 150), (0.2, 250)])
def test_a_seller_is_built_for_its_options(ramp_limit, built):
    """150 MW cover the lowest level. At a ramp of 20%, moving 50 MW each way takes 250 MW.

    The last MW of those adds 0.4 MW of tier 2, worth 0.4 * 50/3 = 6.7, and costs 5.
    """
    n = network()
    ramps = {"ramp_limit_up": ramp_limit, "ramp_limit_down": ramp_limit}
    plant(n, "gas", 0, 50, p_nom_extendable=True, capital_cost=5, **ramps)
    assert clear(n).expected_cost == near(5000 + 5 * built)
    assert n.generators.at["gas", "p_nom_opt"] == near(built)
    assert play_out(n)[0].cost.to_numpy() == near(np.array([7500, 5000, 2500]) + 5 * built)


@pytest.mark.slow
def test_a_buyer_is_built_for_its_whole_distribution():
    n = network()
    n.generators.loc["wind", ["p_nom", "p_nom_extendable", "capital_cost"]] = 0.0, True, 20.0
    plant(n, "gas", 300, 50)
    cleared = clear(n, triggers_pu={"wind": [0.2, 0.5, 0.8]})
    # A MW saves 50 * 0.5 = 25 until the top level meets the load, then 50 * 0.7 / 3 = 11.7.
    assert n.generators.at["wind", "p_nom_opt"] == near(250)
    assert cleared.triggers["wind"].to_numpy() == near([[50, 125, 200]])
    assert cleared.expected_cost == near(250 * 20 + 50 * (150 + 75 + 0) / 3)
    assert play_out(n)[0].cost.to_numpy() == near([5000 + 7500, 5000 + 3750, 5000])
