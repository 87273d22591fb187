"""The auction and its opening, on the market of `tests.small`."""

import pytest
from pytest import approx

import pypsa_flexoptions as fo
from tests.small import (
    COST,
    PRICE,
    behind_a_line,
    network,
    solve,
    with_options,
)


def test_with_options_it_clears_at_the_expected_cost_and_price():
    cleared = solve(n := with_options(network(1), tie_break=0))
    assert cleared.expected_cost == approx(COST)
    assert n.buses_t.marginal_price["bus"].item() == approx(PRICE)


def test_it_opens_with_the_limits_of_delivery():
    """At the highest level, the line leaves 10 MW of wind unused. Base gives those, at 20."""
    n = with_options(behind_a_line(50, 1), deliverability=True)
    assert solve(n).expected_cost == approx(COST + 0.25 * 10 * 20)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pricing", "linearized", "price"),
    [("fixed", True, 50), ("relaxed", True, 53), ("relaxed", False, 53)],
)
def test_one_pricing_rule_holds_in_both_markets(pricing, linearized, price):
    """Peak gives 10 MW at 50. Its 300 an hour for standing by come to 3 on each of its 100 MW."""
    n = network()
    n.generators.loc["peak", ["committable", "stand_by_cost"]] = True, 300
    with_options(n, triggers={"wind": [20, 20, 20]}, pricing=pricing)
    solve(n, linearized_unit_commitment=linearized)
    assert n.buses_t.marginal_price["bus"].tolist() == approx([price] * 2)
    for rolling in (None, fo.RollingDispatch("30min")):
        prices = fo.simulate_real_time(n, {"wind": 20}, real_time=rolling).prices["bus"]
        assert prices.to_numpy() == approx(price)
