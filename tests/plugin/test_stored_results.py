"""The design and its results travel with the network."""

import pickle
import subprocess
import sys

import pandas as pd
import pypsa
import pytest

from pypsa_flexoptions import (
    InputError,
    NoResultsError,
    add_flexibility_options,
    extra_functionality,
    remove_design,
    results,
    settle,
)
from pypsa_flexoptions.design.design import described
from pypsa_flexoptions.plugin.stored_design import load_design
from tests.small import COST, LEVELS, audited, behind_a_line, hours, settled, solve, with_options

pytestmark = pytest.mark.slow


TABLES = ("prices", "locational_prices", "sold", "bought", "self_hedged", "triggers", "schedule")
ODD = "Køge-Süd, 1/2"


@pytest.fixture(scope="module")
def cleared():
    """A market with some of everything that has to be stored."""
    n = behind_a_line(50, snapshots=3)
    n.snapshot_weightings[:] = 1 / 3
    n.generators.loc["base", "committable"] = True
    n.generators.loc["peak", ["committable", "up_time_before", "start_up_cost"]] = True, 0, 9
    n.add("Generator", [ODD, "1"], bus="bus", carrier="solar", p_nom=7, p_max_pu=1 / 3)
    n.add("StorageUnit", ODD, bus="bus", p_nom=3, state_of_charge_initial=1)
    n.add("Bus", "isle", carrier="AC")
    n.add("Link", "cable", bus0="bus", bus1="isle", p_nom_extendable=True, capital_cost=1)
    n.add("Load", "isle", bus="isle", p_set=[1, 2, 3])
    n.add("GlobalConstraint", "cap", sense="<=", constant=1e6)
    n.carriers.loc["coal", "co2_emissions"] = 0.3
    with_options(
        n,
        triggers={
            "wind": pd.DataFrame([LEVELS, [0, 30, 55], [0, 45, 70]], hours(3)),
            "solar": [2, 5, 8],
            "load": [99, 100, 101],
        },
        portfolios={"solar": [ODD, "1"]},
        sellers=["coal", "peak", ("StorageUnit", ODD)],
        fast_start="peak",
        strike_up={"peak": [55, None, 1e3 / 7]},
        ramp={"base": 25},
        zones={"bus": 1, "coast": 1, "isle": 1},
        deliverability=True,
    )
    solve(n)
    return n


@pytest.fixture(scope="module")
def real_time(cleared):
    return settled(cleared)


def through_netcdf(n, folder):
    n.export_to_netcdf(folder / "n.nc")
    return pypsa.Network(folder / "n.nc")


def through_csv(n, folder):
    n.export_to_csv_folder(folder / "n")
    return pypsa.Network(folder / "n")


TRIPS = {
    "netcdf": through_netcdf,
    "csv": through_csv,
    "copy": lambda n, _: n.copy(),
    "copy of snapshots": lambda n, _: n.copy(snapshots=n.snapshots),
    "pickle": lambda n, _: pickle.loads(pickle.dumps(n)),
}


def assert_same(one, other):
    for table in TABLES:
        pd.testing.assert_frame_equal(
            getattr(one, table), getattr(other, table), check_freq=False, check_index_type=False
        )


@pytest.mark.parametrize("trip", TRIPS)
def test_design_and_results_survive(cleared, real_time, trip, tmp_path):
    n, before = TRIPS[trip](cleared, tmp_path), results(cleared)
    assert described(load_design(n)) == described(load_design(cleared))
    assert_same(audited(n), before)
    assert results(n).expected_cost == pytest.approx(before.expected_cost)
    rt, settlement = real_time
    pd.testing.assert_frame_equal(settle(n, rt).cash_flows, settlement.cash_flows)
    if trip == "csv":
        assert settled(n)[0].cost.tolist() == pytest.approx(rt.cost.tolist())
    if trip not in ("copy", "pickle"):
        add_flexibility_options(n)
        assert_same(results(n), before)
    if trip != "netcdf":  # which other tests solve
        assert solve(n).expected_cost == pytest.approx(before.expected_cost)
    remove_design(n)
    assert_same(audited(cleared), before)


def test_a_copy_of_some_snapshots_keeps_their_results(cleared):
    last = cleared.snapshots[1:]
    assert_same(audited(cleared.copy(snapshots=last)), results(cleared, last))


def test_the_model_of_a_copy_is_solved_only_for_the_inputs_it_was_built_from(cleared):
    n = cleared.copy()
    n.optimize.solve_model()
    assert audited(n).expected_cost == pytest.approx(results(cleared).expected_cost)
    n = cleared.copy()
    n.generators.loc["base", "marginal_cost"] = 30
    with pytest.raises(InputError, match="create_model"):
        n.optimize.solve_model()


def test_plain_pypsa_solves_the_file_and_outdates_its_results(tmp_path):
    n = with_options()
    solve(n)
    n.export_to_netcdf(tmp_path / "n.nc")
    script = (
        "import pypsa, sys; n = pypsa.Network('n.nc'); n.optimize(); n.export_to_netcdf('m.nc');"
        "assert 'pypsa_flexoptions' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True)
    n = pypsa.Network(tmp_path / "m.nc")
    assert n.objective == pytest.approx(2 * 60 * 20)
    add_flexibility_options(n)
    with pytest.raises(NoResultsError, match="another solve"):
        results(n)
    assert solve(n, snapshots=n.snapshots[:1]).expected_cost == pytest.approx(COST)


def test_the_callback_serves_a_reloaded_network(tmp_path):
    def twice(n, snapshots):
        extra_functionality(n, snapshots)
        extra_functionality(n, snapshots)

    n = behind_a_line(100)
    n.lines["r"] = 1e-3
    n = through_netcdf(with_options(n), tmp_path)
    losses = {"mode": "tangents", "segments": 2}
    solve(n, extra_functionality=twice, transmission_losses=losses)
    # Real time has the same losses: 0.1 * flow - 2.5, for a flow of (60 + 1.25) / 1.05.
    rt, _ = settled(n, {"wind": 60})
    assert rt.expected_cost == pytest.approx(2 * 20 * (40 + 0.1 * 61.25 / 1.05 - 2.5))


def test_a_newer_format_is_refused(cleared, tmp_path):
    n = cleared.copy()
    n.meta["flexoptions"]["format_version"] = 99
    n = through_netcdf(n, tmp_path)
    for function in (results, add_flexibility_options):
        with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
            function(n)
    remove_design(n)
    assert n.meta == {}
