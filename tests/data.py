"""Where the public data sets are, if this machine has them."""

import os
from pathlib import Path


def data_folder():
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    candidates = [os.environ.get("FLEXOPTIONS_DATA"), beside]
    return next((Path(c) for c in candidates if c and Path(c).is_dir()), None)
