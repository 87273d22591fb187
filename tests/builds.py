"""PyPSA's own model, built once for all tests that give it the same inputs.

PyPSA takes seconds to build even a tiny model, and linopy a few hundredths to copy one. The market
is added anew to each copy, and a plain solve that a test compares with is never shared.
"""

import hashlib
import inspect
from collections import OrderedDict

import linopy
import pypsa

from pypsa_flexoptions import _pypsa

own_build = _pypsa.build

_SMALL, _KEPT = 3000, 200  # the variables of a model that is kept, and the number of models
_SET_BY_A_BUILD = (
    *("_linearized_uc", "_multi_invest", "_committable_big_m"),
    *("_optimize_window", "_objective_constant"),
)
_built = OrderedDict()


def shared_build(n, create, *args, **keywords):
    call = inspect.signature(create).bind(*args, **keywords)
    call.apply_defaults()
    n.calculate_dependent_values()  # as the build would; it fills in some carriers
    key = _inputs(n, dict(call.arguments))
    if key not in _built or call.arguments["consistency_check"]:
        model = own_build(n, create, *args, **keywords)
        if model.nvars <= _SMALL:
            _built[key] = model.copy(), {name: getattr(n, name) for name in _SET_BY_A_BUILD}
        if len(_built) > _KEPT:
            _built.popitem(last=False)
        return model
    _built.move_to_end(key)
    model, state = _built[key]
    for name, value in {**state, "_model": model.copy()}.items():
        setattr(n, name, value)
    if len(n.sub_networks):  # PyPSA finds them after a solve if there are none
        n.determine_network_topology()
    return n.model


def _inputs(n, arguments):
    """A hash of all that the build reads. A later window also reads the results before it."""
    snapshots = pypsa.common.as_index(n, arguments.pop("snapshots"), "snapshots")
    past = n.snapshots[: n.snapshots.get_loc(snapshots[0])]
    del arguments["consistency_check"]
    if not any(c.static.filter(like="_extendable").any(axis=None) for c in n.components):
        del arguments["include_objective_constant"]
    if len(n.lines) + len(n.transformers) <= 3:  # there is one cycle at most
        del arguments["cycle_basis_method"]
    read = [arguments, linopy.options["semantics"], _pypsa.changed_options()]
    read += [snapshots.dtype, snapshots.tolist(), n.snapshot_weightings.to_numpy().tolist()]
    for c in (c for c in n.components if c.name != "SubNetwork"):
        results = {"control", *c.defaults.index[c.defaults["status"].str.startswith("Output")]}
        inputs = [k for k in c.static if k not in results and not k.startswith("fo_")]
        read += [c.name, inputs, c.static.index.tolist(), c.static[inputs].to_numpy().tolist()]
        for attr, table in (*c.dynamic.items(), *c.piecewise.items()):
            table = table.reindex(past) if attr in results and not table.empty else table
            if not table.empty and not attr.startswith("fo_"):
                read += [attr, table.columns.tolist(), table.to_numpy().tolist()]
    return hashlib.sha256(repr(read).encode()).digest()
