"""Operating reserves, the settings of imbalance reserves, the bidder and the pricing rule.

They use the market of `tests.small`: 100 MW of load, wind of 20, 40 or 60 MW, "base" with 70 MW at
20 and "peak" with 100 MW at 50.
"""

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from tests import small
from tests.small import (
    COST,
    LEVELS,
    PRICE,
    PROBABILITIES,
    contents,
    network,
    settled,
    solve,
    with_options,
)

FORECAST = {"triggers": {"wind": LEVELS}, "probabilities": PROBABILITIES}


@pytest.mark.slow
def test_operating_reserves_share_headroom_and_are_released_at_their_price(tmp_path):
    """Peak can hold 5 MW within ten minutes, so base must keep 10 of its 70 MW free."""
    n = network()
    n.generators["ramp_rate"] = pd.Series({"peak": 0.5})
    spin = {"requirement": pd.Series(10.0, n.snapshots), "load": 0.03, "renewables": 0.05}
    with_options(
        n, operating_reserves={"spin": spin | {"response_time": "10min", "price": 200}}, tie_break=0
    )
    n.optimize(log_to_console=False)
    n.export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")
    cleared = fo.results(n)
    assert cleared.operating_reserves.iloc[0].to_dict() == approx(
        {("base", "spin"): 10, ("peak", "spin"): 5}
    )
    by_level = np.array([60 * 20 + 20 * 50, 60 * 20, 40 * 20])
    assert cleared.expected_cost == approx(2 * by_level @ PROBABILITIES)
    rt, settlement = settled(n)
    assert rt.cost.tolist() == approx(2 * by_level)
    paid = 15 * cleared.operating_reserve_prices["spin"].sum()
    assert settlement.cash_flows.at[("Load", "load"), "operating_reserve"] == approx(-paid) != 0

    # When peak fails, base gives up its reserve before any load is lost.
    out = pd.DataFrame({"peak": [True]}, n.snapshots[:1])
    rt = fo.simulate_real_time(n, {"wind": 35}, real_time=fo.RollingDispatch("30min", outages=out))
    assert rt.reserve_shortage["spin"].tolist() == approx([10] * 4)
    assert rt.prices["bus"].tolist() == approx([20 + 200] * 4)
    assert rt.expected_cost == approx(2 * (65 * 20 + 10 * 200))
    assert fo.settle(n, rt).gross_margins.sum(axis=1).item() == approx(-rt.expected_cost)


@pytest.mark.slow
def test_operating_reserves_stand_under_every_design():
    """Only base may hold the 15 MW, and peak must run at 5 MW to hold as much downward."""
    up, down = (
        {"requirement": 15, "providers": "coal"},
        {"requirement": 5, "providers": "peak", "direction": "down"},
    )
    n = with_options(operating_reserves={"up": up, "down": down})
    designs = ["energy_only", "flexibility_options", "perfect_foresight"]
    summary = fo.compare(n, designs, progress=False).summary
    by_level = np.array([55 * 20 + 25 * 50, 55 * 20 + 5 * 50, 35 * 20 + 5 * 50])
    assert summary["expected_cost"].tolist() == approx([2 * by_level @ PROBABILITIES] * 3)
    with pytest.raises(fo.InputError, match="Store them on the network"):
        fo.compare(n, [fo.MarketDesign("energy_only", operating_reserves=None)])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"operating_reserves": {"a": {"load": 2}}}, "as shares"),
        ({"operating_reserves": {"a": {"size": 2}}}, "no other settings"),
        ({"operating_reserves": {"a": {"buses": "x"}}}, "no electric bus"),
        ({"operating_reserves": {"a": {"providers": "hydro"}}}, "no unit that sells"),
        ({"operating_reserves": {"a": {"response_time": 10}}}, "such as '10min'"),
        ({"operating_reserves": {"a": {"duration": 1}}}, "such as '1h'"),
        ({"percentiles": (0.025, 0.475)}, "such as"),
        ({"offer_price": 60, "price_cap": 55}, "no more than `price_cap`"),
        ({"pricing": "average"}, "fixed or relaxed"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    before = contents(n := network())
    with pytest.raises(fo.InputError, match=message):
        fo.add_imbalance_reserves(n, **FORECAST, **settings)
    assert contents(n) == before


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
def test_any_design_can_have_the_bidder_and_says_how_far_it_ended():
    designs = [
        "energy_only",
        fo.MarketDesign("energy_only", "bidder", virtual_bidder=True),
        fo.MarketDesign("energy_only", "hasty", virtual_bidder=True, virtual_rounds=1),
        fo.MarketDesign("flexibility_options", virtual_bidder=True),
    ]
    n = network(1)
    n.generators.loc["base", "p_nom"] = 75  # so the bidder must buy 15 MW; one round reaches 10
    study = fo.compare(with_options(n), designs, progress=False)
    summary = study.summary
    assert summary["expected_cost"].tolist() == approx([COST - 0.25 * 5 * 30] * 4)
    assert summary["day_ahead_price"].drop("hasty").tolist() == approx([20, PRICE, PRICE], abs=1e-3)
    assert summary["virtual_gap"].tolist() == approx([0, 0, PRICE - 20, 0], abs=1e-3)
    assert [note[:12] for note in study.notes if "equilibrium" in note] == ["Under hasty:"]
    # Wind earns 20 on its 40 MW, and 50, 20 or 20 on its error of -20, 0 or 20 MW.
    margins = np.array([800 - 1000, 800, 1200])
    spread = np.sqrt((margins - margins @ PROBABILITIES) ** 2 @ PROBABILITIES)
    row = summary.loc["energy_only", ["buyer_spread", "buyer_tail", "load_payment"]]
    assert row.tolist() == approx([spread, -200, 2000])
    assert study.carrier_margins.at[("energy_only", "wind"), "spread"] == approx(spread)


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


def with_battery(n, **attrs):
    unit = {"p_nom": 30, "max_hours": 2, "efficiency_dispatch": 0.8, **attrs}
    n.add("StorageUnit", "battery", bus="bus", **unit)
    return n


@pytest.mark.slow
@pytest.mark.parametrize(("duration", "held"), [("30min", 25), ("2h", 20 * 0.8 / 2)])
def test_storage_holds_no_more_reserve_than_its_energy_backs(duration, held):
    """It has 20 MWh, cannot charge, and keeps them: a MW of reserve is worth more than energy."""
    n = with_battery(network(1), state_of_charge_initial=20, p_min_pu=0)
    spin = {"requirement": 25, "providers": "battery", "duration": duration, "price": 300}
    with_options(n, sellers="all", operating_reserves={"spin": spin})
    assert solve(n).operating_reserves["battery", "spin"].item() == approx(held)
    for rolling in (None, fo.RollingDispatch("30min")):
        rt = settled(n, {"wind": 30}, real_time=rolling)[0]
        assert rt.reserve_shortage["spin"].iloc[-1] == approx(25 - held)


@pytest.mark.slow
@pytest.mark.parametrize("product", ["energy_only", "flexibility_options"])
def test_wind_holds_reserve_by_leaving_what_is_available_unused(product):
    n, spin = network(1), {"requirement": 10, "providers": "wind"}
    fo.add_product(n, product, **FORECAST, operating_reserves={"spin": spin}, tie_break=0)
    cleared = solve(n)
    assert cleared.operating_reserves["wind", "spin"].item() == approx(10)
    by_level = np.array([70 * 20 + 20 * 50, 70 * 20, 50 * 20])
    rt = fo.simulate_real_time(n)
    assert rt.audit().empty and rt.dispatch["wind"].tolist() == approx([10, 30, 50])
    assert rt.cost.tolist() == approx(by_level)
    day_ahead = by_level[1] if product == "energy_only" else by_level @ PROBABILITIES
    assert cleared.expected_cost == approx(day_ahead)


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


@pytest.mark.parametrize(
    ("direction", "level", "held"), [("up", 0, 30), ("up", 7.5, 45), ("down", 60, 30)]
)
def test_a_battery_holds_no_more_than_it_could_give_as_the_hour_begins(direction, level, held):
    """It can cease to charge 30 MW, and for half an hour give twice the MWh that it has."""
    n = small.network(1)
    n.add("StorageUnit", "battery", bus="bus", p_nom=30, max_hours=2, state_of_charge_initial=level)
    spin = {"requirement": 60, "providers": "battery", "duration": "30min", "price": 400}
    reserves = {"spin": spin | {"direction": direction}}
    fo.add_product(n, "energy_only", sellers="all", operating_reserves=reserves)
    assert small.solve(n).operating_reserves["battery", "spin"].item() == pytest.approx(held)
    assert fo.simulate_real_time(n).audit().empty


def test_the_same_for_a_store_behind_links():
    n = small.network(1)
    n.add("Bus", "cells", carrier="battery")
    n.add("Store", "battery", bus="cells", e_nom=60)
    n.add("Link", ["in", "out"], bus0=["bus", "cells"], bus1=["cells", "bus"], p_nom=30)
    spin = {"requirement": 60, "providers": "battery", "duration": "30min", "price": 400}
    fo.add_product(n, "energy_only", sellers="all", operating_reserves={"spin": spin})
    assert small.solve(n).operating_reserves.sum(axis=None) == pytest.approx(30)
