"""Extracting the source of one class or function, with all that it refers to, as a module of its own.

A model that is defined in a script or notebook cannot be imported, since that would run the training again.
"""

import ast
import contextlib
import dataclasses
import functools
import inspect
import linecache
import math
import sys
import textwrap
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from eegjax.usercode.names import home_of, is_own_module, public_name

ENTRY = "PART"
_MAX_ARRAY_VALUES = 100_000


class NoSourceError(Exception):
    """Something that the code refers to cannot be written as source."""


def extract_source(value: Any) -> tuple[str, list[str]]:
    """Returns a module that defines `value` under the name `ENTRY`, and the names of the modules that it imports."""
    writer = _Writer(_inlined_modules(value))
    writer.bind(ENTRY, value)
    heading = "# The definitions that this run used, extracted by eegjax.\nimport functools as _functools\n"
    return "\n".join([heading, *writer.statements]) + "\n", writer.modules


def functions_of(value: Any) -> list[FunctionType]:
    """Returns the user's own functions that make up a class or function."""
    members = vars(value).values() if isinstance(value, type) else [value]
    unwrapped = [inspect.unwrap(member) for member in members if callable(member) or hasattr(member, "__wrapped__")]
    written = [
        each for each in unwrapped if isinstance(each, FunctionType) and is_own_module(each.__globals__.get("__name__"))
    ]
    # The methods that a dataclass generates have no source.
    return [each for each in written if "__create_fn__" not in each.__code__.co_qualname]


def _inlined_modules(value: Any) -> set[str]:
    """Returns the modules whose definitions are copied. Anything from another module is imported."""
    while isinstance(value, functools.partial):
        value = value.func
    return {"__main__", getattr(value, "__module__", None) or "__main__"}


class _Writer:
    """Collects the statements that rebuild objects, each after those that it depends on."""

    def __init__(self, inlined: set[str]):
        self.statements: list[str] = []
        self.modules: list[str] = []
        self._inlined = inlined
        self._bound: dict[str, Any] = {}
        self._defined: dict[int, str] = {}

    def bind(self, name: str, value: Any) -> None:
        """Adds statements that make `name` refer to a copy of `value`."""
        if name in self._bound:
            return
        self._bound[name] = value
        if id(value) in self._defined and self._defined[id(value)] == name:
            return  # Its definition is being written, and refers to itself.
        expression = self._expression(value)
        if expression != name:
            self.statements.append(f"{name} = {expression}")

    def _expression(self, value: Any) -> str:
        """Returns an expression for a copy of `value`, and adds any definitions that it needs."""
        if type(value) is float and not math.isfinite(value):
            return f"float('{value}')"
        if value is None or type(value) in (bool, int, float, complex, str, bytes, range, slice):
            return repr(value)
        if type(value) in (tuple, list, set, frozenset):
            return f"{type(value).__name__}([{', '.join(map(self._expression, value))}])"
        if type(value) is dict:
            return f"dict({self._expression(list(value.items()))})"
        if isinstance(value, ModuleType) and value.__name__ != "__main__":
            self.modules.append(value.__name__)
            return f"__import__({public_name(value.__name__)!r}, fromlist=['_'])"
        if isinstance(value, np.ndarray | np.generic) or hasattr(type(value), "__dlpack__"):
            return self._array(value)
        if isinstance(value, functools.partial):
            return self._call("_functools.partial", [value.func, *value.args], value.keywords)
        home = home_of(value)
        if home and not (value.__module__ in self._inlined and is_own_module(value.__module__)):
            return f"{self._expression(sys.modules[home[0]])}.{home[1]}"
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            names = [field.name for field in dataclasses.fields(value) if field.init and field.name != "parent"]
            return self._call(self._expression(type(value)), [], {name: getattr(value, name) for name in names})
        if functions_of(value):
            return self._define(value)
        if isinstance(value, type | FunctionType):
            raise NoSourceError(value.__name__)
        return self._instance(value)

    def _call(self, function: str, values: list[Any], keywords: dict[str, Any]) -> str:
        named = [f"{name}={self._expression(value)}" for name, value in keywords.items()]
        return f"{function}({', '.join([*map(self._expression, values), *named])})"

    def _array(self, value: Any) -> str:
        if np.size(value) > _MAX_ARRAY_VALUES:
            raise NoSourceError("a large array")
        library = np if isinstance(value, np.ndarray | np.generic) else sys.modules["jax.numpy"]
        return self._call(f"{self._expression(library)}.array", [value.tolist(), str(value.dtype)], {})

    def _instance(self, value: Any) -> str:
        """Rebuilds an object from its attributes, such as the parsed flags of a script."""
        if not hasattr(value, "__dict__"):
            raise NoSourceError(type(value).__name__)
        kind, state = self._expression(type(value)), self._expression(vars(value))
        return f"(lambda new: (vars(new).update({state}), new)[1])(object.__new__({kind}))"

    def _define(self, value: Any) -> str:
        """Appends a definition to the extracted module, and returns its name there. Globals that it uses come first."""
        if id(value) in self._defined:
            return self._defined[id(value)]
        functions = functions_of(value)
        text, node = _source(value, functions[0])
        enclosed = {name: each for function in functions for name, each in _closure_of(function).items()}
        enclosed.pop("__class__", None)
        own_name = getattr(node, "name", "_lambda")
        scope = functions[0].__globals__
        name = own_name if scope.get(own_name) is value else f"_{own_name}_{len(self._defined)}"
        self._defined[id(value)] = name
        self.modules += [alias.name for each in ast.walk(node) if isinstance(each, ast.Import) for alias in each.names]
        self.modules += [each.module for each in ast.walk(node) if isinstance(each, ast.ImportFrom) and each.module]
        bodies = {each for function in functions for code in _all_code(function.__code__) for each in code.co_names}
        for used in dict.fromkeys(each.id for each in ast.walk(node) if isinstance(each, ast.Name)):
            if used in scope and used not in enclosed and (used in bodies or used in _outside_bodies(node)):
                self.bind(used, scope[used])
        # A definition with a closure is wrapped in a function, so that the copy has the same closure.
        lines = [f"{each} = {self._expression(held)}" for each, held in enclosed.items() if held is not value]
        if isinstance(node, ast.Lambda):
            text = f"_lambda = ({text})"
        if lines or name != own_name:
            body = textwrap.indent("\n".join([*lines, text, f"return {own_name}"]), "    ")
            text = f"def _make():\n{body}\n{name} = _make()"
        self.statements.append(f"\n\n{text}\n")
        return name


def _all_code(code: CodeType) -> Iterator[CodeType]:
    """Yields a code object, and those of all functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _all_code(constant)


def _closure_of(function: FunctionType) -> dict[str, Any]:
    """Returns the variables that a function takes from the functions around it."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with contextlib.suppress(ValueError):  # The variable has not been assigned yet.
            values[name] = cell.cell_contents
    return values


def _outside_bodies(node: ast.AST) -> set[str]:
    """Returns the names that are read when a definition is run: in decorators, bases, defaults and fields."""
    if isinstance(node, ast.Name):
        return {node.id}
    body = getattr(node, "body", []) if isinstance(node, ast.FunctionDef) else []
    return {name for child in ast.iter_child_nodes(node) if child not in body for name in _outside_bodies(child)}


def _source(value: Any, function: FunctionType) -> tuple[str, ast.AST]:
    """Returns a definition's text and syntax tree.

    It is found through a function, since a notebook's classes have no file.
    """
    code = function.__code__
    linecache.checkcache(code.co_filename)
    lines = linecache.getlines(code.co_filename)
    try:
        nodes = list(ast.walk(ast.parse("".join(lines))))
    except SyntaxError as error:
        raise NoSourceError(code.co_filename) from error
    if code.co_name == "<lambda>" and not isinstance(value, type):
        last = max((line, column) for _, line, _, column in code.co_positions() if line and column is not None)
        lambdas = [each for each in nodes if isinstance(each, ast.Lambda) and each.lineno == code.co_firstlineno]
        for node in lambdas:
            if (node.end_lineno, node.end_col_offset) >= last > (node.lineno, node.col_offset):
                return ast.get_source_segment("".join(lines), node) or "", node
    for each in reversed(nodes):
        if isinstance(each, ast.ClassDef | ast.FunctionDef) and each.name == getattr(value, "__name__", None):
            first = min(part.lineno for part in [each, *each.decorator_list])
            if first <= code.co_firstlineno <= (each.end_lineno or first):
                return textwrap.dedent("".join(lines[first - 1 : each.end_lineno])).rstrip(), each
    raise NoSourceError(code.co_name)
