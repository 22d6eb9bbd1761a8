"""Talathi (2017): Table 2, and Figs. 1, 2 and 4 to 6."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from eegjax.detection.trained_model import TrainedModel
from eegjax.experiments.papers import bonn_figures
from eegjax.learners.pipeline import Pipeline
from eegjax.reporting import sweep_figures
from eegjax.reporting.canvas import Picture, drawing
from eegjax.reporting.sweep_figures import PlotPoint
from eegjax.reporting.table import Table, number
from eegjax.run_folder import RunFolder
from eegjax.sweeps.items import (
    NOT_RUN,
    ONE_RUN,
    WITH_VALIDATION,
    Item,
    Outcome,
    Outcomes,
    Shown,
    if_run,
    training_curves,
)
from eegjax.tasks.folds import Fold
from eegjax.training.inference import map_batches

_TABLE_2 = ((100, 0, 0), (1, 99, 0), (0, 0, 50))
_MOST_ERRORS = 3
_CHUNK = 80


def items(config: ConfigDict) -> list[Item]:
    return [
        Item("fig1", "Fig. 1: a record of each set", {}, lambda _: bonn_figures.samples_with_spectra(config)),
        Item("fig2", "Fig. 2: correlation lengths", {}, lambda _: bonn_figures.correlation_lengths(config)),
        Item("table2", "Table 2: confusion", ONE_RUN, _confusion),
        Item("fig4", "Fig. 4: training", WITH_VALIDATION, if_run(training_curves)),
        Item("fig5", "Fig. 5: errors and their spectrograms", ONE_RUN, if_run(_errors)),
        Item("fig6", "Fig. 6: early detection", ONE_RUN, if_run(_early)),
    ]


def _confusion(outcomes: Outcomes) -> list[Shown]:
    outcome = outcomes[""]
    classes = ("AB", "CD", "E")
    ours = [[NOT_RUN] * 3] * 3
    if outcome.run and tuple(outcome.run.metrics["classes"]) == classes:
        ours = outcome.scores()["confusion"]
    rows = [[f"true {name}", *map(str, mine), *map(str, theirs)] for name, mine, theirs in zip(classes, ours, _TABLE_2)]
    header = ["predicted:", *classes, *(f"paper {name}" for name in classes)]
    return [Table("Records of all folds", header, rows, f"Accuracy: {outcome.cell()}. The paper's is 99.6.")]


def _early(outcome: Outcome) -> list[Shown]:
    """Shows accuracy against the number of chunks that the model has seen."""
    assert outcome.run
    right = np.concatenate([so_far == fold.test.y[:, None] for fold, _, so_far in _by_chunk(outcome)])
    scores = 100 * right.mean(axis=0)
    no_interval = (np.nan, np.nan)
    points = [PlotPoint(str(count), "", score, no_interval) for count, score in enumerate(scores, 1)]
    marks = [PlotPoint("10", "", 98, no_interval), PlotPoint("51", "", 99.6, no_interval)]
    title = f"Accuracy by record, % ({outcome.run.metrics['data']})"
    rows = [
        [each.x, number(scores[int(each.x) - 1]), f"{each.score:g}"] for each in marks if int(each.x) <= len(scores)
    ]
    return [
        Table("Accuracy", ["chunks seen", "ours", "the paper's"], rows),
        sweep_figures.curves(title, points, f"chunks of {_CHUNK} samples seen", "", marks),
    ]


def _errors(outcome: Outcome) -> list[Shown]:
    """Draws records that were classified wrongly, each with its spectrogram."""
    assert outcome.run
    fold, chunks, so_far = max(_by_chunk(outcome), key=lambda each: np.sum(each[2][:, -1] != each[0].test.y))
    labels, decided = fold.test.y, so_far[:, -1]
    wrong = np.flatnonzero(decided != labels)[:_MOST_ERRORS]
    if not len(wrong):
        return ["No record was wrong."]
    shown = [*wrong, *np.flatnonzero((decided == labels) & (labels == labels[wrong[0]]))[:1]]
    title = f"Wrong records, and a right one; chunks that are wrong are red ({outcome.run.metrics['data']})"
    with drawing(picture := Picture(), title, (10, 0.5 + 2 * len(shown)), len(shown), 2) as grid:
        for row, left, right in zip(shown, grid[::2], grid[1::2]):
            signal = fold.test.x[row, :, 0]
            seconds = len(signal) / fold.fs / chunks.shape[1]
            left.plot(np.arange(len(signal)) / fold.fs, signal, linewidth=0.4, color="#26323c")
            for index in np.flatnonzero(chunks[row] != labels[row]):
                left.axvspan(index * seconds, (index + 1) * seconds, color="#d1495b", alpha=0.3, linewidth=0)
            verdict = f"{fold.classes[labels[row]]}, called {fold.classes[decided[row]]}"
            left.set(title=f"{fold.test.records[row]}: {verdict}", xlabel="seconds", ylabel="µV")
            image = right.specgram(signal - signal.mean(), NFFT=128, Fs=fold.fs, noverlap=112, vmin=-20, vmax=40)[-1]
            right.figure.colorbar(image, label="dB µV²/Hz")
            right.set(xlabel="seconds", ylabel="Hz")
    return [picture]


def _by_chunk(outcome: Outcome) -> Iterator[tuple[Fold, np.ndarray, np.ndarray]]:
    """Yields each fold, the class of each chunk, and the class of the record up to that chunk.

    Both arrays have the shape `(record, chunk)`.
    """
    for fold, _ in outcome.tested():
        model = TrainedModel.load(RunFolder(outcome.path).model_path(fold.name))
        batches = (fold.test.x[first : first + 16] for first in range(0, len(fold.test), 16))
        probabilities = map_batches(
            functools.partial(_probabilities, model.network.pipeline, model.network.weights), batches
        )
        evidence = probabilities
        if not model.network.pipeline.carry:
            # Each chunk has one vote. The probabilities are scaled down so that they only break ties.
            votes = np.eye(len(fold.classes))[probabilities.argmax(-1)]
            evidence = votes + probabilities / (2 * probabilities.shape[1])
        yield fold, probabilities.argmax(-1), evidence.cumsum(1).argmax(-1)


@functools.partial(jax.jit, static_argnums=0)
def _probabilities(pipeline: Pipeline, weights: Any, windows: jax.Array) -> jax.Array:
    if not pipeline.carry:
        members = pipeline.apply(weights["variables"], pipeline.inputs(weights, windows)).output.members
        if members is not None:
            return jax.nn.softmax(members).swapaxes(0, 1)
    return pipeline.probabilities(weights, windows)
