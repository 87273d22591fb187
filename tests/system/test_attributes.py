"""Every input of PyPSA is classed, and a change to one that matters makes results stale."""

import numpy as np
import pypsa
import pytest

from pypsa_flexoptions.plugin import fingerprint
from pypsa_flexoptions.system.attributes import class_of, inputs_of
from tests.small import behind_a_line, with_options


def test_every_input_of_every_component_is_classed():
    inputs = [
        (c.name, attr) for _, c in pypsa.Network().components.items() for attr in inputs_of(c)
    ]
    assert len(inputs) > 300
    assert [pair for pair in inputs if class_of(*pair) is None] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "component",
    ["Bus", "Generator", "Load", "Line", "Transformer", "Link", "Process", "StorageUnit", "Store"],
)
def test_the_checksum_covers_the_inputs_that_matter_and_no_others(component):
    n = behind_a_line(50, snapshots=1)
    for kind in ("Transformer", "Link", "Process"):
        n.add(kind, "one", bus0="coast", bus1="bus")
    for kind in ("StorageUnit", "Store"):
        n.add(kind, "one", bus="bus")
    c, before = with_options(n).c[component], fingerprint.of_inputs(n, n.snapshots)
    name, wrong = c.static.index[0], []
    for attr in inputs_of(c).drop("name"):
        old = c.static.at[name, attr]
        new = (
            not old if isinstance(old, bool | np.bool_) else "other" if isinstance(old, str) else 7
        )
        c.static.at[name, attr] = new
        noticed = not fingerprint.agree(before, fingerprint.of_inputs(n, n.snapshots)).all()
        c.static.at[name, attr] = old
        if noticed != (class_of(component, attr) in ("honoured", "refused")):
            wrong.append(attr)
    assert wrong == []


def test_the_checksum_covers_curves_and_the_line_types_in_use():
    n = behind_a_line(50, snapshots=1)
    n.lines["type"] = n.line_types.index[0]
    n.add("Generator", "curve", bus="bus", p_nom=9, marginal_cost={0: 1.0, 0.5: 1.0, 1: 2.0})
    marks = [fingerprint.of_inputs(with_options(n), n.snapshots).item()]
    n.c.generators.piecewise["marginal_cost"].iloc[-1, -1] = 3.0
    marks.append(fingerprint.of_inputs(n, n.snapshots).item())
    for unused in (0, 1):
        n.line_types.loc[n.line_types.index[unused], "x_per_length"] = 9.0
        marks.append(fingerprint.of_inputs(n, n.snapshots).item())
    assert (np.diff(marks) != 0).tolist() == [True, True, False]
