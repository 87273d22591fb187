"""A sweep of format version 1, whose one study is of version 7. Never write it again.

The study is a day of the system of `test_draws`, with two draws and its dispatch.
"""

from pathlib import Path

import numpy as np
from pytest import approx

import pypsa_flexoptions as fo
from tests.study.test_draws import cost_under_energy_only

V7 = Path(__file__).parents[1] / "fixtures" / "v7"


def test_a_stored_sweep_opens_with_its_draws_and_their_dispatch(tmp_path):
    sweep = fo.open_sweep(V7 / "sweep")
    study = sweep.study(ramp=20)
    networks = [study.to_network("energy_only", draw) for draw in (1, 2)]
    wind = np.array([150 * n.generators_t.p_max_pu["wind"] for n in networks])
    costs = cost_under_energy_only(wind).sum(axis=1)
    assert [n.statistics.opex().sum() for n in networks] == approx(costs)
    half = 12.7062 * np.ptp(costs) / 2  # Student's, with one degree of freedom
    found = sweep.summary.loc[(20, "energy_only"), "expected_cost":"expected_cost_high"]
    assert found.tolist() == approx(costs.mean() + np.array([0, -half, half]), rel=1e-5)
    fo.write_report(sweep, tmp_path / "report.html")
