"""The figures of a run's report, and of a detection."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from eegjax.evaluation.ranking import calibration
from eegjax.reporting.canvas import Picture, drawing

_TRACE, _ALARM, _MARKED = "#26323c", "#d1495b", "#2a9d60"
_MAX_CHANNELS = 24
_PANELS_IN_ROW = 3
_MOST_FOLDS_IN_LEGEND = 10


def roc_and_precision_recall(
    title: str, labels: np.ndarray, probabilities: np.ndarray, classes: Mapping[int, str]
) -> Picture:
    from sklearn.metrics import precision_recall_curve, roc_curve

    with drawing(picture := Picture(), title, (10.5, 3.6), 1, 3) as (left, right, third):
        for index, name in classes.items():
            truth, scores = labels == index, probabilities[:, index]
            if truth.any() and not truth.all():
                precision, recall, _ = precision_recall_curve(truth, scores)
                left.plot(*roc_curve(truth, scores)[:2], label=name)
                right.plot(recall, precision, drawstyle="steps-post", label=name)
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
    return picture


def training_curves(
    title: str, panels: Mapping[str, Mapping[str, np.ndarray]], kept: Mapping[str, int] | None = None
) -> Picture:
    """Draws one panel for each name, with a curve of (step, value) for each fold. Dots mark the `kept` steps."""
    rows = math.ceil(len(panels) / _PANELS_IN_ROW)
    with drawing(picture := Picture(), title, (9, 0.3 + 2.7 * rows), rows, min(len(panels), _PANELS_IN_ROW)) as grid:
        for axes, (name, curves) in zip(grid, panels.items()):
            values = np.concatenate(list(curves.values()))[:, 1]
            logarithmic = not name.endswith("%") and np.nanmin(values, initial=1) >= 0
            # There are only ten colours, so further folds are drawn alike.
            for number, (fold, curve) in enumerate(curves.items()):
                heights = np.maximum(curve[:, 1], 1e-6) if logarithmic else curve[:, 1]
                style = {"color": f"C{number}", "label": fold}
                if len(curves) > _MOST_FOLDS_IN_LEGEND:
                    style = {"color": "C0", "label": "" if number else f"each of {len(curves)} folds"}
                axes.plot(
                    curve[:, 0], heights, marker="." * (len(curve) == 1), alpha=max(0.1, len(curves) ** -0.3), **style
                )
                is_kept = curve[:, 0] == (kept or {}).get(fold)
                axes.plot(curve[is_kept, 0], heights[is_kept], "o", color=_TRACE, markersize=4)
            axes.set(xlabel="step", ylabel=name)
            if logarithmic:
                _log_axis(axes)
        grid[0].figure.legend(*grid[0].get_legend_handles_labels(), loc="outside right center", fontsize=8)
        for axes in grid[len(panels) :]:
            axes.set_visible(False)
    return picture


def _log_axis(axes: Axes) -> None:
    axes.set_yscale("log")
    # The default labels of a log axis are mathtext, which is switched off.
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
    low, high = axes.get_ylim()
    axes.yaxis.set_minor_formatter(lambda value, _: f"{value:.3g}" if high < 10 * low else "")


def score_curves(
    title: str, x: Sequence[float], lines: Mapping[str, Sequence[float]], xlabel: str, ylabel: str
) -> Picture:
    with drawing(picture := Picture(), title, (6.5, 3.4), 1, 1) as (axes,):
        for name, scores in lines.items():
            axes.plot(x, np.array(scores, float), marker="o", markersize=3, label=name)
        axes.set(xlabel=xlabel, ylabel=f"{ylabel}, %")
        axes.grid(alpha=0.25)
        if len(lines) > 1:
            axes.legend()
    return picture


def errors(title: str, examples: Sequence[Mapping[str, Any]], channels: Sequence[str], fs: float) -> Picture:
    """Draws the EEG around each error, all at one scale, above the probability. Errors are red, and seizures green."""
    rows, columns = math.ceil(len(examples) / 2), min(2, len(examples))
    height = 1.2 + 0.13 * min(len(channels), _MAX_CHANNELS)
    sizes = [np.nanpercentile(np.abs(each["signal"] - np.nanmean(each["signal"], 0)), 99) for each in examples]
    spacing = float(f"{2 * np.median(sizes):.1g}") or 1.0
    size = (12, 0.4 + rows * (height + 1.3))
    with drawing(picture := Picture(), title, size, 2 * rows, columns, height_ratios=[height, 0.6] * rows) as grid:
        pairs = grid.reshape(rows, 2, columns).swapaxes(1, 2).reshape(-1, 2)
        for (above, below), example in zip(pairs, examples):
            times = example["start"] + np.arange(len(example["signal"])) / fs
            _draw_channels(above, times, example["signal"], channels, spacing)
            above.set_title(example["caption"], fontsize=8.5)
            above.set(xlim=(times[0], times[-1]), xticks=[])
            below.plot(*np.reshape(example.get("probability", ()), (-1, 2)).T, ".-", markersize=3, linewidth=0.8)
            if example.get("threshold") is not None:
                below.axhline(example["threshold"], color="grey", linestyle=":")
            below.broken_barh(example.get("seizures", ()), (1.25, 0.12), color=_MARKED)
            below.broken_barh([example["span"]] if "span" in example else [], (1.08, 0.12), color=_ALARM)
            below.set(xlim=above.get_xlim(), ylim=(-0.05, 1.4), yticks=(0, 1), xlabel="seconds")
            below.set_ylabel(f"p of\n{example.get('of', 'the call')}", fontsize=8)
        for axes in pairs[len(examples) :].ravel():
            axes.set_visible(False)
    return picture


def reconstruction(title: str, original: np.ndarray, rebuilt: np.ndarray, channels: Sequence[str]) -> Picture:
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
    return picture


def event_curve(title: str, scores: Mapping[str, Any]) -> Picture:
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
            for values, style, color, text in (
                (control, "s", "grey", "always on"),
                (own, "o", _ALARM, "as scored, with 95% interval"),
            ):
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
    return picture


def detection(title: str, start: float, signal: np.ndarray, review: Any) -> bytes:
    """Draws `signal`, which begins at `start` seconds, above the probabilities and events of a `Review`."""
    source = review.source
    unit, scale = _time_unit(source.duration)
    height = 1.6 + 0.18 * min(len(source.channels), _MAX_CHANNELS)
    with drawing(picture := Picture(), title, (11, height + 2.6), 2, 1, height_ratios=(height, 1.5), pdf=False) as (
        above,
        below,
    ):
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


def _draw_channels(
    axes: Axes, times: np.ndarray, signal: np.ndarray, channels: Sequence[str], spacing: float | None = None
) -> None:
    """Draws each channel in a row. A given `spacing` in µV also fixes the limits, so that panels can be compared."""
    signal = signal[:, :_MAX_CHANNELS]
    if signal.shape[1] == 1:
        axes.plot(times, signal, color=_TRACE, linewidth=0.6)
        axes.set_ylabel(f"{channels[0]}, µV")
        if spacing:
            axes.set_ylim(np.nanmean(signal) - 2 * spacing, np.nanmean(signal) + 2 * spacing)
        return
    signal = signal - np.nanmean(signal, 0)
    rows = np.arange(signal.shape[1])
    if spacing:
        axes.set_ylim(-spacing * (len(rows) + 0.5), 1.5 * spacing)
    spacing = spacing or float(f"{2 * np.nanpercentile(np.abs(signal), 99):.1g}") or 1.0
    axes.plot(times, signal - spacing * rows, color=_TRACE, linewidth=0.45)
    axes.set_yticks(-spacing * rows, channels[: len(rows)], fontsize=6.5)
    axes.set_ylabel(f"{spacing:g} µV a row")
