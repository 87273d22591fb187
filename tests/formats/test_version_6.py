"""A network of format version 5 and a study folder of version 6. Never write them again.

The network is that of `test_totals`, with imbalance reserves. The study is the one of `test_doubts`
in which load is shed beside an idle peaker.
"""

from pathlib import Path

import pypsa
from pytest import approx

import pypsa_flexoptions as fo
from tests import small

V6 = Path(__file__).parents[1] / "fixtures" / "v6"


def test_a_stored_network_keeps_the_levels_of_its_total():
    n = pypsa.Network(V6 / "network.nc")
    stored = fo.results(n).sold.sum(axis=1).tolist()
    fo.add_imbalance_reserves(n)
    # 10 MW each way, where the farms' own levels would ask for 40.
    assert stored == approx([20, 20]) == small.solve(n).sold.sum(axis=1).tolist()


def test_a_stored_study_opens_with_its_checks(tmp_path):
    study = fo.open_study(V6 / "study")
    assert study.summary["unserved"].tolist() == approx([24 * 10, 0])
    assert study.checks[["check", "design"]].to_numpy().tolist() == [
        ["lost_load_beside_idle_units", "energy_only"]
    ]
    fo.write_report(study, tmp_path / "report.html")
