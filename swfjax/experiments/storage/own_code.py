"""Fingerprints of a user's own code, by which a later call notices that stored runs are stale.

A fingerprint holds a digest of each function and method that a part can reach, and the values of
the variables that they read. It stops at swfjax and at installed libraries, so no upgrade of those
changes it. Digests are of the compiled source. So comments and layout do not count, a notebook's
code does, and it is the code that runs, even if its file has been edited since.
"""

import dis
import functools
import hashlib
import inspect
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax

from swfjax.experiments.storage.configuration import describe, differences

_PYTHON = sys.implementation.cache_tag  # each version of Python compiles the same source its way
_LIBRARIES = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
_OWN_DUNDERS = ("__call__", "__init__", "__post_init__")
_LONGEST_VALUE = 50_000  # a shorter one is kept whole, so that its last bits can be forgiven


def fingerprints(parts: Mapping[str, Any]) -> dict[str, Any]:
    """The fingerprint of each part that has any of the user's own code in it."""
    found = {}
    for role, part in parts.items():
        if entries := _Walk(part).entries:
            found[role] = {_PYTHON: entries}
    return found


def changes(stored: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, str]:
    """For each part whose fingerprint differs, the names of what has changed."""
    changed = {}
    for role in now:
        there, here = stored.get(role, {}).get(_PYTHON), now[role][_PYTHON]
        if there is not None:
            names = [n for n in here | there if differences({n: there.get(n)}, {n: here.get(n)})]
            if names:
                changed[role] = ", ".join(names)
    return changed


class _Walk:
    """Collects the `entries` of one part's fingerprint."""

    def __init__(self, part: Any) -> None:
        self.entries: dict[str, Any] = {}
        self._seen: dict[int, Any] = {}
        self._visit(part)

    def _visit(self, value: Any) -> None:
        if id(value) in self._seen or inspect.ismodule(value):
            return
        self._seen[id(value)] = value
        if inspect.isclass(value):
            self._visit_class(value)
        elif inspect.isfunction(value) and _is_own(value.__globals__):
            self._visit_function(value)
        elif isinstance(value, functools.partial):
            self._visit(value.func)
            for name, argument in (*enumerate(value.args), *value.keywords.items()):
                self._note(f"argument {name}", argument)
        else:
            self._visit(type(value))
            for inner in _held_by(value):
                self._visit(inner)
            if _is_own_class(type(value)):
                for name, attribute in getattr(value, "__dict__", {}).items():
                    self._note(f"{type(value).__name__}.{name}", attribute)

    def _visit_class(self, kind: type) -> None:
        for base in filter(_is_own_class, kind.__mro__):
            for name, member in vars(base).items():
                if not name.startswith("__") or name in _OWN_DUNDERS:
                    self._note(f"{base.__name__}.{name}", member)

    def _visit_function(self, function: types.FunctionType) -> None:
        code = function.__code__
        self._add(function.__name__, _digest(_instructions(code, function.__doc__)))
        keywords = function.__kwdefaults__ or {}
        for which, default in (*enumerate(function.__defaults__ or ()), *keywords.items()):
            self._note(f"default {which} of {function.__name__}", default)

        names = _names_in(code, "LOAD_GLOBAL", "LOAD_NAME")
        reads = {name: function.__globals__[name] for name in names if name in function.__globals__}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            if cell != types.CellType():  # or the variable has no value yet
                reads[name] = cell.cell_contents
        for name, value in reads.items():
            if not inspect.ismodule(value):
                self._note(name, value)
            elif _is_own(vars(value)):
                for member in _names_in(code, "LOAD_ATTR", "LOAD_METHOD"):
                    if member in vars(value):
                        self._note(f"{name}.{member}", vars(value)[member])

    def _note(self, name: str, value: Any) -> None:
        """Record data by its value, and follow whatever code it is or holds."""
        if not inspect.isroutine(value) and not inspect.isclass(value):
            try:
                self._add(name, describe(value))
            except (TypeError, ValueError, RuntimeError):  # a list that holds itself, say
                self._add(name, type(value).__name__)
        self._visit(value)

    def _add(self, name: str, value: Any) -> None:
        is_long = len(repr(value)) > _LONGEST_VALUE
        self.entries.setdefault(name, []).append(_digest(value) if is_long else value)


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _held_by(value: Any) -> Iterator[Any]:
    """The function inside a wrapper, such as `jit` or a property, or the children of a pytree."""
    if isinstance(value, property):
        yield value.fget
    elif isinstance(value, functools.cached_property):
        yield value.func
    elif inspect.ismethod(value):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, dict):  # whose keys may not sort, as a pytree's must
        yield from value.values()
    elif hasattr(value, "__wrapped__"):
        yield value.__wrapped__
    else:
        children, structure = jax.tree.flatten(value, lambda node: node is not value)
        yield from children
        yield (structure.node_data() or (None, None))[1]  # type: ignore[attr-defined]


def _instructions(code: types.CodeType, docstring: str | None = None) -> Any:
    """What some code does, without its line numbers, its file or its docstring."""

    def constant(value: Any) -> Any:
        if isinstance(value, types.CodeType):
            return _instructions(value)
        if isinstance(value, frozenset):
            return sorted(map(repr, value))
        is_docstring = docstring and str(value).split() == docstring.split()
        return None if is_docstring else value

    return code.co_code, code.co_names, code.co_freevars, [*map(constant, code.co_consts)]


def _names_in(code: types.CodeType, *operations: str) -> list[str]:
    """The names that some code, or any code inside it, uses in these operations."""
    names = [each.argval for each in dis.get_instructions(code) if each.opname in operations]
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            names += _names_in(inner, *operations)
    return list(dict.fromkeys(names))


def _is_own_class(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)
    return _is_own(vars(module) if module else {"__name__": kind.__module__})


def _is_own(namespace: Mapping[str, Any]) -> bool:
    """Whether these are the globals of a user's module, script or notebook."""
    package = str(namespace.get("__name__")).partition(".")[0]
    if package in ("swfjax", "jax", "jaxlib", *sys.stdlib_module_names):
        return False
    return package == "__main__" or not str(namespace.get("__file__")).startswith(_LIBRARIES)
