"""Pure functions on arrays of shape `(..., time, channel)`. All of them work under `jit`, `vmap` and `grad`."""

from eegjax.preprocessing.augmentation import mixup
from eegjax.preprocessing.conditions import other_settings, vary_recording_conditions
from eegjax.preprocessing.filters import band_pass, causal_low_pass, notch, resample
from eegjax.preprocessing.noise import add_noise
from eegjax.preprocessing.scaling import minmax, zscore
from eegjax.preprocessing.spectra import EEG_BANDS, band_power, welch
from eegjax.preprocessing.windows import segment

__all__ = [
    "EEG_BANDS",
    "add_noise",
    "band_pass",
    "band_power",
    "causal_low_pass",
    "minmax",
    "mixup",
    "notch",
    "other_settings",
    "resample",
    "segment",
    "vary_recording_conditions",
    "welch",
    "zscore",
]
