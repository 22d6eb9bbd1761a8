"""The figures of a run's report, and of a detection."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from eegjax.evaluation.ranking import calibration, ranking_curves, ranking_scores
from eegjax.reporting.canvas import Picture, drawing

_TRACE, _ALARM, _MARKED = "#26323c", "#d1495b", "#2a9d60"
_MAX_CHANNELS = 24
_PANELS_IN_ROW = 3


def roc_and_precision_recall(
    title: str, labels: np.ndarray, probabilities: np.ndarray, classes: Mapping[int, str]
) -> bytes:
    with drawing(picture := Picture(), title, (10.5, 3.6), 1, 3) as (left, right, third):
        for index, name in classes.items():
            truth, scores = labels == index, probabilities[:, index]
            if truth.any() and not truth.all():
                curves = ranking_curves(truth, scores)
                areas = ranking_scores(truth, scores)
                left.plot(curves.false_positive_rate, curves.sensitivity, label=f"area {areas['roc_area']:.3f}: {name}")
                label = f"average {areas['average_precision']:.3f}: {name}"
                right.plot(curves.sensitivity, curves.precision, drawstyle="steps-pre", label=label)
                bins = calibration(truth, scores)
                (line,) = third.plot(bins.predicted, bins.observed, linewidth=0.8)
                third.scatter(*bins[:2], 6 + 150 * np.sqrt(bins.counts / len(truth)), color=line.get_color())
        third.plot([0, 1], [0, 1], ":", color="grey")
        third.set(xlabel="probability given (a dot's size is its count)", ylabel="fraction that was positive")
        left.plot([0, 1], [0, 1], ":", color="grey", label="chance")
        left.set(xlabel="false positive rate", ylabel="sensitivity")
        right.set(xlabel="sensitivity", ylabel="precision", ylim=(-0.03, 1.03))
        left.legend(loc="lower right")
        if right.lines:
            right.legend(loc="lower left")
    return picture.png


def training_curves(title: str, panels: Mapping[str, Sequence[np.ndarray]], kept: Sequence[int] = ()) -> bytes:
    """Draws one panel for each name, with a curve of (step, value) for each fold. Dots mark the `kept` steps."""
    rows = math.ceil(len(panels) / _PANELS_IN_ROW)
    with drawing(picture := Picture(), title, (9, 0.3 + 2.7 * rows), rows, min(len(panels), _PANELS_IN_ROW)) as grid:
        for axes, (name, curves) in zip(grid, panels.items()):
            values = np.concatenate(curves)[:, 1]
            logarithmic = not name.endswith("%") and np.nanmin(values, initial=1) >= 0
            for curve, step in itertools.zip_longest(curves, kept):
                heights = np.maximum(curve[:, 1], 1e-6) if logarithmic else curve[:, 1]
                marker = "." if len(curve) == 1 else ""
                axes.plot(curve[:, 0], heights, color="C0", marker=marker, alpha=max(0.1, len(curves) ** -0.5))
                axes.plot(curve[curve[:, 0] == step, 0], heights[curve[:, 0] == step], "o", color=_ALARM, markersize=4)
            axes.set(xlabel="step", ylabel=name)
            if logarithmic:
                _log_axis(axes)
        for axes in grid[len(panels) :]:
            axes.set_visible(False)
    return picture.png


def _log_axis(axes: Axes) -> None:
    axes.set_yscale("log")
    # The default labels of a log axis are mathtext, which is switched off.
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
    low, high = axes.get_ylim()
    axes.yaxis.set_minor_formatter(lambda value, _: f"{value:.3g}" if high < 10 * low else "")


def score_curves(
    title: str, x: Sequence[float], lines: Mapping[str, Sequence[float]], xlabel: str, ylabel: str
) -> bytes:
    with drawing(picture := Picture(), title, (6.5, 3.4), 1, 1) as (axes,):
        for name, scores in lines.items():
            axes.plot(x, np.array(scores, float), marker="o", markersize=3, label=name)
        axes.set(xlabel=xlabel, ylabel=f"{ylabel}, %")
        axes.grid(alpha=0.25)
        if len(lines) > 1:
            axes.legend()
    return picture.png


def traces(title: str, signals: np.ndarray, captions: Sequence[str], channels: Sequence[str], fs: float) -> bytes:
    rows, height = math.ceil(len(signals) / 2), 1.5 + 0.11 * min(len(channels), _MAX_CHANNELS)
    with drawing(picture := Picture(), title, (10, 0.4 + rows * height), rows, min(2, len(signals))) as panels:
        for axes, signal, caption in zip(panels, signals, captions):
            _draw_channels(axes, np.arange(len(signal)) / fs, signal, channels)
            axes.set_title(caption, fontsize=8.5)
            axes.set_xlabel("seconds")
        for axes in panels[len(signals) :]:
            axes.set_visible(False)
    return picture.png


def reconstruction(title: str, original: np.ndarray, rebuilt: np.ndarray, channels: Sequence[str]) -> bytes:
    with drawing(picture := Picture(), title, (9, 2.2 + 0.16 * min(len(channels), _MAX_CHANNELS)), 1, 1) as (axes,):
        spacing = 1.5 * np.median(np.ptp(original, axis=0)) or 1.0
        shown = range(min(original.shape[1], _MAX_CHANNELS))
        offsets = original.mean(0)[shown] + spacing * np.array(shown)
        axes.plot(original[:, shown] - offsets, color=_TRACE, linewidth=0.7)[0].set_label("scaled input")
        axes.plot(rebuilt[:, shown] - offsets, color=_ALARM, linewidth=0.9)[0].set_label("reconstruction")
        axes.set_yticks(
            -spacing * np.array(shown), [channels[i] if i < len(channels) else "" for i in shown], fontsize=7
        )
        axes.set_xlabel("sample")
        axes.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return picture.png


def event_curve(title: str, scores: Mapping[str, Any]) -> bytes:
    """Draws seizures found against false alarms at each threshold, and marks the run and an always-on alarm."""
    curve, own, control = scores["curve"], scores["pooled"], scores["always_on"]["pooled"]
    with drawing(picture := Picture(), title, (9, 3.8), 1, 2, sharey=True) as panels:
        for axes, name, label, linear in zip(
            panels,
            ("false_alarms_per_day", "background_in_alarm"),
            ("false alarms a day", "background in alarm, %"),
            (10, 0.1),
        ):
            axes.plot(
                np.array(curve[name], float),
                np.array(curve["sensitivity"], float),
                ".-",
                markersize=3,
                label="any threshold",
            )
            for values, style, color, text in ((own, "o", _ALARM, "as scored"), (control, "s", "grey", "always on")):
                axes.plot(
                    np.array([values[name]], float),
                    np.array([values["sensitivity"]], float),
                    style,
                    color=color,
                    label=text,
                )
            axes.set_xscale("symlog", linthresh=linear)
            axes.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
            axes.set(xlabel=label, xlim=(-0.1 * linear, max(10 * linear, 1.5 * axes.dataLim.x1)), ylim=(-3, 103))
            axes.grid(alpha=0.25)
        if own["sensitivity"] is not None:
            panels[0].hlines(
                own["sensitivity"], own["false_alarms_per_day_from"], own["false_alarms_per_day_to"], _ALARM
            )
        panels[0].set_ylabel(f"seizures found, % of {own['seizures']}")
        panels[0].set_xlabel(f"false alarms a day, from {own['hours']:.1f} h")
        panels[1].legend(loc="lower right")
    return picture.png


def detection(title: str, start: float, signal: np.ndarray, review: Any) -> bytes:
    """Draws `signal`, which begins at `start` seconds, above the probabilities and events of a `Review`."""
    source = review.source
    unit, scale = _time_unit(source.duration)
    height = 1.6 + 0.18 * min(len(source.channels), _MAX_CHANNELS)
    with drawing(picture := Picture(), title, (11, height + 2.6), 2, 1, height_ratios=(height, 1.5)) as (above, below):
        _draw_channels(above, start + np.arange(len(signal)) / source.fs, signal, source.channels)
        above.set(xlabel="seconds, up to the highest probability", xlim=(start, start + len(signal) / source.fs))
        # A line must not bridge a gap in the recording.
        steps = np.diff(review.times)
        breaks = np.flatnonzero(steps > 1.5 * steps.min(initial=np.inf)) + 1
        at, smoothed = (np.insert(each, breaks, np.nan) for each in (review.times / scale, review.smoothed))
        below.plot(at, smoothed, color="C0", linewidth=0.8, marker="." if len(at) < 30 else "", label="probability")
        below.axhline(review.threshold, color="grey", linestyle=":", label="threshold")
        for events, level, color, name in (
            (review.events, 1.08, _ALARM, "detected"),
            (source.events, 1.18, _MARKED, "marked"),
        ):
            if events:
                spans = [(each.onset / scale, max(each.duration, source.duration / 400) / scale) for each in events]
                below.broken_barh(spans, (level - 0.04, 0.08), color=color, label=name)
        below.set(
            xlabel=unit, ylabel="seizure", ylim=(-0.03, 1.25), yticks=(0, 0.5, 1), xlim=(0, source.duration / scale)
        )
        below.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    return picture.png


def _time_unit(seconds: float) -> tuple[str, int]:
    """Returns the name and length of the largest unit that fits five times into a duration."""
    if seconds > 5 * 3600:
        return "hours", 3600
    return ("minutes", 60) if seconds > 5 * 60 else ("seconds", 1)


def _draw_channels(axes: Axes, times: np.ndarray, signal: np.ndarray, channels: Sequence[str]) -> None:
    signal = signal[:, :_MAX_CHANNELS]
    if signal.shape[1] == 1:
        axes.plot(times, signal, color=_TRACE, linewidth=0.6)
        axes.set_ylabel(f"{channels[0]}, µV")
        return
    signal = signal - np.nanmean(signal, 0)
    spacing = float(f"{2 * np.nanpercentile(np.abs(signal), 99):.1g}") or 1.0
    rows = np.arange(signal.shape[1])
    axes.plot(times, signal - spacing * rows, color=_TRACE, linewidth=0.45)
    axes.set_yticks(-spacing * rows, channels[: len(rows)], fontsize=6.5)
    axes.set_ylabel(f"{spacing:g} µV a row")
