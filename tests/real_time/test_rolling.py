"""Rolling dispatch on cases that can be worked by hand.

Load is 100 MW and wind is forecast at 50. Coal costs 20 and ramps 60 MW an hour, so 5 MW in a
five-minute step. Oil costs 100.
"""

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from pypsa_flexoptions import RollingDispatch
from pypsa_flexoptions.cli import main
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.plugin.api import prepare, stored_or_default
from pypsa_flexoptions.products import EnergyOnly
from pypsa_flexoptions.real_time.outages import _history
from pypsa_flexoptions.real_time.outlook import Outlook
from tests.small import contents, hours

FIVE = RollingDispatch("5min", "1h")


def network(count=2, load=100, **coal):
    n = pypsa.Network()
    n.set_snapshots(hours(count))
    n.add("Bus", "bus")
    n.add("Load", "load", bus="bus", p_set=load)
    n.add("Generator", "wind", bus="bus", carrier="wind", p_nom=100, p_max_pu=0.5)
    ramps = {"ramp_limit_up": 0.3, "ramp_limit_down": 0.3}
    n.add(
        "Generator", "coal", bus="bus", carrier="coal", p_nom=200, marginal_cost=20, **ramps | coal
    )
    n.add("Generator", "oil", bus="bus", carrier="oil", p_nom=200, marginal_cost=100)
    return n


def cleared(n, levels=(50, 50), **settings):
    fo.add_flexibility_options(n, triggers={"wind": list(levels)}, **settings)
    assert n.optimize(log_to_console=False) == ("ok", "optimal")
    return n


def wind(*parts):
    """Five-minute actuals, from pairs of MW and a number of steps."""
    values = np.repeat(parts[::2], parts[1::2]).astype(float)
    return pd.DataFrame({"wind": values}, hours(len(values), "5min"))


@pytest.fixture(scope="module")
def market():
    return cleared(network(), (20, 50, 80))


FALL = wind(50, 6, 20, 18)


def test_oil_fills_in_while_coal_climbs(market):
    before = contents(market)
    rt = fo.simulate_real_time(market, FALL, real_time=FIVE)
    assert rt.dispatch["oil"].tolist() == approx([0] * 6 + [25, 20, 15, 10, 5] + [0] * 13)
    # Hourly means: (65 + 80) MWh of coal. Oil's 75 / 12 MWh cost 80 more each.
    assert fo.simulate_real_time(market, FALL).expected_cost == approx(2900)
    assert rt.expected_cost == approx(2900 + 80 * 75 / 12) == approx(3400)
    assert rt.prices["bus"].iloc[6:11].tolist() == approx([100] * 5)
    assert rt.prices.index.get_level_values("snapshot").equals(FALL.index)
    assert contents(market) == before

    settlement = fo.settle(market, rt)
    assert settlement.gross_margins.sum(axis=1).item() == approx(-3400)
    assert settlement.ledger.groupby("snapshot")["amount"].sum().tolist() == approx([0] * 24)
    assert settlement.cash_flows.at[("Generator", "oil"), "energy_real_time"] == approx(625)
    # For five steps, coal owes the price less its strike on the 30 MW that wind lacks.
    owed = settlement.ledger.query("name == 'coal' and item == 'option_payoff'")["amount"]
    assert owed.iloc[6:11].tolist() == approx([-80 * 30 / 12] * 5)
    assert [ax.get_ylabel() for ax in rt.plot_day().axes] == ["MW", "MW", "Per MWh"]


def test_knowing_the_fall_coal_climbs_before_it(market):
    """Climbing a step early wastes 5 MW of coal in each step so far, at 20, and saves 5 MW of oil
    in each step that needs it, at 80. Without it, oil gives 25, 20, 15, 10 and 5 MW.
    """
    by_steps_early = [
        20 * 5 * early * (early + 1) / 2 + 80 * 5 * (5 - early) * (6 - early) / 2
        for early in range(6)
    ]
    best = 2900 + min(by_steps_early) / 12
    for forecast in ("perfect", FALL):
        rt = fo.simulate_real_time(market, FALL, real_time=RollingDispatch(forecast=forecast))
        assert rt.expected_cost == approx(best)
    # An update that comes with the fall is too late.
    late = pd.concat({FALL.index[6]: FALL})
    assert fo.simulate_real_time(
        market, FALL, real_time=RollingDispatch(forecast=late)
    ).expected_cost == approx(3400)


def test_a_study_rolls_too_and_foresight_faces_the_same_steps(market, tmp_path):
    designs = ["energy_only", "flexibility_options", "perfect_foresight"]
    study = fo.compare(market, designs, FALL, real_time=FIVE, folder=tmp_path, progress=False)
    # Foresight climbs four steps early: 50 MW of coal wasted and 5 of oil, for a step each.
    assert study.summary["expected_cost"].tolist() == approx(
        [3400, 3400, 2900 + (50 * 20 + 5 * 80) / 12]
    )
    assert len(study.prices) == 3 * 24
    with pytest.raises(fo.InputError, match="other settings"):
        fo.compare(
            market, designs, FALL, real_time=RollingDispatch("5min", "30min"), folder=tmp_path
        )


def test_a_shortage_of_ramp_is_priced():
    n = network()
    n.remove("Generator", "oil")
    n.generators["ramp_rate"] = pd.Series({"coal": 2.0})  # 10 MW a step
    rt = fo.simulate_real_time(cleared(n), FALL, real_time=FIVE)
    assert rt.unserved["bus"].iloc[5:9].tolist() == approx([0, 20, 10, 0])
    assert rt.prices["bus"].iloc[6:8].tolist() == approx([2000, 2000])


@pytest.mark.slow
@pytest.mark.parametrize("look_ahead", ["0min", "1h"])
def test_schedules_starts_and_stops_cross_the_hour_without_scarcity(look_ahead):
    limits = {"ramp_limit_start_up": 0.4, "ramp_limit_shut_down": 0.25, "up_time_before": 0}
    n = network(
        5, [50, 130, 190, 140, 30], committable=True, p_min_pu=0.2, start_up_cost=600, **limits
    )
    cleared(n, operating_reserves={"spin": {"requirement": 5}})
    rt = fo.simulate_real_time(n, wind(50, 60), real_time=RollingDispatch("5min", look_ahead))
    assert n.generators_t.p["coal"].tolist() == approx([0, 80, 110, 50, 0])
    assert rt.dispatch["coal"].tolist() == approx(n.generators_t.p["coal"].repeat(12).tolist())
    assert rt.expected_cost == approx(240 * 20 + 70 * 100 + 600)


def with_turbine(count=3, **turbine):
    """Coal is at its limit, so only the turbine can spare the system its oil."""
    n = network(count, p_max_pu=0.25, ramp_limit_up=np.nan, ramp_limit_down=np.nan)
    unit = {"committable": True, "p_min_pu": 0.25, "up_time_before": 0, "down_time_before": 5}
    unit |= {"start_up_cost": 100, **turbine}
    n.add("Generator", "turbine", bus="bus", p_nom=40, marginal_cost=40, **unit)
    return cleared(n, fast_start="turbine")


@pytest.mark.slow
def test_a_fast_start_takes_its_time_and_keeps_its_times_up_and_down():
    n = with_turbine(min_up_time=1, min_down_time=1)
    rolling = RollingDispatch("5min", "1h", start_up_time="15min", half_life="100h")
    rt = fo.simulate_real_time(n, wind(50, 2, 20, 6, 50, 12, 20, 16), real_time=rolling)
    # Ordered in step 2, it runs from 5 for an hour. Needed again from 20, it must rest until 29.
    assert rt.series("Generator", "status")["turbine"].tolist() == approx(
        [0] * 5 + [1] * 12 + [0] * 12 + [1] * 7
    )
    oil, turbine = 30 * (3 + 9), 30 * (3 + 7) + 10 * 9
    coal = 50 * 36 - 10 * 9
    assert rt.expected_cost == approx((100 * oil + 40 * turbine + 20 * coal) / 12 + 2 * 100)


@pytest.mark.slow
def test_a_margin_has_a_fast_start_running_before_the_wind_falls():
    """Levels of 20, 50 and 80 MW have a deviation of 24.5, of which 21.2 arise in one half-life."""
    n = cleared(with_turbine(2), (20, 50, 80), fast_start="turbine")
    actuals, costs = wind(50, 12, 20, 12).resample("15min").mean(), []
    for margin in (0, 1):
        rolling = RollingDispatch(start_up_time="15min", half_life="15min", margin=margin)
        study = fo.compare(n, ["energy_only"], actuals, real_time=rolling, progress=False)
        assert any("`margin`" in note for note in study.notes) == (margin == 0)
        costs.append(study.summary["expected_cost"].item())
    # Without it, oil serves the first step of the fall. With it, the turbine has been running
    # for three steps, at its minimum of 10 MW in place of coal.
    late, early = 30 * 100 / 4 + 30 * 40 * 3 / 4, 10 * (40 - 20) * 3 / 4 + 30 * 40
    assert costs == approx([2000 + 100 + late, 2000 + 100 + early])


@pytest.mark.parametrize("margin", [-1, np.nan, "wide"])
def test_a_margin_must_be_a_number_from_zero(margin):
    with pytest.raises(fo.InputError, match="`margin`"):
        RollingDispatch(margin=margin)


def test_a_margin_is_less_wind_and_more_load_and_grows_with_the_time_ahead():
    n = network()
    triggers = {"wind": [40, 60], "load": [94, 106]}  # deviations of 10 and 6
    system = prepare(n, stored_or_default(n), EnergyOnly(), {"triggers": triggers})[1].system
    steps = Steps.of(system, pd.Timedelta("30min"))
    system, rolling = steps.system(system), RollingDispatch(half_life="30min", margin=2)
    seen = Outlook(rolling, system, steps, np.ones(2), system.mean).at(0, 3)
    seen, grown = pd.DataFrame(seen, columns=system.buyers.name), np.sqrt([0, 3 / 4, 15 / 16])
    assert seen["wind"].tolist() == approx(50 - 2 * 10 * grown)
    assert seen["load"].tolist() == approx(-100 - 2 * 6 * grown)


@pytest.mark.slow
def test_a_start_before_midnight_binds_the_next_day_and_piece():
    n = with_turbine(26, min_up_time=1)
    actuals = wind(50, 23 * 12 + 9, 20, 3, 50, 24).resample("15min").mean()
    rolling = RollingDispatch(start_up_time="0min")
    study = fo.compare(n, ["energy_only"], actuals, real_time=rolling, piece_days=1, progress=False)
    # It runs from 23:45 to 00:45, after midnight at its minimum of 10 MW in place of coal.
    assert study.daily["cost"].tolist() == approx(
        [24_000 + 100 + 30 * 40 / 4, 2000 + 10 * 20 * 3 / 4]
    )


def test_a_seller_that_fails_still_owes_its_payoff(market):
    out = pd.DataFrame({"coal": [True, False]}, FALL.index[[12, 18]])
    rt = fo.simulate_real_time(market, wind(20, 24), real_time=RollingDispatch(outages=out))
    assert rt.outages["coal"].tolist() == [False] * 12 + [True] * 6 + [False] * 6
    assert rt.dispatch["coal"].tolist() == approx([80] * 12 + [0] * 6 + [80] * 6)
    assert rt.expected_cost == approx(80 * (1.5 * 20 + 0.5 * 100))
    settlement = fo.settle(market, rt)
    owed = settlement.ledger.query("name == 'coal' and item == 'option_payoff'")["amount"]
    assert owed.iloc[12:18].tolist() == approx([-80 * 30 / 12] * 6)
    assert settlement.gross_margins.sum(axis=1).item() == approx(-rt.expected_cost)


@pytest.mark.slow
def test_an_outage_over_midnight_is_the_same_for_every_design():
    n = cleared(network(26, committable=True, p_min_pu=0.2, stand_by_cost=50, ramp_limit_up=0.1))
    out = pd.DataFrame({"coal": [1, 0]}, n.snapshots[[23, 25]])
    study = fo.compare(
        n,
        ["energy_only", "perfect_foresight"],
        {"wind": 50},
        real_time=RollingDispatch(outages=out),
        workers=1,
        progress=False,
    )
    assert study.daily["cost"].tolist() == approx([23 * 1050 + 5000, 5000 + 1050] * 2)


def test_sampled_outages_keep_their_rate_and_repair_time():
    out = _history(np.random.default_rng(0), 0.1, 20.0, np.arange(400_000.0))
    assert out.mean() == approx(0.1, rel=0.1)
    assert out.sum() / (np.diff(out.astype(int)) > 0).sum() == approx(20, rel=0.1)


@pytest.mark.slow
def test_sampled_outages_follow_the_seed_and_not_the_step():
    n = network(6)
    n.generators[["forced_outage_rate", "repair_time"]] = 0.4, 1.0
    cleared(n)
    hourly, finer = (
        fo.simulate_real_time(n, real_time=RollingDispatch(step, outages="sample")).outages
        for step in ("1h", "30min")
    )
    assert list(hourly) == ["coal", "oil"]
    assert finer.loc[hourly.index].equals(hourly)
    assert not hourly.loc[1].equals(hourly.loc[2])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"step": "1min"}, "300 seconds or more"),
        ({"step": 5}, "must be a time"),
        ({"step": "7min"}, "must divide the snapshots"),
        ({"look_ahead": "-1h"}, "must be a time"),
        ({"forecast": "oracle"}, "'persistence', 'perfect'"),
        ({"forecast": FALL.rename(columns={"wind": "sun"})}, "must name buyers"),
        ({"forecast": FALL.shift(freq="9D")}, "needs rows for the steps"),
        ({"start_up_time": {"coal": "5min"}}, "no fast start"),
        ({"outages": FALL > 0}, "belongs in its actuals"),
        ({"outages": (FALL / 100).set_axis(["coal"], axis=1)}, "out or not"),
        ({"outages": "sample"}, "forced_outage_rate"),
    ],
)
def test_bad_settings_are_refused(market, settings, message):
    with pytest.raises(fo.InputError, match=message):
        fo.simulate_real_time(market, FALL, real_time=RollingDispatch(**settings))


def test_steps_are_no_finer_than_the_actuals(market):
    with pytest.raises(fo.InputError, match="finer than `actuals`"):
        fo.simulate_real_time(market, FALL.resample("h").mean(), real_time=FIVE)


@pytest.mark.slow
def test_the_command_rolls_and_reads_outages(market, tmp_path, capsys):
    market.export_to_netcdf(tmp_path / "n.nc")
    FALL.to_csv(tmp_path / "actuals.csv")
    pd.DataFrame({"coal": [0, 1]}, FALL.index[[0, 18]]).to_csv(tmp_path / "outages.csv")
    files = [f"--{name}={tmp_path / name}.csv" for name in ("actuals", "outages")]
    assert (
        main(["clear", str(tmp_path / "n.nc"), f"--out={tmp_path / 'out'}", "--step=5min", *files])
        == 0
    )
    assert f"{3400 + 40 * 80:,.2f}" in capsys.readouterr().out  # oil gives the last 40 MWh


def test_a_ramp_rate_that_is_no_number_matters_only_where_it_is_used():
    n = network()
    n.generators["ramp_rate"] = "slow"
    with pytest.raises(fo.InputError, match="`ramp_rate` of 'wind', 'coal', 'oil'"):
        fo.simulate_real_time(cleared(n), FALL, real_time=FIVE)
