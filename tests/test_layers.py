import ast
import subprocess
import sys
from pathlib import Path

import swfjax

PACKAGE = Path(swfjax.__file__).parent
LOOP = {"learners", "simulation", "inference"}
LOOP |= {"allocator", "serving"}
LAYERS = dict.fromkeys(LOOP, 1) | {"_reading": 2, "_common": 3, "cli": 6, "tables": 5}
LAYERS |= {"experiments": 4, "_programme": 4}


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text("utf8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_each_layer_imports_only_from_those_before_it():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = LAYERS.get(path.relative_to(PACKAGE).parts[0].removesuffix(".py"), 0)
        for module in imported_modules(path):
            if module.startswith("swfjax."):
                assert LAYERS.get(module.split(".")[1], 0) <= own, (path.name, module)


def test_the_simulator_loads_no_heavy_library_and_changes_no_setting():
    script = """
import sys, jax, optax
before = dict(jax.config.values)
import swfjax as sj
sj.simulate, sj.inference
assert not {"pandas", "xarray", "matplotlib", "typer"} & set(sys.modules)
sj.sweep, sj.tables
assert before.items() <= jax.config.values.items()
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
