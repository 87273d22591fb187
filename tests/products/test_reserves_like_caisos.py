"""The settings that make imbalance reserves like CAISO's, on the market of `tests.small`."""

import pandas as pd
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from tests.day_ahead.test_operating_reserves import FORECAST, with_battery
from tests.small import (
    network,
    solve,
)


@pytest.mark.slow
def test_imbalance_reserves_like_caisos():
    n = network()
    n.generators["ramp_rate"] = pd.Series({"base": 0.1, "peak": 0.2})  # 3 and 6 MW in half an hour
    like = {"price_cap": 55, "response_time": "30min", "offer_price": {"base": 1, "peak": 4}}
    # The outer levels stand at 12.5% and 87.5%, 1.15035 deviations out, and 25% is at 0.67449.
    fo.add_imbalance_reserves(n, **FORECAST, **like, percentiles=(25, 75), virtual_bidder=False)
    cleared, needed = solve(n), 20 * 0.67449 / 1.15035
    assert (cleared.bought + cleared.self_hedged)["wind"].iloc[0].tolist() == approx(
        [needed] * 2, rel=1e-5
    )
    # Wind can hold the rest by leaving it unscheduled. That costs base's 20, below the cap.
    up = cleared.sold.xs("up", axis=1, level="direction").iloc[0].droplevel("tier")
    assert up.to_dict() == approx({"base": 3, "peak": 6, "wind": needed - 9}, rel=1e-4)
    assert cleared.prices["system", "up", 1].tolist() == approx([20, 20])
    fo.add_imbalance_reserves(n, **like | {"price_cap": 10}, virtual_bidder=False)
    assert solve(n).prices["system", "up", 1].tolist() == approx([10, 10])


@pytest.mark.slow
def test_caisos_two_factors():
    """Only the battery sells. Its 4 MWh give 3.2 MW, and its line carries 5 MW."""
    n = network(1)
    n.add("Bus", "far", carrier="AC")
    n.add("Line", "line", bus0="far", bus1="bus", x=0.1, s_nom=5)
    with_battery(n, state_of_charge_initial=4, p_min_pu=0).storage_units["bus"] = "far"
    n.generators.loc["wind", "p_min_pu"] = 0.4  # so that it holds nothing back

    def sold(**shares):
        own = {"sellers": "battery", "deliverability": True, "virtual_bidder": False}
        fo.add_imbalance_reserves(n, **FORECAST, **own, **shares)
        return solve(n).sold["battery", "up", 1].item()

    assert sold(backed_share=0.45) == approx(5)
    assert sold(backed_share=0.45, deliverable_share=0.45) == approx(3.2 / 0.45)
