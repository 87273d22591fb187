"""Imbalance reserves. Load is 200 MW; wind of 50, 100 or 150 MW needs 50 MW each way."""

import pytest

from pypsa_flexoptions import add_imbalance_reserves, audit
from tests.markets import WIND, near, network, paid, plant, play_out, solve, tiers


def clear_reserves(n, overloads=False, virtual_bidder=False, **settings):
    add_imbalance_reserves(n, triggers={"wind": WIND}, virtual_bidder=virtual_bidder, **settings)
    return solve(n, overloads)


def test_wind_supplies_reserves_and_the_operator_is_left_short():
    n = network()
    plant(n, "gas", 300, 50)
    cleared = clear_reserves(n, ramp=30)
    # Gas offers 30 MW. Wind holds back the other 20, each of which burns 50 of gas.
    assert tiers(cleared.sold, "wind", "up") == near([20])
    assert tiers(cleared.prices, "system", "up") == near([50])
    assert cleared.expected_cost == near(120 * 50)
    _, settlement = play_out(n)
    assert paid(settlement, "gas", "reserve_payment") == near(30 * 50)
    assert paid(settlement, "wind", "reserve_charge") == near([-50 * 50, 0, 0])
    operator = settlement.gross_margins["Operator", "operator"]
    assert operator.to_numpy() == near([0, -2500, -2500])


def test_the_demand_curve_caps_the_price():
    n = network()
    plant(n, "gas", 300, 50)
    cleared = clear_reserves(n, ramp=30, scarcity_up=90, tie_break=0)
    # The step is worth 90/3, less than the 50 that holding back wind would cost.
    assert tiers(cleared.self_hedged, "wind", "up") == near([20])
    assert tiers(cleared.prices, "system", "up") == near([30])
    assert cleared.expected_cost == near(5000 + 20 * 30)


@pytest.mark.slow
@pytest.mark.parametrize(("virtual_bidder", "price"), [(False, 20), (True, 30)])
def test_the_virtual_bidder_closes_the_price_gap(virtual_bidder, price):
    n = network()
    plant(n, "base", 120, 20)
    plant(n, "peak", 100, 50)
    cleared = clear_reserves(n, virtual_bidder=virtual_bidder)
    rt, settlement = play_out(n)
    # Real time averages (50 + 20 + 20) / 3. The bidder buys the base plant's spare 20 MW.
    assert rt.prices["bus"].to_numpy() == near([50, 20, 20])
    assert rt.cost.to_numpy() == near([2400 + 1500, 2000, 1000])
    assert n.buses_t.marginal_price["bus"].item() == near(price)
    assert cleared.virtual["system"].item() == near(-20 * virtual_bidder)
    if virtual_bidder:
        margin = settlement.gross_margins["Virtual", "system"]
        assert margin.to_numpy() == near([20 * 20, 20 * -10, 20 * -10])


@pytest.mark.slow
def test_deliverable_reserves_keep_room_on_the_line():
    n = network()
    n.add("Bus", "dam")
    n.add("Line", "tie", bus0="dam", bus1="bus", x=0.1, s_nom=100)
    plant(n, "hydro", 300, 20, bus="dam")
    plant(n, "gas", 300, 50)
    assert clear_reserves(n, overloads=True, sellers=["hydro"]).expected_cost == near(2000)
    assert audit(n)["excess"].max() > 0

    cleared = clear_reserves(n, sellers=["hydro"], deliverability=True)
    # Gas replaces 50 MW of hydro, at 30 more, to leave room for hydro's reserve.
    assert cleared.expected_cost == near(50 * 20 + 50 * 50)
    assert tiers(cleared.locational_prices, "bus", "up") == near([30])
    assert tiers(cleared.locational_prices, "dam", "up") == near([0])
    assert play_out(n)[0].unserved.to_numpy() == near(0)
