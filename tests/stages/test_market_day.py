"""Which stages a design has, and that a new stage needs only its own code and the list.

The new ones here clear the market as if there were no grid, and then redispatch it. "base" is
behind a line of 40 MW. So of its 60 MW, "peak" has to take over 20, at 50 in place of 20.
"""

from dataclasses import replace
from typing import Annotated, TypedDict

import numpy as np
import pypsa
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from pypsa_flexoptions.day_ahead.result import Members, Result
from pypsa_flexoptions.design import settings
from pypsa_flexoptions.design.settings import SWITCH, Rules, Setting
from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.operation.balancing import Balancing
from pypsa_flexoptions.operation.dispatch import read_dispatch
from pypsa_flexoptions.stages import market_day
from pypsa_flexoptions.stages.stage import Figure, Stage
from pypsa_flexoptions.study.designs import DESIGNS
from tests import small


@pytest.mark.parametrize(
    ("design", "given", "stages"),
    [
        ("flexibility_options", {}, "Opening Auction RealTime"),
        ("imbalance_reserves", {}, "Opening VirtualBids Auction BiddersOutlook RealTime"),
        (
            "call_options",
            {"reliability_commitment": 90},
            "Opening ExpectedPayoffs Auction Reliability RealTime",
        ),
        (
            "energy_only",
            {"bidding_zones": "zone"},
            "ZonalMarket Opening Auction Redispatch RealTime",
        ),
        ("stochastic", {"reliability_commitment": 90}, "StochasticCommitment RealTime"),
        ("perfect_foresight", {}, "Foresight"),
    ],
)
def test_a_design_has_the_stages_that_apply_to_it(design, given, stages):
    found = market_day.stages(Rules(DESIGNS[design], given=given))
    assert [type(stage).__name__ for stage in found] == stages.split()


class Settings(TypedDict, total=False):
    one_zone: Annotated[bool | None, Setting("Whether the auction ignores the grid.", SWITCH)]


class Moved(Result):
    def applied(self, schedule, values):
        output = schedule.values["Generator-p"] + values
        return replace(schedule, values=schedule.values | {"Generator-p": output})


def generators(market):
    return Members("Generator", market.names["Generator"])


MOVED = Moved("rescheduled", generators)


def raised(market, awards):
    return awards.result(MOVED, market).clip(min=0)


class WithoutGrid(Stage):
    def applies(self, rules):
        return rules.setting("one_zone")

    def run(self, day, position):
        program = position.program.copy()
        program.lift(program.rows_of_kind(Kind.FLOW))
        return replace(position, program=program)


class Rescheduling(Stage):
    results = (MOVED,)
    items = ("fee",)
    figures = (Figure("rescheduled", "Redispatched (MWh)", 1, raised),)

    def applies(self, rules):
        return rules.setting("one_zone")

    def run(self, day, position):
        system = day.market.system
        balancing = Balancing(day.program, system)
        program = balancing.facing(balancing.base, system.mean)
        solution = day.choice.for_task("fee").solve(program).require("Redispatch")
        output = read_dispatch(program, solution, system).values["Generator-p"]
        return position.with_result(MOVED, output - position.awards.schedule.values["Generator-p"])

    def postings(self, ledger, awards, outcome):
        """The load pays a fee of 3 for each MWh that is raised."""
        fees = 3 * raised(ledger.market, awards)
        paid = -np.sum(fees, axis=1, keepdims=True)
        return ledger.post("fee", [(ledger.span["Generator"], fees), (ledger.span["Load"], paid)])


@pytest.fixture
def zonal(monkeypatch):
    """Sellers can move by 5 MW, so real time works only from the schedule after redispatch."""
    *day_ahead, real_time = market_day.MARKET_DAY
    listed = (WithoutGrid(), *day_ahead, Rescheduling(), real_time)
    monkeypatch.setattr(market_day, "MARKET_DAY", listed)
    monkeypatch.setitem(settings.SETTINGS, "one_zone", None)  # so that it is removed again
    settings.declare(Settings)
    n = small.behind_a_line(40, 1)
    n.generators["bus"] = ["bus", "coast", "bus"]
    fo.add_product(n, "energy_only", triggers={"wind": small.LEVELS}, ramp=5, one_zone=True)
    return n


def test_a_new_stage_is_stored_dispatched_from_and_settled(zonal, tmp_path):
    assert zonal.optimize() == ("ok", "optimal")
    zonal.export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")
    assert n.buses_t.marginal_price.iloc[0].tolist() == approx([20, 20])
    moved = n.generators_t["fo_result_rescheduled"].iloc[0]
    assert moved[["base", "peak"]].tolist() == approx([-20, 20])
    rt = fo.simulate_real_time(n, {"wind": 37})
    assert rt.cost.item() == approx(40 * 20 + 23 * 50)
    paid = fo.settle(n, rt).cash_flows["fee"]
    assert paid[[("Generator", "peak"), ("Load", "load")]].tolist() == approx([60, -60])


def test_a_study_has_the_new_stages_figures_and_items(zonal, tmp_path):
    designs = ["energy_only", fo.MarketDesign("energy_only", "nodal", one_zone=False)]
    fo.compare(zonal, designs, {"wind": 37}, folder=tmp_path / "study", workers=1, progress=False)
    study = fo.open_study(tmp_path / "study")
    assert study.summary["expected_cost"].tolist() == approx([40 * 20 + 23 * 50] * 2)
    assert study.summary["day_ahead_price"].tolist() == approx([20, 50])
    assert study.summary["rescheduled"].tolist() == approx([20, 0])
    assert study.cash_flows["fee"].xs("peak", level="name").tolist() == approx([60, 0])


def test_the_new_stages_setting_is_checked(zonal):
    with pytest.raises(fo.InputError, match="`one_zone` is 3 and must be True or False"):
        fo.add_product(zonal, "energy_only", one_zone=3)
