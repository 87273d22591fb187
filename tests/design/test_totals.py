"""The operator's percentiles, from the total of the buyers.

Two farms each have 20, 40 or 60 MW. Their errors partly cancel, so together they have 70, 80 or 90.
Load is 140 MW, "base" has 70 MW at 20, and "peak" is off.
"""

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from tests import small
from tests.markets import play_out
from tests.small import LEVELS, PROBABILITIES

TOTAL = [70, 80, 90]


def network(product, **settings):
    n = small.network()
    n.loads.loc["load", "p_set"] = 140
    n.add("Generator", "twin", bus="bus", carrier="wind", p_nom=100, p_max_pu=0.4)
    n.generators.loc["peak", ["committable", "start_up_cost", "up_time_before"]] = True, 500, 0
    given = {"triggers": {"wind": LEVELS, "twin": LEVELS}, "probabilities": PROBABILITIES}
    fo.add_product(n, product, **given | settings)
    return n


@pytest.mark.parametrize(("total", "added"), [(None, 1), (TOTAL, 0)])
def test_reliability_commitment_prepares_for_the_total(total, added):
    n = network("energy_only", reliability_commitment=100, total_triggers=total)
    assert small.solve(n).reliability_commitment["peak"].tolist() == approx([added] * 2)


def test_reserves_cover_the_total_and_real_time_keeps_the_buyers_own_levels(tmp_path):
    n = network("imbalance_reserves", total_triggers={"system": TOTAL}, virtual_bidder=False)
    small.solve(n)
    n.export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")
    assert small.audited(n).bought.xs("up", axis=1, level="direction").to_numpy() == approx(5)
    rt, _ = play_out(n)
    assert rt.unserved.loc[1, "bus"].tolist() == approx([140 - 70 - 40] * 2)


def test_options_are_bought_for_each_farm_all_the_same():
    bought = small.solve(network("flexibility_options", total_triggers=TOTAL))
    assert (bought.bought + bought.self_hedged)["wind"].sum(axis=1).tolist() == approx([40, 40])


def test_the_total_of_an_ensemble_in_a_study(tmp_path):
    members = np.array([[20, 40, 40, 60], [50, 40, 40, 30]])
    index = small.hours(2)
    tables = {
        k: pd.DataFrame([m, m], index) for k, m in zip(["wind", "twin"], members, strict=True)
    }
    made = fo.triggers_from_ensemble(
        tables, probabilities=PROBABILITIES, portfolios={"all": list(tables)}
    )
    n = network("energy_only", triggers=made.drop_sel(name="all"))
    designs = [
        fo.MarketDesign("call_options", "summed"),
        fo.MarketDesign("call_options", "total", total_triggers=made.sel(name="all")),
    ]
    study = fo.compare(n, designs, folder=tmp_path, workers=1, progress=False)
    assert study.summary["up_volume"].tolist() == approx([20 + 10, 10])
    designs[1].settings["total_triggers"] = [60, 80, 100]
    with pytest.raises(fo.InputError, match="holds a study with other"):
        fo.compare(n, designs, folder=tmp_path, workers=1, progress=False)


@pytest.mark.parametrize(
    ("total", "message"),
    [
        ([70, 90], "must have the buyers' 3 levels"),
        ([90, 80, 70], "must be numbers that ascend"),
        ([30, 40, 50], "has a mean of 40 MW, and its buyers have 80"),
        ({"north": TOTAL}, "'north', which is no zone"),
    ],
)
def test_a_total_that_does_not_fit_is_refused(total, message):
    with pytest.raises(fo.InputError, match=message):
        network("imbalance_reserves", total_triggers=total)
