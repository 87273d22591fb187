"""A study folder of format version 4, which every later release must open. Never write it again.

It is version 3's network, in pieces of a day and steps of 6 hours, with 100 MW of wind throughout.
Gas is out for the first step of day two, and oil takes its place.
"""

from pathlib import Path

import pytest

import pypsa_flexoptions as fo

V4 = Path(__file__).parents[1] / "fixtures" / "v4"


def test_a_stored_study_opens_whole(tmp_path):
    study = fo.open_study(V4 / "study")
    costs = study.costs[["fuel", "released_reserves"]]
    assert costs.to_numpy().ravel() == pytest.approx([100 * (42 * 50 + 6 * 80), 20 * 6 * 500] * 2)
    assert study.summary["expected_cost"].tolist() == pytest.approx(costs.sum(axis=1).tolist())
    assert not [note for note in study.notes if "replay" in note]
    study.to_csv(tmp_path)
    fo.write_report(study, tmp_path / "report.html")
    assert {"costs.csv", "report.html"} <= {file.name for file in tmp_path.iterdir()}
