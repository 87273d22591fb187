"""Seeded random systems that mix every feature, each of which can be written in several ways.

A cost or a limit is left at PyPSA's default as often as it is set, for that is how networks come.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa

import pypsa_flexoptions as fo

DAYS, PER_DAY = 3, 3
STEP = "4h"  # it divides every snapshot
PROBABILITIES = [0.25, 0.5, 0.25]
LOST_LOAD = 20_000  # so dear that no start is ever worth avoiding by shedding load
WITH_RIVALS = 2000  # systems from this seed on try the rival designs, and reserves from storage
FEATURES = {  # and how often a system has each
    **dict.fromkeys(("battery", "reservoir", "ramps", "cap", "budget", "load_buys"), 0.5),
    **dict.fromkeys(("hydrogen", "cars", "heat", "island", "tie", "weightings", "unequal"), 0.35),
    **dict.fromkeys(("grid", "shedding", "reserves", "fast_start", "all_sell"), 0.5),
    "commitment": 0.7,
    "error": 0.8,
    "backup": 0.7,  # oil at every bus, which makes any day feasible
}
AS_WORKFLOWS = 3000  # systems from this seed on have these habits too, and try every design
HABITS = {
    "like_eur": 0.5,  # plants are links, with unlimited fuel and air; load is shed in kW
    "boiler": 0.5,  # a boiler and a solar collector stand beside the heat pump
    "endless_dam": 0.3,
    "won": 0.2,  # costs are a thousand times as large
}
AS_EUROPE = 5000  # systems from this seed on try bidding zones, balancing capacity and notices
UNLIMITED = ("number", "infinite", "free")
_MONEY = ("marginal_cost", "start_up_cost", "shut_down_cost", "stand_by_cost", "spill_cost")


@dataclass
class Drawn:
    n: pypsa.Network
    features: set
    settings: dict
    actuals: pd.DataFrame
    linearized: bool
    money: float  # what a dollar is in its costs

    def compare(self, designs, **keywords):
        designs = [self.in_its_money(design) for design in designs]
        keywords = {"actuals": self.actuals, "look_ahead": 24 * DAYS, **keywords}
        exact = {"solver_options": {"mip_rel_gap": 0}, "workers": 1, "progress": False}
        return fo.compare(
            self.n, designs, linearized_unit_commitment=self.linearized, **exact, **keywords
        )

    def in_its_money(self, design):
        """The design, whose own settings are in dollars."""
        design = fo.MarketDesign(design) if isinstance(design, str) else design
        dollars = design.settings | ({"strike_margin": 10} if design.kind == "call_options" else {})
        in_money = dollars.keys() & {"strike_margin", "strike_up", "scarcity_up"}
        own = dollars | {name: dollars[name] * self.money for name in in_money}
        return fo.MarketDesign(design.product, design.name, **own)

    @property
    def solving(self):
        return {
            "linearized_unit_commitment": self.linearized,
            "include_objective_constant": False,
            "solver_options": {"mip_rel_gap": 0, "output_flag": False},
        }


def draw(seed, *, respelt=False, unlimited=0, idle_limits=False, money=1):
    """The keywords write the same system another way.

    `respelt` swaps generators and links, and more. `unlimited` moves on so many places in
    `UNLIMITED`, `idle_limits` adds limits that cannot bind and tiny components, and `money`
    multiplies every cost.
    """
    return _Draw(seed, respelt, unlimited, idle_limits, money).drawn()


class _Draw:
    def __init__(self, seed, respelt, unlimited, idle_limits, money):
        self.rng, self.respelt, self.n = np.random.default_rng(seed), respelt, pypsa.Network()
        self.has_rivals, self.has_habits = seed >= WITH_RIVALS, seed >= AS_WORKFLOWS
        self.is_european = seed >= AS_EUROPE
        self.has = {name for name, share in FEATURES.items() if self.rng.random() < share}
        self.has |= {"grid"} if self.is_european and seed % 4 else set()
        self.has -= set() if "commitment" in self.has else {"fast_start"}
        if self.has_habits:
            self.has |= {name for name, share in HABITS.items() if self.rng.random() < share}
        self.as_links = "all_sell" in self.has and respelt != ("like_eur" in self.has)
        self.no_limit, self.idle_limits = UNLIMITED[(seed + unlimited) % 3], idle_limits
        self.money = money * (1000 if "won" in self.has else 1)
        day = [4, 12, 8] if "unequal" in self.has else [8, 8, 8]
        hours = np.concatenate([self.rng.permutation(day) for _ in range(DAYS)]).astype(float)
        self.n.set_snapshots(pd.Timestamp("2030") + pd.to_timedelta(hours.cumsum() - hours, "h"))
        self.n.snapshot_weightings = self.n.snapshot_weightings.mul(hours, axis=0)
        if "weightings" in self.has:
            self.n.snapshot_weightings["objective"] = self.series(4, 16)
        names = ("north", "south", "east")[: 3 if "grid" in self.has else 1]
        self.buses, self.rows = [self.call(name) for name in names], {}

    def drawn(self):
        self.add_grid()
        forecast = self.add_weather()
        self.add_plants()
        self.add_turbine()
        self.add_storage()
        self.add_other_carriers()
        if self.respelt:
            self.add("Generator", "retired", bus=self.buses[0], p_nom=99, active=False)
            self.add("StorageUnit", "planned", bus=self.buses[0], p_nom=99, active=False)
            self.add("Store", "unbuilt", bus=self.buses[0], e_nom=99, e_initial=99, active=False)
        if self.idle_limits:
            self.add_idle_limits()
        self.write()
        if self.is_european:
            self.add_zones_and_notices()
        settings, actuals = self.market(forecast)
        fo.add_flexibility_options(self.n, **settings)
        return Drawn(self.n, self.has, settings, actuals, bool(self.rng.random() < 0.5), self.money)

    def series(self, low, high):
        return pd.Series(self.rng.uniform(low, high, len(self.n.snapshots)), self.n.snapshots)

    def call(self, name):
        return name[::-1].title() + " / é" if self.respelt else name

    def somewhere(self):
        return self.buses[self.rng.integers(len(self.buses))]

    def maybe(self, **attrs):
        """Each of these attributes, or its default."""
        return {attr: value for attr, value in attrs.items() if self.rng.random() < 0.5}

    def add(self, component, name, **attrs):
        costs = {attr: attrs[attr] * self.money for attr in _MONEY if attr in attrs}
        self.rows.setdefault(component, {})[name] = attrs | costs

    def plenty(self, nominal, enough):
        """A capacity that never binds."""
        if not self.has_habits:
            return {nominal: enough}
        if self.no_limit == "free":
            return {f"{nominal}_extendable": True}
        return {nominal: np.inf if self.no_limit == "infinite" else 999_999_999}

    def add_zones_and_notices(self):
        count = self.rng.integers(1, 4)
        zones = {bus: f"zone {min(i, count - 1)}" for i, bus in enumerate(self.buses)}
        self.n.buses["zone"] = pd.Series(zones | {self.call("isle"): "isle"})
        hours = self.rng.choice([0, 4, 8], 3)
        slow = dict(zip(map(self.call, ("steam", "combined cycle", "diesel")), hours, strict=True))
        for units in (self.n.generators, self.n.links):
            units["notice"] = pd.Series(slow, dtype=float).reindex(units.index)

    def add_idle_limits(self):
        is_timed = "reserves" in self.has or self.is_european  # a response time makes a ramp bind
        for name, plant in self.rows["Generator"].items():
            if "engines" in name and not is_timed:
                plant |= {"ramp_limit_up": 1.0, "ramp_limit_down": 1.0}
        self.add("Generator", "tiny", bus=self.buses[0], carrier="gas", p_nom=1e-7)
        for bus in {"homes", "fuel"} & self.rows["Bus"].keys():
            self.add("Generator", f"tiny at {bus}", bus=bus, p_nom=1e-7)

    def write(self):
        """With one call for each component, which is much quicker than one for each row."""
        for component, rows in self.rows.items():
            defaults = self.n.c[component].defaults["default"]
            static = {
                attr: [
                    defaults.get(attr, "" if attr.startswith("bus") else 1.0)
                    if isinstance(value := row.get(attr, pd.Series()), pd.Series)
                    else value
                    for row in rows.values()
                ]
                for attr in sorted({attr for row in rows.values() for attr in row})
            }
            self.n.add(component, list(rows), **static)
            for name, row in rows.items():
                for attr in (attr for attr in row if isinstance(row[attr], pd.Series)):
                    self.n.c[component].dynamic[attr][name] = row[attr]

    def add_grid(self):
        for carrier in ("AC", "wind", "solar", "gas", "oil", "water", "coal"):
            self.add("Carrier", carrier, co2_emissions=0.35 * (carrier == "coal"))
        island = [self.call("isle")] if "island" in self.has else []
        for i, bus in enumerate(self.buses + island):
            self.add("Bus", bus, carrier="AC")
            self.add("Load", bus, bus=bus, p_set=self.series(150, 330) / len(self.buses))
            cost, size = self.series(150, 200), 600 if "backup" in self.has else 20
            oil = {"bus": bus, "carrier": "oil", "marginal_cost": cost}
            self.add(
                "Generator", self.call(f"oil {i}"), p_nom=600 if bus in island else size, **oil
            )
            if len(self.buses) > 1 and bus not in island:
                line = {"x": self.rng.uniform(0.1, 0.3), "s_nom": self.rng.uniform(30, 90)}
                self.add("Line", bus, bus0=bus, bus1=self.buses[i - 1], **line)
            if "shedding" in self.has:
                name = f"x{i}" if self.respelt else f"{bus} load shedding"
                shedding = {"marginal_cost": LOST_LOAD, **self.plenty("p_nom", 1e5)}
                if "like_eur" in self.has and not self.respelt:
                    shedding |= {"carrier": "load", "sign": 1e-3, "marginal_cost": LOST_LOAD / 1e3}
                self.add("Generator", name, bus=bus, **shedding)
        for bus in island:
            unit = {"committable": True, "p_min_pu": 0.2, "stand_by_cost": 300}
            self.add("Generator", self.call("diesel"), bus=bus, p_nom=400, marginal_cost=60, **unit)
        if "tie" in self.has and len(self.buses) > 1:
            ends = {"bus0": self.buses[0], "bus1": self.buses[2]}
            self.add("Link", self.call("tie"), p_nom=30, **ends, **self.maybe(efficiency=0.95))

    def add_weather(self):
        forecast = self.series(0.2, 0.7)
        farm = {"carrier": "wind", "p_nom": 200, "p_max_pu": forecast}
        farm |= self.maybe(marginal_cost=0.5)
        self.add("Generator", self.call("farm"), bus=self.somewhere(), **farm)
        roofs = {"carrier": "solar", "p_nom": 40, "p_max_pu": self.series(0, 1)}
        self.add("Generator", self.call("roofs"), bus=self.somewhere(), **roofs)
        feed_in = self.series(0, 10)
        written = {"p_set": feed_in, "sign": 1} if self.respelt else {"p_set": -feed_in}
        self.add("Load", self.call("feed-in"), bus=self.somewhere(), **written)
        return 200 * forecast

    def add_plants(self):
        rng, series = self.rng, self.series
        coal = {"carrier": "coal", "efficiency": 0.4, "marginal_cost": series(15, 30)}
        if "ramps" in self.has:
            coal |= {"ramp_limit_up": rng.uniform(0.1, 0.3), "ramp_limit_down": 1.0}
            coal |= self.maybe(ramp_limit_down=rng.uniform(0.2, 0.5))
        self.add("Generator", self.call("coal"), bus=self.somewhere(), p_nom=120, **coal)
        if "cap" in self.has:
            allowed = rng.uniform(0.3, 0.9) * 120 * 24 * DAYS * 0.35 / 0.4
            cap = {"carrier_attribute": "co2_emissions", "sense": "<=", "constant": allowed}
            self.add("GlobalConstraint", self.call("co2"), **cap)
        for name in ("steam", "combined cycle") if "commitment" in self.has else ():
            unit = self.maybe(
                start_up_cost=rng.uniform(500, 5000),
                shut_down_cost=rng.uniform(100, 1000),
                stand_by_cost=rng.uniform(50, 400),
                min_up_time=int(rng.integers(1, 4)),
                min_down_time=int(rng.integers(1, 4)),
                p_min_pu=0.3,
            )
            if self.has_habits:  # without it, how much of a unit stands by can be a tie
                unit["stand_by_cost"] = self.series(50, 400)
            if rng.random() < 0.5:
                unit |= {"up_time_before": 0, "down_time_before": int(rng.integers(1, 4))}
            if "ramps" in self.has and rng.random() < 0.5:
                unit |= {"ramp_limit_up": 0.4, "ramp_limit_down": 0.5}
                unit |= self.maybe(ramp_limit_start_up=0.4, ramp_limit_shut_down=0.5)
            unit |= {"carrier": "gas", "committable": True, "marginal_cost": series(30, 70)}
            bus = self.somewhere()
            if self.has_habits and self.as_links and name == "combined cycle":
                self.add_as_link(self.call(name), bus, unit)
            else:
                self.add("Generator", self.call(name), bus=bus, p_nom=50, **unit)
        if "budget" in self.has:
            unit = {"e_sum_max": rng.uniform(400, 1600), "carrier": "gas"}
            unit |= self.maybe(marginal_cost=series(2, 12), p_min_pu=0.1)
            self.add("Generator", self.call("biomass"), bus=self.somewhere(), p_nom=30, **unit)
        engines = {"bus": self.somewhere(), "carrier": "gas", "marginal_cost": series(90, 120)}
        for part, size in enumerate([15, 25] if self.respelt else [40]):
            self.add("Generator", self.call(f"engines {part}"), p_nom=size, **engines)

    def add_as_link(self, name, bus, unit):
        """A plant of 50 MW and 50% efficiency, with a supply of fuel of its own."""
        fuel, cost = f"{name} fuel", unit.pop("marginal_cost") / 2
        self.add("Bus", fuel, carrier="gas")
        self.add("Generator", fuel, bus=fuel, marginal_cost=cost, **self.plenty("p_nom", 1000))
        self.add("Link", name, bus0=fuel, bus1=bus, p_nom=100, efficiency=0.5, **unit)

    def add_turbine(self):
        """Of 50% efficiency, which pays for its gas and for 0.2 t of CO2 in each MWh of it."""
        bus, gas, co2 = self.somewhere(), self.series(18, 32), self.rng.uniform(0, 50)
        if self.as_links:
            self.add("Bus", "fuel", carrier="gas")
            self.add("Bus", "air", carrier="co2")
            self.add(
                "Generator", "well", bus="fuel", marginal_cost=gas, **self.plenty("p_nom", 1000)
            )
            self.add("Store", "air", bus="air", marginal_cost=-co2, **self.plenty("e_nom", 1e7))
            ends = {"bus0": "fuel", "bus1": bus, "bus2": "air"}
            self.add("Link", "turbine", p_nom=140, efficiency=0.5, efficiency2=0.2, **ends)
        else:
            cost = (gas + 0.2 * co2) / 0.5
            self.add("Generator", "turbine", bus=bus, carrier="oil", p_nom=70, marginal_cost=cost)

    def start(self, cyclic, initial, size):
        return {cyclic: True} if self.rng.random() < 0.5 else {initial: self.rng.uniform(0, size)}

    def add_storage(self):
        level = ("cyclic_state_of_charge", "state_of_charge_initial")
        if "battery" in self.has:
            hours = self.rng.choice([2, 10])
            unit = self.maybe(
                efficiency_store=0.9,
                efficiency_dispatch=0.95,
                standing_loss=0.002,
                marginal_cost=self.series(0, 1),
            )
            unit |= {"p_nom": 30, "max_hours": hours, **self.start(*level, 30 * hours)}
            self.add("StorageUnit", self.call("battery"), bus=self.somewhere(), **unit)
        if "reservoir" in self.has:
            dam = {"p_min_pu": 0, "efficiency_store": 0, "inflow": self.series(0, 40)}
            dam |= self.maybe(spill_cost=1.0, marginal_cost=self.series(0, 1))
            dam |= {"carrier": "water", "p_nom": 35, "max_hours": 20, **self.start(*level, 700)}
            if "endless_dam" in self.has:
                dam["max_hours"] = 999_999_999 if self.no_limit == "number" else np.inf
            self.add("StorageUnit", self.call("dam"), bus=self.somewhere(), **dam)

    def add_other_carriers(self):
        if "hydrogen" in self.has:
            bus, cavern = self.somewhere(), self.call("cavern")
            self.add("Bus", cavern, carrier="H2")
            self.add(
                "Store", cavern, bus=cavern, e_nom=500, **self.start("e_cyclic", "e_initial", 500)
            )
            self.add(
                "Link", self.call("electrolyser"), bus0=bus, bus1=cavern, p_nom=25, efficiency=0.75
            )
            cell = {"efficiency": 0.6, **self.maybe(marginal_cost=self.series(0, 1))}
            self.add("Link", self.call("fuel cell"), bus0=cavern, bus1=bus, p_nom=30, **cell)
        if "cars" in self.has:  # they must be nearly full before they drive, late on the second day
            cars, due = (
                self.call("cars"),
                1.0 * (np.arange(DAYS * PER_DAY) == self.rng.integers(4, 7)),
            )
            floor, driving = (pd.Series(v, self.n.snapshots) for v in (due, np.roll(due, 1)))
            self.add("Bus", cars, carrier="EV battery")
            self.add("Store", cars, bus=cars, e_nom=200, e_min_pu=0.9 * floor)
            self.add("Load", cars, bus=cars, p_set=12 * driving)
            self.add("Link", self.call("charger"), bus0=self.somewhere(), bus1=cars, p_nom=8)
        if "heat" in self.has:  # nothing stands in for the pump if it fails
            homes = self.call("homes")
            self.add("Bus", homes, carrier="heat")
            self.add("Load", homes, bus=homes, p_set=self.series(10, 30))
            self.add(
                "Link", self.call("pump"), bus0=self.somewhere(), bus1=homes, p_nom=20, efficiency=2
            )
            if "boiler" in self.has:
                sun = {"carrier": "solar thermal", "p_max_pu": self.series(0, 1)}
                self.add("Generator", self.call("collector"), bus=homes, p_nom=3, **sun)
                boiler = {"marginal_cost": self.series(15, 40), **self.plenty("p_nom", 100)}
                self.add("Generator", self.call("boiler"), bus=homes, **boiler)

    def market(self, forecast):
        error, farm = 1.0 * ("error" in self.has), self.call("farm")

        def around(mean, width):
            return pd.DataFrame({level: mean + level * width * error for level in (-1, 0, 1)})

        triggers = {farm: around(forecast, self.series(10, 40))}
        actuals = {farm: forecast + self.series(-40, 40) * error}
        if "load_buys" in self.has:
            load, bias = self.buses[0], 1 + self.rng.uniform(-0.1, 0.1) * error
            mean = self.n.loads_t.p_set[load] * bias
            triggers[load] = around(mean, self.series(2, 10))
            actuals[load] = mean + self.series(-10, 10) * error
        settings = {"triggers": triggers, "probabilities": PROBABILITIES}
        settings["pricing"] = [None, "fixed", "relaxed"][self.rng.integers(3)]
        if "all_sell" in self.has:
            settings["sellers"] = "all"
        if "fast_start" in self.has:
            settings["fast_start"] = self.call("steam")
        if "shedding" not in self.has:
            settings["scarcity_up"] = LOST_LOAD * self.money
        if self.money != 1:
            settings["tie_break"] = 0.01 * self.money
        if "reserves" in self.has:
            plants = {"providers": ["coal", "gas"], "buses": self.buses}
            if self.has_rivals:
                stored = {"battery", "hydrogen"} & self.has if "all_sell" in self.has else set()
                names = [{"hydrogen": "cavern"}.get(name, name) for name in sorted(stored)]
                plants["providers"] += [self.call(name) for name in (*names, "farm", "roofs")]
                plants["duration"] = "2h"
            settings["operating_reserves"] = {
                "up": {"load": 0.2, "response_time": "4h", "price": 300 * self.money, **plants},
                "down": {
                    "requirement": 10,
                    "direction": "down",
                    "price": 50 * self.money,
                    **plants,
                },
            }
        return settings, pd.DataFrame(actuals)
