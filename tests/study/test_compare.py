"""`compare`: state carried from day to day, failed days, folders, and the statistics."""

import json
import logging

import numpy as np
import pandas as pd
import pytest
from pypsa import Network

from pypsa_flexoptions import (
    InputError,
    MarketDesign,
    _pypsa,
    add_flexibility_options,
    compare,
    open_study,
    simulate_real_time,
)
from pypsa_flexoptions.study.statistics import spread_and_tail, total_with_interval
from tests.coverage import coverage_over_days

HERE = {"workers": 1, "progress": False}


def half_days(days=3, load=200.0):
    """Two 12-hour snapshots a day. Wind of 50, 100 or 150 MW, and gas at 50."""
    n = Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=2 * days, freq="12h"))
    n.snapshot_weightings.loc[:, :] = 12.0
    n.add("Bus", "bus")
    n.add("Load", "load", bus="bus", p_set=load)
    n.add("Generator", "wind", bus="bus", carrier="wind", p_nom=150, p_max_pu=2 / 3)
    n.add("Generator", "gas", bus="bus", p_nom=300, marginal_cost=50)
    return n


def armed(n, **settings):
    add_flexibility_options(n, triggers={"wind": [50, 100, 150]}, **settings)
    return n


def wind(n, *megawatts):
    return pd.DataFrame({"wind": megawatts}, n.snapshots, dtype=float)


def test_costs_prices_and_margins_by_hand():
    n = armed(half_days(2), ramp=20)
    study = compare(n, ["energy_only", "perfect_foresight"], wind(n, 100, 50, 150, 100), **HERE)
    # Gas is scheduled at 100 and can move by 20. At 50 MW of wind 30 MW go unserved at 2000, and
    # at 150 MW 30 MW are curtailed.
    costs = [12 * (100 * 50 + 120 * 50 + 30 * 2000), 12 * (80 * 50 + 100 * 50)]
    foresight = [12 * (100 + 150) * 50, 12 * (50 + 100) * 50]
    assert study.daily["cost"].tolist() == pytest.approx(costs + foresight)
    row = study.summary.loc["energy_only"]
    assert row["expected_cost"] == pytest.approx(sum(costs))
    assert row["cost_difference"] == pytest.approx(sum(costs) - sum(foresight))
    assert (row["unserved"], row["curtailed"]) == pytest.approx((12 * 30, 12 * 30))
    assert row["day_ahead_price"] == pytest.approx(50)
    assert row["real_time_price"] == pytest.approx((50 + 2000 + 0 + 50) / 4)
    # Gas earns 2000 - 50 on 20 MW on the first day, and saves 50 on 20 MW on the second.
    days = np.array([12 * 20 * 1950, 12 * 20 * 50])
    margin = study.margins.loc["energy_only", "Generator", "gas"]
    assert margin.tolist() == pytest.approx([days.sum(), days.mean(), days.std(), days.min()])


@pytest.mark.slow
@pytest.mark.parametrize("piece_days", [1, 3])
def test_a_real_time_start_binds_the_next_day(piece_days):
    n = half_days()
    n.generators.loc["gas", "p_nom"] = 110
    turbine = {"p_nom": 40, "p_min_pu": 0.5, "marginal_cost": 100, "min_up_time": 3}
    n.add("Generator", "turbine", bus="bus", committable=True, up_time_before=0, **turbine)
    armed(n, fast_start="turbine")
    actuals = wind(n, 100, 50, 100, 100, 100, 100)
    study = compare(n, ["energy_only"], actuals, piece_days=piece_days, **HERE)
    # The turbine starts in the second snapshot, so it must run at 20 MW all through day two.
    expected = [12 * (100 * 50 + 110 * 50 + 40 * 100), 24 * (80 * 50 + 20 * 100), 24 * 100 * 50]
    assert study.daily["cost"].tolist() == pytest.approx(expected)


@pytest.mark.slow
def test_ramps_continue_from_the_real_output():
    n = half_days(2)
    n.generators.loc["gas", ["ramp_limit_up", "ramp_limit_down"]] = 30 / 300
    study = compare(armed(n), ["energy_only"], wind(n, 70, 70, 150, 150), look_ahead=0, **HERE)
    # Gas ends day one at 130 MW, not at its schedule of 100. So it falls to 100, then to 70.
    assert study.daily["cost"].tolist() == pytest.approx([24 * 130 * 50, 12 * (100 + 70) * 50])


@pytest.mark.slow
def test_storage_carries_what_real_time_left():
    n = half_days(2)
    n.generators.loc["gas", "p_nom"] = 100
    n.add("StorageUnit", "dam", bus="bus", p_nom=50, max_hours=12, marginal_cost=60)
    n.storage_units.loc["dam", ["state_of_charge_initial", "p_min_pu"]] = 600, 0
    armed(n, sellers=["gas", "dam"])
    study = compare(n, ["energy_only"], wind(n, 100, 60, 70, 100), **HERE)
    # Day one draws 480 MWh. Day two lacks 360 MWh and finds 120. The plan leaves the water
    # unused, so it is worth nothing.
    assert study.daily["unserved"].tolist() == pytest.approx([0, 240])
    gas = 24 * 100 * 50
    assert study.daily["cost"].tolist() == pytest.approx(
        [gas + 480 * 60, gas + 120 * 60 + 240 * 2000]
    )


@pytest.mark.slow
def test_one_day_agrees_with_clearing_the_network():
    n = armed(half_days(1), ramp=30, strike_up=55, strike_down=40)
    study = compare(n, ["flexibility_options"], **HERE)
    n.optimize(log_to_console=False)
    real_time = simulate_real_time(n)
    assert study.daily["cost"].tolist() == pytest.approx(real_time.cost.tolist())
    assert study.summary["expected_cost"].item() == pytest.approx(real_time.expected_cost)
    assert study.summary["operator_balance"].item() == pytest.approx(0, abs=1e-6)


def test_a_failed_day_is_named_and_left_out_of_every_design(caplog):
    n = half_days()
    designs = ["energy_only", "flexibility_options"]

    def no_less_wind(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].loc[snapshots[2], "wind"] >= 120, name="own")

    with caplog.at_level(logging.WARNING):
        study = compare(
            armed(n),
            designs,
            wind(n, 100, 100, 120, 100, 100, 100),
            look_ahead=0,
            extra_functionality=no_less_wind,
            **HERE,
        )
    # 120 MW is beyond the mean wind, which energy only schedules, but not beyond the top trigger.
    assert study.failed[["design", "day"]].values.tolist() == [
        ["energy_only", pd.Timestamp("2030-01-02")]
    ]
    assert "2030-01-02" in caplog.text
    assert study.daily.loc["energy_only", "cost"].isna().tolist() == [False, True, False]
    assert study.summary["expected_cost"].tolist() == pytest.approx([2 * 24 * 100 * 50] * 2)
    assert study.summary[["days", "failed_days"]].values.tolist() == [[2, 1], [2, 0]]


@pytest.mark.slow
def test_finer_actuals_are_averaged_and_cyclic_storage_is_announced(caplog):
    n = half_days(2)
    n.add("StorageUnit", "battery", bus="bus", p_nom=10, max_hours=12, cyclic_state_of_charge=True)
    n.storage_units["state_of_charge_initial"] = 120.0
    fine = pd.DataFrame(
        {"wind": [80.0, 120] * 4}, pd.date_range("2030-01-01", periods=8, freq="6h")
    )
    with caplog.at_level(logging.WARNING):
        study = compare(armed(n), ["energy_only"], fine, **HERE)
    assert "averaging" in caplog.text
    assert any("'battery' is cyclic" in note for note in study.notes)
    # It ends with what it began with, so it saves no gas.
    assert study.summary["expected_cost"].item() == pytest.approx(48 * 100 * 50)


def test_an_unplanned_network_is_refused_before_anything_is_written(tmp_path):
    n = half_days()
    n.add("Generator", "hydro", bus="bus", p_nom=10, maintainable=True)
    n.add("Generator", "new", bus="bus", p_nom_extendable=True, capital_cost=1)
    with pytest.raises(InputError) as error:
        compare(armed(n), folder=tmp_path / "study", look_ahead=-1, **HERE)
    for word in ("'hydro'", "'new'", "look_ahead"):
        assert word in str(error.value)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_users_constraints_hold_each_day_and_may_not_span_the_horizon():
    def at_least(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].sel(name="gas") >= 130, name="must_run")

    def budget(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].sel(name="gas").sum() <= 1e4, name="fuel")

    n = armed(half_days())
    actuals = wind(n, *[150] * 6)
    study = compare(n, ["flexibility_options"], actuals, extra_functionality=at_least, **HERE)
    assert study.daily["cost"].tolist() == pytest.approx([24 * 130 * 50] * 3)
    with pytest.raises(InputError, match="spans more snapshots"):
        compare(n, ["energy_only"], actuals, extra_functionality=budget, **HERE)


@pytest.mark.parametrize(
    ("designs", "message"),
    [
        (["options"], "Unknown design"),
        (["energy_only"] * 2, "different names"),
        ([], "one or more"),
    ],
)
def test_bad_designs(designs, message):
    with pytest.raises(InputError, match=message):
        compare(armed(half_days()), designs, **HERE)


@pytest.mark.slow
def test_a_folder_is_reopened_and_guards_its_inputs(tmp_path):
    n, folder = armed(half_days(2)), tmp_path / "study"
    designs = [MarketDesign("flexibility_options", "slow, tight", ramp=10)]
    actuals = wind(n, 100, 50, 150, 100)
    study = compare(n, designs, actuals, folder=folder, **HERE)
    pd.testing.assert_frame_equal(open_study(folder).summary, study.summary)
    assert study.settings["versions"]["pypsa"]
    before = {file.name: file.read_bytes() for file in folder.iterdir()}

    with pytest.raises(InputError, match="other inputs"):
        compare(n, designs, actuals + 1e-3, folder=folder, **HERE)
    with pytest.raises(InputError, match="other settings"):
        compare(n, designs, actuals, folder=folder, look_ahead=0, **HERE)
    with pytest.raises(InputError, match="other designs"):
        compare(n, ["energy_only"], actuals, folder=folder, **HERE)
    n.generators.loc["gas", "p_nom"] = 301
    with pytest.raises(InputError, match="other inputs"):
        compare(n, designs, actuals, folder=folder, **HERE)
    with pytest.raises(InputError, match="not empty"):
        compare(n, designs, actuals, folder=tmp_path, **HERE)
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == before

    next(folder.glob("*.nc")).unlink()
    with pytest.raises(InputError, match="not finished"):
        open_study(folder)
    (folder / "study.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="format version 99"):
        open_study(folder)


def test_the_tail_takes_part_of_an_outcome():
    _, tail = spread_and_tail(np.array([[10.0], [-100], [0]]), np.array([0.5, 0.02, 0.48]))
    assert tail == pytest.approx([(0.02 * -100 + 0.03 * 0) / 0.05])


def test_few_days_have_no_interval():
    assert total_with_interval(np.arange(13.0)) == pytest.approx((78, np.nan, np.nan), nan_ok=True)


def test_the_interval_is_read_from_the_slow_waves():
    """The first wave, of amplitude 3 over 16 days, has the squared size 9 * 16 / 2 = 72."""
    daily = 5 + 3 * np.cos(np.pi * (np.arange(16) + 0.5) / 16)
    half = 4.302653 * np.sqrt(16 * (72 + 0) / 2)  # Student's, with two degrees of freedom
    assert total_with_interval(daily) == pytest.approx((80, 80 - half, 80 + half))


@pytest.mark.parametrize("shape", ["normal", "lognormal"])
def test_the_interval_covers_skewed_and_persistent_differences(shape):
    assert coverage_over_days(shape, 0.5, 28, runs=500)[0] == pytest.approx(0.95, abs=0.03)


def test_designs_share_a_build_and_no_rule_of_theirs(monkeypatch, own_build):
    built, build = [], _pypsa.build
    monkeypatch.setattr(_pypsa, "build", lambda *a, **k: built.append(a[2]) or build(*a, **k))

    def dearer_each_time(n, snapshots):
        n.model.objective = n.model.objective.expression + 10 * n.model["Generator-p"].sum()

    n, designs = armed(half_days(2)), ["energy_only", "flexibility_options", "perfect_foresight"]
    study = compare(
        n, designs, {"wind": 100}, piece_days=1, extra_functionality=dearer_each_time, **HERE
    )
    assert len(built) == 2
    # Gas makes 100 MW for 48 hours. The callback charges wind's and gas's MW in each snapshot.
    assert study.costs["fuel"].tolist() == pytest.approx([48 * 100 * 50] * 3)
    assert study.costs["other"].tolist() == pytest.approx([4 * (100 + 100) * 10] * 3)
