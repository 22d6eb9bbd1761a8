import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from eegjax import UserError
from eegjax.preprocessing import add_noise
from eegjax.preprocessing.augmentation import Augmentation

KEY = jax.random.key(0)
X = (np.random.default_rng(0).normal(size=(6, 4096, 2)) * [1, 300]).astype(np.float32)


def snr_db(x, noisy):
    return 10 * np.log10(np.mean(x**2, -2) / np.mean((noisy - x) ** 2, -2))


@pytest.mark.parametrize(
    ("kind", "band", "share"), [("muscle", (20, 60), 1), ("eye", (1, 3), 1), ("white", (0, 43.4), 0.5)]
)
def test_snr_is_exact_for_each_signal_and_power_lies_in_the_band(kind, band, share):
    wanted = np.linspace(-20, 20, 6)
    noisy = np.asarray(add_noise(KEY, X, 173.61, kind, wanted))
    assert_allclose(snr_db(X, noisy), wanted[:, None].repeat(2, 1), atol=1e-3)
    f, power = signal.periodogram(noisy - X, 173.61, axis=1)
    assert_allclose(
        power[:, (f >= band[0]) & (f <= band[1])].sum(1) / power.sum(1), share, atol=0.04 * (share < 1) + 1e-4
    )


def test_a_curve_compiles_once():
    at = jax.jit(chex.assert_max_traces(lambda snr: add_noise(KEY, X, 173.61, "eye", snr), n=1))
    assert_allclose([snr_db(X, at(snr)).mean() for snr in (-10.0, 0.0, 10.0)], [-10, 0, 10], atol=1e-3)


def test_zeros_stay_zeros():
    assert_array_equal(add_noise(KEY, np.zeros((256, 1)), 256.0, "white", 0), 0)


def test_muscle_noise_ends_at_nyquist():
    noise = np.asarray(add_noise(KEY, X[:, :500], 100, "muscle", 0) - X[:, :500])
    power = np.abs(np.fft.rfft(noise, axis=-2)) ** 2
    assert power[:, :100].sum() < 1e-6 * power[:, 100:].sum()
    assert np.mean(noise**2) == pytest.approx(np.mean(X[:, :500] ** 2), rel=1e-3)


@pytest.mark.parametrize(
    ("fs", "kind", "samples", "message"),
    [(40, "muscle", 512, "Nyquist"), (256, "hum", 512, "muscle, eye"), (256, "eye", 16, "too few")],
)
def test_impossible_noise_is_explained(fs, kind, samples, message):
    with pytest.raises(UserError, match=message):
        add_noise(KEY, X[:, :samples], fs, kind, 0)


@pytest.mark.slow
def test_augmentation_draws_for_each_window():
    x = np.tile(X[:1, :512], (200, 1, 1))
    noisy = np.asarray(Augmentation(("eye", "white"), -5, 5, noise_share=0.5)(KEY, x, 173.61))
    changed = (noisy != x).any((1, 2))
    assert 70 < changed.sum() < 130
    reached = snr_db(x[changed], noisy[changed])
    assert -5.01 < reached.min() < -4
    assert 4 < reached.max() < 5.01

    gains = np.asarray(Augmentation(gain_db=6, flip=True, channel_drop=0.4)(KEY, x, 173.61))[:, 0] / x[:, 0]
    assert (gains != 0).any(1).all()
    assert (gains == 0).any()
    assert (gains < 0).any()
    assert 0.5 <= np.abs(gains[gains != 0]).min() < 0.6
    assert 1.8 < np.abs(gains).max() <= 2


@pytest.mark.slow
def test_the_noise_share_holds_for_batches_too_small_to_divide():
    augmentation, x = Augmentation(("white",), noise_share=0.3), X[:1, :64]
    noisy = jax.vmap(lambda key: augmentation(key, x, 173.61))(jax.random.split(KEY, 1000))
    assert (noisy != x).any((1, 2, 3)).mean() == pytest.approx(0.3, abs=0.05)


def test_channels_are_dropped_at_the_mean_rate_and_sometimes_nearly_all():
    kept = np.asarray(Augmentation(channel_drop=0.2)(KEY, np.ones((4000, 1, 18), "f"), 256.0)).sum((1, 2))
    assert kept.mean() / 18 == pytest.approx(0.8, abs=0.02)
    assert set(kept) == set(range(1, 19))
