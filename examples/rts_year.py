"""RTS-GMLC's 2020 under options and their rivals, out of sample. Needs the extra `rts`, or a clone.

    python examples/rts_year.py study
    python examples/rts_year.py study --weeks 4 --variant outages

It tunes the rivals on days of their own, runs the study, and prints its tables. Stop it at any
time: the same command resumes from the folder.
"""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

import pypsa_flexoptions as fo

BIDDER = {"virtual_bidder": True, "virtual_rounds": 4}
LIKE_CAISO = {
    "percentiles": (2.5, 97.5),
    "price_cap": 55,
    "response_time": "30min",
    "deliverable_share": 0.45,
    "backed_share": 0.45,
}
PERCENTILES = [80, 90, 97.5]
# By name: the kind of market, its settings, and the percentiles of reliability commitment to try.
MARKETS = {
    "energy only": ("energy_only", BIDDER, [None]),
    "today's practice": ("energy_only", BIDDER, PERCENTILES),
    "reserves like CAISO's": ("deliverable_reserves", BIDDER | LIKE_CAISO, PERCENTILES),
    "call options": ("call_options", BIDDER, PERCENTILES),
    "deliverable options": ("deliverable_options", {"settlement": "locational"}, [None, 80]),
}
BENCHMARKS = ["stochastic", "perfect_foresight"]
MARGINS = [0.5, 1.0, 1.5]
TUNING_DAYS = [f"2020-{month}-{day}" for month in ("01", "04", "07", "10") for day in (27, 28)]
BY_UNIT = ["p_nom", "ramp_rate", "stand_by_cost", "start_up_cost", "shut_down_cost"]
VARIANTS = {
    "look-ahead-6": {"look_ahead": 6},
    "look-ahead-12": {"look_ahead": 12},
    "outages": {"outages": "sample"},
    "integer": {
        "linearized_unit_commitment": False,
        "solver_options": {"mip_rel_gap": 0.01, "time_limit": 180},
    },
    "ties": {},
    "market-alone": {},
}

parser = ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("clone", nargs="?")
parser.add_argument("folder", type=Path)
parser.add_argument("--weeks", type=int, help="study so many weeks, evenly spread over the year")
parser.add_argument("--variant", choices=VARIANTS, help="change one thing")
parser.add_argument("--designs", nargs="+", choices=[*MARKETS, *BENCHMARKS])
parser.add_argument("--workers", type=int, help="processes; one for each core by default")


def network(clone: str | None, variant: str | None = None) -> pypsa.Network:
    """With linearised commitment, identical units at one bus act as one larger unit."""
    n = fo.examples.rts_gmlc(clone, cost_curves=True, past_only=True, reserves=True)
    if variant not in ("integer", "outages"):  # those happen unit by unit
        units = n.generators[n.generators["committable"]]
        for _, group in units.groupby(["bus", "carrier", "p_min_pu", *BY_UNIT]):
            n.generators.loc[group.index[0], BY_UNIT] *= len(group)
            n.remove("Generator", group.index[1:])
        fo.add_flexibility_options(n, fast_start=["gas ct", "oil ct"])
    if variant == "ties":
        n.generators["stand_by_cost"] += np.random.default_rng(0).random(len(n.generators))
    return n


def design(market: str, percentile: float | None, name: str | None = None) -> fo.MarketDesign:
    kind, settings, _ = MARKETS[market]
    return fo.MarketDesign(kind, name or market, reliability_commitment=percentile, **settings)


def run(
    name: str, n: pypsa.Network, designs: list, days: np.ndarray, margin: float, **changes: Any
) -> Any:
    """The study in the folder `name`. `days` marks the snapshots to study."""
    rolling = fo.RollingDispatch("15min", margin=margin, outages=changes.pop("outages", None))
    how = {"look_ahead": 24, "linearized_unit_commitment": True, "workers": args.workers} | changes
    folder, snapshots = args.folder / name, n.snapshots[days]
    return fo.compare(
        n, designs, actuals, snapshots=snapshots, real_time=rolling, folder=folder, **how
    )


def best_margin(n: pypsa.Network, days: np.ndarray) -> float:
    """All designs share real time, so it gets the margin that suits energy only."""
    costs = {}
    for margin in MARGINS:
        study = run(f"margin-{margin}", n, [design("energy only", None)], days, margin)
        costs[margin] = study.summary["expected_cost"].item()
    print("Cost on the tuning days, by margin:", {k: round(v) for k, v in costs.items()})
    return min(costs, key=costs.get)


def best_percentiles(n: pypsa.Network, days: np.ndarray, margin: float) -> dict:
    """By market: the percentile of reliability commitment under which it costs least."""
    tried = [(m, p) for m, (_, _, choices) in MARKETS.items() if len(choices) > 1 for p in choices]
    designs = [design(market, p, f"{market}, {p}") for market, p in tried]
    costs = run("percentiles", n, designs, days, margin).summary["expected_cost"]
    print("Cost on the tuning days, by percentile:", costs.round().to_dict())
    return dict(tried[k] for k in np.argsort(-costs.to_numpy()))  # the cheapest comes last


def print_tables(study: Any) -> None:
    markets = study.summary["expected_cost"].drop(BENCHMARKS, errors="ignore")
    rivals = markets.drop("deliverable options", errors="ignore").nsmallest(1).index
    tables = {"Summary": study.summary.T, "Cost by cause": study.costs.T, "Risk": study.risk}
    for reference in [*rivals, *study.summary.index.intersection(BENCHMARKS)]:
        tables[f"Cost above {reference}"] = study.cost_differences(reference)
    for title, table in tables.items():
        print(f"\n{title}\n{table.to_string(float_format='{:,.2f}'.format)}")


if __name__ == "__main__":
    args = parser.parse_args()
    n, actuals = network(args.clone), fo.examples.rts_gmlc_actuals(args.clone)
    is_tuning = n.snapshots.normalize().isin(pd.to_datetime(TUNING_DAYS))
    margin = best_margin(n, is_tuning)
    percentiles = {} if args.variant == "market-alone" else best_percentiles(n, is_tuning, margin)

    days = ~is_tuning
    if args.weeks:
        middles = [int((i + 0.5) * 52 / args.weeks) for i in range(args.weeks)]
        days &= ((n.snapshots.day_of_year - 1) // 7).isin(middles)
    designs = [
        design(name, percentiles.get(name)) if name in MARKETS else name
        for name in args.designs or [*MARKETS, *BENCHMARKS]
    ]
    name = "-".join(filter(None, [f"{args.weeks}-weeks" if args.weeks else "year", args.variant]))
    n = network(args.clone, args.variant)
    study = run(name, n, designs, days, margin, **VARIANTS.get(args.variant, {}))
    fo.write_report(study, args.folder / f"{name}.html", currency="$")
    print_tables(study)
