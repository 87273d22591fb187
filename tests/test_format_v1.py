"""Files of format version 1, which every later release must open. Never write them again.

A farm with 50, 100 or 150 MW sits behind an 80 MW line to 200 MW of load, with gas at 50 and an
empty battery, for four snapshots of 12 hours.
"""

from pathlib import Path

import pypsa
import pytest

import pypsa_flexoptions as fo

V1 = Path(__file__).parent / "fixtures" / "v1"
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
