"""A model's measured false-alarm rate at each threshold, from which a threshold for a wanted rate is chosen."""

from collections.abc import Sequence
from typing import NamedTuple


class AlarmCurve(NamedTuple):
    """Event scores on held-out recordings, at rising thresholds."""

    min_channels: int  # The curve applies from this number of channels up to that of the next curve.
    data: str  # what the rates were measured on
    hours: float
    thresholds: Sequence[float]
    false_alarms_per_day: Sequence[float]
    sensitivity: Sequence[float | None]  # in percent
    default_threshold: float | None = None  # if set, replaces the model's threshold for these numbers of channels

    def index_for(self, false_alarms_per_day: float) -> int:
        """Returns the index of the lowest threshold at and above which the rate is kept, or else of the highest.

        The search starts at the top, because a very low threshold joins all alarms into a few long ones.
        """
        index = len(self.thresholds) - 1
        while index > 0 and max(self.false_alarms_per_day[index - 1 :]) <= false_alarms_per_day:
            index -= 1
        return index

    def describe(self, index: int) -> str:
        """Says what was measured at one threshold, and on which data."""
        sensitivity = self.sensitivity[index]
        found = "" if sensitivity is None else f" and found {sensitivity:.0f}% of seizures"
        return (
            f"A threshold of {self.thresholds[index]:.3g} gave {self.false_alarms_per_day[index]:.1f} false alarms "
            f"a day{found}, on {self.hours:.1f} h of {self.data}. The rate on other data may differ widely."
        )


def curve_for(curves: Sequence[AlarmCurve], num_channels: int) -> AlarmCurve | None:
    """Returns the curve that applies to a recording with this many channels, if the model has one."""
    applicable = [curve for curve in curves if curve.min_channels <= num_channels]
    return max(applicable, key=lambda curve: curve.min_channels, default=None)
