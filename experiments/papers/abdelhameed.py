"""Abdelhameed and Bayoumi (2021): Tables 1 and 2, Figs. 9 to 11, and its tests."""

import itertools

import numpy as np
from ml_collections import ConfigDict

from eegjax.evaluation.metrics import METRICS
from eegjax.evaluation.statistics import kruskal_wallis
from eegjax.experiments.papers import case_counts
from eegjax.reporting.canvas import Picture, drawing
from eegjax.reporting.table import Table, number
from eegjax.sweeps.items import (
    NOT_RUN,
    WITH_VALIDATION,
    Item,
    Outcomes,
    Shown,
    headings_beside_paper,
    if_run,
    training_curves,
)

_METRICS = ("accuracy", "sensitivity", "specificity", "precision", "f_measure")

_HEADINGS = headings_beside_paper(METRICS[metric] for metric in _METRICS)
# Each model's values of model.decoder and model.head.
_MODELS = {
    "DCAE + MLP": (True, "mlp"),
    "DCAE + Bi-LSTM": (True, "bilstm"),
    "DCNN + MLP": (False, "mlp"),
    "DCNN + Bi-LSTM": (False, "bilstm"),
}
_SECONDS = (1, 2, 4)
# The seizures of each case, and their seconds.
_TABLE_1 = {
    "chb01": (7, 442), "chb02": (2, 172), "chb03": (7, 402), "chb05": (5, 558), "chb06": (10, 153),
    "chb07": (3, 325), "chb08": (5, 919), "chb09": (4, 276), "chb10": (7, 447), "chb11": (3, 806),
    "chb14": (8, 169), "chb17": (3, 293), "chb20": (8, 294), "chb21": (4, 199), "chb22": (3, 204),
    "chb23": (7, 424),
}  # fmt: skip
# The paper's p-value for each metric, in a test against the two plain CNNs at 4 s.
_TESTS = {"DCAE + Bi-LSTM": (0.0005, 0.02, 0.025, 0.005, 0.001), "DCAE + MLP": (0.003, 0.011, 0.083, 0.019, 0.002)}


def items(config: ConfigDict) -> list[Item]:
    runs = {
        (seconds, name): {"window.length": seconds, "model.decoder": decoder, "model.head": head}
        for seconds in _SECONDS
        for name, (decoder, head) in _MODELS.items()
    }
    return [
        Item("table1", "Table 1: the patients", {}, lambda _: case_counts.beside_the_data(_TABLE_1, config)),
        Item("table2", "Table 2: four models at three lengths", runs, _table),
        Item("fig9", "Fig. 9: the range over folds", runs, _boxes),
        Item("fig10", "Fig. 10: the same as bars", runs, _bars),
        Item("fig11", "Fig. 11: training", WITH_VALIDATION, if_run(training_curves)),
        Item("tests", "Kruskal–Wallis tests", {label: keys for label, keys in runs.items() if label[0] == 4}, _tests),
    ]


def _table(outcomes: Outcomes) -> list[Shown]:
    rows = [[name, str(seconds), *outcome.beside_paper(_METRICS)] for (seconds, name), outcome in outcomes.items()]
    return [Table("By window", ["model", "seconds", *_HEADINGS], rows)]


def _boxes(outcomes: Outcomes) -> list[Shown]:
    """Draws each metric's spread over the folds, with a panel for each model and length that was run."""
    runs = {label: outcome.run for label, outcome in outcomes.items() if outcome.run}
    if not runs:
        return []
    lengths = sorted({seconds for seconds, _ in runs})
    title = f"The scores of the folds ({next(iter(runs.values())).metrics['data']})"
    size = (11, 1.4 + 2.2 * len(lengths))
    with drawing(picture := Picture(), title, size, len(lengths), len(_MODELS), sharex=True, sharey=True) as panels:
        for axes, (seconds, name) in zip(panels, itertools.product(lengths, _MODELS)):
            folds = runs[seconds, name].scores["each"].values() if (seconds, name) in runs else ()
            axes.boxplot(
                [[fold[metric] for fold in folds if fold[metric] is not None] for metric in _METRICS],
                whis=(0, 100),
                manage_ticks=False,
            )
            axes.set_title(f"{name}, {seconds} s" if folds else f"{name}, {seconds} s: {NOT_RUN}", fontsize=9)
            axes.set_xticks(
                range(1, len(_METRICS) + 1), [METRICS[metric] for metric in _METRICS], rotation=45, ha="right"
            )
        panels[0].set_ylabel("%")
    return [picture]


def _bars(outcomes: Outcomes) -> list[Shown]:
    runs = [outcome.run for outcome in outcomes.values() if outcome.run]
    if not runs:
        return []
    title = f"Bars are ours ({runs[0].metrics['data']}), and crosses the paper's on CHB-MIT"
    with drawing(picture := Picture(), title, (9, 7.5), len(_SECONDS), 1, sharex=True) as panels:
        for axes, seconds in zip(panels, _SECONDS):
            for index, name in enumerate(_MODELS):
                outcome = outcomes[seconds, name]
                positions = np.arange(len(_METRICS)) + 0.2 * (index - 1.5)
                ours = [
                    [outcome.scores()[statistic][m] if outcome.run else None for m in _METRICS]
                    for statistic in ("mean", "sd")
                ]
                mean, sd = np.array(ours, float)
                axes.bar(positions, mean, 0.18, yerr=np.nan_to_num(sd), color=f"C{index}", label=name)
                axes.plot(positions, [float(outcome.paper(metric)) for metric in _METRICS], "kx")
            axes.set(ylabel=f"{seconds} s, %", ylim=(0, 104))
            axes.set_xticks(range(len(_METRICS)), [METRICS[metric] for metric in _METRICS])
        panels[0].legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    return [picture]


def _tests(outcomes: Outcomes) -> list[Shown]:
    rows = []
    for name, published in _TESTS.items():
        compared = [outcomes[4, model] for model in (name, "DCNN + MLP", "DCNN + Bi-LSTM")]
        row = [name]
        for metric, theirs in zip(_METRICS, published):
            ours = NOT_RUN
            if all(outcome.run for outcome in compared):
                samples = [[fold[metric] for fold in outcome.scores()["each"].values()] for outcome in compared]
                test = kruskal_wallis([[value for value in sample if value is not None] for sample in samples])
                ours = number(test[1], 4) if test else "too few folds"
            row += [ours, f"{theirs:g}"]
        rows.append(row)
    header = ["against both plain CNNs", *_HEADINGS]
    return [Table("p at 4 s", header, rows, "Folds share training data, so p is optimistic.")]
