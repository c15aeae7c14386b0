"""Write docs/api.md from the docstrings, as Markdown that reads well with or without the site."""

import argparse
import inspect
import re
import sys
import textwrap
from collections.abc import Callable, Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import typer

import swfjax
from swfjax.cli.main import app

PAGE = Path(__file__).parents[1] / "api.md"
MODULES = (
    *("welfare", "oracles", "rounding", "populations", "confidence", "learners", "allocator"),
    *("inference", "simulation", "experiments", "tables"),
)
PREFACE = """# Reference

<!-- `make reference` writes this page from the docstrings. Edit those instead. -->

Every public name, as it is reached after `import swfjax as sj`. There are n individuals, and a
vector has shape `(n,)`."""
_WIDTH = 88


def page() -> str:
    """The whole reference."""
    modules = {f"sj.{name}": import_module(f"swfjax.{name}") for name in MODULES}
    contents, sections, seen, anchors = ["| Module | Names |", "|---|---|"], [], [], set()
    for title, module in modules.items():
        public = {}
        for name in _public_names(module):
            if (thing := getattr(module, name)) not in seen:
                public[f"sj.{name}" if name in swfjax.__all__ else f"{title}.{name}"] = thing
                seen.append(thing)
        links = (f"[`{path.split('.')[-1]}`](#{_anchor(path, anchors)})" for path in public)
        contents.append(f"| `{title}` | {', '.join(links)} |")
        sections += [f"## Module `{title}`", inspect.getdoc(module) or ""]
        sections += [block for path, thing in public.items() for block in _entry(path, thing)]
    return "\n\n".join([PREFACE, "\n".join(contents), *sections, *_commands()]) + "\n"


def _public_names(module: ModuleType) -> list[str]:
    """Those that it exports, or else that the package exports for it. Functions come first."""
    names = getattr(module, "__all__", None) or [
        name
        for name in swfjax.__all__
        if getattr(getattr(swfjax, name), "__module__", None) == module.__name__
    ]
    return sorted(names, key=lambda name: (name[0].isupper(), name.lower()))


def _anchor(path: str, taken: set[str]) -> str:
    """The anchor of a heading. `report` and `Report` would share one, so the later is numbered."""
    anchor = path.replace(".", "").lower()
    anchor += "-1" * (anchor in taken)
    taken.add(anchor)
    return anchor


def _entry(path: str, thing: Any) -> Iterator[str]:
    if not thing.__doc__:
        raise ValueError(f"{path} has no docstring")
    yield f"### `{path}`"
    if getattr(thing, "_is_protocol", False):
        yield "A protocol: any object with these members will do."
    elif not (inspect.isclass(thing) and issubclass(thing, Warning)):
        yield f"```py\n{_call(path, thing)}\n```"
    yield from _prose(inspect.cleandoc(thing.__doc__))
    for name, member in _members(thing):
        is_value = isinstance(member, property | cached_property)
        call = name if is_value else _call(name, member, width=sys.maxsize)
        first, *rest = _prose(inspect.getdoc(member) or "")
        yield from (f"**`.{call}`**: {first}", *rest)


def _members(thing: Any) -> Iterator[tuple[str, Any]]:
    """The documented methods and properties of a class."""
    if inspect.isclass(thing):
        for name, member in inspect.getmembers(thing):
            ours = inspect.isfunction(member) or isinstance(member, property | cached_property)
            if ours and inspect.getdoc(member) and (name == "__call__" or name[0] != "_"):
                yield name, member


def _call(name: str, function: Callable, width: int = _WIDTH) -> str:
    """The signature with its defaults. Shapes are in the docstring, and say more than types."""
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    arguments = str(inspect.Signature(parameters))[1:-1]
    if len(name) + len(arguments) + 2 <= width:
        return f"{name}({arguments})"
    # Only a space that no bracket encloses may become a line break.
    pieces = re.sub(r"\([^()]*\)", lambda group: group[0].replace(" ", "\0"), arguments)
    lines = textwrap.fill(pieces, width, initial_indent="    ", subsequent_indent="    ")
    return f"{name}(\n{lines}\n)".replace("\0", " ")


def _prose(docstring: str) -> Iterator[str]:
    """The blocks of a docstring in Google's style. A section runs until the text is outdented."""
    for block in re.split(r"\n\n+(?=\S)", docstring):
        section = re.fullmatch(r"(\w+):\n( .*)", block, re.DOTALL)
        heading, body = (section[1], textwrap.dedent(section[2])) if section else ("", block)
        if ">>> " in body:
            before, _, example = body.partition(">>> ")
            yield from filter(None, [before.strip(), f"```pycon\n>>> {example}\n```"])
        elif heading in ("Args", "Attributes", "Raises", "Warns"):
            yield "Arguments:" if heading == "Args" else f"{heading}:"
            items = re.sub(r"^([^\s:][^:\n]*):", r"- `\1`:", body, flags=re.MULTILINE)
            yield re.sub(r"^ +", "  ", items, flags=re.MULTILINE)
        else:
            yield f"{heading}: {body}" if heading else body


def _commands() -> Iterator[str]:
    yield from ("## Commands", "Each lists its flags and their defaults with `--help`.")
    commands = typer.main.get_command(app).commands  # type: ignore[attr-defined]
    rows = (f"| `swfjax {name}` | {each.help.splitlines()[0]} |" for name, each in commands.items())
    yield "\n".join(["| Command | Does |", "|---|---|", *rows])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="fail if it is stale; write nothing")
    if not parser.parse_args().check:
        PAGE.write_text(page(), "utf8")
    elif PAGE.read_text("utf8") != page():
        sys.exit("docs/api.md is behind the docstrings: run `make reference`")
