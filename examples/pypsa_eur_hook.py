"""Flexibility Options inside PyPSA-Eur. Name this file in the workflow's configuration:

solving:
  options:
    custom_extra_functionality: path/to/pypsa_eur_hook.py
flexoptions:      # optional: the settings of `add_flexibility_options`
  deliverability: true
"""

from collections.abc import Sequence
from typing import Any

import pypsa

import pypsa_flexoptions as fo


def custom_extra_functionality(n: pypsa.Network, snapshots: Sequence, snakemake: Any) -> None:
    # An iterative or rolling solve calls this again, on a model that has the design already.
    if "Flex-constant" not in n.model.variables:
        settings = {"sellers": "all", "rejoin_daily": True} | snakemake.config.get(
            "flexoptions", {}
        )
        fo.add_flexibility_options(n, **settings)
        fo.extra_functionality(n, snapshots)
