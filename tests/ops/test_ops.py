"""Each operation equals its original in Flax or jax.lax, in values and gradients, on seeded random shapes and types."""

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from eegjax import ops
from eegjax.training.probes import compiled_quickly

# The type of the input. Parameters are float32, as they are in Flax.
CASES = pytest.mark.parametrize(("seed", "dtype"), list(enumerate([np.float32, jnp.bfloat16, np.int16])))


class Draw:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def sizes(self, *ranges):
        return [int(self.random.integers(low, high + 1)) for low, high in ranges]

    def input(self, dtype, *shape):
        """Returns distinct values, because the forms may share a gradient differently among equal maxima."""
        if dtype == np.int16:
            return (self.random.permutation(np.prod(shape)).reshape(shape) - 50).astype(dtype)
        return self.normal(*shape).astype(dtype)

    def normal(self, *shape):
        return self.random.normal(size=shape).astype("f")


def assert_equal(operation, original, x, *params):
    def results(function):
        def loss(params, x):
            leaves = jax.tree.leaves(function(x, *params))
            return (leaves[0] * np.sin(np.arange(leaves[0].size, dtype="f")).reshape(leaves[0].shape)).sum(), leaves

        return jax.grad(loss, argnums=(0, 1) if x.dtype == np.float32 else 0, has_aux=True)(params, x)

    functions = [original, *(lambda *a, form=form: operation(*a, cpu_form=form) for form in (True, False))]
    expected, *ours = compiled_quickly(lambda: [jax.tree.leaves(results(each)) for each in functions])()
    for leaves in ours:
        chex.assert_trees_all_equal_shapes_and_dtypes(leaves, expected)
        for leaf, wanted in zip(leaves, expected):
            np.testing.assert_allclose(leaf, wanted, atol=2e-4 * max(1, np.abs(wanted).max()))


def flax_conv(x, kernel, bias=None, **options):
    layer = nn.Conv(kernel.shape[-1], kernel.shape[:-2], use_bias=bias is not None, **options)
    return layer.apply({"params": {"kernel": kernel} | ({} if bias is None else {"bias": bias})}, x)


def flax_norm(x, scale, offset, moments):
    layer = nn.BatchNorm(use_running_average=moments is not None, momentum=0.0)
    stats = dict(zip(("mean", "var"), moments or (scale, scale)))
    y, updated = layer.apply({"params": {"scale": scale, "bias": offset}, "batch_stats": stats}, x, mutable=True)
    return y, (updated["batch_stats"]["mean"], updated["batch_stats"]["var"])


@CASES
@pytest.mark.parametrize("kind", ["strided", "short", "long"])
def test_conv(seed, dtype, kind):
    draw = Draw(seed)
    batch, features, new, taps, stride, extra = draw.sizes((1, 4), (1, 4), (1, 4), (1, 6), (2, 4), (0, 20))
    stride = stride if kind == "strided" else 1
    taps, extra = (taps + 100, extra + 160) if kind == "long" else (taps, extra)
    assert_equal(
        lambda x, kernel, cpu_form: ops.conv(x, kernel, stride, cpu_form=cpu_form),
        lambda x, kernel: flax_conv(x, kernel, strides=stride, padding="VALID"),
        draw.input(dtype, batch, taps + extra, features),
        draw.normal(taps, features, new),
    )


@CASES
def test_depthwise_conv(seed, dtype):
    draw = Draw(seed)
    batch, samples, features, taps = draw.sizes((1, 4), (1, 40), (1, 4), (1, 16))
    assert_equal(
        ops.depthwise_conv,
        lambda x, kernel: flax_conv(x, kernel[:, None], padding=taps // 2, feature_group_count=features),
        draw.input(dtype, batch, samples, features),
        draw.normal(taps, features),
    )


@CASES
@pytest.mark.parametrize("kind", ["few features", "many features", "upsampled"])
def test_conv2d(seed, dtype, kind):
    draw = Draw(seed + 10)
    *shape, features, height, width, new = draw.sizes((1, 5), (1, 7), (1, 7), (1, 4), (1, 4), (1, 3), (1, 3))
    features += 8 if kind == "many features" else 0
    rows, columns = draw.sizes((2, 3), (1, 3)) if kind == "upsampled" else (1, 1)
    assert_equal(
        lambda x, kernel, bias, cpu_form: ops.conv2d(x, kernel, bias, (rows, columns), cpu_form=cpu_form),
        lambda x, kernel, bias: flax_conv(x.repeat(rows, 1).repeat(columns, 2), kernel, bias),
        draw.input(dtype, *shape, features),
        draw.normal(height, width, features, new),
        draw.normal(new),
    )


@CASES
@pytest.mark.parametrize("train", [True, False])
def test_batch_norm(seed, dtype, train):
    draw = Draw(seed)
    shape = draw.sizes(*[(3, 6)] * (seed + 2))
    scale, offset, bias, mean = draw.normal(4, shape[-1])
    moments = None if train else (mean, mean**2 + 0.5)
    activation = [nn.relu, nn.elu, jnp.tanh][seed]

    def original(x, scale, offset, bias):
        y, used = flax_norm(x + bias, scale, offset, moments)
        return activation(y), used

    assert_equal(
        lambda x, scale, offset, bias, cpu_form: ops.batch_norm(
            x, scale, offset, moments, bias=bias, activation=activation, cpu_form=cpu_form
        ),
        original,
        draw.input(dtype, *shape),
        scale,
        offset,
        bias,
    )


@CASES
@pytest.mark.parametrize("train", [True, False])
def test_batch_norm_max_pool(seed, dtype, train):
    draw = Draw(seed)
    *shape, rows, columns = draw.sizes((1, 3), (3, 9), (3, 9), (3, 5), (1, 3), (2, 3))
    scale, offset, mean = draw.normal(3, shape[-1])
    moments = None if train else (mean, mean**2 + 0.5)

    def original(x, scale, offset):
        y, used = flax_norm(x, scale, offset, moments)
        return nn.max_pool(y, (rows, columns), (rows, columns)), used

    assert_equal(
        lambda *arrays, cpu_form: ops.batch_norm_max_pool(*arrays, (rows, columns), moments, cpu_form=cpu_form),
        original,
        draw.input(dtype, *shape),
        scale,
        offset,
    )


@CASES
def test_recurrent_with_a_cell_that_closes_over_a_parameter(seed, dtype):
    draw = Draw(seed)
    batch, steps, features, units = draw.sizes((1, 4), (1, 9), (1, 3), (1, 4))
    average = seed == 1

    def operation(x, kernel, recurrent_kernel, bias, leak, h, cpu_form):
        cells = [lambda sums, h: leak * h + jnp.tanh(sums)]
        return ops.recurrent(cells, [(kernel, recurrent_kernel, bias)], x, h, average=average, cpu_form=cpu_form)

    def original(x, kernel, recurrent_kernel, bias, leak, h):
        def step(h, x_t):
            return (leak * h + jnp.tanh(x_t @ kernel + h @ recurrent_kernel + bias),) * 2

        h, outputs = jax.lax.scan(step, h, x.swapaxes(0, 1))
        return outputs.mean(0) if average else outputs.swapaxes(0, 1), h

    shapes = [(features, units), (units, units), (units,), (units,), (batch, units)]
    assert_equal(operation, original, draw.input(dtype, batch, steps, features), *(draw.normal(*s) / 4 for s in shapes))


def test_all_operations_work_under_vmap_and_pmap():
    draw = Draw(0)

    def loss(p, x):
        image = ops.conv2d(ops.conv2d(x[..., None], p["a"][:, :, :1], p["b"]), p["a"], p["b"], upsample=(2, 1))
        image, _ = ops.batch_norm_max_pool(ops.conv2d(image, p["a"], p["b"]), p["b"], p["b"], (2, 2))
        x = ops.conv(ops.depthwise_conv(image[:, :, 0], p["a"][0, 0]), p["a"][0], stride=2)
        x, _ = ops.batch_norm(x, p["b"], p["b"], activation=nn.relu)
        weights = (p["a"][0, 0], p["a"][1, 1], p["b"])
        return ops.recurrent([lambda sums, h: jnp.tanh(sums) * p["b"]], [weights], x, x[:, 0])[0].sum()

    params, x = {"a": draw.normal(2, 2, 2, 2, 8, 8) / 4, "b": draw.normal(2, 2, 8)}, draw.normal(2, 2, 3, 8, 2)
    mapped = jax.pmap(jax.vmap(jax.grad(loss)))(params, x)
    alone = compiled_quickly(jax.grad(loss))(*jax.tree.map(lambda leaf: leaf[1, 0], (params, x)))
    chex.assert_trees_all_close(jax.tree.map(lambda leaf: np.asarray(leaf)[1, 0], mapped), alone, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("rate", [0.0, 0.1, 0.5])
def test_dropout_is_flaxs_but_for_its_mask(rate):
    x = Draw(0).normal(40, 50, 30)
    first, second = jax.random.split(jax.random.key(0))
    fast, pull_back = jax.vjp(lambda x: ops.dropout(first, x, rate), x)
    is_kept = np.asarray(fast) != 0
    np.testing.assert_allclose(fast, is_kept * x / (1 - rate), rtol=1e-6)
    np.testing.assert_allclose(pull_back(np.ones_like(x))[0], is_kept / (1 - rate), rtol=1e-6)
    np.testing.assert_array_equal(fast, ops.dropout(first, x, rate, cpu_form=False))
    assert is_kept.mean() == pytest.approx(1 - rate, abs=0.01)
    # A value's fate says nothing about its neighbours', or about its own under another key.
    others = [*(np.roll(is_kept, 1, axis) for axis in range(3)), np.asarray(ops.dropout(second, x, rate)) != 0]
    assert [(is_kept & other).mean() for other in others] == pytest.approx([(1 - rate) ** 2] * 4, abs=0.01)
