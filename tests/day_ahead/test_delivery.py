"""Deliverability: wind of 50, 100 or 150 MW in the north, 200 MW of load and gas at 50 south."""

import logging

import pytest

from pypsa_flexoptions import audit
from tests.markets import clear, near, network, paid, plant, play_out, tiers


def behind(branch="Line", **attrs):
    n = network(wind_at="north")
    plant(n, "gas", 300, 50)
    attrs = {"x": 0.1, "s_nom": 80, **attrs} if branch == "Line" else {"p_nom": 80, **attrs}
    n.add(branch, "tie", bus0="north", bus1="bus", **attrs)
    return n


def overload_warnings(caplog):
    records = [r for r in caplog.records if r.levelno == logging.WARNING]
    return [r.getMessage() for r in records if "overload" in r.getMessage()]


@pytest.mark.slow
@pytest.mark.parametrize("branch", ["Line", "Link"])
def test_the_papers_design_overloads_the_branch_and_says_so(branch, caplog):
    n = behind(branch)
    assert clear(n, overloads=True).expected_cost == near(50 * (200 - 100))
    found = audit(n)
    assert found[["component", "name", "level"]].to_numpy().tolist() == [
        [branch, "tie", 2],
        [branch, "tie", 3],
    ]
    assert found["excess"].to_numpy() == near([100 - 80, 150 - 80])
    (warning,) = overload_warnings(caplog)
    assert "70 MW" in warning
    assert "deliverability=True" in warning
    assert play_out(n)[0].expected_cost == near(6500)


@pytest.mark.parametrize("branch", ["Line", "Link"])
def test_deliverable_options_cost_what_real_time_does(branch, caplog):
    n = behind(branch)
    assert clear(n, deliverability=True).expected_cost == near(50 * (200 - (50 + 80 + 80) / 3))
    assert not overload_warnings(caplog)
    rt, _ = play_out(n)
    assert rt.cost.to_numpy() == near([7500, 6000, 6000])
    assert rt.curtailed["wind"].to_numpy() == near([0, 20, 70])


@pytest.mark.slow
def test_a_lossy_link_delivers_less_and_costs_its_toll():
    n = behind("Link", efficiency=0.9, marginal_cost=2)
    # It takes 50, 80 or 80 MW, 70 on average, and delivers 63.
    assert clear(n, deliverability=True).expected_cost == near(50 * (200 - 63) + 2 * 70)
    rt, _ = play_out(n)
    assert rt.expected_cost == near(6990)
    assert rt.series("Link", "p")["tie"].to_numpy() == near([50, 80, 80])


@pytest.mark.slow
@pytest.mark.parametrize(
    "levels", [[180, 200, 230], [200, 210, 230], [200, 205, 210, 230, 240], [150, 160, 190, 200]]
)
def test_sellers_make_up_the_losses_of_a_link(levels):
    n = network(wind_at="north")
    n.remove("Generator", "wind")
    plant(n, "gas", 400, 45, bus="north")
    n.add("Link", "tie", bus0="north", bus1="bus", p_nom=400, efficiency=0.9)
    cleared = clear(n, {"load": levels}, deliverability=True)
    # Each MWh at the load costs 45 / 0.9 = 50, wherever the schedule of 200 MW lies.
    assert cleared.expected_cost == near(50 * sum(levels) / len(levels))


@pytest.mark.slow
def test_only_listed_branches_are_held():
    n = network(wind_at="north")
    plant(n, "gas", 300, 50)
    n.add("Bus", "middle")
    n.add("Line", "tie", bus0="north", bus1="middle", x=0.1, s_nom=80)
    n.add("Transformer", "step", bus0="middle", bus1="bus", x=0.1, s_nom=90)
    cleared = clear(n, deliverability=["step"], overloads=True)
    assert cleared.expected_cost == near(50 * (200 - (50 + 90 + 90) / 3))
    assert audit(n)["name"].tolist() == ["tie", "tie"]
    assert audit(n)["excess"].to_numpy() == near([10, 10])


@pytest.mark.slow
@pytest.mark.parametrize(("branch", "nominal"), [("Line", "s_nom"), ("Link", "p_nom")])
def test_a_branch_is_built_for_exercise(branch, nominal):
    n = behind(branch, capital_cost=20, **{nominal: 0, f"{nominal}_extendable": True})
    cleared = clear(n, deliverability=True)
    # A MW of tier 1 saves 50 * 2/3, more than its 20; a MW of tier 2 saves 50/3, which is less.
    assert n.c[branch].static.at["tie", f"{nominal}_opt"] == near(100)
    assert cleared.expected_cost == near(100 * 20 + 50 * (200 - 250 / 3))
    assert play_out(n)[0].expected_cost == near(cleared.expected_cost)


def test_locational_prices_and_the_pool_rule():
    n = behind()
    plant(n, "hydro", 10, 10, bus="north")
    cleared = clear(n, deliverability=True, strike_up=90, strike_down={"gas": 45})
    # Up options are dear, so wind is scheduled at 50 MW and the line carries 60. Of down tier 1,
    # gas takes the 20 MW that fit through the line, hydro takes 10, and 20 are curtailed.
    assert tiers(cleared.sold, "gas", "down") == near([20, 0])
    assert tiers(cleared.sold, "hydro", "down") == near([10, 0])
    assert cleared.expected_cost == near(10 * 10 + 140 * 50 - (20 * 45 + 10 * 10) * 2 / 3)
    assert tiers(cleared.locational_prices, "bus", "down")[0] == near(-45 * 2 / 3)
    assert tiers(cleared.locational_prices, "north", "down")[0] == near(0)
    assert tiers(cleared.prices, "system", "down")[0] == near(-30)  # all load is south

    _, settlement = play_out(n)
    # Hydro is settled at the north's prices, all zero: (0 + 10 * 2/3) * 10 MW, then 10 * 10 MW.
    assert paid(settlement, "hydro", "option_premium") == near(200 / 3)
    assert paid(settlement, "gas", "option_premium") == near(0)
    assert paid(settlement, "wind", "option_premium") == near(-200 / 3)
    assert paid(settlement, "hydro", "option_payoff") == near([0, -100, -100])
    assert paid(settlement, "wind", "option_payoff") == near([0, 100, 100])
    assert paid(settlement, "operator", "congestion_rent_real_time") == near([0, 900, 900])
