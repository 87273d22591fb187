"""Small markets, hand-made and random, and the checks that every solved one must pass."""

import numpy as np
import pandas as pd
import pypsa
import pytest
import xarray as xr

from pypsa_flexoptions import (
    add_flexibility_options,
    audit,
    results,
    settle,
    simulate_real_time,
)
from tests.reference.stochastic import Farm, Line, Plant, System

WIND = [50, 100, 150]


def near(expected):
    """Equal but for a solver's rounding."""
    expected = np.asarray(expected, float)
    return pytest.approx(expected if expected.ndim else float(expected), rel=1e-8, abs=1e-5)


def network(load=200, snapshots=1, wind_at="bus"):
    """A load at "bus", and a 150 MW wind farm with a forecast of 100 MW."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=snapshots, freq="h"))
    n.add("Bus", sorted({"bus", wind_at}))
    n.add("Load", "load", bus="bus", p_set=load if np.isscalar(load) else series(n, load))
    n.add("Generator", "wind", bus=wind_at, p_nom=150, p_max_pu=2 / 3)
    return n


def series(n, values):
    return pd.Series(values, n.snapshots, float)


def by_snapshot(n, *rows):
    return pd.DataFrame(rows, n.snapshots, dtype=float)


def plant(n, name, p_nom, cost, bus="bus", **attrs):
    n.add("Generator", name, bus=bus, p_nom=p_nom, marginal_cost=cost, **attrs)


def solve(n, overloads=False, **keywords):
    """Clear the stored design, and insist on a clean audit."""
    assert n.optimize(include_objective_constant=False, **keywords) == ("ok", "optimal")
    findings = audit(n)
    if overloads:
        findings = findings[findings["check"] != "overload"]
    assert findings.empty, findings
    return results(n)


def clear(n, triggers=None, *, overloads=False, linearized=False, **settings):
    """Clear options, by default for wind of 50, 100 or 150 MW."""
    if "triggers_pu" not in settings:
        settings["triggers"] = {"wind": WIND} if triggers is None else triggers
    add_flexibility_options(n, **settings)
    return solve(n, overloads, linearized_unit_commitment=linearized)


def play_out(n, actuals=None):
    """Real time and its settlement, which must sum to zero and leave options to their holders."""
    rt = simulate_real_time(n, actuals)
    assert (found := rt.audit()).empty, found.to_string()
    settlement = settle(n, rt)
    ledger = settlement.ledger
    assert ledger.groupby(["case", "snapshot"])["amount"].sum().to_numpy() == near(0)
    options = (ledger["component"] == "Operator") & ledger["item"].str.startswith("option")
    assert np.abs(ledger.loc[options, "amount"].to_numpy()).max(initial=0) < 1e-6
    return rt, settlement


def paid(settlement, name, item):
    """By case: what `name` receives under `item`, over all snapshots."""
    ledger = settlement.ledger
    own = ledger["amount"].where((ledger["name"] == name) & (ledger["item"] == item), 0)
    return own.groupby(ledger["case"], sort=False).sum().to_numpy()


def tiers(table, name, direction):
    """Snapshots x tiers, or the tiers alone for a single snapshot."""
    values = table[name][direction].to_numpy()
    return values[0] if len(values) == 1 else values


def random_systems(rng, count, levels, buses=1, alike=False):
    """Hours that differ in all but their grid. With `alike`, farms share their scarcity costs."""
    ring = [(bus, (bus + 1) % buses) for bus in range(buses)] + [(0, buses // 2)]
    lines = [Line(*ends, rng.uniform(0.05, 0.3), rng.uniform(5, 40)) for ends in ring if buses > 1]
    plant_buses = [*range(buses), *rng.integers(buses, size=3)]
    ramps = rng.uniform(3, 60, len(plant_buses))
    farm_buses = rng.integers(buses, size=3)
    systems = []
    for _ in range(count):
        load = rng.uniform(30, 300, buses) / buses
        plants = []
        for number, (bus, ramp) in enumerate(zip(plant_buses, ramps, strict=True)):
            cost = rng.uniform(15, 90)
            most = load[bus] + 1 if number < buses else rng.uniform(10, 60)
            least = rng.choice([0, 0.1 * min(load[bus], most)])
            strikes = cost * rng.uniform(1, 2), cost * rng.uniform(0, 1)
            plants.append(Plant(bus, least, most, cost, *strikes, ramp))
        farms = []
        for bus in farm_buses:
            cost = rng.choice([0, rng.uniform(0, 10)])
            triggers = np.sort(rng.uniform(-10, 90, levels)).clip(min=0)
            scarcity = rng.choice([2000, 300]), cost - rng.choice([0, 8])
            if alike and farms:
                scarcity = farms[0].scarcity_up, farms[0].scarcity_down
                cost += max(scarcity[1], 0)
            farms.append(Farm(bus, triggers, cost, *scarcity))
        systems.append(System(load, plants, farms, lines))
    return systems


def as_network(systems):
    """A plain network with a snapshot for each system, and the settings of its design."""
    n, first = pypsa.Network(), systems[0]
    n.set_snapshots(range(len(systems)))
    buses = [f"bus {i}" for i in range(len(first.load))]
    plants = [f"plant {i}" for i in range(len(first.plants))]
    farms = [f"farm {i}" for i in range(len(first.farms))]

    def table(kind, attr):
        values = [[getattr(x, attr) for x in getattr(system, kind)] for system in systems]
        return pd.DataFrame(values, n.snapshots, plants if kind == "plants" else farms, float)

    n.add("Bus", buses)
    n.add("Load", buses, bus=buses, p_set=pd.DataFrame([s.load for s in systems], columns=buses))
    for i, line in enumerate(first.lines):
        ends = {"bus0": buses[line.start], "bus1": buses[line.end]}
        n.add("Line", f"line {i}", **ends, x=line.reactance, s_nom=line.limit)
    n.add(
        "Generator",
        plants,
        bus=[buses[x.bus] for x in first.plants],
        p_nom=400,
        p_min_pu=table("plants", "least") / 400,
        p_max_pu=table("plants", "most") / 400,
        marginal_cost=table("plants", "cost"),
    )
    n.add(
        "Generator",
        farms,
        bus=[buses[x.bus] for x in first.farms],
        p_nom=100,
        p_max_pu=0.3,
        marginal_cost=table("farms", "cost"),
    )
    levels = np.array([[farm.levels for farm in system.farms] for system in systems])
    coords = {"snapshot": n.snapshots, "name": farms, "level": 1 + np.arange(levels.shape[-1])}
    return n, {
        "triggers": xr.DataArray(levels, coords, tuple(coords)),
        "sellers": plants,
        **{attr: table("plants", attr) for attr in ("strike_up", "strike_down", "ramp")},
        **{attr: table("farms", attr) for attr in ("scarcity_up", "scarcity_down")},
    }


def random_market(seed, levels, count=40, buses=1, alike=False):
    rng = np.random.default_rng(seed)
    systems = random_systems(rng, count, levels, buses, alike)
    n, settings = as_network(systems)
    return systems, n, {**settings, "probabilities": rng.dirichlet(np.full(levels, 3.0))}


def fuelled_turbine(n, supply=1000):
    """A plant as a link: (20 for fuel + 1) / 0.5 = 42 per MWh of electricity."""
    n.add("Bus", "fuel", carrier="gas")
    plant(n, "well", supply, 20, bus="fuel", carrier="gas")
    n.add("Link", "turbine", bus0="fuel", bus1="bus", p_nom=600, efficiency=0.5, marginal_cost=1)
