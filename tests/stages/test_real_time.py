"""Real time as a stage, on the market of `tests.small`."""

from pytest import approx

import pypsa_flexoptions as fo
from tests.small import (
    network,
    solve,
    with_options,
)


def test_a_study_and_a_cleared_network_meet_the_same_real_time():
    """Base is scheduled at 60 MW and may move by 5, so peak gives the other 10 of 15 MW."""
    fo.add_product(n := with_options(network(1)), "energy_only", ramp={"base": 5})
    cost = 65 * 20 + 10 * 50
    study = fo.compare(n, ["energy_only"], {"wind": 25}, progress=False)
    assert study.daily["cost"].item() == approx(cost)
    assert study.prices.iloc[0].tolist() == approx([20, 50])
    solve(n)
    rt = fo.simulate_real_time(n, {"wind": 25})
    assert rt.cost.item() == approx(cost)
    assert rt.prices["bus"].item() == approx(50)
