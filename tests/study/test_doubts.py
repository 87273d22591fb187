"""A study's checks. Each fires on one small study, and is silent on a sound one like it.

The system is that of `tests.small`, in snapshots of a day unless a test needs hours.
"""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from pypsa_flexoptions.cli import main
from tests import small
from tests.small import LEVELS, with_options

ENERGY, OPTIONS, FORESIGHT = "energy_only", "flexibility_options", "perfect_foresight"
SLOW = {"committable": True, "p_min_pu": 0.2, "start_up_cost": 500, "up_time_before": 0}
CAUTIOUS = fo.MarketDesign(ENERGY, "cautious", reliability_commitment=100)
TYPICAL = [20, 40, 60, 40]  # MW of wind: just what the levels and their probabilities say


def days(count):
    n = small.network(small.hours(count, "D"))
    n.snapshot_weightings[:] = 24.0
    return n


def with_slow_peak(n):
    n.remove("Generator", "peak")
    n.add("Generator", "peak", bus="bus", p_nom=100, marginal_cost=50, **SLOW)
    return n


def compare(n, designs, wind=None, **keywords):
    wind = wind if isinstance(wind, dict | None) else {"wind": wind}
    actuals = wind and pd.DataFrame(wind, n.snapshots, dtype=float)
    return fo.compare(n, designs, actuals, workers=1, progress=False, **keywords)


def fired(study, check):
    """The findings, by design."""
    return study.checks.query("check == @check").set_index("design")["finding"].to_dict()


@pytest.fixture(scope="module")
def sound():
    designs = [ENERGY, "call_options", OPTIONS, FORESIGHT]
    return compare(with_options(days(4)), designs, TYPICAL)


@pytest.fixture(scope="module")
def idle(tmp_path_factory):
    """At 20 MW of wind, 10 MW are shed for a day beside a peaker that energy only left off."""
    folder = tmp_path_factory.mktemp("idle")
    n = with_options(with_slow_peak(days(4)))
    return compare(n, [ENERGY, CAUTIOUS, FORESIGHT], TYPICAL, folder=folder)


def test_a_sound_study_has_none(sound, tmp_path):
    assert sound.checks.columns.tolist() == ["check", "design", "finding", "remedy"]
    assert sound.checks.empty
    fo.write_report(sound, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "doubtful" not in page and "All market designs cost the same" in page


def test_load_that_is_shed_beside_idle_units(idle):
    found = fired(idle, "lost_load_beside_idle_units")
    assert list(found) == [ENERGY] and found[ENERGY].startswith("240 MWh")
    assert idle.checks["check"].tolist() == ["lost_load_beside_idle_units"]


def test_the_report_opens_with_the_checks_and_names_no_winner(idle, tmp_path):
    fo.write_report(idle, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index("Lost load beside idle units") < page.index("names no winner")
    assert "lowest cost" not in page


def test_the_command_prints_them_from_the_folder(idle, tmp_path, capsys):
    assert main(["report", str(idle._folder.path), "--csv", str(tmp_path)]) == 0
    assert "Check lost_load_beside_idle_units" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "checks.csv")["design"].tolist() == [ENERGY]


def test_lost_load_that_is_cheaper_than_a_plant():
    study = compare(with_options(days(1), scarcity_up=40), [ENERGY, FORESIGHT], [20])
    found = fired(study, "lost_load_under_foresight")  # 10 MW are shed, and not made at 50
    assert found[FORESIGHT].startswith("240 MWh of load are shed although")
    assert found[ENERGY].startswith("240 MWh of load are shed beside plants that run")


@pytest.mark.parametrize(("ramp", "room"), [(0.9, ["240"]), (0.0, [])])
def test_a_plant_that_does_not_sell_has_room_as_far_as_its_ramp_goes(ramp, room):
    n = small.network(small.hours(4, "6h"))
    n.snapshot_weightings[:] = 6.0
    n.generators.loc["peak", ["ramp_limit_up", "p_init"]] = ramp, 0
    study = compare(with_options(n, sellers=["base"]), [ENERGY], [20] * 4)
    assert [text[:3] for text in fired(study, "lost_load_under_foresight").values()] == room


@pytest.mark.parametrize(("least", "binds"), [(0, True), (100, False)])
def test_a_capacity_that_was_planned_with_no_room(least, binds):
    """The plan builds a link for the 60 MW that the forecast leaves. 20 MW of wind need 80."""
    n = days(1)
    n.add("Bus", "plants", carrier="AC")
    n.generators.loc[["base", "peak"], "bus"] = "plants"
    planned = {"p_nom_extendable": True, "p_nom_min": least, "capital_cost": 1}
    n.add("Link", "feeder", bus0="plants", bus1="bus", **planned)
    n.optimize()
    found = fired(compare(with_options(n), [ENERGY], [20]), "planned_capacity_binds")
    assert ["24 hours" in text and "'feeder'" in text for text in found.values()] == [True] * binds


@pytest.fixture(scope="module")
def calm():
    """Wind stays at 5 MW for 16 days, and the peaker costs 500."""
    n = days(16)
    n.generators.loc["peak", "marginal_cost"] = 500
    return compare(with_options(n), [ENERGY, OPTIONS], [5] * 16, look_ahead=0)


def test_prices_that_options_should_join(calm):
    # Options expect 500 / 4 + 20 * 3 / 4. Nothing should join the prices under energy only.
    found = fired(calm, "price_gap")
    assert list(found) == [OPTIONS] and "140.0" in found[OPTIONS] and "500.00" in found[OPTIONS]


def test_sellers_who_pay_back_far_more_than_they_took(calm):
    assert list(fired(calm, "mispriced")) == [OPTIONS]


def test_levels_that_err_far_less_than_the_actuals(calm):
    # The levels' standard deviation is 20 / sqrt(2), and the wind is 35 MW short.
    assert "of 14 MW, and the actuals one of 35 MW" in fired(calm, "miscalibrated")[ENERGY]


def test_errors_on_islands_are_not_added_up():
    """They are just what the levels say, and opposite, so that their sum is always zero."""
    n = days(4)
    n.add("Bus", "island")
    n.add("Generator", "twin", bus="island", carrier="wind", p_nom=100, p_max_pu=0.4)
    n.add("Generator", "diesel", bus="island", p_nom=100, marginal_cost=50)
    n.add("Load", "village", bus="island", p_set=100)
    with_options(n, triggers={"wind": LEVELS, "twin": LEVELS})
    assert compare(n, [ENERGY], {"wind": TYPICAL, "twin": [60, 40, 20, 40]}).checks.empty


@pytest.mark.parametrize("change", ["farm", "load"])
def test_triggers_that_were_left_behind(change, caplog):
    n = with_options(days(1), triggers={"wind": LEVELS, "load": [95, 100, 105]})
    if change == "farm":
        n.generators.loc["wind", "p_nom"] = 200
    else:
        n.loads.loc["load", "p_set"] = 125
    said = "'wind' are far" if change == "farm" else "'load' are far"
    assert said in fired(compare(n, [ENERGY]), "miscalibrated")[""]
    caplog.clear()
    n.optimize()
    assert said in caplog.text


def test_a_requirement_that_is_not_bought():
    """Two plants can give 4 MW each of the 20 that the lowest level lacks."""
    design = fo.MarketDesign("call_options", ramp=4)
    found = fired(compare(with_options(days(1)), [design]), "unmet_requirement")
    assert found == {"call_options": "60% of the upward requirement was not bought."}


def test_a_difference_that_a_few_hours_make():
    """10 MW are shed for one hour in 48, at 2,000. Caution keeps a peaker on, for less."""
    n = with_slow_peak(small.network(48))
    n.generators.loc["peak", "p_min_pu"] = 0.01
    study = compare(with_options(n), [ENERGY, CAUTIOUS], [20] + [40] * 47)
    found = fired(study, "few_steps")
    assert list(found) == [ENERGY] and "1 hours" in found[ENERGY] and "20,000" in found[ENERGY]


def test_a_difference_that_a_dump_makes():
    """Caution keeps a peaker at 20 MW. For an hour the load is 10 MW, so that 10 are dumped."""
    n = with_slow_peak(small.network(48))
    n.generators.loc["peak", "marginal_cost"] = 21
    with_options(
        n, triggers={"wind": LEVELS, "load": [99, 100, 101]}, scarcity_down={"load": -3000}
    )
    study = compare(n, [ENERGY, CAUTIOUS], {"wind": [40] * 48, "load": [10] + [100] * 47})
    assert study.summary["dumped"].tolist() == approx([0, 10])
    assert list(fired(study, "few_steps")) == ["cautious"]


def test_a_difference_that_is_stored_energy():
    """Without the peaker, a lake makes up 10 MW on the last day. Its water is worth 70."""
    n = with_slow_peak(days(2))
    n.generators.loc["peak", ["start_up_cost", "p_min_pu"]] = 1, 0.01
    n.add(
        "Generator",
        "oil",
        bus="bus",
        p_nom=100,
        marginal_cost=70,
        p_max_pu=pd.Series([1, 0], n.snapshots),
    )
    n.loads_t.p_set["load"] = [300.0, 100.0]
    lake = {"p_min_pu": 0, "max_hours": 200, "cyclic_state_of_charge": True}
    n.add("StorageUnit", "lake", bus="bus", p_nom=50, inflow=10, **lake)
    study = compare(with_options(n, sellers="all"), [ENERGY, OPTIONS], [40, 20])
    assert study.costs["handed_on"].tolist() == approx([240 * 70, 0], abs=0.01)
    assert list(fired(study, "handed_on")) == [ENERGY]


def test_a_design_that_beats_a_short_sighted_benchmark():
    """Foresight stops the peaker for a windy day, cannot see the next, and must start it again."""
    n = with_slow_peak(days(3))
    n.generators.loc["peak", ["start_up_cost", "p_min_pu"]] = 50_000, 0.01
    study = compare(with_options(n), [CAUTIOUS, FORESIGHT], [20, 60, 20], look_ahead=0)
    above = study.summary.at["cautious", "cost_difference"]
    assert above == approx(24 * (50 - 20) - 50_000)
    assert list(fired(study, "beats_foresight")) == ["cautious"]


def test_a_hedge_that_harms():
    """The forecasts come true, so all that varies is the premium, which follows the load."""
    n = days(4)
    n.add("Generator", "twin", bus="bus", carrier="wind", p_nom=100, p_max_pu=0.4)
    n.loads_t.p_set["load"] = [150.0, 120, 180, 135]
    with_options(n, triggers={"wind": LEVELS, "twin": LEVELS})
    study = compare(n, [OPTIONS, FORESIGHT], {"wind": [40] * 4, "twin": [40] * 4})
    assert list(fired(study, "hedge_adds_risk")) == [OPTIONS]


def test_risk_by_participant(sound):
    """The farm sells its forecast at 20, and on the calm day buys 20 MW back at 50."""
    risk = sound.participant_risk.loc[ENERGY]
    departure = 24 * np.array([40 * 20 - 20 * 50 - 20 * 50, 0, 0, 0])
    assert risk.at[("Generator", "wind"), "departure"] == approx(departure.std())
    assert risk["role"].tolist() == ["buyer", "seller", "seller", "load"]
    assert sound.risk.at[(ENERGY, "buyer"), "departure"] == approx(departure.std())
