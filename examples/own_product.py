"""A product of your own, from its definition to a report: `python own_product.py [REPORT.html]`.

The command takes it too: `pypsa-flexoptions compare demo --designs energy_only own_product.py`.
"""

import sys
from dataclasses import dataclass

import pypsa_flexoptions as fo
from pypsa_flexoptions.products import (
    Auction,
    Demand,
    Payment,
    RealTimeMarket,
    Tiers,
    Trades,
    each_way,
)


@dataclass(frozen=True)
class RampProduct(fo.Product):
    """The operator buys room for wind and solar to move until the next snapshot, and loads pay."""

    percentile: float = 90  # of the forecast error that the room must cover
    price_cap: float = 50  # per MW and hour

    def tiers(self) -> Tiers:
        return Tiers(response_time="1h", price_cap=self.price_cap)

    def demand(self, market: Auction) -> Demand:
        # How far each buyer may fall or rise from its mean now to its output in the next snapshot.
        low, high = (market.percentile(p) for p in (100 - self.percentile, self.percentile))
        fall = market.mean - low.shift(snapshot=-1).fillna(low)
        rise = high.shift(snapshot=-1).fillna(high) - market.mean
        need = each_way(fall, rise).clip(min=0)

        # Rather than pay more than the cap, the operator goes short.
        shortage = market.add_variable("shortage", "buyer", "direction")
        return Demand(need, self_hedged=shortage, costs=[shortage * self.price_cap])

    def settle(self, trades: Trades, real_time: RealTimeMarket | None = None) -> dict[str, Payment]:
        if real_time is not None:
            return {}  # sellers who are called earn the real-time price, as everybody does
        paid = trades.sold * trades.seller_price
        return {"ramp_payment": Payment(sellers=paid, loads=-trades.by_zone(paid))}


if __name__ == "__main__":
    print(fo.check_product(RampProduct()))

    n = fo.examples.demo(days=2, committable=True)
    study = fo.compare(
        n,
        ["energy_only", RampProduct(), "flexibility_options", "perfect_foresight"],
        n.generators_t["actual"],
        linearized_unit_commitment=True,
    )
    print(study.summary[["expected_cost", "load_payment", "up_volume", "up_price"]])
    print(study.cash_flows.loc["ramp_product", "ramp_payment"].loc[lambda paid: paid != 0])
    fo.write_report(study, sys.argv[1] if sys.argv[1:] else "report.html")
