"""Birjandtalab et al. (2017): Figs. 2 and 4, and Tables II and III."""

import numpy as np
from ml_collections import ConfigDict

from eegjax.evaluation.metrics import METRICS
from eegjax.experiments.papers import case_counts
from eegjax.preprocessing import EEG_BANDS, band_power
from eegjax.reporting import sweep_figures
from eegjax.reporting.canvas import Picture, drawing
from eegjax.reporting.sweep_figures import PlotPoint
from eegjax.reporting.table import Table
from eegjax.sweeps.items import ONE_RUN, Item, Outcome, Outcomes, Shown, headings_beside_paper, if_run

_SPECTRUM_KEYS = ("segment_seconds", "window", "detrend", "one_sided", "include_high")
_METRICS = ("f_measure", "precision", "sensitivity")

_HEADINGS = headings_beside_paper(METRICS[metric] for metric in _METRICS)
# The seizures, their seconds and the channels of each case.
_TABLE_2 = {
    "chb01": (7, 430, 23), "chb02": (3, 170, 23), "chb03": (7, 340, 23), "chb04": (4, 240, 23),
    "chb05": (5, 540, 23), "chb06": (10, 120, 21), "chb07": (3, 310, 21), "chb08": (5, 910, 23),
    "chb09": (4, 240, 21), "chb10": (7, 410, 21), "chb11": (3, 800, 23), "chb12": (27, 890, 23),
    "chb13": (12, 490, 18), "chb14": (8, 150, 23), "chb15": (20, 1640, 22), "chb16": (8, 80, 23),
    "chb17": (3, 280, 23), "chb18": (6, 290, 23), "chb19": (3, 220, 23), "chb20": (8, 210, 23),
    "chb21": (4, 190, 23), "chb22": (3, 190, 23), "chb23": (7, 400, 21),
}  # fmt: skip


def items(config: ConfigDict) -> list[Item]:
    depths = {depth: {"model.depth": depth} for depth in (1, 2, 3)}
    return [
        Item("table2", "Table II: the patients", {}, lambda _: case_counts.beside_the_data(_TABLE_2, config)),
        Item("table3", "Table III: beside an SVM and 3-NN", ONE_RUN, _methods),
        Item("fig2", "Fig. 2: the features of a window", ONE_RUN, if_run(_features)),
        Item("fig4", "Fig. 4: hidden layers", depths, _depths),
    ]


def _methods(outcomes: Outcomes) -> list[Shown]:
    methods = {"SVM": "svm", "3-NN": "knn", "MLP": "window"}
    rows = [[name, *outcomes[""].beside_paper(_METRICS, level)] for name, level in methods.items()]
    note = "The paper cites its SVM and 3-NN to other works. Ours get the MLP's features and folds."
    return [Table("Means over patients", ["method", *_HEADINGS], rows, note)]


def _depths(outcomes: Outcomes) -> list[Shown]:
    header = ["hidden layers", *_HEADINGS]
    rows = [[str(depth), *outcome.beside_paper(_METRICS)] for depth, outcome in outcomes.items()]
    shown: list[Shown] = [Table("Means over patients", header, rows, "The paper gives the other depths as bars alone.")]
    if runs := {depth: outcome.run for depth, outcome in outcomes.items() if outcome.run}:
        points = [
            PlotPoint(str(depth), METRICS[metric], run.scores["mean"][metric], (np.nan, np.nan))
            for depth, run in runs.items()
            for metric in _METRICS
        ]
        title = f"Means over patients, % ({next(iter(runs.values())).metrics['data']})"
        shown.append(sweep_figures.curves(title, points, "hidden layers", ""))
    return shown


def _features(outcome: Outcome) -> list[Shown]:
    """Draws the band power of one background window and one seizure window."""
    assert outcome.run
    fold = outcome.folds()[0]
    rows = np.array([np.argmax(fold.train.y == label) for label in (0, 1)])
    arguments = {name: value for name, value in outcome.config.features.items() if name in _SPECTRUM_KEYS}
    fractions = np.asarray(band_power(fold.train.read(rows), fold.fs, **arguments))
    title = f"Fraction of each channel's power in five bands ({outcome.run.metrics['data']})"
    with drawing(picture := Picture(), title, (9, 5.5), 2, 1, sharex=True) as panels:
        for axes, row, fraction in zip(panels, rows, fractions):
            axes.figure.colorbar(axes.imshow(fraction, aspect="auto", vmin=0, vmax=1))
            axes.set_title(
                f"{fold.train.records[row]} at {fold.train.starts[row]:g} s: {fold.classes[fold.train.y[row]]}"
            )
            axes.set_yticks(range(len(EEG_BANDS)), [f"{low:g}–{high:g} Hz" for low, high in EEG_BANDS])
            axes.set_xticks(range(len(fold.channels)), fold.channels, rotation=90)
    return [picture]
