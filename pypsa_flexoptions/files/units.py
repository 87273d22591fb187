"""The unit that a heading or a title states. What looks like one and is not known is refused."""

from __future__ import annotations

import re
import unicodedata

import numpy as np
import pandas as pd

from pypsa_flexoptions.errors import InputError, option

from .stamps import HOUR

_IN_MW = {"k": 1e-3, "m": 1.0, "g": 1e3}
POWER = r"(?i:[kmg]wh?)(?![A-Za-z/])"
_AFTER_MARK = re.compile(rf"(?:[(\[_]|\bin )\s*({POWER})")
_LAST_WORD = re.compile(r"(?:^|[a-z]|[^\W\d]\d*[ ,:.-]+)([kMG]Wh?|\b(?:[kg]wh?|mwh))[\s)\]]*$")
_ANY_WORD = re.compile(rf"(?:(?<![A-Za-z])|(?<=[A-Za-z]{{4}})|(?=[kMG]W)(?<=[a-z])){POWER}")
_IN_TITLE = re.compile(rf"(?<![\dA-Za-z/])(?<!per ){POWER}")

_NUMBER = r"(?<![^\W_])\d[\d.,]* ?"
_MONEY = r"(?:[$€£¥]|(?i:eur|euros?|usd|gbp|chf|dkk|sek|nok|pln|czk|aud|nzd|cad|inr|jpy|cny|brl))"
# These leave the values as they are: a price, a plant's size, and the German for power station.
_HARMLESS = re.compile(
    rf"{_MONEY}\s*(?:/|per)\s*(?i:mwh?)|{_NUMBER}(?i:mw)(?![A-Za-z/])|^KW (?=[A-Z])"
)
_AMOUNT = re.compile(rf"{_NUMBER}(?i:[kmgt]w|[kmg]va)[\w/]*")  # "a 900 kW turbine"

_TEN = r"(?:[x*\u00d7] ?)?(?:10+|1(?:[,. ']000)+|'?000s?|10 ?(?:\^|\*\*)-?\d|1e\d|0[.,]0*1)"
_MANY = r"(?i:tens|hundreds?|thousands?|millions?|tausend|tsd|mio)"
# No name looks like one of these.
_STRANGE = "|".join(
    [
        rf"(?:{_MANY}\.?(?: of)?|[万萬千百億亿만천]|'000|10 ?\^-?\d|\b[x\u00d7] ?10+) ?{POWER}",
        rf"{POWER}\W{{0,3}}(?:[x*\u00d7/] ?10|(?:in )?{_MANY})",
        r"(?<![A-Za-z])(?i:twh|[kmg]var?h?|mmbtu|[km]toe)(?![A-Za-z])|(?<![A-Za-z])Wh(?![A-Za-z])",
        r"(?<![A-Za-z])(?:[kG]W(?![hp]\b|h_)[a-z]+|MWh[a-z]+|[kMG]W[ .*\u00b7-]h(?![a-z]))",
        r"(?<![A-Za-z])(?!(?i:mwh?/h)\b)(?i:[kmg]wh?)(?:/\w+| per \w+)",
        r"(?<!\d)(?<!\d )[kG]Wp\b",
        r"(?i:(?:kilo|giga|tera) ?w(?:att|h?\b)|\bk w\b|megawatt[- ]?(?:hour|stunde))",
        r"(?i:[\u043a\u0433]\u0432\u0442|\u043c\u0432\u0442\W?\u0447)|千瓦|[万萬]瓩",
    ]
)
# These are units only where a unit is announced: "W" may also be a bus, and "10 MW" a size.
_DOUBTFUL = rf"(?:W|TW|(?i:watts?)|[MGTP]J|MU|%|{_MANY}|{_TEN} ?{POWER})(?![\w.]| [A-Z])"
_ANNOUNCED = r"(?:\bin |(?i:units?|einheit)\s*[:=])\s*"
_FACTOR = rf"[(\[]\s*(?:[x*\u00d7] ?{_TEN}|'?000s?)\s*[)\]]"
_UNKNOWN_IN_TITLE = re.compile(rf"{_ANNOUNCED}{_DOUBTFUL}|[(\[](?:W|TW)[)\]]|{_FACTOR}")
_UNKNOWN_IN_HEADING = re.compile(
    rf"(?:[(\[]|\w\w ?/ ?|{_ANNOUNCED}){_DOUBTFUL}|{_FACTOR}|{_STRANGE}"
)
UNIT = rf"(?:{_STRANGE}|{POWER})"
MAYBE_UNIT = rf"(?:{UNIT}|{_DOUBTFUL})"


def unit_of_name(heading: str) -> str | None:
    """The unit in a heading that is known to be a name, where only "Solar (kW)" has one."""
    found = _AFTER_MARK.search(heading)
    return found[1] if found else None


def unit_of_heading(heading: str, percent: bool) -> str | None:
    """The unit anywhere in a heading that is not known to be a name. `percent` allows "%"."""
    text = _plain(heading, percent)
    if unknown := _UNKNOWN_IN_HEADING.search(text):
        raise _not_understood(unknown[0], f"the heading {heading!r}")
    text = _HARMLESS.sub(" ", text)
    units = _AFTER_MARK.findall(text) or _ANY_WORD.findall(text)
    if not units:
        return None
    is_plain = units[0].lower() == "mw" or _AFTER_MARK.search(text) or _LAST_WORD.search(text)
    if not is_plain or len({unit.lower() for unit in units}) > 1:
        raise _not_understood(units[-1], f"the heading {heading!r}")
    return units[0]


def units_of_title(title: str, percent: bool) -> list[str]:
    """Those in running text, where a unit behind a number belongs to that number."""
    text = _plain(title, percent)
    rest = _AMOUNT.sub(" ", text)
    scaled = re.search(rf"(?:'000|\^-?\d|\b[x\u00d7] ?10+) ?{POWER}", text)
    if unknown := _UNKNOWN_IN_TITLE.search(text) or scaled or re.search(_STRANGE, rest):
        line = text.splitlines()[unknown.string.count("\n", 0, unknown.start())]
        raise _not_understood(unknown[0], repr(line))
    return _IN_TITLE.findall(rest)


def _plain(text: str, percent: bool) -> str:
    """Without full-width letters and brackets, and with a "^" before a raised digit."""
    text = text.replace("%", "") if percent else text
    return unicodedata.normalize("NFKC", re.sub("(?=[\u00b2\u00b3\u2074-\u2079])", "^", text))


def _not_understood(unit: str, place: str) -> InputError:
    return InputError(
        f"{unit.strip('([ ])')!r} in {place} looks like a unit, and is not understood. Give the "
        "values in kW, MW, GW, kWh, MWh or GWh, under a heading like 'Load (MW)'. If it is no "
        f"unit, take it out, or list a heading that is a name in {option('names')}."
    )


def to_megawatts(units: list[str], snapshots: pd.Index | None) -> np.ndarray:
    """What each column is multiplied by. Energy is spread over the time between the rows."""
    is_energy, hours = np.array([unit[-1] in "hH" for unit in units]), 1.0
    if is_energy.any():
        dated = isinstance(snapshots, pd.DatetimeIndex) and len(snapshots) > 1
        steps = pd.Series(snapshots).diff().dropna() / HOUR if dated else pd.Series([np.nan])
        # Longer steps are gaps if they are rare, and otherwise a change of resolution.
        hours = steps.min()
        if not (steps == hours).mean() > 0.5 or ((steps > hours).rolling(3).sum() == 3).any():
            raise InputError(
                f"{units[is_energy.argmax()]} is energy, and the rows are not evenly spaced in "
                "time. Give MW, or split the file where its resolution changes."
            )
    return np.array([_IN_MW[unit[0].lower()] for unit in units]) / np.where(is_energy, hours, 1.0)
