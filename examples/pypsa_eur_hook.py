"""Flexibility Options inside PyPSA-Eur. Copy this file to the workflow's `data/`, and name it:

solving:
  options:
    custom_extra_functionality: ../data/pypsa_eur_hook.py
flexoptions:      # optional: the settings of `add_flexibility_options`
  deliverability: true

The workflow calls the function that has the name of the file.
"""

from collections.abc import Sequence
from typing import Any

import pypsa

import pypsa_flexoptions as fo


def pypsa_eur_hook(n: pypsa.Network, snapshots: Sequence, snakemake: Any) -> None:
    # An iterative or rolling solve calls this again, on a model that has the design already.
    if "Flex-constant" not in n.model.variables:
        settings = {"sellers": "all", "rejoin_daily": True} | snakemake.config.get(
            "flexoptions", {}
        )
        fo.add_flexibility_options(n, **settings)
        fo.extra_functionality(n, snapshots)


# For a copy that takes the place of the workflow's own `data/custom_extra_functionality.py`.
custom_extra_functionality = pypsa_eur_hook
