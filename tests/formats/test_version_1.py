"""Files of format version 1, which every later release must open. Never write them again.

A farm with 50, 100 or 150 MW sits behind an 80 MW line to 200 MW of load, with gas at 50 and an
empty battery, for four snapshots of 12 hours.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pypsa
import pytest

import pypsa_flexoptions as fo

V1 = Path(__file__).parents[1] / "fixtures" / "v1"
MIXED = V1.with_name("v1-mixed")
COSTS = [48 * 50 * (200 - wind) for wind in (50, 80, 80)]


@pytest.mark.parametrize("file", ["network.nc", "network"])
def test_a_stored_network_opens_whole(file):
    n = pypsa.Network(V1 / file)
    cleared = fo.results(n)
    assert cleared.expected_cost == pytest.approx(sum(COSTS) / 3)
    assert cleared.triggers["farm"].to_numpy().tolist() == [[50, 100, 150]] * 4
    # The plant covers the 30 MW between the lowest level and the line's limit.
    assert cleared.sold["plant", "up", 1].tolist() == pytest.approx([30] * 4)
    assert cleared.locational_prices["town", "up", 1].tolist() == pytest.approx([50 / 3] * 4)
    assert fo.audit(n).empty
    assert fo.settle(n).cash_flows.at[("Load", "town"), "energy_day_ahead"] == -48 * 200 * 50


@pytest.mark.slow
def test_a_stored_design_clears_again():
    n = pypsa.Network(V1 / "network.nc")
    assert fo.simulate_real_time(n).cost.tolist() == pytest.approx(COSTS)
    fo.add_flexibility_options(n)
    n.optimize(log_to_console=False)
    assert fo.results(n).expected_cost == pytest.approx(sum(COSTS) / 3)
    assert fo.audit(n).empty


def test_a_stored_study_opens_whole(tmp_path):
    study = fo.open_study(V1 / "study")
    # The wind was 50 and 65 MW on the first day, and 100 and 150 MW on the second.
    assert study.daily["cost"].tolist() == pytest.approx([600 * (150 + 135), 600 * 240] * 2)
    assert study.summary["curtailed"].tolist() == pytest.approx([12 * (20 + 70)] * 2)
    study.to_csv(tmp_path)
    assert {"summary.csv", "margins.csv", "cash_flows.csv"} <= {f.name for f in tmp_path.iterdir()}


@pytest.mark.slow
def test_results_that_would_now_come_out_otherwise_keep_their_tables():
    """A load at its `p_set`, load shedding that sold, a battery at a guessed strike, and a cap.

    `tables.json` is what release 1 read from this file.
    """
    n = pypsa.Network(MIXED / "network.nc")
    stored, cleared, settlement = (
        json.loads((MIXED / "tables.json").read_text()),
        fo.results(n),
        fo.settle(n),
    )
    assert cleared.expected_cost == pytest.approx(stored.pop("expected_cost"))
    for name, table in stored.items():
        found = getattr(cleared if hasattr(cleared, name) else settlement, name)
        assert list(map(str, found.index)) == table["index"], name
        assert list(map(str, found.columns)) == table["columns"], name
        np.testing.assert_allclose(found, table["values"], atol=1e-6, err_msg=name)
    assert fo.audit(n).empty
    rt = fo.simulate_real_time(n)
    np.testing.assert_allclose(fo.settle(n, rt).gross_margins.sum(axis=1), -rt.cost)

    n.generators.loc["gas", "marginal_cost"] = 51
    with pytest.raises(fo.NoResultsError, match="changed since"):
        fo.results(n)


@pytest.mark.slow
def test_a_new_solve_moves_a_network_to_the_present_format():
    n = pypsa.Network(V1 / "network.nc")
    fo.add_flexibility_options(n)
    n.optimize(n.snapshots[:2], log_to_console=False)
    n.meta = {}
    assert fo.results(n).expected_cost == pytest.approx(sum(COSTS) / 6)


@pytest.mark.slow
def test_an_old_study_is_not_continued(tmp_path):
    folder = shutil.copytree(V1 / "study", tmp_path / "study")
    with pytest.raises(fo.InputError, match="cannot be continued"):
        fo.compare(pypsa.Network(V1 / "network.nc"), folder=folder)
    study = fo.open_study(folder)
    assert study.storage.empty and study.limits.empty and study.notes == []
    fo.write_report(study, tmp_path / "report.html")
