"""Who pays whom, on cases worked by hand."""

import numpy as np
import pandas as pd
import pytest

from pypsa_flexoptions import settle
from tests.markets import clear, near, network, paid, plant, play_out, random_market


@pytest.fixture(scope="module")
def settled():
    """Wind is scheduled at 100 MW. Of the 50 MW each way, hydro sells 20 and gas 30.

    Gas sets all prices: 60/3 for up tier 1 and -40/3 for down tier 2; in real time 60 when wind is
    70 MW, and 40 when it is 140 MW.
    """
    n = network()
    plant(n, "gas", 300, 50)
    plant(n, "hydro", 40, 50)
    strikes = {"strike_up": {"gas": 60, "hydro": 55}, "strike_down": {"gas": 40, "hydro": 45}}
    clear(n, ramp={"hydro": 20}, **strikes)
    return play_out(n, [{"wind": 70}, {"wind": 140}])[1]


def test_premiums(settled):
    hydro = 20 * (60 - 55) / 3 + 20 * (45 - 40) / 3  # (14)
    assert paid(settled, "hydro", "option_premium") == near(hydro)
    assert paid(settled, "gas", "option_premium") == near(0)
    assert paid(settled, "wind", "option_premium") == near(-hydro)  # (15)


def test_exercise(settled):
    def exercised(table, name):
        return [table[name, "up", 1].iloc[0], table[name, "down", 2].iloc[1]]

    assert exercised(settled.exercisable, "wind") == near([100 - 70, 140 - 100])  # (16), (17)
    assert exercised(settled.exercised_share, "system") == near([30 / 50, 40 / 50])  # (18)
    assert exercised(settled.in_the_money, "system") == near([20, 20])  # (19)
    strikes = [(55 * 12 + 60 * 18) / 30, (45 * 16 + 40 * 24) / 40]  # (20): 58 and 42
    assert exercised(settled.system_strike, "system") == near(strikes)
    assert np.isnan(settled.system_strike["system", "up", 2]).all()
    assert paid(settled, "hydro", "option_payoff") == near([-5 * 12, -5 * 16])  # (21)
    assert paid(settled, "wind", "option_payoff") == near([2 * 30, 2 * 40])  # (22)


def test_gross_margins(settled):
    margins = settled.gross_margins["Generator"]
    assert margins["hydro"].to_numpy() == near(200 / 3 + 20 * 5 - np.array([60, 80]))
    assert margins["wind"].to_numpy() == near(5000 - 200 / 3 + np.array([-1800 + 60, 1600 + 80]))
    assert margins["gas"].to_numpy() == near(0)


def test_make_whole_is_by_day_and_paid_by_load():
    n = network()
    n.set_snapshots(pd.to_datetime(["2030-01-01 00:00", "2030-01-01 12:00", "2030-01-02 00:00"]))
    n.snapshot_weightings.loc[:, :] = 12.0
    n.add("Load", "mill", bus="bus", p_set=100)
    plant(n, "gas", 300, pd.Series([50.0, 61.0, 50.0], n.snapshots))
    plant(n, "coal", 100, 20, committable=True, stand_by_cost=3500, min_up_time=4)
    clear(n, sellers=["gas"], tie_break=0)
    # Coal must run. Per hour it earns 100 * (50 - 20) - 3500 = -500, or 600 at the price of 61.
    # The first day ends 100 * 12 ahead and the second 500 * 12 behind.
    settlement = settle(n)
    assert paid(settlement, "coal", "make_whole") == near(6000)
    assert paid(settlement, "load", "make_whole") == near(-6000 * 200 / 300)
    assert paid(settlement, "mill", "make_whole") == near(-6000 * 100 / 300)
    assert settlement.gross_margins["Generator", "coal"].item() == near(1200)


@pytest.mark.slow
def test_congestion_rent_is_flows_times_price_differences():
    _, n, settings = random_market(21, 3, count=10, buses=5)
    clear(n, **settings, deliverability=True)
    rt, settlement = play_out(n)

    def spread(prices):
        return prices[n.lines["bus1"]].to_numpy() - prices[n.lines["bus0"]].to_numpy()

    flows = n.lines_t.p0.to_numpy()
    rent = (flows * spread(n.buses_t.marginal_price)).sum()
    changes = [
        ((rt.series("Line", "s").loc[case].to_numpy() - flows) * spread(rt.prices.loc[case])).sum()
        for case in rt.cost.index
    ]
    assert rent > 100
    assert np.abs(changes).max() > 100
    assert paid(settlement, "operator", "congestion_rent") == near(rent)
    assert paid(settlement, "operator", "congestion_rent_real_time") == near(changes)
