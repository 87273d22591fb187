"""One real time for every design: lost load, who can move, ties, and what the user is told."""

import logging

import numpy as np
import pandas as pd
import pytest

import pypsa_flexoptions as fo
from tests.markets import WIND, clear, fuelled_turbine, near, network, plant, play_out, solve
from tests.study.test_compare import HERE, armed, half_days, wind

PLAIN_RESERVES = fo.MarketDesign("imbalance_reserves", virtual_bidder=False)
MARKETS = ["energy_only", PLAIN_RESERVES, "flexibility_options"]


def warnings_of(caplog):
    ours = [r for r in caplog.records if r.name.startswith("pypsa_flexoptions")]
    return " ".join(r.getMessage() for r in ours if r.levelno >= logging.WARNING)


@pytest.mark.slow
@pytest.mark.parametrize(("scarcity", "lost"), [(None, [90, 40, 0]), (500, [0, 0, 0])])
def test_unserved_load_costs_the_same_under_every_design(scarcity, lost):
    n = network(load=250)
    plant(n, "gas", 110, 50)
    plant(n, "bus load", 1e6, 1e5, carrier="load")
    study = fo.compare(armed(n, scarcity_up=scarcity), [*MARKETS, "perfect_foresight"], **HERE)
    # 90, 40 or 0 MW are missing. A cheaper self-hedge is open to the farm under any design.
    missing = np.array([90, 40, 0])
    costs = 50 * np.array([110, 110, 100]) + 1e5 * np.array(lost) + 500 * (missing - lost)
    assert study.daily["cost"].tolist() == near(np.tile(costs, 4))
    assert study.daily["unserved"].tolist() == near(np.tile(missing, 4))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "cost", "usual", "sheds"),
    [(1e9, 1e4, 50, True), (200, 3000, 50, True), (60, 3000, 50, False), (1e3, 3e4, 1e4, False)],
    ids=["boundless", "as large as the load", "a dear peaker", "another currency"],
)
def test_load_shedding_is_known_by_its_cost_and_size(size, cost, usual, sheds, caplog):
    n = network()
    plant(n, "gas", 120, usual)
    plant(n, "last", size, cost)
    assert ("last" in clear(n).sold) != sheds
    assert ("Taken for load shedding" in warnings_of(caplog)) == sheds
    assert "last" in clear(n, sellers=["gas", "last"]).sold


@pytest.mark.slow
def test_a_cheap_generator_that_is_called_shedding_does_not_price_lost_load():
    n = network()
    plant(n, "gas", 120, 50)
    plant(n, "load shedding contract", 10, 30)
    clear(n)
    assert play_out(n, {"wind": 0})[0].cost.item() == near(120 * 50 + 10 * 30 + 70 * 2000)


def test_a_design_changes_nothing_in_real_time(caplog):
    n = half_days(1)
    plant(n, "oil", 100, 90)
    n.generators.loc["gas", "p_nom"] = 100
    other = fo.MarketDesign("flexibility_options", sellers=["gas", "oil"], scarcity_up=500)
    study = fo.compare(armed(n, sellers="gas"), [other], {"wind": 50}, **HERE)
    # Oil sold 50 MW, but the network's settings hold it to its schedule and price lost load.
    assert study.summary["expected_cost"].item() == near(24 * (100 * 50 + 50 * 2000))
    assert "'oil' sell what they cannot do in real time" in warnings_of(caplog)


@pytest.mark.slow
def test_designs_may_bring_the_forecasts_that_the_network_lacks():
    designs = [fo.MarketDesign(kind, triggers={"load": [180, 240]}) for kind in MARKETS[::2]]
    study = fo.compare(half_days(1), designs, **HERE)
    assert study.daily["cost"].tolist() == near([24 * 50 * 140, 24 * 50 * 80] * 2)


@pytest.mark.slow
def test_a_load_is_scheduled_by_its_triggers_and_not_at_p_set():
    n = network(load=250)
    plant(n, "gas", 300, 50)
    triggers = {"load": [170, 200, 230]}
    assert clear(n, triggers).schedule["load"].item() == near(-200)
    fo.add_imbalance_reserves(n, triggers=triggers, virtual_bidder=False)
    assert solve(n).bought["load"].to_numpy() == near([[30, 30]])
    assert (n.loads_t.p["load"].item(), n.buses_t.p["bus"].item()) == near((200, 0))
    assert n.get_switchable_as_dense("Load", "p_set")["load"].item() == 250
    assert play_out(n)[0].cost.tolist() == near([6500, 5000, 3500])


@pytest.mark.slow
def test_real_time_keeps_the_ramp_down_for_tomorrows_outage():
    n = half_days(2)
    plant(n, "coal", 100, 20, ramp_limit_down=0.3, p_max_pu=[1.0, 1, 0, 0])
    study = fo.compare(armed(n), MARKETS[::2], wind(n, 90, 90, 100, 100), **HERE)
    # Coal runs at 60 and 30 MW, though the missing wind would make more of it worth while.
    costs = [12 * (90 * 20 + 130 * 50), 24 * 100 * 50]
    assert study.daily["cost"].tolist() == near(costs * 2)


@pytest.mark.slow
@pytest.mark.parametrize("cost", [1e-3, -1e-3])
def test_curtailment_counts_wind_and_solar_that_do_not_buy(cost):
    n = network(load=150)
    plant(n, "pv", 120, cost, carrier="solar")
    plant(n, "gas", 100, 40)
    clear(n)
    assert play_out(n)[0].curtailed.sum(axis=1).tolist() == near([20, 70, 120])


def test_prices_at_a_kink_are_those_that_the_options_expected():
    n = network()
    plant(n, "gas", 300, 50)
    cleared = clear(n, ramp=30, tie_break=0)
    rt, settlement = play_out(n)
    # Gas is scheduled at 120 MW, so it reaches from 90 to 150, and wind is curtailed
    # at level 3. At level 1 any price from 50 to 2000 would clear, and the market expects 100:
    # one more MW there saves 50 at that level, and 50 of gas that had to run at level 3.
    assert cleared.schedule["wind"].item() == near(80)
    assert rt.prices["bus"].tolist() == near([100, 50, 0])
    flows = settlement.cash_flows.loc["Generator", "gas"]
    assert flows["option_premium"] + flows["option_payoff"] == near(0)


@pytest.mark.slow
def test_prices_at_a_kink_are_those_that_the_virtual_bidder_expected():
    n = fo.examples.paper(6)
    fo.add_imbalance_reserves(n, tie_break=0.01)  # with a hard balance
    solve(n)
    # The paper's Table VI.
    assert play_out(n)[0].prices["bus"].tolist() == pytest.approx([170, 20, 20, 20, 20], abs=0.1)


def everything():
    n = network(snapshots=2)
    fuelled_turbine(n)
    plant(n, "oil", 10, 90)
    plant(n, "river", 10, 0, carrier="ror")
    plant(n, "unnamed", 10, 0, p_max_pu=[0.3, 0.6])
    plant(n, "load shedding", 1e3, 3000)
    n.add("StorageUnit", "dam", bus="bus", p_nom=10, p_min_pu=0)
    n.add("Bus", ["cells", "heat", "isle"], carrier=["battery", "heat", "AC"])
    n.add("Store", "cells", bus="cells", e_nom=10)
    n.add("Link", ["charger", "inverter"], bus0=["bus", "cells"], bus1=["cells", "bus"], p_nom=5)
    n.add("Link", ["pump", "cable"], bus0="bus", bus1=["heat", "isle"], p_nom=5)
    return n


@pytest.mark.slow
def test_all_means_every_unit_that_can_move(caplog):
    sold = clear(everything(), sellers="all").sold
    assert set(sold.columns.unique("name")) == {"oil", "dam", "turbine", "charger", "inverter"}
    assert not warnings_of(caplog)


@pytest.mark.slow
def test_a_unit_called_all_comes_first():
    n = network()
    plant(n, ["all", "other"], 300, 50)
    assert clear(n, sellers="all").sold.columns.unique("name").tolist() == ["all"]


def test_a_default_that_leaves_most_capacity_out_is_a_warning(caplog):
    fo.add_flexibility_options(everything(), triggers={"wind": WIND})
    # 300 MW of turbine, 10 of dam and 10 of battery links, against 30 of generators.
    assert "91% of the flexible capacity" in warnings_of(caplog)


@pytest.mark.slow
def test_no_trade_and_a_schedule_that_needs_luck_are_warnings(caplog):
    n = network()
    plant(n, "gas", 80, 50)
    clear(n, sellers=[])
    assert "Nothing was traded" in warnings_of(caplog)
    assert "relies on 20.0 MWh" in warnings_of(caplog)  # 200 - 80, less the mean of 100
    notes = " ".join(fo.compare(n, ["flexibility_options"], **HERE).notes)
    assert "Nothing was traded" in notes and "relies on 20.0 MWh" in notes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ramp", "reason"), [(None, "slow or inflexible"), (99, "ramp limits cost")]
)
def test_a_tie_is_explained(ramp, reason, caplog):
    study = fo.compare(armed(half_days(1), ramp=ramp), MARKETS, **HERE)
    assert reason in study.notes[-1] and reason in warnings_of(caplog)


@pytest.mark.slow
def test_the_books_close_on_lost_load_a_soft_balance_and_a_costly_cable():
    n = network(wind_at="north")
    n.add("Link", "cable", bus0="north", bus1="bus", p_nom=200, marginal_cost=2)
    plant(n, "gas", 110, 50)
    for soft in (None, (5, 550)):
        clear(n, soft_balance=soft)
        rt, settlement = play_out(n, pd.DataFrame({"wind": 10.0}, n.snapshots))
        assert rt.unserved.to_numpy().sum() > 70
        assert settlement.gross_margins.sum(axis=1).tolist() == near(-rt.cost)


def test_stored_assumed_errors_are_the_weather_whatever_a_design_believes():
    n = network()
    plant(n, "coal", 110, 20)
    plant(n, "gas", 150, 100)
    fo.add_flexibility_options(n, forecast_error={"wind": 1e-6})
    wary = fo.MarketDesign("flexibility_options", forecast_error={"wind": 0.2})
    assert fo.compare(n, [wary], **HERE).summary["expected_cost"].item() == near(100 * 20)


def test_a_network_that_was_solved_linearised_is_studied_so():
    n = network(load=130)
    plant(n, "fleet", 1000, 10, committable=True, p_min_pu=0.5)
    plant(n, "gas", 150, 100)
    n.optimize(linearized_unit_commitment=True)
    study = fo.compare(n, ["perfect_foresight"], {"wind": 100}, **HERE)
    assert study.summary["expected_cost"].item() == near(30 * 10)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "share"), [(1, None), (250, "20%")])
def test_the_note_on_long_times_up_leaves_out_a_negligible_share(size, share):
    n = network(snapshots=48)
    plant(n, "large", 1000, 40, committable=True)
    plant(n, "other", size, 30, committable=True, min_up_time=30)
    notes = fo.compare(n, ["energy_only"], {"wind": 100}, **HERE).notes
    assert [f" {share} of" in note for note in notes if "short-s" in note] == [True] * bool(share)


def test_a_carrier_may_have_the_name_of_one_of_our_groups(tmp_path):
    n = network()
    plant(n, "a", 60, 20, carrier="consumers")
    plant(n, "b", 200, 50, carrier="loads")
    study = fo.compare(armed(n), ["energy_only", "flexibility_options"], **HERE)
    assert {"consumers", "consumers (carrier)", "loads (carrier)"} <= set(study.gains().index)
    assert study.gains().index.is_unique
    fo.write_report(study, tmp_path / "report.html")
