"""Ramps between snapshots. Gas at 50 can ramp by 60 MW; oil at 80 is free to move."""

import pytest

from pypsa_flexoptions import add_flexibility_options, audit, results
from tests.markets import WIND, by_snapshot, clear, near, network, plant, play_out


def gas_and_oil(load, **gas):
    n = network(load, snapshots=len(load))
    plant(n, "gas", 300, 50, **(gas or {"ramp_limit_up": 0.2, "ramp_limit_down": 0.2}))
    plant(n, "oil", 300, 80)
    return n


def roll(n, horizon, linearized=False, **settings):
    add_flexibility_options(n, triggers={"wind": WIND}, **settings)
    n.optimize.optimize_with_rolling_horizon(
        horizon=horizon, linearized_unit_commitment=linearized, include_objective_constant=False
    )
    assert audit(n).empty, audit(n)
    return results(n)


def test_an_award_shares_the_ramp_with_the_schedule():
    n = gas_and_oil([200, 250])
    cleared = clear(n, {"wind": by_snapshot(n, [100, 100, 100], WIND)})
    # From 100 MW, gas reaches 160 of the 200 MW needed at level 1. Oil makes the other 40.
    assert cleared.expected_cost == near(50 * 100 + 50 * 150 + 40 * (80 - 50) / 3)
    rt, _ = play_out(n)
    assert rt.dispatch.loc[1, "gas"].to_numpy() == near([100, 160])
    assert rt.expected_cost == near(12_900)


def test_an_error_that_keeps_its_level_needs_no_ramp():
    # Gas goes from 150, 100 or 50 MW to 200, 150 or 100: up by 50 at each level.
    assert clear(gas_and_oil([200, 250])).expected_cost == near(50 * 100 + 50 * 150)


def test_the_worst_case_ramps_from_the_lowest_output_to_the_highest():
    cleared = clear(gas_and_oil([200, 250]), ramp_between="worst_case")
    # Keeping gas a MW higher at level 3 of the first hour costs 50/3. It saves 30 * 2/3 on oil in
    # the second hour until gas reaches 150 MW there, so it stays at 90.
    first, second = 50 * (150 + 100 + 90) / 3, (50 * (150 + 150 + 100) + 80 * 50) / 3
    assert cleared.expected_cost == near(first + second)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ramp_between", "second_hour"),
    [
        ("same_level", 50 * 150),
        # The first window left gas as low as 50 MW, so it makes 110, 110 or 100, and oil the rest.
        ("worst_case", (50 * 320 + 80 * (90 + 40)) / 3),
    ],
)
def test_a_window_starts_where_exercise_left_the_last(ramp_between, second_hour):
    n = gas_and_oil([200, 250])
    assert roll(n, 1, ramp_between=ramp_between).expected_cost == near(5000 + second_hour)
    assert play_out(n)[0].expected_cost <= 5000 + second_hour + 1e-5


@pytest.mark.slow
def test_earlier_exercise_takes_no_capacity_under_linearised_commitment():
    n = gas_and_oil([200, 200, 420, 420], committable=True, ramp_limit_up=1, ramp_limit_down=1)
    # In the second window gas makes 300, 300 or 270 MW, and oil 70, 20 or 0.
    late = (50 * 870 + 80 * 90) / 3
    assert roll(n, 2, linearized=True).expected_cost == near(2 * 5000 + 2 * late)


@pytest.mark.slow
@pytest.mark.parametrize(("load", "edge"), [([0, 200], "start_up"), ([200, 0], "shut_down")])
def test_awards_fit_a_start_or_a_stop(load, edge):
    n = gas_and_oil(load, committable=True, p_min_pu=0.1, **{f"ramp_limit_{edge}": 0.4})
    # Next to the hour without load, gas is limited to 120 MW, so oil makes 30 MW at level 1.
    assert clear(n).expected_cost == near(5000 + 30 * (80 - 50) / 3)


@pytest.mark.parametrize("between", ["same_level", "worst_case"])
@pytest.mark.parametrize("extendable", [False, True])
def test_a_limit_that_spans_the_whole_range_needs_no_tiers_and_no_rows(between, extendable):
    limits = {"ramp_limit_up": 1.0, "ramp_limit_down": 1.0}
    n = gas_and_oil([200, 250], p_nom_extendable=extendable, p_nom_max=300, **limits)
    plant(n, "twin", 100, 50, **limits)
    assert clear(n, ramp_between=between).expected_cost == near(50 * 100 + 50 * 150)
    assert n.model["Flex-sold"].indexes["group"].tolist() == ["gas and 1 more", "oil"]
    assert not [name for name in n.model.constraints if name.startswith("Flex-ramping")]


def test_a_limit_of_one_binds_a_unit_that_can_also_take_power():
    n = network([20, 180], snapshots=2)
    plant(n, "trade", 100, 50, p_min_pu=-1, ramp_limit_up=1.0, ramp_limit_down=1.0)
    plant(n, "oil", 300, 80)
    cleared = clear(n, {"wind": by_snapshot(n, [100, 100, 100], WIND)}, sellers="all")
    # It takes 80 MW, and so can give only 20 of the 130, 80 or 30 MW that the levels then lack.
    assert cleared.expected_cost == near(50 * (-80 + 20) + 80 * (110 + 60 + 10) / 3)
    assert play_out(n)[0].expected_cost == near(cleared.expected_cost)


@pytest.mark.parametrize(
    ("limits", "can_start"),
    [
        ({"ramp_limit_down": 0.5}, False),  # a start must reach 1 - 0.5
        ({"ramp_limit_down": 0.5, "ramp_limit_shut_down": 0.9}, True),
        ({"ramp_limit_down": 0.7, "p_max_pu": 0.25}, False),
        ({"p_min_pu": 0.45}, False),
        ({"p_min_pu": 0.4}, True),
    ],
)
def test_a_unit_that_can_never_start_is_named(limits, can_start, caplog):
    off = {"committable": True, "up_time_before": 0, "down_time_before": 1}
    n = gas_and_oil([250, 250], **off, ramp_limit_start_up=0.4, **limits)
    plain = n.copy()
    plain.optimize(include_objective_constant=False)
    assert plain.generators_t.status["gas"].any() == can_start
    add_flexibility_options(n, triggers={"wind": WIND})
    assert ("'gas' can never start" in caplog.text) != can_start


@pytest.mark.parametrize(("ramp_up", "can_stop"), [(0.5, False), (0.6, True)])
def test_so_is_one_that_can_never_stop(ramp_up, can_stop, caplog):
    """It must have 1 less `ramp_up` before it stops, and may have no more than 0.4."""
    limits = {"ramp_limit_up": ramp_up, "ramp_limit_shut_down": 0.4}
    n = gas_and_oil([250, 100, 100], committable=True, stand_by_cost=500, p_init=120, **limits)
    plain = n.copy()
    plain.optimize(include_objective_constant=False)
    assert plain.generators_t.status["gas"].all() != can_stop
    add_flexibility_options(n, triggers={"wind": WIND})
    assert ("'gas' can never stop" in caplog.text) != can_stop


def test_each_window_of_a_rolling_horizon_has_the_whole_budget():
    """The dam is dearer than gas, and so only sells up options: 30 MW in each of two windows."""
    n = network(snapshots=2)
    plant(n, "gas", 100, 50)
    plant(n, "dam", 100, 60, e_sum_max=30)
    plant(n, "oil", 300, 80)
    assert roll(n, horizon=1).sold["dam"]["up"].sum(axis=1).tolist() == near([30, 30])
