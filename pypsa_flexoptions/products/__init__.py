"""Market products, and all that the author of one needs. docs/own-product.md walks through it."""

from pypsa_flexoptions.products.auction import Auction, Sellers
from pypsa_flexoptions.products.balancing_capacity import BalancingCapacity
from pypsa_flexoptions.products.call_options import CallOptions
from pypsa_flexoptions.products.imbalance_reserves import ImbalanceReserves
from pypsa_flexoptions.products.labelled import bands, each_way, share
from pypsa_flexoptions.products.options import FlexibilityOptions
from pypsa_flexoptions.products.product import Demand, EnergyOnly, Payment, Product, Tiers
from pypsa_flexoptions.products.trades import RealTimeMarket, Trades

__all__ = [
    "Auction",
    "BalancingCapacity",
    "CallOptions",
    "Demand",
    "EnergyOnly",
    "FlexibilityOptions",
    "ImbalanceReserves",
    "Payment",
    "Product",
    "RealTimeMarket",
    "Sellers",
    "Tiers",
    "Trades",
    "bands",
    "each_way",
    "share",
]

BUILT_IN: dict[str, Product] = {
    product.name: product
    for product in (
        EnergyOnly(),
        ImbalanceReserves(),
        CallOptions(),
        BalancingCapacity(),
        FlexibilityOptions(),
    )
}
DEFAULT = BUILT_IN["flexibility_options"]  # of a network that has no design yet
