"""The function `eegjax.supervised`, which makes a learner from a Flax module, a loss and an optimiser."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from eegjax.components import Component
from eegjax.errors import UserError, check_choice, check_number
from eegjax.learners import optimizers, schedules
from eegjax.learners.adapters import module_factory
from eegjax.learners.host import Host
from eegjax.learners.objective import LOSSES, Objective
from eegjax.learners.optimizers import Optimizer, optimizer_factory
from eegjax.learners.pipeline import Pipeline
from eegjax.learners.scaling import METHODS, Scaler
from eegjax.learners.schedules import Schedule
from eegjax.learners.step import Constants, Sizes, TrainSpec
from eegjax.training.learner import Batch, Learner
from eegjax.training.return_checks import description
from eegjax.usercode.names import is_json_value, is_library_name

Function = Callable[..., Any]


def supervised(
    module: Any,
    optimizer: Any = "adam",
    *,
    loss: str | Function = "cross_entropy",
    learning_rate: float | None = None,
    schedule: str | Function = "constant",
    warmup_share: float = 0.0,
    clip_norm: float | None = None,
    weight_decay: float | None = None,
    freeze: Sequence[str] = (),
    classification: float = 1.0,
    reconstruction: float = 1.0,
    l2: float = 0.0,
    low: float | None = None,
    high: float | None = None,
    notch: float | None = None,
    features: Function | None = None,
    scaling: str = "none",
    gain: float = 1.0,
    fit_scaling_on: str = "train",
    augment: Function | Sequence[Function] = (),
    balance: bool = False,
    sample_weight: Function | None = None,
    carry: int | None = None,
    carry_reset: float = 0.0,
    precision: str = "float32",
    batch_stats_steps: int = 0,
    init_from: Mapping[str, Any] | Function | None = None,
) -> Learner:
    """Makes the learner that trains a Flax module to classify windows, or each of their frames.

    It is the learner that a config's keys describe. Its state has the Flax variables in
    `state.weights["variables"]`, and its `predict` gives logits. The functions that it takes have the signatures that
    they have in a config. Use `functools.partial` to give them arguments.

    Args:
        module: A Linen module, or a class of Linen or NNX. A class gets `num_classes`, `channel_names` and the like
            from the data.
        optimizer: An optax optimiser, a function that makes one from `learning_rate`, or "adam" or "sgd".
        loss: A function of logits and labels, or "cross_entropy" or "focal".
        learning_rate: The peak rate, for an optimiser that is not made yet. By default it is 0.001.
        schedule: "constant", "cosine", "thirds" or a schedule of optax. It scales the updates of a made optimiser.
        warmup_share: The fraction of the steps over which the learning rate rises.
        clip_norm: The largest global norm that the gradient may have.
        weight_decay: The decoupled weight decay.
        freeze: The paths of parameters that are not trained, such as "ConvBlock_*".
        classification: The weight of `loss` in the total loss.
        reconstruction: The weight of an autoencoder's mean squared error.
        l2: The weight of the sum of squares of all kernels.
        low: Frequencies below this many Hz are removed.
        high: Frequencies above this many Hz are removed.
        notch: Mains hum at this many Hz is removed.
        features: A function that is applied to the filtered windows.
        scaling: How the model's input is scaled: "none", "rms", "minmax", "channel", "feature" or "range".
        gain: The scaled input is multiplied by this.
        fit_scaling_on: "train", or "all", which includes the test windows and leaks.
        augment: One or more functions `(key, x)` or `(key, x, labels)`, for training windows in µV.
        balance: Whether to draw all classes equally often.
        sample_weight: A function from a fold's training windows to each one's relative chance to be drawn.
        carry: A stateful model is fed this many samples of a window in each step.
        carry_reset: The chance that a stateful model's state is reset before a step.
        precision: The precision of products in training: "float32", "device" or "bfloat16".
        batch_stats_steps: After training, batch norm's running statistics are updated on this many batches.
        init_from: Flax variables to start from, all or some, or the `state.weights` of a fitted fold, which bring their
            scaling. It may also be a function from a fold to either.

    Returns:
        The learner. To change one of its functions, use `learner._replace`.

    Raises:
        UserError: If an argument is out of range or of the wrong kind.

    Example:
        >>> import eegjax, optax
        >>> data = {"x": np.random.default_rng(0).normal(size=(16, 32, 1)), "y": np.arange(16) % 2}
        >>> learner = supervised(eegjax.models.MLP, optax.adam(1e-3))
        >>> (fitted,) = eegjax.fit(learner, [data], steps=5, progress=False)
        >>> fitted.predict(data).shape
        (16, 2)
    """
    check_choice("scaling", scaling, METHODS)
    check_choice("fit_scaling_on", fit_scaling_on, ("train", "all"))
    check_choice("precision", precision, ("float32", "device", "bfloat16"))
    check_number("gain", gain, above=0)
    check_number("batch_stats_steps", batch_stats_steps, least=0, kind=numbers.Integral)
    for name, value in {"warmup_share": warmup_share, "carry_reset": carry_reset}.items():
        check_number(name, value, least=0, most=1)
    weights = {"classification": classification, "reconstruction": reconstruction, "l2": l2}
    for name, value in {**weights, "weight_decay": weight_decay or 0}.items():
        check_number(name, value, least=0)
    for name, optional in {"learning_rate": learning_rate, "clip_norm": clip_norm, "carry": carry}.items():
        if optional is not None:
            check_number(name, optional, above=0, kind=numbers.Integral if name == "carry" else numbers.Real)
    is_made = optimizers.is_made(optimizer)
    if is_made and (learning_rate is not None or weight_decay):
        raise UserError(
            "The optimiser is made already, so give learning_rate and weight_decay to it, or pass its maker."
        )

    augmentations = [augment] if callable(augment) else augment
    spec = TrainSpec(
        pipeline=Pipeline(
            module=_component("module", module_factory(module, "module")),
            function=None if features is None else _component("features", features),
            low=low,
            high=high,
            notch=notch,
            carry=carry,
        ),
        objective=Objective(function=_component("loss", loss, LOSSES), **weights),
        optimizer=Optimizer(
            make=_component("optimizer", optimizer_factory(optimizer, "optimizer"), optimizers.BUILT_IN),
            clip_norm=clip_norm,
            weight_decay=weight_decay,
            freeze=(freeze,) if isinstance(freeze, str) else tuple(freeze),
        ),
        augmentations=tuple(_component("augment", each) for each in augmentations),
        carry_reset=carry_reset,
        precision=precision,
    )
    host = Host(
        spec=spec,
        rates=Schedule(
            learning_rate=learning_rate or (1.0 if is_made else 1e-3),
            curve=_component("schedule", schedule, schedules.BUILT_IN),
            warmup_fraction=warmup_share,
        ),
        scaler=Scaler(scaling),
        gain=gain,
        fit_scaling_on=fit_scaling_on,
        balance=balance,
        sample_weight=sample_weight,
        batch_stats_steps=batch_stats_steps,
        init_from=init_from,
    )
    has_schedule = not is_made or schedule != "constant" or warmup_share > 0
    needs_constants = has_schedule or scaling != "none" or gain != 1 or init_from is not None or carry is not None
    return _pure_functions(spec, needs_constants)._replace(
        prepare=host.prepare,
        sampler=host.sampler,
        schedule=host.schedule if has_schedule else None,
        validate=host.validate,
        finish=host.finish,
    )


def host_of(learner: Learner) -> Host:
    """Returns the settings of a learner from `supervised`."""
    return learner.prepare.__self__  # type: ignore[union-attr]


@functools.lru_cache(maxsize=32)
def _pure_functions(spec: TrainSpec, needs_constants: bool) -> Learner:
    """Returns a spec's functions under `jit`. Equal specs get the same ones, and so share compiled programs."""

    def for_batch(batch: Batch) -> tuple[TrainSpec, Batch]:
        if not isinstance(batch.get("constants"), Constants):
            batch = {**batch, "constants": _constants_from_shapes(spec, batch, needs_constants)}
        return spec.for_data(batch["constants"].sizes), batch

    def init(key: Array, batch: Batch) -> Any:
        own_spec, batch = for_batch(batch)
        return own_spec.init(key, batch)

    def step(state: Any, batch: Batch, key: Array) -> Any:
        own_spec, batch = for_batch(batch)
        return own_spec.step(state, batch, key)

    def predict(state: Any, batch: Batch) -> Array:
        own_spec, batch = for_batch(batch)
        return own_spec.predict(state, batch)

    def transform(x: Array, fs: float) -> Array:
        return dataclasses.replace(spec.pipeline, fs=fs).features(x)

    # Features that follow an augmentation differ in each step, so the step computes them.
    has_fixed_features = spec.pipeline.has_features and not spec.augmentations
    return Learner(
        init=jax.jit(init),
        step=jax.jit(step),
        predict=jax.jit(predict),
        transform=jax.jit(transform, static_argnums=1) if has_fixed_features else None,
    )


def _constants_from_shapes(spec: TrainSpec, batch: Batch, needs_constants: bool) -> Constants:
    """Stands in for `prepare` when a user's learner calls the pure functions, if a batch says all they need."""
    module = spec.pipeline.module
    needs_data = any(module.needs(name) for name in ("num_classes", "fs", "num_subjects", "channel_names"))
    needs_rate = spec.pipeline.needs_rate or any(each.needs("fs") for each in spec.augmentations)
    if needs_constants or needs_data or needs_rate or "x" not in batch:
        raise UserError(
            "This supervised learner needs the constants from its own `prepare` in each batch. To build on it, keep "
            "its other functions: learner._replace(init=..., step=..., predict=...)."
        )
    _, length, channels = np.shape(batch["x"])
    sizes = Sizes(
        fs=None,
        length=length,
        channels=channels,
        num_classes=module.arguments.get("num_classes"),
        num_frames=np.shape(batch["y"])[1] if np.ndim(batch.get("y", 0)) == 2 else None,
    )
    return Constants(sizes)


def _component(name: str, value: Any, built_in: Mapping[str, Any] | None = None) -> Component:
    if isinstance(value, Component):
        return value
    if built_in and isinstance(value, str):
        check_choice(name, value, list(built_in))
        value = built_in[value]
    if not callable(value):
        raise UserError(f"{name} must be a function or a class, but it is {description(value)}.")
    component = Component.of(value)
    if is_library_name(component.target) and is_json_value(component.arguments):
        return component
    # The user's own code may read a global that has changed since, so it shares no program with an earlier learner.
    return dataclasses.replace(component, identity=object())
