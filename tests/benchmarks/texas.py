"""Synthetic Texas, 2,000 buses, against one day of plain PyPSA with energy alone."""

import functools
import resource
import time

import pypsa

import pypsa_flexoptions as fo
from tests.benchmarks.measure import HIGHS, SOLVE, apart, objectives, ratio, timed
from tests.data import data_folder

DAY = 3  # of the week, from 0. The solver's settings were chosen on the first.


def network(days=1):
    n = pypsa.Network(data_folder() / "texas-2000.nc")
    n.set_snapshots(
        n.snapshots[24 * DAY : 24 * (DAY + 1)] if days == 1 else n.snapshots[: 24 * days]
    )
    return n


def clear(design):
    n, options = network(), dict(HIGHS)
    if design == "no error":  # the same market as plain PyPSA's, to check the objective by
        fo.add_flexibility_options(n, forecast_error={"wind": 0, "solar": 0})
    elif design != "plain":
        fo.add_flexibility_options(n, deliverability=design == "deliverable")
    if design == "integer":
        options |= {"mip_rel_gap": 0.01, "time_limit": 900}
    with timed() as whole:
        n.optimize(
            linearized_unit_commitment=design != "integer", **SOLVE | {"solver_options": options}
        )
    figures = {"seconds": whole.seconds, "objective": n.objective}
    if design in ("deliverable", "integer"):
        broken = fo.audit(n).query(
            "check != 'overload' or level.isna() or @design == 'deliverable'"
        )
        figures |= {"gap": fo.results(n).gap, "broken": len(broken)}
    return figures


@functools.cache
def measured(design):
    return apart(clear, design)


def options():
    plain = measured("plain")
    for design, target in (
        ("no error", "-"),
        ("options", "at most 0.35x"),
        ("deliverable", "at most 1x"),
    ):
        ours = measured(design)
        ratio(f"{design} and plain PyPSA", ours.seconds, plain.seconds, target)
        ratio("  their peak memory", ours.memory, plain.memory, "at most 1x", "GB")
    objectives(measured("no error").objective, plain.objective, 1e-7)
    print(f"  the audit of the deliverable market has {measured('deliverable').broken} findings")


def commitment():
    whole, linear = measured("integer"), measured("options")
    ratio("integer and linearised commitment", whole.seconds, linear.seconds, "at most 5x")
    print(f"  proven gap {whole.gap:.2%} (at most 1%); the audit has {whole.broken} findings")


def run_week():
    n, designs = network(7), ["flexibility_options", "energy_only", "perfect_foresight"]
    how = {
        "linearized_unit_commitment": True,
        "solver_options": HIGHS,
        "workers": 2,
        "progress": False,
    }
    with timed(time.perf_counter) as whole:
        study = fo.compare(n, designs, n.generators_t["actual"], look_ahead=6, **how)
    worker = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    return {
        "seconds": whole.seconds,
        "worker": worker,
        "costs": study.summary[["expected_cost", "unserved", "days"]],
    }


def week():
    ours = apart(run_week)
    print(
        f"  {ours.seconds:.0f} s; a worker's peak memory is {ours.worker:.1f} GB (under "
        f"8)\n{ours.costs}",
        flush=True,
    )
    ratio(
        "the week by the clock, and plain PyPSA's day",
        ours.seconds,
        measured("plain").seconds,
        "at most 5x",
    )
