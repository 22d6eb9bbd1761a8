"""Hussein et al. (2019): Tables 1 to 4, Figs. 1, 2, 4 to 7 and A.1, and what the authors' split adds."""

import functools
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from eegjax.config.keys import NOISE_KINDS
from eegjax.evaluation.robustness import SNRS_DB
from eegjax.experiments.papers import bonn_figures
from eegjax.experiments.papers.hussein_noise import accuracy_by_snr, noise_examples
from eegjax.reporting import sweep_figures
from eegjax.reporting.sweep_figures import PlotPoint
from eegjax.reporting.table import Table, number
from eegjax.sweeps.items import NOT_RUN, Item, Outcome, Outcomes, Shown

_PROBLEMS = ("A-E", "ABCD-E", "A-C-E", "A-B-C-D-E")
# For each table: the fractions that are held out, and the numbers of folds. The paper reports 100 throughout.
_SPLITS = (((1 / 3,), (10,)), ((0.2,), (10,)), ((0.5,), (3, 5, 10)), ((0.5,), ()))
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
        show = functools.partial(accuracy_by_snr, classes)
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
        Item("fig1", "Fig. 1: a record of each set", {}, lambda _: bonn_figures.samples(config)),
        Item("fig2", "Fig. 2: the three noises at 0 dB", {}, lambda _: noise_examples(config)),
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


def _by_segment(outcomes: Outcomes) -> list[Shown]:
    """Shows accuracy against the number of samples that the LSTM reads in one step."""
    rows = [[str(length), each.cell(), "100" if length <= 2 else "less"] for length, each in outcomes.items()]
    shown: list[Shown] = [Table("Accuracy", ["L", "ours", "the paper's"], rows)]
    if runs := {length: each for length, each in outcomes.items() if each.run}:
        marks = [PlotPoint(length, "", 100, _NO_INTERVAL) for length in "12"]
        title = f"Accuracy, % ({next(each.run for each in runs.values() if each.run).metrics['data']})"
        shown.append(sweep_figures.curves(title, [each.point(length) for length, each in runs.items()], "L", "", marks))
    return shown
