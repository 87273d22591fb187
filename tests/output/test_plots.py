"""Plots show the tables' numbers, and keep users' names as text."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pypsa_flexoptions as fo
from pypsa_flexoptions.output import plots
from tests.report.test_page import SELLERS, awkward_network, study_of

pytestmark = pytest.mark.filterwarnings("ignore:Glyph")


def drawn(plot, *args, **keywords):
    """The axes after rendering, which is when bad maths would raise."""
    ax = Figure((9, 4), layout="constrained").subplots()
    assert plot(*args, ax=ax, **keywords) is ax
    ax.figure.draw_without_rendering()
    return ax


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def rows(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


@pytest.fixture(scope="module")
def solved():
    n = awkward_network()
    n.optimize(solver_name="highs", output_flag=False)
    return fo.results(n), fo.settle(n, fo.simulate_real_time(n))


@pytest.fixture(scope="module")
def study():
    return study_of(awkward_network(impossible=[5]))


def test_the_schedule_lies_in_its_fan(solved):
    results, _ = solved
    *_, low, middle, high, line = (
        p.get_data().values for p in drawn(results.plot_schedule).patches
    )
    assert (low[0], middle[0], high[0]) == (5, 30, 55)
    assert line == pytest.approx(results.schedule["-wind"].to_numpy())


def test_each_tier_has_a_line(solved):
    ax = drawn(solved[0].plot_prices)
    assert legend(ax) == ["up, tier 1", "up, tier 2", "down, tier 1", "down, tier 2"]
    assert np.array([p.get_data().values for p in ax.patches]) == pytest.approx(solved[0].prices.T)


def test_sales_stack_to_their_total_under_their_own_names(solved):
    ax = drawn(solved[0].plot_sold)
    assert {"_hidden", r"$\broken{$"} <= set(legend(ax)) <= set(SELLERS)
    down = solved[0].sold.xs("down", axis=1, level="direction").sum(axis=1)
    assert ax.patches[-1].get_data().values == pytest.approx(-down.to_numpy())


def test_net_cash_flows_sum_to_zero(solved):
    ax = drawn(solved[1].plot_cash_flows)
    assert rows(ax)[0] == "+load (load)"
    assert ax.lines[-1].get_xdata().sum() == pytest.approx(0, abs=1e-6)
    ax = drawn(solved[1].plot_cash_flows, items=["option_premium"])
    assert legend(ax) == ["option premium", "net"]


def test_a_tie_is_not_drawn_as_long_bars():
    table = pd.DataFrame([[2.0, np.nan, np.nan], [0.0, np.nan, np.nan]], ["one", "other"])
    ax = drawn(plots.costs, table, "title", least=1000)
    assert np.ptp(ax.get_xlim()) == pytest.approx(1000)


def test_costs_and_margins_leave_out_the_failed_day(study):
    bars = drawn(study.plot_costs).patches
    assert [bar.get_width() for bar in bars] == pytest.approx(study.summary["cost_difference"])
    ax = drawn(study.plot_margins, names=["+load"])
    assert legend(ax) == ["energy only", "<i>_$options$"]
    assert all(box.get_x() + box.get_width() < 0 for box in ax.patches)
    assert "+load (load)" not in rows(drawn(study.plot_margins))


def test_unknown_labels_are_refused(solved, study):
    for plot, keywords in [
        (solved[0].plot_schedule, {"buyer": "x"}),
        (solved[0].plot_prices, {"zone": "x"}),
        (solved[1].plot_cash_flows, {"items": ["x"]}),
        (study.plot_margins, {"names": ["x"]}),
    ]:
        with pytest.raises(fo.InputError, match="'x'. Choose from"):  # noqa: RUF043
            plot(**keywords)


def test_reserves_in_one_snapshot():
    fo.add_imbalance_reserves(n := fo.examples.paper(6), virtual_bidder=False)
    n.optimize(solver_name="highs", output_flag=False)
    results = fo.results(n)
    assert legend(drawn(results.plot_prices)) == ["up", "down"]
    assert "ST1" in legend(drawn(results.plot_sold))
    assert np.ptp(drawn(results.plot_schedule).get_xlim()) == 1
    assert "reserve payment" in legend(drawn(fo.settle(n).plot_cash_flows))


def test_a_thousand_participants_become_a_few_and_the_others():
    table = pd.DataFrame(np.ones((30, 1)) * np.arange(1, 1001)).add_prefix("unit ")
    ax = drawn(plots.sold, table, table, "")
    assert legend(ax)[:: plots.MOST] == ["unit 999", "992 others"]
    assert ax.patches[-1].get_data().values[0] == -1000 * 1001 / 2
    assert rows(drawn(plots.cash_flows, table.T.iloc[:, :2], ""))[-1] == "992 others"
    outcomes = pd.concat({"design": table.cumsum()})
    ax = drawn(plots.margins, outcomes, pd.Series(1.0, outcomes.index), "")
    assert rows(ax)[0] == "unit 999" and "992" in ax.get_title("left")


def test_nothing_to_draw_is_no_error():
    nobody = pd.DataFrame(index=[1, 2], dtype=float)
    assert drawn(plots.sold, nobody, nobody, "").get_legend() is None
    drawn(plots.cash_flows, pd.DataFrame({"item": [0.0]}), "")


def test_the_drawing_module_imports_matplotlib_lazily():
    code = f"import runpy, sys; runpy.run_path({plots.__file__!r}); print(*sys.modules)"
    assert "matplotlib" not in subprocess.check_output([sys.executable, "-c", code], text=True)
