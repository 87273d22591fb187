"""A product says what is traded, what buyers need of it, and who pays whom."""

from __future__ import annotations

import inspect
import re
from dataclasses import dataclass
from datetime import timedelta
from typing import ClassVar, TypeAlias

import xarray as xr
from linopy import LinearExpression

from pypsa_flexoptions.errors import Problems
from pypsa_flexoptions.products.auction import Auction, Sellers
from pypsa_flexoptions.products.trades import RealTimeMarket, Trades
from pypsa_flexoptions.system.tables import as_duration, is_amount

Term: TypeAlias = LinearExpression | xr.DataArray
_DAY = timedelta(days=1)


@dataclass(frozen=True, kw_only=True)
class Tiers:
    """What is traded, and when it is exercised.

    Attributes:
        by_level: With True there is a tier between each two levels of the buyers' triggers. The
            market knows the probability that it is exercised, and clears sellers at their strikes.
            With False there is one tier each way, which sellers must be able to deploy in full,
            and which they offer at their `offer_price`.
        free_schedule: Whether buyers may be scheduled anywhere between their outer levels, as the
            product's own rows decide. Otherwise they are scheduled at their mean.
        renewables: Whether wind and solar may sell what they leave unscheduled.
        response_time: Such as "30min". A running plant sells what it can ramp in that time.
        price_cap: Per MW and hour. A higher `offer_price` is refused.
        deliverable_share, backed_share: Of an award of a single tier: how much the grid must be
            able to carry under `deliverability`, and how much storage must back with energy.
        duration: Such as "1h". Storage backs an award for this long in each snapshot, and is taken
            to recover by the next. Otherwise it backs all of a day's awards together.
        expects_prices: Whether the market works out the real-time prices that it expects at each
            level, for `Product.expected_payoff` and `Trades.expected_prices`.
        by_zone: Whether the operator buys for whole zones. The `Demand` is then by zone, and a
            zone or a network needs no buyers.
        block: Such as "4h". Each seller holds the same MW throughout a block, at one price. Blocks
            count from midnight.
        before_energy: Whether the product clears first. Sellers then add to their `offer_price`
            what they expect to forgo in the energy market, and the highest accepted bid is the
            price.

    Examples:
        >>> fo.products.Tiers(response_time="30min", price_cap=55).by_level
        False
    """

    by_level: bool = False
    free_schedule: bool = False
    renewables: bool = False
    response_time: str | None = None
    price_cap: float | None = None
    deliverable_share: float = 1.0
    backed_share: float = 1.0
    expects_prices: bool = False
    by_zone: bool = False
    block: str | None = None
    before_energy: bool = False
    duration: str | None = None

    def __post_init__(self) -> None:
        problems, cap = Problems(), self.price_cap
        for name in ("response_time", "duration"):
            if (time := getattr(self, name)) is not None and not as_duration(time):
                problems.add(f"`{name}` is {time!r} and must be a time such as '30min'.")
        if cap is not None and not is_amount(cap):
            problems.add(f"`price_cap` is {cap!r} and must be a number, zero or more.")
        for name in ("deliverable_share", "backed_share"):
            if not (is_amount(part := getattr(self, name)) and self.by_level <= part <= 1):
                problems.add(f"`{name}` is {part!r} and must be from 0 to 1, or 1 with `by_level`.")
        if self.by_level and self.renewables:
            problems.add("Wind and solar cannot sell tiers `by_level`: they may not have the wind.")
        length = as_duration(self.block) if isinstance(self.block, str) else None
        if self.block is not None and not (length and _DAY % length == timedelta(0)):
            problems.add(f"`block` is {self.block!r} and must be a time that divides a day: '4h'.")
        if not isinstance(self.before_energy, bool):
            problems.add(f"`before_energy` is {self.before_energy!r} and must be True or False.")
        if (self.by_zone or self.block or self.before_energy or self.duration) and (
            self.by_level or self.free_schedule
        ):
            problems.add(
                "`by_zone`, `block`, `before_energy` and `duration` need one tier and fixed "
                "schedules."
            )
        if self.before_energy and self.expects_prices:
            problems.add("A product that clears `before_energy` cannot have `expects_prices`.")
        problems.raise_any()


@dataclass(frozen=True)
class Demand:
    """What buyers need, and what they go without. The market buys the rest for them.

    Quantities are in MW by (snapshot, buyer, direction), and by tier too if the tiers are
    `by_level`. `self_hedged` and `left_open` may be by pool in place of buyer. If the tiers are
    `by_zone`, `need` and `self_hedged` are by zone in place of buyer.

    Attributes:
        need: An array or an expression. An array by buyer is in the unit of the triggers.
        self_hedged: The part that is not bought because it is too dear. Without it the demand is
            firm, and a market that cannot meet it has no solution.
        costs: Expressions in money per hour, such as what self-hedging costs. Each is summed over
            its dimensions.
        tie_breaks: The same, for terms that choose among equal optima and are not reported as cost.
        left_open: The part that becomes unmet load under a soft balance.

    Examples:
        >>> def demand(self, market):  # all that the buyers may lack, whatever it costs
        ...     shortfall = market.mean - market.percentile(0)
        ...     return fo.products.Demand(fo.products.each_way(shortfall, 0))
    """

    need: Term
    self_hedged: LinearExpression | None = None
    costs: tuple[LinearExpression, ...] | list[LinearExpression] = ()
    tie_breaks: tuple[LinearExpression, ...] | list[LinearExpression] = ()
    left_open: LinearExpression | None = None


@dataclass(frozen=True, kw_only=True)
class Payment:
    """One item of the ledger, in money per hour. Positive is received, and it must sum to zero.

    Each amount is by snapshot and by the dimension named here. Further dimensions are summed.

    Attributes:
        sellers: By seller.
        buyers: By buyer.
        loads: By zone. A zone's loads share it pro rata to their demand.
        operator: The operator's own gain or loss.
        congestion_rent: What the operator keeps because prices differ between buses.

    Examples:
        >>> def settle(self, trades, real_time=None):  # loads pay the sellers, a day ahead
        ...     paid = trades.sold * trades.seller_price
        ...     payment = fo.products.Payment(sellers=paid, loads=-trades.by_zone(paid))
        ...     return {"capacity_payment": payment} if real_time is None else {}
    """

    sellers: xr.DataArray | None = None
    buyers: xr.DataArray | None = None
    loads: xr.DataArray | None = None
    operator: xr.DataArray | None = None
    congestion_rent: xr.DataArray | None = None


@dataclass(frozen=True)
class Product:
    """A day-ahead product. Subclass it as a frozen dataclass, whose fields are its settings.

    Override `tiers`, `demand` and `settle`. The sellers' limits, deliverability, clearing, real
    time, studies and the report are shared by all products. The defaults trade energy alone.

    Examples:
        >>> class NothingMore(fo.Product):
        ...     "Only energy is traded."
        >>> NothingMore().name
        'nothing_more'
    """

    has_bidder: ClassVar[bool] = False  # whether it has a virtual bidder unless told otherwise

    @property
    def name(self) -> str:
        """Its label in results. By default the class's name, in lower case with underscores."""
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(self).__name__).lower()

    @property
    def description(self) -> str:
        """A sentence for the report. By default the first paragraph of the class's docstring."""
        text = inspect.cleandoc(type(self).__doc__ or "").partition("\n\n")[0]
        is_written = text and not text.startswith(f"{type(self).__name__}(")  # a dataclass's own
        return " ".join(text.split()) if is_written else "A product of your own."

    def tiers(self) -> Tiers | None:
        """What is traded besides energy; None if nothing is."""
        return None

    def demand(self, market: Auction) -> Demand:
        """Add the product's variables and rows to the day-ahead market, and say what is needed."""
        raise NotImplementedError(f"{self.name!r} has tiers, so it needs a method `demand`.")

    def limit_sellers(self, market: Auction, sellers: Sellers) -> None:
        """Optional: add constraints on `sellers.sold`, which hold in what is reported and paid."""

    def settle(self, trades: Trades, real_time: RealTimeMarket | None = None) -> dict[str, Payment]:
        """The ledger's items of the day ahead or, given `real_time`, those that it adds."""
        return {}

    def expected_payoff(self, prices: xr.DataArray, probabilities: xr.DataArray) -> xr.DataArray:
        """Optional: what sellers expect to pay back per MW and hour, and so add to their offers.

        It is by (snapshot, zone, direction). `prices` are the real-time prices by (snapshot, zone,
        level) that the market expects, if the tiers say that it `expects_prices`.
        """
        return xr.DataArray(0.0)

    def exercise(self, trades: Trades, real_time: RealTimeMarket) -> dict[str, xr.DataArray]:
        """Optional: the tables `exercisable`, `exercised_share`, `in_the_money` and
        `system_strike` of a settlement. Those who exercise pay for the starts that they call on.
        """
        return {}

    def audit(self, trades: Trades) -> dict[str, xr.DataArray]:
        """Optional, for `audit(n)`: by check, the MW by which each buyer breaks a rule of the
        product. Here the members of a portfolio stand alone.
        """
        return {}


@dataclass(frozen=True)
class EnergyOnly(Product):
    """Only energy is traded a day ahead, at the mean forecast.

    Examples:
        >>> fo.MarketDesign(fo.products.EnergyOnly(), virtual_bidder=True).name
        'energy_only'
    """
