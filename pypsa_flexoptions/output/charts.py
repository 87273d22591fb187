"""Interactive charts of a study: plain tables in, Plotly figures out."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_flexoptions.output.plots import design_colours, words

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_COLOURS = "#1f77b4 #ff7f0e #2ca02c #d62728 #9467bd #8c564b #e377c2 #17becf #bcbd22".split()  # noqa: SIM905
_GREY, _INK = "#aab0b7", "#1c2530"
_NOISE = 1e-3  # of the largest: what is smaller gets no place in a legend
_MOST_ROWS = 14


class DayTables(NamedTuple):
    """Each has a row for each step of a day."""

    buyers: pd.DataFrame  # their forecast, schedule and actual injection, in MW
    moves: pd.DataFrame  # by carrier: MW off the schedule
    prices: pd.DataFrame  # day ahead and in real time


class MapTables(NamedTuple):
    buses: pd.DataFrame  # x, y, day_ahead_price and real_time_price
    branches: pd.DataFrame  # bus0, bus1, and the share of the time that each was `congested`


def costs(table: pd.DataFrame, unit: str, designs: pd.Index) -> Figure:
    """Designs x (cost difference, its lower bound, its upper bound). Bounds may be NaN."""
    value, low, high = table.to_numpy().T
    interval = {"array": high - value, "arrayminus": value - low, "color": _INK}
    bar = _bar(table.iloc[:, 0], marker_color=_colours(table.index, designs), showlegend=False)
    bar["error_x"] = interval if np.isfinite(low).all() else None
    return _by_row([bar], len(table), unit)


def causes(table: pd.DataFrame, unit: str) -> Figure:
    """Designs x causes, as stacked bars with their sum."""
    traces = [
        _bar(table[cause], name=_text(cause), marker_color=colour)
        for cause, colour in zip(table, _COLOURS, strict=False)
        if table[cause].abs().max() > _NOISE * table.abs().max(axis=None)
    ]
    total = {"x": table.sum(axis=1), "y": _texts(table.index), "name": "sum", "mode": "markers"}
    traces.append(total | {"marker": {"symbol": "diamond", "color": _INK, "size": 9}})
    return _by_row(traces, len(table), unit).update_layout(barmode="relative")


def gains(table: pd.DataFrame, unit: str, designs: pd.Index) -> Figure:
    """Groups of participants x designs. Small groups are left out."""
    size = table.abs().max(axis=1)
    table = table.loc[size[size > _NOISE * size.max()].nlargest(_MOST_ROWS).index]
    traces = [
        _bar(table[design], name=_text(design), marker_color=colour)
        for design, colour in zip(table, _colours(table.columns, designs), strict=True)
    ]
    return _by_row(traces, len(table) * (0.35 + 0.3 * table.shape[1]), unit)


def days(table: pd.DataFrame, unit: str, designs: pd.Index) -> Figure:
    """Days x designs: each day's difference, and its running sum."""
    figure = _panels(["On each day", "Summed from the first day"], 1, height=520)
    for design, colour in zip(table, _colours(table.columns, designs), strict=True):
        own = {"x": table.index, "name": _text(design), "legendgroup": _text(design)}
        figure.add_bar(y=table[design], marker_color=colour, row=1, col=1, **own)
        running = {"y": table[design].cumsum(), "line_color": colour, "showlegend": False}
        figure.add_scatter(row=2, col=1, **running, **own)
    figure.update_yaxes(title_text=_text(unit), hoverformat=",.0f")
    dated = isinstance(table.index, pd.DatetimeIndex)
    if dated and len(table):  # sample weeks stand side by side
        skipped = pd.date_range(*table.index[[0, -1]]).difference(table.index)
        figure.update_xaxes(rangebreaks=[{"values": skipped.strftime("%Y-%m-%d %H:%M")}])
    ticks = table.index[:: 1 if len(table) < 12 else 7 * (1 + len(table) // 84)]
    return figure.update_xaxes(tickformat="%d %b" if dated else "d", tickvals=ticks)


def day(
    tables: Mapping[str, DayTables], shown: Iterable[str], colours: Mapping[str, str]
) -> Figure:
    """A column of three panels for each design that is `shown`, on the scales of all of them.

    `colours` are the network's own, for those carriers that have one.
    """
    shown, seen = list(shown), set()
    figure = _panels([*shown, *[""] * 2 * len(shown)], len(shown), height=680)
    size = pd.concat([own.moves for own in tables.values()]).abs().sum().sort_values()[::-1]
    named = size.index[size > _NOISE * size.max()][: len(_COLOURS)]

    def add(row: int, column: int, values: pd.Series, **style: Any) -> None:
        name = _text(values.name)
        own = {"x": values.index, "y": values.round(2), "name": name, "legendgroup": name}
        figure.add_trace(own | style | {"showlegend": name not in seen}, row, column)
        seen.add(name)

    lines = {"forecast": _GREY, "schedule": "#1f77b4", "actual": _INK}
    lines |= {"day ahead": "#2ca02c", "real time": "#d62728"}
    for column, design in enumerate(shown, 1):
        buyers, moves, prices = tables[design]
        for row, table in ((1, buyers), (3, prices)):
            for name, values in table.items():
                add(row, column, values, mode="lines", line={"color": lines[name], "shape": "hvh"})
        others = moves.drop(columns=named, errors="ignore").sum(axis=1).rename("others")
        stack = [*(moves[name] for name in named), others]
        for values, colour in zip(stack, [*_carrier_colours(named, colours), _GREY], strict=True):
            if values.abs().max() > 0.01:
                add(2, column, values, type="bar", marker={"color": colour})
        if not moves.abs().max(axis=None) > 0.01:
            middle = {"x": [moves.index[len(moves) // 2]], "y": [0], "textposition": "top center"}
            remark = {"mode": "text", "text": "nobody moved", "showlegend": False}
            figure.add_scatter(row=2, col=column, hoverinfo="skip", **middle, **remark)

    def reach(values: Iterable[np.ndarray]) -> list[float]:
        joined = np.concatenate([np.ravel(own) for own in values])
        margin = 0.05 * np.ptp(joined) + 0.5
        return [joined.min() - margin, joined.max() + margin]

    stacked = [
        own.moves.clip(*side).sum(axis=1)
        for own in tables.values()
        for side in ((0, None), (None, 0))
    ]
    for row, title, values in (
        (1, "Buyers, MW", [own.buyers for own in tables.values()]),
        (2, "Moves, MW", stacked),
        (3, "Price per MWh", [own.prices for own in tables.values()]),
    ):
        figure.update_yaxes(range=reach(values), row=row)
        figure.update_yaxes(title_text=title, row=row, col=1)
    margin = {"autoexpand": False, "l": 55, "b": 170 if len(shown) == 1 else 90}
    legend = {
        "yref": "paper",
        "y": -0.07,
        "yanchor": "top",
        "x": -0.1 / len(shown),
        "font_size": 10,
    }
    figure.update_layout(barmode="relative", bargap=0, margin=margin, legend=legend)
    return figure.update_xaxes(tickformat="%H:%M")


def grid(tables: Mapping[str, MapTables], design: str) -> Figure:
    """One design's buses by their price, on the scale of all designs, and its full branches."""
    buses, branches = tables[design]
    prices = pd.concat([own.buses["real_time_price"] for own in tables.values()])
    ends = np.stack([buses.loc[branches[end], ["x", "y"]] for end in ("bus0", "bus1")], axis=1)
    paths = np.concatenate([ends, np.full((len(ends), 1, 2), np.nan)], axis=1)  # NaN lifts the pen
    figure, share = _panels([design], 1, height=440), branches["congested"].to_numpy()
    for name, own, colour, width in (
        ("seldom full", share < 0.01, _GREY, 1),
        ("full at times", (share >= 0.01) & (share < 0.25), "#ff7f0e", 2.5),
        ("full a quarter of the time", share >= 0.25, "#d62728", 4),
    ):
        if own.any():
            x, y = paths[own].reshape(-1, 2).T
            line = {"color": colour, "width": width}
            figure.add_scatter(x=x, y=y, name=name, mode="lines", line=line, hoverinfo="skip")
    middle, is_full = ends.mean(axis=1), share > 0
    figure.add_scatter(
        **dict(zip("xy", middle[is_full].T, strict=True)),
        text=[
            f"{_text(name)}: full {own:.0%} of the time"
            for name, own in branches["congested"][is_full].items()
        ],
        mode="markers",
        marker_opacity=0,
        hoverinfo="text",
        showlegend=False,
    )
    figure.add_scatter(
        x=buses["x"],
        y=buses["y"],
        mode="markers",
        hoverinfo="text",
        showlegend=False,
        text=[
            f"{_text(bus.Index)}<br>day ahead {bus.day_ahead_price:,.2f}<br>real time "
            f"{bus.real_time_price:,.2f}"
            for bus in buses.itertuples()
        ],
        marker={
            "color": buses["real_time_price"],
            "colorscale": "Viridis",
            "cmin": prices.min() - 0.5,
            "cmax": prices.max() + 0.5,
            "size": np.clip(70 / np.sqrt(len(buses)), 4, 16),
            "colorbar": {"thickness": 10, "outlinewidth": 0},
        },
    )
    stretch = 1 / np.cos(np.radians(buses["y"].mean())) if buses["y"].abs().max() < 85 else 1
    figure.update_yaxes(visible=False, scaleanchor="x", scaleratio=stretch)
    return figure.update_xaxes(visible=False).update_layout(showlegend=True)


def _bar(values: pd.Series, **style: Any) -> dict[str, Any]:
    return {"type": "bar", "orientation": "h", "x": values, "y": _texts(values.index), **style}


def _by_row(traces: list[dict[str, Any]], rows: float, unit: str) -> Figure:
    figure = _panels([""], 1, height=int(170 + 34 * rows)).add_traces(traces)
    figure.update_xaxes(title_text=_text(unit), hoverformat=",.0f", zerolinecolor=_INK)
    return figure.update_yaxes(
        autorange="reversed", type="category", dtick=1, showgrid=False, ticksuffix=" "
    )


def _panels(titles: list[str], columns: int, height: int) -> Figure:
    from plotly.subplots import make_subplots

    shape = len(titles) // columns, columns
    figure = make_subplots(
        *shape, shared_xaxes=True, subplot_titles=_texts(titles), vertical_spacing=0.07
    )
    figure.update_layout(
        template="none",
        height=height,
        font={"family": "system-ui, sans-serif", "size": 12, "color": _INK},
        margin={"l": 10, "r": 10, "t": 55 if any(titles) else 25, "b": 10},  # below the toolbar
        legend={"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom"},
        legend_traceorder="normal",
    )
    return figure.update_xaxes(automargin=True).update_yaxes(automargin=True)


def _colours(shown: pd.Index, designs: pd.Index) -> list[str]:
    """Each of a study's `designs` keeps its colour, whichever of them a chart has `shown`."""
    from matplotlib.colors import to_hex

    colours = dict(zip(designs, design_colours(designs), strict=True))
    return [to_hex(colours[design]) for design in shown]


def _carrier_colours(carriers: pd.Index, given: Mapping[str, str]) -> list[str]:
    """One that has none gets the colour that is furthest from those in use."""
    from matplotlib.colors import is_color_like, to_hex, to_rgb

    own = {name: to_hex(given[name]) for name in carriers if is_color_like(given.get(name, ""))}

    def distance(colour: str) -> float:
        return min(math.dist(to_rgb(colour), to_rgb(used)) for used in (_GREY, *own.values()))

    for name in carriers.difference(list(own), sort=False):
        own[name] = max(_COLOURS, key=distance)
    return [own[name] for name in carriers]


def _text(label: object) -> str:
    """Plotly reads tags in a label, and `$` as maths in a notebook."""
    return html.escape(words(label), quote=False).replace("$", "&#36;")


def _texts(labels: Iterable) -> list[str]:
    return [_text(label) for label in labels]
