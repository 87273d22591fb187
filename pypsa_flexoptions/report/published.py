"""Tables III to XII as published by Spyrou et al. (2025), doi:10.1109/TEMPR.2025.3529689.

This is data, typed from the paper. Nothing here is computed, and no computation reads it.
"""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

FLEETS = "fleet1 fleet2 fleet3 fleet4 fleet5 fleet6"


@dataclass(frozen=True)
class Published:
    """`text` has a line of column labels, then rows of a label and pairs `left/right`.

    The paper drops trailing zeros. `decimals` is the precision of an entry that shows fewer.
    """

    title: str
    text: str
    decimals: int = 0
    sides: tuple[str, str] = ("reserves", "options")

    @property
    def entries(self) -> pd.Series:
        """The printed figures, as text, by (row, column, side)."""
        columns, *rows = (line.split() for line in self.text.strip().splitlines())
        figures = {
            (row, column, side): figure
            for row, *pairs in rows
            for column, pair in zip(columns, pairs, strict=True)
            for side, figure in zip(self.sides, pair.split("/"), strict=True)
        }
        return pd.Series(figures).rename_axis(["row", "column", "side"])


TABLES = {
    "III": Published(
        "Expected system cost ($) and day-ahead schedules (MW)",
        """
                cost       ST1         CT2     CT3
        fleet1  1055/1055  50/45       0/0     0/0
        fleet2  1166/1107  50/44       0/2     0/0
        fleet3  1206/1139  50/46       0/4     0/0.96
        fleet4  1123/1063  50/40       0/0.01  0/0
        fleet5  1125/1063  50/40       0/0     0/0.96
        fleet6  1289/1289  30.2/30.14  9/9     7.85/7.85
        """,
    ),
    "IV": Published(
        "Cumulative demand for options (FO) and net load error (NL), in MW",
        f"""
                {FLEETS}
        FO-20%  24/17  23/8   18/9   29/10  28/11  22/19
        NL-20%  24/17  23/18  18/23  29/12  28/13  22/19
        FO-40%  14/10  13/8   9/9    19/5   19/6   14/12
        NL-40%  14/10  13/11  8/16   19/5   18/6   12/12
        FO-60%  0/0    1/2    0/6    5/0    5/1    0/2
        NL-60%  0/0    0/1    0/6    5/0    4/0    0/2
        FO-80%  0/0    0/0    0/1    0/0    0/1    0/2
        NL-80%  0/0    0/0    0/0    0/0    0/0    0/0
        """,
        sides=("up", "down"),
    ),
    "V": Published(
        "Prices of flexibility in tier 2 ($/MW)",
        f"""
              {FLEETS}
        up    0/17   0/17  0/17  0/17  0/17  30/38
        down  0/-12  0/-4  0/-4  0/-8  0/-8  0/-12
        """,
    ),
    "VI": Published(
        "Energy prices, day-ahead and in each scenario ($/MWh)",
        """
                DA     sc1      sc2    sc3    sc4    sc5
        fleet1  29/29  50/50    35/35  20/20  20/20  20/20
        fleet2  26/21  60/50    50/35  20/20  0/0    0/0
        fleet3  22/21  60/50    50/35  0/20   0/0    0/0
        fleet4  21/25  50/50    35/35  20/20  0/20   0/0
        fleet5  23/25  60/50    35/35  20/20  0/20   0/0
        fleet6  50/50  170/170  20/20  20/20  20/20  20/20
        """,
    ),
    "VII": Published(
        "Day-ahead supply of the wind farm and the virtual bidder (MW)",
        f"""
                 {FLEETS}
        RE       152.8/155  152.8/154  152.8/149  152.8/160  152.8/159  152.8/153
        virtual  -2.8/0     -2.8/0     -2.8/0     -2.8/0     -2.8/0     0.11/0
        """,
    ),
    "VIII": Published(
        "Fleet 6: payments for flexibility, weighted by probability ($)",
        """
             DA       sc1       sc2    sc3   sc4   sc5
        ST1  594/596  0/-596    0/0    0/0   0/0   0/0
        CT2  30/39    0/-27     0/-3   0/-3  0/-3  0/-3
        CT3  30/48    0/-24     0/-6   0/-6  0/-6  0/-6
        RE   0/-683   -131/647  -71/9  0/9   0/9   0/9
        ISO  -654/0   131/0     71/0   0/0   0/0   0/0
        """,
    ),
    "IX": Published(
        "Scenarios with a positive gross margin",
        f"""
             {FLEETS}
        ST1  5/5  5/5  5/5  5/5  5/5  5/5
        CT2  1/5  2/5  2/5  1/5  1/5  5/5
        CT3  0/0  1/0  1/5  0/0  1/5  5/5
        """,
    ),
    "X": Published(
        "The wind farm's gross margin over its mean",
        f"""
             {FLEETS}
        sc1  0.78/0.83  0.74/0.76  0.69/0.77  0.73/0.79  0.69/0.79  0.48/0.92
        sc2  0.94/0.94  0.94/0.93  0.93/0.94  0.96/0.93  0.98/0.93  1.04/0.97
        sc3  1.05/1.04  1.12/1.07  1.13/1.08  1.12/1.05  1.12/1.05  1.13/1.01
        sc4  1.1/1.08   1.1/1.12   1.13/1.1   1.1/1.1    1.11/1.1   1.16/1.04
        sc5  1.13/1.12  1.1/1.12   1.13/1.1   1.1/1.13   1.11/1.13  1.18/1.06
        """,
        decimals=2,
    ),
    "XI": Published(
        "Expected gross margins ($)",
        f"""
              {FLEETS}
        ST1   450/450      348/146      148/115      130/330      230/332      2094/1500
        CT2   30/30        64/30        48/30        30/30        50/30        204/174
        CT3   0/0          20/0         16/0.25      0/0          16/0.25      78/48
        RE    4265/4265    3602/2919    2982/2919    2917/3579    3179/3583    6784/6986
        LOAD  -5800/-5800  -5200/-4202  -4400/-4204  -4200/-5002  -4600/-5008  -10000/-10000
        ISO   0/0          0/0          0/0          0/0          0/0          -452/0
        """,
    ),
    "XII": Published(
        "Fleet 6: options sold by ST1, by the tie-break M (MW)",
        """
               M=0.01  M=0
        tier1  5.86/0  3.18/2.68
        tier2  14/0    5.89/8.11
        tier3  0/10    5.05/4.95
        tier4  0/7     4.42/2.58
        """,
        decimals=2,
        sides=("up", "down"),
    ),
}

# Why an entry differs. tests/report/test_paper.py checks each of these statements.
DIFFERENCES = {
    "III": "Holding CT2 at the published 0.01 MW gives the same expected cost. Only the tie-break "
    "prefers 0, by $0.0001.",
    "XI": "A real difference of one cent. CT3's margin is unique: 8 MW of up options, each of "
    "which the tie-break makes worth $0.03.",
    "XII": "With M = 0 the basket is not unique. Holding ST1 at the published one gives the same "
    "objective.",
}
