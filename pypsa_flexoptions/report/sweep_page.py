"""What the page of a sweep shows."""

from __future__ import annotations

import base64
import io
from typing import Any

import pandas as pd

from pypsa_flexoptions.output.plots import words
from pypsa_flexoptions.report import story
from pypsa_flexoptions.report.claims import claims
from pypsa_flexoptions.report.tables import Table, number, with_interval, wrapped
from pypsa_flexoptions.study.doubts import CHECKS, by_check
from pypsa_flexoptions.sweeps.point_result import Result
from pypsa_flexoptions.sweeps.results import Sweep

_FIGURES = {
    "cost_difference_percent": "Cost above {reference}, in per cent",
    "load_payment_difference_percent": "Consumers' payments above {reference}, in per cent",
    "risk_removed_percent": "The share of the risk of wind and solar owners that the product "
    "removes, in per cent",
}


def content_of(sweep: Sweep, currency: str, reference: str | None) -> dict[str, Any]:
    first, reference = sweep._results[0], sweep._baseline(reference)
    study = sweep._study(first.point)
    designs = study.settings["designs"]
    return {
        "network": study.settings["network"],
        "currency": currency,
        "grid": {name: ", ".join(map(str, values)) for name, values in sweep.grid.items()},
        "points": len(sweep._points),
        "warnings": [note.replace("`", "") for note in sweep.notes],
        "claims": claims(sweep, reference),
        "checks": _checks(sweep),
        "conditions": story.conditions(study),
        "first": str(first.point),
        "notes": [note.replace("`", "") for note in story.assumptions(study) + study.notes],
        "lines": {words(name): story.design_line(own) for name, own in designs.items()},
        "figures": _figures(sweep, reference),
        "costs": Table.of(_costs(sweep)),
        "failed": [(str(point), reason.replace("`", "")) for point, reason in sweep._failures],
        "versions": study.settings["versions"],
    }


def sweep_text(sweep: Sweep, reference: str | None) -> str:
    """For a terminal: the costs at each point, the claims and the checks."""
    reference = sweep._baseline(reference)
    rows = [_of_figure(result, "cost_difference_percent", reference) for result in sweep._results]
    cells = [with_interval(own.drop(reference, errors="ignore"), 2) for own in rows]
    lines = ["Expected cost:", _costs(sweep).to_string()]
    if any(len(row) for row in cells):
        lines += ["", f"Cost above {reference}, in per cent:", _by_point(sweep, cells).to_string()]
    for heading, texts in claims(sweep, reference).items():
        lines += ["", f"{heading}:", *wrapped(texts)] if texts else []
    for check, remedy, found in _checks(sweep):
        count = f"{len(found)} of {len(sweep._points)} points"
        lines += ["", f"Check {check}, at {count}:", *wrapped([f"Remedy: {remedy}"])]
    return "\n".join(lines)


def _checks(sweep: Sweep) -> list[tuple[str, str, list[tuple[str, list[str]]]]]:
    """Each check that fired, its remedy, and its findings at each point."""
    found: dict[str, list[tuple[str, list[str]]]] = {}
    for result in sweep._results:
        for check, findings, _ in by_check(result.checks):
            found.setdefault(check, []).append((str(result.point), findings))
    return [(check, CHECKS[check].remedy, own) for check, own in found.items()]


def _figures(sweep: Sweep, reference: str) -> dict[str, dict[str, Any]]:
    """By title: a picture against each parameter that varies, and a table."""
    varied = [name for name, values in sweep.grid.items() if len(values) > 1]
    shown = {}
    for figure, title in _FIGURES.items():
        rows = [_of_figure(result, figure, reference) for result in sweep._results]
        values = pd.concat(rows)["value"]
        designs = values.index[values.fillna(0) != 0].unique()
        if designs.size:
            cells = [with_interval(own.reindex(designs), 2) for own in rows]
            shown[title.format(reference=words(reference))] = {
                "pictures": {name: _picture(sweep, figure, name, reference) for name in varied},
                "table": Table.of(_by_point(sweep, cells)),
            }
    return shown


def _of_figure(result: Result, figure: str, reference: str) -> pd.DataFrame:
    """Designs x (value, low, high)."""
    return result.intervals_against(reference).xs(figure, level="figure")


def _costs(sweep: Sweep) -> pd.DataFrame:
    return _by_point(sweep, [r.summary["expected_cost"].map(number) for r in sweep._results])


def _by_point(sweep: Sweep, rows: list[pd.Series]) -> pd.DataFrame:
    points = pd.Index([str(result.point) for result in sweep._results], name="point")
    return pd.DataFrame([row.to_dict() for row in rows], points).fillna("-")


def _picture(sweep: Sweep, figure: str, parameter: str, reference: str) -> str:
    """As the source of an image, in which nothing can run."""
    from matplotlib.figure import Figure

    file = io.BytesIO()
    drawn = sweep._plot(Figure, figure, parameter, reference)
    drawn.savefig(file, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
