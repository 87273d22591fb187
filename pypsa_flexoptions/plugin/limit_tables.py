"""Tables of operating limits by carrier, and the row that a carrier's name stands for."""

from __future__ import annotations

import re
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pypsa_flexoptions.errors import InputError, Problems, some
from pypsa_flexoptions.files.reader import read_numbers_by_label
from pypsa_flexoptions.system.kinds import STARTS_FAST
from pypsa_flexoptions.system.ramp_limits import NOTICE

SWITCHES = ["ramp_limit_start_up", "ramp_limit_shut_down"]
RAMPS = ["ramp_limit_up", "ramp_limit_down"]
TIMES = ["min_up_time", "min_down_time"]
COSTS = ["start_up_cost", "shut_down_cost", "stand_by_cost"]
_ATTRIBUTES = ["p_min_pu", *SWITCHES, *RAMPS, *TIMES, *COSTS, STARTS_FAST, NOTICE]

PYPSA_EUR_2026 = "pypsa-eur-2026"

# The figures of data/unit_commitment.csv in github.com/PyPSA/pypsa-eur, at two of its commits.
_CARRIERS = ["OCGT", "CCGT", "coal", "lignite", "nuclear"]
_AT_739B282 = {
    "p_min_pu": [0.2, 0.45, 0.325, 0.4, 0.5],
    "ramp_limit_start_up": [0.2, 0.45, 0.38, 0.4, 0.5],
    "ramp_limit_shut_down": [0.2, 0.45, 0.38, 0.4, 0.5],
    "ramp_limit_up": [1, 1, 1, 1, 0.3],
    "min_up_time": [0, 3, 5, 7, 6],
    "min_down_time": [0, 2, 6, 6, 10],
    "start_up_cost": [9.6, 34.2, 35.64, 19.14, 16.5],
}
_AT_5C3E0947B = {
    "p_min_pu": [0.2, 0.45, 0.38, 0.5, 0.5],
    "ramp_limit_start_up": [0.8, 0.5, 0.4, 0.4, 0.2],
    "ramp_limit_shut_down": [0.8, 0.5, 0.4, 0.4, 0.2],
    "ramp_limit_up": [1, 1, 0.9, 0.6, 0.3],
    "ramp_limit_down": [1, 1, 0.9, 0.6, 0.3],
    "min_up_time": [0, 4, 8, 8, 10],
    "min_down_time": [0, 2, 8, 8, 10],
    "start_up_cost": [24, 60, 49, 49, 250],
}
# These hours are our assumptions, for plants that are still warm. PyPSA-Eur has none. A nuclear
# plant is not started within a day.
_NOTICES = {NOTICE: [1, 3, 6, 8, np.nan]}

# By row, as patterns for a name's words. First come other names for the same kind of plant.
_GAS = r"(?:(?:natural|fossil) )?gas"
_SYNONYMS = {
    "ocgt": rf"(?:{_GAS} )?(?:ocgt|(?:open|simple) cycle(?: gas)?(?: turbine)?)"
    rf"|{_GAS} (?:ct|combustion turbine)",
    "ccgt": rf"(?:{_GAS} )?(?:ccgt|combined cycle(?: gas)?(?: turbine)?)|{_GAS} cc|ngcc",
    "coal": r"(?:fossil )?(?:hard|black) ?coal",
    "lignite": r"(?:fossil )?brown ?coal(?: lignite)?",
    "nuclear": r"nuclear",
}
# These are our assumptions. PyPSA-Eur has no figures for them.
_GUESSES = {
    "ocgt": r"(?:fossil |fuel )?oil(?: ct)?|diesel|(?:hydrogen|h2) (?:ct|turbine|ocgt)"
    r"|gas turbine|(?:gas )?peaker",
    "ccgt": rf"{_GAS}|(?:hydrogen|h2) (?:cc|ccgt)",
    "coal": r"(?:solid )?biomass|waste|geothermal|(?:oil|gas) (?:st|steam)",
}
_CAPTURE = r"\b\d* ?ccs\b"  # as in "CCGT-95CCS"


@dataclass(frozen=True)
class LimitTable:
    """The figures by carrier, in lower case, and attribute."""

    figures: pd.DataFrame
    may_guess: bool = False
    is_in_euros: bool = True

    def row_of(self, carrier: str) -> str | None:
        """The row that has this carrier's name, or another name for the same plant."""
        if carrier.lower() in self.figures.index:
            return carrier.lower()
        row = _matching(_SYNONYMS, carrier)
        return row if row in self.figures.index else None


def guessed_row(carrier: str) -> str | None:
    """The row of PyPSA-Eur's tables whose plants are most like this carrier's."""
    plant = re.sub(_CAPTURE, "", _words(carrier))
    return _matching(_GUESSES, plant) or _matching(_SYNONYMS, plant)


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.lower()))


def _matching(patterns: dict[str, str], carrier: str) -> str | None:
    words = _words(carrier)
    return next((row for row, p in patterns.items() if re.fullmatch(f"{row}|{p}", words)), None)


def read_limit_table(given: Any) -> LimitTable:
    """Only the table of 2026 guesses, so that a call without it keeps its results."""
    if given is None:
        return LimitTable(_checked(pd.DataFrame(_AT_739B282 | _NOTICES, _CARRIERS)))
    if isinstance(given, str) and given.lower() == PYPSA_EUR_2026:
        figures = pd.DataFrame(_AT_5C3E0947B | _NOTICES, _CARRIERS)
        return LimitTable(_checked(figures), may_guess=True)
    if isinstance(given, str | PathLike):
        if not Path(given).expanduser().exists():
            raise InputError(
                f"`table`: there is no file {str(given)!r}. Check the path, or pass "
                f"{PYPSA_EUR_2026!r}."
            )
        given = read_numbers_by_label(Path(given))
    return LimitTable(_checked(given), is_in_euros=False)


def _checked(given: Any) -> pd.DataFrame:
    try:
        table = pd.DataFrame(given).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"`table` must hold numbers by carrier and attribute: {error}") from None
    if not table.columns.map(_attribute).isin(_ATTRIBUTES).any():
        table = table.T
    table = table.rename(index=lambda carrier: str(carrier).lower(), columns=_attribute)
    table = table.loc[:, table.columns.isin(_ATTRIBUTES) | table.notna().any()]  # a closing remark
    problems = Problems()
    if (unknown := table.columns.difference(_ATTRIBUTES)).size or table.empty:
        problems.add(f"`table` has {some(unknown) or 'nothing'}. Use {', '.join(_ATTRIBUTES)}.")
    for labels in (table.index, table.columns):
        if labels.has_duplicates:
            problems.add(f"`table` has {some(labels[labels.duplicated()])} twice. Keep one.")
    for attr, values in table.items():
        most = 1 if attr in ("p_min_pu", *SWITCHES, STARTS_FAST) else np.inf
        for carrier, value in values[(values < 0) | (values > most) | np.isinf(values)].items():
            problems.add(
                f"`table`: the `{attr}` of {carrier!r} is {value:g}, which is out of range. Give "
                + ("a share from 0 to 1." if most == 1 else "a finite number, zero or more.")
            )
    problems.raise_any()
    if STARTS_FAST not in table:
        table[STARTS_FAST] = [_matching(_SYNONYMS, carrier) == "ocgt" for carrier in table.index]
    return table


def _attribute(heading: Any) -> str:
    """PyPSA's spelling of a heading such as "Min up time". An unknown one stays as it is."""
    spelled = _words(str(heading)).replace(" ", "_")
    return spelled if spelled in _ATTRIBUTES else str(heading)
