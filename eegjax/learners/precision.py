"""The precision of matrix products and convolutions. It is set from outside, so models need no change."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

_PRODUCTS = ("dot_general", "conv_general_dilated")


def true_float32() -> contextlib.AbstractContextManager[None]:
    """Returns a context in which products use all the bits of float32.

    By default XLA rounds their factors to bfloat16 on a TPU, and to TF32 on recent GPUs.
    """
    return jax.default_matmul_precision("highest")


def with_precision(function: Callable[..., Any], precision: str) -> Callable[..., Any]:
    """Returns `function` with its products in "float32", in "bfloat16", or at the "device" default.

    A product that sets its own `precision` argument keeps it. Sums are always float32.
    """

    def wrapped(*arguments: Any) -> Any:
        with true_float32() if precision == "float32" else jax.default_matmul_precision(None):
            if precision != "bfloat16":
                return function(*arguments)
            traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
            results = core.jaxpr_as_fun(_round_products(traced))(*jax.tree.leaves(arguments))
            return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return wrapped


def _round_products(value: Any) -> Any:
    """Rewrites each product in a jaxpr to take bfloat16 factors, also inside loops, branches and calls."""
    if isinstance(value, core.Jaxpr):
        return value.replace(eqns=[_round_equation(each) for each in value.eqns])
    if isinstance(value, core.ClosedJaxpr):
        return value.replace(jaxpr=_round_products(value.jaxpr))
    return tuple(map(_round_products, value)) if type(value) is tuple else value


def _round_equation(equation: Any) -> Any:
    """Replaces a float32 product with a call that casts its factors first. Other equations are searched."""
    types = [variable.aval for variable in equation.invars]
    is_product = equation.primitive.name in _PRODUCTS and equation.params["precision"] is None
    if not (is_product and all(each.dtype == jnp.float32 for each in types)):
        return equation.replace(params={name: _round_products(value) for name, value in equation.params.items()})
    bind = functools.partial(equation.primitive.bind, **{**equation.params, "preferred_element_type": jnp.dtype("f")})
    product = jax.jit(lambda *factors: bind(*(factor.astype(jnp.bfloat16) for factor in factors)))
    (call,) = jax.make_jaxpr(product)(*types).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
