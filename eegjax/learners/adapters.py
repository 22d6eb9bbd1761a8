"""Adapters that give Linen and NNX modules one pure interface: `init` makes variables, and `apply` uses them."""

import collections
import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from jax import Array

from eegjax.components import Component, FrozenMapping, parameters_of
from eegjax.errors import UserError

# A module's constructor gets the SUPPLIED values if it has such parameters. It gets the DEFAULTS only if neither it nor
# the config has a value for them.
SUPPLIED = ("num_classes", "fs", "rngs")
DEFAULTS = ("in_features", "input_shape", "channels", "channel_names", "num_frames", "num_subjects")
# For these two, an empty value such as None counts as none, so that a module can also run without them.
_MAY_BE_EMPTY = ("channel_names", "num_frames")
# The names of a flag for training mode, each with its value in that mode.
_MODE_FLAGS = {"train": True, "training": True, "is_training": True, "deterministic": False}
_TEMPORARY_COLLECTIONS = ("intermediates", "losses")


class ApplyResult(NamedTuple):
    returned: Any
    updated: dict[str, Any]  # collections such as `batch_stats`, after a training step
    sown: dict[str, Array]  # the losses that the module sowed, by name


def module_factory(module: Any, name: str) -> Any:
    """Returns what makes a module. An instance of Linen becomes its class with the same fields filled in."""
    if isinstance(module, type | Component):
        return module
    # The text is searched so that NNX, which is slow to import, is imported only by those who use it.
    if "flax.nnx" in str(type(module).__mro__):
        raise UserError(f"{name} is an NNX module with weights. Give its class, so that each fold gets new ones.")
    if not dataclasses.is_dataclass(module):
        return module
    fields = [field.name for field in dataclasses.fields(module) if field.init and field.name not in ("parent", "name")]
    kind: Any = type(module)
    return functools.partial(kind, **{field: getattr(module, field) for field in fields})


def asks_for(module: Component, name: str) -> bool:
    """Returns whether a module's constructor is to get one of the DEFAULTS."""
    if name not in _MAY_BE_EMPTY or not module.takes(name):
        return module.needs(name)
    value = module.arguments.get(name, module.parameters[name].default)
    return module.needs(name) or value is None or (isinstance(value, tuple | list) and not value)


def make_network(module: Component, offered: Mapping[str, Any]) -> "LinenAdapter | NnxAdapter":
    """Constructs the module with those of the `offered` values that it takes, and wraps it in its adapter."""
    offered = {name: value for name, value in offered.items() if name in SUPPLIED or asks_for(module, name)}
    filled = offered.keys() & _MAY_BE_EMPTY
    arguments = {name: _thawed(value) for name, value in module.arguments.items() if name not in filled}
    module = dataclasses.replace(module, arguments=arguments)
    if module.takes("rngs"):
        return NnxAdapter(module, offered)
    made = module(**offered)
    if isinstance(made, nn.Module):
        return LinenAdapter(made)
    from flax import nnx

    if isinstance(made, nnx.Module):
        return NnxAdapter(module, offered)
    raise UserError(f"{module.label} must make a flax.linen.Module or a flax.nnx.Module, not {type(made).__name__}.")


class LinenAdapter:
    """Runs a Linen module."""

    def __init__(self, module: nn.Module):
        self.module = module

    def init(self, key: Array, x: Array) -> dict[str, Any]:
        variables = nn.unbox(self.module.init(key, x, **_mode_arguments(self.module, train=False)))
        return {name: collection for name, collection in variables.items() if name not in _TEMPORARY_COLLECTIONS}

    def apply(self, variables: Any, x: Array, key: Array | None, **keywords: Any) -> ApplyResult:
        """Runs the module, in training mode if it gets a `key`."""
        train = key is not None
        returned, updated = self.module.apply(
            variables,
            x,
            rngs={"params": key, "dropout": key} if key is not None else None,
            mutable=[*(name for name in variables if name != "params"), "losses"] if train else [],
            **_mode_arguments(self.module, train=train),
            **keywords,
        )
        updated = dict(updated)
        sown = _sum_by_name(traverse_util.flatten_dict(updated.pop("losses", {})))
        return ApplyResult(returned, updated, sown)

    def activations(self, variables: Any, x: Array) -> dict[str, Array]:
        """Returns the output of each layer, by the layer's path."""
        _, found = self.module.apply(
            variables,
            x,
            capture_intermediates=True,
            mutable=["intermediates"],
            **_mode_arguments(self.module, train=False),
        )
        return _outputs_by_layer(traverse_util.flatten_dict(found["intermediates"]))

    def mode_warnings(self, variables: Any, updated: Any) -> list[str]:
        """Warns if the module never gets into training mode. `updated` holds its collections after a training step."""
        label = type(self.module).__name__
        remedy = "Take `train` as an argument of __call__, and pass it on to the layers."
        fields = [name for name in _MODE_FLAGS if isinstance(getattr(self.module, name, None), bool)]
        if fields and not _mode_arguments(self.module, train=True):
            return [f"{label} has `{fields[0]}` as a field, so it is trained and tested in the same mode. {remedy}"]
        before, after = (jax.tree.leaves(each.get("batch_stats")) for each in (variables, updated))
        if before and all(old is new for old, new in zip(before, after)):
            return [f"{label} does not update its batch statistics in training mode. {remedy}"]
        return []

    def trained(self, variables: Any) -> nn.Module:
        return self.module


class NnxAdapter:
    """Runs an NNX module.

    Each call constructs the module anew and loads the variables into it. The compiler drops the unused initialisation.
    """

    def __init__(self, make: Component, offered: Mapping[str, Any]):
        from flax import nnx

        self._make, self._offered = make, offered
        self.module = nnx.eval_shape(lambda: self._new(jax.random.key(0)))

    def init(self, key: Array, x: Array) -> dict[str, Any]:
        return _variables_of(self._new(key))

    def apply(self, variables: Any, x: Array, key: Array | None, **keywords: Any) -> ApplyResult:
        """Runs the module, in training mode if it gets a `key`."""
        from flax import nnx

        train = key is not None
        module = self.trained(variables, key)
        plain_arrays = _plain_arrays(module)
        losses = nnx.variable_type_from_name("losses", allow_register=True)
        returned, sown = nnx.capture(_call, losses)(module, x, **_mode_arguments(module, train=train), **keywords)
        for path, array in _plain_arrays(module).items():
            if train and plain_arrays.get(path, array) is not array:
                self._refuse_plain_array(path, "changes in a call")
        after = _variables_of(module)
        updated = {name: after[name] for name in variables if train and name != "params"}
        return ApplyResult(returned, updated, _sum_by_name(_values(sown)) if train else {})

    def activations(self, variables: Any, x: Array) -> dict[str, Array]:
        """Returns the output of each layer, by the layer's path."""
        from flax import nnx

        module = self.trained(variables)
        captured = nnx.capture(_call, nnx.Intermediate, method_outputs=nnx.Intermediate)
        return _outputs_by_layer(_values(captured(module, x, **_mode_arguments(module, train=False))[1]))

    def mode_warnings(self, variables: Any, updated: Any) -> list[str]:
        """Returns no warning, since NNX sets the mode of each layer itself."""
        return []

    def check_plain_arrays(self) -> None:
        """Refuses a random array that is no variable. It would be drawn anew whenever the module is constructed."""
        if not _plain_arrays(self.module):
            return
        first, second = (_plain_arrays(self._new(jax.random.key(seed))) for seed in (0, 1))
        for path in first:
            if not jnp.array_equal(first[path], second[path], equal_nan=first[path].dtype.kind == "f"):
                self._refuse_plain_array(path, "is drawn at random")

    def _refuse_plain_array(self, path: str, reason: str) -> None:
        raise UserError(
            f"{self._make.label} holds `{path}` as a plain array that {reason}, but only variables are kept between "
            "steps and stored. Wrap it in nnx.Variable."
        )

    def trained(self, variables: Any, key: Array | None = None) -> Any:
        """Returns a module that holds `variables`. It is in training mode if it gets a `key`."""
        module = self._new(jax.random.key(0) if key is None else key)
        for collection, path, variable in _kept_variables(module):
            value = variables[collection]
            for name in path:
                value = value[name]
            variable.set_value(jnp.asarray(value))
        if key is None:
            module.eval()
        else:
            module.train()
        return module

    def _new(self, key: Array) -> Any:
        from flax import nnx

        module = self._make(**self._offered, rngs=nnx.Rngs(key))
        if not isinstance(module, nnx.Module):
            raise UserError(f"{self._make.label} takes rngs, so it must make a flax.nnx.Module.")
        return module


def _thawed(value: Any) -> Any:
    """Turns a config's mappings into plain dicts, which are the only kind that Flax looks into."""
    if isinstance(value, FrozenMapping):
        return {key: _thawed(item) for key, item in value.items()}
    return tuple(map(_thawed, value)) if type(value) is tuple else value


def _call(module: Any, x: Array, **keywords: Any) -> Any:
    return module(x, **keywords)


def _mode_arguments(module: Any, *, train: bool) -> dict[str, Any]:
    """Returns the keyword argument that tells the module whether it is training, under the name that it uses."""
    parameters = parameters_of(type(module).__call__)
    named = {name: value == train for name, value in _MODE_FLAGS.items() if name in parameters}
    if isinstance(module, nn.Sequential):
        # It hands its keywords to the first layer, whatever that is.
        return _mode_arguments(module.layers[0], train=train) if isinstance(module.layers[0], nn.Module) else {}
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return named or ({"train": train} if takes_any else {})


def _nodes(module: Any) -> list[tuple[tuple[str, ...], Any]]:
    """Lists the path and the value of everything that an NNX module holds."""
    from flax import nnx

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return [(tuple(map(str, path)), node) for path, node in nnx.iter_graph(module)]


def _plain_arrays(module: Any) -> dict[str, Any]:
    kinds = (Array, np.ndarray, jax.ShapeDtypeStruct)
    return {".".join(path): node for path, node in _nodes(module) if issubclass(type(node), (*kinds, jax.core.Tracer))}


def _kept_variables(module: Any) -> list[tuple[str, tuple[str, ...], Any]]:
    """Lists the collection, path and variable of everything in an NNX module that has to be stored."""
    from flax import nnx

    return [
        ("params" if isinstance(node, nnx.Param) else "batch_stats", path, node)
        for path, node in _nodes(module)
        if isinstance(node, nnx.Variable) and not isinstance(node, nnx.RngState) and node.get_value() is not None
    ]


def _variables_of(module: Any) -> dict[str, Any]:
    flat = {(collection, *path): variable.get_value() for collection, path, variable in _kept_variables(module)}
    return traverse_util.unflatten_dict(flat)


def _values(state: Any) -> dict[tuple[str, ...], Any]:
    from flax import nnx

    return {tuple(map(str, path)): variable.get_value() for path, variable in nnx.to_flat_state(state)}


def _sum_by_name(sown: Mapping[tuple[str, ...], Any]) -> dict[str, Array]:
    """Averages each sown value, and adds up the averages that were sown under the same name."""
    sums: dict[str, Any] = collections.defaultdict(float)
    for path, values in sown.items():
        sums[path[-1]] += sum(jnp.mean(value) for value in jax.tree.leaves(values))
    return dict(sums)


def _outputs_by_layer(captured: Mapping[tuple[str, ...], Any]) -> dict[str, Array]:
    """Returns each layer's output in its last call. Of a tuple such as (outputs, state), it takes the first."""
    layers = {}
    for path, calls in captured.items():
        leaves = jax.tree.leaves(calls[-1] if isinstance(calls, tuple) and calls else calls)
        name = "/".join(part for part in path if part != "__call__")
        if leaves and name:
            layers[name] = leaves[0]
    return layers
