import jax
import numpy as np
import pytest
from scipy import signal, special, stats

from eegjax import UserError
from eegjax.models import SpectralDeepSet
from eegjax.models.layers import descriptors

FS = 128.0
MODEL = SpectralDeepSet(3, FS, bands=16, width=8, members=2, warp=0.1, tilt=0.5)


def eeg(*shape, seed=0):
    """Skewed, low-passed noise of some tens of µV along the second axis."""
    noise = np.random.default_rng(seed).gamma(2, 10, shape) - 20
    return signal.lfilter([1], [1, -0.8], noise, axis=1).astype(np.float32)


@pytest.fixture(scope="module")
def z():
    return stats.zscore(eeg(6, 250), 1)


@pytest.fixture(scope="module")
def variables():
    first = jax.jit(MODEL.init)(jax.random.key(0), eeg(2, 256, 5))
    return {**first, **train_pass(first, eeg(8, 256, 5))[1]}


@jax.jit
def train_pass(variables, x):
    return MODEL.apply(variables, x, True, rngs={"dropout": jax.random.key(1)}, mutable=["batch_stats"])


@jax.jit
def probabilities(variables, x):
    return jax.nn.softmax(MODEL.apply(variables, x).logits)


def test_the_transform_is_tapered_by_scipys_tukey_window(z):
    expected = np.fft.rfft(z * signal.windows.tukey(250, 0.5))
    np.testing.assert_allclose(descriptors.tapered_transform(z), expected, atol=1e-3)


@pytest.mark.parametrize(("fs", "samples", "bands"), [(256, 512, 32), (173.61, 1024, 64), (1000, 65, 200)])
def test_the_spectrum_is_level_for_level_power_and_peaks_at_a_tone(fs, samples, bands):
    frequencies = np.fft.rfftfreq(samples, 1 / fs)
    level = descriptors.log_spectrum(np.full((1, len(frequencies)), 3 + 4j), frequencies, fs, bands)
    np.testing.assert_allclose(level, np.log(25), atol=1e-4)
    tone = len(frequencies) // 5
    peak = descriptors.log_spectrum(np.eye(len(frequencies))[[tone]] + 0j, frequencies, fs, bands).argmax()
    assert np.geomspace(4, fs / 2 + 4, bands)[peak] - 4 == pytest.approx(frequencies[tone], rel=0.1)


def test_waveform_moments_are_scipys(z):
    filters = [np.r_[1, np.zeros(lag - 1), -1] for lag in (1, 3, 9)]
    filters = [[1], *(each for first in filters for each in (first, np.convolve(first, first)))]
    series = [signal.convolve(z, [each], "valid") for each in filters]
    square, cube, fourth = (np.stack([stats.moment(each, n, 1, center=0) for each in series], 1) for n in (2, 3, 4))
    absolute = np.stack([np.abs(each).mean(1) for each in series], 1)
    parts = [-np.log(square[:, 1:]) / 2, np.arcsinh(2 * cube / square**1.5), np.log1p(fourth / square**2)]
    np.testing.assert_allclose(descriptors.waveform(z), np.hstack([*parts, absolute / square**0.5]), atol=1e-4)


def test_bursts_follow_scipys_spectrogram(z):
    power = signal.spectrogram(z, window="hann", nperseg=32, noverlap=16)[2][:, [1, 2, 3, 5, 7, 10, 14]]
    share = power / power.mean(-1, keepdims=True)
    lasting = (share[..., 1:] * share[..., :-1]).mean(-1)
    expected = [np.log(share + 0.01).mean(-1), np.log1p((share**2).mean(-1)), np.log1p(lasting)]
    np.testing.assert_allclose(descriptors.bursts(z), np.hstack(expected), atol=1e-3)


@pytest.mark.slow
def test_coupling_is_the_correlation_of_band_passed_channels(z):
    transform, frequencies = np.fft.rfft(z), np.fft.rfftfreq(250, 1 / FS)
    found = descriptors.coupling(transform[None], frequencies, np.ones((1, 6, 1)))[0]
    for band, (low, high) in enumerate([(0.5, 4), (4, 8), (8, 14), (14, 30), (30, 55)]):
        passed = np.fft.irfft(transform * ((low <= frequencies) & (frequencies < high)))
        others = np.abs(np.corrcoef(passed))[~np.eye(6, dtype=bool)].reshape(6, 5)
        np.testing.assert_allclose(found[:, 2 * band : 2 * band + 2].T, [others.mean(1), others.max(1)], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 3, 9])
def test_order_and_flat_channels_change_nothing(variables, channels):
    x = eeg(4, 256, channels, seed=channels)
    stuck = np.broadcast_to(np.float32([0, 3276.7]), (4, 256, 2))
    shuffled = np.random.default_rng(channels).permutation(np.concatenate([x, stuck], -1), axis=-1)
    expected = probabilities(variables, x)
    np.testing.assert_allclose(probabilities(variables, shuffled), expected, atol=1e-5)
    assert np.ptp(expected, axis=0).min() > 1e-3


def test_amplitude_counts_and_an_offset_does_not(variables):
    x = eeg(4, 256, 3)
    expected = probabilities(variables, x)
    np.testing.assert_allclose(probabilities(variables, x + 500), expected, atol=1e-4)
    assert np.abs(probabilities(variables, 4 * x) - expected).max() > 1e-2


def test_the_output_is_the_mean_of_members_that_differ(variables):
    x = eeg(4, 256, 3)
    members = special.softmax(jax.jit(MODEL.apply)(variables, x).members, -1)
    np.testing.assert_allclose(probabilities(variables, x), members.mean(0), atol=1e-5)
    assert np.abs(members[0] - members[1]).max() > 1e-2


@pytest.mark.slow
def test_gradients_are_finite_on_flat_faint_and_huge_signals(variables):
    def loss(params, scale):
        return train_pass({**variables, "params": params}, scale * eeg(8, 256, 5))[0].members.sum()

    gradients = [jax.jit(jax.grad(loss))(variables["params"], scale) for scale in (0.0, 1e-3, 1e6)]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


@pytest.mark.parametrize(
    ("samples", "fields", "message"),
    [(63, {}, "window.length"), (64, {"members": 0}, "model.members"), (64, {"dropout": 1}, "model.dropout")],
)
def test_impossible_settings_are_named(samples, fields, message):
    with pytest.raises(UserError, match=message):
        jax.eval_shape(MODEL.clone(**fields).init, jax.random.key(0), eeg(2, samples, 1))
