"""Write the reference from docstrings and help, as Markdown that reads well without the site."""

import argparse
import dataclasses
import inspect
import re
import sys
import textwrap
import typing
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import typer

import swfjax
from swfjax.allocator import State
from swfjax.cli.main import app

FOLDER = Path(__file__).parents[1] / "reference"
MODULES = (
    *("welfare", "oracles", "quotas", "rounding", "populations", "confidence", "learners"),
    *("allocator", "inference", "simulation", "experiments", "tables"),
)
PREFACE = """# Python reference

<!-- `make reference` writes this page from the docstrings. Edit those instead. -->

Every public name, as it is reached after `import swfjax as sj`. There are n individuals, and a
vector has shape `(n,)`."""
RESULTS = """## Returned types

Functions return these, so you need not import them. Only the members listed here are public."""
COMMANDS = """# Commands

<!-- `make reference` writes this page from the commands' help. Edit that instead. -->

Every command and flag. `--help` prints the same."""
_WIDTH = 88
# An older Typer puts a backslash before the bracket.
_HELP_AND_DEFAULT = r"(.*?)\s*(?:\\?\[(?:default: )?([^]]*)\])?"


def python_page() -> str:
    """Every public name, and then every other type that they return."""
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
    returned = sorted(returned_types(seen) - set(seen), key=lambda kind: kind.__name__)
    links = (f"[`{kind.__name__}`](#{_anchor(kind.__name__, anchors)})" for kind in returned)
    contents.append(f"| Returned types | {', '.join(links)} |")
    sections += [RESULTS, *(block for kind in returned for block in _returned_entry(kind))]
    return "\n\n".join([PREFACE, "\n".join(contents), *sections]) + "\n"


def returned_types(public: Iterable[Any]) -> set[type]:
    """The classes of swfjax that these return, or that a result holds in its fields."""
    annotations = [each for thing in public for each in _return_annotations(thing)]
    found = set()
    while annotations:
        annotation = annotations.pop()
        annotations += typing.get_args(annotation)
        is_ours = inspect.isclass(annotation) and annotation.__module__.startswith("swfjax.")
        if is_ours and annotation not in found:
            found.add(annotation)
            annotations += _public_fields(annotation).values()
    return found


def _return_annotations(thing: Any) -> Iterator[Any]:
    """Those of a function, or of a class's methods. What `init` starts is a private state."""
    methods = dict(_members(thing)) if inspect.isclass(thing) else {"": thing}
    state = methods["init"].__annotations__.get("return") if "init" in methods else None
    for method in methods.values():
        if (returned := getattr(method, "__annotations__", {}).get("return")) is not state:
            yield returned


def _public_fields(kind: type) -> dict[str, Any]:
    if kind is State:
        return {"learner": Any}
    if dataclasses.is_dataclass(kind):
        return {field.name: field.type for field in dataclasses.fields(kind)}
    return kind.__annotations__ if issubclass(kind, tuple) else {}


def _returned_entry(kind: type) -> Iterator[str]:
    yield f"### `{kind.__name__}`"
    fields = ", ".join(f"`{name}`" for name in _public_fields(kind))
    yield f"A named tuple of {fields}." if issubclass(kind, tuple) else f"It has {fields}."
    yield from _prose(inspect.getdoc(kind) or "")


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
    arguments = str(inspect.Signature(parameters))[1:-1].replace("<factory>", "...")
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


def commands_page() -> str:
    """Every command, with a table of its flags."""
    blocks = [COMMANDS]
    for name, command in typer.main.get_command(app).commands.items():  # type: ignore[attr-defined]
        rows = (_flag_row(each, typer.Context(command)) for each in command.params)
        table = "\n".join(["| Flag | Default | Meaning |", "|---|---|---|", *rows])
        blocks += [f"## `swfjax {name}`", inspect.cleandoc(command.help), table]
    return "\n\n".join(blocks) + "\n"


def _flag_row(parameter: Any, context: typer.Context) -> str:
    spelling, help_ = parameter.get_help_record(context)
    meaning, default = re.fullmatch(_HELP_AND_DEFAULT, help_, re.DOTALL).groups("")
    cells = f"`{spelling.removesuffix(' <path>')}`", default, meaning
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="fail if it is stale; write nothing")
    only_check = parser.parse_args().check
    for name, text in {"api.md": python_page(), "commands.md": commands_page()}.items():
        if not only_check:
            (FOLDER / name).write_text(text, "utf8")
        elif (FOLDER / name).read_text("utf8") != text:
            sys.exit(f"docs/reference/{name} is behind the code: run `make reference`")
