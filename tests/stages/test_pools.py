"""Like stores that trade as one.

"base" runs in full at 20, and wind of 50, 100 or 150 MW meets the rest of the load. The shortfall
of 50 MW is met by stores at 30, or else by "peak" at 50.
"""

import logging

import pytest

import pypsa_flexoptions as fo
from tests.markets import clear, near, network, paid, plant, play_out, tiers

POOLED = {"sellers": "all", "pool_storage": True}
FULL = {"max_hours": 4, "marginal_cost": 30, "state_of_charge_initial": 80}


def with_plants(load=200):
    n = network(load)
    plant(n, "base", 100, 20)
    plant(n, "peak", 100, 50)
    return n


def battery(n, name, p_nom, bus="bus", **attrs):
    full = FULL | {"state_of_charge_initial": 4 * p_nom}
    n.add("StorageUnit", name, bus=bus, p_nom=p_nom, **full | attrs)


def store_with_links(n, name, p_nom, bus="bus", **discharger):
    n.add("Bus", name, carrier="battery")
    n.add("Store", name, bus=name, e_nom=4 * p_nom, e_initial=4 * p_nom)
    n.add("Link", f"{name} in", bus0=bus, bus1=name, p_nom=p_nom, efficiency=0.9)
    n.add("Link", f"{name} out", bus0=name, bus1=bus, p_nom=p_nom, marginal_cost=30, **discharger)


def one_behind_a_line(add=battery, load=200, **far):
    """Two stores of 20 MW. The line to the far one carries 5."""
    n = with_plants(load)
    n.add("Bus", "valley")
    n.add("Line", "line", bus0="valley", bus1="bus", x=0.1, s_nom=5)
    add(n, "near", 20)
    add(n, "far", 20, "valley", **far)
    return n


def sold_up(cleared, name):
    return tiers(cleared.sold, name, "up").sum()


# In the mean, a third of each: 25 MW from the stores and 25 from "peak", and 50 less from "base".
BEST = 100 * 20 + (25 * 30 + 25 * 50 - 50 * 20) / 3


def test_like_stores_share_by_size_and_are_paid_by_store():
    n = with_plants()
    battery(n, "small", 25)
    battery(n, "large", 75)
    cleared = clear(n, **POOLED)
    assert [sold_up(cleared, name) for name in ("small", "large")] == near([12.5, 37.5])
    assert cleared.expected_cost == near(100 * 20 + (50 * 30 - 50 * 20) / 3)
    assert cleared.gap == near(0)
    _, settlement = play_out(n)
    assert paid(settlement, "large", "option_premium") == near(
        3 * paid(settlement, "small", "option_premium")
    )


@pytest.mark.parametrize(("add", "seller"), [(battery, "near"), (store_with_links, "near out")])
def test_the_gap_covers_what_a_pool_loses(add, seller, caplog):
    n = one_behind_a_line(add)
    assert clear(n, sellers="all", deliverability=True).expected_cost == near(BEST)
    with caplog.at_level(logging.INFO):
        cleared = clear(n, deliverability=True, **POOLED)
    # The near store sells no more than the far one can, and "peak" takes over its 15 MW.
    assert sold_up(cleared, seller) == near(5)
    assert cleared.expected_cost == near(BEST + 15 * (50 - 30) / 3)
    # A MW from the valley spares "peak" two, so there it is worth 30 - 20. At these prices the
    # near store would gain 20 on 15 MW more, and the far one as much on 5 MW less.
    assert cleared.gap * n.objective == pytest.approx((15 + 5) * 20 / 3, abs=0.1)  # tie-breaks
    assert "Pools of stores: 1, with 2 stores" in caplog.text
    assert "only proven to be within 5.4" in caplog.text


def test_stores_that_start_apart_sell_alike_and_keep_their_own_schedules():
    """With 30 MW more load, the near store can run in full, and the far one up to its line."""
    n = one_behind_a_line(load=230, state_of_charge_initial=79)
    clear(n, {"wind": [100, 100, 100]}, deliverability=True, **POOLED)
    assert n.storage_units_t.p.iloc[0].tolist() == near([20, 5])

    n = one_behind_a_line(state_of_charge_initial=79)
    cleared = clear(n, deliverability=True, **POOLED)
    assert sold_up(cleared, "near") == near(sold_up(cleared, "far"))


@pytest.mark.parametrize(
    ("add", "far"),
    [
        (battery, {"max_hours": 5}),
        (battery, {"efficiency_dispatch": 0.9}),
        (battery, {"p_min_pu": -0.5}),
        (battery, {"p_nom_extendable": True, "p_nom_min": 20, "p_nom_max": 20}),
        (store_with_links, {"committable": True}),
    ],
)
def test_stores_that_differ_trade_alone(add, far):
    cleared = clear(one_behind_a_line(add, **far), deliverability=True, **POOLED)
    assert (cleared.expected_cost, cleared.gap) == near((BEST, 0))


def test_a_pool_is_given_up_where_the_load_needs_its_stores_apart():
    """The plants and the wind give 300 MW, and a pool behind the line only 10 of the other 25."""
    n = one_behind_a_line(load=325)
    assert clear(n, {"wind": [100, 100, 100]}, **POOLED).gap == near(0)
    assert n.storage_units_t.p.iloc[0].tolist() == near([20, 5])


def test_and_where_only_whole_commitments_need_them_apart():
    """Plants that run in full or not at all give 100 or 200 MW, and the wind at most 5.

    So the stores must give 20 to 25 MW, or take 75 to 80. A fraction of "peak" would also do.
    """
    n = one_behind_a_line(load=125)
    n.generators.loc[["base", "peak"], ["committable", "p_min_pu"]] = True, 1.0
    n.generators.loc["wind", "p_max_pu"] = 5 / 150
    cleared = clear(n, {"wind": [5, 5, 5]}, **POOLED)
    assert cleared.expected_cost == near(100 * 20 + 20 * 30)


def test_an_integer_market_has_a_gap_that_covers_the_pool():
    n = one_behind_a_line()
    n.generators.loc["base", ["committable", "p_min_pu"]] = True, 0.5
    cleared = clear(n, deliverability=True, pricing="fixed", **POOLED)
    assert cleared.expected_cost == near(BEST + 100)
    assert cleared.gap * n.objective >= 100


def test_a_study_reports_the_gap_of_each_design():
    n = one_behind_a_line()
    fo.add_flexibility_options(n, triggers={"wind": [50, 100, 150]}, deliverability=True, **POOLED)
    exact = fo.MarketDesign("flexibility_options", "exact", pool_storage=False)
    designs = ["flexibility_options", exact, "energy_only"]
    study = fo.compare(n, [*designs, "call_options"], workers=1, progress=False)
    gap = study.summary["gap"]
    assert gap["flexibility_options"] > 100 / (BEST + 101)
    assert gap[["exact", "energy_only"]].tolist() == near([0, 0])
    wide, of_trials = (
        [note.partition(":")[0] for note in study.notes if words in note]
        for words in ("only proven to be within", "only covers the last auction")
    )
    assert "Under flexibility options" in wide
    assert "Under exact" not in wide
    assert of_trials == ["Under call options"]
