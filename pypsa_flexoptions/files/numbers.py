"""From cells to numbers, with one decimal mark for the whole file."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_flexoptions.errors import option

from .table import GAPS, refuse

SPACES = " '\u2019\u00a0\u202f"  # these separate thousands under either decimal mark
THOUSANDS = {".": f"[,{SPACES}]", ",": f"[.{SPACES}]"}


def read_numbers(
    block: pd.DataFrame, decimal: str | None, separator: str | None, *, percent: bool = False
) -> np.ndarray:
    """The block's values, NaN where a cell is empty. `percent` lets "20%" stand for 0.2."""
    if all(dtype.kind in "fiu" for dtype in block.dtypes):
        return block.to_numpy(float, na_value=np.nan)
    cells = pd.concat([column for _, column in block.items()])
    values = np.full(len(cells), np.nan)
    stored = np.zeros(len(cells), bool)
    if cells.dtype == object:  # a sheet mixes numbers and text
        stored = cells.map(type).isin([int, float]).to_numpy()
        values[stored] = cells[stored]
    text = cells[~stored].astype("str").fillna("").str.strip()
    values[~stored] = _parse(text, decimal, separator, percent)
    return values.reshape(block.shape, order="F")


def _parse(
    cells: pd.Series, decimal: str | None, separator: str | None, percent: bool
) -> np.ndarray:
    text = cells.str.lower().str.replace("\u2212", "-")
    text = text.mask(text.isin(GAPS), "nan")
    scale = np.where(text.str.endswith("%"), 100, 1)
    if percent:
        text = text.str.removesuffix("%").str.rstrip()
    if decimal is None and separator == "," and not text.str.contains(",", regex=False).any():
        decimal = "."
    fits = {mark: text.str.fullmatch(_pattern(mark)) for mark in decimal or ".,"}
    mark = max(fits, key=lambda mark: fits[mark].sum())
    refuse(
        cells,
        ~fits[mark],
        f"is not a number with the decimal mark {mark!r}. Write plain numbers without units, "
        f"or set {option('decimal')}.",
    )
    if len(fits) == 2 and all(fit.all() for fit in fits.values()):
        refuse(
            cells,
            text.str.contains("[.,]"),
            f"may have a decimal mark or a thousands separator. Pass {option('decimal', '.')} or "
            f"{option('decimal', ',')}.",
        )
    plain = text.str.replace(THOUSANDS[mark], "", regex=True).str.replace(mark, ".")
    return plain.astype("float64[pyarrow]").to_numpy(float, na_value=np.nan) / scale


def _pattern(mark: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{THOUSANDS[mark]}\d{{3}})+)"
    return rf"(?:nan|[+-]?(?:inf|(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?))"
