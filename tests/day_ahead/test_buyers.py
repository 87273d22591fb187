"""Loads, portfolios and self-hedging. Gas costs 50, with strikes of 60 up and 40 down."""

from tests.markets import clear, near, network, paid, plant, play_out, tiers

STRIKES = {"strike_up": 60, "strike_down": 40}


def with_gas():
    n = network()
    plant(n, "gas", 300, 50)
    return n


def test_a_higher_load_is_a_shortfall():
    n = with_gas()
    cleared = clear(n, {"load": [180, 200, 230]}, **STRIKES)
    # Wind is certain, so gas is scheduled at 100 MW. Level 1 is the load of 230 MW.
    assert tiers(cleared.bought, "load", "up") == near([30, 0])
    assert tiers(cleared.bought, "load", "down") == near([0, 20])
    assert cleared.expected_cost == near(5000 + (30 * 60 - 20 * 40) / 3)
    rt, settlement = play_out(n)
    assert rt.cost.to_numpy() == near([6800, 5000, 4200])
    assert paid(settlement, "load", "energy_real_time") == near([-30 * 60, 0, 20 * 40])
    assert settlement.exercisable["load", "up", 1].to_numpy() == near([30, 0, 0])


def test_a_portfolio_hedges_and_exercises_on_its_net_imbalance():
    n = with_gas()
    plant(n, "solar", 150, 0)
    triggers = {"wind": [25, 50, 75], "solar": [25, 50, 75], "both": [80, 100, 120]}
    cleared = clear(n, triggers, portfolios={"both": ["wind", "solar"]}, **STRIKES)
    # Apart they would buy 50 MW each way.
    assert tiers(cleared.bought, "both", "up") == near([20, 0])
    assert cleared.expected_cost == near(5000 + 20 * (60 - 40) / 3)
    _, settlement = play_out(n, [{"wind": 25, "solar": 75}, {"wind": 25, "solar": 60}])
    assert settlement.exercisable["both", "up", 1].to_numpy() == near([0, 100 - 85])
    assert settlement.exercisable["both"]["down"].to_numpy() == near(0)


def test_a_buyer_self_hedges_when_that_is_cheaper():
    n = with_gas()
    cleared = clear(n, scarcity_up=55, **STRIKES)
    assert tiers(cleared.self_hedged, "wind", "up") == near([50, 0])
    assert cleared.expected_cost == near(5000 + 50 * (55 - 40) / 3)
    assert play_out(n)[0].cost.to_numpy() == near([5000 + 50 * 55, 5000, 3000])


def test_a_buyer_pays_its_cost_on_expected_output():
    n = with_gas()
    n.generators.loc["wind", "marginal_cost"] = 10.0
    cleared = clear(n, probabilities=[0.1, 0.3, 0.6], strike_down=0)
    # Wind averages 5 + 30 + 90 = 125 MW, though all 150 MW are scheduled.
    assert cleared.schedule["wind"].item() == near(150)
    assert cleared.expected_cost == near(10 * 125 + 50 * 75)
    assert play_out(n)[0].expected_cost == near(5000)
