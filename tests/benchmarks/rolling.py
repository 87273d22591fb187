"""An RTS-GMLC day in 288 steps with an hour's look-ahead, against a loop of `n.optimize()`."""

import numpy as np
import pandas as pd
import pypsa

import pypsa_flexoptions as fo
from tests.benchmarks.measure import HIGHS, SOLVE, apart, objectives, ratio, timed

DAY, SAMPLE = "2020-10-14", range(5, 270, 24)


def cleared(plain):
    """`plain` leaves out what is hard to write by hand: fast starts, start ramps and storage."""
    n = fo.examples.rts_gmlc(None, DAY, 1)
    if plain:
        n.remove("StorageUnit", n.storage_units.index)
        n.generators[["ramp_limit_start_up", "ramp_limit_shut_down"]] = np.nan
        fo.add_flexibility_options(n, fast_start=None, ramp=np.inf, commitment="rounded")
    n.optimize(linearized_unit_commitment=not plain, **SOLVE)
    del n.model
    return n


def window_by_hand(n, actuals, before):
    """The steps of `actuals` as a network of their own, from the dispatch `before` them."""
    steps, units = actuals.index, n.generators

    def by_step(table, back=0):
        return table.loc[(steps - pd.Timedelta(minutes=back)).floor("h")].set_axis(steps)

    on = n.generators_t.status.loc[:, units["committable"]].round()
    on = on.reindex(columns=units.index, fill_value=1.0)
    least, most = (
        by_step(n.get_switchable_as_dense("Generator", a) * on) for a in ("p_min_pu", "p_max_pu")
    )
    farms = actuals.columns.intersection(units.index)
    most[farms] = actuals[farms] / units["p_nom"][farms]
    scheduled = (by_step(n.generators_t.p) - by_step(n.generators_t.p, 5)) / units["p_nom"]
    switches, ramp = by_step(on) != by_step(on, 5), 5 * units["ramp_rate"] / units["p_nom"]
    up, down = ((ramp + (sign * scheduled).clip(lower=0) + switches).fillna(1) for sign in (1, -1))

    window = pypsa.Network()
    window.set_snapshots(steps)
    window.snapshot_weightings = window.snapshot_weightings / 12
    buses = window.add("Bus", n.buses.index, v_nom=n.buses["v_nom"], return_names=True)
    window.add("Line", n.lines.index, **n.lines[["bus0", "bus1", "x", "s_nom"]])
    window.add("Link", n.links.index, **n.links[["bus0", "bus1", "p_nom", "p_min_pu"]])
    window.add("Load", n.loads.index, bus=n.loads["bus"], p_set=actuals[n.loads.index])
    limits = {"p_min_pu": least, "p_max_pu": most, "ramp_limit_up": up, "ramp_limit_down": down}
    limits = {attr: table[units.index] for attr, table in limits.items()}
    window.add(
        "Generator",
        units.index,
        **units[["bus", "p_nom", "marginal_cost"]],
        **limits,
        p_init=before,
    )
    for name, sign in ((" unserved", 1), (" dumped", -1)):
        window.add("Generator", buses, name, bus=buses, p_nom=1e5, sign=sign, marginal_cost=2000)
    window.optimize(**SOLVE)
    return window.generators_t.p.iloc[0] @ window.generators["marginal_cost"] / 12


def run():
    actuals, figures = fo.examples.rts_gmlc_actuals(None, DAY, 1), {}
    for name, forecast in (("whole", "persistence"), ("plain", "perfect")):
        n = cleared(name == "plain")
        with timed() as ours:
            rolling = fo.RollingDispatch("5min", "1h", forecast=forecast)
            rt = fo.simulate_real_time(n, actuals, real_time=rolling, solver_options=HIGHS)
        figures[name] = ours.seconds
    dispatch, slack = rt.dispatch, (rt.unserved + rt.dumped).sum(axis=1)
    costs = ((dispatch @ n.generators["marginal_cost"] + 2000 * slack) / 12).to_numpy()[SAMPLE]
    with timed() as loop:
        by_hand = np.array(
            [window_by_hand(n, actuals[t : t + 13], dispatch.iloc[t - 1]) for t in SAMPLE]
        )
    worst = np.abs(costs / by_hand - 1).argmax()
    return figures | {
        "loop": loop.seconds * 288 / len(SAMPLE),
        "worst": (costs[worst], by_hand[worst]),
    }


def day():
    found = apart(run)
    ratio(
        f"a loop, timed on {len(SAMPLE)} steps, and ours", found.loop, found.plain, "at least 100x"
    )
    objectives(*found.worst, 1e-6)
    ratio(
        "the same loop, and ours with fast starts and the battery",
        found.loop,
        found.whole,
        "at least 100x",
    )
    print(f"  peak memory {found.memory:.2f} GB (under 1), day-ahead markets included")
