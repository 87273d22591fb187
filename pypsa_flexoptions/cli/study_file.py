"""What the file of `run` may say. It is only data: it names no code and no machine."""

from __future__ import annotations

import copy
import difflib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from pypsa.components.types import get as component_type

from pypsa_flexoptions.design.products import setting_names
from pypsa_flexoptions.design.settings import AMOUNT, SETTINGS, SWITCH, Check, between, one_of
from pypsa_flexoptions.errors import InputError, Problems, some
from pypsa_flexoptions.files.plain_yaml import read_yaml
from pypsa_flexoptions.real_time.settings import RollingDispatch
from pypsa_flexoptions.study.designs import DESIGNS, USUAL
from pypsa_flexoptions.system.tables import NOMINAL

Content = dict[str, Any]

_TEXT = Check(lambda v: isinstance(v, str), str, "a text")
_LABEL = Check(lambda v: type(v) in (str, int), str, "a text or a whole number")
_COUNT = Check(lambda v: type(v) is int and v > 0, int, "a whole number, 1 or more")
_WHOLE = Check(lambda v: type(v) is int and v >= 0, int, "a whole number, 0 or more")
_TABLE = Check(lambda v: isinstance(v, str | bool), lambda v: v, "true, a table's name or a file")
_NUMBER = Check(lambda v: type(v) in (int, float), float, "a number")
_BY_TYPE = {str: _LABEL, bool: SWITCH, int: _WHOLE}  # of an attribute in PyPSA's table
# Each means what the flag of `compare` with its name does.
FLAGS = {
    "network": _TEXT,
    "start": _LABEL,
    "days": _COUNT,
    "period": _WHOLE,
    "scenario": _LABEL,
    "operating_limits": _TABLE,
    **dict.fromkeys(("cost_curves", "reserves", "portfolio", "keep_dispatch", "dayfirst"), SWITCH),
    "actuals": _TEXT,
    "draws": _COUNT,
    "seed": _WHOLE,
    "look_ahead": AMOUNT,
    "look_ahead_step": _TEXT,
    "block_days": _COUNT,
    "commitment": one_of("exact", "rounded", "linearized"),
    **dict.fromkeys(("solver", "timezone", "file_timezone", "encoding"), _TEXT),
    "decimal": one_of(".", ","),
    "sheet": _LABEL,
}
OUTPUTS = ("folder", "currency", "reference")  # they hold for the whole grid
_SECTIONS = ("add", "market", "designs", "real_time", "scale", "solver_options")
_ADDED = ("Bus", "Generator", "StorageUnit", "Store", "Link")
_SHARES = ("efficiency_store", "efficiency_dispatch", "standing_loss")
_SCALED = ("capacity", "cost")


@dataclass(frozen=True)
class StudyFile:
    path: Path
    content: Content  # with the designs by name
    grid: dict[str, Any]
    outputs: dict[str, str]

    @classmethod
    def read(cls, path: Path) -> StudyFile:
        content, problems = read_yaml(path), Problems()
        if not isinstance(content, dict):
            raise InputError(f"{path} must hold settings by name, such as `network: demo`.")
        _check_names(content, [*FLAGS, *_SECTIONS, *OUTPUTS, "grid"], "The file", problems)
        outputs = {k: v for k in OUTPUTS if (v := content.pop(k, None)) is not None}
        for name, value in outputs.items():
            _check_value(name, value, _TEXT, problems)
        grid = _section(content, "grid", problems)
        content = {k: v for k, v in content.items() if k in (*FLAGS, *_SECTIONS)}
        content["designs"] = _by_name(content.get("designs", list(USUAL)), problems)
        own = cls(path, content, grid, outputs)
        # One value at a time finds most mistakes, and does so at once.
        first = {k: v[0] for k, v in grid.items() if isinstance(v, list) and v}
        for point in [first, *(first | {key: value} for key in first for value in grid[key])]:
            try:
                own.at(point)
            except InputError as error:
                for problem in error.problems:
                    problems.add(problem)
        problems.raise_any()
        return own

    def at(self, point: Mapping[str, Any]) -> Content:
        """The file with the values of one point of its grid. All its names have been checked."""
        content, problems = copy.deepcopy(self.content), Problems()
        for key, value in point.items():
            _put(content, str(key), list(value) if isinstance(value, tuple) else value, problems)
        _check(content, problems)
        problems.raise_any()
        return content

    def beside(self, name: str) -> str:
        """Paths count from the file's own folder."""
        return str(self.path.parent / Path(name).expanduser())


def _by_name(designs: Any, problems: Problems) -> dict[str, Content]:
    form = "Write each as `- energy_only`, or as `- {kind: energy_only, name: today, ...}`."
    if not (isinstance(designs, list) and designs):
        problems.add(f"`designs` must be a list. {form}")
        return {}
    found: dict[str, Content] = {}
    for design in designs:
        own = dict(design) if isinstance(design, dict) else {"kind": design}
        if not isinstance(own.get("kind"), str):
            problems.add(f"The design {design!r} has no `kind`. {form}")
        elif (name := str(own.pop("name", own["kind"]))) in found:
            problems.add(f"`designs` has {name!r} twice. Give each a `name` of its own.")
        else:
            found[name] = own
    return found


def _put(content: Content, key: str, value: Any, problems: Problems) -> None:
    """A key of the grid is the path to a setting, with dots. A carrier's name may have some too."""
    *path, last = key.split(".")
    if path[:1] == ["scale"] and len(path) > 2:
        path = ["scale", ".".join(path[1:])]
    if path[:1] == ["designs"] and [*path, last][1] not in content["designs"]:
        problems.add(f"`grid` has {key!r}, but the designs are {some(content['designs'], 20)}.")
    elif [*path, last][0] not in (FLAGS if not path else _SECTIONS) or path == ["designs"]:
        problems.add(
            f"`grid` has {key!r}, which is no path to a setting. Write one such as `look_ahead`, "
            "`market.scarcity_up`, `real_time.margin`, `designs.NAME.SETTING` or "
            "`scale.CARRIER.capacity`."
        )
    else:
        place = content
        for part in path:
            # YAML's anchors let two settings share a table, which must not change together.
            place[part] = dict(_section(place, part, problems))
            place = place[part]
        place[last] = value


def _check(content: Content, problems: Problems) -> None:
    if content.get("network") is None:
        problems.add("The file has no `network`. Name a PyPSA file, `rts-gmlc` or `demo`.")
    for name in FLAGS.keys() & content.keys():
        _check_value(name, content[name], FLAGS[name], problems)
    _section(content, "solver_options", problems)
    _check_added(_section(content, "add", problems), problems)
    _check_names(_section(content, "market", problems), [*SETTINGS, "offers"], "`market`", problems)
    rolling = [field.name for field in fields(RollingDispatch)]
    _check_names(_section(content, "real_time", problems), rolling, "`real_time`", problems)
    for name, design in content["designs"].items():
        if (kind := design["kind"]) in DESIGNS:
            known = ["kind", *setting_names(DESIGNS[kind])]
            _check_names(design, known, f"The design {name!r}", problems)
        else:
            _check_names([kind], DESIGNS, "`designs`", problems)
    for carrier in (scale := _section(content, "scale", problems)):
        factors = _section(scale, carrier, problems)
        _check_names(factors, _SCALED, f"`scale.{carrier}`", problems)
        for what, factor in factors.items():
            _check_value(f"scale.{carrier}.{what}", factor, AMOUNT, problems)


def _check_added(added: Content, problems: Problems) -> None:
    """By component and name: the keywords of `n.add`."""
    _check_names(added, _ADDED, "`add`", problems)
    for component in added.keys() & _ADDED:
        units = _section(added, component, problems)
        checks = _attributes(component)
        for name in units:
            given, where = _section(units, name, problems), f"add.{component}.{name}"
            _check_names(given, checks, f"`{where}`", problems)
            for attr in given.keys() & checks.keys():
                _check_value(f"{where}.{attr}", given[attr], checks[attr], problems)
            if component in NOMINAL and given.get(NOMINAL[component]) is None:
                problems.add(f"`{where}` has no capacity. Give its `{NOMINAL[component]}`.")


def _attributes(component: str) -> dict[str, Check]:
    defaults = component_type(component).defaults.drop("name")
    types = defaults["typ"][defaults["status"].str.startswith("Input")]
    checks = {attr: _BY_TYPE.get(kind, _NUMBER) for attr, kind in types.items()}
    for port in range(2, 10) if component == "Link" else ():
        checks |= {f"bus{port}": _LABEL, f"efficiency{port}": _NUMBER}
    return checks | dict.fromkeys(checks.keys() & _SHARES, between(0, 1, "SHARE"))


def _section(content: Content, name: str, problems: Problems) -> Content:
    section = content.get(name)
    if not isinstance(section, dict | None):
        problems.add(f"`{name}` is {section!r}, and must hold settings by name.")
    return section if isinstance(section, dict) else {}


def _check_names(given: Collection, known: Collection[str], where: str, problems: Problems) -> None:
    for name in (name for name in given if name not in known):
        close = difflib.get_close_matches(str(name), known, 1)
        advice = f"Is it {close[0]!r}?" if close else f"Choose from {', '.join(sorted(known))}."
        problems.add(f"{where} has {name!r}, which is not known there. {advice}")


def _check_value(name: str, value: Any, check: Check, problems: Problems) -> None:
    is_switch_for_number = isinstance(value, bool) and check is AMOUNT
    if value is not None and (is_switch_for_number or not check.holds(value)):
        problems.add(f"`{name}` is {value!r} and must be {check.wanted}.")
