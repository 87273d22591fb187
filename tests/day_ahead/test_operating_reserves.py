"""Operating reserves, on the market of `tests.small`."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from tests import small
from tests.small import (
    LEVELS,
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


@pytest.mark.parametrize("burns_fuel", [False, True])
def test_a_budget_backs_a_reserve_or_an_option_but_not_both(burns_fuel):
    """Of its 12 MWh it keeps 8 for the reserve. So it gives 4 of the 10 MW that low wind lacks."""
    n = network(1)
    if burns_fuel:
        n.add("Bus", "wood", carrier="wood")
        n.add("Generator", "forest", bus="wood", p_nom=200, marginal_cost=15, e_sum_max=24)
        n.add("Link", "biomass", bus0="wood", bus1="bus", p_nom=100, efficiency=0.5)
    else:
        n.add("Generator", "biomass", bus="bus", p_nom=50, marginal_cost=30, e_sum_max=12)
    spin = {"requirement": 8, "providers": "biomass", "price": 400}
    with_options(n, sellers="all", operating_reserves={"spin": spin})
    by_level = np.array([70 * 20 + 4 * 30 + 6 * 50, 60 * 20, 40 * 20])
    assert solve(n).expected_cost == approx(by_level @ PROBABILITIES)
    assert settled(n)[0].cost.tolist() == approx(by_level)
