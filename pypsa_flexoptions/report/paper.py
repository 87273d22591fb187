"""The paper's tables, computed with the public interface and set beside the published ones."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping

import pandas as pd
from pypsa import Network

from pypsa_flexoptions.examples.spyrou import LEVELS, RAMP, paper
from pypsa_flexoptions.plugin.api import add_flexibility_options
from pypsa_flexoptions.plugin.results import results
from pypsa_flexoptions.plugin.stored_design import load_design
from pypsa_flexoptions.report.published import DIFFERENCES, TABLES
from pypsa_flexoptions.study.compare import compare
from pypsa_flexoptions.study.designs import MarketDesign
from pypsa_flexoptions.study.results import Study

Entry = tuple[str, str, str, str, float]  # table, row, column, side, value

_SIDES = {"reserves": "imbalance_reserves", "options": "flexibility_options"}
_CENT = 0.005  # a smaller margin is zero


def run_fleets() -> dict[int, Study]:
    designs = [MarketDesign(kind, side) for side, kind in _SIDES.items()]
    return {fleet: compare(paper(fleet), designs, progress=False) for fleet in RAMP}


def run_tie_breaks() -> dict[float, Network]:
    """Fleet 6, cleared with each M of Table XII."""
    networks = {tie_break: paper(6) for tie_break in (0.01, 0.0)}
    for tie_break, n in networks.items():
        soft_balance = load_design(n).rules.soft_balance
        add_flexibility_options(n, soft_balance=soft_balance, tie_break=tie_break)
        n.optimize(solver_name="highs", include_objective_constant=False, output_flag=False)
    return networks


def side_by_side(studies: Mapping[int, Study], networks: Mapping[float, Network]) -> pd.DataFrame:
    """A row for each published entry, by (table, row, column, side).

    It `agrees` if the `computed` value, rounded to the `decimals` of the `published` one, is that.
    """
    entries = [entry for fleet, study in studies.items() for entry in _of_fleet(fleet, study)]
    for tie_break, n in networks.items():
        for (direction, tier), sold in results(n).sold["ST1"].iloc[0].items():
            entries.append(("XII", f"tier{tier}", f"M={tie_break:g}", direction, sold))
    computed = {entry[:-1]: entry[-1] for entry in entries}
    text = pd.concat({key: table.entries for key, table in TABLES.items()}, names=["table"])
    decimals = [max(len(v.partition(".")[2]), TABLES[key[0]].decimals) for key, v in text.items()]
    table = pd.DataFrame(
        {"published": text, "decimals": decimals, "computed": [computed[k] for k in text.index]}
    )
    rounded = [round(value, digits) for value, digits in zip(table.computed, decimals, strict=True)]
    return table.assign(agrees=text.astype(float) == rounded)


def as_text(table: pd.DataFrame) -> str:
    """Each table with the computed figures above the published ones, and the differences."""
    figures = zip(table.computed, table.decimals, table.agrees, strict=True)
    table = table.assign(computed=[f"{v:z.{d}f}{'' if ok else '*'}" for v, d, ok in figures])
    parts = []
    for key, rows in table.groupby(level="table", sort=False):
        pairs = rows[["computed", "published"]].groupby(["row", "column"], sort=False).agg("/".join)
        grid = pairs.stack().unstack("column", sort=False).rename_axis(index=[None, None])
        parts.append(f"Table {key}. {TABLES[key].title}; {'/'.join(TABLES[key].sides)}")
        parts.append(grid.rename_axis(columns=None).to_string())
        if not rows.agrees.all():
            parts.append(textwrap.fill("* " + DIFFERENCES.get(key, "An unknown difference."), 100))
    parts.append(f"{table.agrees.sum()} of {len(table)} entries agree to the paper's rounding.")
    return "\n\n".join(parts)


def _of_fleet(number: int, study: Study) -> Iterator[Entry]:
    fleet = f"fleet{number}"
    for side in _SIDES:
        yield from _schedules(fleet, side, study)
        yield from _prices(fleet, side, study)
        yield from _margins(fleet, side, study)
        if number == 6:
            yield from _payments(side, study)
    yield from _demand(fleet, study)


def _schedules(fleet: str, side: str, study: Study) -> Iterator[Entry]:
    yield "III", fleet, "cost", side, study.summary.at[side, "expected_cost"]
    for name, energy in _scheduled(study, side).items():
        yield "III", fleet, name, side, energy
        yield "VII", name, fleet, side, energy
    yield "VII", "virtual", fleet, side, study.daily["virtual"][side].iloc[0]


def _demand(fleet: str, study: Study) -> Iterator[Entry]:
    """The row of 20% is the lowest level upward and the highest downward, and so on inward."""
    volume, wind = _products(study, "options")["volume"], _scheduled(study, "options")["RE"]
    for step in range(1, len(LEVELS)):
        share = f"{step / len(LEVELS):.0%}"
        yield "IV", f"FO-{share}", fleet, "up", volume["up"].loc[step:].sum()
        yield "IV", f"FO-{share}", fleet, "down", volume["down"].loc[: len(LEVELS) - step].sum()
        yield "IV", f"NL-{share}", fleet, "up", max(wind - LEVELS[step - 1], 0)
        yield "IV", f"NL-{share}", fleet, "down", max(LEVELS[-step] - wind, 0)


def _prices(fleet: str, side: str, study: Study) -> Iterator[Entry]:
    tier = 2 if side == "options" else 1  # reserves have one
    for direction, price in _products(study, side)["price"].xs(tier, level="tier").items():
        yield "V", direction, fleet, side, price
    prices = study.prices.xs(side).droplevel("snapshot")
    yield "VI", fleet, "DA", side, prices["day_ahead_price"].iloc[0]
    for case, price in prices["real_time_price"].items():
        yield "VI", fleet, f"sc{case}", side, price


def _payments(side: str, study: Study) -> Iterator[Entry]:
    for (case, _, name), cash in study.cash_flows.xs(side).rename({"operator": "ISO"}).iterrows():
        real_time = cash["option_payoff"] + cash["reserve_charge"]
        yield "VIII", name, "DA", side, cash["option_premium"] + cash["reserve_payment"]
        yield "VIII", name, f"sc{case}", side, real_time * study.probabilities[case]


def _margins(fleet: str, side: str, study: Study) -> Iterator[Entry]:
    margins = study.daily_margins.xs(side).droplevel("day").droplevel("component", axis=1)
    for name, by_case in margins.rename(columns={"operator": "ISO"}).items():
        yield "IX", name, fleet, side, (by_case > _CENT).sum()
        yield "XI", name, fleet, side, by_case @ study.probabilities
    for case, share in (margins["RE"] / (margins["RE"] @ study.probabilities)).items():
        yield "X", f"sc{case}", fleet, side, share


def _scheduled(study: Study, side: str) -> pd.Series:
    return study.awards["energy"][side][1]["Generator"]


def _products(study: Study, side: str) -> pd.DataFrame:
    return study.products.xs(side).droplevel("zone")
