"""Choosing between a layer's plain form and the one that is fast on a CPU. Their parameters are the same."""

import jax


def use_cpu_form(cpu_form: bool | None) -> bool:
    """A layer's own setting, or else whether the program runs on a CPU."""
    return jax.default_backend() == "cpu" if cpu_form is None else cpu_form


def sigmoid(x: jax.Array) -> jax.Array:
    """The logistic function through tanh, which XLA's CPU code computes faster than exp and a division."""
    return 0.5 * jax.numpy.tanh(0.5 * x) + 0.5


def row_products(first: jax.Array, second: jax.Array) -> jax.Array:
    """`first @ second.T`, with the one that has fewer rows on the right, which XLA's CPU kernel transposes."""
    if len(first) < len(second):
        return row_products(second, first).T
    # The barrier keeps XLA from swapping the two again.
    return jax.lax.optimization_barrier(jax.numpy.einsum("an,bn->ab", first, second))


def stored(x: jax.Array) -> jax.Array:
    """`x`, computed once. XLA's CPU code would otherwise repeat all that leads to it inside each of its users."""
    if not use_cpu_form(None):
        return x
    # A barrier alone is dropped before operations are fused. The operand of a branch has to be in memory.
    return jax.lax.cond(jax.lax.optimization_barrier(True), lambda x: x, jax.numpy.zeros_like, x)
