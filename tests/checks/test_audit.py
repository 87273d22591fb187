"""The audit must find each kind of broken limit, here planted in the stored awards."""

import pytest

from pypsa_flexoptions import audit
from tests.markets import clear, near, network, plant


@pytest.fixture(scope="module")
def cleared():
    """Two equal hours. Gas at 100 MW sells 50 MW each way; the others are too dear to sell."""
    n = network(snapshots=2)
    plant(n, "gas", 200, 50, p_min_pu=0.2, ramp_limit_up=0.4, ramp_limit_down=0.4, e_sum_max=350)
    plant(n, "peaker", 60, 900, committable=True, stand_by_cost=1, up_time_before=0)
    n.add("StorageUnit", "battery", bus="bus", p_nom=20, max_hours=1, efficiency_dispatch=0.8)
    strikes = {"strike_up": {"battery": 900}, "strike_down": {"battery": 0}}
    clear(n, sellers=["gas", "peaker", "battery"], **strikes)
    return n


@pytest.mark.parametrize(
    ("who", "award", "megawatts", "check", "excess"),
    [
        ("gas", "sold_running_up_1", 57, "balance", 7),
        ("gas", "sold_running_up_1", 85, "ramp", 85 - 80),
        ("gas", "sold_running_up_1", 103, "headroom", 203 - 200),
        ("gas", "sold_running_down_2", 64, "footroom", 40 - 36),
        ("gas", "sold_running_up_1", 135, "ramp_between", 135 - 50 - 80),
        ("gas", "sold_running_up_1", 106, "energy_budget", 150 + 206 - 350),
        ("gas", "sold_running_up_2", -2, "negative_award", 2),
        ("peaker", "sold_running_up_1", 9, "headroom", 9),
        ("battery", "sold_running_up_1", 8, "energy", 8 / 0.8),
        ("battery", "sold_charging_down_1", 26, "headroom", 26 - 20),
        ("wind", "bought_up_1", 45, "cover", 5),
        ("wind", "self_hedged_down_1", 3, "tier_width", 3),
    ],
)
def test_a_broken_limit_is_found(cleared, who, award, megawatts, check, excess):
    tables = cleared.storage_units_t if who == "battery" else cleared.generators_t
    name, last = f"fo_result_{award}", cleared.snapshots[-1]
    original = tables[name].copy()
    tables[name].loc[last, who] = megawatts
    try:
        found = audit(cleared)
    finally:
        tables[name] = original
    found = found[found["check"] == check]
    assert set(found["name"]) == {"system" if check == "balance" else who}
    assert set(found["snapshot"]) == {last}
    assert found["excess"].max() == near(excess)


@pytest.mark.parametrize(
    ("held", "check", "name", "excess"),
    [
        (12, "reserve_requirement", "spin", 20 - 12),
        (33, "reserve_response", "gas", 33 - 3 * 10),
        (55, "reserve_room", "gas", 100 + 50 + 55 - 200),
    ],
)
def test_an_operating_reserve_that_is_not_there_is_found(held, check, name, excess):
    n = network()
    plant(n, "gas", 200, 50, ramp_rate=3)
    clear(n, operating_reserves={"spin": {"requirement": 20, "response_time": "10min"}})
    assert audit(n).empty
    n.generators_t["fo_result_reserve_1"]["gas"] = held
    found = audit(n).set_index(["check", "name"])["excess"]
    assert found[check, name] == near(excess)


def test_an_edit_after_the_solve_is_found(cleared):
    cleared.generators.loc["gas", "marginal_cost"] += 1
    try:
        assert set(audit(cleared)["check"]) == {"edited_since_solve"}
    finally:
        cleared.generators.loc["gas", "marginal_cost"] -= 1
