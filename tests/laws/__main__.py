"""The longer run: `python -m tests.laws FIRST COUNT` tries the laws in turn on COUNT systems."""

import logging
import sys
import traceback
import warnings
from collections import Counter

from tests.laws import LAWS, check

logging.disable(logging.WARNING)
warnings.simplefilter("ignore")
first, count = map(int, sys.argv[1:])
held, broken = Counter(), []
for seed in range(first, first + count):
    law = LAWS[seed % len(LAWS)]
    try:
        check(seed)
    except Exception:
        broken.append(seed)
        print(f"Seed {seed} breaks {law.__name__}:", traceback.format_exc(limit=-2), flush=True)
    else:
        held[law.__name__] += 1
print(f"Held: {dict(held)}. Broken: {broken}.")
sys.exit(bool(broken))
