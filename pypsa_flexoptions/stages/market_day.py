"""The list of stages that make up a market day, and what follows from their declarations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from pypsa import Network

from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.design import settings
from pypsa_flexoptions.design.design import Design
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.design.settings import Rules
from pypsa_flexoptions.products import Product
from pypsa_flexoptions.settlement import postings
from pypsa_flexoptions.settlement.accounts import Accounts
from pypsa_flexoptions.stages import pools, reliability, virtual
from pypsa_flexoptions.stages.auction import Auction, Opening
from pypsa_flexoptions.stages.before_energy import CapacityAuction
from pypsa_flexoptions.stages.payoffs import ExpectedPayoffs
from pypsa_flexoptions.stages.real_time import RealTime
from pypsa_flexoptions.stages.redispatch import Redispatch, ZonalMarket
from pypsa_flexoptions.stages.stage import Figure, Stage

# In order. A design has those that apply to it.
MARKET_DAY: tuple[Stage, ...] = (
    ZonalMarket(),
    Opening(),
    pools.Pooling(),
    CapacityAuction(),
    virtual.VirtualBids(),
    ExpectedPayoffs(after_auction=[reliability.Reliability()]),
    Auction(),
    pools.PoolingLoss(),
    Redispatch(),
    reliability.Reliability(),
    virtual.BiddersOutlook(),
    RealTime(),
)


class Settings(settings.Settings, virtual.Settings, reliability.Settings, pools.Settings):
    """The market's own, and those of its stages."""


settings.declare(Settings)


@dataclass(frozen=True)
class Benchmark(Product):
    """It trades nothing, and has stages of its own. Nobody bids against it."""

    stages: ClassVar[tuple[Stage, ...]]

    def informed(self, n: Network, design: Design, market: Market) -> Market:
        """The market with the levels that the benchmark plans for."""
        return market


def stages(rules: Rules) -> list[Stage]:
    if isinstance(rules.product, Benchmark):
        return list(rules.product.stages)
    return [stage for stage in MARKET_DAY if stage.applies(rules)]


def day_ahead(rules: Rules) -> list[Stage]:
    return [stage for stage in stages(rules) if stage.is_day_ahead]


def after_day_ahead(rules: Rules) -> list[Stage]:
    return [stage for stage in stages(rules) if not stage.is_day_ahead]


def remarks(market: Market, awards: Awards | None = None) -> list[str]:
    return [remark for stage in stages(market.rules) for remark in stage.remarks(market, awards)]


def figures() -> list[Figure]:
    """A study has them all for every design."""
    return [figure for stage in MARKET_DAY for figure in stage.figures]


def items() -> list[str]:
    """Those of every ledger. A user's product may add its own."""
    return [*postings.ITEMS, *(item for stage in MARKET_DAY for item in stage.items)]


def market_items() -> list[str]:
    """Those that no product may use."""
    return [item for item in items() if item not in postings.PRODUCT_ITEMS]


def accounts_of(market: Market, awards: Awards) -> Accounts:
    return Accounts(market, awards, stages(market.rules), market_items())
