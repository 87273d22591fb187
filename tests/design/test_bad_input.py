"""What is refused, and the forms of input that are accepted."""

import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pypsa_flexoptions import (
    InputError,
    NoResultsError,
    add_flexibility_options,
    audit,
    extra_functionality,
    read_table,
    results,
    settle,
    simulate_real_time,
)
from pypsa_flexoptions.design.market import read_market
from pypsa_flexoptions.plugin.stored_design import load_design
from pypsa_flexoptions.real_time.actuals import read_steps
from tests import small
from tests.small import LEVELS, PROBABILITIES, contents, hours, network, with_options

HOURS = hours(2)
BY_HOUR = pd.DataFrame([[20, 40, 60], [10, 30, 50]], HOURS, [1, 2, 3])


def market_of(n):
    return read_market(n, load_design(n))


def refusal(n, **settings):
    before = contents(n)
    with pytest.raises(InputError) as caught:
        add_flexibility_options(n, **settings)
    assert contents(n) == before
    return caught.value


@pytest.fixture(scope="module")
def designed():
    """Shared, since a refusal leaves it as it was."""
    return with_options()


@pytest.fixture(scope="module")
def cleared():
    n = with_options()
    small.solve(n)
    return n


def wind(levels):
    return {"triggers": {"wind": levels}}


BAD_SETTINGS = [
    ({"triggers": {"wnd": LEVELS}}, "'wnd', which is no generator.*Check the spelling"),
    ({"buyers": ["wnd"]}, "`buyers` names 'wnd'"),
    ({"sellers": {"carrier": "oil"}}, "`sellers` names 'oil'"),
    ({"strike_up": {"bse": 3}}, "`strike_up` names 'bse'"),
    ({"zones": {"north": "N"}}, "`zones` names 'north'"),
    ({"zones": "country"}, "'country', which is no column"),
    ({"zones": ["bus"]}, "`zones` must map buses"),
    ({"zones": {}}, "'bus' have buyers but no zone"),
    ({"deliverability": ["cable"]}, "`deliverability` names 'cable'"),
    (wind([60, 40, 20]), r"'wind' at snapshot 2030-01-31 00:00.*\[60.0, 40.0, 20.0\] descend"),
    (wind([20, np.nan, 60]), "'wind' at snapshot.*triggers are missing"),
    (wind([-5, 40, 60]), "are negative"),
    (wind([20, 40, 160]), "160.0 is above its capacity of 100.0"),
    ({"triggers_pu": {"wind": LEVELS}}, "`triggers` are MW, `triggers_pu` per unit"),
    ({**wind(LEVELS), "triggers_pu": {"wind": [0.2, 0.4, 0.6]}}, "has triggers twice"),
    (wind([40]), "2 to 100 levels"),
    (wind([]), "2 to 100 levels"),
    (wind(np.linspace(0, 60, 101)), "2 to 100 levels"),
    (wind(40), r"has shape \(\)"),
    (wind(["low", "high"]), "must be numbers"),
    (wind(pd.Series([30, 40], HOURS)), "one value per snapshot"),
    ({"triggers": LEVELS}, "`triggers` must be"),
    ({"triggers": {}}, "There is no buyer"),
    ({"triggers": {"wind": LEVELS, "base": [1, 2]}}, "2 levels where the market has 3"),
    ({"buyers": ["wind", "base"]}, "'base' at snapshot.*triggers are missing"),
    ({"buyers": []}, "There is no buyer"),
    (wind(BY_HOUR[:1]), "lacks the network's snapshots 2030-01-31 01:00"),
    (wind(BY_HOUR.reset_index(drop=True)), "lacks the network's snapshots.*Use `n.snapshots`"),
    (wind(BY_HOUR.tz_localize("UTC")), "Drop the time zone"),
    (wind(BY_HOUR.iloc[[0, 0, 1]]), "repeats the snapshots"),
    (wind(pd.DataFrame([LEVELS] * 8, hours(8, "15min"))), "finer than the snapshots"),
    ({"probabilities": [0.2, 0.5, 0.2]}, "sum to 0.9"),
    ({"probabilities": [0.5, 0.5, 0]}, "above 0"),
    ({"probabilities": [0.5, np.nan, 0.5]}, "above 0"),
    ({"probabilities": [0.5, 0.5]}, "2 `probabilities` for 3 levels"),
    ({"strike_down": {"base": 25}}, "'base'.*down strike 25.0 is above the up strike 20.0"),
    ({"strike_up": np.inf}, "must be finite"),
    ({"strike_down": {"base": -np.inf}}, "-inf"),
    ({"strike_up": "high"}, "must be a number"),
    ({"strike_up": {"base": [21, 22, 23]}}, "one per snapshot"),
    ({"strike_up": xr.DataArray([21, 22], {"snapshot": HOURS})}, "dimensions"),
    ({"strike_up": pd.Series([21, 22], ["base", "base"])}, "twice"),
    ({"ramp": -1}, "`ramp` -1.0 must be zero or more"),
    ({"ramp": -np.inf}, "-inf"),
    ({"scarcity_up": 10, "scarcity_down": 20}, "no lower than `scarcity_down` 20.0"),
    ({"sellers": ["wind"]}, "'wind' cannot be a seller: it is a buyer"),
    ({"fast_start": ["peak"]}, "must be a committable"),
    ({"portfolios": ["wind"]}, "`portfolios` must be"),
    ({"portfolios": {"all": ["wind"]}}, "'all' has no triggers"),
    ({"tie_break": -1}, "`tie_break` is -1"),
    ({"soft_balance": 5}, "`soft_balance` is 5"),
    ({"commitment": "fast"}, "exact or rounded"),
    ({"ramp_between": np.array([1, 2])}, "same_level or worst_case"),
]


@pytest.mark.parametrize(("settings", "message"), BAD_SETTINGS, ids=[m for _, m in BAD_SETTINGS])
def test_bad_setting(designed, settings, message):
    error = refusal(designed, **settings)
    assert isinstance(error, ValueError)
    with pytest.raises(InputError, match=message):
        raise error


def test_all_problems_come_in_one_error(tmp_path):
    error = refusal(
        network(),
        triggers={"wind": BY_HOUR.replace(30, 5), "wnd": LEVELS},
        triggers_pu=tmp_path / "absent.csv",
        probabilities=[0.3, 0.3, 0.3],
        strike_down={"peak": pd.Series([50, 55], HOURS)},
        sellers=["base", "peak", "oil"],
    )
    assert str(error).startswith("6 problems")
    for part in (
        "Generator 'wind' at snapshot 2030-01-31 01:00:00: triggers [10.0, 5.0, 50.0] descend",
        "Generator 'peak' at snapshot 2030-01-31 01:00:00: the down strike 55.0 is above the up "
        "strike 50.0. Set `strike_up`",
        "'wnd'",
        "absent.csv",
        "sum to 0.9",
        "'oil'",
    ):
        assert part in str(error)


def test_a_mistake_in_every_buyer_gives_a_short_message():
    n = network()
    farms = [f"farm {i}" for i in range(200)]
    n.add("Generator", farms, bus="bus", carrier="wind", p_nom=100)
    error = refusal(n, triggers=dict.fromkeys(farms, LEVELS[::-1]))
    assert len(error.problems) == 200
    assert len(str(error).splitlines()) < 60


def test_unknown_keyword(designed):
    with pytest.raises(TypeError, match=r"'strike'.*strike_up"):
        add_flexibility_options(designed, strike=3)


@pytest.mark.parametrize(
    ("name", "attr", "value", "message"),
    [
        ("wind", "marginal_cost_quadratic", 0.1, "'wind' cannot be a buyer: a quadratic cost"),
        ("wind", "committable", True, "cannot be a buyer: it is committable"),
        ("wind", "p_nom_extendable", True, "its triggers must be `triggers_pu`"),
        ("wind", "p_min_pu", 0.7, "minimum output 70.0 is above its top trigger 60.0"),
        ("wind", "e_sum_max", 50.0, "`e_sum_max`"),
        ("wind", "active", False, "There is no buyer"),
        ("base", "bus", "nowhere", "'base': `bus` is no bus"),
        ("base", "marginal_cost", np.nan, "'base'.*must be finite"),
    ],
)
def test_unsupported_unit(name, attr, value, message):
    n = network()
    n.generators.loc[name, attr] = value
    with pytest.raises(InputError, match=message):
        raise refusal(n, **wind(LEVELS))


def test_unsupported_networks():
    n = network()
    n.snapshot_weightings.iloc[1] = 0
    assert "01:00:00: its weighting 0.0 must be above zero" in str(refusal(n))
    n = network()
    n.investment_periods = [2030, 2040]
    add_flexibility_options(n)
    with pytest.raises(InputError, match="Investment periods are not supported"):
        n.optimize(multi_investment_periods=True)
    n = network()
    n.set_scenarios({"low": 0.5, "high": 0.5})
    assert "scenarios" in str(refusal(n))
    n = network()
    n.remove("Generator", "wind")
    assert "There is no buyer" in str(refusal(n))


def test_soft_balance_with_integers_is_refused_on_highs():
    n = with_options(soft_balance=(5, 550))
    n.generators.loc["peak", "committable"] = True
    with pytest.raises(InputError, match=r"`soft_balance`.*linearized_unit_commitment"):
        n.optimize()


def test_nothing_is_returned_before_a_solve(designed):
    for function in (results, audit, settle, simulate_real_time):
        with pytest.raises(NoResultsError, match=r"n\.optimize\(\)"):
            function(designed)
    n = network()
    with pytest.raises(NoResultsError, match="no market design"):
        results(n)
    n.optimize.create_model()
    with pytest.raises(InputError, match="no market design"):
        extra_functionality(n, n.snapshots)


def test_forms_of_triggers(tmp_path):
    array = xr.DataArray(
        BY_HOUR.to_numpy()[:, None], [HOURS, ("name", ["wind"]), ("level", [1, 2, 3])]
    )
    long = tmp_path / "long.csv"
    array.rename("value").to_dataframe().to_csv(long)
    (array / 100).rename("value").to_netcdf(tmp_path / "pu.nc")
    longer = pd.concat([BY_HOUR, BY_HOUR.shift(2, freq="h")])
    n = network()
    for settings in (
        wind(BY_HOUR),
        wind(BY_HOUR[::-1]),
        wind(longer),
        wind(BY_HOUR.to_numpy()),
        wind(array.sel(name="wind")[::-1].T),
        {"triggers": {("Generator", "wind"): BY_HOUR}},
        {"triggers": pd.concat({"wind": BY_HOUR}, axis=1)},
        {"triggers": array},
        {"triggers": array.transpose("level", "name", "snapshot")},
        {"triggers": long},
        {"triggers": read_table(long, "triggers")},
        {"triggers_pu": {"wind": BY_HOUR / 100}},
        {"triggers_pu": str(tmp_path / "pu.nc")},
    ):
        add_flexibility_options(n, **settings)
        market = market_of(n)
        np.testing.assert_allclose(market.buyers.triggers[:, 0], BY_HOUR)
        np.testing.assert_allclose(market.probabilities, 1 / 3)

    add_flexibility_options(
        n, triggers=array[0].assign_coords(probability=("level", PROBABILITIES))
    )
    assert market_of(n).buyers.triggers[:, 0].tolist() == [LEVELS, LEVELS]
    assert market_of(n).probabilities.tolist() == PROBABILITIES


def test_triggers_that_look_per_unit_get_a_warning(caplog):
    with caplog.at_level(logging.WARNING):
        with_options(triggers={"wind": [0.2, 0.4, 0.6]})
    assert "`triggers_pu`" in caplog.text


def test_forms_of_strikes():
    n = network()
    table = pd.DataFrame({"base": [21, 22], "peak": [51, 52]}, HOURS)
    for given, expected in (  # snapshots x (base, peak)
        (60, [[60, 60], [60, 60]]),
        (np.int64(60), [[60, 60], [60, 60]]),
        (None, [[20, 50], [20, 50]]),
        ({"base": 25}, [[25, 50], [25, 50]]),
        ({("Generator", "base"): 25}, [[25, 50], [25, 50]]),
        (pd.Series({"peak": 55, "base": np.nan}), [[20, 55], [20, 55]]),
        ({"base": [21, 22], "peak": 55}, [[21, 55], [22, 55]]),
        ({"base": table["base"][::-1]}, [[21, 50], [22, 50]]),
        ({"base": xr.DataArray(table["base"][::-1])}, [[21, 50], [22, 50]]),
        (table.iloc[::-1, ::-1], table),
        (table.replace(22, np.nan), [[21, 51], [20, 52]]),
        (xr.DataArray(table.rename_axis(columns="name")).T, table),
    ):
        with_options(n, strike_up=given)
        np.testing.assert_array_equal(market_of(n).offers.strike[..., 0], expected)


def test_forms_of_selections():
    n = network()
    for given in (
        "base",
        "coal",
        ["base"],
        {"base"},
        ("Generator", "base"),
        [("Generator", "base")],
        {"carrier": "coal"},
        {"carrier": ["coal", "wind"]},
        {"Generator": ["base"]},
        n.generators.index[1:2],
        n.generators["carrier"] == "coal",
        n.generators.query("carrier == 'coal'"),
    ):
        with_options(n, sellers=given)
        assert market_of(n).offers.name.tolist() == ["base"]


def test_forms_of_zones():
    n = small.behind_a_line(100)
    n.buses["country"] = ["A", "B"]
    for given, expected in (
        (None, ["system"]),
        ("country", ["A", "B"]),
        (n.buses["country"], ["A", "B"]),
        ({"bus": 1, "coast": np.int64(2)}, [1, 2]),
    ):
        with_options(n, zones=given)
        assert market_of(n).grid.zones.tolist() == expected
    n.remove("Line", "line")
    assert "which no branch joins" in str(refusal(n, zones={"bus": "A", "coast": "A"}))


def test_a_market_from_files_with_gaps_in_its_offers(tmp_path):
    (tmp_path / "triggers.csv").write_text(
        "name;level;probability;value\nWind;1;0,25;20\nWind;2;0,5;40\nWind;3;0,25;60\n"
    )
    (tmp_path / "offers.csv").write_text(
        "snapshot,name,strike_up,ramp,scarcity_up\n"
        "2030-01-31 00:00,peak,90,,\n2030-01-31 01:00,peak,,4,\n"
        "2030-01-31 00:00,wind,,,\n2030-01-31 01:00,wind,,,100\n"
    )
    (tmp_path / "actuals.csv").write_text("time,WIND\n2030-01-31 00:00,25\n2030-01-31 01:00,50\n")
    n = network()
    offers = read_table(tmp_path / "offers.csv", "offers")
    add_flexibility_options(
        n, triggers=tmp_path / "triggers.csv", strike_down={"peak": 0}, **offers
    )
    # First hour: the peaker's 10 MW at level 1 cost 40 more each. Second hour: it gives 4 MW, and
    # the other 6 are self-hedged at 100.
    cost = 2 * small.COST + 0.25 * 10 * (90 - 50) + 0.25 * 6 * (100 - 50)
    assert small.solve(n).expected_cost == pytest.approx(cost)
    rt, _ = small.settled(n, tmp_path / "actuals.csv")
    assert rt.cost.tolist() == pytest.approx([70 * 20 + 5 * 90 + 50 * 20])


ACTUALS = pd.DataFrame({"wind": [25.0, 50.0]}, HOURS)


def cases_of(n, actuals):
    return read_steps(actuals, market_of(n).system, np.ones(1), None)[1]


def test_forms_of_actuals(designed, tmp_path):
    quarters = pd.DataFrame({"wind": [10, 20, 30, 40, 50, 50, 50, 50]}, hours(8, "15min"))
    array = xr.DataArray(ACTUALS.rename_axis(columns="name"))
    ACTUALS.to_excel(tmp_path / "one.xlsx")
    for given in (
        ACTUALS,
        ACTUALS[::-1],
        ACTUALS["wind"],
        {"wind": [25, 50]},
        {"wind": ACTUALS["wind"]},
        {("Generator", "wind"): [25, 50]},
        {"wind": array.sel(name="wind")[::-1]},
        array.T,
        quarters,
        tmp_path / "one.xlsx",
    ):
        assert cases_of(designed, given).available.tolist() == [[[25]], [[50]]]
    for given in ({"wind": 30}, pd.Series({"wind": 30})):
        assert cases_of(designed, given).available.tolist() == [[[30]], [[30]]]

    two = {"calm": ACTUALS, "gale": 2 * ACTUALS}
    stacked = pd.concat(two, names=["case"])
    stacked.to_csv(tmp_path / "two.csv")
    for given, labels in (
        (two, list(two)),
        (stacked, list(two)),
        (stacked.swaplevel(), list(two)),
        (tmp_path / "two.csv", list(two)),
        (xr.concat([array, 2 * array], pd.Index(two, name="case")), list(two)),
        (list(two.values()), [1, 2]),
        ([{"wind": [25, 50]}, {"wind": [50, 100]}], [1, 2]),
    ):
        cases = cases_of(designed, given)
        assert cases.labels.tolist() == labels
        assert cases.available[:, 0].tolist() == [[25, 50], [50, 100]]
        assert cases.probabilities.tolist() == [0.5, 0.5]


BAD_ACTUALS = [
    (ACTUALS.assign(base=1), "'base', which are not buyers"),
    (ACTUALS.rename(columns={"wind": "wnd"}), "(?s)'wnd'.*lacks the buyers 'wind'"),
    (ACTUALS[:1], "no row for snapshot 2030-01-31 01:00"),
    (ACTUALS.replace(50, np.nan), "'wind'.*01:00:00.*nan"),
    (ACTUALS - 30, "'wind' at snapshot 2030-01-31 00:00:00: -5.0 MW is negative"),
    (ACTUALS.tz_localize("UTC"), "time zone"),
    (pd.concat([ACTUALS, ACTUALS], axis=1), "more than one column"),
    ({"wind": [1, 2, 3]}, "one value per snapshot"),
    ({"wind": ["a", "b"]}, "numbers"),
    ({"a": ACTUALS[:1], "b": -ACTUALS}, "(?s)case 'a'.*case 'b'"),
    ({"a": {"b": ACTUALS, "c": ACTUALS}}, "case 'a'"),
    ([{}], "lacks the buyers"),
    ([25, 50], "`actuals` must be"),
    ({}, "is empty"),
    (30, "`actuals` must be"),
    (xr.DataArray([1, 2]), "dimensions"),
]


@pytest.mark.parametrize(("actuals", "message"), BAD_ACTUALS, ids=[m for _, m in BAD_ACTUALS])
def test_bad_actuals(cleared, actuals, message):
    with pytest.raises(InputError, match=message):
        simulate_real_time(cleared, actuals)


@pytest.mark.parametrize(("factor", "message"), [(0.01, "per unit"), (1000, "their capacity")])
def test_actuals_in_other_units_get_a_warning(designed, caplog, factor, message):
    cases_of(designed, ACTUALS * factor)
    assert message in caplog.text


def test_bad_arguments_after_a_solve(cleared):
    with pytest.raises(InputError, match="no snapshot of the network"):
        results(cleared, hours(3))
    with pytest.raises(InputError, match="'abacus' is not installed"):
        simulate_real_time(cleared, solver_name="abacus")
