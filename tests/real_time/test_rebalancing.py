"""What may move in real time, and what shortage and surplus cost. Load is 200 MW."""

import pytest

from pypsa_flexoptions import audit
from tests.markets import clear, near, network, paid, plant, play_out, series


def test_only_running_sellers_move_and_only_within_their_ramp():
    n = network()
    plant(n, "gas", 300, 50)
    plant(n, "nuclear", 300, 70)
    plant(n, "cold", 300, 60, committable=True, stand_by_cost=1e5)
    clear(n, sellers=["gas", "cold"], ramp=50)
    before = n.generators_t.p.copy()
    # Gas is scheduled at 100 MW. Without wind it reaches 150, and 50 MW go unserved.
    rt, settlement = play_out(n, {"calm": {"wind": 0}, "breeze": {"wind": 120}})
    assert rt.dispatch[["gas", "nuclear", "cold"]].to_numpy() == near([[150, 0, 0], [80, 0, 0]])
    assert rt.unserved["bus"].to_numpy() == near([50, 0])
    assert rt.prices["bus"].to_numpy() == near([2000, 50])
    assert rt.cost.to_numpy() == near([150 * 50 + 50 * 2000, 80 * 50])
    assert paid(settlement, "wind", "energy_real_time") == near([-100 * 2000, 20 * 50])
    assert n.generators_t.p.equals(before)
    assert audit(n).empty


def test_surplus_that_nothing_can_absorb_is_dumped_at_a_price():
    n = network()
    n.remove("Generator", "wind")
    plant(n, "coal", 300, 20, p_min_pu=0.6)
    cleared = clear(n, {"load": [150, 200]}, scarcity_down=-100)
    # Coal backs down to 180 MW, so a load of 150 MW leaves 30 over.
    assert cleared.expected_cost == near((4000 + 3600 + 30 * 100) / 2)
    rt, _ = play_out(n)
    assert rt.dumped["bus"].to_numpy() == near([0, 30])
    assert rt.prices.loc[2, "bus"].item() == near(-100)
    assert rt.cost.to_numpy() == near([4000, 6600])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["StorageUnit", "Store"])
def test_cyclic_storage_that_sells_nothing_is_not_drained(kind):
    n = network(snapshots=2)
    plant(n, "gas", 300, series(n, [100, 50]))
    if kind == "Store":
        n.add(kind, "battery", bus="bus", e_nom=30, e_cyclic=True)
    else:
        n.add(kind, "battery", bus="bus", p_nom=30, max_hours=1, cyclic_state_of_charge=True)
    clear(n)
    # It gives 30 MWh in the dear hour and must take them back in the cheap one.
    costs = [100 * (needed - 30) + 50 * (needed + 30) for needed in (150, 100, 50)]
    assert play_out(n)[0].cost.to_numpy() == near(costs)


def test_load_shedding_generators_count_as_unserved():
    n = network()
    plant(n, "gas", 150, 50)
    plant(n, "load shedding", 1000, 1000)
    cleared = clear(n)
    assert list(cleared.sold.columns.unique("name")) == ["gas"]
    rt, _ = play_out(n, {"wind": 20})
    assert rt.unserved["bus"].item() == near(30)
    assert rt.cost.item() == near(150 * 50 + 30 * 1000)
