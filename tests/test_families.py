"""Whose rows are whose, and the worth of each limit. The market is that of `tests.small`."""

import logging

import linopy
import numpy as np
import pytest

import pypsa_flexoptions as fo
from pypsa_flexoptions import families
from tests.markets import near
from tests.small import COST, behind_a_line, network, solve, with_options


def at_most(unit, megawatts, name):
    def add(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].sel(name=unit) <= megawatts, name=name)

    return add


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Generator-fix-p-upper-mine", "GlobalConstraint-mine", "Flex-mine"]
)
def test_a_constraint_is_the_users_whatever_it_is_called(name):
    def both(n, snapshots):
        at_most("base", 30, name)(n, snapshots)
        at_most("wind", 50, name + "2")(n, snapshots)

    n = with_options(network(1))
    solve(n, extra_functionality=both)
    rt = fo.simulate_real_time(n, extra_functionality=both)
    assert rt.cost.tolist() == near(30 * 20 + 50 * np.array([50, 30, 20]))


def test_rows_from_before_the_design_stay_the_users():
    n = network(1)
    n.optimize.create_model()
    at_most("base", 62, "Generator-p-ramp_limit_up-mine")(n, n.snapshots)
    with_options(n).optimize.solve_model()
    assert fo.results(n).expected_cost == near(COST)  # it binds the schedule alone
    assert not [name for name in n.model.constraints if name.startswith("Flex-") and "mine" in name]


@pytest.mark.slow
def test_a_family_of_pypsas_that_we_do_not_know_is_refused(monkeypatch, own_build):
    add = linopy.Model.add_constraints

    def renaming(m, *args, name=None, **keywords):
        return add(m, *args, name=name.replace("-p-ramp_limit_", "-ramp-"), **keywords)

    monkeypatch.setattr(linopy.Model, "add_constraints", renaming)
    n = network()
    n.generators.loc["base", "ramp_limit_up"] = 0.1
    with pytest.raises(fo.InputError, match=r"'Generator-ramp-up'.*does not know it"):
        with_options(n).optimize()
    solve(with_options(n, sellers="peak"))


@pytest.mark.slow
def test_we_know_every_family_that_this_pypsa_builds():
    n = behind_a_line(100, snapshots=4)
    n.lines[["r", "v_ang_max"]] = 0.001, 30.0
    n.add(
        "Transformer",
        ["t", "u"],
        bus0="coast",
        bus1="bus",
        x=0.1,
        r=0.01,
        s_nom=9,
        v_ang_max=30,
        phase_shift_min=[-5, 0],
        phase_shift_max=[5, 0],
    )
    ramps = {"ramp_limit_up": 0.5, "ramp_limit_down": 0.5, "p_nom": 9, "p_nom_max": 18}
    kinds = {
        "committable": [True, True, False, True],
        "p_nom_extendable": [False, True, True, True],
        "p_nom_mod": [0, 0, 0, 9],
    }
    repair = {"maintainable": True, "maintenance_duration": 1, "min_up_time": 2, "min_down_time": 2}
    n.add(
        "Generator", list("abcd"), bus="bus", e_sum_min=1, e_sum_max=99, **ramps, **kinds, **repair
    )
    n.add("Link", list("abcd"), bus0="coast", bus1="bus", **ramps, **kinds)
    n.add(
        "Generator", "curve", bus="bus", p_nom=9, p_set=1, marginal_cost={0: 1.0, 0.5: 1.0, 1: 2.0}
    )
    n.add(
        "StorageUnit",
        ["e", "f"],
        bus="bus",
        p_nom_extendable=[False, True],
        p_set=0,
        state_of_charge_set=0,
    )
    n.add(
        "Store",
        ["e", "f"],
        bus="bus",
        e_nom_extendable=[False, True],
        e_nom_set=[np.nan, 1],
        e_set=0,
    )
    model = n.optimize.create_model(transmission_losses=True, consistency_check=False)
    assert len(model.constraints) > 90
    assert families.unknown(model) == []


@pytest.mark.slow
@pytest.mark.parametrize("held", [False, True])
def test_own_reserves_share_no_headroom_with_options_if_asked(held):
    def reserve(n, snapshots):
        m = n.model
        spare = m.add_variables(8, coords=[snapshots], name="Generator-r")
        m.add_constraints(
            m["Generator-p"].sel(name="base", drop=True) + spare <= 70, name="reserve"
        )

    n = with_options(network(1), under_exercise="reserve" if held else None)
    # With 8 MW of "base" in reserve, "peak" takes those over at level 1.
    cost = COST + held * 0.25 * 8 * (50 - 20)
    assert solve(n, extra_functionality=reserve).expected_cost == near(cost)
    if held:
        assert n.model.constraints["reserve"].dual.item() == near(-0.25 * 30)
        study = fo.compare(n, ["flexibility_options"], extra_functionality=reserve, progress=False)
        assert study.summary["expected_cost"].item() == near(cost)
        with pytest.raises(fo.InputError, match="names 'reserve'"):
            n.optimize()


def test_an_own_limit_on_a_buyer_holds_under_exercise():
    n = with_options(network(1), under_exercise=["export"])
    cleared = solve(n, extra_functionality=at_most("wind", 50, "export"))
    assert cleared.self_hedged["wind", "down", 2].item() == near(10)
    assert cleared.expected_cost == near(COST + 0.25 * 10 * 20)


@pytest.mark.slow
@pytest.mark.parametrize("attrs", [{}, {"committable": True}, {"ramp_limit_up": 2.0}], ids=str)
def test_duals_are_the_worth_of_a_limit(attrs, caplog):
    n = behind_a_line(50, snapshots=1)
    n.generators.loc["base", "p_nom"] = 30
    n.generators.loc["peak", "p_min_pu"] = 0.25
    for attr, value in attrs.items():
        n.generators.loc["peak", attr] = value
    n.generators.loc["peak", "min_up_time"] = 3  # it stays on
    with caplog.at_level(logging.INFO):
        solve(with_options(n, deliverability=True, tie_break=0))
    assert "shadow-prices" in caplog.text and "Flex-" not in caplog.text
    solve(n, assign_all_duals=True)
    # "base" is full at levels 1 and 2. At level 3 the line is full, and "peak" at its minimum.
    assert n.generators_t.mu_upper["base"].item() == near(-0.75 * 30)
    assert n.generators_t.mu_lower["peak"].item() == near(0.25 * 30)
    assert n.lines_t.mu_upper["line"].item() == near(-0.25 * 20)


def with_calls(**settings):
    """20 MW are needed, and both plants offer their room for nothing."""
    n = with_options()
    fo.add_product(n, "call_options", strike=100, **settings)
    return n


@pytest.mark.parametrize(
    ("settings", "rule"),
    [({}, lambda offered: offered <= 0), ({"ramp": 50}, lambda offered: offered >= 5)],
)
def test_a_rule_on_offers_that_the_awards_would_not_keep_is_refused(settings, rule):
    def add(n, snapshots):
        n.model.add_constraints(rule(n.model["Flex-offered"].sel(offer="base")), name="mine")

    with pytest.raises(fo.InputError, match="'mine' on `Flex-offered` would not hold"):
        with_calls(**settings).optimize(extra_functionality=add)


@pytest.mark.parametrize(
    ("settings", "variable", "dim"),
    [({"ramp": 50}, "offered", "offer"), ({"under_exercise": "mine"}, "sold", "group")],
)
def test_a_rule_that_bars_a_seller_holds_in_its_award(settings, variable, dim):
    def add(n, snapshots):
        n.model.add_constraints(n.model[f"Flex-{variable}"].sel({dim: "base"}) <= 0, name="mine")

    sold = solve(with_calls(**settings), extra_functionality=add).sold
    assert sold.xs("up", axis=1, level="direction").to_numpy() == near([[0, 20]] * 2)


def test_a_group_of_sellers_does_not_go_by_the_name_of_one():
    model = with_calls().optimize.create_model()
    assert model["Flex-sold"].indexes["group"].tolist() == ["base and 1 more"]
