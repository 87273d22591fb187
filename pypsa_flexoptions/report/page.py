"""A study or a sweep as one HTML file that needs nothing else."""

from __future__ import annotations

import base64
import hashlib
import html
import json
from importlib.resources import files
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from pypsa_flexoptions.output import charts
from pypsa_flexoptions.output.files import check_output, staged
from pypsa_flexoptions.output.plots import words
from pypsa_flexoptions.report import story, sweep_page, tables
from pypsa_flexoptions.report.tables import Table, number
from pypsa_flexoptions.study.doubts import by_check, undermine_ranking
from pypsa_flexoptions.study.results import Study
from pypsa_flexoptions.sweeps.results import Sweep

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_MOST_FAILURES = 100


def write_report(
    study: Study | Sweep,
    path: str | PathLike[str],
    *,
    currency: str = "",
    reference: str | None = None,
) -> None:
    """Write a study's finding, and why, when, for whom and where designs differ, to one page.

    The page opens offline. With its charts it takes about 5 MB. That of a sweep says what holds at
    every point, and what turns over.

    Args:
        study: What `compare`, `sweep`, `open_study` or `open_sweep` returns.
        path: The HTML file, which is replaced if it exists.
        currency: The label of the network's money, such as "$" or "EUR".
        reference: The design that differences are explained against. By default it is the first
            that is a market.

    Examples:
        >>> study = fo.compare(fo.examples.paper(), ["energy_only", "flexibility_options"])
        >>> fo.write_report(study, "report.html", currency="$")
    """
    from jinja2 import Environment, FunctionLoader, StrictUndefined

    target = check_output(path)
    if isinstance(study, Sweep):
        name, content = "sweep.html", sweep_page.content_of(study, currency, reference)
    else:
        name, content = "page.html", _content(study, currency, study._baseline(reference))
    templates = Environment(
        autoescape=True, undefined=StrictUndefined, loader=FunctionLoader(_text)
    )
    has_charts = any(content.get("charts", {}).values()) or content.get("pictures")
    page = templates.get_template(name).render(content, scripts=_scripts() if has_charts else {})
    with staged(target.parent) as scratch:
        (scratch / target.name).write_text(page, "utf-8", newline="\n")


def _content(study: Study, currency: str, reference: str) -> dict[str, Any]:
    settings, solved = study.settings, int(study.summary["days"].iloc[0])
    failed = study.failed.astype(str).set_index(["design", "case", "day"])
    content = {
        "network": settings["network"],
        "notes": [note.replace("`", "") for note in story.assumptions(study) + study.notes],
        "days": study.days.astype(str),
        "solved": solved,
        "unfinished": study._unfinished,
        "case": "draw" if study._totals.are_draws else "real-time case",
        "cases": len(study.probabilities),
        "currency": currency,
        "lines": {words(name): story.design_line(own) for name, own in settings["designs"].items()},
        "failures": len(failed),
        "failed": Table.of(failed.head(_MOST_FAILURES)),
        "designs": tables.designs(study),
        "settings": Table.of(pd.Series(settings["settings"]).map(tables.setting).to_frame("value")),
        "versions": settings["versions"],
        "inputs": settings["inputs"],
    }
    if not solved:
        return content
    products = study.products.rename(columns={"volume": "volume (MW)"})
    rival = story.rival_of(study, reference)
    if len(study._markets) > 1 and undermine_ranking(study.checks):
        finding = [story.unranked(study, currency)]
    else:
        finding = [story.finding(study, currency), story.winners(study, rival, reference, currency)]
    return content | {
        "checks": list(by_check(study.checks)),
        "finding": [*finding, story.close_calls(study)],
        "conditions": story.conditions(study),
        "intervals": tables.intervals(study, reference),
        "figures": {k: Table.of(tables.figures(study, k, currency)) for k in tables.FIGURES},
        "products": Table.of(products.rename(index=words, level="design").map(number, digits=2)),
        "hedge": tables.hedge(study),
        "redispatch": tables.redispatch(study),
        **tables.margins(study),
        **_explanation(study, rival, reference, currency),
    }


def _explanation(study: Study, rival: str, reference: str, currency: str) -> dict[str, Any]:
    """The charts that have something to show, and the sentences that go with them."""
    least, explained = study._tie, study.daily_differences(reference)
    differ = bool((explained.abs().sum() > least).any())
    found: dict[str, Any] = dict.fromkeys(("costs", "causes", "days", "gains", "maps"))
    content: dict[str, Any] = {"charts": found, "pictures": {}}
    if (study.summary["cost_difference"].abs() > least).any():
        above = study.cost_differences().drop(study.reference).iloc[:, :3]
        unit = f"Cost above {words(study.reference)}"
        found["costs"] = _plain(charts.costs(above, unit, study.summary.index))
    if differ and study._has("cost_by_cause"):
        found["causes"] = _plain(study.plot_causes(reference))
        content["why"] = story.causes(study, rival, reference, currency)
        content["causes"] = Table.of(study.costs.T.rename(index=words).map(number))
    if differ:
        if explained[rival].abs().sum() <= least:  # then another design makes the difference
            rival = explained.abs().sum().idxmax()
        days = story.telling_days(explained[rival])
        if len(explained) > 1:
            found["days"] = _plain(study.plot_days(reference))
            content["when"] = story.when(explained[rival], days, reference, currency)
        for day in days if study._has("moves") else ():
            case, own = study._day_tables(day, None)
            title = story.day_name(day) + (f", case {case}" if len(study.probabilities) > 1 else "")
            content["pictures"][title] = _with_one_legend(
                [charts.day(own, [design], study._carrier_colours) for design in own]
            )
    if (study.gains(reference).abs() > least).any(axis=None):
        found["gains"] = _plain(study.plot_gains(reference))
    if study._has_map:
        places = study._map_tables()
        found["maps"] = [_plain(charts.grid(places, design)) for design in places]
    return content


def _with_one_legend(figures: list[Figure]) -> dict[str, Any]:
    """The page shows it, since the figures stand side by side or below one another."""
    key = {
        html.unescape(trace.name): (trace.type, trace.marker.color or trace.line.color)
        for kind in ("scatter", "bar")
        for figure in figures
        for trace in figure.data
        if trace.name and trace.type == kind
    }
    bare = [figure.update_layout(showlegend=False, margin_b=30, height=580) for figure in figures]
    return {"key": key, "figures": [_plain(figure) for figure in bare]}


def _plain(figure: Figure) -> dict[str, Any]:
    return json.loads(figure.to_json())


def _scripts() -> dict[str, str]:
    """By their hashes. The page's policy lets no other script run."""
    from plotly.offline import get_plotlyjs

    return {
        base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(): script
        for script in (get_plotlyjs(), _text("page.js"))
    }


def _text(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")
