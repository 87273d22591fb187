"""What sellers of call options expect to pay back, on the market of `slow_unit`."""

import pypsa
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from tests import small
from tests.small import audited, solve
from tests.stages.slow_unit import network, played


@pytest.mark.parametrize(
    ("settings", "close_out", "price"),
    [
        ({"strike": 60}, 20, 20 / 3),
        ({"offer_price": 1}, 80 - (80 + 20 + 20) / 3 - 10, 30 / 3 + 1),
    ],
)
def test_loads_pay_the_expected_close_out_of_call_options(settings, close_out, price, tmp_path):
    """The second unit is flexible at 80, so real time's prices are 80, 20 and 20."""
    solve(n := network(product="call_options", second={"marginal_cost": 80}, **settings))
    n.export_to_netcdf(tmp_path / "n.nc")
    cleared = audited(n := pypsa.Network(tmp_path / "n.nc"))
    assert cleared.bought["wind"].iloc[0].tolist() == approx([40, 0])
    assert cleared.prices["system", "up", 1].item() == approx(price)
    ledger = played(n)[1].ledger.query("name == 'load'").set_index(["item", "case"])["amount"]
    assert ledger["option_premium"].tolist() == approx([-40 * price] * 3)
    assert ledger["option_payoff"].tolist() == approx([40 * close_out, 0, 0])


def test_sellers_of_calls_expect_the_prices_of_whole_units():
    """Behind its line, "base" cannot deliver 10 MW of what it sells. A part of "slow" would then
    fall short at the lowest level, but the whole of it does not, so no close-out is expected.
    """
    n = network(product="call_options", strike=60)
    n.add("Bus", "far", carrier="AC")
    n.add("Line", "line", bus0="far", bus1="bus", x=0.1, s_nom=60)
    n.generators.loc["base", ["bus", "p_nom"]] = "far", 70
    n.optimize(log_to_console=False)
    assert played(n)[1].cash_flows["option_premium"].abs().max() == approx(0, abs=1e-6)


def test_sellers_of_calls_foresee_what_the_operator_adds():
    """The market buys too little to commit "slow". Only the operator keeps the price from 2000."""
    for cautious, price in {None: (2000 - 60) / 3, 97.5: 0}.items():
        given = {"strike": 60, "percentiles": (45, 50), "reliability_commitment": cautious}
        cleared = solve(network(product="call_options", **given))
        assert cleared.prices["system", "up", 1].item() == approx(price, abs=0.02)


def test_sellers_of_call_options_learn_the_prices_of_a_rolling_real_time():
    """They expect 80 at the lowest level alone, and meet it every day. The strike is 60."""
    n = network(small.hours(3, "D"), "call_options", second={"marginal_cost": 80}, strike=60)
    n.snapshot_weightings[:] = 24.0
    rolling = fo.RollingDispatch("24h", "0h")
    study = fo.compare(n, ["call_options"], {"wind": 10}, real_time=rolling, progress=False)
    flows = study.cash_flows.xs("Load", level="component").sum() / (24 * 40)
    assert flows["option_payoff"] == approx(3 * 20)
    assert flows["option_premium"] == approx(-(20 / 3 + 20 + 20))
