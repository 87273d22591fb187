"""Seeded random systems that mix every feature, each of which can be written in two ways."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa

import pypsa_flexoptions as fo

DAYS, PER_DAY = 3, 3
PROBABILITIES = [0.25, 0.5, 0.25]
LOST_LOAD = 20_000  # so dear that no start is ever worth avoiding by shedding load
FEATURES = (
    *("battery", "reservoir", "hydrogen", "ramps", "commitment", "tie", "cap", "budget"),
    *("load_buys", "shedding", "weightings", "grid"),
)


@dataclass
class Drawn:
    n: pypsa.Network
    features: set
    settings: dict
    actuals: pd.DataFrame
    linearized: bool

    def compare(self, designs, **keywords):
        keywords = {"actuals": self.actuals, "look_ahead": 24 * DAYS, **keywords}
        exact = {"solver_options": {"mip_rel_gap": 0}, "workers": 1, "progress": False}
        return fo.compare(
            self.n, designs, linearized_unit_commitment=self.linearized, **exact, **keywords
        )

    @property
    def solving(self):
        return {
            "linearized_unit_commitment": self.linearized,
            "include_objective_constant": False,
            "solver_options": {"mip_rel_gap": 0, "output_flag": False},
        }


def draw(seed, *, without=(), error=1.0, respelt=False, **settings):
    """Oil at every bus makes any day feasible. `respelt` writes the same system another way."""
    rng = np.random.default_rng(seed)
    features = {name for name in FEATURES if rng.random() < 0.6} - set(without)
    n, count = pypsa.Network(), DAYS * PER_DAY
    n.set_snapshots(pd.date_range("2030-01-01", periods=count, freq="8h"))
    n.snapshot_weightings.loc[:, :] = 8.0
    if "weightings" in features:
        n.snapshot_weightings["objective"] = rng.uniform(4, 16, count)

    def series(low, high):
        return pd.Series(rng.uniform(low, high, count), n.snapshots)

    def call(name):
        return name[::-1].title() + " / é" if respelt else name

    buses = [call(name) for name in ("north", "south", "east")[: 3 if "grid" in features else 1]]

    def somewhere():
        return buses[rng.integers(len(buses))]

    n.add("Bus", buses, carrier="AC")
    n.add("Carrier", ["AC", "wind", "solar", "gas", "oil", "water"])
    n.add("Carrier", "coal", co2_emissions=0.35)
    for i, bus in enumerate(buses):
        n.add("Load", bus, bus=bus, p_set=series(150, 330) / len(buses))
        n.add(
            "Generator",
            call(f"oil {i}"),
            bus=bus,
            carrier="oil",
            p_nom=600,
            marginal_cost=series(150, 200),
        )
        if len(buses) > 1:
            n.add(
                "Line",
                bus,
                bus0=bus,
                bus1=buses[i - 1],
                x=rng.uniform(0.1, 0.3),
                s_nom=rng.uniform(30, 90),
            )
        if "shedding" in features:
            name = f"x{i}" if respelt else f"{bus} load shedding"
            n.add("Generator", name, bus=bus, p_nom=1e5, marginal_cost=LOST_LOAD)
    if "tie" in features and len(buses) > 1:
        n.add("Link", call("tie"), bus0=buses[0], bus1=buses[2], p_nom=30, efficiency=0.95)

    farm, forecast = call("farm"), series(0.2, 0.7)
    n.add(
        "Generator",
        farm,
        bus=somewhere(),
        carrier="wind",
        p_nom=200,
        p_max_pu=forecast,
        marginal_cost=0.5,
    )
    n.add(
        "Generator",
        call("roofs"),
        bus=somewhere(),
        carrier="solar",
        p_nom=40,
        p_max_pu=series(0, 1),
    )
    feed_in = series(0, 10)
    written = {"p_set": feed_in, "sign": 1} if respelt else {"p_set": -feed_in}
    n.add("Load", call("feed-in"), bus=somewhere(), **written)

    _add_plants(n, rng, features, series, somewhere, call, respelt)
    _add_storage(n, rng, features, series, somewhere, call)
    if respelt:
        n.add("Generator", "retired", bus=buses[0], p_nom=99, active=False)
        n.add("StorageUnit", "planned", bus=buses[0], p_nom=99, active=False)
        n.add("Store", "unbuilt", bus=buses[0], e_nom=99, e_initial=99, active=False)

    def around(mean, width):
        return pd.DataFrame({level: mean + level * width * error for level in (-1, 0, 1)})

    triggers = {farm: around(200 * forecast, series(10, 40))}
    actuals = {farm: 200 * forecast + series(-40, 40) * error}
    if "load_buys" in features:
        mean = n.loads_t.p_set[buses[0]] * rng.uniform(0.9, 1.1)  # its forecast is biased
        triggers[buses[0]] = around(mean, series(2, 10))
        actuals[buses[0]] = mean + series(-10, 10) * error
    settings = {"triggers": triggers, "probabilities": PROBABILITIES, "sellers": "all", **settings}
    if "shedding" not in features:
        settings["scarcity_up"] = LOST_LOAD
    fo.add_flexibility_options(n, **settings)
    return Drawn(n, features, settings, pd.DataFrame(actuals), bool(rng.random() < 0.6))


def _add_plants(n, rng, features, series, somewhere, call, respelt):
    limits = {}
    if "ramps" in features:
        limits |= {"ramp_limit_up": rng.uniform(0.1, 0.3), "ramp_limit_down": 1.0}
    coal = {
        "bus": somewhere(),
        "carrier": "coal",
        "efficiency": 0.4,
        "marginal_cost": series(15, 30),
    }
    n.add("Generator", call("coal"), p_nom=120, **coal, **limits)
    if "cap" in features:
        allowed = rng.uniform(0.3, 0.9) * 120 * 8 * len(n.snapshots) * 0.35 / 0.4
        n.add(
            "GlobalConstraint",
            call("co2"),
            carrier_attribute="co2_emissions",
            sense="<=",
            constant=allowed,
        )
    if "commitment" in features:
        costs = {"start_up_cost": rng.uniform(500, 5000), "stand_by_cost": rng.uniform(50, 400)}
        times = {"min_up_time": 2, "min_down_time": int(rng.integers(3)), "up_time_before": 0}
        unit = {
            "bus": somewhere(),
            "carrier": "gas",
            "p_nom": 60,
            "p_min_pu": 0.3,
            "committable": True,
        }
        n.add(
            "Generator",
            call("steam"),
            marginal_cost=series(30, 45),
            down_time_before=2,
            **unit,
            **costs,
            **times,
        )
    if "budget" in features:
        unit = {"bus": somewhere(), "p_nom": 30, "marginal_cost": series(2, 12)}
        n.add("Generator", call("biomass"), e_sum_max=rng.uniform(400, 1600), **unit)

    bus, cost = somewhere(), series(90, 120)
    for part, size in enumerate([15, 25] if respelt else [40]):
        n.add(
            "Generator",
            call(f"engines {part}"),
            bus=bus,
            carrier="gas",
            p_nom=size,
            marginal_cost=cost,
        )

    # A turbine of 50% efficiency, which pays for its gas and for 0.2 t of CO2 in each MWh of it.
    bus, gas, co2 = somewhere(), series(18, 32), rng.uniform(0, 50)
    if respelt:
        n.add("Bus", ["fuel", "air"], carrier=["gas", "co2"])
        n.add("Generator", "well", bus="fuel", carrier="gas", p_nom=1000, marginal_cost=gas)
        n.add("Store", "air", bus="air", e_nom=1e7, marginal_cost=-co2)
        n.add(
            "Link",
            "turbine",
            bus0="fuel",
            bus1=bus,
            bus2="air",
            p_nom=140,
            efficiency=0.5,
            efficiency2=0.2,
        )
    else:
        n.add(
            "Generator",
            "turbine",
            bus=bus,
            carrier="gas",
            p_nom=70,
            marginal_cost=(gas + 0.2 * co2) / 0.5,
        )


def _add_storage(n, rng, features, series, somewhere, call):
    def start(cyclic, initial, size):
        return {cyclic: True} if rng.random() < 0.6 else {initial: rng.uniform(0, size)}

    unit = ("cyclic_state_of_charge", "state_of_charge_initial")
    if "battery" in features:
        losses = {
            "efficiency_store": 0.9,
            "efficiency_dispatch": 0.95,
            "standing_loss": rng.choice([0, 0.002]),
        }
        n.add(
            "StorageUnit",
            call("battery"),
            bus=somewhere(),
            p_nom=30,
            max_hours=10,
            marginal_cost=series(0, 1),
            **losses,
            **start(*unit, 300),
        )
    if "reservoir" in features:
        dam = {
            "p_min_pu": 0,
            "efficiency_store": 0,
            "inflow": series(0, 40),
            "spill_cost": rng.choice([0, 1]),
        }
        n.add(
            "StorageUnit",
            call("dam"),
            bus=somewhere(),
            carrier="water",
            p_nom=35,
            max_hours=20,
            marginal_cost=series(0, 1),
            **dam,
            **start(*unit, 700),
        )
    if "hydrogen" in features:
        bus, cavern = somewhere(), call("cavern")
        n.add("Bus", cavern, carrier="H2")
        n.add("Store", cavern, bus=cavern, e_nom=500, **start("e_cyclic", "e_initial", 500))
        n.add("Link", call("electrolyser"), bus0=bus, bus1=cavern, p_nom=25, efficiency=0.75)
        n.add(
            "Link",
            call("fuel cell"),
            bus0=cavern,
            bus1=bus,
            p_nom=30,
            efficiency=0.6,
            marginal_cost=series(0, 1),
        )
