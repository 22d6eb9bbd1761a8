import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt

import eegjax
from eegjax.data.recording import Source
from eegjax.detection.picture import shown_signal


@pytest.mark.parametrize("fs", [128.0, 173.61, 256.0])
def test_the_picture_shows_the_signal_after_a_zero_phase_high_pass(fs):
    noise = np.random.default_rng(0).normal(0, 20, (round(60 * fs), 2))
    drifting = noise + 30_000 + 10 * np.arange(len(noise))[:, None] / fs
    source = Source.of(eegjax.Recording(drifting, fs, ["C3-P3", "C4-P4"]))
    expected = sosfiltfilt(butter(2, 0.5, "highpass", fs=fs, output="sos"), drifting, axis=0)
    np.testing.assert_allclose(shown_signal(source, 20), expected[round(20 * fs) : round(30 * fs)], atol=0.05)
