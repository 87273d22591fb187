"""Operating limits by carrier, and networks with investment periods or scenarios."""

import logging

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from pypsa_flexoptions.cli import main
from tests import small

HERE = {"workers": 1, "progress": False}


def plants(hours=1.0):
    n = small.network(3)
    n.snapshot_weightings[:] = hours
    n.generators.loc["peak", "carrier"] = "OCGT"
    n.add("Generator", "atom", bus="bus", carrier="nuclear", p_nom=10, p_max_pu=[1, 0.3, 0])
    n.add("Generator", "wood", bus="bus", carrier="biomass", p_nom=5, marginal_cost=70)
    n.add("Bus", "fuel", carrier="gas")
    n.add("Generator", "well", bus="fuel", carrier="gas", p_nom=999, marginal_cost=20)
    n.add("Link", "cycle", bus0="fuel", bus1="bus", carrier="CCGT", p_nom=100, efficiency=0.5)
    return n


@pytest.mark.parametrize(
    ("hours", "time_up", "ramp", "start"),
    [(1, 6, 0.3, 0.5), (0.25, 24, 0.075, 0.5), (2, 3, 0.6, 0.8)],
)
def test_the_table_is_in_hours_and_per_electric_megawatt(hours, time_up, ramp, start, caplog):
    changed = fo.add_operating_limits(n := plants(hours))
    atom = n.generators.loc["atom"]
    assert atom[["min_up_time", "ramp_limit_up", "ramp_limit_start_up"]].tolist() == approx(
        [time_up, ramp, start]
    )
    assert n.generators_t.p_min_pu["atom"].tolist() == [0.5, 0.3, 0]
    assert n.links.at["cycle", "start_up_cost"] == approx(34.2 * 100 * 0.5)
    assert set(changed.index.unique("name")) == {"base", "peak", "atom", "cycle"}
    assert "get no limits: 'biomass'." in caplog.text
    assert fo.add_operating_limits(n).empty


def test_what_the_user_has_set_stays():
    n = plants()
    n.generators.loc["base", ["min_up_time", "start_up_cost"]] = 2, 7.0
    n.generators.loc["peak", "p_min_pu"] = 0.1  # it must run, which commitment would undo
    fo.add_operating_limits(n)
    assert n.generators.loc["base", ["min_up_time", "start_up_cost", "min_down_time"]].tolist() == [
        2,
        7,
        6,
    ]
    assert n.generators.loc["peak", ["p_min_pu", "committable"]].tolist() == [0.1, False]


def test_a_table_from_a_file_and_a_bad_one(tmp_path):
    n, file = plants(), tmp_path / "limits.csv"
    file.write_text("attribute;Biomass;coal\np_min_pu;0,6;\nmin_up_time;4;2\n")
    fo.add_operating_limits(n, file)
    assert n.generators.loc[["wood", "base"], ["p_min_pu", "min_up_time"]].to_numpy().tolist() == [
        [0.6, 4],
        [0, 2],
    ]
    before = (n := plants()).generators.copy()
    for table in (
        {"coal": {"p_min_pu": 40}},
        {"coal": {"minimum": 0.4}},
        {"coal": {"p_min_pu": "x"}},
    ):
        with pytest.raises(fo.InputError, match="`table`"):
            fo.add_operating_limits(n, table)
    pd.testing.assert_frame_equal(n.generators, before)


@pytest.mark.parametrize(
    "text",
    [
        "Carrier,P_MIN_PU,Min up time\nCoal,0.3,2\nSource: our survey, 2030\nDraft",
        "Attribute;COAL\nP_min_pu;0,3\nMIN_UP_TIME;2\nDraft\n\nAll figures are our own; ask us",
    ],
)
def test_headings_in_any_case_and_a_footer(text, tmp_path):
    (tmp_path / "limits.csv").write_text(text)
    changed = fo.add_operating_limits(plants(), tmp_path / "limits.csv")
    assert changed[["p_min_pu", "min_up_time"]].to_numpy().tolist() == [approx([0.3, 2])]


def test_a_mistyped_table_is_refused(tmp_path):
    (tmp_path / "limits.csv").write_text("carrier,p_min_pu\ncoal,0.3\nnuclear,half")
    for table, message in [
        (tmp_path / "limits.csv", "line 3: 'half'"),
        ("pypsa-eur-2062", "no file 'pypsa-eur-2062'.*'pypsa-eur-2026'"),
        ({"coal": {"p_min_pu": 0.3, "P_MIN_PU": 0.4}}, "'p_min_pu' twice"),
    ]:
        with pytest.raises(fo.InputError, match=message):
            fo.add_operating_limits(plants(), table)


def one_of_each(carriers, snapshots=12, **own):
    n = pypsa.Network(snapshots=range(snapshots))
    n.add("Bus", "bus")
    for carrier in carriers:
        n.add("Generator", carrier, bus="bus", carrier=carrier, p_nom=100, marginal_cost=20, **own)
    return n


def test_the_table_of_2026():
    n = one_of_each(["OCGT", "CCGT", "coal", "lignite", "nuclear"])
    fo.add_operating_limits(n, "pypsa-eur-2026")
    switch = [0.8, 0.5, 0.4, 0.5, 0.5]  # the last two rise to the minimum, from 0.4 and 0.2
    expected = {
        "p_min_pu": [0.2, 0.45, 0.38, 0.5, 0.5],
        "ramp_limit_start_up": switch,
        "ramp_limit_shut_down": switch,
        "ramp_limit_up": [1, 1, 0.9, 0.6, 0.3],
        "ramp_limit_down": [1, 1, 0.9, 0.6, 0.3],
        "min_up_time": [0, 4, 8, 8, 10],
        "min_down_time": [0, 2, 8, 8, 10],
        "start_up_cost": [2400, 6000, 4900, 4900, 25000],
    }
    assert n.generators[list(expected)].to_dict("list") == expected
    assert n.generators["notice"].fillna(-1).tolist() == [-1, 3, 6, 8, -1]  # OCGT starts fast


@pytest.mark.slow
def test_the_flag_takes_the_table_of_2026(tmp_path):
    small.with_options().export_to_netcdf(tmp_path / "n.nc")
    flags = ["--operating-limits", "pypsa-eur-2026", "--out", str(tmp_path / "out")]
    assert main(["clear", str(tmp_path / "n.nc"), *flags]) == 0
    cleared = pypsa.Network(tmp_path / "out" / "network.nc").generators
    assert cleared.loc[["base", "peak"], "start_up_cost"].tolist() == [49 * 70, 60 * 100]


def test_other_names_are_known_and_guesses_are_logged(caplog):
    known = {"Hard_Coal": 49, "Natural Gas Combined Cycle": 60, "Open-Cycle Gas": 24}
    guessed = dict.fromkeys(["gas", "Natural Gas", "CCS Gas", "CCGT-95CCS"], 60)
    guessed |= {"hydrogen_ct": 24, "oil": 24, "biomass": 49, "waste": 49, "geothermal": 49}
    carriers = [*known, *guessed, "gas boiler"]
    changed = fo.add_operating_limits(one_of_each(carriers), "pypsa-eur-2026").loc["Generator"]
    assert (changed["start_up_cost"] / 100).to_dict() == known | guessed
    logged = "".join(line for line in caplog.messages if "By a guess" in line)
    assert [carrier for carrier in carriers if repr(carrier) in logged] == list(guessed)
    for table in (None, {row: {"p_min_pu": 0.3} for row in ("coal", "CCGT", "OCGT")}):
        changed = fo.add_operating_limits(one_of_each(carriers), table).loc["Generator"]
        assert list(changed.index) == list(known)
    assert "'pypsa-eur-2026' would guess limits for: 'gas'" in caplog.text


def test_the_minimum_gives_way_to_the_plants_own_start():
    n = one_of_each(["CCGT"], 6, ramp_limit_start_up=0.3, up_time_before=0)
    n.add("Load", "town", bus="bus", p_set=[0.0, 100, 100, 100, 100, 100])
    n.add("Generator", "dear", bus="bus", p_nom=200, marginal_cost=200)
    fo.add_operating_limits(n)
    n.optimize(log_to_console=False)
    assert n.objective == approx((30 + 4 * 100) * 20 + 70 * 200 + 34.2 * 100)


def test_a_ramp_gives_way_only_where_the_bounds_move_faster():
    n = one_of_each(["nuclear"], 5, p_max_pu=[1, 1, 0, 1, 1])
    fo.add_operating_limits(n, "pypsa-eur-2026")
    assert n.generators_t.ramp_limit_down["nuclear"].tolist() == [0.3, 0.3, 1, 0.3, 0.3]
    assert n.generators_t.ramp_limit_up["nuclear"].tolist() == [0.3, 0.3, 0.3, 0.5, 0.3]


@pytest.mark.parametrize(
    ("own", "given_up"),
    [
        ({"p_set": [35.0, 0, 35, 35]}, "times up and down"),  # a pause of 1 hour, not 6
        ({"p_set": [100.0, 0, 0, 0]}, "ramp limits"),  # a stop from 100 MW, not 38
        ({"p_set": [10.0] * 4}, "minimum output"),  # 10 MW, not 32.5
        ({"e_sum_max": 50}, "times up and down"),  # enough for 1 hour at 32.5 MW, not 4
        ({"e_sum_min": 400, "up_time_before": 0, "ramp_limit_start_up": 0.5}, "commitment"),
    ],
)
def test_a_warning_names_what_a_schedule_rules_out(own, given_up, caplog):
    fo.add_operating_limits(one_of_each(["coal"], 4, **own))
    assert f"these get no {given_up}: 'coal'" in caplog.text


def test_a_plant_that_was_not_committable_is_free_to_stop():
    n = one_of_each(["CCGT"], min_up_time=10)
    assert fo.add_operating_limits(n)["up_time_before"].item() == 10


def test_modules_and_maintenance_stay_feasible():
    maintained = {"maintainable": True, "maintenance_duration": 2, "p_min_pu": 0.5}
    n = one_of_each(["nuclear"], 4, **maintained)
    n.add("Generator", "blocks", bus="bus", carrier="coal", p_nom=100, p_nom_mod=50)
    n.add("Load", "town", bus="bus", p_set=60)
    fo.add_operating_limits(n, "pypsa-eur-2026")
    assert n.optimize(linearized_unit_commitment=True, log_to_console=False) == ("ok", "optimal")
    assert sorted(n.generators_t.p["nuclear"]) == approx([0, 0, 50, 50])


@pytest.mark.slow
def test_a_solved_plan_gets_fast_starts_and_linearised_commitment(tmp_path, caplog):
    n = small.network(2)
    n.generators.loc["peak", ["carrier", "p_nom_extendable", "p_nom_min", "capital_cost"]] = (
        "OCGT",
        True,
        200,
        1,
    )
    n.generators.loc["peak", "up_time_before"] = 0
    n.optimize(log_to_console=False)
    designs = ["energy_only", "flexibility_options"]
    fo.compare(small.with_options(n), designs, **HERE)
    assert "will tie" in caplog.text and "add_operating_limits" in caplog.text
    fo.add_operating_limits(n)
    n.export_to_netcdf(tmp_path / "n.nc")
    n = small.with_options(pypsa.Network(tmp_path / "n.nc"), sellers="all")
    study = fo.compare(n, designs, **HERE)
    assert study.settings["settings"]["linearized_unit_commitment"]
    # At the lowest level the turbine starts for the 10 MW that coal lacks. A start reaches a fifth
    # of its capacity, so 50 MW of it start, at 9.6 each.
    cost = 2 * small.COST + 0.25 * 50 * 9.6
    assert study.summary.at["flexibility_options", "unserved"] == approx(0, abs=1e-6)
    assert study.summary.at["flexibility_options", "expected_cost"] == approx(cost)


def in_periods(*periods):
    """Coal closes after 2035, and a cheaper plant opens in 2040."""
    n = small.network(2)
    n.investment_periods = list(periods)
    n.investment_period_weightings[:] = 10.0
    n.generators.loc["base", ["build_year", "lifetime"]] = 2000, 35
    n.add("Generator", "new", bus="bus", p_nom=100, marginal_cost=10, build_year=2040)
    return n


def test_one_period_is_an_ordinary_network(tmp_path):
    n = in_periods(2030)
    n.carriers.loc["coal", "co2_emissions"] = 1.0
    n.add(
        "GlobalConstraint",
        "co2",
        sense="<=",
        constant=10 * 2 * 70,
        carrier_attribute="co2_emissions",
    )
    n.add(
        "GlobalConstraint",
        "later",
        sense="<=",
        constant=0,
        carrier_attribute="co2_emissions",
        investment_period=2050,
    )
    snapshots, caps = n.snapshots, n.global_constraints.drop(columns="mu")
    levels = pd.DataFrame([small.LEVELS] * 2, n.snapshots)
    small.solve(small.with_options(n, triggers={"wind": levels}), multi_investment_periods=True)
    assert n.generators_t.p.index.equals(snapshots) and n.generators["active"].all()
    pd.testing.assert_frame_equal(n.global_constraints[caps.columns], caps)
    n.export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")
    assert fo.results(n).expected_cost == approx(2 * small.COST)
    assert n.buses_t.marginal_price["bus"].tolist() == approx([small.PRICE] * 2, abs=0.05)
    rt = fo.simulate_real_time(n, pd.DataFrame({"wind": 50.0}, n.snapshots))
    assert rt.expected_cost == approx(2 * 50 * 20) and rt.audit().empty
    assert fo.settle(n, rt).gross_margins.sum(axis=None) == approx(-2 * 50 * 20)
    assert len(fo.sample_actuals(n)) == 2


@pytest.mark.slow
def test_one_of_several_periods_or_scenarios(tmp_path, capsys):
    n, design = in_periods(2030, 2040), fo.MarketDesign("energy_only", triggers={"wind": [30, 50]})
    for period, price in {2030: 20, 2040: 10}.items():
        study = fo.compare(n, [design], period=period, **HERE)
        assert study.summary["expected_cost"].item() == approx(2 * 60 * price)
    for period in (None, 2035):
        with pytest.raises(fo.InputError, match="2030, 2040"):
            fo.compare(n, [design], period=period)
    n.set_scenarios({"low": 0.5, "high": 0.5})
    n.generators.loc[("high", "new"), "marginal_cost"] = 15
    n.export_to_netcdf(tmp_path / "n.nc")
    flags = (
        "--period 2040 --scenario high --designs energy_only --forecast-error wind=0 --workers 1"
    )
    assert main(["compare", str(tmp_path / "n.nc"), *flags.split()]) == 0
    assert f"{2 * 60 * 15:,}" in capsys.readouterr().out


def test_a_fleet_that_is_yet_to_be_planned_stays_within_its_limits(caplog):
    n = small.network()
    n.generators.loc["wind", ["p_nom", "p_nom_extendable", "p_nom_max"]] = 10.0, True, 30.0
    with caplog.at_level(logging.WARNING):
        fo.add_flexibility_options(n)
    assert "of a guessed 30 MW of capacity" in caplog.text


@pytest.mark.slow
def test_a_capacity_that_a_file_has_rounded_counts_as_planned():
    n = small.network(1)
    n.generators.loc["peak", ["p_nom_extendable", "p_nom_min", "capital_cost"]] = (
        True,
        2278.77467,
        1,
    )
    n.optimize(log_to_console=False)
    n.generators["p_nom_opt"] = np.floor(n.generators["p_nom_opt"] * 100) / 100
    study = fo.compare(small.with_options(n), ["energy_only"], **HERE)
    assert study.summary["expected_cost"].item() == approx(small.COST)
