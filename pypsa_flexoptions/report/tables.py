"""A study's figures as tables of text."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pypsa_flexoptions.output.plots import MOST, words
from pypsa_flexoptions.stages import market_day
from pypsa_flexoptions.study.doubts import by_check
from pypsa_flexoptions.study.findings import caps
from pypsa_flexoptions.study.results import Study

_MOST_PARTICIPANTS = 25
_OF_STAGES = {figure.name: (figure.heading, figure.decimals) for figure in market_day.figures()}
# Shown only where they are not zero.
_IF_ANY = ("reserve_shortage", *_OF_STAGES, "dumped", "gap", "failed_days")
_LEAST_OUTCOMES = {"spread": 2, "tail": 20}  # days times cases, for such a figure to mean anything

# By part of the page, each column of `Study.summary`: its heading, and its decimals.
FIGURES = {
    "cost": {
        "expected_cost": ("Expected cost{unit}", 0),
        "cost_difference": ("Above {reference}{unit}", 0),
        "cost_difference_low": ("  95% interval, from", 0),
        "cost_difference_high": ("  95% interval, to", 0),
        "cost_difference_percent": ("  in percent", 2),
        "unserved": ("Unserved (MWh)", 1),
        "curtailed": ("Curtailed (MWh)", 1),
    },
    "risk": {
        "load_payment": ("Paid by load{unit}", 0),
        "load_spread": ("  standard deviation of the daily payment", 0),
        "buyer_spread": ("Wind and solar: standard deviation of the daily margin{unit}", 0),
        "buyer_tail": ("  margin on the worst 5% of days", 0),
        "seller_spread": ("Sellers: standard deviation of the daily margin{unit}", 0),
        "seller_tail": ("  margin on their worst 5% of days", 0),
        "operator_balance": ("Operator's balance{unit}", 0),
        "congestion_rent": ("Congestion rent{unit}", 0),
    },
    "market": {
        "day_ahead_price": ("Day-ahead price{unit}", 2),
        "real_time_price": ("Real-time price{unit}", 2),
        "price_gap": ("Mean gap between them", 2),
        "up_volume": ("Up products (MW)", 1),
        "up_price": ("  their price", 2),
        "down_volume": ("Down products (MW)", 1),
        "down_price": ("  their price", 2),
        "reserve_shortage": ("Operating reserves released (MWh)", 1),
        **_OF_STAGES,
        "dumped": ("Dumped (MWh)", 1),
        "gap": ("Largest proven gap (%)", 2),
        "failed_days": ("Failed days", 0),
    },
}


@dataclass(frozen=True)
class Table:
    """Cells of text. The first `labels` columns name the row."""

    header: list[str]
    rows: list[list[str]]
    labels: int

    @classmethod
    def of(cls, cells: pd.DataFrame) -> Table:
        labels = cells.index.to_frame().astype(str).to_numpy().tolist()
        rows = [left + right for left, right in zip(labels, cells.to_numpy().tolist(), strict=True)]
        header = [*(name or "" for name in cells.index.names), *map(words, cells.columns)]
        return cls(header, rows, cells.index.nlevels)


def summary_text(study: Study) -> pd.DataFrame:
    """The summary for reading: a column per design, and rounded figures as text."""
    return pd.concat([figures(study, part) for part in FIGURES])


def checks_text(study: Study) -> str:
    """The checks that fired, for a terminal."""
    lines = []
    for check, findings, remedy in by_check(study.checks):
        lines += ["", f"Check {check}:", *wrapped([*findings, f"Remedy: {remedy}"])]
    return "\n".join(lines) or "No check fired."


def wrapped(texts: list[str]) -> list[str]:
    return [textwrap.fill(t, 100, initial_indent="  ", subsequent_indent="    ") for t in texts]


def figures(study: Study, part: str, currency: str = "") -> pd.DataFrame:
    """Without the rows that no design has a figure for."""
    summary = study.summary.assign(gap=100 * study.summary["gap"])
    shown = {
        key: figure
        for key, figure in FIGURES[part].items()
        if summary[key].notna().any() and _has_enough_days(study, key)
        if key not in _IF_ANY or summary[key].abs().max() > 1e-6
    }
    rows = [[number(v, digits) for v in summary[key]] for key, (_, digits) in shown.items()]
    known = {"unit": f" ({currency})" if currency else "", "reference": words(study.reference)}
    headings = [heading.format(**known) for heading, _ in shown.values()]
    text = pd.DataFrame(rows, headings, list(summary.index))
    for name, used, planned, limit, _ in caps(study.limits) if part == "cost" else ():
        text.loc[f"{name} (plan {number(planned)}, limit {number(limit)})"] = [*map(number, used)]
    return text


def _has_enough_days(study: Study, figure: str) -> bool:
    outcomes = study.summary["days"].iloc[0] * len(study.probabilities)
    return outcomes >= _LEAST_OUTCOMES.get(figure.rpartition("_")[2], 0)


def margins(study: Study) -> dict[str, Any]:
    """A table of participants x designs for each figure, and how many participants there are."""
    table, who = (
        (study.carrier_margins, "carrier") if study._is_large else (study.margins, "participant")
    )
    size = table["total"].abs().groupby(level=table.index.names[1:], sort=False).max()
    shown, designs = size.nlargest(_MOST_PARTICIPANTS).index, study.summary.index
    titles = {
        "mean": f"Mean margin per day, by {who}",
        "spread": "Its standard deviation",
        "tail": "Its mean on the worst 5% of days",
    }
    tables = {
        title: Table.of(table[key].unstack("design").reindex(shown, columns=designs).map(number))
        for key, title in titles.items()
        if _has_enough_days(study, key)
    }
    return {"margins": tables, "participants": len(size), "shown_participants": len(shown)}


def intervals(study: Study, reference: str) -> Table | None:
    """Against the reference, in per cent. None if the study has no intervals."""
    headings = {
        "cost_difference_percent": f"Cost above {words(reference)}",
        "load_payment_difference_percent": f"Consumers' payments above {words(reference)}",
        "risk_removed_percent": "Risk of wind and solar owners that the product removes",
    }
    table = study.intervals(reference)
    others = [design for design in study._markets if design != reference]
    rows = {
        f"{heading} (%)": with_interval(own, 2)
        for figure, heading in headings.items()
        if (own := table.xs(figure, level="figure").loc[others])["low"].notna().any()
    }
    return Table.of(pd.DataFrame(rows).T) if rows else None


def hedge(study: Study) -> Table | None:
    names = {"unhedged_departure": "without the product's payments", "departure": "with them"}
    risk = study.risk[list(names)].rename(columns=names).dropna()
    if risk.empty or not _has_enough_days(study, "spread"):
        return None
    rows = {
        f"{role.title()}s, {column}": risk[column].xs(role, level="role")
        for role in risk.index.unique("role")
        for column in risk
    }
    return Table.of(pd.DataFrame(rows).T.drop(columns=study.reference).map(number))


def redispatch(study: Study) -> dict[str, Table]:
    """By title: what each design redispatches by carrier, by zone, and at its busiest buses."""
    headings = {"raised": "raised (MWh)", "lowered": "lowered (MWh)", "cost": "cost"}
    table, found = study.redispatch.rename(index=words, level="design"), {}
    places = {"carrier": "By carrier", "zone": "By zone", "bus": "At the buses that move most"}
    for place, title in places.items() if len(table) else ():
        totals = (
            table.replace("", "other").groupby(["design", place], sort=False)[list(headings)].sum()
        )
        volume = totals["raised"] + totals["lowered"]
        shown = volume.groupby("design", sort=False, group_keys=False).nlargest(MOST).index
        found[title] = Table.of(totals.loc[shown].rename(columns=headings).map(number))
    return found


def designs(study: Study) -> Table:
    """Each design's stored settings on one level, without its bookkeeping."""
    hidden = ("rules", "order", "product", "shelved")
    flat = {
        name: {k: setting(v) for k, v in (design["rules"] | design).items() if k not in hidden}
        for name, design in study.settings["designs"].items()
    }
    return Table.of(pd.DataFrame(flat).fillna("-"))


def setting(value: Any) -> str:
    if isinstance(value, Mapping) and set(value) == {"names", "carriers"}:
        value = [*(name for _, name in value["names"]), *value["carriers"]]
    if isinstance(value, Mapping):
        value = [f"{key}: {setting(item)}" for key, item in value.items()]
    if isinstance(value, list):
        more = f" and {len(value) - MOST:,} more" if len(value) > MOST else ""
        return ", ".join(map(setting, value[:MOST])) + more or "none"
    return "default" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def with_interval(table: pd.DataFrame, digits: int) -> pd.Series:
    """Each row of (value, low, high) as one text."""
    texts = [
        number(value, digits)
        + ("" if pd.isna(low) else f" ({number(low, digits)} to {number(high, digits)})")
        for value, low, high in table.to_numpy()
    ]
    return pd.Series(texts, table.index, str)


def number(value: float, digits: int = 0) -> str:
    return "-" if pd.isna(value) else f"{value:z,.{digits}f}"
