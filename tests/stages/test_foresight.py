"""Perfect foresight, on the market of `tests.small`."""

import numpy as np
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from tests import small
from tests.small import (
    COST_BY_LEVEL,
    network,
    with_options,
)


def test_each_level_is_met_in_merit_order_at_one_price():
    study = fo.compare(with_options(network(1)), ["perfect_foresight"], progress=False)
    assert study.daily["cost"].tolist() == approx(COST_BY_LEVEL)
    assert study.prices.to_dict("list") == {
        "day_ahead_price": approx([50, 20, 20]),
        "real_time_price": approx([50, 20, 20]),
    }


@pytest.mark.slow
def test_risk_is_measured_against_perfect_foresight():
    """Wind's margins are 800 - 1000, 800 and 1200 under energy only (see `tests.small`).

    With foresight it earns 50, 20 and 20 on 20, 40 and 60 MW.
    """
    designs = ["energy_only", "flexibility_options", "perfect_foresight"]
    study = fo.compare(small.with_options(small.network(1)), designs, progress=False)
    risk, weights = study.risk.xs("buyer", level="role"), small.PROBABILITIES

    def deviation(values):
        return np.sqrt(np.cov(values, aweights=weights, ddof=0))

    departure = deviation(np.array([-200, 800, 1200]) - [1000, 800, 1200])
    assert risk.loc["energy_only"].tolist() == approx(
        [deviation([-200, 800, 1200]), *[departure] * 2]
    )
    assert risk.loc["perfect_foresight", "departure"] == 0
    flows = study.cash_flows.loc["flexibility_options"].xs("wind", level="name")
    energy = flows[["energy_day_ahead", "energy_real_time"]].sum(axis=1).to_numpy()
    own = risk.loc["flexibility_options"]
    assert own["unhedged_departure"] == approx(deviation(energy - [1000, 800, 1200]))
    assert own["departure"] == approx(deviation(flows.sum(axis=1).to_numpy() - [1000, 800, 1200]))
    assert own["departure"] < own["unhedged_departure"]
