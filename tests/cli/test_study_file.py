"""`pypsa-flexoptions run`."""

from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from pypsa_flexoptions.cli import main
from pypsa_flexoptions.cli.making import Maker
from pypsa_flexoptions.cli.study_file import StudyFile
from pypsa_flexoptions.files.plain_yaml import read_yaml
from pypsa_flexoptions.study.setup import Setup
from tests.study.test_compare import armed, half_days, wind

START = "network: grid.nc\nactuals: wind.csv\n"


@pytest.fixture
def run(tmp_path):
    """Wind is forecast at 100 MW and comes to 50. The load is 200 MW."""
    n = half_days(1)
    n.generators.loc["gas", "carrier"] = "gas"
    armed(n).export_to_netcdf(tmp_path / "grid.nc")
    wind(n, 50, 50).to_csv(tmp_path / "wind.csv")

    def run(text):
        (tmp_path / "study.yaml").write_text(text, "utf-8-sig", newline="\r\n")
        return main(["run", str(tmp_path / "study.yaml"), "--workers", "1"])

    return run


def test_a_sweep_over_a_capacity_and_a_setting(run, tmp_path, capsys):
    text = """
market: {ramp: {gas: 20}}
scale: {gas: {cost: 2}}
designs: [{kind: energy_only, name: today}]
grid:
  scale.wind.capacity: [1, 0.5]
  market.scarcity_up: [1e3, 3000]
"""
    assert run(START + text) == 0
    # Half the farm has half the triggers and actuals: 150 MW of gas are scheduled, and 5 are lost.
    expected = [
        120 * 100 + 30 * 1000,
        120 * 100 + 30 * 3000,
        170 * 100 + 5 * 1000,
        170 * 100 + 5 * 3000,
    ]
    costs = fo.open_sweep(tmp_path / "study").summary["expected_cost"]
    assert (costs / 24).tolist() == approx(expected)
    assert "a sweep of market designs" in (tmp_path / "study" / "report.html").read_text("utf-8")
    assert main(["report", str(tmp_path / "study"), "--csv", str(tmp_path / "tables")]) == 0
    table = pd.read_csv(tmp_path / "tables" / "summary.csv")
    assert table["market.scarcity_up"].tolist() == [1000, 3000] * 2


def test_without_a_grid_it_is_one_study(run, tmp_path):
    text = """
network: grid.nc
folder: kept
draws: 2
seed: 5
add: {Generator: {coal: {bus: bus, carrier: coal, p_nom: 30, marginal_cost: 20}}}
real_time: {step: 6h, half_life: 2h}
designs: [energy_only]
"""
    assert run(text) == 0
    study = fo.open_study(tmp_path / "kept")
    drawn = fo.sample_actuals(armed(half_days(1)), 2, seed=5, step="6h")["wind"]
    cost = 24 * (30 * 20 + (170 - drawn.mean()) * 50)
    assert study.summary["expected_cost"].item() == approx(cost)
    assert study.settings["settings"]["real_time"]["half_life"] == "120min"


def test_the_flag_draws(run, tmp_path, capsys):
    flags = ["compare", str(tmp_path / "grid.nc"), "--designs", "energy_only", "--workers", "1"]
    assert main([*flags, "--draws", "2", "--seed", "1", "--folder", str(tmp_path / "s")]) == 0
    assert fo.open_study(tmp_path / "s").settings["settings"]["seed"] == 1
    assert main([*flags, "--draws", "2", "--actuals", "sample"]) == 2
    (tmp_path / "s" / "design-1-day-0001-draw-2.nc").unlink()
    assert main(["report", str(tmp_path / "s")]) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("drawz: 3", "Is it 'draws'?"),
        ("days: 1.5", "`days` is 1.5 and must be a whole number"),
        ("days: 9", "days is 9, and the network has 1"),
        ("network: other.nc", "line 3: 'network' stands twice"),
        ("draws: 2", "either draws or actuals"),
        ("market: {seller: all}", "Is it 'sellers'?"),
        ("market: all", "must hold settings by name"),
        ("market:\n\tramp: 3", "line 4"),
        ("real_time: {margin: -1}", "`margin` is -1"),
        ("designs: [options.py]", "'options.py', which is not known"),
        ("designs: [{energy_only: {ramp: 1}}]", "has no `kind`"),
        ("designs: [{kind: energy_only, percentiles: [5, 95]}]", "'percentiles'"),
        ("designs: [energy_only, energy_only]", "twice"),
        ("reference: best", "'best'"),
        ("scale: {battery: {capacity: 2}}", "No unit has the carrier 'battery'"),
        ("add: {Generator: {new: {bus: nowhere, p_nom: 1}}}", "must be one of 'bus'"),
        ("add: {Generator: {gas: {bus: bus, p_nom: 1}}}", "already"),
        ("add: {Link: {new: {bus0: bus, bus1: bus, bus2: air, p_nom: 1}}}", "The `bus2` of"),
        ("add: {StorageUnit: {new: {bus: bus}}}", "has no capacity"),
        ("add: {StorageUnit: {new: {bus: bus, p_nom: 1, efficiency_store: 90}}}", "from 0 to 1"),
        ("add: {Store: {new: {bus: bus, e_nom: large}}}", "must be a number"),
        ("grid: {scale.wind.size: [1, 2]}", "'size', which is not known"),
        ("grid: {scale.wind.capacity: [1, -2]}", "is -2 and must be a number, zero or more"),
        ("grid: {margin: [1, 2]}", "no path to a setting"),
        ("grid: {designs.best.ramp: [1, 2]}", "the designs are"),
        ("grid: {market.ramp: 3}", "Give a list"),
        ("grid: {market.tie_break: [1, -1]}", "At market.tie_break = -1: `tie_break` is -1"),
        ("seed: !!python/object/apply:os.getcwd []", "could not determine a constructor"),
    ],
)
def test_a_mistake_is_named_before_anything_is_solved(
    text, message, run, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(Setup, "plan", lambda *given: pytest.fail("It was planned."))
    assert run(START + text) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "study").exists()


def test_yaml_is_read_as_it_looks(tmp_path):
    text = "a: [NO, on, 1e3, 010, 1:30, 2013-03-02, 101_1, true, ~, -2, .5]"
    (tmp_path / "a.yaml").write_text(text)
    read = ["NO", "on", 1000.0, "010", "1:30", "2013-03-02", "101_1", True, None, -2, 0.5]
    assert read_yaml(tmp_path / "a.yaml") == {"a": read}


def test_settings_that_share_an_anchor_change_apart(tmp_path):
    text = """
network: demo
designs:
  - {kind: energy_only, name: a, ramp: &both {gas: 1}}
  - {kind: energy_only, name: b, ramp: *both}
"""
    (tmp_path / "a.yaml").write_text(text)
    designs = StudyFile.read(tmp_path / "a.yaml").at({"designs.a.ramp.gas": 2})["designs"]
    assert [design["ramp"]["gas"] for design in designs.values()] == [2, 1]


def test_the_example_has_no_mistake():
    file = StudyFile.read(Path(__file__).parents[2] / "examples" / "sweep.yaml")
    n, keywords = Maker(file)(**{name: values[-1] for name, values in file.grid.items()})
    assert n.storage_units["p_nom"].item() == 3 * 40 and keywords["draws"] > 1
