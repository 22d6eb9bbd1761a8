"""Hussein et al. (2019): Tables 1 to 4, Figs. 2, 4 to 7 and A.1, and what the authors' split adds."""

import functools
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from eegjax.config.keys import NOISE_KINDS
from eegjax.evaluation.robustness import SNRS_DB
from eegjax.preprocessing import add_noise, welch
from eegjax.progress import SILENT
from eegjax.reporting import sweep_figures
from eegjax.reporting.canvas import Picture, drawing
from eegjax.reporting.sweep_figures import PlotPoint
from eegjax.reporting.table import Table, number
from eegjax.runs.partition import load_data
from eegjax.sweeps.papers.items import NOT_RUN, Item, Outcome, Outcomes, Shown

_PROBLEMS = ("A-E", "ABCD-E", "A-C-E", "A-B-C-D-E")
# For each table: the fractions that are held out, and the numbers of folds. The paper reports 100 throughout.
_SPLITS = (((1 / 3,), (10,)), ((0.2,), (10,)), ((0.5,), (3, 5, 10)), ((0.5,), ()))
# The points of Figs. 4 to 7 that the text gives, by noise and SNR.
_IN_NOISE: tuple[dict[tuple[str, int], float], ...] = (
    {(kind, snr): 100 for kind in NOISE_KINDS for snr in SNRS_DB} | {("muscle", -20): 99.75, ("white", -20): 99.25},
    {("white", -20): 96.7},
    {},
    {("muscle", -20): 70.9, ("white", -20): 53.5},
)
_NO_INTERVAL = (np.nan, np.nan)


def items(config: ConfigDict) -> list[Item]:
    tables, figures = [], []
    for index, (classes, (fractions, counts)) in enumerate(zip(_PROBLEMS, _SPLITS)):
        problem = {"data.classes": classes}
        splits: dict[str, dict[str, Any]] = {
            **{f"{s:.0%} held out": {"split.scheme": "holdout", "split.test_share": round(s, 4)} for s in fractions},
            **{f"{count} folds": {"split.scheme": "kfold", "split.folds": count} for count in counts},
        }
        runs = {label: {**problem, **keys} for label, keys in splits.items()}
        tables.append(Item(f"table{index + 1}", f"Table {index + 1}: {classes}", runs, _table))
        noisy: dict[Any, dict[str, Any]] = {"": {**next(iter(runs.values())), "eval.robustness": True}}
        if config.options.matched_snrs_db or config.recipe in ("paper", "author"):
            matched = {**problem, "eval.robustness": False}
            noisy = {
                (kind, snr): {**matched, "options.matched_noise": kind, "eval.snr_db": snr}
                for kind in NOISE_KINDS
                for snr in config.options.matched_snrs_db or SNRS_DB
            }
        show = functools.partial(_by_snr, _IN_NOISE[index])
        figures.append(Item(f"fig{index + 4}", f"Fig. {index + 4}: {classes} in noise", noisy, show))
    one_out = {"leave one out": {"data.classes": "A-C-E", "split.scheme": "leave_one_out", "split.group": "record"}}
    segments = {
        2**power: {"model.segment": 2**power, "options.claim_by_segment": True, "eval.robustness": False}
        for power in range(13)
    }
    copies = {"data.repeats": 10, "eval.level": "window", "eval.robustness": False}
    leak = {group: {**copies, "split.group": group} for group in ("window", "record")}
    return [
        *tables,
        Item("table3_one_out", "Table 3, leaving one record out", one_out, _table),
        Item("fig2", "Fig. 2: the three noises at 0 dB", {}, lambda _: _noises(config)),
        *figures,
        Item("figa1", "Fig. A.1: the length of a segment", segments, _by_segment),
        Item("split", "What the authors' split adds", leak, _leak),
    ]


def _table(outcomes: Outcomes) -> list[Shown]:
    metrics = ("sensitivity", "specificity", "accuracy")
    rows = [[label, *map(each.cell, metrics), "100"] for label, each in outcomes.items()]
    return [Table("Scores", ["split", *metrics, "the paper's, for all three"], rows)]


def _leak(outcomes: Outcomes) -> list[Shown]:
    """Compares a split by row, which the authors' script makes, with a split by record."""
    names = {"window": "by row, as in the authors' script: LEAK", "record": "by record"}
    rows = [[names[group], each.cell(), *_interval(each)] for group, each in outcomes.items()]
    return [Table("Ten copies of each record", ["split", "accuracy", "95% from", "to"], rows)]


def _interval(outcome: Outcome) -> list[str]:
    return [number(end) for end in outcome.point("").interval] if outcome.run else [NOT_RUN, NOT_RUN]


def _by_snr(published: dict[tuple[str, int], float], outcomes: Outcomes) -> list[Shown]:
    """Plots accuracy against the signal-to-noise ratio, for each kind of noise."""
    runs = [each.run for each in outcomes.values() if each.run]
    if not runs:
        return []
    if "" in outcomes:
        how = "One model is tested at all levels, where the paper trains one for each."
        curves = runs[0].metrics["robustness"]
        points = [
            PlotPoint(str(snr), kind, score, _NO_INTERVAL)
            for kind, scores in curves["scores"].items()
            for snr, score in zip(curves["snr_db"], scores)
        ]
    else:
        how = "Each point is trained and tested in that noise, as in the paper."
        points = [each.point(snr, kind) for (kind, snr), each in outcomes.items() if each.run]
    marks = [PlotPoint(str(snr), kind, score, _NO_INTERVAL) for (kind, snr), score in published.items()]
    title = f"Accuracy, %, {runs[0].protocol.partition(',')[0]} ({runs[0].metrics['data']})"
    return [f"{how} Crosses are the figures in its text.", sweep_figures.curves(title, points, "SNR, dB", "", marks)]


def _by_segment(outcomes: Outcomes) -> list[Shown]:
    """Shows accuracy against the number of samples that the LSTM reads in one step."""
    rows = [[str(length), each.cell(), "100" if length <= 2 else "less"] for length, each in outcomes.items()]
    shown: list[Shown] = [Table("Accuracy", ["L", "ours", "the paper's"], rows)]
    if runs := {length: each for length, each in outcomes.items() if each.run}:
        marks = [PlotPoint(length, "", 100, _NO_INTERVAL) for length in "12"]
        title = f"Accuracy, % ({next(each.run for each in runs.values() if each.run).metrics['data']})"
        shown.append(sweep_figures.curves(title, [each.point(length) for length, each in runs.items()], "L", "", marks))
    return shown


def _noises(config: ConfigDict) -> list[Shown]:
    """Draws one record and its spectrum, clean and under each kind of noise."""
    dataset = load_data(config, SILENT)
    record = dataset.records[0]
    clean = record.read(0, min(record.samples, 4096))[:, :1]
    signals = {
        "clean": clean,
        **{kind: add_noise(jax.random.key(0), clean, record.fs, kind, 0) for kind in NOISE_KINDS},
    }
    with drawing(
        picture := Picture(), f"{record.name} ({dataset.title})", (10, 6.5), 4, 2, sharex="col", sharey="col"
    ) as grid:
        for (name, signal), left, right in zip(signals.items(), grid[::2], grid[1::2]):
            frequencies, density = welch(signal, record.fs, min(512, len(signal)))
            left.plot(np.arange(len(signal)) / record.fs, np.asarray(signal), linewidth=0.4)
            right.plot(frequencies, 10 * np.log10(np.asarray(density) + 1e-6), linewidth=0.8)
            left.set_ylabel(f"{name}, µV")
            right.set_ylabel("dB µV²/Hz")
        left.set_xlabel("seconds")
        right.set_xlabel("Hz")
    return [picture.png]
