"""Stages import one way, and the page on them names code that exists."""

import pkgutil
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


def test_the_architecture_page_follows_the_code():
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text("utf-8")
    names = re.findall(rf"`((?:{'|'.join(ORDER)})(?:\.\w+)+)`", page)
    assert len(names) > 20
    code = [name for name in names if not name.endswith((".py", ".json"))]
    assert all(pkgutil.resolve_name(f"pypsa_flexoptions.{name}") for name in code)
