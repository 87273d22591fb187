"""Draws, the intervals over them, and studies that are read before they are finished."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pypsa_flexoptions as fo
from pypsa_flexoptions.report import story
from pypsa_flexoptions.study import workers
from pypsa_flexoptions.study.statistics import draws_to_decide, jackknife, mean_with_interval
from tests.coverage import coverage_over_draws
from tests.study.test_compare import HERE, armed, half_days, wind

DESIGNS = ["energy_only", "flexibility_options", "perfect_foresight"]


def system(days=2):
    """Gas can move by 20 MW off its schedule. Beyond that, load is lost at 2000."""
    return armed(half_days(days), ramp=20)


def cost_under_energy_only(megawatts):
    """Of a snapshot. Gas is scheduled at 100 MW."""
    gas = (200 - megawatts).clip(80, 120)
    return 12 * (50 * gas + 2000 * (200 - megawatts - gas).clip(min=0))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("draws")


@pytest.fixture(scope="module")
def study(folder):
    return fo.compare(system(), DESIGNS, draws=4, seed=3, folder=folder, **HERE)


@pytest.fixture
def counted(monkeypatch):
    """The chunks that have run."""
    chunks, run = [], workers.run_chunk
    monkeypatch.setattr(workers, "run_chunk", lambda *a: chunks.append(a[0].chunk) or run(*a))
    return chunks


def test_the_draws_are_those_of_sample_actuals_and_give_an_interval(study):
    drawn = fo.sample_actuals(system(), 4, seed=3)["wind"].to_numpy().reshape(4, -1)
    costs = cost_under_energy_only(drawn).sum(axis=1)
    above = costs - (12 * 50 * (200 - drawn)).sum(axis=1)
    assert study.daily.loc["energy_only", "cost"].groupby("case").sum().tolist() == pytest.approx(
        costs
    )
    found = study.intervals().loc["energy_only"]
    assert found.loc["expected_cost"].tolist() == pytest.approx(mean_with_interval(costs))
    assert found.loc["cost_difference"].tolist() == pytest.approx(mean_with_interval(above))
    bounds = study.summary.loc["energy_only", ["cost_difference_low", "cost_difference_high"]]
    assert bounds.tolist() == pytest.approx(mean_with_interval(above)[1:])


def test_payments_and_risk_have_their_intervals(study):
    paid = -study.daily_margins["Load", "load"].groupby(["design", "case"]).sum()
    found = study.intervals("energy_only").loc["flexibility_options"]
    more = (paid["flexibility_options"] - paid["energy_only"]).to_numpy()
    assert found.loc["load_payment_difference"].tolist() == pytest.approx(mean_with_interval(more))
    hedged, bare = study.risk.loc[("flexibility_options", "buyer")].iloc[1:]
    value, low, high = found.loc["risk_removed_percent"]
    assert value == pytest.approx(100 * (1 - hedged / bare))
    assert low < value < high <= 100


def test_cases_from_sample_actuals_have_the_same_intervals(study):
    n = system()
    in_one = fo.compare(n, DESIGNS[::2], fo.sample_actuals(n, 4, seed=3), **HERE)
    pd.testing.assert_frame_equal(in_one.intervals(), study.intervals().loc[DESIGNS[::2]])


@pytest.mark.parametrize("other", ["a copy", "a multiple", "measured", "another seed"])
def test_only_independent_cases_have_an_interval(other):
    n = system(1)
    first = fo.sample_actuals(n)
    second = {
        "a copy": first,
        "a multiple": 0.9 * first,
        "measured": wind(n, 60, 140),
        "another seed": fo.sample_actuals(n, seed=1),
    }
    study = fo.compare(n, ["energy_only"], [first, second[other]], **HERE)
    assert study.intervals()["low"].notna().any() == (other == "another seed")


def test_more_draws_run_only_the_new_ones_and_fewer_run_none(tmp_path, counted, study):
    def run(draws):
        return fo.compare(system(), DESIGNS[:1], draws=draws, seed=3, folder=tmp_path, **HERE)

    two = run(2).summary
    four = run(4)
    assert [chunk.draw for chunk in counted] == [0, 1, 2, 3]
    pd.testing.assert_frame_equal(four.daily, study.daily.loc[DESIGNS[:1]])
    pd.testing.assert_frame_equal(run(2).summary, two)
    assert len(counted) == len(fo.open_study(tmp_path).probabilities) == 4
    with pytest.raises(fo.InputError, match="other settings"):
        fo.compare(system(), DESIGNS[:1], draws=4, seed=4, folder=tmp_path, **HERE)


def test_a_draw_keeps_its_outages_and_its_own_past(tmp_path):
    n = half_days(2)
    n.add("Generator", "coal", bus="bus", p_nom=60, marginal_cost=20, ramp_limit_up=0.3)
    n.generators.loc["coal", ["forced_outage_rate", "repair_time"]] = 0.5, 12
    armed(n)
    how = {"real_time": fo.RollingDispatch("6h", "6h", outages="sample"), "piece_days": 1, **HERE}
    in_one = fo.compare(n, DESIGNS[:1], fo.sample_actuals(n, 3, step="6h"), **how)
    fo.compare(n, DESIGNS[:1], draws=1, folder=tmp_path, **how)
    apart = fo.compare(n, DESIGNS[:1], draws=3, folder=tmp_path, **how)
    pd.testing.assert_frame_equal(apart.daily, in_one.daily)
    pd.testing.assert_frame_equal(apart.cash_flows, in_one.cash_flows)


def test_an_unfinished_study_has_the_draws_before_the_first_gap(study, folder, tmp_path, caplog):
    for file in folder.iterdir():
        if file.name != "design-2-day-0001-draw-3.nc":
            (tmp_path / file.name).write_bytes(file.read_bytes())
    part = fo.open_study(tmp_path)
    assert part.probabilities.to_dict() == {1: 0.5, 2: 0.5}
    pd.testing.assert_frame_equal(part.daily, study.daily.drop([3, 4], level="case"))
    said = "The study is not finished. Its figures are those of 2 of its 4 draws."
    fo.write_report(part, tmp_path / "report.html")
    texts = caplog.text, part.notes[0], repr(part), (tmp_path / "report.html").read_text("utf-8")
    assert all(said in text for text in texts)


def test_without_draws_it_has_the_days_that_every_design_has_run(tmp_path):
    n = system(3)
    actuals = wind(n, 100, 50, 150, 100, 90, 60)
    how = {"piece_days": 1, "folder": tmp_path, "keep_dispatch": True}
    whole = fo.compare(n, DESIGNS[::2], actuals, **how, **HERE)
    (tmp_path / "design-2-day-0002.nc").unlink()
    part = fo.open_study(tmp_path)
    megawatts = np.array([100, 50, 90, 60])
    assert part.days.equals(whole.days[[0, 2]])
    assert part.summary["expected_cost"].iloc[0] == pytest.approx(
        cost_under_energy_only(megawatts).sum()
    )
    assert part.awards.loc[("energy_only", 1, "Generator", "gas"), "energy"] == 100 * 48
    assert part.to_network("energy_only").generators_t.p["wind"].tolist() == pytest.approx(
        megawatts
    )
    assert "2 of its 3 days" in part.notes[0]


def test_a_folder_of_the_version_before_is_continued(tmp_path, counted):
    n = system()
    how = {"actuals": wind(n, 100, 50, 150, 100), "piece_days": 1, "folder": tmp_path, **HERE}
    whole = fo.compare(n, DESIGNS[:1], **how).summary
    manifest = json.loads((tmp_path / "study.json").read_text("utf-8"))
    del manifest["independent"], manifest["settings"]["seed"], manifest["settings"]["keep_dispatch"]
    (tmp_path / "study.json").write_text(json.dumps(manifest | {"format_version": 6}), "utf-8")
    (tmp_path / "design-1-day-0002.nc").unlink()
    pd.testing.assert_frame_equal(fo.compare(n, DESIGNS[:1], **how).summary, whole)
    assert len(counted) == 3


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"draws": 0}, "from 1 to 1000"),
        ({"draws": 2.5}, "from 1 to 1000"),
        ({"draws": True}, "from 1 to 1000"),
        ({"draws": 2, "seed": -1}, "0 or more"),
        ({"draws": 2, "actuals": {"wind": 100}}, "either `draws` or `actuals`"),
        ({"seed": 1}, "that of the `draws`"),
    ],
)
def test_bad_draws(given, message):
    with pytest.raises(fo.InputError, match=message):
        fo.compare(system(), DESIGNS, **given, **HERE)


def test_the_interval_is_students_and_longer_towards_the_dear_draws():
    half = stats.t.ppf(0.975, 2) * 2 / np.sqrt(3)
    assert mean_with_interval(np.array([1.0, 3, 5])) == pytest.approx((3, 3 - half, 3 + half))
    # 0, 0, 0, 4 has the standard error 1 and the skew 2 / sqrt(3), and a mean of four half that.
    t, longer = stats.t.ppf(0.975, 3), (2 * 1.959964**2 + 1) / 3 / np.sqrt(3)
    assert mean_with_interval(np.array([0.0, 0, 0, 4])) == pytest.approx((1, 1 - t, 1 + t + longer))


def test_the_jackknife_of_a_mean_is_that_interval():
    draws = np.array([0.0, 1, 2, 9])
    assert jackknife(lambda own: draws[own].mean(), 4) == pytest.approx(mean_with_interval(draws))


@pytest.mark.parametrize("shape", ["normal", "lognormal"])
def test_the_interval_over_draws_covers(shape):
    assert coverage_over_draws(shape, 0.5, 7, 8, runs=500)[0] == pytest.approx(0.95, abs=0.03)


def test_how_many_draws_would_decide():
    """The mean is 1 and the deviation 2. 17 draws give 2.120 * 2 / sqrt(17) = 1.03, 18 0.99."""
    assert draws_to_decide(np.array([-1.0, 1, 3])) == 18
    assert draws_to_decide(np.array([-1.0, 0, 1])) is None


def test_the_report_says_what_the_interval_holds_for_and_what_would_decide(study):
    assert "over 4 draws" in story.conditions(study) and "these 2 days" in story.conditions(study)
    costs = study.daily["cost"].groupby(["design", "case"]).sum()
    count = draws_to_decide((costs["energy_only"] - costs["flexibility_options"]).to_numpy())
    (sentence,) = story.close_calls(study)
    assert sentence.startswith(f"About {count} draws in all would tell")


@pytest.mark.slow
def test_draws_run_side_by_side_with_the_same_result(study):
    apart = fo.compare(system(), DESIGNS, draws=4, seed=3, workers=2, progress=False)
    pd.testing.assert_frame_equal(apart.intervals(), study.intervals(), check_exact=True)
