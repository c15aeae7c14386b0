import ast
import importlib
import inspect
import operator
import pkgutil
import re
import runpy
from pathlib import Path

import pytest

import swfjax as sj

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def name(page):
    return page.name


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf8"))], ids=name
)
def test_examples_run_and_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for example in EXAMPLE.findall(page.read_text("utf8")):
        exec(compile(example, page.name, "exec"), namespace)
        printed = capsys.readouterr().out.splitlines()
        assert set(re.findall(r"# prints (.*)", example)) <= set(printed)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf8")):
        assert (page.parent / target).exists(), target


@pytest.fixture(scope="module")
def reference():
    """The page as `make reference` would write it. `make site` checks that it has been."""
    return runpy.run_path(str(ROOT / "docs/site/reference.py"))["page"]()


def test_every_public_name_has_a_docstring_and_an_entry_in_the_reference(reference):
    entries = {
        id(operator.attrgetter(path)(sj)) for path in re.findall(r"### `sj\.(.*)`", reference)
    }
    modules = [each.name for each in pkgutil.iter_modules(sj.__path__) if each.name[0] != "_"]
    for module in (sj, *(importlib.import_module(f"swfjax.{name}") for name in modules)):
        for public in getattr(module, "__all__", []):
            thing = getattr(module, public)
            assert thing.__doc__, public
            assert inspect.ismodule(thing) or id(thing) in entries, public


def test_the_reference_gives_signatures_defaults_and_arguments(reference):
    assert "sj.confidence.Betting(delta=0.1, support=(0, 1), *, grid=1000)" in reference
    assert "- `horizon`: the number of rounds in a run." in reference
    assert "**`.sample(key)`**" in reference
    for signature in re.findall(r"^```py\nsj[\w.]*(.*?)^```", reference, re.DOTALL | re.MULTILINE):
        ast.parse(f"def call{signature.strip()}: pass")
