"""Epochs: stretches of signal of equal length, given as one array or as MNE's `Epochs`."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from eegjax.data.mne_objects import good_eeg_channels
from eegjax.data.recording import MAX_CHANNELS
from eegjax.data.units import unit_warning
from eegjax.errors import UserError, warn

_CHECKED_FOR_UNIT = 256


class _NotNumbersError(UserError, TypeError):
    """X holds something other than numbers. scikit-learn expects a `TypeError` for that."""


class Epochs(NamedTuple):
    x: np.ndarray  # (n, time, channel) in µV
    fs: float | None = None
    channels: tuple[str, ...] | None = None
    codes: np.ndarray | None = None  # MNE's event code of each


def as_epochs(given: Any, *, channels_first: bool = False) -> Epochs:
    """Converts an array or `mne.Epochs` to µV in the layout `(n, time, channel)`, and checks the values."""
    # scikit-learn splits what is not an array into a list of its items.
    parts = list(given) if isinstance(given, list | tuple) else [given]
    if parts and all(hasattr(part, "get_data") and hasattr(part, "events") for part in parts):
        epochs = _from_mne(parts)
    else:
        epochs = Epochs(_from_array(given, channels_first))
    if not np.isfinite(epochs.x).all():
        raise UserError(
            f"X is NaN or infinite in epoch {np.argwhere(~np.isfinite(epochs.x))[0, 0]}. Repair or drop it."
        )
    if warning := unit_warning(epochs.x[:: max(1, len(epochs.x) // _CHECKED_FOR_UNIT)].std(1).ravel()):
        warn(f"X: {warning}")
    return epochs


def _from_array(given: Any, channels_first: bool) -> np.ndarray:
    layout = "(n, channel, time)" if channels_first else "(n, time, channel)"
    # scikit-learn's estimator checks look for the wording of these errors.
    if sparse.issparse(given):
        raise UserError("X is sparse, which is not supported. Convert it with X.toarray().")
    try:
        x = np.asarray(given)
        if np.iscomplexobj(x):
            raise TypeError("Complex data not supported.")
        x = x.astype(np.float32, copy=False)
    except (TypeError, ValueError) as error:
        raise _NotNumbersError(f"X must be numbers of shape {layout}: {error}") from error
    shape = x.shape
    if x.ndim not in (2, 3):
        raise UserError(f"X must have shape {layout}, or (n, time) for one channel, not {shape}. Reshape your data.")
    if not x.size:
        empty = "feature(s)" if len(x) else "sample(s)"
        raise UserError(f"X has 0 {empty} (shape={shape}) while a minimum of 1 is required.")
    if x.ndim == 2:
        x = x[..., None]
    elif channels_first:
        x = x.swapaxes(1, 2)
    if x.shape[2] > x.shape[1]:
        problem = (
            f"X has shape {shape}, which as {layout} is more channels than samples. If it is transposed, "
            f"set channels_first={not channels_first}."
        )
        if x.shape[2] > MAX_CHANNELS:
            raise UserError(problem)
        warn(problem)
    return x


def _from_mne(parts: list[Any]) -> Epochs:
    channels = good_eeg_channels(parts[0], "The Epochs")
    x = np.concatenate([part.get_data(picks=channels, verbose="error") for part in parts]).swapaxes(1, 2) * 1e6
    # After the data, since reading it drops the bad epochs.
    codes = np.concatenate([part.events[:, 2] for part in parts])
    return Epochs(x.astype(np.float32), float(parts[0].info["sfreq"]), tuple(channels), codes)
