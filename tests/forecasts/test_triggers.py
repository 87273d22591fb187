import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from pytest import approx
from scipy.stats import norm

from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.forecasts.calibration import calibration
from pypsa_flexoptions.forecasts.error_model import PROBABILITIES, SPREADS, default_levels
from pypsa_flexoptions.forecasts.resampling import on_snapshots
from pypsa_flexoptions.forecasts.triggers import (
    triggers_from_ensemble,
    triggers_from_history,
    triggers_from_quantiles,
)

HALVES = (0.5, 0.5)
THREE = (0.25, 0.5, 0.25)


def stamps(count, freq="h"):
    return pd.date_range("2030-01-01", periods=count, freq=freq)


def series(values, freq="h"):
    return pd.DataFrame({"farm": values}, stamps(len(values), freq))


def one_row(values, columns=None):
    return pd.DataFrame([values], columns=columns)


# Resampling


def test_rows_are_picked_from_a_superset_in_any_order(caplog):
    assert on_snapshots(series([1, 2, 3])[::-1], stamps(2), "x").farm.tolist() == [1, 2]
    table = pd.DataFrame({"farm": [5, 6, 7]})
    assert on_snapshots(table, pd.Index([2, 0]), "x").farm.tolist() == [7, 5]
    assert not caplog.records


@pytest.mark.parametrize(
    ("snapshots", "hours", "means"),
    [
        (stamps(2), None, [5.5, 17.5]),  # rows 0-11 and 12-23
        (stamps(2, "3h"), 1, [17.5, 53.5]),  # even spacing overrules `hours`
        (stamps(1), None, [5.5]),
        (stamps(1), 2, [11.5]),
        (stamps(6)[[0, 1, 5]], None, [5.5, 17.5, 65.5]),  # a gap is not a long snapshot
        (stamps(6)[[0, 1, 5]], 30, [5.5, 17.5, 65.5]),  # nor is a representative hour's weight
        (stamps(6)[[4, 0, 1]], [2, 1, 3], [59.5, 5.5, 29.5]),  # rows 48-71, 0-11 and 12-47
    ],
)
def test_finer_rows_are_averaged_with_one_warning(snapshots, hours, means, caplog):
    result = on_snapshots(series(range(72), "5min"), snapshots, "actuals", hours=hours)
    assert result.farm.tolist() == means
    assert result.index.equals(snapshots)
    assert len(caplog.records) == 1
    assert "averaging its 5-minute rows" in caplog.text


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (series([1]), "no row for snapshot 2030-01-01 01:00"),
        (series([1, 2]).rename(index=str), "labelled as the snapshots"),
        (series(range(23), "5min"), "01:00:00: the first has 11 of its 12 5-minute rows"),
        (series([1, np.nan]), "'farm', at snapshot 2030-01-01 01:00:00: the value is nan"),
        (series([np.nan, 1, 1, 1], "30min"), "the value is nan"),
        (series([1, 2]).iloc[[0, 0, 1]], "more than one row for 2030-01-01 00:00"),
        (series([1, 2]).tz_localize("UTC"), "time zone UTC"),
        (series(["calm", "gale"]), "numbers only"),
        ([1, 2], "give a DataFrame"),
    ],
)
def test_unusable_tables_are_refused(table, message):
    with pytest.raises(InputError, match=message):
        on_snapshots(table, stamps(2), "actuals")


# The default error model


def test_a_uniform_beta_distribution_gives_the_middles_of_the_bins():
    # Uniform: mean 1/2 and variance 1/12, which is 1/3 of f (1 - f).
    levels = default_levels(np.array(0.5), (0.1, 0.5, 0.4), "wind", np.sqrt(1 / 3))
    assert levels == approx([0.05, 0.35, 0.8])


@pytest.mark.parametrize("spread", [0, 0.3, 0.99])
@pytest.mark.parametrize("kind", SPREADS)
def test_default_levels_keep_the_mean_and_the_bounds(kind, spread):
    forecast = np.r_[0, 1e-7, np.linspace(0.001, 0.9999, 96), 1, 1.2].reshape(2, 50)
    levels = default_levels(forecast, PROBABILITIES, kind, spread)
    assert levels @ PROBABILITIES == approx(forecast, abs=1e-12)
    assert (np.diff(levels) >= 0).all()
    assert ((levels >= 0) & (levels <= np.maximum(forecast, 1)[..., None])).all()
    assert not levels[0, 0].any()


@pytest.mark.parametrize(("kind", "deviation"), [("wind", 0.3 * 0.4), ("solar", 0.3 * 0.16)])
def test_default_levels_have_the_stated_deviation(kind, deviation):
    levels = default_levels(np.array(0.2), np.full(50, 0.02), kind, 0.3)  # f (1 - f) = 0.16
    assert levels.std() == approx(deviation, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.5, (0.5, 0.6), "wind", 0.3), "summing to 1"),
        ((0.5, HALVES, "tidal", 0.3), "'tidal'"),
        ((0.5, HALVES, "wind", 1), "spread is 1"),
        ((np.nan, HALVES, "wind", 0.3), "holds nan"),
    ],
)
def test_the_error_model_refuses_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        default_levels(*arguments)


# Quantiles


def test_normal_quantiles_give_the_normal_tails_beyond_them():
    fractions = [0.9, 0.1, 0.5]
    quantiles = {"farm": one_row(norm.ppf(fractions, 100, 10), fractions)}
    triggers = triggers_from_quantiles(quantiles, probabilities=(0.02, 0.96, 0.02))
    tail = 10 * norm.pdf(norm.ppf(0.02)) / 0.02  # 24.2 MW; the 10% quantile is 12.8 MW out
    assert triggers.values.ravel() == approx([100 - tail, 100, 100 + tail])
    assert triggers.dims == ("snapshot", "name", "level")
    assert triggers.level.values.tolist() == [1, 2, 3]
    assert triggers.probability.values == approx([0.02, 0.96, 0.02])


def test_quantiles_are_cut_off_at_zero_and_capacity():
    uniform = {"farm": one_row([-50, 150], [0, 1])}
    triggers = triggers_from_quantiles(uniform, probabilities=HALVES, capacity={"farm": 100})
    # Half of the lower bin sits at 0 and half is uniform on 0-50; the upper bin mirrors it.
    assert triggers.values.ravel() == approx([12.5, 87.5])


@pytest.mark.parametrize(
    ("mean", "capacity", "levels"),
    [(40, 100, [20, 60]), (60, 100, [40, 80]), (60, None, [35, 85])],
)
def test_levels_move_to_a_given_mean(mean, capacity, levels):
    # From 25 and 75: a fifth of the way to zero, a fifth of the way to capacity, or 10 MW up.
    triggers = triggers_from_quantiles(
        {"farm": one_row([0, 100], [0, 1])},
        probabilities=HALVES,
        capacity=capacity,
        mean=one_row([mean], ["farm"]),
    )
    assert triggers.values.ravel() == approx(levels)


@pytest.mark.parametrize(
    ("quantiles", "options", "message"),
    [
        ({"a": one_row([5, 4], [0.1, 0.9])}, {}, r"'a' at snapshot 0: .* \[5.0, 4.0\] cross"),
        ({"a": one_row([4, 5], [10, 90])}, {}, "fractions from 0 to 1"),
        ({"a": one_row([4, 5], ["p10", "p90"])}, {}, "'p10'"),
        ({"a": one_row([4, 5])}, {"capacity": {"b": 9}}, "capacity of 'a'"),
        ({"a": one_row([4, 5])}, {"capacity": 9, "mean": one_row([10], ["a"])}, "mean is 10"),
        ({"a": one_row([4, 5]), "b": one_row([4, 5]).set_axis([1])}, {}, "same snapshots"),
        (xr.DataArray(np.ones((1, 2)), dims=("time", "quantile")), {}, "rename them"),
        (one_row([4, 5]), {}, "must be a DataArray"),
    ],
)
def test_bad_quantiles_are_refused(quantiles, options, message):
    with pytest.raises(InputError, match=message):
        triggers_from_quantiles(quantiles, **options)


# Ensembles


def test_a_member_on_the_edge_of_a_bin_is_shared():
    triggers = triggers_from_ensemble({"farm": one_row([60, 0, 30])}, probabilities=HALVES)
    assert triggers.values.ravel() == approx([(0 + 30 / 2) / 1.5, (30 / 2 + 60) / 1.5])


def test_a_portfolio_is_summed_member_by_member():
    members = xr.DataArray(
        [[[0, 10, 20, 30]], [[40, 20, 10, 0]]],
        {"name": ["a", "b"]},
        ("name", "snapshot", "member"),
    )
    triggers = triggers_from_ensemble(members, probabilities=THREE, portfolios={"ab": ["a", "b"]})
    assert triggers["name"].values.tolist() == ["a", "b", "ab"]
    assert triggers.values[0].tolist() == [[0, 15, 30], [0, 15, 40], [30, 30, 40]]


@pytest.mark.parametrize(
    ("portfolios", "message"),
    [
        ({"a": ["b"]}, "name of a series"),
        ({"ab": ["a", "c"]}, "lists 'c'"),
        ({"ab": ["a", "a"]}, "each once"),
        ({"ab": ["a", "b"]}, "have member 2"),
    ],
)
def test_bad_portfolios_are_refused(portfolios, message):
    members = {"a": one_row([1, 2]), "b": one_row([1, 2, 3])}
    with pytest.raises(InputError, match=message):
        triggers_from_ensemble(members, portfolios=portfolios)


# History


def test_errors_come_from_the_nearest_forecasts():
    forecast = series([10, 10, 90, 90] * 60)
    actuals = series([9, 11, 70, 110] * 60)  # errors of 1 MW at 10 MW, and of 20 MW at 90 MW
    target = pd.DataFrame({"farm": [0.5, 85]}, stamps(2) + pd.Timedelta(days=30))
    triggers = triggers_from_history(
        forecast, actuals, target=target, capacity=100, probabilities=HALVES
    )
    assert triggers.values[:, 0].tolist() == [[0, 1.5], [65, 100]]


@pytest.mark.parametrize(
    ("options", "levels"),
    [
        ({}, [100.5, 105.5]),  # days 0, 1 and 5, 6
        ({"past_only": True}, [100, 101]),
        ({"gap_days": 2}, [100, 106]),
    ],
)
def test_the_day_being_cleared_and_its_neighbours_are_left_out(options, levels):
    forecast = series(np.full(7 * 24, 100))
    actuals = series(100 + np.arange(7).repeat(24))  # the error is the number of the day
    day_3 = forecast.loc["2030-01-04"]
    triggers = triggers_from_history(
        forecast, actuals, target=day_3, probabilities=HALVES, **options
    )
    assert triggers.values[:, 0].tolist() == [levels] * 24


def test_opposite_errors_cancel_in_a_portfolio():
    forecast = series(np.full(96, 50)).assign(other=50)
    actuals = series([30, 50, 50, 70] * 48, "30min").assign(other=lambda t: 100 - t.farm)
    triggers = triggers_from_history(
        forecast, actuals, probabilities=HALVES, portfolios={"both": ["farm", "other"]}
    )
    assert triggers.values[0].tolist() == [[40, 60], [40, 60], [100, 100]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"past_only": True}, "too little history for 2030-01-01, 2030-01-02 once"),
        ({"gap_days": -1}, "gap_days is -1"),
        ({"neighbours": 1}, "neighbours is 1"),
        ({"target": one_row([1], ["farm"])}, "DatetimeIndex"),
        ({"target": series([1]).add_suffix("s")}, "forecast has no column 'farms'"),
    ],
)
def test_bad_histories_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        triggers_from_history(series(np.ones(240)), series(np.ones(240)), **options)


# Calibration


def test_calibration_counts_undershoots_where_there_is_spread():
    triggers = {"farm": pd.DataFrame([[10, 20, 30]] * 4 + [[0, 0, 0]], stamps(5))}
    table = calibration(triggers, series([5, 15, 20, 35, 0]), THREE).table.loc["farm"]
    assert table.to_dict("list") == {
        "observed": [1 / 4, 2 / 4, 3 / 4],  # 20 is not below 20
        "stated": [0, 0.25, 0.75],
        "stated_at_most": [0.25, 0.75, 1],
        "count": [4, 4, 4],
    }


def test_calibration_reads_the_probabilities_and_sums_portfolios():
    portfolios = {"ab": ["a", "b"]}
    members = {"a": one_row([0, 10, 10, 20]), "b": one_row([5, 5, 5, 5])}
    triggers = triggers_from_ensemble(members, probabilities=THREE, portfolios=portfolios)
    table = calibration(triggers, one_row([9, 7], ["a", "b"]), portfolios=portfolios).table
    assert table.stated["ab"].tolist() == [0, 0.25, 0.75]
    assert table.observed["ab"].tolist() == [0, 0, 1]  # 16 against 5, 15 and 25
    assert table.observed["b"].isna().all()


@pytest.mark.parametrize(("levels", "message"), [([2, 1], "ascending"), ([1, 2, 3], "3 levels")])
def test_calibration_refuses_bad_triggers(levels, message):
    with pytest.raises(InputError, match=message):
        calibration({"a": one_row(levels)}, one_row([1], ["a"]), HALVES)


def test_the_plot_names_the_worst_in_plain_text():
    worst = r"_$\broken$"
    actuals = pd.DataFrame({**{f"farm {i}": [5, 15] for i in range(11)}, worst: [0, 0]})
    triggers = {name: pd.DataFrame([[10, 20]] * 2) for name in actuals}
    ax = calibration(triggers, actuals).plot(Figure().subplots())
    ax.figure.draw_without_rendering()
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert len(labels) == 1 + 10
    assert worst in labels
