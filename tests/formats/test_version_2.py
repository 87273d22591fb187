"""Files of format version 2, which every later release must open. Never write them again.

Two days of two 12-hour snapshots, with 200 MW of load and a farm with 50 or 150 MW. Gas costs 50
and emits 1 t per MWh, oil costs 80 and emits nothing, and the cap is 2,400 t. A full battery of
120 MWh may sell. `assumed.nc` has no triggers but `forecast_error={"wind": 0.1}`, and no `n.meta`.
"""

from pathlib import Path

import pypsa
import pytest

import pypsa_flexoptions as fo

V2 = Path(__file__).parents[1] / "fixtures" / "v2"
# Of the 4,800 MWh that the wind leaves on average, gas gives 2,400 and the battery 120.
COST = 2400 * 50 + (4800 - 2400 - 120) * 80


@pytest.mark.parametrize("file", ["network.nc", "network"])
def test_a_stored_network_opens_whole(file):
    n = pypsa.Network(V2 / file)
    assert fo.results(n).expected_cost == pytest.approx(COST)
    assert fo.results(n).triggers["farm"].to_numpy().tolist() == [[50, 150]] * 4
    assert fo.audit(n).empty
    rt = fo.simulate_real_time(n)
    assert rt.expected_cost == pytest.approx(COST)
    assert fo.settle(n, rt).cash_flows.at[("Load", "town"), "energy_day_ahead"] == -48 * 200 * 80


def test_assumed_errors_are_kept():
    n = pypsa.Network(V2 / "assumed.nc")
    stored = fo.results(n).triggers
    fo.add_flexibility_options(n)
    n.optimize(log_to_console=False)
    assert fo.results(n).triggers.to_numpy() == pytest.approx(stored.to_numpy())
    assert (stored["farm"] @ fo.results(n).probabilities).tolist() == pytest.approx([100] * 4)


def test_a_stored_study_opens_whole(tmp_path):
    study = fo.open_study(V2 / "study")
    # The wind was as forecast, and a study charges the battery's 120 MWh at oil's cost.
    assert study.summary["expected_cost"].tolist() == pytest.approx([COST + 120 * 80] * 2)
    study.to_csv(tmp_path)
    assert {"summary.csv", "margins.csv", "cash_flows.csv"} <= {f.name for f in tmp_path.iterdir()}
