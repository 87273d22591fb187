"""All of RTS-GMLC's 2020 under five market designs, out of sample.

    python examples/rts_year.py path/to/RTS-GMLC study

Stop it at any time: the same command resumes from the folder.
"""

import sys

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


path, folder = sys.argv[1:]
n = fo.examples.rts_gmlc(path)
merge_identical_units(n)
fo.add_flexibility_options(n, fast_start=["gas ct", "oil ct"])

study = fo.compare(
    n,
    designs=[
        "energy_only",
        fo.MarketDesign("imbalance_reserves", virtual_rounds=6),
        "flexibility_options",
        "deliverable_options",
        "perfect_foresight",
    ],
    actuals=n.generators_t["actual"],
    linearized_unit_commitment=True,
    look_ahead=6,
    folder=folder,
)
print(study.summary.T.to_string(float_format="{:,.2f}".format))
