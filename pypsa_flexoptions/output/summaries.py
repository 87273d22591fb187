"""How a result shows itself, in a terminal and in a notebook."""

from __future__ import annotations

import html

import pandas as pd


class Summarised:
    def _summary(self) -> tuple[str, pd.DataFrame]:
        """A line that says what this is, and its main figures."""
        raise NotImplementedError

    def __repr__(self) -> str:
        headline, table = self._summary()
        figures = table.to_string(max_rows=20, na_rep="-", float_format=_rounded)
        return headline if table.empty else f"{headline}\n{figures}"

    def _repr_html_(self) -> str:
        headline, table = self._summary()
        figures = table.to_html(max_rows=20, na_rep="-", float_format=_rounded)
        return f"<p><b>{html.escape(headline)}</b></p>{'' if table.empty else figures}"


def _rounded(value: float) -> str:
    return f"{value:z,.{0 if abs(value) >= 1000 else 2}f}"
