"""Stages import one way."""

import re
from pathlib import Path

import pypsa_flexoptions

ORDER = [
    *("errors", "_pypsa", "output", "files", "forecasts", "solving", "system"),
    *("operation", "design"),
    *("day_ahead", "real_time", "settlement", "checks", "clearing", "plugin", "study"),
    *("examples", "report", "inputs", "__init__", "cli", "__main__"),
]


def test_a_stage_imports_only_earlier_ones():
    root, backwards = Path(pypsa_flexoptions.__file__).parent, []
    for file in root.rglob("*.py"):
        stage = file.relative_to(root).parts[0].removesuffix(".py")
        for name in re.findall(r"from pypsa_flexoptions(?:\.| import )(\w+)", file.read_text()):
            if ORDER.index(name if name in ORDER else "__init__") > ORDER.index(stage):
                backwards.append(f"{file.name} imports {name}")
    assert not backwards
