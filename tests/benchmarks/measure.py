"""Timing in fresh processes, and the lines that the benchmarks print."""

import functools
import logging
import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import pandas as pd
from pypsa.optimization.optimize import OptimizationAccessor

import pypsa_flexoptions as fo
from pypsa_flexoptions.solving.program import Program

HIGHS = {"threads": 1, "output_flag": False}
SOLVE = {"solver_options": HIGHS, "progress": False}


def apart(work, *args):
    """What `work(*args)` returns in a new process, with its peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return SimpleNamespace(**pool.submit(_quietly, work, *args).result())


def medians(work, *cases, repeats=5):
    """For short work, whose time varies most: each case's median figures, run in turns."""
    runs = [[vars(apart(work, case)) for case in cases] for _ in range(repeats)]
    return [pd.DataFrame(own).median(numeric_only=True) for own in zip(*runs, strict=True)]


def _quietly(work, *args):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", FutureWarning)
    figures = work(*args)
    return {**figures, "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}


@contextmanager
def timed(clock=time.process_time):
    """Processor seconds by default, which other work on the machine disturbs least."""
    span, start = SimpleNamespace(), clock()
    yield span
    span.seconds = clock() - start


@contextmanager
def time_in(owner, method):
    """The seconds spent in one method."""
    total, original = SimpleNamespace(seconds=0.0), getattr(owner, method)

    @functools.wraps(original)
    def wrapper(*args, **kwargs):
        with timed() as call:
            returned = original(*args, **kwargs)
        total.seconds += call.seconds
        return returned

    with mock.patch.object(owner, method, wrapper):
        yield total


def clear_with_own_time(n):
    """Seconds of `n.optimize()`, of PyPSA's build, and of our checks, building and reading."""
    with timed() as checks:
        fo.add_flexibility_options(n)
    with (
        time_in(OptimizationAccessor, "create_model") as their_build,
        time_in(OptimizationAccessor, "post_processing") as their_reading,
        time_in(type(n.optimize), "create_model") as build,
        time_in(type(n.optimize), "post_processing") as reading,
        time_in(Program, "from_model") as matrices,
        timed() as whole,
    ):
        n.optimize(**SOLVE)
    with timed() as tables:
        fo.results(n)
    ours = sum(part.seconds for part in (checks, build, reading, matrices, tables))
    own = ours - their_build.seconds - their_reading.seconds
    return {"seconds": whole.seconds, "build": their_build.seconds, "own": own}


def ratio(what, one, other, target, unit="s"):
    print(
        f"  {what}: {one:.4g} {unit} / {other:.4g} {unit} = {one / other:.3g}x ({target})",
        flush=True,
    )


def objectives(one, other, tolerance):
    apart_by = abs(one - other) / abs(other)
    verdict = "equal" if apart_by <= tolerance else "NOT EQUAL"
    print(
        f"  objectives {one:,.2f}, {other:,.2f}: {apart_by:.1e} apart, {verdict} at {tolerance:g}",
        flush=True,
    )
