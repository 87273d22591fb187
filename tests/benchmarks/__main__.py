"""Speed and memory as ratios within one run: `python -m tests.benchmarks [NAME ...]`.

Every side of a ratio runs in a fresh process, with HiGHS on one thread.
"""

import argparse
from functools import partial

from tests.benchmarks import (
    accelerators,
    horizons,
    others,
    rolling,
    rts,
    scaling,
    scigrid,
    storage,
    texas,
    weeks,
)
from tests.data import data_folder

BENCHMARKS = {
    "scigrid": scigrid.options,
    "scigrid-literal": scigrid.literal,
    "scigrid-deliverable": scigrid.deliverable,
    "rts-deliverable": rts.deliverable,
    "rts-commitment": rts.commitment,
    "rts-cases": rts.cases,
    "rts-settlement": rts.settlement,
    "rts-study": rts.study,
    "rts-study-ties": rts.study_with_ties,
    "rts-week": partial(weeks.against_release, weeks.rts),
    "europe-week": partial(weeks.against_release, weeks.europe),
    "sectors-week": partial(weeks.against_release, weeks.sectors),
    "rts-steps": partial(weeks.in_steps, weeks.rts),
    "europe-steps": partial(weeks.in_steps, weeks.europe),
    "sectors-steps": partial(weeks.in_steps, weeks.sectors),
    "rts-rolling": rolling.day,
    "rts-long": horizons.long_commitment,
    "planning": horizons.planning,
    "storage-day": storage.day,
    "storage-tenfold": storage.tenfold,
    "storage-week": storage.week,
    "storage-plan": storage.plan,
    "curves": scaling.curves,
    "routes": accelerators.routes,
    "texas": texas.options,
    "texas-commitment": texas.commitment,
    "texas-week": texas.week,
    "plexos": others.plexos,
    "prescient": others.prescient,
    "accelerators": accelerators.gains,
    "scaling": scaling.tenfold,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"unknown benchmarks {sorted(unknown)}")
    if data_folder() is None:
        parser.error("set FLEXOPTIONS_DATA to the folder with rts-gmlc/ and pypsa-networks/")
    for name in names:
        print(f"\n{name}", flush=True)
        BENCHMARKS[name]()
