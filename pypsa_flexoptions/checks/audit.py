"""Every limit of a cleared market, checked again from the inputs and the results alone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.checks.overloads import TOLERANCE, exercised, overloads, with_link_moves
from pypsa_flexoptions.day_ahead.stored import Cleared, read_cleared
from pypsa_flexoptions.inputs.grid import PowerFlow
from pypsa_flexoptions.inputs.offers import CHARGING, CURTAILED, OFFLINE
from pypsa_flexoptions.inputs.settings import OPTIONS
from pypsa_flexoptions.inputs.tables import dense, sum_by

# check, components, names, and the excess as snapshots x names, or x levels too
Finding = tuple[str, np.ndarray | str, np.ndarray | pd.Index, np.ndarray]
COLUMNS = ["check", "component", "name", "snapshot", "level", "excess"]


def audit(n: Network, snapshots: Sequence | None = None) -> pd.DataFrame:
    """The limits that the cleared market breaks, one per row; empty if there is none.

    `excess` is in MW, or MWh for stored energy. `level` is set where the limit is broken by
    exercise at one level. Without deliverability, overloads are to be expected on a congested grid.
    """
    cleared = read_cleared(n, snapshots, strict=False)
    rows = cleared.market.snapshots
    edited = np.where(rows.isin(cleared.changed), np.inf, 0.0)[:, None]
    findings: list[Finding] = [("edited_since_solve", "Network", np.array([n.name]), edited)]
    auditor = _Auditor(n, cleared)
    for check in (auditor.balance, auditor.buyers, auditor.sellers, auditor.sources, auditor.grid):
        findings += check()
    tables = []
    for label, components, names, excess in findings:
        at = np.nonzero(excess > TOLERANCE)
        table = {
            "check": label,
            "component": np.broadcast_to(components, len(names))[at[1]],
            "name": np.asarray(names, object)[at[1]],
            "snapshot": rows[at[0]],
            "level": pd.array(at[2] + 1 if len(at) > 2 else [None] * len(at[0]), "Int64"),
            "excess": excess[at],
        }
        tables.append(pd.DataFrame(table, columns=COLUMNS))
    return pd.concat(tables, ignore_index=True)


class _Auditor:
    def __init__(self, n: Network, cleared: Cleared) -> None:
        self.n, self.market, self.awards = n, cleared.market, cleared.awards
        self.schedule = cleared.awards.schedule
        self.deviation = self.awards.deviation(self.market)

    def attr(self, components: np.ndarray, attr: str, names: np.ndarray) -> np.ndarray:
        values = np.full((len(self.market.snapshots), len(names)), np.nan)
        for component in set(components):
            own = components == component
            values[:, own] = dense(self.n, component, attr, names[own], self.market.snapshots)
        return values

    def solved(self, components: np.ndarray, attr: str, names: np.ndarray) -> np.ndarray:
        values = self.schedule.pick(self.market, components + f"-{attr}", names)
        return np.clip(values, -1e30, 1e30)

    def balance(self) -> Iterator[Finding]:
        """(6): what is sold is what is bought, apart from the losses of links that move."""
        market, awards, grid = self.market, self.awards, self.market.grid
        zones = len(grid.zones)
        if market.deliverable:
            net = with_link_moves(market, exercised(market, awards), awards.link_moves)
            heads = grid.buses[np.unique(grid.island, return_index=True)[1]]
            yield "island_balance", "Bus", heads, np.abs(sum_by(net, grid.island, len(heads)))
        lossy = sum_by(1 - grid.link_efficiency, grid.zone[grid.link_ends[0]], zones) > 0
        sold = sum_by(awards.sold, grid.zone[market.offers.bus], zones)
        bought = sum_by(awards.bought, grid.zone[market.buyers.bus], zones)
        excess = np.abs(sold - bought).max(axis=(2, 3))
        yield "balance", "Zone", grid.zones, np.where(lossy & market.deliverable, 0, excess)

    def buyers(self) -> Iterator[Finding]:
        """(7): at every level, schedule and cover reach the trigger, less what is curtailed."""
        market, awards, buyers = self.market, self.awards, self.market.buyers
        who = buyers.component, buyers.name
        triggers = self.schedule.triggers(market)
        p = self.solved(buyers.component, "p", buyers.name) * np.where(buyers.is_load, -1, 1)
        cover = awards.bought + awards.self_hedged
        if market.rules.kind != OPTIONS:
            mean = triggers @ market.probabilities
            wanted = np.stack([mean - triggers[..., 0], triggers[..., -1] - mean], -1)
            yield "requirement", *who, np.abs(cover[..., 0] - wanted).max(axis=-1)
            return
        yield "tier_width", *who, (cover.sum(axis=2) - np.diff(triggers)).max(axis=-1)
        yield "schedule", *who, np.maximum(p - triggers[..., -1], np.where(buyers.is_load, 0, -p))
        if market.rules.soft_balance is None:
            curtailed = triggers - p[..., None] + np.einsum("tbdr,sdr->tbs", cover, market.exercise)
            least = np.abs(curtailed - curtailed[..., :1])
            yield "cover", *who, np.maximum(least, -curtailed)

    def sellers(self) -> Iterator[Finding]:
        """(11)-(13), and the ramps from one snapshot to the next."""
        market, offers = self.market, self.market.offers
        who = offers.component, offers.name
        total = self.awards.sold.sum(axis=-1)
        status, offline = self.schedule.status(market), offers.mode == OFFLINE
        yield "negative_award", *who, -self.awards.sold.min(axis=(2, 3))
        seller, sellers = pd.factorize(offers.labels + np.where(offline, " offline", ""))
        on = np.where(offline, 1 - status, status)[..., None]
        allowed = np.minimum(self.schedule.ramp(market), 1e30) * on
        excess = sum_by(total, seller, len(sellers))[:, seller] - np.where(
            allowed > 1e20, np.inf, allowed
        )
        yield "ramp", *who, np.where(offers.mode == CHARGING, 0, excess.max(axis=-1))

        capacity = self.solved(offers.component, "p_nom", offers.name)
        least, most = (
            self.attr(offers.component, a, offers.name) for a in ("p_min_pu", "p_max_pu")
        )
        stores = offers.component == "StorageUnit"
        least, most = np.where(stores, 0, least), np.where(offers.mode == CHARGING, -least, most)
        least, most = least * capacity * status, most * capacity * status
        if (renewable := offers.mode == CURTAILED).any():
            mean = self.schedule.triggers(market) @ market.probabilities
            mean = np.maximum(mean, market.buyers.must_take)
            most[:, renewable] = mean[:, ~market.buyers.is_load]
        x = self.schedule.pick(market, offers.variable, offers.name)
        levels = x[..., None] + self.deviation / offers.factor[..., None]
        yield "headroom", *who, np.where(offline, 0, levels.max(axis=-1) - most)
        yield "footroom", *who, np.where(offline, 0, least - levels.min(axis=-1))
        yield (
            "ramp_between",
            *who,
            self._ramping(levels, x, capacity, status) * ~(offline | renewable)[:, None],
        )

        hours = self.n.snapshot_weightings["generators"].loc[market.snapshots].to_numpy()
        budget = np.nan_to_num(self.attr(offers.component, "e_sum_max", offers.name)[0], nan=np.inf)
        unit, units = pd.factorize(offers.labels)
        extra = sum_by(total[..., 0], unit, len(units))[:, unit]
        over = np.zeros(x.shape)
        over[-1] = np.where(hours @ x <= budget + TOLERANCE, hours @ (x + extra) - budget, 0)
        yield "energy_budget", *who, np.where(offline, 0, over)

    def _ramping(
        self, levels: np.ndarray, x: np.ndarray, capacity: np.ndarray, status: np.ndarray
    ) -> np.ndarray:
        offers = self.market.offers
        now, before = levels[1:], levels[:-1]
        if self.market.rules.ramp_between == "worst_case":
            before = before[..., ::-1]
        excess = np.zeros(levels.shape)
        switched = np.diff(status, axis=0)
        for way, edge, sign, on in (
            ("up", "start_up", 1, status[:-1]),
            ("down", "shut_down", -1, status[1:]),
        ):
            running, starting = (
                self.attr(offers.component, f"ramp_limit_{attr}", offers.name)[1:]
                for attr in (way, edge)
            )
            per_unit = np.nan_to_num(running, nan=1) * on
            per_unit += np.nan_to_num(starting, nan=1) * (sign * switched).clip(min=0)
            limit = np.where(
                np.isnan(running) & np.isnan(starting), np.inf, per_unit * capacity[1:]
            )
            excess[1:] = np.maximum(excess[1:], sign * (now - before) - limit[..., None])
        consecutive = np.diff(self.n.snapshots.get_indexer(self.market.snapshots), prepend=-9) == 1
        return excess * consecutive[:, None, None]

    def sources(self) -> Iterator[Finding]:
        """Stores stay between empty and full, and fuel suppliers within their capacity."""
        market, draws = self.market, self.market.draws
        source, first = draws.sources()
        components, names = draws.component[first], draws.name[first]
        change = sum_by(self.deviation[:, draws.offer] * draws.rate[..., None], source, len(first))
        stored = components != "Generator"
        change[:, stored] *= market.hours[..., None]
        for t in range(1, len(change)):
            change[t, stored] += change[t - 1, stored] * draws.kept[t, first][stored, None]
        level = self.schedule.pick(market, draws.variable[first], names)[..., None] + change
        p_nom, e_nom = (self.solved(components, attr, names) for attr in ("p_nom", "e_nom"))
        kinds = [components == kind for kind in ("Generator", "Store", "StorageUnit")]
        least, most = (
            np.select(
                kinds,
                [
                    self.attr(components, f"p_{end}_pu", names)
                    * p_nom
                    * (
                        end == "max"
                        or ~np.nan_to_num(self.attr(components, "committable", names)).astype(bool)
                    ),
                    self.attr(components, f"e_{end}_pu", names) * e_nom,
                    self.attr(components, "max_hours", names) * p_nom * (end == "max"),
                ],
            )[..., None]
            for end in ("min", "max")
        )
        yield "energy", components, names, np.maximum(level - most, least - level)

    def grid(self) -> Iterator[Finding]:
        power_flow = PowerFlow(self.n, self.market.grid)
        for kind, (names, excess) in overloads(
            self.n, self.market, self.awards, power_flow
        ).items():
            yield "overload", kind, names, excess
