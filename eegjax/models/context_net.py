"""The context network of the pretrained detector. It judges each window by its surroundings, in time and on the scalp.

A seizure differs from the minute around it, evolves, and shows under more than one electrode. A single window, read as
a set of channels, can show none of that.
"""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from eegjax.models.rhythm_deep_set import Readings
from eegjax.ops.cpu import materialize

# A channel's baseline is taken between these many seconds away, where the windows no longer overlap.
_BASELINE_SECONDS = (7, 60)
_COURSE_SECONDS = (2, 6, 16)
REACH_SECONDS = _BASELINE_SECONDS[-1] + _COURSE_SECONDS[-1]
_LOGIT_SCALE = 3.0
_SHAPE_DESCRIPTORS = 16  # The last descriptors say nothing of the amplitude or the spectrum, and so of the amplifier.


class ContextNet(nn.Module):
    """Corrects the log odds that `RhythmDeepSet` gives to consecutive windows.

    A window in which no channel is present counts as lying outside the recording, so any sequence may be padded.

    Attributes:
        hop: The seconds between windows.
        width: The width of the hidden layers.
    """

    hop: float = 1.0
    width: int = 32

    @nn.compact
    def __call__(self, readings: Readings, neighbours: Array, look_ahead: Array) -> Array:
        """Returns the log odds of a seizure in the middle of each window.

        Args:
            readings: What the window network found in each window.
            neighbours: The channels' `neighbour_weights`.
            look_ahead: Whether later windows may be used too.
        """
        present = readings.present[..., None]
        logit = jnp.broadcast_to(readings.logit, readings.present.shape)
        logits = jnp.stack([logit, readings.logit_alone], axis=-1) / _LOGIT_SCALE

        def changes(x: Array, weights: Array, nearest: float, farthest: float) -> list[Array]:
            """Compares `x` with its weighted mean over a stretch of the past, and over the same of the future."""
            weighted = jnp.concatenate([x * weights, weights], axis=-1) * self.hop
            past, future = _sums(weighted, skip=int(nearest / self.hop), reach=int(farthest / self.hop))
            return [_change(x, past), _change(x, future * look_ahead)]

        # Each channel is compared with its own baseline, from which a seizure is left out.
        traits = nn.Dense(self.width // 4, use_bias=False, name="traits")(readings.descriptors)
        traits = jnp.concatenate([traits, logits], axis=-1)
        is_background = present * nn.sigmoid(-logit)[..., None]
        from_baseline = changes(traits, is_background, *_BASELINE_SECONDS)
        x = jnp.concatenate([logits, readings.descriptors[..., -_SHAPE_DESCRIPTORS:], *from_baseline], axis=-1)
        x = nn.relu(nn.Dense(self.width, name="channel")(x))

        # A loose electrode leaves the pairs around it quiet, so the worse of a pair's two electrodes counts.
        evidence = nn.relu(nn.Dense(self.width // 4, name="evidence")(x))
        sums = jnp.einsum("ecd,wdf->ewcf", neighbours, jnp.concatenate([evidence * present, present], axis=-1))
        around = jnp.concatenate([sums[..., :-1] / (sums[..., -1:] + 0.02), jnp.tanh(2 * sums[..., -1:])], axis=-1)
        x = nn.relu(nn.Dense(self.width, name="field")(jnp.concatenate([x, around.min(axis=0)], axis=-1))) * present

        pooled = [x.sum(axis=1) / jnp.maximum(present.sum(axis=1), 1), x.max(axis=1), readings.logit / _LOGIT_SCALE]
        x = nn.relu(nn.Dense(self.width // 2, name="set")(jnp.concatenate(pooled, axis=-1)))
        is_recorded = present.max(axis=1)
        x = jnp.concatenate([x, readings.logit / _LOGIT_SCALE], axis=-1)
        course = [change for seconds in _COURSE_SECONDS for change in changes(x, is_recorded, 0, seconds)]
        x = nn.relu(nn.Dense(2 * self.width, name="course")(jnp.concatenate([x, *course], axis=-1)))
        return (readings.logit + nn.Dense(1, kernel_init=nn.initializers.zeros, name="head")(x))[:, 0]


def _sums(x: Array, *, skip: int, reach: int) -> tuple[Array, Array]:
    """Sums the rows that lie more than `skip` and at most `reach` before each row, and those as far after it.

    The sums are built by doubling. A running total would round differently in a stream and in a whole file.
    """
    rows, count = len(x), reach - skip
    runs = jnp.pad(x, [(reach, reach)] + [(0, 0)] * (x.ndim - 1))
    total = jnp.zeros_like(runs[: rows + reach + skip + 1])
    for bit in range(count.bit_length()):
        # Each row of `runs` is now the sum of `size` rows.
        size = 2**bit
        if count & size:
            total += runs[count % size :][: len(total)]
        runs = materialize(runs[:-size] + runs[size:])
    return total[:rows], total[-rows:]


def _change(x: Array, sums: Array) -> Array:
    """Returns `x` less a mean, and how much that mean rests on, from 0 to nearly 1. `sums` ends in the weights' sum.

    The difference shrinks to zero where there is nothing to compare with, as at the start of a recording.
    """
    total, seconds = sums[..., :-1], sums[..., -1:]
    return jnp.concatenate([x * seconds - total, seconds], axis=-1) / (seconds + 2)
