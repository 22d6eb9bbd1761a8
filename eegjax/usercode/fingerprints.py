"""A fingerprint is a hash of a class or function's bytecode, and of all code and values that it refers to.

It is taken from live objects, so it works in a notebook too. Comments, line numbers, file names and unrelated
definitions do not count. Fingerprints can be compared only within one minor version of Python.

Stored runs hold these hashes. A change to what is hashed would keep them from resuming.
"""

import bisect
import contextlib
import dataclasses
import dis
import functools
import hashlib
import sys
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from eegjax.compat.names import stored_name
from eegjax.usercode.loader import OwnFile, own_files, text_of
from eegjax.usercode.names import LIBRARIES, home_of, is_own_module, public_name

PYTHON = "{}.{}".format(*sys.version_info)
_MAX_DEPTH = 100
# The compiler emits these, or not, depending on what stands around a definition.
_INCIDENTAL_OPERATIONS = {"NOP", "RESUME", "PUSH_NULL", "PRECALL", "EXTENDED_ARG"}
_CLASS_BOOKKEEPING = {
    *("__module__", "__doc__", "__dict__", "__weakref__", "__annotations__", "__annotate_func__", "__qualname__"),
    *("__annotations_cache__", "__dataclass_fields__", "__dataclass_params__", "__repr__", "__eq__", "__hash__"),
    *("__match_args__", "__firstlineno__", "__static_attributes__", "__abstractmethods__", "_abc_impl"),
    *("__parameters__", "__orig_bases__", "__slotnames__", "__signature__", "_state", "_parent_ref", "scope"),
}


class Fingerprint(NamedTuple):
    digest: str
    files: tuple[OwnFile, ...]  # the user's files that the code comes from


def fingerprint(value: Any) -> Fingerprint:
    hasher = _Hasher()
    hasher.add(value)
    return Fingerprint(hasher.digest.hexdigest(), tuple(hasher.files.values()))


def is_library_name(value: Any) -> bool:
    """Returns whether `value` is exported by one of the libraries whose versions a run records."""
    home = home_of(value)
    return home is not None and home[0].partition(".")[0] in LIBRARIES


def all_code(code: CodeType) -> Iterator[CodeType]:
    """Yields a code object, and those of all functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from all_code(constant)


def closure_of(function: FunctionType) -> dict[str, Any]:
    """Returns the variables that a function takes from the functions around it."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with contextlib.suppress(ValueError):  # The variable has not been assigned yet.
            values[name] = cell.cell_contents
    return values


class _Hasher:
    """Follows an object's references, and feeds what it finds to one hash.

    It also notes the user's files on the way.
    """

    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self.files: dict[str, OwnFile] = {}
        self._seen: dict[int, Any] = {}
        self._depth = 0

    def add(self, value: Any) -> None:
        if self._depth > _MAX_DEPTH:
            return
        self._depth += 1
        if value is None or type(value) in (bool, int, float, complex, str, bytes, range, slice):
            self._write(repr(value))
        elif isinstance(value, np.ndarray | np.generic) or hasattr(type(value), "__dlpack__"):
            self._array(value)
        elif type(value) in (tuple, frozenset, set):
            self._all(*(value if type(value) is tuple else sorted(value, key=repr)))
        elif isinstance(value, ModuleType):
            self._write(public_name(value.__name__))
            self._note_file(value.__name__)
        elif isinstance(value, CodeType):
            self._code(value)
        elif id(value) in self._seen:
            self._write(f"again {getattr(value, '__name__', '')}")
        else:
            self._seen[id(value)] = value
            self._object(value)
            if type(value) in (list, dict):
                del self._seen[id(value)]  # It does not matter whether two equal lists are the same object.
        self._depth -= 1

    def _write(self, text: str) -> None:
        self.digest.update(f"{len(text)}:{text}".encode(errors="backslashreplace"))

    def _all(self, *values: Any) -> None:
        self._write(f"({len(values)}")
        for value in values:
            self.add(value)

    def _array(self, value: Any) -> None:
        try:
            array = np.asarray(value)
        except TypeError:  # NumPy cannot convert a JAX key.
            self._write(repr(value))
            return
        self._all(str(array.dtype), array.shape)
        if array.dtype == object:
            self.add(array.tolist())
        else:
            self.digest.update(array.tobytes())

    def _object(self, value: Any) -> None:
        home = home_of(value)
        if home and not is_own_module(home[0]) and not is_own_module(value.__module__):
            self._write(stored_name(".".join(home)))
            if not is_library_name(value) and home[0].partition(".")[0] not in sys.stdlib_module_names:
                self.add(text_of(sys.modules[value.__module__]))
        elif isinstance(value, FunctionType):
            self._function(value)
        elif isinstance(value, type):
            self._class(value)
        elif isinstance(value, list | tuple):
            self._all(type(value), *value)
        elif isinstance(value, Mapping):
            self._all(*value.items())
        elif isinstance(value, functools.partial):
            self._all(value.func, value.args, dict(sorted(value.keywords.items())))
        elif isinstance(value, MethodType):
            self._all(value.__func__, value.__self__)
        elif isinstance(value, property | functools.cached_property):
            self.add(value.fget if isinstance(value, property) else value.func)
        elif dataclasses.is_dataclass(value):
            self._all(type(value), *(getattr(value, field.name, None) for field in dataclasses.fields(value)))
        elif hasattr(value, "__wrapped__"):  # jax.jit, jax.custom_vjp, staticmethod and the like
            attributes = getattr(value, "__dict__", {})
            self._all(value.__wrapped__, *(each for each in attributes.values() if isinstance(each, FunctionType)))
        else:
            self._instance(value)

    def _instance(self, value: Any) -> None:
        self.add(type(value))
        try:
            state = value.__reduce_ex__(4)
        except Exception:  # An object such as a lock or an open file has no value to hash.
            return
        self.add(state if isinstance(state, str) else state[1:3])

    def _function(self, function: FunctionType) -> None:
        code, module = function.__code__, function.__globals__.get("__name__")
        self._all(closure_of(function), function.__defaults__, function.__kwdefaults__)
        if not is_own_module(module):
            self._write(code.co_qualname)
            return
        self._note_file(module)
        self._code(code)
        operations = [operation for each in all_code(code) for operation in dis.get_instructions(each)]
        attributes = sorted({name for each in all_code(code) for name in each.co_names})
        used = [
            function.__globals__[name]
            for name in dict.fromkeys(each.argval for each in operations if each.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
            if name in function.__globals__
        ]
        for value in [*used, *closure_of(function).values(), *_imported_inside(function, operations)]:
            self.add(value)
            self._attributes(value, attributes, ())

    def _attributes(self, module: Any, names: list[str], above: tuple[ModuleType, ...]) -> None:
        """Hashes those attributes of a user's module that code could reach by mentioning `names`."""
        if isinstance(module, ModuleType) and is_own_module(module.__name__) and module not in above:
            for name in names:
                if name in vars(module) and not name.startswith("__"):
                    self._all(name, vars(module)[name])
                    self._attributes(vars(module)[name], names, (*above, module))

    def _code(self, code: CodeType) -> None:
        kept = [each for each in dis.get_instructions(code) if each.opname not in _INCIDENTAL_OPERATIONS]
        offsets = [each.offset for each in kept]
        self._all(code.co_argcount, code.co_kwonlyargcount, code.co_varnames)
        for each in kept:
            self._write(each.opname.replace("LOAD_METHOD", "LOAD_ATTR"))
            if each.opcode in dis.hasconst:
                self.add(code.co_consts[each.arg or 0])
            elif each.opcode in dis.hasjrel:
                self.add(bisect.bisect_left(offsets, each.argval))
            else:
                self._write(each.argval if isinstance(each.argval, str) else str(each.arg))

    def _class(self, kind: type) -> None:
        self._write(kind.__name__)
        if not is_own_module(kind.__module__):
            # A library's lifted transform, such as nn.remat, makes a subclass of the user's class.
            self._all(*(base for base in kind.__mro__ if is_own_module(base.__module__)))
            return
        self._note_file(kind.__module__)
        members = {name: member for name, member in vars(kind).items() if name not in _CLASS_BOOKKEEPING}
        if dataclasses.is_dataclass(kind):
            members.pop("__init__", None)
            fields = [field for field in dataclasses.fields(kind) if field.name != "parent"]
            self._all(*((field.name, field.default, field.default_factory) for field in fields))
        self._all(*kind.__bases__, dict(sorted(members.items())))

    def _note_file(self, module: str | None) -> None:
        if module and module not in self.files:
            self.files.update({file.name: file for file in own_files(module)})


def _imported_inside(function: FunctionType, operations: list[dis.Instruction]) -> Iterator[ModuleType]:
    """Yields the user's modules that a function imports when it is called."""
    for index, operation in enumerate(operations):
        if operation.opname != "IMPORT_NAME" or operation.argval.partition(".")[0] in LIBRARIES:
            continue
        level, names = (each.argval for each in operations[index - 2 : index])
        with contextlib.suppress(ImportError, TypeError):
            importer = function.__builtins__["__import__"]  # type: ignore[attr-defined]
            module = importer(operation.argval, function.__globals__, None, names, level)
            if is_own_module(module.__name__):
                yield module
