"""From a study's file to the network and the keywords of `compare`, at each point of its grid."""

from __future__ import annotations

import re
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from pypsa import Network

import pypsa_flexoptions as fo
from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.cli.arguments import build_parser
from pypsa_flexoptions.cli.loading import apply_design, load_network, study_keywords
from pypsa_flexoptions.cli.study_file import FLAGS, Content, StudyFile
from pypsa_flexoptions.errors import InputError, Problems
from pypsa_flexoptions.plugin.scaling import scale_capacity, scale_cost, scaled_actuals, units_of
from pypsa_flexoptions.sweeps.grid import Point, points_of
from pypsa_flexoptions.sweeps.run import set_up_at
from pypsa_flexoptions.system.tables import Key

_NO_FILES = {  # by setting: the words that it takes in place of a file
    "network": ("demo", "rts-gmlc"),
    "operating_limits": ("pypsa-eur-2026",),
    "actuals": ("levels", "sample"),
    "outages": ("sample",),
    **dict.fromkeys(("triggers", "triggers_pu", "total_triggers", "offers"), ()),
}
_OF_NETWORK = (
    "network",
    "start",
    "days",
    "period",
    "scenario",
    "operating_limits",
    "commitment",
    "cost_curves",
    "reserves",
    "portfolio",
)
_FLAG = re.compile(r"(?<![\w-])--([a-z][a-z-]*)")


class Maker:
    """The `make` of a sweep."""

    def __init__(self, file: StudyFile) -> None:
        self._file = file
        self._loaded: tuple[list, Network, str | None] | None = None  # the last one read

    def __call__(self, **point: Any) -> tuple[Network, dict[str, Any]]:
        content = self._with_paths(self._file.at(point))
        args = _as_flags(content)
        n = self._network(args, content.get("add"))
        market = dict(content.get("market") or {})
        for name in ("triggers", "triggers_pu", "offers"):
            if isinstance(market.get(name), str):
                setattr(args, name, market.pop(name))
        stored = apply_design(n, args, further=market)
        keywords = study_keywords(n, stored, args)
        if keywords["real_time"]:
            own = {
                k: v for k, v in content["real_time"].items() if k != "outages" and v is not None
            }
            keywords["real_time"] = replace(keywords["real_time"], **own)

        capacities = _factors(n, content, "capacity")
        scale_capacity(n, capacities, stored.buyers)
        scale_cost(n, _factors(n, content, "cost"))
        if keywords["actuals"] is not None:
            keywords["actuals"] = scaled_actuals(keywords["actuals"], stored.buyers, capacities)

        bidder = {"virtual_bidder": True} if market.get("virtual_bidder") else {}
        designs = content["designs"].items()
        keywords["designs"] = [fo.MarketDesign(name=name, **bidder | own) for name, own in designs]
        return n, keywords

    def check_every_point(self) -> None:
        """Each problem is named once, with the first point that has it."""
        grid, problems, seen = self._file.grid, Problems(), set()
        for point in points_of(grid) if grid else [Point({})]:
            try:
                set_up_at(point, self, {})
            except InputError as error:
                for problem in (problem for problem in error.problems if problem not in seen):
                    seen.add(problem)
                    as_in_file = _FLAG.sub(lambda flag: flag[1].replace("-", "_"), problem)
                    problems.add(f"At {point}: {as_in_file}" if grid else as_in_file)
        problems.raise_any()

    def _network(self, args: Namespace, added: Content | None) -> Network:
        """Reading it may settle the kind of commitment, which `args` then has too."""
        asked = [added, *(getattr(args, name) for name in _OF_NETWORK)]
        if self._loaded is None or self._loaded[0] != asked:
            self._loaded = asked, load_network(args, added), args.commitment
        _, n, args.commitment = self._loaded
        return _pypsa.plain_copy(n)

    def _with_paths(self, content: Content) -> Content:
        sections = content.get("market"), content.get("real_time"), *content["designs"].values()
        for section in filter(None, (content, *sections)):
            for name, words in _NO_FILES.items():
                if isinstance(value := section.get(name), str):
                    path = self._file.beside(value)
                    section[name] = value if value in words and not Path(path).exists() else path
        return content


def _as_flags(content: Content) -> Namespace:
    args = build_parser().parse_args(["compare", "demo"])
    for name in FLAGS.keys() & content.keys():
        if content[name] is not None:
            setattr(args, name, FLAGS[name].convert(content[name]))
    args.solver_option = content.get("solver_options") or {}
    if (rolling := content.get("real_time")) is not None:
        args.step = rolling.get("step")
        args.step_look_ahead = rolling.get("look_ahead") or fo.RollingDispatch.look_ahead
        args.outages = rolling.get("outages")
    return args


def _factors(n: Network, content: Content, what: str) -> dict[Key, float]:
    """By unit. One that two entries name gets both factors."""
    factors: dict[Key, float] = {}
    for carrier, own in (content.get("scale") or {}).items():
        if (factor := (own or {}).get(what)) is not None:
            for unit in units_of(n, str(carrier)):
                factors[unit] = factors.get(unit, 1.0) * factor
    return factors
