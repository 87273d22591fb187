"""Example networks, each with a design stored and ready for `n.optimize()` and `compare(n)`."""

from pypsa_flexoptions.examples.rts import rts_gmlc, rts_gmlc_actuals
from pypsa_flexoptions.examples.spyrou import paper
from pypsa_flexoptions.examples.synthetic import demo

__all__ = ["demo", "paper", "rts_gmlc", "rts_gmlc_actuals"]
