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
from pypsa_flexoptions.report import story
from pypsa_flexoptions.study.findings import caps
from pypsa_flexoptions.study.results import Study
from pypsa_flexoptions.study.statistics import LEAST_DAYS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PARTICIPANTS = 25
_MOST_FAILURES = 100
# Shown only where they are not zero.
_IF_ANY = ("virtual_gap", "reserve_shortage", "reliability_commitment")

# By part of the page, each column of `Study.summary`: its heading, and its decimals.
# In a heading, {} stands for the currency.
FIGURES = {
    "cost": {
        "expected_cost": ("Expected cost{}", 0),
        "cost_difference": ("Above the reference{}", 0),
        "cost_difference_low": ("  95% interval, from", 0),
        "cost_difference_high": ("  95% interval, to", 0),
        "cost_difference_percent": ("  in percent", 2),
        "unserved": ("Unserved (MWh)", 1),
        "curtailed": ("Curtailed (MWh)", 1),
    },
    "risk": {
        "load_payment": ("Paid by load{}", 0),
        "load_spread": ("  spread of a day's", 0),
        "buyer_spread": ("Wind and solar: spread of a day's margin{}", 0),
        "buyer_tail": ("  margin on the worst 5% of days", 0),
        "seller_spread": ("Sellers: spread of a day's margin{}", 0),
        "seller_tail": ("  margin on their worst 5% of days", 0),
        "operator_balance": ("Operator's balance{}", 0),
        "congestion_rent": ("Congestion rent{}", 0),
    },
    "market": {
        "day_ahead_price": ("Day-ahead price{}", 2),
        "real_time_price": ("Real-time price{}", 2),
        "price_gap": ("Mean gap between them", 2),
        "virtual_gap": ("Virtual bidder's distance from equilibrium", 2),
        "up_volume": ("Up products (MW)", 1),
        "up_price": ("  their price", 2),
        "down_volume": ("Down products (MW)", 1),
        "down_price": ("  their price", 2),
        "reserve_shortage": ("Operating reserves released (MWh)", 1),
        "reliability_commitment": ("Capacity committed for reliability (MWh)", 0),
        "dumped": ("Dumped (MWh)", 1),
        "gap": ("Largest solver gap (%)", 2),
        "failed_days": ("Failed days", 0),
    },
}


@dataclass(frozen=True)
class _Table:
    """Cells of text. The first `labels` columns name the row."""

    header: list[str]
    rows: list[list[str]]
    labels: int


def write_report(study: Study, path: str | PathLike[str], *, currency: str = "") -> None:
    """Write the study's finding, figures and settings to one HTML file.

    `currency` labels the network's money, such as "$" or "EUR".
    """
    from jinja2 import Environment, StrictUndefined

    target = check_output(path)
    template = Environment(autoescape=True, undefined=StrictUndefined).from_string(
        files(__package__).joinpath("page.html").read_text("utf-8")
    )
    page = template.render(_content(study, currency))
    with staged(target.parent) as scratch:
        (scratch / target.name).write_text(page, "utf-8")


def summary_text(study: Study) -> pd.DataFrame:
    """The summary for reading: a column per design, and rounded figures as text."""
    return pd.concat([_figures(study, part) for part in FIGURES])


def _figures(study: Study, part: str, currency: str = "") -> pd.DataFrame:
    """Without the rows that no design has a figure for."""
    summary = study.summary.assign(gap=100 * study.summary["gap"])
    shown = {
        key: figure
        for key, figure in FIGURES[part].items()
        if summary[key].notna().any() and (key not in _IF_ANY or summary[key].abs().max() > 1e-6)
    }
    rows = [[_number(v, digits) for v in summary[key]] for key, (_, digits) in shown.items()]
    headings = [
        heading.format(f" ({currency})" if currency else "") for heading, _ in shown.values()
    ]
    text = pd.DataFrame(rows, headings, list(summary.index))
    for name, used, planned, limit, _ in caps(study.limits) if part == "cost" else ():
        text.loc[f"{name} (plan {_number(planned)}, limit {_number(limit)})"] = used.map(
            _number
        ).tolist()
    return text


def _content(study: Study, currency: str) -> dict[str, Any]:
    settings, solved = study.settings, int(study.summary["days"].iloc[0])
    days = study.days.astype(str)
    failed = study.failed.astype(str).set_index(["design", "case", "day"])
    designs = {name: _design(design) for name, design in settings["designs"].items()}
    content = {
        "network": settings["network"],
        "notes": [note.replace("`", "") for note in study.notes],
        "days": days,
        "solved": solved,
        "cases": len(study.probabilities),
        "reference": plots.words(study.reference),
        "currency": currency,
        "least_days": LEAST_DAYS,
        "figures": {
            part: _table(_figures(study, part, currency).rename(columns=plots.words))
            for part in FIGURES
        },
        "lines": {
            plots.words(name): story.design_line(own) for name, own in settings["designs"].items()
        },
        "assumptions": story.assumptions(study),
        "failures": len(failed),
        "failed": _table(failed.head(_MOST_FAILURES)),
        "designs": _table(pd.DataFrame(designs).fillna("-")),
        "settings": _table(pd.Series(settings["settings"]).map(_setting).to_frame("value")),
        "versions": settings["versions"],
        "inputs": settings["inputs"],
    }
    if not solved:
        return content
    margins, participants = _margins(study)
    products = study.products.rename(columns={"volume": "volume (MW)"}).rename(
        index=plots.words, level="design"
    )
    return content | {
        "finding": story.finding(study, currency),
        "grouped": study._is_large,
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
    designs = list(study.summary.index)
    margins = study.carrier_margins if study._is_large else study.margins
    size = margins["total"].abs().groupby(level=margins.index.names[1:], sort=False).max()
    shown = size.nlargest(_MOST_PARTICIPANTS).index
    tables = {
        figure: margins[figure].unstack("design").reindex(index=shown, columns=designs).map(_number)
        for figure in ("mean", "spread", "tail")
    }
    return {
        figure: _table(table.rename(columns=plots.words)) for figure, table in tables.items()
    }, len(size)


def _design(design: Mapping[str, Any]) -> dict[str, str]:
    """A design's stored settings on one level, without its bookkeeping."""
    flat = {**design["rules"], **design}
    hidden = ("rules", "order", "product", "shelved")
    return {key: _setting(value) for key, value in flat.items() if key not in hidden}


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
