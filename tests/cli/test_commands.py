"""The command line: what it writes, what it says, and how it exits."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pypsa
import pytest

import pypsa_flexoptions as fo
from pypsa_flexoptions import cli
from pypsa_flexoptions.cli import arguments, loading
from pypsa_flexoptions.plugin.stored_design import load_design

FAST = ["--workers", "1", "--look-ahead", "0"]


def write_network(path, gas=(np.nan, np.nan)):
    """Two days of one snapshot. Gas costs 50, and the wind is forecast at 30 and blows at 20.

    `gas` fixes that plant's output. Beyond its 150 MW, the day has no solution.
    """
    n = pypsa.Network(name="Two days")
    n.set_snapshots(pd.date_range("2030-02-01", periods=2))
    n.snapshot_weightings[:] = 24.0
    n.add("Bus", "bus")
    n.add("Load", "load", bus="bus", p_set=100)
    n.add("Generator", "gas", bus="bus", p_nom=150, marginal_cost=50, p_set=list(gas))
    n.add("Generator", "wind", bus="bus", p_nom=60, p_max_pu=0.5)
    n.c.generators.dynamic["actual"] = pd.DataFrame({"wind": 20.0}, n.snapshots)
    fo.add_flexibility_options(n, triggers={"wind": [10, 50]}, tie_break=0.02, scarcity_up=900)
    n.export_to_netcdf(path)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write_network(folder / "good.nc")
    write_network(folder / "short.nc", gas=(np.nan, 999))
    write_network(folder / "hopeless.nc", gas=(999, 999))
    (folder / "junk.nc").write_text("not a network")
    (folder / "triggers.csv").write_text("name;1;2;3\nWind;0,1;0,5;0,9\n")
    (folder / "offers.csv").write_text("name,strike_up\ngas,55\n")
    (folder / "actuals.csv").write_text("time,wind\n01/02/2030,40\n02/02/2030,40\n")
    return folder


@pytest.fixture
def run(inputs, tmp_path, monkeypatch, capfd):
    """Runs a line in an empty folder, with `~` for that of the inputs."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        code = cli.main([word.replace("~", str(inputs)) for word in line.split()] + list(more))
        return code, *capfd.readouterr()

    return run


@pytest.mark.slow
def test_clear_as_a_process_writes_its_files_and_no_log(inputs, tmp_path):
    command = [sys.executable, "-m", "pypsa_flexoptions", "clear", inputs / "good.nc", "--out", "o"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout == "Cleared flexibility_options. Expected cost: 192,000.00\n"  # 48 h 80 MW
    assert len(done.stderr.splitlines()) == 2
    assert [path.name for path in tmp_path.iterdir()] == ["o"]
    assert pd.read_csv(tmp_path / "o/ledger.csv")["amount"].sum() == pytest.approx(0, abs=1e-6)
    assert fo.audit(pypsa.Network(tmp_path / "o/network.nc")).empty


@pytest.mark.slow
def test_files_override_the_stored_design_and_the_rest_survives(run):
    files = "--triggers-pu ~/triggers.csv --offers ~/offers.csv --actuals ~/actuals.csv"
    code, out, _ = run(f"clear ~/good.nc --out o {files} --dayfirst --design imbalance_reserves")
    assert (code, out) == (0, "Cleared imbalance_reserves. Expected cost: 144,000.00\n")
    n = pypsa.Network("o/network.nc")
    design = load_design(n)
    assert (design.rules.tie_break, design.scalars) == (0.02, {"scarcity_up": 900})
    assert design.static["Generator", "strike_up"].to_dict() == {"gas": 55}
    assert fo.results(n).triggers["wind"].iloc[0].tolist() == pytest.approx([6, 30, 54])


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("clear ~/missing.nc --out o", 2, "does not exist"),
        ("clear ~/junk.nc --out o", 2, "cannot be read as a PyPSA network"),
        ("clear ~/good.nc --out ~/junk.nc", 2, "is a file"),
        ("clear ~/good.nc --out o --days 2", 2, "need RTS-GMLC"),
        ("clear ~/good.nc --out o --triggers ~/missing.csv", 2, "missing.csv"),
        ("clear ~/good.nc --out o --actuals ~/actuals.csv", 2, "dayfirst"),
        ("clear ~/good.nc --out o --actuals levels --solver none", 2, "not installed"),
        ("clear ~/short.nc --out o --actuals levels", 1, "infeasible"),
        ("compare ~/good.nc --html ~", 2, "is a folder"),
        ("compare ~/good.nc --actuals levels --look-ahead -1 --folder f", 2, "look_ahead"),
        ("report ~", 2, "not a study folder"),
    ],
)
def test_a_failure_gives_one_message_and_no_file(run, tmp_path, line, code, message):
    found, out, err = run(line)
    assert (found, out, len(err.splitlines())) == (code, "", 1)
    assert message in err
    assert not list(tmp_path.iterdir())


def test_a_study_without_a_solved_day_leaves_earlier_output_alone(run, tmp_path):
    (tmp_path / "r.html").write_text("earlier")
    code, _, err = run(
        "compare ~/hopeless.nc --designs energy_only --folder f --html r.html", *FAST
    )
    assert code == 1 and "infeasible" in err
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("r.html", "earlier")]


def test_a_failed_day_exits_with_3_and_is_reported(run, tmp_path):
    line = "compare ~/short.nc --designs deliverable_options perfect_foresight --folder f --csv t"
    code, out, err = run(line, *FAST)
    assert code == 3 and "1 of 2 days failed. The first is 2030-02-02" in err
    assert "96,000" in out
    summary = pd.read_csv("t/summary.csv", index_col="design")
    assert summary["expected_cost"].tolist() == pytest.approx([24 * 80 * 50] * 2)
    design = fo.open_study("f").settings["designs"]["deliverable_options"]
    assert design["deliverable"] and design["rules"]["tie_break"] == 0.02
    assert run("report f")[:2] == (3, out)
    assert "Two days" in (tmp_path / "f/report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_demo_is_congested_and_compares_four_designs(run):
    code, _, err = run("compare demo --days 1 --virtual-rounds 3 --csv t", *FAST)
    assert code == 0 and "`actual` series" in err and "linearised" in err
    summary = pd.read_csv("t/summary.csv", index_col="design")
    assert len(summary) == 4 and summary["expected_cost"].idxmin() == "perfect_foresight"
    assert summary.at["flexibility_options", "congestion_rent"] > 1


def test_rts_gmlc_is_read_with_its_actuals(data):
    line = [
        "compare",
        str(data / "rts-gmlc"),
        "--start",
        "2020-07-10",
        "--days",
        "1",
        "--portfolio",
    ]
    args = arguments.build_parser().parse_args(line)
    n = loading.load_network(args)
    actuals = loading.load_actuals(n, loading.apply_design(n, args), args)
    assert sorted(actuals) == sorted(name for _, name in load_design(n).portfolios["wind"])
    assert str(actuals.index[0]) == "2020-07-10 00:00:00"


def test_the_flags_for_europes_markets(run):
    """Coal at 20 may send half of its line's 100 MW to the other zone, where gas costs 50."""
    n = pypsa.Network(snapshots=pd.date_range("2030-02-01", periods=2, freq="h"))
    n.add("Bus", ["a", "b"], country=["A", "B"])
    n.add("Line", "line", bus0="a", bus1="b", x=0.1, s_nom=100)
    n.add("Load", "load", bus="b", p_set=100)
    n.add("Generator", "coal", bus="a", p_nom=150, marginal_cost=20, committable=True)
    n.add("Generator", "gas", bus="b", p_nom=150, marginal_cost=50)
    n.export_to_netcdf("n.nc")
    flags = "--bidding-zones country --transfer-capacities 0.5 --intraday coal=1h"
    assert run(f"clear n.nc --out o --design energy_only {flags}")[0] == 0
    assert pypsa.Network("o/network.nc").generators_t.p["coal"].tolist() == [50, 50]


def test_solver_options_keep_their_types():
    given = ["gap=1e-3", "threads=2", "log=False", "solver=IPM"]
    assert [arguments._option(text)[1] for text in given] == [0.001, 2, False, "IPM"]


@pytest.mark.parametrize("line", ["", "clear demo", "compare demo --workers 0", "paper --verb"])
def test_bad_flags_exit_with_2(run, line):
    with pytest.raises(SystemExit, match="2"):
        run(line)


@pytest.mark.parametrize("command", ["", "clear", "compare", "report", "paper"])
def test_help(run, capfd, command):
    with pytest.raises(SystemExit, match="0"):
        run(f"{command} --help")
    assert "Exit codes" in capfd.readouterr().out


def test_some_days_of_any_network_with_all_sellers(run):
    line = "compare ~/short.nc --designs energy_only --sellers all --folder f"
    code, out, _ = run(f"{line} --start 2030-02-01 --days 1", *FAST)
    assert code == 0 and "96,000" in out
    assert fo.open_study("f").settings["designs"]["energy_only"]["sellers"] == "all"
    for flags, message in [("--start 2030-03-01", "to 2030-02-02"), ("--days 3", "network has 2")]:
        code, _, err = run(f"{line} {flags}")
        assert code == 2 and message in err


@pytest.mark.slow
def test_written_triggers_read_back_and_a_folder_holds_one_run(run, tmp_path):
    n = pypsa.Network()
    n.add("Bus", "bus")
    n.add("Load", "=town", bus="bus", p_set=100)
    n.add("Generator", "gas", bus="bus", p_nom=150, marginal_cost=50)
    n.add("Generator", "wind", bus="bus", p_nom=60, p_max_pu=0.5)
    n.set_snapshots(pd.date_range("2030-02-13", periods=2, freq="h"))
    n.export_to_netcdf("bare.nc")
    triggers = {"wind": [10, 50], "=town": [90, 120]}
    fo.add_flexibility_options(n, triggers=triggers, probabilities=[0.2, 0.8])
    n.export_to_netcdf("n.nc")
    # Gas serves 120 - 10 MW or 90 - 50 MW: 2 h x 50 x (0.2 x 110 + 0.8 x 40).
    cleared = (0, "Cleared flexibility_options. Expected cost: 5,400.00\n")
    assert run("clear n.nc --out a")[:2] == cleared
    assert run("clear bare.nc --triggers a/triggers.csv --out b")[:2] == cleared
    (tmp_path / "a/notes.txt").write_text("mine")
    assert run("clear n.nc --design imbalance_reserves --out a")[0] == 0
    assert not (tmp_path / "a/exercisable.csv").exists()
    assert (tmp_path / "a/notes.txt").exists()


@pytest.mark.slow
def test_actuals_are_picked_from_an_operators_file(run, tmp_path):
    (tmp_path / "tso.csv").write_text(
        "Time (UTC+1),Area,Forecast,Measured\n2030-02-01 01:00,N,1,40\n2030-02-01 01:00,S,1,7\n"
        "2030-02-02 01:00,N,1,40\n2030-02-03 01:00,N,1,n/e\n"
    )
    line = "clear ~/good.nc --out o --actuals tso.csv"
    assert "Pick the columns to read with --columns" in run(line)[2]
    line += " --columns Measured=wind --rows Area=N"
    assert "such as --timezone UTC" in run(line)[2]
    assert run(f"{line} --timezone UTC")[1].endswith("144,000.00\n")  # 48 h x 60 MW x 50


@pytest.mark.slow
def test_errors_can_be_assumed_and_actuals_sampled(run):
    line = "clear ~/good.nc --out o --forecast-error wind=0.1 --actuals sample --cases 3 --seed 1"
    code, _, err = run(line)
    assert (code, "6 MW for wind (10.0% of its 60 MW" in err) == (0, True)
    wind = fo.sample_actuals(pypsa.Network("o/network.nc"), 3, 1)["wind"]
    costs = 24 * 50 * (100 - wind).groupby("case").sum()
    assert pd.read_csv("o/real_time_cost.csv").iloc[:, -1].tolist() == pytest.approx(list(costs))
    assert run("clear ~/good.nc --out o --seed 1")[0] == 2
