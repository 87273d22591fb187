"""Show that a change of the code changes nothing: `python -m tests.unchanged FOLDER [CASE ...]`.

The first run keeps, for each case, a hash of every program that reaches a solver, and the tables of
results. Later runs compare with those. Equal hashes mean that even ties fall as they did. They hold
on one machine, with one version of each library.
"""

import hashlib
import logging
import os
import pickle
import subprocess
import sys
import warnings
from contextlib import contextmanager
from functools import partial
from itertools import zip_longest
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pypsa

import pypsa_flexoptions as fo
from pypsa_flexoptions.solving.highs import Highs
from pypsa_flexoptions.solving.solvers import _ThroughLinopy
from tests.data import data_folder
from tests.laws.runs import EVERY_DESIGN, FORESIGHT, Runs

_OF_A_PROGRAM = "row_lower row_upper cost lower upper integer time role defined"
_OF_A_STUDY = "summary daily prices products costs margins cash_flows awards storage risk checks"
_IN_ONE_PROCESS = {"workers": 1, "progress": False}


def hash_of(program):
    arrays = [getattr(program, name) for name in _OF_A_PROGRAM.split()]
    for matrix in (program.matrix.sorted_indices(), program.hessian.sorted_indices()):
        arrays += [matrix.indptr, matrix.indices, matrix.data]
    numbers = np.concatenate(arrays, dtype=float) + 0.0  # which makes -0.0 into 0.0
    return hashlib.sha256(numbers.tobytes()).hexdigest()[:16]


@contextmanager
def hashing():
    """Yields a list, which gains the hash of each program as it is solved."""
    hashes = []

    def watched(solver):
        solve = solver.solve

        def watch(self, program, *given):
            hashes.append(hash_of(program))
            return solve(self, program, *given)

        return mock.patch.object(solver, "solve", watch)

    with watched(Highs), watched(_ThroughLinopy):
        yield hashes


def of_study(study):
    return {f"study.{name}": getattr(study, name) for name in _OF_A_STUDY.split()}


def of_network(n, rt):
    tables = {"rt.prices": rt.prices, "rt.dispatch": rt.dispatch, "rt.cost": rt.cost.to_frame()}
    tables["ledger"] = fo.settle(n, rt).ledger
    for component in n.components:
        tables |= {f"{component.name}.{k}": v for k, v in component.dynamic.items() if not v.empty}
    return tables


def paper():
    n = fo.examples.paper()
    study = fo.compare(n, **_IN_ONE_PROCESS)
    n.optimize(log_to_console=False)
    return of_study(study) | of_network(n, fo.simulate_real_time(n))


def demo():
    n = fo.examples.demo(2)
    actuals = fo.sample_actuals(n, 2)
    study = fo.compare(n, [*EVERY_DESIGN[3:], FORESIGHT], actuals, **_IN_ONE_PROCESS)
    fo.add_product(n, "call_options", virtual_bidder=True, reliability_commitment=90)
    n.optimize(log_to_console=False, linearized_unit_commitment=True)
    return of_study(study) | of_network(n, fo.simulate_real_time(n, actuals))


def rts():
    """Two rolling days."""
    folder = data_folder() / "rts-gmlc"
    n = fo.examples.rts_gmlc(folder, "2020-02-15", 2, cost_curves=True, reserves=True)
    today = fo.MarketDesign(
        "energy_only", virtual_bidder=True, virtual_rounds=2, reliability_commitment=90
    )
    study = fo.compare(
        n,
        [today, "deliverable_options"],
        fo.sample_actuals(n, step="30min"),
        real_time=fo.RollingDispatch("30min", margin=1.5),
        linearized_unit_commitment=True,
        **_IN_ONE_PROCESS,
    )
    return of_study(study)


def sector_coupled():
    n = pypsa.Network(data_folder() / "sector-coupled.nc")
    fo.add_operating_limits(n)
    fo.add_flexibility_options(n, sellers="all", deliverability=True)
    two_days = n.snapshots[n.snapshots < n.snapshots[0] + pd.Timedelta(days=2)]
    return of_study(
        fo.compare(n, actuals=fo.sample_actuals(n), snapshots=two_days, **_IN_ONE_PROCESS)
    )


def random_system(seed):
    runs = Runs(seed)
    tables = of_study(runs.system.compare([*runs.designs, FORESIGHT]))
    tables |= {f"rolling {k}": v for k, v in of_study(runs.rolling_study).items()}
    return tables if runs.cleared is None else tables | of_network(runs.cleared, runs.rolled)


CASES = {case.__name__: case for case in (paper, demo, rts, sector_coupled)}
CASES |= {f"seed_{s}": partial(random_system, s) for s in (13, 37, 2005, 3000, 3001, 3002, 3003)}


def differences(before, after):
    (old_hashes, old_tables), (hashes, tables) = before, after
    if hashes != old_hashes:
        first = next(i for i, (a, b) in enumerate(zip_longest(hashes, old_hashes), 1) if a != b)
        yield f"program {first} of {len(hashes)} (there were {len(old_hashes)})"
    for name in sorted(tables.keys() | old_tables.keys()):
        if (
            name not in tables
            or name not in old_tables
            or not tables[name].equals(old_tables[name])
        ):
            yield name


def main(folder, *names):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    Path(folder).mkdir(parents=True, exist_ok=True)
    has_changed = False
    for name in names or CASES:
        with hashing() as hashes:
            now = hashes, CASES[name]()
        file = Path(folder) / f"{name}.pickle"
        if file.exists():
            found = list(differences(pickle.loads(file.read_bytes()), now))
            has_changed |= bool(found)
            verdict = f"changed: {', '.join(found)}" if found else "unchanged"
        else:
            file.write_bytes(pickle.dumps(now))
            verdict = "kept"
        print(f"{name}: {len(hashes)} programs and {len(now[1])} tables, {verdict}", flush=True)
    return has_changed


if __name__ == "__main__":
    if os.environ.get("PYTHONHASHSEED") != "0":  # PyPSA's cycles follow the order of a set
        again = [sys.executable, "-m", "tests.unchanged", *sys.argv[1:]]
        sys.exit(subprocess.call(again, env=os.environ | {"PYTHONHASHSEED": "0"}))
    sys.exit(main(*sys.argv[1:]))
