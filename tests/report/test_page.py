"""The HTML report and the CSV files, on a study whose names would do harm if they were run."""

import csv
from html.parser import HTMLParser
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pypsa
import pytest

from pypsa_flexoptions import InputError, MarketDesign, add_flexibility_options, compare, settle
from pypsa_flexoptions.output.files import staged
from pypsa_flexoptions.output.tables import write_tables
from pypsa_flexoptions.report import story
from pypsa_flexoptions.report.page import write_report
from pypsa_flexoptions.study.statistics import total_with_interval

SCRIPT = "<script>document.title='run'</script>"
SELLERS = ["=1+1", "_hidden", r"$\broken{$", SCRIPT, "风电 & Müller"]


def awkward_network(impossible=()):
    """Three days of two snapshots. In the `impossible` ones, a plant must exceed its capacity."""
    n = pypsa.Network(name="</title><b>Grid</b>")
    n.set_snapshots(pd.date_range("2030-01-01", periods=6, freq="12h"))
    n.snapshot_weightings[:] = 12.0
    n.add("Bus", "@bus")
    n.add("Load", "+load", bus="@bus", p_set=[100, 120, 140, 90, 110, 100])
    n.add("Generator", SELLERS, bus="@bus", p_nom=40, marginal_cost=[10, 20, 30, 40, 50])
    n.add("Generator", "-wind", bus="@bus", p_nom=60, p_max_pu=0.5)
    n.generators_t.p_set[SCRIPT] = pd.Series(500.0, n.snapshots[list(impossible)])
    add_flexibility_options(n, triggers={"-wind": [5, 30, 55]}, ramp=10)
    return n


def study_of(n):
    designs = ["energy_only", MarketDesign("flexibility_options", "<i>_$options$")]
    return compare(n, designs, look_ahead=0, workers=1, progress=False)


@pytest.fixture(scope="module")
def study():
    return study_of(awkward_network(impossible=[5]))


class Page(HTMLParser):
    def __init__(self, study, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        write_report(study, path)
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data.strip())


@pytest.fixture(scope="module")
def page(study, tmp_path_factory):
    return Page(study, tmp_path_factory.mktemp("report") / "new" / "report.html")


def test_the_page_needs_no_other_file(page):
    assert page.links and all(link.startswith("#") for link in page.links)
    assert any("Plotly.newPlot" in text for text in page.texts)


def test_names_are_shown_and_not_run(page):
    assert not page.tags & {"b", "i"} and "document.title='run'" not in page.texts
    assert {*SELLERS, "<i>_$options$"} <= set(page.texts)


def test_the_page_has_the_figures_the_failures_and_the_versions(study, page):
    options = study.summary.iloc[1]
    for column in ("expected_cost", "cost_difference", "load_payment", "buyer_spread"):
        assert f"{options[column]:z,.0f}" in page.texts
    assert {"2030-01-03", study.failed["reason"][0]} <= set(page.texts)
    assert any(text.startswith("1 of 3 days") for text in page.texts)
    assert any(f"pypsa {pypsa.__version__}" in text for text in page.texts)
    assert "nan" not in page.texts


@pytest.mark.slow
def test_a_study_without_a_solved_day_still_has_a_report(tmp_path):
    page = Page(study_of(awkward_network(impossible=range(6))), tmp_path / "report.html")
    assert "script" not in page.tags
    assert any(text.startswith("3 of 3 days") for text in page.texts)


def cells(folder):
    for file in folder.glob("*.csv"):
        with file.open(encoding="utf-8-sig", newline="") as lines:
            yield from (cell for row in csv.reader(lines) for cell in row)


def test_no_cell_of_a_study_or_a_settlement_is_a_formula(study, tmp_path):
    n = awkward_network()
    n.optimize(solver_name="highs", output_flag=False)
    settlement = settle(n)
    settlement.to_csv(tmp_path / "settlement")
    study.to_csv(tmp_path / "study")
    for folder in ("settlement", "study"):
        found = set(cells(tmp_path / folder))
        assert {"'=1+1", "'+load", "'-wind", SCRIPT, SELLERS[-1]} <= found
        assert pd.to_numeric([c for c in found if c.startswith(("=", "+", "-", "@"))]).max() <= 0
    ledger = pd.read_csv(tmp_path / "settlement" / "ledger.csv")
    assert list(ledger) == list(settlement.ledger)
    assert ledger["amount"].tolist() == pytest.approx(settlement.ledger["amount"].tolist())
    assert "=1+1" in set(settlement.ledger["name"])


def test_text_is_defused_and_numbers_are_not(tmp_path):
    table = pd.DataFrame({"@x": [-1.5, "-2", " =A1", "\tx", "a=b", ""]}, [-1, 0, 1, 2, 3, 4])
    write_tables({"table": table.rename_axis("case"), "no table": 1}, tmp_path)
    found = list(cells(tmp_path))
    assert found[:3] == ["case", "'@x", "-1"]
    assert found[3::2] == ["-1.5", "'-2", "' =A1", "'\tx", "a=b", ""]


def test_a_failure_while_writing_changes_nothing(tmp_path):
    (tmp_path / "a.csv").write_text("old")
    with pytest.raises(KeyError), staged(tmp_path) as scratch:
        (scratch / "a.csv").write_text("new")
        raise KeyError
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a.csv", "old")]


def test_a_folder_is_no_place_for_the_page(study, tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        write_report(study, tmp_path)


def test_the_finding_says_which_differences_to_trust():
    """The design "dear" costs 100 more each day, and "near" 300 more and later 200 less."""
    extra = {"best": np.zeros(28), "near": np.repeat([300.0, -200], 14), "dear": np.full(28, 100.0)}
    extra["like"] = np.full(28, 20.0)  # always dearer, but by less than ties can move a cost
    columns = ["cost_difference", "cost_difference_low", "cost_difference_high"]
    table = pd.DataFrame([total_with_interval(x) for x in extra.values()], list(extra), columns)
    table["cost_difference_percent"] = table["cost_difference"] / 1e4
    study = SimpleNamespace(
        summary=table.assign(
            expected_cost=1e6 + table["cost_difference"], gap=0, days=28, buyer_spread=[5, 9, 7, 7]
        ),
        _markets=table.index,
        _kinds=["energy_only"] * len(extra),
        _totals=SimpleNamespace(are_draws=False),
        cost_differences=lambda reference: table,
    )
    first, small, clear, unclear, risk = story.finding(study, "EUR")
    assert first == "Best had the lowest cost of the market designs: 1 million EUR."
    assert small.startswith("So close") and small.endswith("like (+0.06%).")
    assert clear == "Clearly dearer: dear (+0.28%)."
    assert unclear.startswith("Too close to trust") and unclear.endswith("near (+0.14%).")
    assert "least under best, by 5 EUR, and most under near, by 9 EUR" in risk
