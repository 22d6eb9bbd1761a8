"""How much effort the TPU's compiler spends on a program."""

import contextlib
from collections.abc import Iterator

import jax

_OPTION = "jax_exec_time_optimization_effort"
# At its full effort the compiler takes minutes over float32 convolutions, to save a few milliseconds in each step.
# That pays only from about this many steps on one device.
_STEPS_WORTH_FULL_EFFORT = 100_000


@contextlib.contextmanager
def compile_effort(platform: str, steps: int = 0) -> Iterator[None]:
    """Lets a TPU compile quickly, unless it will take very many `steps`, or the user has set JAX's option."""
    if platform != "tpu" or steps >= _STEPS_WORTH_FULL_EFFORT or jax.config.values[_OPTION]:
        yield
        return
    jax.config.update(_OPTION, -1.0)
    try:
        yield
    finally:
        jax.config.update(_OPTION, 0.0)
