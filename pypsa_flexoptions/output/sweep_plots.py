"""Drawing a figure of a sweep against one of its parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_flexoptions.output.plots import design_colours, words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COLUMNS = 3
_APART = 0.012  # of the axis: designs stand side by side, so that their intervals show


def against_parameter(
    new: Callable[..., Figure], rows: list[dict[str, Any]], title: str, x: str, designs: pd.Index
) -> Figure:
    """Each row has a `panel`, a `design`, `x`, `value`, `low`, `high` and `is_doubtful`."""
    table, ticks = pd.DataFrame(rows), _ticks([row["x"] for row in rows])
    table["x"] = [ticks[row["x"]] for row in rows]
    panels, shown = table["panel"].unique(), table["design"].unique()
    columns = min(len(panels), _MOST_COLUMNS)
    lines = -(-len(panels) // columns)
    figure = new(figsize=(max(3.6 * columns, 6), 1 + 2.8 * lines), layout="constrained")
    axes = figure.subplots(lines, columns, sharey=True, squeeze=False).ravel()
    colours = dict(zip(designs, design_colours(designs), strict=True))
    width = np.ptp(list(ticks.values())) or 1.0
    shifts = dict(
        zip(shown, _APART * width * (np.arange(len(shown)) - (len(shown) - 1) / 2), strict=True)
    )
    for ax, panel in zip(axes, panels, strict=False):
        for design, own in table[table["panel"] == panel].groupby("design", sort=False):
            _line(ax, own.assign(x=own["x"] + shifts[design]).sort_values("x"), colours[design])
        if (
            table["low"].fillna(table["value"]).min()
            <= 0
            <= table[["value", "high"]].max(axis=None)
        ):
            ax.axhline(0, color="0.7", linewidth=0.6, zorder=0)
        labels = [f"{value:g}" if isinstance(value, float) else str(value) for value in ticks]
        ax.set_xticks(list(ticks.values()), labels, parse_math=False)
        ax.set_xlim(min(ticks.values()) - 0.1 * width, max(ticks.values()) + 0.1 * width)
        ax.set_xlabel(x, parse_math=False)
        ax.set_title(panel.replace(", ", "\n"), fontsize="medium", parse_math=False)
        ax.spines[["top", "right"]].set_visible(False)
    for ax in axes[len(panels) :]:
        ax.remove()
    figure.suptitle(title[:1].upper() + title[1:], parse_math=False)
    _legend(figure, {design: colours[design] for design in shown}, table)
    return figure


def _ticks(values: list) -> dict[Any, float]:
    """Where each value stands: numbers on their scale, and anything else in its order."""
    distinct = list(dict.fromkeys(values))
    if all(type(v) in (int, float) and np.isfinite(v) for v in distinct):
        return {value: float(value) for value in distinct}
    return {value: float(place) for place, value in enumerate(distinct)}


def _line(ax: Axes, own: pd.DataFrame, colour: str) -> None:
    ax.plot(own["x"], own["value"], color=colour, linewidth=1.2)
    ax.vlines(own["x"], own["low"], own["high"], color=colour, linewidth=1.2)
    fills = ["white" if is_doubtful else colour for is_doubtful in own["is_doubtful"]]
    ax.scatter(own["x"], own["value"], 28, fills, edgecolors=colour, zorder=3)


def _legend(figure: Figure, colours: dict[str, str], table: pd.DataFrame) -> None:
    """The texts are set afterwards: matplotlib reads `$` as maths, and may skip a leading `_`."""
    from matplotlib.lines import Line2D

    keys = [(words(name), Line2D([], [], color=own, marker="o")) for name, own in colours.items()]
    mark: dict[str, Any] = {"color": "0.3", "linestyle": ""}
    if table["low"].notna().any():
        keys.append(("95% interval", Line2D([], [], marker="|", markersize=12, **mark)))
    if table["is_doubtful"].any():
        keys.append(("a check fired", Line2D([], [], marker="o", markerfacecolor="white", **mark)))
    labels, handles = zip(*keys, strict=True)
    legend = figure.legend(
        handles, ["-"] * len(keys), loc="outside lower center", ncols=3, frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
