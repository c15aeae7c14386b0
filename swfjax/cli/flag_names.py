"""Turns the arguments that a message names in backticks into the flags that set them."""

import re

from swfjax.cli.layout_flags import FIELDS

_ARGUMENT = re.compile(r"`(\w+)(?:=([^`]*))?`")
_NAMESAKES = """
    baseline confidence delta floor horizon k leap learner monitor oracle out q roster scheduler
    seed seeds serving since stale target weights welfare workers
"""
FLAGS = {name: f"--{name.replace('_', '-')}" for name in (*_NAMESAKES.split(), *FIELDS)}
FLAGS |= {
    "support": "--range",
    "policies": "--policy",
    "limits": "--floor",
    "features": "--feature",
}


def as_flags(message: str) -> str:
    """The message as a user of the command line should read it.

    >>> as_flags('give `support=(0, 2)`, `date_order="dmy"` or `baseline=False`')
    'give --range 0 2, --date-order dmy or --no-baseline'
    >>> as_flags('`support` bounds `means`, and `score={"good": 1}`')
    '--range bounds `means`, and --score good=1'
    """

    def spelt(match: re.Match[str]) -> str:
        name, value = match.groups()
        if name not in FLAGS:
            return match[0]
        if value in (None, "True"):
            return FLAGS[name]
        if value == "False":
            return FLAGS[name].replace("--", "--no-")
        if value.startswith("{"):  # one pair of a dict
            return " ".join([FLAGS[name], value.strip('{"}').replace('": ', "=")])
        values = value[1:-1].split(", ") if value.startswith("(") else [value]
        return " ".join([FLAGS[name], *(each.strip("\"'") for each in values)])

    return _ARGUMENT.sub(spelt, message)
