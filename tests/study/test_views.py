"""Why, when, for whom and where designs differ, on the market of `tests.stages.slow_unit`.

Over two days, the wind gives 50 MW and then 10. Without reliability commitment 30 MW go unserved on
the second day. With it, "slow" runs at 10 MW and then at 30.
"""

import logging
import os

import pandas as pd
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from pypsa_flexoptions.output import charts
from pypsa_flexoptions.output.files import check_output
from pypsa_flexoptions.report import story
from pypsa_flexoptions.study import workers
from tests import small
from tests.stages.slow_unit import network

DESIGNS = ["energy_only", fo.MarketDesign("energy_only", "cautious", reliability_commitment=97.5)]
EXTRA = [500 + 24 * 10 * (40 - 20), 24 * 30 * (40 - 2000)]


def two_days():
    n = network(small.hours(2, "D"))
    n.snapshot_weightings[:] = 24.0
    n.add("Bus", "far", carrier="AC", x=1, y=1)
    n.add("Line", "line", bus0="far", bus1="bus", x=0.1, s_nom=60)
    n.generators.loc["base", ["bus", "p_nom"]] = "far", 70
    return n


@pytest.fixture(scope="module")
def study():
    n = two_days()
    return fo.compare(n, DESIGNS, pd.DataFrame({"wind": [50.0, 10]}, n.snapshots), workers=1)


def test_when_and_why(study):
    assert study.daily_differences()["cautious"].tolist() == approx(EXTRA)
    assert study.plot_days().data[1].y[-1] == approx(sum(EXTRA))
    causes = {trace.name: trace.x[0] for trace in study.plot_causes().data}
    assert causes["unserved"] == approx(-24 * 30 * 2000) and causes["sum"] == approx(sum(EXTRA))
    moves = {trace.name: trace.y.tolist() for trace in study.plot_day().data if trace.type == "bar"}
    assert moves["unserved or dumped"] == [30] and moves["gas"] == [30]


def test_a_day_has_one_legend_and_the_networks_colours(tmp_path):
    n = two_days()
    n.c.carriers.static.loc["gas", "color"] = "teal"
    actuals = pd.DataFrame({"wind": [50.0, 10]}, n.snapshots)
    study = fo.compare(n, DESIGNS, actuals, workers=1)
    bars = {t.name: t.marker.color for t in study.plot_day().data if t.type == "bar"}
    assert bars["gas"] == "#008080" and len(set(bars.values())) == len(bars)
    fo.write_report(study, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count('style="background: #008080"></span>gas<') == page.count('class="key"') == 1


def test_who(study):
    gains = study.gains()["cautious"]
    assert gains.sum() == approx(-sum(EXTRA))
    # Loads make the unit whole for its start, and for 10 MW at 40 that earn 20 on the first day.
    assert gains["consumers"] == approx(-EXTRA[0])
    assert study.gains("cautious")["energy_only"].tolist() == approx((-gains).tolist())
    with pytest.raises(fo.InputError, match="no design 'other'"):
        study.plot_gains("other")


def test_a_design_keeps_its_colour_and_skipped_days_take_no_room():
    days = pd.to_datetime(["2030-01-01", "2030-01-04"])
    table = pd.DataFrame(1.0, days, ["first", "second"])
    whole, part = (charts.days(t, "", table.columns) for t in (table, table[["second"]]))
    assert whole.data[0].marker.color != whole.data[2].marker.color == part.data[0].marker.color
    assert list(part.layout.xaxis.rangebreaks[0].values) == ["2030-01-02 00:00", "2030-01-03 00:00"]


def test_where(study):
    *_, full, buses = study.plot_map("cautious").data
    assert list(full.text) == ["line: full 50% of the time"]
    assert buses.marker.color.tolist() == approx([(20 + 40) / 2, 20])


def test_who_pays_in_words(study):
    told = " ".join(story.winners(study, "cautious", "energy_only", "$"))
    assert f"consumers pay ${EXTRA[0]:,} more" in told


def test_the_page_tells_it(study, tmp_path):
    fo.write_report(study, tmp_path / "report.html", currency="$")
    page = (tmp_path / "report.html").read_text("utf-8").partition("<script>")[0]
    assert "names no winner" in page  # load is shed while "slow" stands idle
    assert "$1.44 million less for unserved load" in page and "taken as measured" in page
    assert all(f'id="{part}"' in page for part in ("why", "when", "who", "where"))
    assert "worst 5%" not in page


def test_results_show_their_figures(study):
    n = small.with_options()
    cleared, rt = small.solve(n), fo.simulate_real_time(n)
    for result, word in (
        (cleared, "sold (MW)"),
        (rt, f"{2 * small.COST_BY_LEVEL[0]:,}"),
        (fo.settle(n, rt), "option_premium"),
        (study, "cautious"),
    ):
        assert word in repr(result) and word in result._repr_html_()


@pytest.mark.slow
def test_a_log_shows_progress_and_how_to_resume(tmp_path, monkeypatch, caplog):
    n, run = two_days(), workers.run_chunk
    actuals = fo.sample_actuals(n).iloc[:2]

    def interrupted(job, states):
        if job.market.rules.setting("reliability_commitment"):
            raise KeyboardInterrupt
        return run(job, states)

    with (
        monkeypatch.context() as patch,
        caplog.at_level(logging.INFO),
        pytest.raises(KeyboardInterrupt),
    ):
        patch.setattr(workers, "run_chunk", interrupted)
        fo.compare(n, DESIGNS, actuals, folder=tmp_path / "study", workers=1)
    assert "2 of 4 days are done" in caplog.text and "Run the same again to resume" in caplog.text
    study = fo.compare(n, DESIGNS, actuals, folder=tmp_path / "study", workers=1)
    fo.write_report(study, tmp_path / "report.html")
    assert "sampled at random" in (tmp_path / "report.html").read_text("utf-8")


def test_a_read_only_folder_is_refused_by_the_name_that_was_typed(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, _: path != tmp_path)  # root may write anywhere
    with pytest.raises(fo.InputError, match=r"new.report\.html cannot be written.*read-only"):
        check_output(tmp_path / "new" / "report.html")
