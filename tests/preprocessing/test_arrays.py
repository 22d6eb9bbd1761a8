import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from eegjax import UserError
from eegjax import preprocessing as pre


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(5, 40, shape).astype(np.float32)


@pytest.mark.parametrize(("length", "stride", "count"), [(512, 64, 57), (512, 128, 29), (80, 80, 51), (4097, 3, 1)])
def test_segment_gives_the_papers_counts(length, stride, count):
    x = noise(2, 4097, 3)
    windows = pre.segment(x, length, stride)
    assert windows.shape == (2, count, length, 3)
    assert_array_equal(windows, np.stack([x[:, i * stride :][:, :length] for i in range(count)], 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pre.segment(noise(10, 1), 11, 1), "does not fit"),
        (lambda: pre.segment(noise(10, 1), 5, 0), "at least 1"),
        (lambda: pre.segment(noise(10), 5, 1), "time, channel"),
        (lambda: pre.band_power(noise(200, 1), 50.0), "Nyquist"),
        (lambda: pre.band_pass(noise(200, 1), 100.0, 1, 60), "Nyquist"),
        (lambda: pre.band_pass(noise(200, 1), 100.0, 30, 10), "empty"),
        (lambda: pre.notch(noise(200, 1), 100.0, 50), "Nyquist"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(UserError, match=message):
        call()


def test_scaling_equals_scipy_and_numpy():
    x = noise(3, 100, 2)
    assert_allclose(pre.zscore(x), stats.zscore(x, axis=1), atol=1e-5)
    assert_allclose(pre.zscore(x, axis=(0, 1)), (x - x.mean((0, 1))) / x.std((0, 1)), atol=1e-5)
    assert_allclose(pre.minmax(x), (x - x.min(1, keepdims=True)) / np.ptp(x, 1, keepdims=True), atol=1e-6)


@pytest.mark.parametrize("level", [0.0, 0.1953602, -3276.7])
def test_flat_channels_give_zeros(level):
    x = np.full((2560, 2), level, np.float32)
    for result in (pre.zscore(x), pre.minmax(x), pre.band_power(x, 256.0)):
        assert_array_equal(result, 0)
    assert np.isfinite(pre.band_power(x, 256.0, log=True)).all()
    assert np.isfinite(jax.grad(lambda x: pre.zscore(x)[0, 0])(x)).all()


@pytest.mark.parametrize(("nperseg", "window"), [(256, "hann"), (173, "hann"), (1000, "boxcar")])
def test_welch_equals_scipy(nperseg, window):
    x = noise(2, 1000, 3)
    frequencies, density = jax.jit(pre.welch, static_argnums=(2, 3))(x, 173.61, nperseg, window)
    expected_frequencies, expected = signal.welch(x.astype(float), 173.61, window, nperseg, axis=1)
    assert_allclose(frequencies, expected_frequencies, rtol=1e-6)
    assert_allclose(density, expected, rtol=1e-3, atol=1e-5)


def test_band_power_equals_sums_of_scipys_spectra():
    x = noise(2560, 3)
    for options, (f, density) in [
        ({}, signal.welch(x, 256, nperseg=512, axis=0)),
        ({"segment_seconds": None, "window": "boxcar"}, signal.periodogram(x, 256, axis=0)),
    ]:
        sums = np.stack([density[(f >= low) & (f < high)].sum(0) for low, high in pre.EEG_BANDS])
        assert_allclose(pre.band_power(x, 256, **options), sums / density.sum(0), rtol=1e-4)
        assert_allclose(pre.band_power(x, 256, relative=False, **options), sums * f[1], rtol=1e-4)


def test_band_power_of_a_sine_is_half_its_squared_amplitude_under_vmap():
    x = 10 * np.sin(2 * np.pi * 10 * np.arange(2560) / 256)[None, :, None]
    power = jax.vmap(lambda one: pre.band_power(one, 256, [[8, 12], [12, 30]], relative=False))(x)
    assert_allclose(power.ravel(), [50, 0], atol=1e-2)


@pytest.mark.parametrize(("low", "high", "kind"), [(2, 40, "bandpass"), (None, 30, "lowpass"), (3, None, "highpass")])
def test_band_pass_equals_scipy_away_from_the_ends(low, high, kind):
    x = noise(4000, 2)
    sections = signal.butter(4, np.squeeze([edge for edge in (low, high) if edge]), kind, fs=256, output="sos")
    expected = signal.sosfiltfilt(sections, x, axis=0)
    assert_allclose(pre.band_pass(x, 256, low, high)[1000:-1000], expected[1000:-1000], atol=5e-3)


def test_notch_equals_scipy_away_from_the_ends():
    x = noise(4000, 2)
    expected = signal.filtfilt(*signal.iirnotch(50, 30, 256), x, axis=0)
    assert_allclose(pre.notch(x, 256, 50)[1000:-1000], expected[1000:-1000], atol=5e-3)


@pytest.mark.parametrize(
    ("fs", "mains", "samples"), [(128, 50, 128), (256, 60, 512), (173.61, 50, 100), (500, 50, 5000)]
)
@pytest.mark.parametrize("off_by", [0, 0.05])
def test_notch_removes_hum_up_to_the_ends_and_keeps_the_eeg(fs, mains, samples, off_by):
    time = np.arange(samples)[:, None] / fs
    hum = 100 * np.sin(2 * np.pi * (mains + off_by) * time + np.linspace(0, 6, 8))
    eeg = 300 + 40 * time + 30 * np.sin(2 * np.pi * 7 * time + np.linspace(0, 6, 8))
    error = pre.notch(hum + eeg, fs, mains) - eeg
    assert np.sqrt(np.mean(error**2)) < 0.03 * np.sqrt(np.mean(hum**2))
    assert np.abs(error).max() < 8


@pytest.mark.parametrize(("fs", "new_fs"), [(250, 256), (512, 256), (100, 300)])
def test_resample_equals_scipy(fs, new_fs):
    x = noise(2, 701, 2)
    expected = signal.resample_poly(x, new_fs, fs, 1, padtype="edge")
    # SciPy's phases differ in gain by a few parts in 10,000, and ours do not.
    assert_allclose(pre.resample(x, fs, new_fs), expected, atol=5e-4 * np.abs(x).max())
