"""Storage, links, fast starts and capped sellers. Load is 200 MW and wind 50, 100 or 150 MW."""

import numpy as np
import pytest

from pypsa_flexoptions import InputError, add_flexibility_options, audit, results
from tests.markets import (
    WIND,
    clear,
    fuelled_turbine,
    near,
    network,
    paid,
    plant,
    play_out,
    tiers,
)


def with_battery(kind, hours=2, cyclic=False):
    """50 MWh, charged at 80%. Gas at 50 sells no options, so without it 50 MW of wind are used.

    It starts empty unless it is cyclic, and only then is what it ends with worth anything.
    """
    n = network(snapshots=hours)
    plant(n, "gas", 300, 50)
    if kind == "StorageUnit":
        n.add(
            kind,
            "battery",
            bus="bus",
            p_nom=50,
            max_hours=1,
            efficiency_store=0.8,
            cyclic_state_of_charge=cyclic,
        )
    else:
        n.add("Bus", "cells", carrier="battery")
        n.add(kind, "battery", bus="cells", e_nom=50, e_cyclic=cyclic)
        n.add("Link", "charger", bus0="bus", bus1="cells", p_nom=50, efficiency=0.8)
        n.add("Link", "inverter", bus0="cells", bus1="bus", p_nom=50)
    return n


def charging_range(cleared):
    """By snapshot: how many MW more the battery takes at level 2 than at level 1."""
    return cleared.sold.xs(1, axis=1, level="tier").sum(axis=1).to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "weight"), [("StorageUnit", 1), ("Store", 1), ("StorageUnit", 3)])
def test_room_in_storage_is_sold_once(kind, weight):
    n = with_battery(kind, cyclic=True)
    n.snapshot_weightings["objective"] = float(weight)
    cleared = clear(n, sellers=["battery"])
    # It takes 50 / 0.8 = 62.5 MWh over both hours, at the default strike of 50: the cost of gas.
    assert charging_range(cleared).sum() == near(62.5)
    assert cleared.expected_cost == near(weight * (15_000 - 62.5 * 50 * 2 / 3))
    rt, _ = play_out(n)
    assert rt.cost.to_numpy() == near(weight * np.array([15_000, 11_875, 11_875]))


@pytest.mark.slow
def test_room_in_storage_is_sold_once_across_rolling_windows():
    n = with_battery("StorageUnit")
    add_flexibility_options(n, triggers={"wind": WIND}, sellers=["battery"])
    n.optimize.optimize_with_rolling_horizon(horizon=1, include_objective_constant=False)
    assert audit(n).empty
    assert charging_range(results(n)) == near([50, 12.5])


@pytest.mark.slow
def test_given_strikes_replace_the_value_of_stored_energy():
    n = with_battery("Store", cyclic=True)
    cleared = clear(n, sellers=["battery"], strike_up={"battery": 70}, strike_down={"battery": 30})
    # 50 MWh more of wind are scheduled in place of gas, and at level 1 it delivers them at 70.
    assert cleared.expected_cost == near(15_000 - 50 * (50 - 70 / 3))
    assert play_out(n)[0].expected_cost == near(cleared.expected_cost)


@pytest.mark.slow
def test_stored_energy_is_sold_once_and_paid_for():
    n = network(snapshots=2)
    plant(n, "gas", 100, 50)
    attrs = {"max_hours": 0.6, "efficiency_dispatch": 0.9, "cyclic_state_of_charge": True}
    n.add("StorageUnit", "battery", bus="bus", p_nom=50, **attrs)
    cleared = clear(n, {"wind": [50, 150]}, sellers=["battery", "gas"])
    # Level 1 is 100 MWh short. The 30 MWh in store are worth 50 each and deliver 27.
    short = 30 * 50 + 73 * 2000
    assert cleared.sold["battery"]["up"][1].sum() == near(27)
    assert cleared.expected_cost == near((10_000 + short + 5000) / 2)
    rt, _ = play_out(n)
    assert rt.cost.to_numpy() == near([10_000 + short, 5000])
    assert rt.unserved.loc[1, "bus"].sum() == near(73)


@pytest.mark.slow
def test_a_link_sells_electric_megawatts_within_its_fuel():
    n = network()
    fuelled_turbine(n, supply=260)
    plant(n, "oil", 300, 80)
    cleared = clear(n, sellers=["turbine", "oil"])
    # The fuel is enough for 130 MW, so oil makes 20 MW at level 1.
    assert tiers(cleared.sold, "turbine", "up") == near([30, 0])
    assert tiers(cleared.sold, "turbine", "down") == near([0, 50])
    assert tiers(cleared.prices, "system", "down")[1] == near(-42 / 3)
    assert cleared.expected_cost == near((42 * (130 + 100 + 50) + 80 * 20) / 3)
    rt, settlement = play_out(n)
    assert rt.cost.to_numpy() == near([42 * 130 + 80 * 20, 4200, 2100])
    assert paid(settlement, "turbine", "option_payoff") == near([-30 * (80 - 42), 0, 0])


@pytest.mark.slow
def test_flexible_demand_sells_what_its_heat_is_worth():
    n = network()
    plant(n, "gas", 300, 50)
    n.add("Bus", "heat", carrier="heat")
    n.add("Load", "homes", bus="heat", p_set=60)
    plant(n, "boiler", 100, 15, bus="heat")
    n.add("Link", "pump", bus0="bus", bus1="heat", p_nom=40, efficiency=2)
    cleared = clear(n, sellers=["pump"], strike_up=90)
    # A MWh replaces 2 * 15 of boiler heat, and the homes can use no more than 30 MW of it.
    assert tiers(cleared.sold, "pump", "down") == near([30, 0])
    assert cleared.expected_cost == near(150 * 50 + 60 * 15 - 30 * 30 * 2 / 3)
    assert play_out(n)[0].cost.to_numpy() == near([8400, 7500, 7500])


def test_a_transmission_link_is_refused_as_a_seller():
    n = network(wind_at="north")
    n.add("Link", "tie", bus0="north", bus1="bus", p_nom=80)
    with pytest.raises(InputError, match="Link 'tie' cannot be a seller"):
        add_flexibility_options(n, triggers={"wind": WIND}, sellers=["tie"])


def with_peaker(hours=1, **attrs):
    """Gas covers all but the last 50 MW of level 1, for 50 * (100 + 100 + 50) / 3."""
    n = network(snapshots=hours)
    plant(n, "gas", 100, 50)
    attrs = {"up_time_before": 0, "down_time_before": 1, "start_up_cost": 600, **attrs}
    plant(n, "peaker", 60, 100, committable=True, p_min_pu=0.5, **attrs)
    return n


@pytest.mark.slow
def test_a_fast_start_unit_sells_from_standstill():
    n = with_peaker()
    cleared = clear(n, fast_start=["peaker"])
    # Its strike is 100 + 600 / 60 MW.
    assert n.generators_t.status["peaker"].item() == near(0)
    assert tiers(cleared.sold, "peaker", "up") == near([50, 0])
    assert cleared.expected_cost == near(12_500 / 3 + 50 * 110 / 3)
    rt, settlement = play_out(n)
    assert rt.series("Generator", "status")["peaker"].to_numpy() == near([1, 0, 0])
    assert rt.cost.to_numpy() == near([5000 + 5000 + 600, 5000, 2500])
    assert paid(settlement, "peaker", "make_whole_real_time") == near([600, 0, 0])


@pytest.mark.slow
def test_a_unit_that_must_still_rest_sells_nothing():
    n = with_peaker(hours=2, min_down_time=2)
    cleared = clear(n, fast_start=["peaker"])
    assert tiers(cleared.sold, "peaker", "up")[:, 0] == near([0, 50])
    assert cleared.expected_cost == near(2 * 12_500 / 3 + 50 * (2000 + 110) / 3)


@pytest.mark.slow
def test_a_unit_that_stops_must_rest_before_it_sells():
    n = with_peaker(hours=2, min_down_time=2, up_time_before=1, down_time_before=0)
    cleared = clear(n, fast_start=["peaker"])
    # Stopped, it could sell in neither hour. So it runs, at 50, 30 or 30 MW, in the first hour;
    # a stop in the second would keep it from starting again then.
    assert n.generators_t.status["peaker"].to_numpy() == near([1, 1])
    assert cleared.expected_cost == near(2 * (100 * 110 + 50 * 190) / 3)


@pytest.mark.slow
def test_another_units_down_time_does_not_bind_a_fast_start():
    n = with_peaker(hours=2)
    n.generators.loc["gas", ["committable", "min_down_time"]] = True, 2
    assert clear(n, fast_start=["peaker"]).expected_cost == near(2 * 6000)


@pytest.mark.slow
@pytest.mark.parametrize("dirty", ["coal", "turbine"])
def test_an_emission_cap_holds_in_expectation(dirty):
    n = network()
    plant(n, "clean", 300, 80)
    if dirty == "coal":
        plant(n, "coal", 300, 42, carrier="gas", efficiency=0.5)
    else:
        fuelled_turbine(n)
    n.add("Carrier", "gas", co2_emissions=0.2)
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=24)
    cleared = clear(n, sellers=["clean", dirty], tie_break=0)
    # 24 t allow 60 of the expected 100 MWh at 0.4 t each, so a tonne saves (80 - 42) / 0.4.
    assert cleared.expected_cost == near(60 * 42 + 40 * 80)
    assert n.global_constraints.at["co2", "mu"] == near(-95)
    # With that price both plants cost 80, whichever real time picks.
    rt, _ = play_out(n)
    assert rt.prices["bus"].to_numpy() == near(80)
    assert rt.cost.to_numpy() == near([5720 + 50 * 80, 5720, 5720 - 50 * 80])


@pytest.mark.slow
def test_an_emission_cap_meets_strikes_above_cost():
    n = network()
    n.add("Carrier", "coal", co2_emissions=1.0)
    plant(n, "coal", 300, 20, carrier="coal")
    plant(n, "gas", 300, 50)
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=30)
    cleared = clear(n, strike_up={"coal": 25, "gas": 60}, strike_down={"coal": 0, "gas": 40})
    # A tonne is worth 50 - 20, so coal moves up at 55, before gas, and down at 30, after it. Its
    # 50 MW at level 1 use 50/3 t of the cap.
    coal = 30 - 50 / 3
    assert n.generators_t.p["coal"].item() == near(coal)
    assert cleared.expected_cost == near(20 * coal + 50 * (100 - coal) + 50 * (25 - 40) / 3)
    assert play_out(n)[0].expected_cost == near(cleared.expected_cost)


@pytest.mark.slow
def test_standing_loss_frees_room_in_storage():
    n = with_battery("StorageUnit")
    n.storage_units.loc["battery", ["standing_loss", "efficiency_store"]] = 0.2, 1.0
    cleared = clear(n, sellers=["battery"])
    # Filled in the first hour, it has lost 10 MWh by the second.
    assert charging_range(cleared) == near([50, 10])


@pytest.mark.slow
def test_an_energy_budget_holds_at_every_level():
    n = network(snapshots=2)
    plant(n, "hydro", 300, 20, e_sum_max=240)
    plant(n, "gas", 300, 50)
    # Of the 300, 200 or 100 MWh needed, gas makes 60 at level 1.
    assert clear(n).expected_cost == near((20 * (240 + 200 + 100) + 50 * 60) / 3)
    assert play_out(n)[0].cost.to_numpy() == near([4800 + 3000, 4000, 2000])
