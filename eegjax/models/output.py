"""The return value of a model for which logits alone are not enough."""

from typing import Any, NamedTuple

from jax import Array


class Output(NamedTuple):
    """What a model may return in place of bare logits.

    Attributes:
        logits: Unnormalised log probabilities of shape `(batch, class)`, or `(batch, frame, class)`.
        state: The state of a stateful model, which is passed back with the next chunk of the window.
        reconstruction: An array of the input's shape. Its mean squared error is added to the loss.
        members: The logits of an ensemble's members, of shape `(member, batch, class)`. Each gets its own loss.

    Example:
        >>> Output(jnp.zeros((4, 2))).reconstruction is None
        True
    """

    logits: Array
    state: Any = None
    reconstruction: Array | None = None
    members: Array | None = None
