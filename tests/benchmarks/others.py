"""RTS-GMLC beside tools that others wrote: PLEXOS's published solution, and Prescient."""

import os
import subprocess
import tempfile
import time
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd

import pypsa_flexoptions as fo
from tests.benchmarks.measure import HIGHS, apart, ratio, timed
from tests.data import data_folder


def energy_only(start, days, **keywords):
    """With the data's own forecasts and no error, so that no product is needed."""
    n = fo.examples.rts_gmlc(None, start, days, cost_curves=True, **keywords)
    forecast = pd.concat([n.generators_t.p_max_pu * n.generators["p_nom"], n.loads_t.p_set], axis=1)
    buyers = [*n.generators_t["actual"], *n.loads_t["actual"]]
    triggers = {name: pd.DataFrame({1: forecast[name], 2: forecast[name]}) for name in buyers}
    fo.add_imbalance_reserves(n, triggers=triggers, virtual_bidder=False)
    return n


def costs(n, output, status):
    """Of running and of starts, on the network's curves. The first hour has no starts."""
    units, running = n.generators[n.generators["committable"]], 0.0
    for name, unit in units.iterrows():
        share, slope = (
            n.c.generators.piecewise["marginal_cost"][name]
            .dropna()[["p_pu", "marginal_cost"]]
            .T.to_numpy()
        )
        edges = share * unit["p_nom"]
        running += np.interp(
            output[name], edges, np.r_[0, (np.diff(edges) * slope[1:]).cumsum()]
        ).sum()
    starts = status[units.index].round().diff().clip(lower=0).sum()
    return (
        running + status[units.index].sum() @ units["stand_by_cost"],
        starts @ units["start_up_cost"],
        starts.sum(),
    )


def fortnight():
    folder = data_folder() / "rts-gmlc-plexos"
    theirs = {f.stem: pd.read_csv(f, index_col=0, parse_dates=True) for f in folder.glob("*.csv")}
    n = energy_only("2020-07-05", 15, reserves=["spinning", "regulation", "flexibility"])
    for component in ("Generator", "StorageUnit"):  # the solar tower and the battery
        n.remove(component, n.c[component].static.index.difference(theirs["generation"].columns))
    gaps, options = [], HIGHS | {"mip_rel_gap": 0.005, "time_limit": 60}
    for day in range(14):  # each with a day's look-ahead, as the data's settings say
        window = n.snapshots[24 * day : 24 * day + 48]
        n.optimize(window, solver_options=options, progress=False)
        gaps.append(fo.results(n, window).gap)
        print(f"  day {day + 1}: gap {gaps[-1]:.2%}", flush=True)
    hours, table = n.snapshots[: 14 * 24], {}
    for who, output, status, prices in (
        ("PLEXOS", theirs["generation"], theirs["commitment"], theirs["price"]),
        (
            "ours",
            n.generators_t.p.loc[hours],
            n.generators_t.status.loc[hours],
            n.buses_t.marginal_price.loc[hours],
        ),
    ):
        running, starting, starts = costs(n, output, status)
        figures = {"running, $k": running / 1e3, "starts, $k": starting / 1e3, "starts": starts}
        figures |= {
            "mean price": prices.mean().mean(),
            "median price": prices.mean(axis=1).median(),
            "hours above 200": (prices.mean(axis=1) > 200).sum(),
        }
        table[who] = figures | dict(output.sum().groupby(n.generators["carrier"]).sum() / 1e3)
    alike = theirs["price"].mean(axis=1).corr(n.buses_t.marginal_price.mean(axis=1), "spearman")
    return {
        "table": pd.DataFrame(table),
        "stated": theirs["cost"].sum().sum(),
        "gap": max(gaps),
        "alike": alike,
    }


def plexos():
    found = apart(fortnight)
    print(found.table.round(2).to_string())
    print(
        f"  PLEXOS states {found.stated:,.0f}; our largest gap is {found.gap:.2%}; hourly prices' "
        f"ranks correlate by {found.alike:.2f}"
    )


def our_day(day):
    with timed(time.perf_counter) as whole:
        n = energy_only(day, 2)
        n.set_snapshots(n.snapshots[:36])
        n.optimize(solver_options=HIGHS | {"mip_rel_gap": 0.01}, progress=False)
        rolling, actuals = (
            fo.RollingDispatch("15min", "45min"),
            fo.examples.rts_gmlc_actuals(None, day, 1),
        )
        rt = fo.simulate_real_time(
            n, actuals, snapshots=n.snapshots[:24], real_time=rolling, solver_options=HIGHS
        )
    status = rt.series("Generator", "status")
    energy = {
        "Demand": rt.series("Load", "p"),
        "Load shedding": rt.unserved,
        "Renewables curtailment": rt.curtailed,
    }
    figures = {name: table.sum().sum() / 4 for name, table in energy.items()}
    figures["Starts"] = (
        rt.series("Generator", "start_up").sum() @ n.generators["start_up_cost"][status.columns]
    )
    return {"seconds": whole.seconds, "cost": rt.expected_cost, "figures": figures}


def prescient(day="2020-07-10"):
    """PRESCIENT_PYTHON names the Python of an environment that has it."""
    data = resources.files("dispatches_data.packages.rts_gmlc")
    script = Path(__file__).with_name("prescient_day.py")
    with tempfile.TemporaryDirectory() as scratch, timed(time.perf_counter) as theirs:
        command = [os.environ["PRESCIENT_PYTHON"], script, str(data), scratch, day, "15"]
        subprocess.run(command, check=True, capture_output=True, timeout=3600)
        summary = pd.read_csv(Path(scratch) / "out" / "daily_summary.csv").iloc[0]
    ours = apart(our_day, day)
    ratio("Prescient and ours, by the clock", theirs.seconds, ours.seconds, "at least 20x")
    print(
        f"  cost: {summary['Fixed costs'] + summary['Generation costs']:,.0f} and {ours.cost:,.0f}"
    )
    for name, value in ours.figures.items():
        print(f"  {name}: {summary.get(name, np.nan):,.1f} and {value:,.1f}")
