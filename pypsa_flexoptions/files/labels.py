"""From the distinct cells along an axis to its labels: names, levels, quantiles and so on."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection

import pandas as pd

from pypsa_flexoptions.errors import InputError, option, some

from .table import as_text, refuse, word

MAX_LEVELS = 100
OFFERS = ("strike_up", "strike_down", "ramp", "scarcity_up", "scarcity_down")
NUMBERED = r"(?:level|trigger|scenario|member|[lsm])?(\d{1,9})(?:[.,]0+)?"
QUANTILE = r"(p|percentile|q|quantile|)(\d*[.,]?\d+)(%?)"
NO_MEMBER = (
    r"^(?:ens(?:emble)?)?(?:sum|min|max|std|sd|obs|avg)$"
    r"|mean|median|average|spread|total|actual|measured|observ|capacity"
)
CONTROL = r"control|ctrl|^cf$|hres|det"


def read_names(cells: pd.Series, known: Collection[str]) -> pd.Series:
    """Names without stray spaces, in the network's spelling where it has one."""
    spellings = defaultdict(list)
    for name in known:
        spellings[loose(name)].append(name)
    names = []
    for written in cells:
        # Our own files put an apostrophe before what a spreadsheet would run.
        cell = written if written in known else re.sub(r"^'(?=\s*[-=+@])", "", written)
        near = spellings[loose(cell)]
        found = [exact for exact in (cell, cell.strip()) if exact in near][:1] or near
        if len(found) > 1:
            refuse(cells, cells == written, f"may be any of {some(found)}. Spell it exactly.")
        names.append(found[0] if found else unicodedata.normalize("NFC", cell.strip()))
    return pd.Series(names, dtype="str")


def loose(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def _levels(cells: pd.Series) -> pd.Series:
    digits = cells.map(word).str.extract(f"^{NUMBERED}$")[0]
    refuse(
        cells,
        digits.isna(),
        "is not a level. Number levels 1, 2, 3, ..., or read quantiles with "
        f"{option('kind', 'quantiles')}.",
    )
    levels = digits.astype(int)
    if (count := levels.nunique()) > MAX_LEVELS:
        raise InputError(f"{count} levels are above the limit of {MAX_LEVELS}. Use fewer.")
    levels += levels.min() == 0
    refuse(cells, levels > count, "leaves a gap in the levels. Number them 1, 2, 3, ...")
    return levels


def _quantiles(cells: pd.Series) -> pd.Series:
    text = cells.str.lower().str.replace(r"\(mw\)|[\s_]", "", regex=True).replace("median", "p50")
    parts = text.str.extract(f"^{QUANTILE}$")
    numbers = parts[1].str.replace(",", ".").astype(float)
    lettered = parts[0].str.startswith("p") & (parts[2] == "")
    refuse(
        cells,
        lettered & (numbers.max() < 1),
        "may be a share or a percentage. Write it like q0.1 or 0.1%.",
    )
    quantiles = numbers.mask(lettered | (parts[2] == "%") | (numbers > 1), numbers / 100)
    refuse(
        cells,
        ~quantiles.between(0, 1, inclusive="neither"),
        "is not a quantile between 0 and 1. Write it like p10, q0.1, 10% or 0.1.",
    )
    return quantiles.round(12)


def _attributes(cells: pd.Series) -> pd.Series:
    attributes = cells.map(word).map({word(offer): offer for offer in OFFERS})
    refuse(cells, attributes.isna(), f"is not part of an offer. Use {some(OFFERS)}, or remove it.")
    return attributes


def _identifiers(cells: pd.Series) -> pd.Series:
    text = cells.str.strip()
    return text.astype(int) if text.str.fullmatch(r"(?:0|[1-9]\d{0,17})").all() else text


READERS: dict[str, Callable[[pd.Series], pd.Series]] = {
    "level": _levels,
    "quantile": _quantiles,
    "attribute": _attributes,
    "member": _identifiers,
    "case": _identifiers,
}


def check_members(cells: pd.Series) -> None:
    """Refuse what stands beside an ensemble: its statistics, the actuals, or a stranger."""
    distinct = as_text(cells.drop_duplicates())
    words = distinct.map(word)
    stems = words.str.extract(r"^(\D*)\d+$")[0]
    numbered = stems.notna().mean() > 0.5 and stems.nunique() == 1
    refuse(
        distinct,
        words.str.contains(NO_MEMBER) | (numbered & stems.isna() & ~words.str.contains(CONTROL)),
        f"does not look like a member of the ensemble. Pick the members with {option('columns')} "
        f"or {option('rows')}.",
    )


def look_like(axis: str, headings: pd.Series) -> bool:
    """Whether headings are labels of `axis`, rather than names."""
    words = [word(heading) for heading in headings]
    if axis == "attribute":
        return any(word(offer) in words for offer in OFFERS)
    return all(re.fullmatch(QUANTILE if axis == "quantile" else NUMBERED, w) for w in words)
