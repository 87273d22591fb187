"""SciGRID-DE for 24 hours, with the five levels of the bare call."""

import pypsa

import pypsa_flexoptions as fo
from tests.benchmarks.literal import as_literal_rows
from tests.benchmarks.measure import (
    SOLVE,
    apart,
    clear_with_own_time,
    medians,
    objectives,
    ratio,
    timed,
)
from tests.data import data_folder


def clear(design):
    n = pypsa.Network(data_folder() / "pypsa-networks" / "scigrid-de.nc")
    if design == "options":
        return {**clear_with_own_time(n), "objective": n.objective}
    callback = None
    if design != "energy only":
        fo.add_flexibility_options(n, deliverability=design == "deliverable")
    if design == "literal":
        callback = as_literal_rows(n)
    with timed() as whole:
        n.optimize(extra_functionality=callback, **SOLVE)
    broken = (
        fo.audit(n).groupby("check")["excess"].max().to_dict() if design == "deliverable" else None
    )
    return {"seconds": whole.seconds, "objective": n.objective, "broken": broken}


def options():
    ours, plain = medians(clear, "options", "energy only")
    ratio("time, with and without options", ours.seconds, plain.seconds, "at most 2x")
    ratio("peak memory", ours.memory, plain.memory, "at most 2x", "GB")
    ratio("our own work and PyPSA's create_model", ours.own, ours.build, "at most 0.5x")


def literal():
    ours, rows = apart(clear, "options"), apart(clear, "literal")
    ratio("the literal rows and ours", rows.seconds, ours.seconds, "at least 20x")
    objectives(ours.objective, rows.objective, 1e-7)


def deliverable():
    ours, plain = apart(clear, "deliverable"), apart(clear, "energy only")
    ratio("deliverable options and energy only", ours.seconds, plain.seconds, "at most 8x")
    print(
        f"  peak memory {ours.memory:.2f} GB (under 8); the audit's largest findings: {ours.broken}"
    )
