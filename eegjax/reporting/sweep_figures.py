"""A sweep's scores as curves and heat maps."""

import collections
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from eegjax.evaluation.statistics import Difference
from eegjax.reporting.canvas import Picture, drawing
from eegjax.reporting.settings import Setting

_MAX_PICTURES = 12


class PlotPoint(NamedTuple):
    x: str
    y: str  # the value of the second axis, if there is one
    score: float
    interval: tuple[float, float]


def sweep_pictures(settings: Sequence[Setting]) -> dict[str, Picture]:
    """Draws curves along a numeric key, and a heat map of two keys. Each value of any further key gets its own."""
    axes = _axes(settings)
    if not axes:
        return {}
    x = axes[-1]
    y = axes[-2] if len(axes) > 1 else ""
    panels = collections.defaultdict(list)
    for setting in settings:
        fixed = ", ".join(f"{key}={setting.values[key]}" for key in axes[:-2])
        panels[fixed, setting.measure].append(setting)

    pictures = {}
    for index, ((fixed, measure), members) in enumerate(list(panels.items())[:_MAX_PICTURES]):
        points = []
        for setting in members:
            score = setting.score()
            value, low, high = np.array([score.value, score.low, score.high], float)
            points.append(PlotPoint(setting.values[x], setting.values.get(y, ""), value, (low, high)))
        title = ": ".join(filter(None, (fixed, measure[0].upper() + measure[1:])))
        if all(is_number(point.x) for point in points) or not y:
            pictures[f"curve_{index}"] = curves(title, points, x, y)
        if y:
            pictures[f"heat_map_{index}"] = heat_map(title, points, x, y)
    return pictures


def _axes(settings: Sequence[Setting]) -> list[str]:
    """Returns the keys that vary, with the longest numeric one last. There are none unless all settings have them."""
    keys = dict.fromkeys(key for setting in settings for key in setting.values)
    lengths = {key: len({setting.values.get(key) for setting in settings}) for key in keys}
    axes = [key for key in keys if lengths[key] > 1]
    if any(key not in setting.values for key in axes for setting in settings):
        return []
    return sorted(axes, key=lambda key: lengths[key] * all(is_number(setting.values[key]) for setting in settings))


def gains(title: str, differences: Mapping[str, Difference]) -> Picture:
    """Draws each difference as a bar with its 95% interval."""
    with drawing(picture := Picture(), title, (7, 1.2 + 0.45 * len(differences)), 1, 1) as (axes,):
        values, lows, highs, _ = np.array(list(differences.values())).T
        axes.barh(list(differences), values, 0.55, xerr=np.nan_to_num([values - lows, highs - values]), capsize=3)
        axes.axvline(0, color="grey", linewidth=0.8)
        axes.set(xlabel="points gained over the strictest split, and 95% interval")
        axes.invert_yaxis()
    return picture


def is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def curves(
    title: str,
    points: Sequence[PlotPoint],
    x_name: str,
    y_name: str,
    marks: Sequence[PlotPoint] = (),
    lower_bounds: Sequence[PlotPoint] = (),
) -> Picture:
    """Draws a line with its 95% band for each `y`, or points with bars if `x` is not numeric.

    `marks` are a paper's values, and `lower_bounds` are values that it says it exceeds.
    """
    xs = _values([point.x for point in (*points, *marks, *lower_bounds)])
    ys = _values([point.y for point in (*points, *marks, *lower_bounds)])
    numeric = all(map(is_number, xs))
    position = {x: float(x) if numeric else index for index, x in enumerate(xs)}
    with drawing(picture := Picture(), title, (7, 3.8), 1, 1) as (axes,):
        for index, y in enumerate(ys):
            line = sorted((position[point.x], point.score, *point.interval) for point in points if point.y == y)
            x, score, low, high = np.array(line, float).reshape(-1, 4).T
            color, label = f"C{index}", f"{y_name}={y}" if y_name else y or "ours"
            if numeric:
                axes.fill_between(x, low, high, color=color, alpha=0.15, linewidth=0)
            else:
                x = x + 0.1 * (index - (len(ys) - 1) / 2)
                axes.vlines(x, low, high, color=color)
            axes.plot(x, score, "o-" if numeric else "o", color=color, markersize=4, label=label)
            if own := [(position[point.x], point.score) for point in marks if point.y == y]:
                axes.plot(*zip(*own), "x", color=color, markersize=8, label=f"the paper's {y}".strip())
            if own := [(position[point.x], point.score) for point in lower_bounds if point.y == y]:
                label = f"the paper's lower bound for {y}"
                axes.plot(*zip(*own), "^", color=color, markersize=8, fillstyle="none", label=label)
        steps = np.diff(list(position.values()))
        if numeric and min(position.values()) > 0 and len(steps) > 1 and steps.max() >= 3 * steps.min():
            axes.set_xscale("log")
            axes.minorticks_off()
            axes.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
        if len(xs) <= 16 or not numeric:
            axes.set_xticks(list(position.values()), xs, rotation=0 if sum(map(len, xs)) < 60 else 60)
        axes.set(
            xlabel=x_name,
            ylabel="score and 95% interval" if any(np.isfinite(point.interval[0]) for point in points) else "score",
        )
        axes.grid(alpha=0.25)
        if len(ys) > 1 or marks or lower_bounds:
            axes.legend()
    return picture


def heat_map(title: str, points: Sequence[PlotPoint], x_name: str, y_name: str) -> Picture:
    xs, ys = _values([point.x for point in points]), _values([point.y for point in points])
    grid = np.full((len(ys), len(xs)), np.nan)
    for point in points:
        grid[ys.index(point.y), xs.index(point.x)] = point.score
    size = (min(14, max(6, 3 + 0.6 * len(xs))), min(14, 1.8 + 0.35 * len(ys)))
    with drawing(picture := Picture(), title, size, 1, 1) as (axes,):
        image = axes.imshow(grid, aspect="auto")
        for (row, column), score in np.ndenumerate(grid) if grid.size <= 400 else ():
            if np.isfinite(score):
                color = "black" if image.norm(score) > 0.5 else "white"
                axes.text(column, row, f"{score:.1f}", ha="center", va="center", color=color)
        axes.set_xticks(range(len(xs)), xs, rotation=0 if sum(map(len, xs)) < 60 else 60)
        axes.set_yticks(range(len(ys)), ys)
        axes.set(xlabel=x_name, ylabel=y_name)
        axes.figure.colorbar(image)
    return picture


def _values(texts: Sequence[str]) -> list[str]:
    """Returns the distinct values of an axis: sorted if they are numbers, and otherwise in the order given."""
    return sorted(set(texts), key=float) if all(map(is_number, texts)) else list(dict.fromkeys(texts))
