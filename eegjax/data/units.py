"""Units of voltage as files spell them, and as a signal's size betrays them."""

import numpy as np

# "æ" and "\x83ê" are the micro sign of DOS and of Shift JIS, read as Latin-1.
_MICRO = ("u", "µ", "μ", "æ", "\x83ê", "micro")
_MICROVOLTS = {
    prefix + volt: scale
    for prefixes, scale in ((_MICRO, 1.0), (("m", "milli"), 1e3), (("",), 1e6), (("n", "nano"), 1e-3))
    for prefix in prefixes
    for volt in ("v", "volt", "volts")
}
# EEG has an sd of 2 to 500 µV. Signal that was scaled to an sd of 1 is let pass.
_MOST_AS_VOLTS, _MOST_AS_MILLIVOLTS = 1e-3, 0.2


def unit_warning(spreads: np.ndarray) -> str | None:
    """What to tell of a signal whose channels or stretches have these sds, if it cannot be in µV."""
    moving = spreads[spreads > 0]
    if not len(moving):
        return "the signal is flat."
    typical = float(np.median(moving))
    if typical >= _MOST_AS_MILLIVOLTS:
        return None
    unit, factor = ("volts", "1e6") if typical < _MOST_AS_VOLTS else ("millivolts", "1000")
    return f"an sd of {typical:.1g} looks like {unit}, and µV are expected. If so, multiply the signal by {factor}."


def microvolts_in(unit: str) -> float | None:
    """How many µV one `unit` is, or None if it is no voltage."""
    return _MICROVOLTS.get(unit.strip().lower())
