"""In Ullah et al., voting gains three points over single windows. Here it gains one, so each likely cause is tried."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from eegjax.data.recording import Source
from eegjax.data.store import save_store
from eegjax.evaluation.voting import majority_vote
from eegjax.files import read_arrays
from eegjax.progress import SILENT
from eegjax.reporting.table import Table, mean_sd
from eegjax.run_folder import RunFolder
from eegjax.runs.config_folds import load_data
from eegjax.sweeps.items import NOT_RUN, Item, Outcome, Outcomes, Shown

_UNSCALED = {"features.function": None}
_ON_VALIDATION = {"split.validation_share": 0.1, "split.score_on": "validation", "train.validate_every": 100}
# Each key says what is changed, and why that leaks if it does. Each value holds the config keys to set.
_CAUSES: dict[tuple[str, str], dict[str, Any]] = {
    ("nothing", ""): {},
    ("segments of a record on both sides", "neighbours overlap"): {"split.group": "window"},
    ("test segments also trained on", "tests on training windows"): {"split.group": "window", "data.repeats": 2},
    ("each record z-scored whole", ""): {**_UNSCALED, "data.path": "by_record.h5"},
    ("each set z-scored whole", "uses the label"): {**_UNSCALED, "data.path": "by_set.h5"},
    ("one scale for all records", ""): {**_UNSCALED, "scaling.method": "rms"},
    ("the best checkpoint", "the scored records choose it"): {
        **_ON_VALIDATION,
        "train.keep_best": True,
        "train.monitor": "accuracy",
    },
}


def _write_scaled(config: ConfigDict, folder: Path) -> None:
    """Writes two copies of the data: one z-scored by record, and one by set."""
    dataset = load_data(config, SILENT)
    signals = [record.load().signal for record in dataset.records]
    for by, groups in (("record", range(len(signals))), ("set", [record.label for record in dataset.records])):
        pools = {group: np.concatenate([x for x, own in zip(signals, groups) if own == group]) for group in set(groups)}
        moments = {group: (pool.mean(), pool.std() or 1) for group, pool in pools.items()}
        scaled = [
            Source.of(dataclasses.replace(record.load(), signal=(signal - moments[group][0]) / moments[group][1]))
            for record, signal, group in zip(dataset.records, signals, groups)
        ]
        title = f"{dataset.title}, z-scored by {by}"
        notes = ["LEAK: each record was scaled by its own set's statistics."] if by == "set" else []
        save_store(
            folder / f"by_{by}.h5",
            dataclasses.replace(dataset, title=title, records=scaled, notes=notes),
            overwrite=True,
        )


def _show(outcomes: Outcomes) -> list[Shown]:
    rows = [
        [change, f"LEAK: {leak}" if leak else "no", each.cell(level="window"), each.cell(level="vote")]
        for (change, leak), each in outcomes.items()
    ]
    plain, chosen = (outcomes[label] for label in (next(iter(_CAUSES)), list(_CAUSES)[-1]))
    rows.append(["the last checkpoint of that run", "no", *_last_checkpoint(chosen)])
    scores: dict[str, list[str]] = _on_batch_statistics(plain) if plain.run else {}
    for batch, leak in (("test fold", "LEAK: test windows inform each other"), ("segment", "no")):
        rows.append([f"batch statistics of the {batch}", leak, *scores.get(batch, (NOT_RUN, NOT_RUN))])
    rows.append(["the paper's", "", "96.1", "99.1"])
    note = (
        "A change that reaches the paper's figures shows that it could, and not that the authors made it. The "
        "checkpoints are scored on a tenth of each fold's training records, every 100 steps."
    )
    return [Table("Accuracy on AB-CD-E", ["what is changed", "leaks?", "by window", "by vote"], rows, note)]


def _last_checkpoint(outcome: Outcome) -> list[str]:
    if not outcome.run:
        return [NOT_RUN, NOT_RUN]
    models = [read_arrays(RunFolder(outcome.path).model_path(name)) for name in outcome.run.metrics["models"]]
    last = [
        arrays["validations"][-1, 1 + metadata["validation_names"].index("accuracy")] for metadata, arrays in models
    ]
    return ["", _spread(last)]


def _on_batch_statistics(outcome: Outcome) -> dict[str, list[str]]:
    """Scores the same models with batch normalisation left in training mode."""
    assert outcome.run
    classes = len(outcome.run.metrics["classes"])
    found = []
    voters = sum(map(sum, outcome.scores("window")["confusion"])) // sum(map(sum, outcome.scores("vote")["confusion"]))
    for fold, detector in outcome.tested():
        x = np.asarray(detector.activations(fold.test.x)["input"])
        run = functools.partial(_in_training_mode, detector.module.clone(dropout=0.0), detector.variables)
        for batches in (x[None], x.reshape(-1, voters, *x.shape[1:])):
            probabilities = np.asarray(run(batches)).reshape(-1, voters, classes)
            labels = fold.test.y.reshape(-1, voters)
            votes = np.array([majority_vote(segment) for segment in probabilities])
            found.append([np.mean(probabilities.argmax(-1) == labels), np.mean(votes == labels[:, 0])])
    scores: np.ndarray = 100 * np.array(found).reshape(-1, 2, 2)
    return {
        name: [_spread(column) for column in scores[:, index].T] for index, name in enumerate(("test fold", "segment"))
    }


@functools.partial(jax.jit, static_argnums=0)
def _in_training_mode(module: Any, variables: Any, batches: jax.Array) -> jax.Array:
    return jax.lax.map(lambda x: jax.nn.softmax(module.apply(variables, x, True, mutable=["batch_stats"])[0]), batches)


def _spread(values: Any) -> str:
    return mean_sd(float(np.mean(values)), float(np.std(values, ddof=1)) if len(values) > 1 else None)


ITEM = Item("vote", "What could give the vote its three points", _CAUSES, _show, _write_scaled)
