"""Products of a user's own, on the market of `tests.small`, and the mistakes that are named."""

import runpy
import threading
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import pypsa
import pytest
from pytest import approx

import pypsa_flexoptions as fo
from pypsa_flexoptions import cli
from pypsa_flexoptions.products import Demand, Payment, Tiers, bands, each_way
from tests.small import COST, LEVELS, PROBABILITIES, behind_a_line, contents, network, solve

FORECAST = {"triggers": {"wind": LEVELS}, "probabilities": PROBABILITIES}
EXAMPLE = Path(__file__).parents[2] / "examples" / "own_product.py"


@dataclass(frozen=True)
class Headroom(fo.Product):
    """Loads buy room for a share of the wind, and get a fine if the wind falls short."""

    cover: float = 0.5
    fine: float = 3

    def tiers(self):
        return Tiers()

    def demand(self, market):
        return Demand(each_way(self.cover * market.mean, 0))

    def settle(self, trades, real_time=None):
        if real_time is None:
            paid = trades.sold * trades.seller_price
            return {"room": Payment(sellers=paid, loads=-trades.by_zone(paid))}
        fined = self.fine * (trades.schedule - real_time.available).clip(min=0)
        return {"fine": Payment(buyers=-fined, loads=trades.by_zone(fined))}


def with_headroom(product=None, n=None):
    n = network() if n is None else n
    fo.add_product(n, product or Headroom(), **FORECAST, offer_price={"base": 1, "peak": 4})
    return n


@pytest.fixture(scope="module")
def cleared():
    solve(n := with_headroom())
    return n


def test_a_product_clears_and_settles(cleared):
    """Half of 40 MW is needed. Base has 10 MW free, and peak sells the rest at its offer of 4."""
    found = fo.results(cleared)
    assert found.design == "headroom"
    assert found.sold.xs("up", axis=1, level=1).iloc[0].tolist() == approx([10, 10])
    assert found.prices["system", "up", 1].tolist() == approx([4, 4])
    flows = fo.settle(cleared, fo.simulate_real_time(cleared)).cash_flows
    assert flows["room"]["Generator"][["base", "peak"]].tolist() == approx([2 * 40] * 2)
    assert flows.loc[("Load", "load"), ["room", "fine"]].tolist() == approx([-160, 2 * 3 * 20 / 4])


def test_a_file_holds_the_results_and_not_the_code(cleared, tmp_path):
    cleared.export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")
    assert fo.results(n).sold.equals(fo.results(cleared).sold.set_axis(n.snapshots))
    assert fo.audit(n).empty
    assert (rt := fo.simulate_real_time(n)).expected_cost == approx(2 * COST)
    with pytest.raises(fo.InputError, match=r"'headroom' is your own.*needs its class"):
        fo.settle(n)
    fo.add_product(n, Headroom())
    assert fo.settle(n, rt).cash_flows["room"]["Load", "load"] == approx(-160)
    fo.add_product(n, Headroom(cover=0.2))
    with pytest.raises(fo.NoResultsError):
        fo.results(n)


def test_a_study_stores_a_products_items_and_its_description(tmp_path):
    n = with_headroom()
    designs = ["energy_only", fo.MarketDesign(Headroom(), "strict", fine=5)]
    fo.compare(n, designs, {"wind": 30}, folder=tmp_path / "s", progress=False)
    study = fo.open_study(tmp_path / "s")
    loads = study.cash_flows.xs(("Load", "load"), level=["component", "name"])
    assert loads[["room", "fine"]].to_numpy().ravel() == approx([0, 0, -160, 2 * 5 * 10])
    fo.write_report(study, tmp_path / "r.html")
    assert "Loads buy room for a share of the wind" in (tmp_path / "r.html").read_text()
    with pytest.raises(fo.InputError, match="other designs"):
        other = ["energy_only", fo.MarketDesign(Headroom(), "strict", fine=6)]
        fo.compare(n, other, {"wind": 30}, folder=tmp_path / "s")


def test_a_new_setting_at_its_default_does_not_stop_a_study_from_resuming(tmp_path):
    def run():
        return fo.compare(with_headroom(), [Headroom()], folder=tmp_path, progress=False).summary

    before, manifest = run(), tmp_path / "study.json"
    lines = manifest.read_text().splitlines()
    older = [line for line in lines if not line.strip().startswith(('"tie_break"', '"cover"'))]
    assert len(lines) - len(older) == 3
    manifest.write_text("\n".join(older))
    next(tmp_path.glob("*.nc")).unlink()
    pd.testing.assert_frame_equal(run(), before)


def test_tiers_by_level_with_a_schedule_at_the_mean():
    """Wind needs 20 MW of tier 1 up and of tier 2 down, so each level is met in merit order."""

    class Symmetric(fo.Product):
        def tiers(self):
            return Tiers(by_level=True)

        def demand(self, market):
            below = bands(market.triggers.clip(max=market.mean))
            return Demand(each_way(below, bands(market.triggers) - below))

    fo.add_product(n := network(), Symmetric(), **FORECAST)
    assert solve(n).expected_cost == approx(2 * COST)


def test_a_product_sees_what_sellers_delivered_and_cannot_pay_an_item_twice(cleared, monkeypatch):
    def settle(self, trades, real_time=None):
        paid = trades.sold.sum("direction") if real_time is None else real_time.moved
        return {item if real_time else "room": Payment(sellers=paid, operator=-paid)}

    monkeypatch.setattr(Headroom, "settle", settle)
    rt, item = fo.simulate_real_time(cleared, {"wind": 25}), "delivery"
    delivered = fo.settle(cleared, rt).cash_flows["delivery"]["Generator"]
    assert delivered[["base", "peak"]].tolist() == approx([2 * 10, 2 * 5])
    item = "room"
    with pytest.raises(fo.InputError, match="pay it twice"):
        fo.settle(cleared, rt)


def changed(**methods):
    return type("Faulty", (Headroom,), methods)()


def paying(payment):
    def settle(self, trades, real_time=None):
        return {} if real_time else payment(trades.sold * trades.seller_price, trades)

    return changed(settle=settle)


@pytest.mark.parametrize(
    ("payment", "message"),
    [
        (lambda paid, _: {"room": Payment(sellers=paid)}, "sums to 80 an hour.*operator="),
        (lambda paid, _: {}, "pays them nothing"),
        (lambda paid, _: {"room": Payment(sellers=0 * paid)}, "pays them nothing"),
        (lambda paid, _: {"room": Payment(sellers=paid, loads=-paid)}, r"\(snapshot, zone\)"),
        (lambda paid, _: {"room": Payment(sellers=paid.isel(seller=[0]))}, "'base', 'peak'"),
        (lambda paid, _: {"room": Payment(sellers=paid.to_numpy())}, "must be labelled"),
        (lambda paid, _: {"room": Payment(sellers=paid / 0 * 0)}, "holds NaN"),
        (lambda paid, _: {"make_whole": Payment(sellers=paid, operator=-paid)}, "needs a name"),
        (lambda paid, _: {"room": paid}, "must return"),
    ],
)
def test_mistakes_in_payments_are_named(cleared, payment, message, monkeypatch):
    rt = fo.simulate_real_time(cleared)
    monkeypatch.setattr(Headroom, "settle", type(paying(payment)).settle)
    with pytest.raises(fo.InputError, match=message):
        fo.settle(cleared, rt)


@pytest.mark.parametrize(
    ("demand", "message"),
    [
        (lambda m: Demand(m.mean), r"should have \(snapshot, buyer, direction\)"),
        (lambda m: Demand(each_way(-m.mean, 0)), "not negative"),
        (lambda m: Demand(each_way(m.mean.shift(snapshot=1), 0)), "holds NaN"),
        (lambda m: m.add_variable("sold", "buyer"), "has the name 'sold' already"),
        (lambda m: m.add_variable("x", "seller"), "the dimension 'seller'"),
        (lambda m: m.add_constraint("x", m.mean >= 0), "must compare an expression"),
        (lambda m: Demand(each_way(m.mean, 0), costs=[m.mean]), "linear expression by snapshot"),
        (lambda m: m.size * m.mean.isel(snapshot=[1, 0]), "perhaps on labels that differ"),
        (lambda m: m.mean, "must return a `Demand`"),
    ],
)
def test_mistakes_in_demand_are_named_before_any_solve(demand, message):
    n = with_headroom(changed(demand=lambda self, market: demand(market)))
    with pytest.raises(fo.InputError, match=message):
        n.optimize.create_model(consistency_check=False)


@dataclass(frozen=True)
class Clashing(Headroom):
    ramp: float = 1
    table: pd.Series = field(default_factory=pd.Series)


@pytest.mark.parametrize(
    ("product", "message"),
    [
        (Headroom, r"Give a product: `Headroom\(\)`"),
        ("headroom", "Unknown design"),
        (Clashing(), "(?s)the field 'ramp'.*holds a Series"),
        (changed(name="energy_only"), "as a built-in design is"),
        (changed(tiers=lambda self: 2), r"must return `Tiers"),
        (changed(demand=fo.Product.demand), "needs a method `demand`"),
    ],
)
def test_a_bad_product_leaves_the_network_alone(product, message):
    before = contents(n := network())
    with pytest.raises(fo.InputError, match=message):
        fo.add_product(n, product, **FORECAST)
    assert contents(n) == before


def test_a_product_that_cannot_reach_a_worker_is_named():
    with pytest.raises(fo.InputError, match="'faulty' cannot be sent to a worker"):
        fo.compare(with_headroom(), [changed(lock=threading.Lock())], workers=2, progress=False)


def test_built_in_products_keep_their_settings_while_another_is_stored():
    fo.add_imbalance_reserves(n := network(), **FORECAST, price_cap=55)
    fo.add_flexibility_options(n)
    fo.add_imbalance_reserves(n)
    assert n.meta["flexoptions"]["design"]["rules"]["price_cap"] == 55


@pytest.mark.slow
def test_the_laws_catch_a_product_that_depends_on_how_farms_are_written():
    def demand(self, market):
        return Demand(each_way(0 * market.mean + 20, 0))  # for each buyer, whatever its size

    verdict = fo.check_product(changed(demand=demand), offer_price=2)["holds"]
    assert not verdict["Loads pay the same if a farm is written as two"]
    assert verdict[["The books close", "What is sold can be delivered"]].all()


@pytest.mark.slow
def test_the_example_keeps_the_laws_and_reaches_workers_through_the_command(tmp_path, capfd):
    assert fo.check_product(runpy.run_path(str(EXAMPLE))["RampProduct"]())["holds"].all()
    line = f"compare demo --days 1 --workers 2 --csv {tmp_path} --designs energy_only"
    assert cli.main([*line.split(), str(EXAMPLE)]) == 0
    flows = pd.read_csv(tmp_path / "cash_flows.csv").groupby("component")["ramp_payment"].sum()
    assert flows["Load"] == approx(-flows["Generator"] - flows["StorageUnit"]) != 0
    assert cli.main([*line.split(), f"{EXAMPLE}:Other"]) == 2
    assert "defines the products 'RampProduct'" in capfd.readouterr().err


@dataclass(frozen=True)
class Named(Headroom):
    """Headroom of which 5 MW may go unmet for nothing, under names that the market uses too."""

    row: str = "cap"
    column: str = "short"

    def demand(self, market):
        short = market.add_variable(self.column, "buyer", "direction")
        market.add_constraint(self.row, short <= 5)
        return Demand(each_way(self.cover * market.mean, 0), self_hedged=short)


@pytest.mark.parametrize(
    ("row", "column"), [("budget-limit", "steering_room"), ("expected-up-time", "status")]
)
def test_a_products_names_mean_nothing_to_the_market(row, column):
    """Of 20 MW, base sells 10 at its offer of 1, and peak 5 at 4."""
    found = solve(with_headroom(Named(row=row, column=column)))
    assert found.self_hedged["wind", "up", 1].tolist() == approx([5, 5])
    assert found.expected_cost == approx(2 * (60 * 20 + 10 * 1 + 5 * 4))


def test_a_product_is_shown_the_price_at_each_sellers_bus():
    """Behind a full line, base has a price of 20. The zone's load has 50."""
    seen = []

    @dataclass(frozen=True)
    class Watching(Headroom):
        def settle(self, trades, real_time=None):
            seen.append(real_time)
            return super().settle(trades, real_time)

    n = behind_a_line(70, snapshots=1)
    n.generators.loc["base", "bus"] = "coast"
    assert with_headroom(Watching(), n).optimize()[0] == "ok"
    fo.settle(n, fo.simulate_real_time(n, {"wind": 40}))
    assert seen[-1].seller_bus_price.values.ravel() == approx([20, 50])
    assert seen[-1].seller_price.values.ravel() == approx([50, 50])
