"""A study in plain sentences: what it found, what each design is, and what was assumed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pypsa_flexoptions.output.plots import words
from pypsa_flexoptions.study.benchmarks import BENCHMARKS, FORESIGHT
from pypsa_flexoptions.study.findings import TIE
from pypsa_flexoptions.study.results import Study
from pypsa_flexoptions.study.statistics import LEAST_DAYS


def money(amount: float, currency: str) -> str:
    """To three digits, such as "$1.25 million"."""
    size = abs(amount)
    scale, word = (
        (1e9, " billion") if size >= 1e9 else (1e6, " million") if size >= 1e6 else (1, "")
    )
    text = f"{size / scale:.3g}{word}" if word else f"{size:,.0f}"
    text = currency + text if len(currency) == 1 else f"{text} {currency}".strip()
    return ("-" if amount < 0 else "") + text


def finding(study: Study, currency: str) -> list[str]:
    """The cheapest market design against the others, and whose risks are lowest."""
    summary, designs = study.summary, study.settings["designs"]
    kinds = pd.Index([designs[name]["rules"]["kind"] for name in summary.index])
    markets = summary[~kinds.isin(list(BENCHMARKS))].sort_values("expected_cost", kind="stable")
    if markets.empty:
        return [
            f"{_name(summary.index[0])} cost {money(summary['expected_cost'].iloc[0], currency)}."
        ]
    best, cost = markets.index[0], markets["expected_cost"].iloc[0]
    others = study.cost_differences(best).loc[markets.index[1:]]
    tied = others["cost_difference"] <= TIE * abs(cost)
    if len(others) and tied.all():
        sentences = [f"All market designs cost the same: {money(cost, currency)}"]
    else:
        lead = "had the lowest cost of the market designs:" if len(others) else "cost"
        sentences = [f"{_name(best)} {lead} {money(cost, currency)}"]
    if FORESIGHT.name in kinds:
        above = markets["cost_difference_percent"].iloc[0]
        side = "below" if above < -0.005 else "above"
        sentences[0] += f", which is {abs(above):.2f}% {side} perfect foresight"
    sentences[0] += "."
    if not tied.all():
        sentences += _differences(others, tied, float(markets["gap"].max()))
    return sentences + _risk(markets, currency)


def _differences(others: pd.DataFrame, tied: pd.Series, gap: float) -> list[str]:
    def listing(rows: pd.DataFrame) -> str:
        return _joined(
            [
                f"{words(name)} (+{row['cost_difference_percent']:.2f}%)"
                for name, row in rows.iterrows()
            ]
        )

    sentences = [f"It ties with {_joined([*others.index[tied].map(words)])}."] if tied.any() else []
    others = others[~tied]
    if others["cost_difference_low"].isna().any():
        return [
            *sentences,
            f"Dearer on these days: {listing(others)}.",
            f"With fewer than {LEAST_DAYS} days, none of these differences can be told from "
            "chance.",
        ]
    clear = (others["cost_difference_low"] > 0) & (others["cost_difference_percent"] > 100 * gap)
    if clear.any():
        sentences.append(f"Clearly dearer: {listing(others[clear])}.")
    if not clear.all():
        sentences.append(
            "Too close to trust, since other days could reverse the order: "
            f"{listing(others[~clear])}."
        )
    return sentences


def _risk(markets: pd.DataFrame, currency: str) -> list[str]:
    spread = markets["buyer_spread"].dropna().sort_values(kind="stable")
    if (
        len(spread) < 2
        or markets["days"].iloc[0] < LEAST_DAYS
        or not np.ptp(spread.to_numpy()) > 0.01 * spread.max()
    ):
        return []
    return [
        f"The daily margin of wind and solar owners varied least under {words(spread.index[0])}, "
        f"by {money(spread.iloc[0], currency)}, and most under {words(spread.index[-1])}, by "
        f"{money(spread.iloc[-1], currency)}. That is a standard deviation, with no test behind "
        "it."
    ]


def design_line(design: Mapping[str, Any]) -> str:
    rules, product, parts = design["rules"], design["product"], []
    tiers, bidder = product["tiers"] or {}, rules["virtual_bidder"]
    if tiers and design["deliverable"]:
        parts.append("the grid must be able to deliver what is bought")
    if tiers.get("by_level") and rules.get("settlement") == "locational":
        parts.append("each owner settles at its own location")
    if tiers.get("price_cap") is not None:
        parts.append(f"the price is capped at {tiers['price_cap']:g}")
    if rules["kind"] not in BENCHMARKS:
        if product["has_bidder"] if bidder is None else bidder:
            parts.append("a speculator trades between the two markets")
        if rules.get("reliability_commitment"):
            parts.append("the operator then commits further plants for a cautious forecast")
    return "; ".join([product["description"].removesuffix("."), *parts]) + "."


def assumptions(study: Study) -> list[str]:
    """What holds for every design."""
    settings = study.settings["settings"]
    rolling, first = settings.get("real_time"), next(iter(study.settings["designs"].values()))
    found = ["Real time knows each day's actuals at once, which flatters slow plants."]
    if rolling:
        knows = "knows" if rolling["forecast"] == "perfect" else "forecasts"
        found = [
            f"Real time is dispatched step by step, and {knows} the next "
            f"{rolling['look_ahead'].replace('min', ' minutes')}."
        ]
        if rolling["forecast"] != "perfect" and rolling.get("margin"):
            found[0] += " It allows a margin for that forecast's error."
    found[0] += (
        " Plants fail without warning." if rolling and rolling["outages"] else " No plant fails."
    )
    if settings["linearized_unit_commitment"]:
        found.append(
            "Plants can be committed in fractions, which makes them look more flexible than they "
            "are."
        )
    if reserves := first.get("reserves"):
        found.append(
            f"The operator keeps {len(reserves)} operating reserve{'s' * (len(reserves) > 1)} "
            "under every design."
        )
    return found


def _name(design: str) -> str:
    text = words(design)
    return text[:1].upper() + text[1:]


def _joined(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
