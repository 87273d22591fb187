"""Every limit binds every kind of offer, and the audit sees it. Wind is 50, 100 or 150 MW."""

import numpy as np
import pytest

import pypsa_flexoptions as fo
from tests.day_ahead.test_sellers import with_peaker
from tests.markets import WIND, clear, near, network, plant, play_out, solve, tiers

WITHOUT_PEAKER = (12_500 + 50 * 2000) / 3
REPAIR = {"maintainable": True, "maintenance_duration": 2, "maintenance_events": 1}


def broken_by(n, component, attr, values):
    """The checks that fail once a stored award is changed."""
    n.c[component].dynamic[f"fo_result_{attr}"].iloc[:, -1] = values
    return set(fo.audit(n)["check"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "attrs",
    [REPAIR, {"p_set": 0.0}, {"ramp_limit_start_up": 0.4}, {"p_max_pu": 0.45}],
    ids=["maintenance", "p_set", "start-up ramp", "derated"],
)
def test_a_unit_that_cannot_start_sells_nothing(attrs):
    n = with_peaker(hours=2, **attrs)
    assert clear(n, fast_start="peaker").expected_cost == near(2 * WITHOUT_PEAKER)
    assert play_out(n)[0].expected_cost == near(2 * WITHOUT_PEAKER)
    assert "start" in broken_by(n, "Generator", "sold_offline_up_1", 5.0)


def test_a_start_must_be_able_to_see_its_minimum_run_through():
    n = with_peaker(hours=3, min_up_time=2, p_max_pu=[1.0, 0, 1], stand_by_cost=500)
    assert tiers(clear(n, fast_start="peaker").sold, "peaker", "up")[:, 0] == near([0, 0, 50])


def test_a_fast_start_pays_for_its_stop():
    n = with_peaker(shut_down_cost=300)
    assert clear(n, fast_start="peaker").expected_cost == near((12_500 + 50 * (100 + 900 / 60)) / 3)


@pytest.mark.slow
def test_the_audit_sees_a_down_time():
    n = with_peaker(
        hours=3, min_down_time=2, up_time_before=1, down_time_before=0, p_set=[30.0, 0, np.nan]
    )
    clear(n, fast_start="peaker")
    assert "down_time" in broken_by(n, "Generator", "sold_offline_up_1", [0, 0, 5.0])


def test_the_audit_sees_a_cap():
    n = network()
    n.add("Carrier", "coal", co2_emissions=1.0)
    plant(n, "gas", 300, 50)
    plant(n, "coal", 300, 20, carrier="coal")
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=30)
    clear(n)
    assert "cap" in broken_by(n, "Generator", "sold_running_up_2", 200.0)


@pytest.mark.slow
def test_the_audit_sees_a_links_ramp():
    n = network(snapshots=2, wind_at="north")
    n.add("Link", "tie", bus0="north", bus1="bus", p_nom=200, ramp_limit_up=0.1)
    plant(n, "gas", 300, 50)
    clear(n, deliverability=True)
    assert "ramp_between" in broken_by(n, "Link", "move_2", [-40.0, 40])


@pytest.mark.slow
@pytest.mark.parametrize(("degrees", "carried"), [(10, 150), (np.rad2deg(0.07), 80)])
def test_a_phase_shifter_moves_by_level(degrees, carried):
    """Beside a line of 5 MW and the same reactance, 0.001 rad pushes one more MW through it."""
    n = network(wind_at="north")
    plant(n, "gas", 300, 50)
    n.add("Line", "line", bus0="north", bus1="bus", x=0.001, s_nom=5)
    shift = {"phase_shift_min": -degrees, "phase_shift_max": degrees}
    n.add("Transformer", "shifter", bus0="north", bus1="bus", x=0.2, s_nom=200, **shift)
    cost = 50 * (200 - np.minimum(WIND, carried).mean())
    assert clear(n, deliverability=True).expected_cost == near(cost)
    assert play_out(n)[0].expected_cost == near(cost)
    assert {"phase_shift", "overload"} <= broken_by(n, "Transformer", "move_1", 30.0)


@pytest.mark.slow
def test_losses_take_their_share_of_a_line_at_every_level():
    n = network(wind_at="north")
    plant(n, "gas", 300, 50)
    n.add("Line", "line", bus0="north", bus1="bus", x=0.1, r=0.0005, s_nom=120)
    fo.add_flexibility_options(n, triggers={"wind": WIND}, deliverability=True)
    cleared = solve(n, transmission_losses={"mode": "tangents", "segments": 2})
    # The tangent at 120 MW is 0.12 * flow - 7.2, and flow and loss together may be 120 MW.
    most, scheduled = 127.2 / 1.12, (n.lines_t.p0 - n.lines_t.p1)["line"].item() / 2
    assert scheduled + cleared.bought["wind"]["down"].to_numpy().sum() == near(most)
    assert play_out(n)[0].series("Line", "s")["line"].iloc[-1] == near(most)
