"""One random system, and the runs on it that several laws share. Each is made when first needed."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import pytest

import pypsa_flexoptions as fo
from pypsa_flexoptions import RollingDispatch, _pypsa
from tests.laws.systems import AS_EUROPE, AS_WORKFLOWS, DAYS, STEP, WITH_RIVALS, draw

OPTIONS, FORESIGHT = "flexibility_options", "perfect_foresight"
RESERVES = fo.MarketDesign("imbalance_reserves", virtual_rounds=2)
MARKETS = ["energy_only", RESERVES, OPTIONS, "deliverable_options"]
RIVALS = [
    fo.MarketDesign("energy_only", "reliability", reliability_commitment=97.5),
    fo.MarketDesign("call_options", reliability_commitment=80, deliverability=True),
    fo.MarketDesign(
        "deliverable_reserves", deliverable_share=0.45, backed_share=0.45, virtual_rounds=4
    ),
    fo.MarketDesign(
        OPTIONS, "with both", reliability_commitment=100, virtual_bidder=True, virtual_rounds=2
    ),
    "stochastic",
    fo.MarketDesign("stochastic", "sampled", scenarios=4),
]
_KINDS = {
    "energy_only": {},
    "imbalance_reserves": {"virtual_rounds": 2},
    "deliverable_reserves": {"virtual_rounds": 3, "deliverable_share": 0.45, "backed_share": 0.45},
    "call_options": {},
    OPTIONS: {},
    "deliverable_options": {},
}
EVERY_DESIGN = [
    *(
        fo.MarketDesign(kind, f"{kind} at {percent}", reliability_commitment=percent, **settings)
        for percent in (None, 85)
        for kind, settings in _KINDS.items()
    ),
    *RIVALS[-3:],
]
ZONAL = {"bidding_zones": "zone"}
_CAPACITY = {"block": "24h", "response_time": "4h"}  # the snapshots are long
EUROPEAN = [
    fo.MarketDesign("energy_only", "zonal", **ZONAL),
    fo.MarketDesign("energy_only", "today", virtual_bidder=True, virtual_rounds=2, **ZONAL),
    fo.MarketDesign("balancing_capacity", "first", **_CAPACITY),
    fo.MarketDesign(
        "balancing_capacity", "zonal first", transfer_capacities=1, **_CAPACITY, **ZONAL
    ),
    fo.MarketDesign("deliverable_options", "across borders", **ZONAL),
    fo.MarketDesign(
        "balancing_capacity", "together", before_energy=False, deliverability=True, **_CAPACITY
    ),
    fo.MarketDesign(OPTIONS, "zonal options", reliability_commitment=85, **ZONAL),
    fo.MarketDesign("call_options", "zonal calls", **ZONAL),
    fo.MarketDesign("deliverable_reserves", "zonal reserves", virtual_rounds=2, **ZONAL),
]
_AT_ONCE = 3  # designs on one system, so that five seeds in a row try them all
WHOLE = f"{24 * DAYS}h"
_CAN_FAIL = ["coal", "turbine", "steam", "combined cycle", "biomass", "pump", "charger"]


class Runs:
    def __init__(self, seed):
        self.seed, self.system = seed, draw(seed)
        self.has = self.system.features
        self.markets = RIVALS if seed >= WITH_RIVALS else MARKETS
        if seed >= AS_WORKFLOWS:
            every = EUROPEAN if self.is_european else EVERY_DESIGN
            groups = len(every) // _AT_ONCE
            self.markets = every[seed % groups :: groups]
        self.designs = self.markets if seed >= AS_WORKFLOWS else [self.design]

    def one_of(self, choices, purpose):
        """The same choice each time for one purpose."""
        return choices[np.random.default_rng([self.seed, *purpose.encode()]).integers(len(choices))]

    @property
    def is_rigid(self):
        return bool(self.has & {"ramps", "commitment", "island"})

    @property
    def is_european(self):
        return self.seed >= AS_EUROPE

    @property
    def intraday(self):
        return self.is_european and bool(self.has & {"commitment", "island"})

    def sees_the_grid(self, design):
        """If it does not, it may commit plants that redispatch cannot stop."""
        return "bidding_zones" not in getattr(design, "settings", {}) or "grid" not in self.has

    @property
    def has_rivals(self):
        return self.seed >= WITH_RIVALS

    @property
    def can_meet_its_load(self):
        return bool(self.has & {"backup", "shedding"})

    @cached_property
    def can_be_cleared(self):
        """As plain PyPSA says, for a system that may be too small for its load."""
        plain = _pypsa.plain_copy(self.system.n)
        fo.remove_design(plain)
        return self.can_meet_its_load or plain.optimize(**self.system.solving)[0] == "ok"

    def same(self, expected):
        """Equal but for tie-breaks, which are below 0.01 for each MWh, and a solver's rounding."""
        return pytest.approx(expected, rel=1e-6, abs=self.rounding)

    @property
    def rounding(self):
        return 0.1 * self.system.money

    @property
    def design(self):
        return self.one_of(self.markets, "design")

    def by_step(self, draw_number=0, noise=0.15):
        """The actuals in steps. They stray from the snapshots' unless the system has no error."""
        steps = pd.date_range("2030", periods=24 * DAYS // 4, freq=STEP)
        actuals, rng = self.system.actuals.reindex(steps, method="ffill"), self._rng(draw_number)
        noise *= "error" in self.has
        return actuals * rng.uniform(1 - noise, 1 + noise, actuals.shape)

    def outages(self, draw_number=0):
        n, steps = self.system.n, self.by_step().index
        units = [name for name in _CAN_FAIL if name in n.generators.index or name in n.links.index]
        out = self._rng(draw_number + 10).random((len(steps), len(units))) < 0.12
        return pd.DataFrame(out, steps, units)

    def _rng(self, draw_number):
        return np.random.default_rng([self.seed, draw_number])

    @cached_property
    def study(self):
        """Its designs and perfect foresight, each of which sees to the end of the horizon."""
        return self.system.compare([*self.designs, FORESIGHT])

    @cached_property
    def rolling_study(self):
        """The same with outages and a rolling real time. Some look less far, or run in chunks."""
        rolling = RollingDispatch(
            STEP,
            self.one_of(["0h", "4h", "12h"], "step's look-ahead"),
            margin=0.5,
            outages=self.outages() if self.one_of([True, True, False], "outages") else None,
            intraday=self.intraday,
        )
        if rolling.hours_ahead:
            rolling = RollingDispatch(**vars(rolling) | {"start_up_time": STEP})
        designs = [self.one_of(self.markets, "rolling design"), FORESIGHT]
        return self.system.compare(
            designs if self.rolling_look_ahead else designs[:1],
            actuals=self.by_step(),
            real_time=rolling,
            look_ahead=self.rolling_look_ahead,
            piece_days=self.one_of([None, None, None, 2], "chunks"),
        )

    @property
    def rolling_look_ahead(self):
        return self.one_of([0, 8, 24 * DAYS, 24 * DAYS], "look-ahead")

    def copy(self, **settings):
        n = _pypsa.plain_copy(self.system.n)
        fo.add_flexibility_options(n, **self.system.settings | settings)
        return n

    @property
    def with_like_stores(self):
        """The system with five batteries and three stores behind links, which differ in size."""
        n, rng = _pypsa.plain_copy(self.system.n), self._rng(20)
        buses = n.buses.index.intersection(["north", "south"])
        is_cyclic = bool(rng.random() < 0.5)
        for number, p_nom in enumerate(rng.uniform(1, 8, 8)):
            name, bus = f"like {number}", rng.choice(buses)
            initial = 10 * p_nom * rng.choice([0.2, 0.2, 0.9])
            if number < 5:
                level = {"cyclic_state_of_charge": is_cyclic, "state_of_charge_initial": initial}
                unit = {"p_nom": p_nom, "max_hours": 10, "efficiency_store": 0.9}
                n.add("StorageUnit", name, bus=bus, standing_loss=0.001, **unit, **level)
                continue
            n.add("Bus", name, carrier="battery")
            n.add("Store", name, bus=name, e_nom=10 * p_nom, e_cyclic=is_cyclic, e_initial=initial)
            n.add("Link", f"{name} in", bus0=bus, bus1=name, p_nom=p_nom, efficiency=0.9)
            n.add("Link", f"{name} out", bus0=name, bus1=bus, p_nom=p_nom, efficiency=0.9)
        return replace(self.system, n=n)

    @cached_property
    def cleared(self):
        """With deliverable options; None if the network cannot meet its load."""
        if not self.can_be_cleared:
            return None
        cautious = self.one_of([None, 97.5], "reliability") if self.has_rivals else None
        n = self.copy(deliverability=True, reliability_commitment=cautious)
        assert n.optimize(**self.system.solving) == ("ok", "optimal")
        return n

    @cached_property
    def rolled(self):
        return self.roll(self.by_step(), self.outages())

    def roll(self, actuals, outages, n=None):
        margin = self.one_of([0, 1], "margin")
        rolling = RollingDispatch(
            STEP, "8h", start_up_time=STEP, outages=outages, margin=margin, intraday=self.intraday
        )
        return fo.simulate_real_time(self.cleared if n is None else n, actuals, real_time=rolling)

    @cached_property
    def at_once(self):
        """The actuals, and errors beyond all levels, so that load is lost."""
        actuals, exact = self.system.actuals, {"solver_options": {"mip_rel_gap": 0}}
        return fo.simulate_real_time(self.cleared, [actuals, actuals * 0.1, actuals * 1.3], **exact)

    @cached_property
    def settlement(self):
        return fo.settle(self.cleared, self.rolled)
