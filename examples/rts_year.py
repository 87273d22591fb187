"""RTS-GMLC's 2020 under eight market designs, out of sample. Needs the extra `rts`, or a clone.

    python examples/rts_year.py study
    python examples/rts_year.py path/to/RTS-GMLC study --weeks 4 --variant outages

Stop it at any time: the same command resumes from the folder.
"""

from argparse import ArgumentParser
from pathlib import Path

import numpy as np
import pypsa

import pypsa_flexoptions as fo

BY_UNIT = ["p_nom", "ramp_rate", "stand_by_cost", "start_up_cost", "shut_down_cost"]
BIDDER = {"virtual_bidder": True, "virtual_rounds": 4}
LIKE_CAISO = {"percentiles": (2.5, 97.5), "price_cap": 55, "response_time": "30min"}
DESIGNS = [
    fo.MarketDesign("energy_only"),
    fo.MarketDesign("energy_only", "energy_only_with_bidder", **BIDDER),
    fo.MarketDesign("imbalance_reserves", **BIDDER),
    fo.MarketDesign("deliverable_reserves", **BIDDER),
    fo.MarketDesign("deliverable_reserves", "reserves like CAISO's", **BIDDER, **LIKE_CAISO),
    fo.MarketDesign("flexibility_options"),
    fo.MarketDesign("deliverable_options", settlement="locational"),
    fo.MarketDesign("perfect_foresight"),
]
REAL_TIME = {"step": "15min", "margin": 0.5}
OTHER_REAL_TIMES = {
    "five-minute": {"step": "5min"},
    "outages": {"outages": "sample"},
    "no-margin": {"margin": 0},
}


def merge_identical_units(n: pypsa.Network) -> None:
    """With linearised commitment, identical units at one bus act as one larger unit."""
    units = n.generators[n.generators["committable"]]
    for _, group in units.groupby(["bus", "carrier", "p_min_pu", *BY_UNIT]):
        n.generators.loc[group.index[0], BY_UNIT] *= len(group)
        n.remove("Generator", group.index[1:])


parser = ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("clone", nargs="?")
parser.add_argument("folder", type=Path)
parser.add_argument("--weeks", type=int, help="study so many weeks, evenly spread over the year")
parser.add_argument("--variant", choices=["integer", "ties", *OTHER_REAL_TIMES])
parser.add_argument("--designs", nargs="+", choices=[design.name for design in DESIGNS])
args = parser.parse_args()

n = fo.examples.rts_gmlc(args.clone, cost_curves=True, past_only=True, reserves=True)
if args.variant not in ("integer", "outages"):  # those happen unit by unit
    merge_identical_units(n)
    fo.add_flexibility_options(n, fast_start=["gas ct", "oil ct"])
if args.variant == "ties":
    n.generators["stand_by_cost"] += np.random.default_rng(0).random(len(n.generators))

snapshots = None
if args.weeks:
    middles = [int((i + 0.5) * 52 / args.weeks) for i in range(args.weeks)]
    snapshots = n.snapshots[((n.snapshots.day_of_year - 1) // 7).isin(middles)]

study = fo.compare(
    n,
    designs=[design for design in DESIGNS if design.name in (args.designs or [design.name])],
    actuals=fo.examples.rts_gmlc_actuals(args.clone),
    real_time=fo.RollingDispatch(**REAL_TIME | OTHER_REAL_TIMES.get(args.variant, {})),
    snapshots=snapshots,
    linearized_unit_commitment=args.variant != "integer",
    solver_options={"mip_rel_gap": 0.01, "time_limit": 180} if args.variant == "integer" else None,
    look_ahead=6,
    folder=args.folder,
)
fo.write_report(study, args.folder / "report.html", currency="$")
print(study.summary.T.to_string(float_format="{:,.2f}".format))
