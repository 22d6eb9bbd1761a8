"""A component is a model, loss, optimiser or other callable, together with the arguments that a config gives it."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

from eegjax.errors import CodeError, UserError

_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


class FrozenMapping(dict):
    """A dict that can be hashed, and so can be part of a static argument under `jit`. It must not be changed."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def frozen(value: Any) -> Any:
    """Returns `value` with its dicts and lists in forms that can be hashed."""
    if isinstance(value, Mapping):
        return FrozenMapping({key: frozen(item) for key, item in value.items()})
    if type(value) in (list, tuple):
        return tuple(map(frozen, value))
    return value


def parameters_of(target: Any) -> dict[str, inspect.Parameter]:
    """Returns the parameters of a function, or of a class's constructor."""
    # A metaclass, such as that of Flax NNX, hides the signature of `__init__` behind its own.
    if isinstance(target, type) and inspect.isfunction(initializer := inspect.getattr_static(target, "__init__")):
        return dict(list(inspect.signature(initializer).parameters.items())[1:])
    if isinstance(target, functools.partial) and isinstance(target.func, type) and not target.args:
        return {
            name: each.replace(default=target.keywords[name]) if name in target.keywords else each
            for name, each in parameters_of(target.func).items()
        }
    return dict(inspect.signature(target).parameters)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Component:
    """A callable with its arguments.

    Attributes:
        target: The function or class to call.
        arguments: Keyword arguments that every call gets.
        label: The name that error messages use.
        identity: Components with equal identities compare equal, and so share compiled programs.
    """

    target: Any = dataclasses.field(compare=False)
    arguments: Mapping[str, Any] = dataclasses.field(compare=False)
    label: str = dataclasses.field(compare=False)
    identity: Hashable

    @classmethod
    def of(cls, target: Any, /, **arguments: Any) -> "Component":
        """Makes a component of a function or class. The keywords of a `partial` become its arguments."""
        if isinstance(target, functools.partial) and not target.args:
            return cls.of(target.func, **{**target.keywords, **arguments})
        label = getattr(target, "__name__", type(target).__name__)
        return cls(target=target, arguments=arguments, label=label, identity=(target, frozen(arguments)))

    def with_arguments(self, **arguments: Any) -> "Component":
        identity = (self.identity, frozen(arguments))
        return dataclasses.replace(self, arguments={**self.arguments, **arguments}, identity=identity)

    @functools.cached_property
    def parameters(self) -> dict[str, inspect.Parameter]:
        return parameters_of(self.target)

    def takes(self, name: str) -> bool:
        """Returns whether the target has a parameter called `name`."""
        return name in self.parameters and self.parameters[name].kind in _NAMED

    def needs(self, name: str) -> bool:
        """Returns whether the target has a parameter `name` with neither a default nor a configured value."""
        has_default = not self.takes(name) or self.parameters[name].default is not inspect.Parameter.empty
        return not has_default and name not in self.arguments

    def __call__(self, /, *values: Any, **offered: Any) -> Any:
        """Calls the target with `values`, its configured arguments, and those of `offered` that it takes."""
        positional = [name for name, parameter in self.parameters.items() if parameter.kind < parameter.VAR_POSITIONAL]
        filled = positional[: len(values)]
        wanted = {name: value for name, value in offered.items() if self.takes(name) and name not in filled}
        return self.target(*values, **{**wanted, **self.arguments})

    @contextlib.contextmanager
    def expected_to(self, contract: str) -> Iterator[None]:
        """Turns an exception in the block into a message that says what the component must do."""
        try:
            yield
        except UserError:
            raise
        except Exception as error:
            reason = str(error).strip().split("\n")[0].rstrip(".")
            raise CodeError(
                f"{self.label} must {contract}, but it failed: {type(error).__name__}: {reason}."
            ) from error
