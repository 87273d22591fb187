"""The last resort of a day that its past has left infeasible, on the market of `tests.small`."""

from pytest import approx

import pypsa_flexoptions as fo
from tests import small


def test_a_ramp_that_gives_way_does_so_under_exercise_too():
    """The well must fall from 120 to 40 MW of gas overnight, and its ramp allows 20.

    Power from it costs 20. On the second day it gives 20 MW, and peak the other 40 at 50.
    """
    n = small.network(small.hours(2, "D"))
    n.snapshot_weightings[:] = 24.0
    n.remove("Generator", "base")
    n.add("Bus", "gas", carrier="gas")
    well = {"p_nom": 200, "marginal_cost": 10, "ramp_limit_down": 0.1, "p_max_pu": [1, 0.2]}
    n.add("Generator", "well", bus="gas", **well)
    n.add("Link", "burner", bus0="gas", bus1="bus", p_nom=200, efficiency=0.5)
    small.with_options(n, sellers="all")
    study = fo.compare(n, ["flexibility_options"], {"wind": 40}, look_ahead=0, progress=False)
    assert study.daily["cost"].tolist() == approx([24 * 60 * 20, 24 * (20 * 20 + 40 * 50)])
