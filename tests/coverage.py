"""How often the 95% interval holds the true total: `python -m tests.coverage`."""

import numpy as np
import pandas as pd
from scipy import signal, stats

from pypsa_flexoptions.study.statistics import total_with_interval

# From a standard normal series, and independent noise: daily differences with a mean of zero.
SHAPES = {
    "normal": lambda z, noise: z,
    "lognormal": lambda z, noise: np.exp(z) - np.exp(0.5),
    "one day in 20 is dear": lambda z, noise: noise + 10 * (z > stats.norm.ppf(0.95)) - 0.5,
}


def coverage(shape, persistence, days, runs=2000):
    """`persistence` is the correlation of one day's weather with the next."""
    shocks, noise = np.random.default_rng(1).standard_normal((2, runs, days + 60))
    weather = signal.lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], shocks)
    _, low, high = np.array(
        [total_with_interval(x) for x in SHAPES[shape](weather, noise)[:, 60:]]
    ).T
    return ((low <= 0) & (high >= 0)).mean()


if __name__ == "__main__":
    cases = [(shape, persistence) for shape in SHAPES for persistence in (0, 0.5, 0.8)]
    print(
        pd.DataFrame(
            {n: {case: coverage(*case, n) for case in cases} for n in (14, 28, 91, 366)}
        ).round(2)
    )
