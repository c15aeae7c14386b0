import ast
import inspect
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import swfjax
from swfjax.confidence.protocol import SequenceExtras
from swfjax.learners.protocol import LearnerExtras, OracleExtras
from swfjax.populations.protocol import PopulationExtras
from swfjax.welfare import WelfareExtras

PACKAGE = Path(swfjax.__file__).parent
# Each row imports only from itself and the rows above it.
LAYERS = [
    {"_base"},
    {"_cpu"},
    {"_numerics"},
    {"welfare", "oracles", "quotas", "rounding", "confidence", "populations"},
    {"learners", "allocator", "serving", "warm_up", "inference", "_derivatives"},
    {"simulation"},
    {"catalogue"},
    {"tables"},
    {"experiments"},
    {"cli"},
]
RANK = {part: rank for rank, layer in enumerate(LAYERS) for part in layer}
FILES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def part(module):
    return module.split(".")[0]


def imports(source):
    """The modules of swfjax that a file uses: anywhere in it, and through `sj.` too."""
    nodes, names = list(ast.walk(ast.parse(source))), set()
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
            package = {each.asname or each.name for each in node.names if each.name == "swfjax"}
            names |= {
                f"swfjax.{each.attr}"
                for each in nodes
                if isinstance(each, ast.Attribute) and getattr(each.value, "id", None) in package
            }
    names = {name.removeprefix("swfjax.") for name in names if name.startswith("swfjax.")}
    names = {swfjax._HOMES.get(name, name) for name in names}
    return {name if name in FILES else name.rpartition(".")[0] for name in names} & set(FILES)


IMPORTS = {module: imports(path.read_text("utf8")) for module, path in FILES.items()}
EDGES = {(module, other) for module in FILES for other in IMPORTS[module]}


def test_imports_are_seen_inside_functions_and_through_the_package():
    source = "import swfjax as sj\ndef late():\n  from swfjax import tables\n  return sj.simulate"
    assert imports(source) == {"tables", "simulation"}


def test_each_layer_imports_only_from_those_above_it():
    assert {part(module) for module in FILES} == set(RANK)
    assert not {(a, b) for a, b in EDGES if RANK[part(b)] > RANK[part(a)]}


def test_reading_knows_no_mathematics():
    used = {b for a, b in EDGES if a.startswith("tables.reading")}
    assert used and all(module.startswith("tables.reading") for module in used)


def test_no_modules_load_each_other_in_a_circle():
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(FILES)


def test_the_cpu_is_reached_only_through_its_decorators():
    assert {b for a, b in EDGES if part(b) == "_cpu" and part(a) != "_cpu"} == {"_cpu"}
    tuning = re.compile(
        r"\bstore\(|\bfence|optimization_barrier|platform_dependent|xla_metadata"
        r"|vector instruction|vectori[sz]|\bSIMD\b"
    )
    core = {module for module in FILES if part(module) in set().union(*LAYERS[2:6])}
    assert not [module for module in core if tuning.search(FILES[module].read_text("utf8"))]


def test_optional_members_are_asked_for_only_through_their_declarations():
    declared = [LearnerExtras, OracleExtras, PopulationExtras, SequenceExtras, WelfareExtras]
    members = {name for each in declared for name in inspect.get_annotations(each)}
    asked = re.compile(rf"\b(?:get|has)attr\([^,()]+, \"(?:{'|'.join(members)})\"")
    assert asked.search('hasattr(self.cs, "region")')
    assert not [module for module, path in FILES.items() if asked.search(path.read_text("utf8"))]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("used", "unloaded"),
    [
        ("sj.simulate, sj.inference", {"pandas", "xarray", "matplotlib", "typer"}),
        ("sj.tables", {"xarray", "matplotlib", "typer"}),
    ],
    ids=["simulator", "tables"],
)
def test_an_import_loads_no_needless_library_and_changes_no_setting(used, unloaded):
    script = f"""
import sys, jax, optax
before = dict(jax.config.values)
import swfjax as sj
{used}
assert not {unloaded} & set(sys.modules)
sj.sweep, sj.tables
assert before.items() <= jax.config.values.items()
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
