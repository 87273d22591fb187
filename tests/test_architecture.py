"""Stages import one way, and the page on them names code that exists."""

import ast
import inspect
import pkgutil
import re
from pathlib import Path

import pypsa_flexoptions
from pypsa_flexoptions import products

ORDER = [
    *("errors", "families", "_pypsa", "output", "files", "forecasts", "solving", "system"),
    *("operation", "products", "design"),
    *("day_ahead", "real_time", "settlement", "checks", "clearing", "stages", "plugin", "study"),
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


def test_outside_products_no_code_asks_which_design_it_is():
    """A name may stand in a table of names or colours. It is never compared, nor is a class."""
    root, asking = Path(pypsa_flexoptions.__file__).parent, []
    classes = "|".join(type(product).__name__ for product in products.BUILT_IN.values())
    asks = re.compile(rf"{'|'.join(products.BUILT_IN)}|{classes}|\.kind\b(?<!dtype\.kind)")
    for file in (file for file in root.rglob("*.py") if file.parent.name != "products"):
        for node in ast.walk(ast.parse(file.read_text())):
            is_check = isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"
            is_equation = isinstance(node, ast.Compare) and isinstance(
                node.ops[0], ast.Eq | ast.NotEq
            )
            if (is_check or is_equation) and asks.search(ast.unparse(node)):
                asking.append(f"{file.name}: {ast.unparse(node)}")
    assert not asking


def test_built_in_products_import_only_what_a_user_may():
    public = {*products.__all__, *pypsa_flexoptions.__all__}
    for product in products.BUILT_IN.values():
        if product.tiers():
            nodes = ast.walk(ast.parse(inspect.getsource(inspect.getmodule(product))))
            ours = [n for n in nodes if getattr(n, "module", "").startswith("pypsa_flexoptions")]
            assert {alias.name for node in ours for alias in node.names} <= public
