"""The paper's day-ahead rows (3)-(13), one for each buyer, seller, tier and level.

There is one zone and a hard balance. The one addition is curtailment that applies at every level.
It stands beside the schedule in (7), (9) and (10), so the tie-break does not count it.
"""

import numpy as np
import pandas as pd
import xarray as xr

SIGN = {"up": 1, "down": -1}


def literal_rows(
    n,
    triggers,
    probabilities,
    sellers,
    *,
    strike_up=None,
    strike_down=None,
    ramp=None,
    scarcity_up=2000.0,
    scarcity_down=None,
    tie_break=0.01,
):
    """The `extra_functionality` that clears options on a network that has no design.

    `triggers` is a DataArray (snapshot, name, level) in MW. Buyers and `sellers` are generators of
    fixed capacity. Settings are numbers, `{name: number}` or DataFrames of snapshots x names.
    Strikes and `scarcity_down` default to the marginal cost, `ramp` to the ramp limits.
    The tier prices are the duals of "(6) up" and "(6) down", times the weighting.
    """
    buyers = pd.Index(triggers.indexes["name"], name="name")
    sellers = pd.Index(sellers, name="name")
    level = pd.RangeIndex(1, len(probabilities) + 1, name="level")
    tier = pd.RangeIndex(1, len(probabilities), name="tier")
    s, r = xr.DataArray(level, [level]), xr.DataArray(tier, [tier])
    called = {"up": 1.0 * (r >= s), "down": 1.0 * (r <= s - 1)}
    probability = xr.DataArray(np.asarray(probabilities, float), [level])
    exercise_probability = {way: (probability * called[way]).sum("level") for way in SIGN}

    def callback(network, snapshots):
        m, t = network.model, pd.Index(snapshots, name="snapshot")
        weight = xr.DataArray(n.snapshot_weightings["objective"].loc[t].to_numpy(), [t])

        def given(attr, names, setting=None):
            table = n.get_switchable_as_dense("Generator", attr).loc[t, names].astype(float)
            if isinstance(setting, dict | pd.DataFrame):
                for name in names.intersection(list(setting)):
                    table[name] = setting[name]
            elif setting is not None:
                table[:] = setting
            return xr.DataArray(table.to_numpy(), [t, names])

        def new(name, *coords):
            return m.add_variables(lower=0, coords=[t, *coords], name=name)

        hs = {way: new(f"hs {way}", sellers, tier) for way in SIGN}
        hd = {way: new(f"hd {way}", buyers, tier) for way in SIGN}
        sd = {way: new(f"sd {way}", buyers, tier) for way in SIGN}
        y, curtailed = new("y", buyers, level), new("curtailed", buyers)
        levels = triggers.sel(snapshot=t).transpose("snapshot", "name", "level").to_numpy()
        levels = xr.DataArray(levels, [t, buyers, level])
        _lift_forecasts(m, levels.max("level"))

        for way in SIGN:
            m.add_constraints(hs[way].sum("name") - hd[way].sum("name") == 0, name=f"(6) {way}")
        up, down = (((hd[way] + sd[way]) * called[way]).sum("tier") for way in SIGN)
        position = m["Generator-p"].sel(name=buyers) + curtailed
        m.add_constraints(position + down - up == levels, name="(7)")
        m.add_constraints(down + up - y <= 0, name="(8)")
        m.add_constraints(y - position >= -levels, name="(9)")
        m.add_constraints(y + position >= levels, name="(10)")

        for committable, units in n.generators.loc[sellers].groupby("committable"):
            names = pd.Index(units.index, name="name")
            p = m["Generator-p"].sel(name=names)
            u = m["Generator-status"].sel(name=names) if committable else 1
            p_nom = xr.DataArray(units["p_nom"].to_numpy(), [names])
            total = {way: hs[way].sel(name=names).sum("tier") for way in SIGN}
            kind = "committable" if committable else "always on"
            for way in SIGN:
                own = given(f"ramp_limit_{way}", names) * p_nom
                rate = own if ramp is None else given(f"ramp_limit_{way}", names, ramp)
                if isinstance(ramp, dict | pd.DataFrame):
                    rate = rate.where(rate["name"].isin(list(ramp)), own)
                limited = np.isfinite(rate)
                row = total[way] - u * rate.where(limited, 0) <= 0
                m.add_constraints(row, name=f"(11) {way}, {kind}", mask=limited)
            most, least = (given(attr, names) * p_nom for attr in ("p_max_pu", "p_min_pu"))
            m.add_constraints(p + total["up"] - u * most <= 0, name=f"(12) {kind}")
            m.add_constraints(p - total["down"] - u * least >= 0, name=f"(13) {kind}")

        cost = given("marginal_cost", buyers)
        strike = {
            "up": given("marginal_cost", sellers, strike_up),
            "down": given("marginal_cost", sellers, strike_down),
        }
        scarcity = {
            "up": given("marginal_cost", buyers, scarcity_up),
            "down": given("marginal_cost", buyers, scarcity_down),
        }
        terms = [y * (tie_break * weight), curtailed * ((cost - scarcity["down"]) * weight)]  # (4e)
        for way, sign in SIGN.items():
            expected = sign * exercise_probability[way] * weight
            terms.append(hs[way] * (expected * strike[way]))  # (4b)
            terms.append((hd[way] + sd[way]) * (-expected * cost))  # (4c)
            terms.append(sd[way] * (expected * scarcity[way]))  # (4d)
        objective = m.objective.expression  # (4a)
        for term in terms:
            objective = objective + term.sum()
        m.objective = objective

    return callback


def _lift_forecasts(m, top):
    """The paper limits a buyer's schedule by its triggers, not by a point forecast."""
    rows = m.constraints["Generator-fix-p-upper"]
    lhs, rhs, mask = rows.lhs, rows.rhs.copy(), rows.labels >= 0
    rhs.loc[{"name": top.indexes["name"]}] = top.transpose(*rhs.dims).to_numpy()
    m.remove_constraints("Generator-fix-p-upper")
    m.add_constraints(lhs <= rhs, name="Generator-fix-p-upper", mask=mask)
