"""A look-ahead in longer steps. Wind gives 100 MW throughout, and snapshots last three hours."""

import numpy as np
import pandas as pd
import pypsa
import pytest

import pypsa_flexoptions as fo
from pypsa_flexoptions.study import days
from tests.markets import near, plant
from tests.study.test_compare import HERE, armed

DESIGNS = ["energy_only", "flexibility_options", "stochastic", "perfect_foresight"]
TODAY = 8  # snapshots


def two_days(*tomorrow):
    """What gas at 50 must make: 100 MW today, and then as given."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030", periods=2 * TODAY, freq="3h"))
    n.snapshot_weightings.loc[:, :] = 3.0
    n.add("Bus", "bus")
    load = np.full(2 * TODAY, 200.0)
    load[TODAY : TODAY + len(tomorrow)] = 100 + np.array(tomorrow)
    n.add("Load", "load", bus="bus", p_set=pd.Series(load, n.snapshots))
    n.add("Generator", "wind", bus="bus", carrier="wind", p_nom=150, p_max_pu=2 / 3)
    plant(n, "gas", 200, 50)
    return n


def daily_costs(n, designs=DESIGNS, **keywords):
    """Designs x days, without forecast error."""
    fo.add_flexibility_options(n, triggers={"wind": [100, 100]})
    study = fo.compare(n, designs, **{"actuals": {"wind": 100}} | HERE | keywords)
    assert study.failed.empty, study.failed["reason"].tolist()
    assert not [note for note in study.notes if "replay" in note]
    return study.daily["cost"].to_numpy().reshape(len(designs), -1)


def with_slow_plant(n):
    """It costs 60, ramps up by 10 MW a snapshot, and is the only help when gas is full."""
    plant(n, "slow", 100, 60, ramp_limit_up=0.1)
    return n


@pytest.mark.parametrize(
    ("step", "prepared"),
    [
        (None, 20 + 10),  # for 40 MW at 03:00, it gives 30 at midnight and 20 and 10 before that
        pytest.param("3h", 20 + 10, marks=pytest.mark.slow),
        ("6h", 10),  # the mean need is 30 MW, and it can gain 20 in that step
    ],
)
def test_the_day_prepares_for_the_mean_of_a_step(step, prepared):
    costs = daily_costs(with_slow_plant(two_days(220, 240)), look_ahead_step=step)
    assert costs[:, 0] == near([24 * 100 * 50 + 3 * prepared * (60 - 50)] * len(DESIGNS))


def test_what_a_rolling_dispatch_sees_keeps_its_detail(monkeypatch):
    """It sees into the second snapshot of the next day, of which the markets see five."""
    found, mark = [], days.in_coarse_steps
    monkeypatch.setattr(days, "in_coarse_steps", lambda *a: found.append(a[1]) or mark(*a))
    rolling = fo.RollingDispatch(look_ahead="4h")
    daily_costs(two_days(), DESIGNS[:1], look_ahead=15, look_ahead_step="6h", real_time=rolling)
    assert found[0].tolist() == [-1] * (TODAY + 2) + [0, 0, 1]


@pytest.mark.parametrize("written_as", ["e_min_pu", "e_set"])
def test_cars_are_charged_in_time_for_the_morning(written_as):
    """They need 90 MWh by 03:00 and take 10 MW, so they begin six hours before midnight."""
    n = two_days()
    n.generators_t.marginal_cost["gas"] = np.repeat([50.0, 40.0], TODAY)
    is_due = pd.Series(np.arange(2 * TODAY) == TODAY, n.snapshots)
    need = {"e_min_pu": 0.9 * is_due, "e_set": (90.0 * is_due).where(is_due)}[written_as]
    n.add("Bus", "cars", carrier="EV battery")
    n.add("Link", "charger", bus0="bus", bus1="cars", p_nom=10)
    n.add("Store", "cars", bus="cars", e_nom=100, **{written_as: need})
    costs = daily_costs(n, ["energy_only", "perfect_foresight"], look_ahead_step="12h")
    assert costs.sum(axis=1) == near([(2400 + 60) * 50 + (2400 + 30) * 40] * 2)


def test_a_plant_ramps_down_in_time_for_an_outage():
    """It is out from 03:00, and loses 20 MW a snapshot. So it has 20, 40, 60 and 80 MW before."""
    n = two_days()
    available = pd.Series(1.0 * (np.arange(2 * TODAY) <= TODAY), n.snapshots)
    plant(n, "coal", 100, 10, ramp_limit_down=0.2, p_max_pu=available)
    coal = 3 * (5 * 100 + 80 + 60 + 40 + 20)
    costs = daily_costs(n, ["energy_only"], look_ahead_step="12h")
    assert costs.sum() == near(10 * coal + 50 * (4800 - coal))


@pytest.mark.slow
def test_a_unit_does_not_start_into_an_outage():
    """It would have to run for twelve hours, so it starts by 15:00 or never. Before, it is dear."""
    n = two_days()
    unit = {"committable": True, "p_min_pu": 1.0, "min_up_time": 4, "up_time_before": 0}
    available = pd.Series(1.0 * (np.arange(2 * TODAY) <= TODAY), n.snapshots)
    cost = pd.Series(np.where(np.arange(2 * TODAY) < TODAY - 1, 500.0, 10.0), n.snapshots)
    plant(n, "coal", 100, cost, p_max_pu=available, **unit)
    assert daily_costs(n, look_ahead_step="12h").sum(axis=1) == near([4800 * 50] * len(DESIGNS))


@pytest.mark.slow
@pytest.mark.parametrize("real_time", [None, fo.RollingDispatch("90min")])
def test_a_rule_of_the_users_may_hold_in_some_snapshots_only(real_time):
    def little_at_night(n, snapshots):
        oil = n.model["Generator-p"].sel(name="oil")
        n.model.add_constraints(oil.sel(snapshot=snapshots[snapshots.hour < 6]) <= 10, name="night")
        n.model.add_constraints(oil.sel(snapshot=snapshots[snapshots.hour >= 6]) >= 30, name="day")

    n = two_days()
    plant(n, "oil", 100, 80)
    how = {"extra_functionality": little_at_night, "real_time": real_time}
    costs = daily_costs(n, look_ahead_step="12h", **how)
    assert costs == near(np.full((len(DESIGNS), 2), 2400 * 50 + 18 * 30 * (80 - 50)))


@pytest.mark.slow
@pytest.mark.parametrize("linearized", [False, True])
def test_the_day_itself_is_exact_where_tomorrow_is_steady(linearized):
    """A unit of at least 40 MW starts for two snapshots at 250 MW, and a battery fills for them."""
    n = two_days(250, 250)
    unit = {"committable": True, "p_min_pu": 1.0, "start_up_cost": 900, "up_time_before": 0}
    plant(n, "peaker", 40, 80, **unit)
    n.add("StorageUnit", "battery", bus="bus", p_nom=10, max_hours=6, efficiency_store=0.8)
    costs = daily_costs(n, look_ahead_step="6h", linearized_unit_commitment=linearized)
    gas = 48 * 100 + 6 * 100 + 60 / 0.8
    assert costs.sum(axis=1) == near([50 * gas + 6 * 40 * 80 + 900] * len(DESIGNS))


@pytest.mark.slow
def test_an_outage_that_ends_within_a_step():
    n = two_days()
    plant(n, "oil", 200, 80)
    out = pd.DataFrame({"gas": np.isin(np.arange(2 * TODAY), [7, 8, 9, 10])}, n.snapshots)
    rolling = fo.RollingDispatch(look_ahead="3h", outages=out)
    costs = daily_costs(n, look_ahead_step="9h", real_time=rolling)
    assert costs.sum(axis=1) == near([100 * (36 * 50 + 12 * 80)] * len(DESIGNS))


@pytest.mark.parametrize("step", [3, "0h", "-3h", "soon"])
def test_a_step_must_be_a_time(step):
    with pytest.raises(fo.InputError, match=r"`look_ahead_step` is .* such as '3h'"):
        fo.compare(armed(two_days()), look_ahead_step=step)


@pytest.mark.slow
def test_a_folder_and_its_report_keep_the_step(tmp_path):
    n, how = armed(two_days()), {"designs": ["energy_only"], "folder": tmp_path / "study"} | HERE
    fo.compare(n, look_ahead_step="6h", **how)
    fo.write_report(fo.compare(n, look_ahead_step="360min", **how), tmp_path / "report.html")
    assert "in steps of 6 hours" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(fo.InputError, match="other settings"):
        fo.compare(n, **how)
