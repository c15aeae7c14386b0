"""The flags that say how to read a table: one for each field of `Layout`, declared once."""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import Annotated, Any, Literal, TypeAlias

import typer

Command: TypeAlias = Callable[..., None]


def _text(metavar: str, help_: str) -> Any:
    return Annotated[str | None, typer.Option(metavar=metavar, help=help_)]


def _choice(choices: Any, help_: str) -> Any:
    return Annotated[choices | None, typer.Option(case_sensitive=False, help=help_)]


def _switch(flag: str, help_: str) -> Any:
    return Annotated[bool | None, typer.Option(flag, help=help_)]


FIELDS = {
    "individual_column": _text("NAME", "The column naming individuals."),
    "utility_column": _text("NAME", "The column of utilities."),
    "round_column": _text("NAME", "The column of rounds or dates."),
    "served_column": _text("NAME", "The column that says whether a row is a serving."),
    "served_value": _text("VALUE", "The value in that column that marks a serving."),
    "all_served": _switch("--all-served", "Every row is a serving, whatever its columns say."),
    "weight_column": _text("NAME", "The column of weights."),
    "probability_column": _text("NAME", "A policy's column of probabilities."),
    "encoding": _text("NAME", "The file's text encoding, such as cp1252."),
    "decimal": _text("MARK", "The decimal mark: . or ,"),
    "sheet": _text("NAME", "The sheet of a workbook to read."),
    "date_order": _choice(Literal["dmy", "mdy", "ymd"], "How to read a date like 03/04/05."),
    "repeats": _choice(Literal["keep", "drop"], "What to do with rows that repeat others."),
    "exact_names": _switch("--exact-names", "Names that look alike are different individuals."),
    "rounds_as_numbered": _switch("--rounds-as-numbered", "A lower round always came earlier."),
    "words": Annotated[
        tuple[str, str] | None,
        typer.Option(metavar="ONE ZERO", help="Two words to read as 1 and 0, such as pass fail."),
    ],
    "score": Annotated[
        list[str] | None,
        typer.Option(
            metavar="WORD=VALUE",
            help="The utility of a word, once for each word. An empty value means no outcome.",
        ),
    ],
    "wide": _choice(
        Literal["rounds", "individuals"],
        "What each column of utilities stands for, in a table with several.",
    ),
    "round_length": _choice(
        Literal["day", "week", "month"], "Make one round of all the dates and times in each."
    ),
    "lower_is_better": _switch(
        "--lower-is-better", "The values are costs: use their distance below the top of --range."
    ),
}


def added(
    *, without: Collection[str] = (), shared: Callable[..., Any] | None = None
) -> Callable[[Command], Command]:
    """Give a command these flags, and hand it their values as one argument, `layout`.

    `without` names the fields that mean nothing to the command. The parameters of `shared` become
    flags too, and the command gets its result as the argument `shared`.
    """
    keyword = inspect.Parameter.KEYWORD_ONLY
    fields = [name for name in FIELDS if name not in without]
    flags = [inspect.Parameter(f, keyword, default=None, annotation=FIELDS[f]) for f in fields]
    common = dict(inspect.signature(shared).parameters) if shared else {}

    def decorate(command: Command) -> Command:
        def with_flags(**arguments: Any) -> None:
            if shared:
                arguments["shared"] = shared(**{name: arguments.pop(name) for name in common})
            from swfjax.tables import Layout  # not before now, as it loads JAX

            given = {name: value for name in fields if (value := arguments.pop(name)) is not None}
            if "score" in given:
                given["score"] = _by_word(given["score"])
            command(**arguments, layout=Layout(**given))

        # Typer finds a command's flags in its signature and annotations.
        own = inspect.signature(command).parameters.values()
        parameters = [*common.values(), *(p for p in own if p.name not in ("layout", "shared"))]
        functools.update_wrapper(with_flags, command)
        with_flags.__signature__ = inspect.Signature(parameters + flags)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {each.name: each.annotation for each in parameters + flags}
        return with_flags

    return decorate


def _by_word(pairs: list[str]) -> dict[str, str]:
    """Each WORD=VALUE. A word may have an = of its own, as in >=5=1."""
    values: dict[str, str] = {}
    for pair in pairs:
        word, equals, value = pair.rpartition("=")
        if not equals:
            raise ValueError(f"`score` takes WORD=VALUE, such as good=1, not {pair!r}")
        if values.setdefault(word, value) != value:
            raise ValueError(f"`score` gives {word!r} two values: {values[word]!r} and {value!r}")
    return values
