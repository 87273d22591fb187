"""`to_network`. PyPSA's own statistics are the independent model here."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from tests import small
from tests.laws.runs import Runs
from tests.study.test_compare import HERE, armed, half_days, wind


def balances(n):
    """By bus and snapshot."""
    return (
        n.statistics.energy_balance(groupby="bus", groupby_time=False, round=9).groupby("bus").sum()
    )


def test_real_time_by_hand(tmp_path):
    """The line carries 50 MW. Wind of 20 MW calls the peaker, and of 60 MW is curtailed."""
    n = small.with_options(small.behind_a_line(50), deliverability=True)
    awards, before = small.solve(n), small.contents(n)
    rt = fo.simulate_real_time(n, [{"wind": 40}, {"wind": [20, 60]}])
    rt.to_network(case=2).export_to_netcdf(tmp_path / "real.nc")
    real = pypsa.Network(tmp_path / "real.nc")
    assert real.generators_t.p.to_numpy().tolist() == [approx([20, 70, 10]), approx([50, 50, 0])]
    assert real.generators_t.p_max_pu["wind"].tolist() == approx([0.2, 0.6])
    assert real.lines_t.p0["line"].tolist() == approx([20, 50])
    assert real.buses_t.marginal_price["bus"].tolist() == approx([50, 20])
    assert real.statistics.opex().sum() == approx(120 * 20 + 10 * 50) == rt.cost[2]
    assert real.statistics.curtailment()["Generator", "wind"] == approx(10)
    assert real.generators_t.day_ahead_p.to_numpy() == approx(n.generators_t.p.to_numpy())
    assert real.buses_t.day_ahead_price.to_numpy() == approx(n.buses_t.marginal_price.to_numpy())
    sold = real.generators_t.sold_up.sum(axis=1) + real.generators_t.sold_down.sum(axis=1)
    assert sold.tolist() == approx(awards.sold.sum(axis=1).tolist())
    assert small.contents(n) == before
    with pytest.raises(fo.NoResultsError, match="no market design"):
        fo.results(real)


def test_a_study_keeps_each_design_and_case_in_steps(tmp_path):
    n = armed(half_days(2), ramp=20)
    n.meta = n.meta | {"solving": {"password": "made-up"}}
    steps = pd.date_range("2030", periods=8, freq="6h")
    cases = {
        "calm": pd.DataFrame({"wind": 50.0}, steps),
        "usual": pd.DataFrame({"wind": 100.0}, steps),
    }
    how = {"real_time": fo.RollingDispatch("6h"), "piece_days": 1, "folder": tmp_path, **HERE}
    designs = ["energy_only", "perfect_foresight"]
    fo.compare(n, designs, cases, keep_dispatch=True, **how)
    study = fo.open_study(tmp_path)
    calm = pypsa.NetworkCollection([study.to_network(design) for design in designs])
    supply = calm.statistics.supply(groupby="name").droplevel("component").unstack("network")
    assert supply.loc["bus unserved in real time", "energy_only"] == approx(48 * 30)
    assert supply.loc["gas"].tolist() == approx([48 * 120, 48 * 150])
    costs = calm.statistics.opex().groupby("network").sum()
    assert costs.tolist() == approx([48 * (120 * 50 + 30 * 2000), 48 * 150 * 50])
    usual = study.to_network("energy_only", case="usual")
    assert usual.snapshots.equals(steps) and usual.generators.index.tolist() == ["wind", "gas"]
    assert b"made-up" not in (tmp_path / "network.nc").read_bytes()


def test_without_error_the_series_are_those_of_pypsa():
    """One link has a port for CO2, and the other has none."""
    n = small.network()
    n.add("Bus", ["far", "fuel", "air"], carrier=["AC", "gas", "co2"])
    n.add("Load", "village", bus="far", p_set=5)
    n.add("Link", "cable", bus0="bus", bus1="far", p_nom=10, efficiency=0.9)
    n.add("Generator", "well", bus="fuel", p_nom=100, marginal_cost=2)
    n.add("Store", "air", bus="air", e_nom=1000)
    ports = {"bus0": "fuel", "bus1": "bus", "bus2": "air", "efficiency": 0.5, "efficiency2": 0.2}
    n.add("Link", "turbine", p_nom=20, **ports)
    small.solve(small.with_options(n, triggers={"wind": [40, 40, 40]}))
    real = fo.simulate_real_time(n, {"wind": 40}).to_network()
    for component, attr in (
        *(("links", f"p{port}") for port in "012"),
        ("stores", "e"),
        ("buses", "p"),
    ):
        ours, theirs = (own.c[component].dynamic[attr] for own in (real, n))
        assert ours[theirs.columns].to_numpy() == approx(theirs.to_numpy(), abs=1e-6)
    assert real.links_t.p2.iloc[0].to_dict() == {"cable": 0, "turbine": approx(-0.2 * 20)}


def test_a_draw_is_a_case():
    n = armed(half_days(1))
    real = fo.compare(n, ["energy_only"], draws=2, keep_dispatch=True, **HERE).to_network(
        "energy_only", 2
    )
    drawn = fo.sample_actuals(n, 2).loc[2, "wind"]
    assert (150 * real.generators_t.p_max_pu["wind"]).tolist() == approx(drawn.tolist())


def test_it_must_be_asked_for():
    n = armed(half_days(1))
    study = fo.compare(n, ["energy_only"], wind(n, 100, 100), **HERE)
    with pytest.raises(fo.NoResultsError, match="keep_dispatch=True"):
        study.to_network("energy_only")


def check_against_the_study(study):
    for design in study.summary.index:
        n, costs = study.to_network(design), study.costs.loc[design]
        beyond_the_tables = costs[["released_reserves", "strikes", "handed_on", "other"]].sum()
        spent = n.statistics.opex(round=9).sum()
        assert spent == approx(costs.sum() - beyond_the_tables, rel=1e-6, abs=1e-3)
        assert np.abs(balances(n).to_numpy()).max() < 1e-4
        most = n.get_switchable_as_dense("Generator", "p_max_pu") * n.generators["p_nom_opt"]
        fixed = n.generators.index[n.generators["active"] & ~n.generators["p_nom_extendable"]]
        assert not (n.generators_t.p[fixed] > most[fixed] + 1e-4).any(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 1002, 3005, 3012])
def test_a_random_system_balances_and_costs_what_its_study_says(seed):
    runs = Runs(seed)
    rolling = fo.RollingDispatch("4h", "8h", start_up_time="4h", outages=runs.outages())
    how = {"actuals": runs.by_step(), "real_time": rolling} if seed % 3 else {}
    designs = ["flexibility_options", "perfect_foresight"]
    check_against_the_study(runs.system.compare(designs, keep_dispatch=True, **how))
