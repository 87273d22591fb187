"""Make-whole payments, on the market of `tests.small`."""

import pytest
from pytest import approx

import pypsa_flexoptions as fo
from tests.small import (
    network,
    solve,
    with_options,
)


@pytest.mark.slow
def test_loads_do_not_pay_twice_for_a_fast_start():
    n = network(1)
    unit = {
        "committable": True,
        "p_nom": 10,
        "p_min_pu": 0.5,
        "start_up_cost": 100,
        "up_time_before": 0,
    }
    n.add("Generator", "turbine", bus="bus", marginal_cost=30, **unit)
    n.generators.loc["peak", "marginal_cost"] = 90
    with_options(n, fast_start="turbine", tie_break=0)
    solve(n)
    rt = fo.simulate_real_time(n, {"wind": 22})
    flows = fo.settle(n, rt).cash_flows["make_whole_real_time"]
    # It runs at 8 MW and sets the price of 30, so it lacks its start, less what its options earned.
    premium = fo.settle(n).cash_flows.at[("Generator", "turbine"), "option_premium"]
    assert flows["Generator"][["turbine", "wind"]].tolist() == approx(
        [100 - premium, premium - 100]
    )
    assert flows["Load", "load"] == approx(0)
