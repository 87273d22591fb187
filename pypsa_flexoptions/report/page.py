"""A study as one HTML file that needs nothing else."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.resources import files
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from pypsa_flexoptions.output import plots
from pypsa_flexoptions.output.files import check_output, staged
from pypsa_flexoptions.study.results import Study
from pypsa_flexoptions.system.stocks import CAP

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PARTICIPANTS = 25
_MOST_FAILURES = 100

# column of `Study.summary`: its heading, and its decimals
FIGURES = {
    "expected_cost": ("Expected cost", 0),
    "cost_difference": ("Above the reference", 0),
    "cost_difference_low": ("  95% interval, from", 0),
    "cost_difference_high": ("  95% interval, to", 0),
    "cost_difference_percent": ("  in percent", 2),
    "unserved": ("Unserved (MWh)", 1),
    "curtailed": ("Curtailed (MWh)", 1),
    "dumped": ("Dumped (MWh)", 1),
    "day_ahead_price": ("Day-ahead price", 2),
    "real_time_price": ("Real-time price", 2),
    "price_gap": ("Mean gap between them", 2),
    "up_volume": ("Up products (MW)", 1),
    "up_price": ("  their price", 2),
    "down_volume": ("Down products (MW)", 1),
    "down_price": ("  their price", 2),
    "operator_balance": ("Operator's balance", 0),
    "congestion_rent": ("Congestion rent", 0),
    "gap": ("Largest solver gap (%)", 2),
    "failed_days": ("Failed days", 0),
}


@dataclass(frozen=True)
class _Table:
    """Cells of text. The first `labels` columns name the row."""

    header: list[str]
    rows: list[list[str]]
    labels: int


def write_report(study: Study, path: str | PathLike[str]) -> None:
    """Write the study's summary, plots, products, margins and settings to one HTML file."""
    from jinja2 import Environment, StrictUndefined

    target = check_output(path)
    template = Environment(autoescape=True, undefined=StrictUndefined).from_string(
        files(__package__).joinpath("page.html").read_text("utf-8")
    )
    page = template.render(_content(study))
    with staged(target.parent) as scratch:
        (scratch / target.name).write_text(page, "utf-8")


def summary_text(study: Study) -> pd.DataFrame:
    """The summary for reading: a column per design, and rounded figures as text."""
    summary = study.summary.assign(gap=100 * study.summary["gap"])
    rows = [[_number(v, digits) for v in summary[key]] for key, (_, digits) in FIGURES.items()]
    text = pd.DataFrame(rows, [heading for heading, _ in FIGURES.values()], list(summary.index))
    for (component, name), own in study.limits.groupby(level=["component", "name"], sort=False):
        if component == CAP:
            planned, limit = own[["planned", "limit"]].iloc[0].map(_number)
            text.loc[f"{name} (plan {planned}, limit {limit})"] = own["used"].map(_number).tolist()
    return text


def _content(study: Study) -> dict[str, Any]:
    settings, solved = study.settings, int(study.summary["days"].iloc[0])
    days = study.days.astype(str)
    failed = study.failed.astype(str).set_index(["design", "case", "day"])
    designs = {name: _design(design) for name, design in settings["designs"].items()}
    content = {
        "network": settings["network"],
        "notes": study.notes,
        "days": days,
        "snapshots": len(study.prices.index.unique("snapshot")),
        "solved": solved,
        "cases": len(study.probabilities),
        "reference": study.reference,
        "summary": _table(summary_text(study)),
        "failures": len(failed),
        "failed": _table(failed.head(_MOST_FAILURES)),
        "designs": _table(pd.DataFrame(designs)),
        "settings": _table(pd.Series(settings["settings"]).map(_setting).to_frame("value")),
        "versions": settings["versions"],
        "inputs": settings["inputs"],
    }
    if not solved:
        return content
    margins, participants = _margins(study)
    products = study.products.rename(columns={"volume": "volume (MW)"})
    return content | {
        "cost_plot": _image(study.plot_costs, 1.3 + 0.4 * len(designs)),
        "margin_plot": _image(
            study.plot_margins, 1.4 + min(participants, plots.MOST) * (0.15 + 0.11 * len(designs))
        ),
        "products": _table(products.map(_number, digits=2)),
        "margins": margins,
        "participants": participants,
    }


def _margins(study: Study) -> tuple[dict[str, _Table], int]:
    """A table of participants x designs for each figure, and how many participants there are."""
    designs, margins = list(study.summary.index), study.margins
    size = margins["total"].abs().groupby(level=["component", "name"], sort=False).max()
    shown = size.nlargest(_MOST_PARTICIPANTS).index
    tables = {
        figure: margins[figure].unstack("design").reindex(index=shown, columns=designs).map(_number)
        for figure in ("mean", "spread", "tail")
    }
    return {figure: _table(table) for figure, table in tables.items()}, len(size)


def _design(design: Mapping[str, Any]) -> dict[str, str]:
    """A design's stored settings on one level, without its bookkeeping."""
    flat = {**design["rules"], **design}
    return {key: _setting(value) for key, value in flat.items() if key not in ("rules", "order")}


def _setting(value: Any) -> str:
    if isinstance(value, Mapping) and set(value) == {"names", "carriers"}:
        value = [*(name for _, name in value["names"]), *value["carriers"]]
    if isinstance(value, Mapping):
        value = [f"{key}: {_setting(item)}" for key, item in value.items()]
    if isinstance(value, list):
        more = f" and {len(value) - plots.MOST:,} more" if len(value) > plots.MOST else ""
        return ", ".join(map(_setting, value[: plots.MOST])) + more or "none"
    return "default" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def _number(value: float, digits: int = 0) -> str:
    return "-" if pd.isna(value) else f"{value:z,.{digits}f}"


def _table(cells: pd.DataFrame) -> _Table:
    labels = cells.index.to_frame().astype(str).to_numpy().tolist()
    rows = [left + right for left, right in zip(labels, cells.to_numpy().tolist(), strict=True)]
    header = [*(name or "" for name in cells.index.names), *cells.columns]
    return _Table(header, rows, cells.index.nlevels)


def _image(draw: Callable[[Axes], object], height: float) -> str:
    """A plot as a data URL. Without pyplot, it needs no display and opens no window."""
    from matplotlib.figure import Figure

    figure, png = Figure((9, height), layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the tables have the names too
        figure.savefig(png, format="png", dpi=160)
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
