"""RTS-GMLC's 2020 under five market designs, out of sample. Needs the extra `rts`, or a clone.

    python examples/rts_year.py study
    python examples/rts_year.py path/to/RTS-GMLC study --weeks 4

Stop it at any time: the same command resumes from the folder.
"""

from argparse import ArgumentParser

import pandas as pd
import pypsa

import pypsa_flexoptions as fo

COSTS = ["stand_by_cost", "start_up_cost", "shut_down_cost"]


def merge_identical_units(n: pypsa.Network) -> None:
    """With linearised commitment, identical units at one bus act as one larger unit."""
    units = n.generators[n.generators["committable"]]
    alike = ["bus", "carrier", "p_nom", "p_min_pu", "marginal_cost", *COSTS]
    for _, group in units.groupby(alike):
        n.generators.loc[group.index[0], ["p_nom", *COSTS]] *= len(group)
        n.remove("Generator", group.index[1:])


parser = ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("clone", nargs="?")
parser.add_argument("folder")
parser.add_argument("--weeks", type=int, help="study so many weeks, evenly spread over the year")
args = parser.parse_args()

n = fo.examples.rts_gmlc(args.clone)
merge_identical_units(n)
fo.add_flexibility_options(n, fast_start=["gas ct", "oil ct"])
actuals = pd.concat([n.generators_t["actual"], n.loads_t.get("actual")], axis=1)
snapshots = None
if args.weeks:
    middles = [int((i + 0.5) * 52 / args.weeks) for i in range(args.weeks)]
    snapshots = n.snapshots[((n.snapshots.day_of_year - 1) // 7).isin(middles)]

study = fo.compare(
    n,
    designs=[
        "energy_only",
        fo.MarketDesign("imbalance_reserves", virtual_rounds=6),
        "flexibility_options",
        "deliverable_options",
        "perfect_foresight",
    ],
    actuals=actuals,
    snapshots=snapshots,
    linearized_unit_commitment=True,
    look_ahead=6,
    folder=args.folder,
)
print(study.summary.T.to_string(float_format="{:,.2f}".format))
