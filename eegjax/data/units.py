"""Units of voltage, as files spell them and as the size of a signal reveals them."""

import numpy as np

# "æ" and "\x83ê" are the micro sign of DOS and of Shift JIS, read as Latin-1.
_MICRO = ("u", "µ", "μ", "æ", "\x83ê", "micro")
_MICROVOLTS = {
    prefix + volt: scale
    for prefixes, scale in ((_MICRO, 1.0), (("m", "milli"), 1e3), (("",), 1e6), (("n", "nano"), 1e-3))
    for prefix in prefixes
    for volt in ("v", "volt", "volts")
}
# EEG has an sd of 2 to 500 µV. The limits lie well below that, so that a z-scored signal gives no warning.
_MAX_SD_IN_VOLTS, _MAX_SD_IN_MILLIVOLTS = 1e-3, 0.2
_MAX_SD = 3000.0  # Even an intracranial seizure stays below this.


def unit_warning(sds: np.ndarray) -> str | None:
    """Returns a warning if a signal whose channels or stretches have these sds cannot be in µV."""
    not_flat = sds[sds > 0]
    if not len(not_flat):
        return "the signal is flat."
    typical = float(np.median(not_flat))
    if typical > _MAX_SD:
        return f"an sd of {typical:,.0f} looks too large for EEG in µV. If it is in nV, multiply the signal by 0.001."
    if typical >= _MAX_SD_IN_MILLIVOLTS:
        return None
    unit, factor = ("volts", "1e6") if typical < _MAX_SD_IN_VOLTS else ("millivolts", "1000")
    return f"an sd of {typical:.1g} looks like {unit}, and µV are expected. If so, multiply the signal by {factor}."


def microvolts_in(unit: str) -> float | None:
    """Returns the µV in one `unit`, or None if it is not a voltage."""
    return _MICROVOLTS.get(unit.strip().lower())
