"""The virtual bidder, on the market of `tests.small`."""

import numpy as np
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from tests.small import (
    COST,
    PRICE,
    PROBABILITIES,
    network,
    solve,
    with_options,
)


def test_the_bidder_buys_until_the_price_is_the_expected_one():
    """The price leaves base's 20 only once base is full, which takes 10 MW more."""
    fo.add_product(n := with_options(network(1)), "energy_only", virtual_bidder=True)
    cleared = solve(n)
    assert cleared.virtual["system"].item() == approx(-10)
    assert n.buses_t.marginal_price["bus"].item() == approx(PRICE, abs=1e-3)
    assert cleared.virtual_gap["system"].item() == approx(0, abs=1e-3)


def test_a_bidder_that_has_not_begun_foresees_what_it_missed(caplog):
    n = with_options(network(1))
    fo.add_product(n, "energy_only", virtual_bidder=True, virtual_rounds=1)
    assert solve(n).virtual_gap["system"].item() == approx(20 - PRICE)
    assert "ended 7.50 per MWh from equilibrium" in caplog.text


@pytest.mark.slow
def test_any_design_can_have_the_bidder_and_says_how_far_it_ended():
    designs = [
        "energy_only",
        fo.MarketDesign("energy_only", "bidder", virtual_bidder=True),
        fo.MarketDesign("energy_only", "hasty", virtual_bidder=True, virtual_rounds=1),
        fo.MarketDesign("flexibility_options", virtual_bidder=True),
    ]
    n = network(1)
    n.generators.loc["base", "p_nom"] = 75  # so the bidder must buy 15 MW; one round reaches 10
    study = fo.compare(with_options(n), designs, progress=False)
    summary = study.summary
    assert summary["expected_cost"].tolist() == approx([COST - 0.25 * 5 * 30] * 4)
    assert summary["day_ahead_price"].drop("hasty").tolist() == approx([20, PRICE, PRICE], abs=1e-3)
    assert summary["virtual_gap"].tolist() == approx([0, 0, PRICE - 20, 0], abs=1e-3)
    assert [note[:12] for note in study.notes if "equilibrium" in note] == ["Under hasty:"]
    # Wind earns 20 on its 40 MW, and 50, 20 or 20 on its error of -20, 0 or 20 MW.
    margins = np.array([800 - 1000, 800, 1200])
    spread = np.sqrt((margins - margins @ PROBABILITIES) ** 2 @ PROBABILITIES)
    row = summary.loc["energy_only", ["buyer_spread", "buyer_tail", "load_payment"]]
    assert row.tolist() == approx([spread, -200, 2000])
    assert study.carrier_margins.at[("energy_only", "wind"), "spread"] == approx(spread)
