"""How often the 95% intervals hold the true figure.

`python -m tests.coverage` simulates differences. `python -m tests.coverage FOLDER ...` takes the
many draws of real studies for the truth, and picks eight of them again and again.
"""

import sys

import numpy as np
import pandas as pd
from scipy import signal, stats

import pypsa_flexoptions as fo
from pypsa_flexoptions.study.statistics import jackknife, mean_with_interval, total_with_interval
from pypsa_flexoptions.study.summary import departures
from pypsa_flexoptions.study.totals import by_role

# From a standard normal series, and independent noise: daily differences with a mean of zero.
SHAPES = {
    "normal": lambda z, noise: z,
    "lognormal": lambda z, noise: np.exp(z) - np.exp(0.5),
    "one day in 20 is dear": lambda z, noise: noise + 10 * (z > stats.norm.ppf(0.95)) - 0.5,
}


def differences(shape, persistence, *sizes):
    """By day in the last axis. `persistence` correlates one day's weather with the next."""
    shocks, noise = np.random.default_rng(1).standard_normal((2, *sizes[:-1], sizes[-1] + 60))
    weather = signal.lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], shocks)
    return SHAPES[shape](weather, noise)[..., 60:]


def coverage_and_width(intervals):
    _, low, high = np.array(intervals).T
    return ((low <= 0) & (high >= 0)).mean(), (high - low).mean()


def coverage_over_days(shape, persistence, days, runs=2000):
    daily = differences(shape, persistence, runs, days)
    return coverage_and_width([total_with_interval(x) for x in daily])


def coverage_over_draws(shape, persistence, days, draws, runs=2000):
    totals = differences(shape, persistence, runs, draws, days).sum(axis=-1)
    return coverage_and_width([mean_with_interval(x) for x in totals])


def simulated():
    cases = [(shape, persistence) for shape in SHAPES for persistence in (0, 0.5, 0.8)]
    studies = [(14, 1), (28, 1), (91, 1), (366, 1), (7, 4), (7, 8), (7, 32), (28, 8)]
    usual = np.array([coverage_over_days(*case, 28)[1] / 28 for case in cases])
    rows = {}
    for days, draws in studies:
        held, width = np.array(
            [
                coverage_over_draws(*case, days, draws)
                if draws > 1
                else coverage_over_days(*case, days)
                for case in cases
            ]
        ).T
        by_shape = dict(zip(SHAPES, held.reshape(len(SHAPES), -1).mean(axis=1), strict=True))
        # The width is per day, against that of one history of 28 days.
        rows[days, draws] = by_shape | {"worst": held.min(), "width": (width / days / usual).mean()}
    print(pd.DataFrame(rows).T.rename_axis(["days", "draws"]).round(2).to_string())


def by_draw(study):
    """Of a study of energy only, options and perfect foresight, in that order."""
    cost = [data["cost"].to_numpy().sum(axis=1) for data in study._data]
    paid = [-by_role(data)[0][..., 2].sum(axis=1) for data in study._data]
    risks = departures(study._data[1], study._data[2], by_role)[0]
    return {
        "cost above energy only": cost[1] - cost[0],
        "cost above foresight": cost[1] - cost[2],
        "payments above energy only": paid[1] - paid[0],
        "hedged": risks["departure"][..., 0],
        "bare": risks["unhedged_departure"][..., 0],
    }


def resampled(folders, draws=8, runs=2000):
    parts = [by_draw(fo.open_study(folder)) for folder in folders]
    figures = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    hedged, bare = figures.pop("hedged"), figures.pop("bare")
    picks = np.random.default_rng(1).integers(len(bare), size=(runs, draws))
    for name, values in figures.items():
        intervals = [mean_with_interval(values[pick] - values.mean()) for pick in picks]
        print(f"{name}: {coverage_and_width(intervals)[0]:.0%}")

    def error_of_risk(pick):
        return np.log(hedged[pick].std() / bare[pick].std() * bare.std() / hedged.std())

    intervals = [jackknife(lambda own, p=pick: error_of_risk(p[own]), draws) for pick in picks]
    print(f"risk removed: {coverage_and_width(intervals)[0]:.0%}")


if __name__ == "__main__":
    resampled(sys.argv[1:]) if sys.argv[1:] else simulated()
