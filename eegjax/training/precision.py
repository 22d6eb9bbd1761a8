"""Running any model's products in bfloat16, without a change to the model."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

_PRODUCTS = ("dot_general", "conv_general_dilated")


def in_bfloat16(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` with the factors of each product rounded, and sums in float32. One with a `precision` keeps that."""

    def rounded(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = core.jaxpr_as_fun(_rewritten(traced))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rounded


def _rewritten(value: Any) -> Any:
    """Also the bodies of loops, branches and calls, which are among an equation's parameters."""
    if isinstance(value, core.Jaxpr):
        return value.replace(eqns=[_equation(each) for each in value.eqns])
    if isinstance(value, core.ClosedJaxpr):
        return value.replace(jaxpr=_rewritten(value.jaxpr))
    return tuple(map(_rewritten, value)) if type(value) is tuple else value


def _equation(equation: Any) -> Any:
    types = [variable.aval for variable in equation.invars]
    is_product = equation.primitive.name in _PRODUCTS and equation.params["precision"] is None
    if not (is_product and all(each.dtype == jnp.float32 for each in types)):
        return equation.replace(params={name: _rewritten(value) for name, value in equation.params.items()})
    bind = functools.partial(equation.primitive.bind, **{**equation.params, "preferred_element_type": jnp.dtype("f")})
    product = jax.jit(lambda *factors: bind(*(factor.astype(jnp.bfloat16) for factor in factors)))
    (call,) = jax.make_jaxpr(product)(*types).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
