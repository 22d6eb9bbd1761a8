"""Small helpers that steer XLA's CPU compiler towards its faster code."""

import jax


def on_cpu() -> bool:
    """Returns whether programs are compiled for a single CPU device.

    The kernels merge the batch with other axes, so the compiler could not share their work among a mesh of devices.
    """
    mesh = jax.sharding.get_abstract_mesh()
    return jax.default_backend() == "cpu" and all(mesh.shape[axis] == 1 for axis in mesh.auto_axes)


def sigmoid(x: jax.Array) -> jax.Array:
    """Computes the logistic function through tanh, which XLA's CPU code does faster than an exp and a division."""
    return 0.5 * jax.numpy.tanh(0.5 * x) + 0.5


def row_products(first: jax.Array, second: jax.Array) -> jax.Array:
    """Computes `first @ second.T`. XLA transposes the right operand, so the one with fewer rows is put there."""
    if len(first) < len(second):
        return row_products(second, first).T
    # The barrier keeps XLA from swapping the two again.
    return jax.lax.optimization_barrier(jax.numpy.einsum("an,bn->ab", first, second))


def materialize(x: jax.Array) -> jax.Array:
    """Returns `x`, and makes XLA compute it only once. On a CPU, XLA would recompute it inside each of its users."""
    if not on_cpu():
        return x
    # XLA drops a barrier before it fuses operations, but the operand of a branch has to be in memory.
    return jax.lax.cond(jax.lax.optimization_barrier(True), lambda x: x, jax.numpy.zeros_like, x)
