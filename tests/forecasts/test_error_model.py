"""Forecast errors: their assumed size, samples of them, fair levels, and untidy histories."""

import logging

import numpy as np
import pandas as pd
import pypsa
import pytest
from scipy.stats import laplace, norm

import pypsa_flexoptions as fo
from pypsa_flexoptions.plugin.stored_design import load_design

YEAR = pd.date_range("2030-01-01", periods=8760, freq="h")


def fleet(mw, longitudes, snapshots=YEAR[:2]):
    """Wind of `mw` at each of these points of the equator, forecast at half of its capacity."""
    n = pypsa.Network()
    n.set_snapshots(snapshots)
    names = [f"w{i}" for i in range(len(longitudes))]
    n.add("Bus", names, x=longitudes)
    n.add("Line", names[1:], bus0=names[0], bus1=names[1:], x=1, s_nom=1e6)
    n.add("Generator", names, bus=names, carrier="wind", p_nom=mw, p_max_pu=0.5)
    n.add("Generator", "gas", bus=names[0], p_nom=1e6, marginal_cost=50)
    n.add("Load", "load", bus=names[0], p_set=mw * len(names))
    return n


def spread(n, **settings):
    fo.add_flexibility_options(n, **settings)
    return load_design(n).spreads["wind"]


def test_errors_shrink_with_the_region_and_not_with_the_number_of_sites():
    one, close = spread(fleet(100, [10])), spread(fleet(10, [10] * 10))
    assert close == pytest.approx(one)
    # Ten sites 1,100 km apart share only the correlation of 0.02 that any two have.
    apart = spread(fleet(100, np.arange(1, 11) * 10))
    assert apart == pytest.approx(one * np.sqrt(0.1 + 0.9 * 0.02), rel=0.02)
    assert spread(fleet(50_000, [0])) < one / 3  # a country on one bus, without coordinates


def test_germany_has_about_its_published_error(data, caplog):
    """ZSW gives 3.4% to 4.5% of capacity for wind in 2014."""
    n = pypsa.Network(data / "pypsa-eur" / "de-fr-es-year.nc")
    wind = n.generators[n.generators["carrier"].str.contains("wind")].query("bus == 'DE0 0'")
    forecast = n.generators_t["p_max_pu"][wind.index]
    deviation = spread(n, buyers=list(wind.index)) * np.sqrt(forecast * (1 - forecast))
    error = np.sqrt(((deviation @ wind["p_nom"]) ** 2).mean()) / wind["p_nom"].sum()
    assert 0.034 < error < 0.045


def test_a_stored_design_keeps_its_errors_when_the_fleet_grows():
    n = fleet(100, [10])
    first = spread(n)
    n.generators.loc["w0", "p_nom"] = 50_000
    assert load_design(n).spreads["wind"] == first


def test_a_given_error_is_stated_and_sampled(caplog):
    n = fleet(100, [10, 12, 30], YEAR)
    with caplog.at_level(logging.WARNING):
        fo.add_flexibility_options(n, forecast_error={"wind": 0.05, "load": 0.02})
    assert "15 MW for wind (5.0% of its 300 MW of capacity) and 6 MW for load (2.0%" in caplog.text
    actuals = fo.sample_actuals(n, 4)
    wind = actuals.filter(like="w").sum(axis=1)
    # 35,040 hours hold some 3,000 independent errors of wind, and 700 of load.
    assert (wind.mean(), wind.std()) == pytest.approx((150, 15), abs=0.8)
    assert (actuals["load"].mean(), actuals["load"].std()) == pytest.approx((300, 6), abs=0.7)


@pytest.mark.parametrize("error", [4, {"wind": 4}, {"wnid": 0.04}, {"wind": -0.1}])
def test_a_bad_error_is_refused(error):
    n = fleet(100, [10])
    with pytest.raises(fo.InputError, match="forecast_error"):
        fo.add_flexibility_options(n, forecast_error=error)
    assert not n.generators.filter(like="fo_").size


def test_samples_follow_the_triggers_persist_and_are_alike_nearby():
    n = fleet(100, [10, 10.2, 40], YEAR)
    p = np.array([0.1, 0.2, 0.4, 0.2, 0.1])
    scores = -np.diff(norm.pdf(norm.ppf(np.r_[0, p.cumsum()[:-1], 1]))) / p  # the bins' means
    levels = dict.fromkeys(["w0", "w1", "w2"], 50 + 10 * scores)
    fo.add_flexibility_options(n, triggers=levels, probabilities=p)
    three = fo.sample_actuals(n, 3, seed=7)
    assert three.loc[1].equals(fo.sample_actuals(n, seed=7))
    assert not np.allclose(three.loc[1], fo.sample_actuals(n, seed=8))
    assert three.mean().tolist() == pytest.approx([50] * 3, abs=0.7)
    assert three.std().tolist() == pytest.approx([10] * 3, abs=0.5)
    assert three["w0"].autocorr(1) > 0.85 > 0.1 > three["w0"].autocorr(24)
    assert three.corr().loc["w0"].tolist() == pytest.approx([1, np.exp(-22 / 200), 0], abs=0.06)


def test_finer_samples_serve_as_actuals():
    n = fleet(100, [10])
    fo.add_flexibility_options(n, triggers={"w0": [20, 50, 80]})
    fine = fo.sample_actuals(n, step="15min")
    assert list(fine.index) == list(pd.date_range("2030-01-01", periods=8, freq="15min"))
    n.optimize(log_to_console=False)
    cost = 50 * (100 - fine["w0"]).sum() / 4
    assert fo.simulate_real_time(n, fine).expected_cost == pytest.approx(cost)
    with pytest.raises(fo.InputError, match="must divide"):
        fo.sample_actuals(n, step="7min")


@pytest.mark.parametrize("skew", range(3))
def test_fair_tiers_are_exercised_as_often_as_they_are_priced(skew):
    outcomes = 500 + 10 * laplace.ppf((np.arange(300) + 0.5) / 300) * (
        1 + skew * np.arange(300) / 900
    )
    members = {"w": pd.DataFrame(np.tile(outcomes, (300, 1)), YEAR[:300])}
    actuals = pd.DataFrame({"w": outcomes}, YEAR[:300])  # each member comes true once
    means, fair = (
        fo.calibration(fo.triggers_from_ensemble(members, method=method), actuals).tiers.loc["w"]
        for method in ("means", "fair")
    )
    assert fair.loc["up", "priced"].tolist() == pytest.approx([0.03, 0.2, 0.8, 0.97])
    assert fair["exercised"].tolist() == pytest.approx(fair["priced"].tolist())
    assert means.at[("up", 1), "exercised"] > 1.2 * 0.03


def test_with_thin_tails_a_fair_outer_tier_is_empty():
    """A normal distribution is undershot 20% of the time over the 1.92 deviations below its mean,
    and only 2.7% of the time beyond them: no band there is worth a price of 3%.
    """
    quantiles = {"w": pd.DataFrame([[490, 510]], YEAR[:1], norm.cdf([-1, 1]))}
    levels = fo.triggers_from_quantiles(quantiles, method="fair").values.ravel()
    assert levels == pytest.approx([480.5, 480.5, 500, 519.5, 519.5], abs=0.4)


def test_a_portfolio_nets_its_load():
    members = {"w": pd.DataFrame([[100, 500]], YEAR[:1]), "l": pd.DataFrame([[40, 200]], YEAR[:1])}
    triggers = fo.triggers_from_ensemble(
        members, probabilities=[0.5, 0.5], portfolios={"net": ["w", "l"]}, loads=["l"]
    )
    assert triggers.sel(name="net").values.tolist() == [[60, 300]]


@pytest.fixture
def history():
    rng = np.random.default_rng(0)
    forecast = pd.DataFrame({"w": rng.uniform(20, 80, 24 * 60)}, YEAR[: 24 * 60])
    return forecast, forecast + rng.normal(0, 3, forecast.shape)


@pytest.mark.parametrize("gap", [np.nan, -999, 9999])
def test_a_gap_in_the_history_is_a_row_left_out(history, gap, caplog):
    forecast, actuals = history
    bad, target = actuals.index[::20], forecast[:24]
    expected = fo.triggers_from_history(forecast.drop(bad), actuals.drop(bad), target=target)
    actuals.loc[bad] = gap
    with caplog.at_level(logging.WARNING):
        assert fo.triggers_from_history(forecast, actuals, target=target).equals(expected)
    assert "gaps" in caplog.text


@pytest.mark.parametrize("factor", [0.01, 1000])
def test_a_history_in_two_units_is_refused(history, factor):
    forecast, actuals = history
    with pytest.raises(fo.InputError, match="another unit"):
        fo.triggers_from_history(forecast, actuals * factor)
