"""How much effort the compiler spends on a program."""

import contextlib
from collections.abc import Iterator

import jax

_OPTION = "jax_optimization_level"
# At its full effort the compiler takes minutes over float32 convolutions, to save a few milliseconds in each step.
# That pays only from about this many steps on one device.
_STEPS_WORTH_FULL_EFFORT = 100_000


@contextlib.contextmanager
def compile_effort(platform: str, steps: int = 0) -> Iterator[None]:
    """Lets a TPU compile quickly, unless it will take very many `steps`, or the user has set JAX's option.

    The option only saves time, so a JAX that lacks it compiles as usual.
    """
    if platform != "tpu" or steps >= _STEPS_WORTH_FULL_EFFORT or jax.config.values.get(_OPTION) != "UNKNOWN":
        yield
        return
    jax.config.update(_OPTION, "O1")
    try:
        yield
    finally:
        jax.config.update(_OPTION, "UNKNOWN")


def quickest_compilation(platform: str) -> dict[str, int | bool]:
    """Returns the compiler options for a program that runs too briefly for optimising it to pay."""
    options: dict[str, int | bool] = {"xla_backend_optimization_level": 0}
    # XLA's older CPU code generator compiles several times as fast. Later versions of XLA are to drop it.
    if platform == "cpu" and jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return options
