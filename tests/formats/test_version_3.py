"""Files of format version 3, which every later release must open. Never write them again.

Two days of two 12-hour snapshots, with 200 MW of load and a farm with 50 or 150 MW. Gas has 160 MW
at 50 and must hold 20 MW of reserve, and oil is a fast start at 80. The study has 6-hour steps.
"""

from pathlib import Path

import pypsa
import pytest

import pypsa_flexoptions as fo

V3 = Path(__file__).parents[1] / "fixtures" / "v3"


def test_a_stored_network_opens_whole():
    n = pypsa.Network(V3 / "network.nc")
    cost = 48 * (140 * 50 + 10 * 80 + 50 * 50) / 2
    assert fo.results(n).expected_cost == pytest.approx(cost)
    assert fo.results(n).operating_reserves["gas", "spin"].tolist() == pytest.approx([20] * 4)
    assert fo.simulate_real_time(n).expected_cost == pytest.approx(cost)


def test_a_stored_study_opens_whole(tmp_path):
    study = fo.open_study(V3 / "study")
    assert study.summary["expected_cost"].tolist() == pytest.approx([48 * 100 * 50] * 2)
    assert len(study.prices) == 2 * 8
    assert study.costs.isna().all(axis=None)
    fo.write_report(study, tmp_path / "report.html", currency="$")
    assert "All market designs cost the same: $240,000." in (tmp_path / "report.html").read_text()
