"""A plant with a convex cost equals the same plant written as one unit for each segment."""

import numpy as np
import pandas as pd
import pytest

import pypsa_flexoptions as fo
from tests.markets import WIND, clear, near, network, paid, plant, play_out

CURVE = {0.0: 20.0, 0.4: 20.0, 0.65: 35.0, 1.0: 60.0}  # of 200 MW: 80 at 20, 50 at 35, 70 at 60


def test_each_segment_has_its_own_strike():
    n = network()
    plant(n, "steam", 200, CURVE)
    cleared = clear(n)
    costs = [1600 + 1750 + 20 * 60, 1600 + 20 * 35, 50 * 20]
    assert cleared.expected_cost == near(np.mean(costs))
    rt, settlement = play_out(n)
    assert rt.cost.tolist() == near(costs)
    assert rt.prices["bus"].tolist() == near([60, 35, 20])
    # From 100 MW, it sold 30 MW up at 35 and 20 at 60; and 20 MW down at 35 and 30 at 20.
    assert paid(settlement, "steam", "option_payoff") == near([-30 * 25, 0, -20 * 15])
    assert paid(settlement, "steam", "option_premium") == near((30 * 25 + 20 * 15) / 3)
    assert settlement.gross_margins.sum(axis=1).tolist() == near(-rt.cost)


def written_as(spelling, seed):
    rng = np.random.default_rng(seed)
    n = network(load=rng.uniform(160, 280, 4), snapshots=4)
    n.snapshot_weightings["objective"] = rng.uniform(1, 3, 4)
    plant(n, "oil", 300, 45 + rng.uniform(0, 30, 4))
    shares = np.r_[0, np.sort(rng.uniform(0.1, 0.9, 3)), 1]
    slopes = np.sort(rng.uniform(10, 70, 4))
    if spelling == "quadratic":
        plant(n, "steam", 200, 10, marginal_cost_quadratic=0.15)
    elif spelling == "ten units":
        plant(n, [f"steam {k}" for k in range(10)], 20, 10 + 0.15 * (20 + 40 * np.arange(10)))
    elif spelling == "units":
        plant(n, [f"steam {k}" for k in range(4)], 200 * np.diff(shares), slopes)
    elif spelling == "curve":
        plant(n, "steam", 200, dict(zip(shares, [slopes[0], *slopes], strict=True)))
    else:
        halved = dict(zip(shares, np.r_[slopes[0], slopes] / 2, strict=True))
        n.add("Bus", "fuel", carrier="gas")
        plant(n, "well", 400, halved if spelling == "fuel" else 0, bus="fuel")
        cost = halved if spelling == "link" else 0
        n.add(
            "Link", "steam", bus0="fuel", bus1="bus", p_nom=400, efficiency=0.5, marginal_cost=cost
        )
    return n, pd.DataFrame({"wind": rng.uniform(40, 150, 4)}, n.snapshots)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "spellings"),
    [(1, ["units", "curve", "fuel", "link"]), (2, ["ten units", "quadratic"])],
)
def test_a_curve_equals_a_unit_for_each_segment(seed, spellings):
    figures = []
    for spelling in spellings:
        n, actuals = written_as(spelling, seed)
        cleared = clear(n, sellers="all")
        rt, settlement = play_out(n, actuals)
        wind = settlement.cash_flows.loc["Generator", "wind"]
        figures.append(
            [cleared.expected_cost, rt.cost.item(), *n.buses_t.marginal_price["bus"], *wind]
        )
        assert settlement.gross_margins.sum(axis=1).item() == near(-rt.cost.item())
    assert figures[1:] == near([figures[0]] * (len(figures) - 1))


@pytest.mark.slow
@pytest.mark.parametrize("linearized", [False, True])
@pytest.mark.parametrize("quadratic", [False, True])
def test_a_curve_on_a_committed_unit_in_a_study(linearized, quadratic):
    n = network()
    cost = {"marginal_cost_quadratic": 0.15} if quadratic else {}
    plant(n, "steam", 200, 10 if quadratic else CURVE, committable=True, stand_by_cost=1, **cost)
    cleared = clear(n, linearized=linearized)
    # The chords of the square meet it every 20 MW, and lie 0.15 * 10^2 above it half way.
    output = 200 - np.array(WIND)
    costs = 10 * output + 0.15 * (output**2 + [100, 0, 100]) if quadratic else [4550, 2300, 1000]
    assert cleared.expected_cost == near(np.mean(costs) + 1)
    study = fo.compare(
        n, ["flexibility_options"], linearized_unit_commitment=linearized, progress=False
    )
    assert study.daily["cost"].tolist() == near(np.add(costs, 1))


@pytest.mark.slow
def test_a_fast_start_offers_its_curve_at_the_average_cost():
    n = network()
    plant(n, "gas", 100, 10)
    plant(
        n,
        "peaker",
        50,
        {0: 80.0, 0.5: 80.0, 1: 120.0},
        committable=True,
        up_time_before=0,
        stand_by_cost=500,
    )
    assert clear(n, fast_start="peaker").expected_cost == near((2500 + 50 * 100 + 500) / 3)
    assert play_out(n)[0].expected_cost == near(8000 / 3)


@pytest.mark.parametrize(
    ("attrs", "settings", "message"),
    [
        ({"cost": {0: 50.0, 0.5: 50.0, 1: 20.0}}, {}, "'steam' is not convex"),
        ({"cost": 50, "marginal_cost_quadratic": -0.1}, {}, "'steam' is not convex"),
        (
            {"cost": 5, "marginal_cost_quadratic": 1, "p_nom_extendable": True},
            {},
            "fixed and finite",
        ),
        ({"cost": CURVE}, {"strike_up": 70}, "'steam' has a piecewise or quadratic cost"),
    ],
)
def test_what_has_no_segments_to_offer_is_refused(attrs, settings, message):
    n = network()
    plant(n, "steam", 200, **attrs)
    with pytest.raises(fo.InputError, match=message):
        clear(n, **settings)


@pytest.mark.slow
def test_rts_gmlcs_curves_are_its_heat_rates(data):
    n = fo.examples.rts_gmlc(data / "rts-gmlc", "2020-07-10", 1, cost_curves=True)
    curve = n.c.generators.piecewise["marginal_cost"]["101_CT_1"].dropna()
    full = 20 * np.diff(curve["p_pu"]) @ curve["marginal_cost"][1:]
    # 8 MW at 13114 BTU/kWh, then 4 MW each at 9456, 9476 and 10352, of oil at 10.3494 per MMBTU.
    fuel = 10.3494 * (8 * 13114 + 4 * (9456 + 9476 + 10352)) / 1000
    assert full + n.generators.at["101_CT_1", "stand_by_cost"] == near(fuel)
    n.optimize(n.snapshots[16:19], linearized_unit_commitment=True, log_to_console=False)
    assert set(fo.audit(n)["check"]) <= {"overload"}
    assert fo.results(n).gap == 0
