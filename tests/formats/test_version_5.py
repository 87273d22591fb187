"""A network of format version 4 and a study folder of version 5. Never write them again.

Both hold the system of `test_views`, with reliability commitment. The network has call options.
"""

from pathlib import Path

import pypsa
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from tests.study.test_views import EXTRA

V5 = Path(__file__).parents[1] / "fixtures" / "v5"


def test_a_stored_network_opens_whole():
    n = pypsa.Network(V5 / "network.nc")
    assert fo.results(n).design == "call_options"
    assert fo.results(n).reliability_commitment["slow"].tolist() == approx([0, 0])
    assert fo.results(n).sold.sum(axis=1).tolist() == approx([40, 40])
    # The market itself commits "slow". No level then has a price above the strike of 60.
    assert fo.settle(n).cash_flows["option_premium"].abs().max() == approx(0, abs=1e-6)


def test_a_stored_study_opens_whole(tmp_path):
    study = fo.open_study(V5 / "study")
    assert study.daily_differences()["cautious"].tolist() == approx(EXTRA)
    assert study.plot_map().data and study.plot_day().data
    fo.write_report(study, tmp_path / "report.html")


def test_an_earlier_study_gives_the_views_that_its_data_allows():
    study = fo.open_study(V5.parent / "v3" / "study")
    assert study.gains().sum(axis=None) == approx(0, abs=1e-6)
    for view in (study.plot_causes, study.plot_day, study.plot_map):
        with pytest.raises(fo.NoResultsError, match="earlier release"):
            view()
