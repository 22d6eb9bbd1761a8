"""The U-Net's own arithmetic, against that of JAX and NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from eegjax.models.unet import _arcsinh, _strided_conv


@pytest.mark.parametrize(("taps", "stride", "features"), [(12, 4, 1), (6, 2, 4), (4, 2, 3), (5, 1, 9)])
@pytest.mark.parametrize("samples", [16, 19])
def test_a_strided_convolution_equals_that_of_lax(taps, stride, features, samples):
    random = np.random.default_rng(0)
    x = random.normal(size=(2, samples, features)).astype(np.float32)
    kernel = random.normal(size=(taps, features, 3)).astype(np.float32)
    overhang = (taps - stride) // 2
    expected = jax.lax.conv_general_dilated(
        x, kernel, (stride,), [(overhang, overhang)], dimension_numbers=("NWC", "WIO", "NWC")
    )
    found = jax.jit(lambda x, kernel: _strided_conv(x, kernel, stride, cpu_form=True))(x, kernel)
    assert_allclose(found, expected, atol=1e-5)


def test_the_compression_of_amplitudes_equals_arcsinh():
    x = np.geomspace(1e-4, 1e6, 50, dtype=np.float32)
    x = np.concatenate([-x, [0], x])
    assert_allclose(_arcsinh(x), np.arcsinh(x), rtol=1e-6, atol=1e-6)
