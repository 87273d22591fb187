"""`sweep`: its table, its folder, and points that fail."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from pypsa_flexoptions.study import workers
from pypsa_flexoptions.study.setup import Setup
from tests.study.test_compare import HERE, armed, half_days
from tests.study.test_draws import counted  # noqa: F401

DESIGNS = ["energy_only", "perfect_foresight"]


def make(ramp, lost_load=2000):
    return armed(half_days(1), ramp=ramp, scarcity_up=lost_load)


def cost(ramp, lost_load):
    """Wind is 50 MW short all day. Gas makes up what it can."""
    return 24 * (50 * (100 + ramp) + lost_load * (50 - ramp))


def run(grid, folder=None, make=make, **keywords):
    given = {"designs": DESIGNS[:1], "actuals": {"wind": 50}, "folder": folder, **HERE}
    return fo.sweep(make, grid, **given | keywords)


def files(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.fixture(scope="module")
def result():
    return run({"ramp": [40, 10], "lost_load": np.array([500, 3000])}, designs=DESIGNS)


def test_the_summary_has_a_row_for_each_point_and_design(result):
    summary = result.summary
    assert summary.index.names == ["ramp", "lost_load", "design"]
    for ramp, lost_load in ((40, 500), (40, 3000), (10, 500), (10, 3000)):
        row = summary.loc[ramp, lost_load, "energy_only"]
        assert row["expected_cost"] == approx(cost(ramp, lost_load))
        assert row["cost_difference"] == approx(cost(ramp, lost_load) - cost(50, 0))
    against = result.intervals("energy_only").loc[10, 500, "perfect_foresight", "cost_difference"]
    assert against["value"] == approx(cost(50, 0) - cost(10, 500))
    assert result.study(lost_load=500, ramp=10).costs.at["energy_only", "unserved"] == 24 * 40 * 500
    assert result.failed.empty and not result.notes


def test_the_plot_has_a_panel_for_each_other_value(result):
    figure = result.plot("expected_cost", "ramp")
    assert [ax.get_title() for ax in figure.axes] == ["lost_load = 500", "lost_load = 3000"]
    assert figure.axes[1].lines[0].get_ydata() == approx([cost(10, 3000), cost(40, 3000)])
    with pytest.raises(fo.InputError, match="no figure 'costs'"):
        result.plot("costs")


def test_a_new_value_runs_only_its_own_points(tmp_path, counted):  # noqa: F811
    run({"ramp": [10, 20]}, tmp_path)
    wider = run({"ramp": [30, 20.0, 10]}, tmp_path)
    assert len(counted) == 3
    assert wider.summary["expected_cost"].tolist() == approx([cost(r, 2000) for r in (30, 20, 10)])
    pd.testing.assert_frame_equal(fo.open_sweep(tmp_path).summary, wider.summary)

    before = files(tmp_path)
    with pytest.raises(fo.InputError, match="other inputs"):
        run({"ramp": [40, 10]}, tmp_path, actuals={"wind": 60})
    assert files(tmp_path) == before and len(counted) == 3
    with pytest.raises(fo.InputError, match="open_sweep"):
        fo.open_study(tmp_path)


def test_draws_are_paired_and_can_be_added(tmp_path, counted):  # noqa: F811
    def with_spread(spread):
        n = half_days(1)
        fo.add_flexibility_options(n, triggers={"wind": [100 - spread, 100, 100 + spread]})
        return n

    how = {"make": with_spread, "actuals": None}
    run({"spread": [5, 10]}, tmp_path, draws=2, **how)
    result = run({"spread": [5, 10]}, tmp_path, draws=3, **how)
    assert len(counted) == 6
    # Gas makes up the error, so twice the spread moves each draw's cost twice as far.
    near, far = (result.study(spread=s).daily["cost"] - 24 * 100 * 50 for s in (5, 10))
    assert far.tolist() == approx((2 * near).tolist(), rel=1e-3) and near.nunique() == 3
    assert (result.summary["expected_cost_low"] < result.summary["expected_cost"]).all()
    assert run({"spread": [5, 10]}, tmp_path, draws=2, **how).summary["cases"].tolist() == [2, 2]


def test_points_that_fail_do_not_stop_the_others(tmp_path):
    def never(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].sum("name") <= -1, name="never")

    def troubled(case):
        callbacks = {"callback": lambda n, snapshots: 1 / 0, "days": never}
        n = make({"input": -1, "make": None}.get(case, 10) + 0)
        return n, {"extra_functionality": callbacks.get(case)}

    result = run({"case": ["make", "input", "callback", "fine", "days"]}, tmp_path, troubled)
    assert result.summary["expected_cost"].to_dict() == {
        ("fine", "energy_only"): approx(cost(10, 2000))
    }
    reasons = result.failed["reason"].tolist()
    starts = "TypeError", "", "ZeroDivisionError", "No day was solved"
    assert all(map(str.startswith, reasons, starts)) and "ramp" in reasons[1]
    assert "4 of the 5 points have no results" in result.notes[0]
    pd.testing.assert_frame_equal(fo.open_sweep(tmp_path).failed, result.failed)
    mended = run({"case": ["make", "input", "callback"]}, tmp_path, lambda case: make(20))
    assert mended.summary["expected_cost"].tolist() == approx([cost(20, 2000)] * 3)


def test_an_interrupted_sweep_opens_as_far_as_it_has_come_and_resumes(tmp_path, monkeypatch):
    done, run_chunk = [], workers.run_chunk

    def twice(*given):
        if len(done) == 2:
            raise KeyboardInterrupt
        done.append(given)
        return run_chunk(*given)

    grid = {"ramp": [10, 20, 30, 40]}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(workers, "run_chunk", twice)
        run(grid, tmp_path)
    part = fo.open_sweep(tmp_path)
    assert len(part.summary) == len(part.failed) == 2
    costs = run(grid, tmp_path).summary["expected_cost"]
    assert costs.tolist() == approx([cost(ramp, 2000) for ramp in grid["ramp"]])


@pytest.mark.slow
def test_memory_does_not_grow_with_the_grid(monkeypatch):
    alive, most, set_up = weakref.WeakSet(), [], Setup.__init__

    def noted(self, *given):
        gc.collect()
        most.append(len(alive))
        alive.add(self)
        set_up(self, *given)

    monkeypatch.setattr(Setup, "__init__", noted)
    run({"ramp": [10, 20, 30, 40, 50]})
    assert max(most) <= 2


@pytest.mark.parametrize("days", [1, 2])
def test_costs_of_a_part_of_the_horizon_are_not_compared_unwarned(days):
    """Gas is dearer on the second day, so a larger battery makes the first day cost more."""

    def with_battery(size):
        n = half_days(2)
        n.generators_t.marginal_cost["gas"] = [50.0, 50, 80, 80]
        n.add("StorageUnit", "battery", bus="bus", p_nom=size, max_hours=12)
        return armed(n), {"snapshots": n.snapshots[: 2 * days]}

    result = run({"size": [10, 20]}, make=with_battery, actuals={"wind": 100})
    more = result.summary["expected_cost"].diff().iloc[-1]
    assert more == approx(120 * (50 if days == 1 else 50 - 80))
    assert any("energy in storage for later days" in note for note in result.notes) == (days == 1)


def test_points_with_other_designs_and_steps():
    def varied(step):
        designs = DESIGNS if step == "12h" else DESIGNS[:1]
        return make(10), {"real_time": fo.RollingDispatch(step), "designs": designs}

    result = run({"step": ["12h", "6h"]}, make=varied, actuals=None, draws=2)
    assert result.reference == "energy_only" and "draws are not paired" in result.notes[0]
    assert result.summary["cost_difference"].xs("energy_only", level="design").tolist() == [0, 0]
    lacking = result.intervals("perfect_foresight").loc["6h", "energy_only", "cost_difference"]
    assert lacking.isna().all()


def test_a_parameter_that_changes_nothing_is_named(tmp_path):
    result = run({"size": [None, ("a", 1)]}, make=lambda size: make(10))
    assert "'size' changes no figure" in result.notes[0]
    assert len(result.plot("expected_cost").axes[0].get_xticks()) == 2
    result.to_csv(tmp_path)
    labels = pd.read_csv(tmp_path / "summary.csv", keep_default_na=False)["size"]
    assert labels.tolist() == ["None", "[a, 1]"]


@pytest.mark.parametrize(
    ("grid", "keywords", "message"),
    [
        ({}, {}, "Give lists by name"),
        ({"ramp": 10}, {}, "Give a list"),
        ({"ramp": [10, 10.0]}, {}, "each once"),
        ({"ramp": [{"gas": 10}]}, {}, "let `make` look up"),
        ({"design": [1]}, {}, "another name"),
        ({"ramp": [10, 20]}, {"look_ahead": -1}, "look_ahead"),
        ({"ramp": [10]}, {"make": lambda ramp: None}, "must return a network"),
        ({"ramp": [10]}, {"make": lambda ramp: (make(ramp), {"workers": 2})}, "'workers'"),
    ],
)
def test_bad_input_leaves_no_folder(grid, keywords, message, tmp_path):
    with pytest.raises(fo.InputError, match=message):
        run(grid, tmp_path / "sweep", **keywords)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_one_pool_gives_the_same_tables(result):
    shared = run({"ramp": [40, 10], "lost_load": [500, 3000]}, designs=DESIGNS, workers=2)
    pd.testing.assert_frame_equal(shared.summary, result.summary, check_exact=True)
