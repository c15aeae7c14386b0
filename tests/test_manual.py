import ast
import importlib
import inspect
import operator
import pkgutil
import re
import runpy
import shlex
import shutil
import subprocess
from pathlib import Path

import jax
import pytest
import typer

import swfjax as sj
from swfjax.cli.main import app, run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "benchmarks/README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLE = re.compile(r"^```(python|console)\n(.*?)^```", re.DOTALL | re.MULTILINE)
COMMAND_AND_OUTPUT = re.compile(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)


def name(page):
    return str(page.relative_to(ROOT))


def shows(transcript, printed):
    """Whether it is what was printed, where a line of three dots stands for any lines."""
    lines = (
        r"(.*\n)*" if line == "...\n" else re.escape(line) for line in transcript.splitlines(True)
    )
    return re.fullmatch("".join(lines), printed) is not None


def test_a_transcript_may_leave_out_lines_only_where_it_says_so():
    assert shows("a\n...\nd\n", "a\nb\nc\nd\n")
    assert not shows("a\nd\n", "a\nb\nd\n") and not shows("...\n0.14\n...\n", "0.148\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf8"))], ids=name
)
def test_examples_and_transcripts_print_what_they_say(page, tmp_path, monkeypatch, capsys, request):
    monkeypatch.chdir(tmp_path)
    precision = jax.config.jax_enable_x64  # an example may change it
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", precision))
    shutil.copytree(ROOT / "swfjax/data", "swfjax/data")
    namespace = {"__name__": "__main__"}
    for language, example in EXAMPLE.findall(page.read_text("utf8")):
        if language == "python":
            exec(compile(example, page.name, "exec"), namespace)
            printed = capsys.readouterr().out.splitlines()
            assert set(re.findall(r"# prints (.*)", example)) <= set(printed)
            continue
        for command, transcript in COMMAND_AND_OUTPUT.findall(example):
            program, *arguments = shlex.split(command)
            status = run(arguments) if program == "swfjax" else subprocess.call(command, shell=True)
            printed = capsys.readouterr().out.replace("\r\n", "\n")
            assert status == 0 and shows(transcript, printed), printed


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf8")):
        assert (page.parent / target).exists(), target


@pytest.fixture(scope="module")
def writer():
    """What `make reference` runs. `make site` checks that it has been."""
    return runpy.run_path(str(ROOT / "docs/site/reference.py"))


@pytest.fixture(scope="module")
def reference(writer):
    return writer["python_page"]()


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
    assert "- `seeds`: how many seeds, counting from 0, or a list of them." in reference
    assert "**`.sample(key)`**" in reference
    for signature in re.findall(r"^```py\nsj[\w.]*(.*?)^```", reference, re.DOTALL | re.MULTILINE):
        ast.parse(f"def call{signature.strip()}: pass")


def test_the_reference_has_the_types_that_are_returned_but_not_exported(reference):
    for returned in ("Choice", "State", "Verdict", "Answers", "Alternative", "Drift"):
        assert f"### `{returned}`" in reference
    assert "SamplingRecord" not in reference


def test_the_reference_has_every_flag_under_its_command(writer):
    sections = dict(re.findall(r"## `swfjax (\w+)`([^#]*)", writer["commands_page"]()))
    for command, declared in typer.main.get_command(app).commands.items():
        flags = {flag for each in declared.params for flag in each.opts if flag.startswith("--")}
        assert flags and set(re.findall(r"^\| `(--[\w-]+)", sections[command], re.M)) == flags
    assert "| `--seeds N` | 16 | Runs of each setting. |" in sections["sweep"]
