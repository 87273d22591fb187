"""Tables III-XII of Spyrou et al. (2025), to the paper's rounding, and why 11 entries differ."""

import numpy as np
import pandas as pd
import pytest

from pypsa_flexoptions import add_imbalance_reserves, audit, cli, examples, results
from pypsa_flexoptions.report import paper
from pypsa_flexoptions.report.published import DIFFERENCES, TABLES

DIFFERENT = {
    ("III", "fleet4", "CT2", "options"),
    ("XI", "CT3", "fleet3", "options"),
    ("XI", "CT3", "fleet5", "options"),
    *(("XII", *key) for key in TABLES["XII"].entries.index if key[1] == "M=0"),
}


@pytest.fixture(scope="module")
def studies():
    return paper.run_fleets()


@pytest.fixture(scope="module")
def networks():
    return paper.run_tie_breaks()


@pytest.fixture(scope="module")
def entries(studies, networks):
    return paper.side_by_side(studies, networks)


def solve(n, constrain=None):
    """The objective, after `constrain(model)`."""
    extra = constrain and (lambda n, _: constrain(n.model))
    status, _ = n.optimize(solver_name="highs", output_flag=False, extra_functionality=extra)
    assert status == "ok"
    assert audit(n).empty
    return n.objective


@pytest.mark.parametrize("table", TABLES)
def test_entries_round_to_the_published_ones(entries, table):
    own = entries.loc[[table]]
    own = own[~own.index.isin(DIFFERENT)]
    half_a_digit = 0.5 * 10.0**-own.decimals
    assert len(own) >= 8
    assert own[~((own.computed - own.published.astype(float)).abs() < half_a_digit)].empty


def test_every_difference_is_known_and_explained(entries):
    assert len(entries) == 508
    assert set(entries.index[~entries.agrees]) == DIFFERENT
    assert {key[0] for key in DIFFERENT} == set(DIFFERENCES)


def test_solved_networks_pass_the_audit(networks):
    assert all(audit(n).empty for n in networks.values())
    add_imbalance_reserves(n := examples.paper(6))
    solve(n)


@pytest.mark.slow
def test_table_iii_the_published_schedule_of_ct2_costs_the_same():
    free = solve(n := examples.paper(4))
    cost = results(n).expected_cost
    held = solve(n, lambda m: m.add_constraints(m["Generator-p"].sel(name="CT2") == 0.01))
    assert results(n).expected_cost == pytest.approx(cost, abs=1e-6)
    assert held - free == pytest.approx(0.01 * 0.01, abs=1e-6)  # M x MW


@pytest.mark.slow
@pytest.mark.parametrize("fleet", [3, 5])
def test_table_xi_the_margin_of_ct3_is_unique(entries, fleet):
    """At any optimal prices, a margin lies between the objective's slopes in the unit's size."""
    base, step = solve(n := examples.paper(fleet)), 1e-3
    premium = results(n).prices["system", "up", 1].item() - 0.2 * 50
    assert (results(n).sold["CT3", "up", 1].item(), premium) == pytest.approx((8, 0.03), abs=1e-4)
    for change in (-step, step):
        n.c.generators.static.loc["CT3", "p_nom"] = 10 * (1 + change)
        assert (base - solve(n)) / change == pytest.approx(0.24, abs=1e-3)
    assert entries.computed["XI"]["CT3"][f"fleet{fleet}"]["options"] == pytest.approx(0.24, 1e-4)


def test_table_ix_does_not_hang_on_the_threshold_for_zero(studies):
    margins = pd.concat(study.daily_margins["Generator"] for study in studies.values()).abs()
    assert ((margins < 1e-4) | (margins > 0.2)).all(axis=None)


def test_table_xii_the_published_basket_for_m_zero_is_another_optimum(networks):
    basket = TABLES["XII"].entries.astype(float).xs("M=0", level="column").unstack("side")

    def hold(m):
        for direction in ("up", "down"):
            sold = m["Flex-sold"].sel(group="ST1", direction=direction)
            figures = pd.Series(basket[direction].to_numpy(), sold.indexes["tier"])
            m.add_constraints(sold >= figures - 0.005)
            m.add_constraints(sold <= figures + 0.005)

    n = networks[0.0]
    twin = examples.paper(6)
    twin.meta = n.meta
    assert solve(twin, hold) == pytest.approx(n.objective, abs=1e-6)
    assert twin.c.generators.dynamic["p"]["ST1"].item() == pytest.approx(31.46, abs=0.02)


def test_appendix_d_st1_produces_44_14_in_the_second_scenario(networks):
    """The text has 40.14, but its own basket gives 30.14 + 14."""
    n = networks[0.01]
    sold, schedule = results(n).sold["ST1"].iloc[0], n.c.generators.dynamic["p"]["ST1"].item()
    moves = [sold["up"].loc[s:].sum() - sold["down"].loc[: s - 1].sum() for s in range(1, 6)]
    assert np.round(schedule + np.array(moves), 2).tolist() == [50, 44.14, 30.14, 20.14, 13.14]


def test_st1_is_paid_for_19_8_mw_of_reserve(studies):
    """The text has 594 = 30 x 21.8, which is what all sellers get together: 654."""
    up = studies[6].awards["up"]["reserves"][1]["Generator"]
    assert (up["ST1"], up.sum()) == pytest.approx((19.8, 21.8))


def test_the_command_prints_both_sides(studies, networks, monkeypatch, capsys):
    monkeypatch.setattr(paper, "run_fleets", lambda: studies)
    monkeypatch.setattr(paper, "run_tie_breaks", lambda: networks)
    assert cli.main(["paper"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "computed 1123/1063 50/40 0/0.00* 0/0 published 1123/1063 50/40 0/0.01 0/0" in text
    assert all(f"Table {key}." in text for key in TABLES)
    assert all(" ".join(note.split()[:6]) in text for note in DIFFERENCES.values())
    assert text.endswith("497 of 508 entries agree to the paper's rounding.")
