"""The settlement of a cleared network, as labelled tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.day_ahead.awards import Cleared
from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.output import plots
from pypsa_flexoptions.output.summaries import Summarised
from pypsa_flexoptions.output.tables import write_tables
from pypsa_flexoptions.plugin import fingerprint
from pypsa_flexoptions.plugin.real_time import RealTime, case_rows
from pypsa_flexoptions.plugin.results import by_product
from pypsa_flexoptions.plugin.stored_results import read_cleared
from pypsa_flexoptions.settlement.accounts import Accounts, check_settleable
from pypsa_flexoptions.settlement.postings import Posting
from pypsa_flexoptions.stages import market_day
from pypsa_flexoptions.system.periods import in_its_period

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DAY_AHEAD = "day_ahead"  # the only case of a settlement without real time


@dataclass(frozen=True, repr=False)
class Settlement(Summarised):
    """Who pays whom. Positive is received.

    Attributes:
        ledger: Columns case, snapshot, component, name, item, amount. Day-ahead items stand in
            every case, and each case and snapshot sums to zero.
        gross_margins: Cases x (component, name): receipts less running costs.
        probabilities: By case.
        exercisable: (16) and (17) in MW, rows (case, snapshot) x (name, direction, tier).
        exercised_share: (18), by (zone, direction, tier).
        in_the_money: (19) in MW, by the same.
        system_strike: (20), by the same; NaN where nothing is exercisable.

    The last four are None unless a product such as options is exercised in real time.
    """

    ledger: pd.DataFrame
    gross_margins: pd.DataFrame
    probabilities: pd.Series
    exercisable: pd.DataFrame | None = None
    exercised_share: pd.DataFrame | None = None
    in_the_money: pd.DataFrame | None = None
    system_strike: pd.DataFrame | None = None

    @property
    def cash_flows(self) -> pd.DataFrame:
        """(component, name) x items: the amounts over all snapshots, in expectation."""
        keys = ["case", "component", "name", "item"]
        amounts = self.ledger.groupby(keys, observed=True, sort=False)["amount"].sum()
        amounts *= self.probabilities.reindex(amounts.index.get_level_values("case")).to_numpy()
        return amounts.groupby(keys[1:], observed=True).sum().unstack("item", fill_value=0.0)

    def plot_cash_flows(
        self, ax: Axes | None = None, *, items: Sequence[str] | None = None
    ) -> Axes:
        """Expected receipts and payments. Small participants are pooled.

        Energy dwarfs the rest: `items=["option_premium", "option_payoff"]` shows the options alone.
        """
        known = list(dict.fromkeys([*market_day.items(), *self.ledger["item"].unique()]))
        chosen = known if items is None else [items] if isinstance(items, str) else list(items)
        if unknown := [item for item in chosen if item not in known]:
            raise InputError(f"There is no item {some(unknown)}. Choose from {', '.join(known)}.")
        flows = self.cash_flows.reindex(columns=chosen, fill_value=0.0)
        flows.index = plots.participant_labels(flows.index)
        return plots.cash_flows(flows, "Expected cash flows", ax)

    def to_csv(self, folder: str | PathLike[str]) -> None:
        """Write each table to `folder`. Names that a spreadsheet would run get a leading `'`."""
        write_tables(self._tables, folder)

    @property
    def _tables(self) -> dict[str, object]:
        return {**vars(self), "cash_flows": self.cash_flows}

    def _summary(self) -> tuple[str, pd.DataFrame]:
        by_participant = self.cash_flows
        flows = by_participant.groupby(level="component", observed=True).sum().T
        is_paid = by_participant.abs().max() > 0.005
        headline = f"Settlement: {len(self.probabilities)} cases, {len(self.ledger):,} ledger rows"
        return f"{headline}. Expected receipts:", flows[is_paid]


@in_its_period
def settle(
    n: Network, rt: RealTime | None = None, *, snapshots: Sequence | None = None
) -> Settlement:
    """Settle the day-ahead market, and each case of `rt` if it is given.

    `snapshots` limits a settlement without `rt`; with `rt`, its own snapshots are settled.

    Args:
        n: A network whose market has been cleared.
        rt: What `simulate_real_time` returned for it.

    Returns:
        The ledger and the gross margins, in money. A positive amount is received.

    Examples:
        >>> n = fo.examples.paper()
        >>> _ = n.optimize(log_to_console=False)
        >>> round(float(fo.settle(n).cash_flows.at[("Generator", "CT2"), "option_premium"]))
        30
    """
    cleared = read_cleared(n, snapshots if rt is None else rt._cleared.market.snapshots)
    check_settleable(cleared.market)
    if rt is not None:
        _check_same_solve(cleared, rt._cleared)
    market, awards = (cleared.market, cleared.awards) if rt is None else rt._by_step
    market = replace(market, rules=cleared.market.rules)  # with today's product
    accounts = market_day.accounts_of(market, awards)
    exercises = []
    if rt is None:
        probabilities = pd.Series([1.0], pd.Index([DAY_AHEAD], name="case"), name="probability")
        postings, dispatches = [accounts.day_ahead], [accounts.paid_for.schedule]
    else:
        probabilities, dispatches = rt.probabilities, [o.dispatch for o in rt._outcomes]
        postings = [accounts.day_ahead + accounts.real_time(outcome) for outcome in rt._outcomes]
        exercises = [accounts.book.exercise(outcome) for outcome in rt._outcomes]
    cases = probabilities.index
    margins = [
        accounts.margins(p, d).sum(axis=0) for p, d in zip(postings, dispatches, strict=True)
    ]
    paid = np.concatenate([posting.who for case in postings for posting in case])
    present = np.union1d(paid, np.flatnonzero(np.any(margins, axis=0)))
    return Settlement(
        _ledger(postings, cases, accounts),
        pd.DataFrame(np.array(margins)[:, present], cases, accounts.participants[present]),
        probabilities,
        **_exercise_tables(exercises, cases, accounts),
    )


def _check_same_solve(now: Cleared, then: Cleared) -> None:
    rules = [(each.market.rules.kind, each.market.rules.given) for each in (now, then)]
    same = rules[0] == rules[1] and fingerprint.agree(now.mark, then.mark).all()
    if not same or not np.allclose(now.awards.cost, then.awards.cost, rtol=1e-9):
        raise InputError("`rt` belongs to another solve. Call `simulate_real_time(n)` again.")


def _ledger(postings: list[list[Posting]], cases: pd.Index, accounts: Accounts) -> pd.DataFrame:
    snapshots, participants = accounts.market.snapshots, accounts.participants
    items = pd.Index(list(dict.fromkeys(posting.item for case in postings for posting in case)))
    codes: dict[str, list[np.ndarray]] = {
        key: [] for key in ("case", "time", "who", "item", "amount")
    }
    for number, case in enumerate(postings):
        who = np.concatenate([posting.who for posting in case]).astype(np.int32)
        item = np.repeat(items.get_indexer([p.item for p in case]), [len(p.who) for p in case])
        codes["case"].append(np.full(len(who) * len(snapshots), number, np.int32))
        codes["time"].append(np.repeat(np.arange(len(snapshots), dtype=np.int32), len(who)))
        codes["who"].append(np.tile(who, len(snapshots)))
        codes["item"].append(np.tile(item.astype(np.int8), len(snapshots)))
        codes["amount"].append(np.hstack([posting.amounts for posting in case]).ravel() + 0.0)
    flat = {key: np.concatenate(parts) for key, parts in codes.items()}
    labels = {
        name: pd.Categorical.from_codes(code[flat["who"]], level.astype(str))
        for name, code, level in zip(
            participants.names, participants.codes, participants.levels, strict=True
        )
    }
    columns = {"case": cases[flat["case"]], "snapshot": snapshots[flat["time"]], **labels}
    item_labels = pd.Categorical.from_codes(flat["item"], items)
    return pd.DataFrame({**columns, "item": item_labels, "amount": flat["amount"]}, copy=False)


def _exercise_tables(
    exercises: list[dict[str, np.ndarray]], cases: pd.Index, accounts: Accounts
) -> dict[str, pd.DataFrame]:
    market, tables = accounts.market, {}
    rows, zones = case_rows(cases, market.snapshots), market.trading_zones
    for name in exercises[0] if exercises else ():
        values, who = np.vstack([own[name] for own in exercises]), market.grid.zones[zones]
        if name == "exercisable":
            who = accounts.book.trades.bought.indexes["buyer"].rename("name")
        else:
            values = values[:, zones]
        tables[name] = by_product(values, rows, who, market)
    return tables
