"""What a rolling dispatch must obey, each as a check of one seeded system."""

import numpy as np
import pandas as pd

import pypsa_flexoptions as fo
from pypsa_flexoptions import RollingDispatch
from tests.laws.checks import FORESIGHT, MARKETS, assert_books_close, one_of, same
from tests.laws.systems import DAYS, draw

STEP = "4h"  # half a snapshot
WHOLE = f"{24 * DAYS}h"


def drawn(seed, **keywords):
    """Its committable plant, if it has one, may be a fast start, and it may keep reserves."""
    if one_of(seed + 4, [True, False]):
        keywords["operating_reserves"] = {
            "up": {"load": 0.2, "providers": ["coal", "gas"], "response_time": "4h", "price": 300},
            "down": {"requirement": 10, "direction": "down", "price": 50},
        }
    system = draw(seed, pricing=one_of(seed + 5, [None, "fixed", "relaxed"]), **keywords)
    if "commitment" in system.features and one_of(seed + 2, [True, False]):
        fo.add_flexibility_options(system.n, **system.settings, fast_start="steam")
    return system


def by_step(system, seed, noise=0.15):
    actuals = system.actuals.loc[system.actuals.index.repeat(2)]
    actuals.index = pd.date_range(actuals.index[0], periods=len(actuals), freq=STEP)
    return actuals * np.random.default_rng(seed).uniform(1 - noise, 1 + noise, actuals.shape)


def outages_of(actuals, seed):
    out = np.random.default_rng([seed, 2]).random((len(actuals), 2)) < 0.15
    return pd.DataFrame(out, actuals.index, ["coal", "turbine"])


def the_future_changes_nothing(seed):
    system = drawn(seed)
    n, actuals = system.n, by_step(system, seed)
    assert n.optimize(**system.solving) == ("ok", "optimal")
    now, runs = actuals.index[one_of(seed, range(2, len(actuals) - 1))], []
    for later in (seed, seed + 1):
        mixed, out = by_step(system, later, 0.15 + 0.5 * (later - seed)), outages_of(actuals, later)
        mixed[:now], out[:now] = actuals[:now], outages_of(actuals, seed)[:now]
        rolling = RollingDispatch(STEP, "8h", start_up_time=STEP, outages=out, margin=seed % 2)
        runs.append(fo.simulate_real_time(n, mixed, real_time=rolling))
    for table in ("dispatch", "prices"):
        one, other = (getattr(rt, table).loc[1][:now].to_numpy() for rt in runs)
        assert one == same(other)
    assert fo.settle(n, runs[1]).gross_margins.sum(axis=1).item() == same(-runs[1].expected_cost)


def full_knowledge_is_one_long_step(seed):
    system, rolling = drawn(seed), RollingDispatch(look_ahead=WHOLE, forecast="perfect")
    if one_of(seed, [True, False]):
        design = [one_of(seed + 1, MARKETS)]
        one, other = (system.compare(design, real_time=how).summary for how in (None, rolling))
        assert other["expected_cost"].item() == same(one["expected_cost"].item())
        return
    n, exact = system.n, {"solver_options": {"mip_rel_gap": 0}}
    assert n.optimize(**system.solving) == ("ok", "optimal")
    one, other = (
        fo.simulate_real_time(n, system.actuals, real_time=how, **exact) for how in (None, rolling)
    )
    assert other.expected_cost == same(one.expected_cost)


def steps_change_nothing_without_error(seed):
    system = draw(seed, error=0)
    rolling, actuals = RollingDispatch(STEP, WHOLE, margin=1), by_step(system, seed, noise=0)
    study = system.compare([one_of(seed, MARKETS), FORESIGHT], actuals=actuals, real_time=rolling)
    by_snapshot = system.compare([FORESIGHT]).summary["expected_cost"].item()
    assert study.summary["expected_cost"].tolist() == same([by_snapshot] * 2)


def foresight_bounds_a_rolling_study(seed):
    system = drawn(seed)
    actuals = by_step(system, seed)
    rolling = RollingDispatch(
        STEP, one_of(seed + 3, ["0h", "4h", "12h"]), margin=0.5, outages=outages_of(actuals, seed)
    )
    study = system.compare([one_of(seed, MARKETS), FORESIGHT], actuals=actuals, real_time=rolling)
    assert study.failed.empty
    market, foresight = study.summary["expected_cost"]
    assert foresight <= market + 0.1
    assert_books_close(study)


LAWS = [
    the_future_changes_nothing,
    full_knowledge_is_one_long_step,
    steps_change_nothing_without_error,
    foresight_bounds_a_rolling_study,
]
