"""A rule of your own on the option variables: a cap on the up options sold in each hour."""

import pandas as pd
import pypsa

import pypsa_flexoptions as fo

CAP = 15  # MW


def cap_up_options(n: pypsa.Network, snapshots: pd.Index) -> None:
    sold = n.model["Flex-sold"].sel(direction="up").sum(["group", "tier"])
    n.model.add_constraints(sold <= CAP, name="up_option_cap")


n = fo.examples.paper(fleet=2)
for rule in (None, cap_up_options):
    n.optimize(extra_functionality=rule, log_to_console=False)
    cleared = fo.results(n)
    sold = cleared.sold.xs("up", level="direction", axis=1).sum(axis=1).item()
    print(f"{sold:.1f} MW of up options, expected cost {cleared.expected_cost:,.0f}")
