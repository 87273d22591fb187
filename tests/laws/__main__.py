"""The longer run: `python -m tests.laws FIRST COUNT` tries every law on each of COUNT systems."""

import logging
import sys
import time
import traceback
import warnings
from collections import Counter

import tests.conftest  # noqa: F401  It shares PyPSA's builds.
from tests.laws import check
from tests.laws.checks import LAWS
from tests.laws.runs import Runs

logging.disable(logging.WARNING)
warnings.simplefilter("ignore")
warnings.filterwarnings("error", module="pypsa_flexoptions")
first, count = map(int, sys.argv[1:])
held, broken = Counter(), []
for seed in range(first, first + count):
    runs, began = Runs(seed), time.monotonic()
    for law in (law for law in LAWS if law.applies(runs)):
        try:
            check(law, runs)
            held[law.__name__] += 1
        except Exception:
            broken.append(seed)
            print(f"Seed {seed} breaks {law.__name__}:", traceback.format_exc(limit=-2), flush=True)
    print(f"Seed {seed} took {time.monotonic() - began:.0f} s.", flush=True)
print(f"Held: {dict(held)}. Broken: {sorted(set(broken))}.")
sys.exit(bool(broken))
