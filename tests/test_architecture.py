"""The rules of `docs/architecture.md` hold, and that page names code that exists."""

import ast
import inspect
import pkgutil
import re
from pathlib import Path

import pypsa_flexoptions
from pypsa_flexoptions import products
from pypsa_flexoptions.design import settings
from pypsa_flexoptions.stages import market_day
from pypsa_flexoptions.stages.stage import Stage
from pypsa_flexoptions.study.benchmarks import BENCHMARKS

ROOT = Path(pypsa_flexoptions.__file__).parent
SOURCES = {file: file.read_text("utf-8") for file in ROOT.rglob("*.py")}
PAGE = Path(__file__).parents[1] / "docs" / "architecture.md"
ORDER = [
    *("errors", "families", "_pypsa", "output", "files", "forecasts", "solving", "system"),
    *("operation", "products", "design"),
    *("day_ahead", "real_time", "settlement", "checks", "clearing", "stages", "plugin", "study"),
    *("sweeps", "examples", "report", "inputs", "__init__", "cli", "__main__"),
]


def test_a_layer_imports_only_earlier_ones():
    root, backwards = Path(pypsa_flexoptions.__file__).parent, []
    for file in root.rglob("*.py"):
        layer = file.relative_to(root).parts[0].removesuffix(".py")
        for name in re.findall(r"from pypsa_flexoptions(?:\.| import )(\w+)", file.read_text()):
            if ORDER.index(name if name in ORDER else "__init__") > ORDER.index(layer):
                backwards.append(f"{file.name} imports {name}")
    assert not backwards


def test_the_architecture_page_follows_the_code():
    page = PAGE.read_text("utf-8")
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


def calls(*names):
    """The files that call a function or method of one of these names."""
    found = set()
    for file in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(names):
                found.add(file.relative_to(ROOT).as_posix())
    return found


def test_only_families_reads_a_meaning_from_the_name_of_a_row_or_column():
    """Where there are programs, the only other texts are a solver's options and its verdict."""
    of_text = ("startswith", "endswith", "partition", "removeprefix", "removesuffix", "rsplit")
    parsing = calls(*(f".{name}" for name in of_text), "re.compile", "re.match", "re.fullmatch")
    with_programs = ("solving", "operation", "day_ahead", "real_time", "clearing", "stages")
    with_programs += ("study/days", "plugin/hook", "plugin/simulate", "plugin/building")
    assert {file for file in parsing if file.startswith(with_programs)} == {
        "solving/options.py",
        "solving/highs.py",
        "plugin/hook.py",
    }
    assert [file.name for file, text in SOURCES.items() if '.split("-")' in text] == ["families.py"]


def test_rows_are_added_by_constrain():
    """The others repeat rows that exist, or are a solver's own."""
    assert calls(".with_rows") == {
        "solving/program.py",
        "solving/branching.py",
        "day_ahead/flow_limits.py",
        "stages/stochastic.py",
    }


def test_there_is_one_way_from_a_model_to_a_program():
    assert calls("Program.from_model") == {"operation/programs.py"}
    assert calls("program_of") == {"plugin/building.py"}
    assert calls("_pypsa.build", "build_day_ahead") == {"plugin/building.py", "plugin/hook.py"}


def test_only_stages_clear_a_market_or_dispatch_real_time():
    clearing = calls("Search", "Dispatcher", "Rehearsal")
    assert not {file for file in clearing if file.startswith(("plugin", "study", "cli", "report"))}


def subclasses(kind):
    return {each for own in kind.__subclasses__() for each in (own, *subclasses(own))}


def test_every_stage_is_listed_and_is_on_the_page():
    own = {stage for stage in subclasses(Stage) if stage.__module__.startswith("pypsa_")}
    in_benchmarks = [stage for benchmark in BENCHMARKS.values() for stage in benchmark.stages]
    assert own == {type(stage) for stage in (*market_day.MARKET_DAY, *in_benchmarks)}
    assert [stage for stage in own if f"{stage.__name__}`" not in PAGE.read_text("utf-8")] == []


def test_a_stages_settings_and_items_stand_in_its_own_file_alone():
    """Elsewhere only a message, an example or a public table may have their names."""
    own = market_day.Settings.__annotations__.keys() - settings.Settings.__annotations__.keys()
    own |= {item for stage in market_day.MARKET_DAY for item in stage.items}
    assert len(own) >= 4
    for name in own:
        files = {file for file, text in SOURCES.items() if f'"{name}"' in text}
        (file,) = (file for file in files if file.name not in ("results.py", "page.py"))
        assert file.parent.name == "stages"


def test_a_stages_results_can_be_stored():
    """`n.optimize()` stores those of the day-ahead market, under names that are not taken."""
    assert not [stage for stage in subclasses(Stage) if stage.results and not stage.is_day_ahead]
    stored = [result.stored for stage in market_day.MARKET_DAY for result in stage.results]
    assert len(set(stored)) == len(stored) >= 2
    taken = (
        SOURCES[ROOT / "plugin" / "stored_results.py"] + SOURCES[ROOT / "day_ahead" / "awards.py"]
    )
    assert [name for name in stored if f'"{name}"' in taken] == []


def test_each_shared_rule_is_a_typed_attribute():
    shared = [name for name in settings.market_wide() if name in settings.Settings.__annotations__]
    assert [name for name in shared if name not in vars(settings.Rules)] == []
    assert "__getattr__" not in vars(settings.Rules)


def test_the_folders_of_tests_mirror_the_package():
    folders = {file.parent.name for file in Path(__file__).parent.glob("*/test_*.py")}
    assert folders - set(ORDER) == {"formats", "laws"}
