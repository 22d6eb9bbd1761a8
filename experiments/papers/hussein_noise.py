"""The figures of Hussein et al. (2019) that show noise: Fig. 2 and Figs. 4 to 7."""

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
from eegjax.reporting.table import MISSING, Table, number
from eegjax.runs.config_folds import load_data
from eegjax.sweeps.items import NOT_RUN, Outcomes, Shown, headings_beside_paper

_ALL = [(kind, snr) for kind in NOISE_KINDS for snr in SNRS_DB]
_ABOVE_0_DB = [(kind, snr) for kind, snr in _ALL if snr > 0]
_EYE = [("eye", snr) for snr in SNRS_DB]
# These are the accuracies that section 5.2 gives, by problem and then by noise and SNR.
_PUBLISHED: dict[str, dict[tuple[str, float], float]] = {
    "A-E": dict.fromkeys(_ALL, 100.0) | {("muscle", -20): 99.75, ("white", -20): 99.25},
    "ABCD-E": {("white", -20): 96.7},
    "A-C-E": {},
    "A-B-C-D-E": {("muscle", -20): 70.9, ("white", -20): 53.5},
}
# For these points, the section only says that the accuracy is above a value.
_LOWER_BOUNDS: dict[str, dict[tuple[str, float], float]] = {
    "A-E": {},
    "ABCD-E": dict.fromkeys(_ABOVE_0_DB, 99.0),
    "A-C-E": dict.fromkeys(_EYE, 95.2),
    "A-B-C-D-E": dict.fromkeys(_ABOVE_0_DB, 90.0) | dict.fromkeys(_EYE, 94.0),
}
_NO_INTERVAL = (np.nan, np.nan)


def accuracy_by_snr(classes: str, outcomes: Outcomes) -> list[Shown]:
    """Shows our accuracy and the paper's against the signal-to-noise ratio, for each kind of noise.

    `outcomes` has a run for each `(noise, SNR)`, or else one run that was tested at all of them.
    """
    runs = [each.run for each in outcomes.values() if each.run]
    if not runs:
        return []
    if "" in outcomes:
        how = "One model is tested at all levels, where the authors' script trains one for each."
        curves = runs[0].metrics["robustness"]
        snrs = curves["snr_db"]
        points = [
            PlotPoint(f"{snr:g}", kind, score, _NO_INTERVAL)
            for kind, scores in curves["scores"].items()
            for snr, score in zip(snrs, scores)
        ]
    else:
        how = "Each point is trained and tested in that noise, as in the authors' script."
        snrs = sorted({snr for _, snr in outcomes})
        points = [each.point(f"{snr:g}", kind) for (kind, snr), each in outcomes.items() if each.run]

    split, _, _ = runs[0].protocol.partition(",")
    picture = sweep_figures.curves(
        f"Accuracy on {classes}, %, {split} ({runs[0].metrics['data']})",
        points,
        x_name="SNR, dB",
        y_name="",
        marks=_as_points(_PUBLISHED[classes], snrs),
        lower_bounds=_as_points(_LOWER_BOUNDS[classes], snrs),
    )
    return [f"{how} The paper's values are those in its text.", _table(classes, points, snrs), picture]


def _as_points(scores: dict[tuple[str, float], float], snrs: list[float]) -> list[PlotPoint]:
    return [PlotPoint(f"{snr:g}", kind, score, _NO_INTERVAL) for (kind, snr), score in scores.items() if snr in snrs]


def _table(classes: str, points: list[PlotPoint], snrs: list[float]) -> Table:
    ours = {(point.y, float(point.x)): number(point.score) for point in points}
    paper = {key: f"{score:g}" for key, score in _PUBLISHED[classes].items()}
    paper |= {key: f"over {score:g}" for key, score in _LOWER_BOUNDS[classes].items()}
    rows = []
    for snr in snrs:
        row = [f"{snr:g}"]
        for kind in NOISE_KINDS:
            row += [ours.get((kind, snr), NOT_RUN), paper.get((kind, snr), MISSING)]
        rows.append(row)
    return Table("Accuracy", ["SNR, dB", *headings_beside_paper(NOISE_KINDS)], rows)


def noise_examples(config: ConfigDict) -> list[Shown]:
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
    return [picture]
