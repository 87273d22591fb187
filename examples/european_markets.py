"""Energy only, balancing capacity and options, each nodal and in one bidding zone.

    python examples/european_markets.py scigrid-de.nc study
    python examples/european_markets.py france-80-week-solved.nc study --days 3

Stop it at any time: the same command resumes from the folder.
"""

from argparse import ArgumentParser

import pypsa

import pypsa_flexoptions as fo

FIGURES = [
    "expected_cost",
    "cost_difference_percent",
    "unserved",
    "curtailed",
    "day_ahead_price",
    "real_time_price",
    "up_volume",
    "down_volume",
    "redispatch_volume",
    "redispatch_cost",
    "redispatch_cost_real_time",
    "congestion_rent",
    "load_payment",
]

parser = ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("network", help="a file; if anything in it is extendable, a solved one")
parser.add_argument("folder")
parser.add_argument("--days", type=int, help="the first so many; all by default")
parser.add_argument("--draws", type=int, default=4)
parser.add_argument("--workers", type=int, help="processes; one for each core by default")


def remove_unbuilt(n: pypsa.Network) -> None:
    """An interior-point solve builds a little of everything, and that slows every later solve."""
    plants = n.generators.query("p_nom_extendable and p_nom_opt < 1")
    stores = n.stores.query("e_nom_extendable and e_nom_opt < 1")
    links = n.links[n.links.bus0.isin(stores.bus) | n.links.bus1.isin(stores.bus)]
    n.remove("Generator", plants.index)
    n.remove("Store", stores.index)
    n.remove("Link", links.index)
    n.remove("Bus", stores.bus)


def main() -> None:
    args = parser.parse_args()
    n = pypsa.Network(args.network)
    remove_unbuilt(n)
    fo.add_operating_limits(n, "pypsa-eur-2026")
    fo.add_flexibility_options(n, sellers="all")

    zonal = {"bidding_zones": dict.fromkeys(n.buses.index, "one zone")}
    designs = [
        fo.MarketDesign("energy_only", "nodal energy only"),
        fo.MarketDesign("energy_only", "zonal energy only", **zonal),
        fo.MarketDesign("balancing_capacity", "nodal capacity"),
        fo.MarketDesign("balancing_capacity", "zonal capacity", **zonal),
        fo.MarketDesign("flexibility_options", "nodal options"),
        fo.MarketDesign("flexibility_options", "zonal options", **zonal),
        "perfect_foresight",
    ]
    days = n.snapshots.normalize()
    study = fo.compare(
        n,
        designs,
        snapshots=n.snapshots[days.isin(days.unique()[: args.days])],
        draws=args.draws,
        real_time=fo.RollingDispatch(margin=1, intraday=True),
        look_ahead_step="3h",
        folder=args.folder,
        workers=args.workers,
    )
    for table in (
        study.summary[FIGURES].T,
        study.cost_differences("nodal energy only"),
        study.costs.T,
        study.redispatch.groupby(["design", "carrier"]).sum(numeric_only=True),
    ):
        print(table.to_string(float_format="{:,.1f}".format))
    print(*study.checks["design"] + ": " + study.checks["finding"], sep="\n")
    fo.write_report(study, f"{args.folder}/report.html", currency="EUR")


if __name__ == "__main__":
    main()
