"""Ullah et al. (2018): Tables 3 to 8, Fig. 3, and experiments on why voting gains more in the paper than here."""

import functools
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from flax import traverse_util
from ml_collections import ConfigDict

from eegjax.experiments.papers import ullah_vote
from eegjax.models import P1DCNN
from eegjax.reporting.canvas import Picture, drawing
from eegjax.reporting.table import MISSING, Table, number
from eegjax.sweeps.items import NOT_RUN, ONE_RUN, Item, Outcome, Outcomes, Shown, headings_beside_paper, if_run

_MODELS = [f"M{number}" for number in range(1, 9)]
# Table 3, in percent: M1 to M8 under scheme 1, and under scheme 2.
_TABLE_3 = {
    "sensitivity": ((96, 96, 96, 96, 95, 96, 96, 97), (95, 97, 95, 96, 96, 96, 95, 97)),
    "specificity": ((98, 98, 97, 98, 98, 97, 98, 96), (97, 97, 98, 98, 97, 97, 98, 97)),
    "g_mean": ((97, 97, 97, 97, 97, 97, 97, 96), (96, 97, 96, 97, 96, 97, 96, 97)),
    "f_measure": ((95, 96, 95, 96, 96, 96, 96, 95), (96, 97, 96, 97, 96, 97, 96, 97)),
}
_TABLE_4 = {
    "window": (96.5, 97.2, 96.7, 94.7, 97.8, 96.7, 95.5, 96.2, 96, 93.8),
    "vote": (99, 100, 99, 97, 100, 100, 100, 98, 99, 99),
}
_TABLE_5 = ((234, 5, 1), (23, 217, 0), (0, 5, 115))
# Accuracy by window and by vote; in Table 6 also sensitivity and specificity.
_TABLE_6 = {"AB-CD": (98.2, 99.8, 98, 99), "AB-CDE": (98.1, 99.95, 98, 98)}
_TABLE_7 = {
    "A-E": (99.9, 100), "B-E": (99, 99.6), "AB-E": (98.8, 99.7),
    "C-E": (98.1, 98.5), "D-E": (97.4, 99.3), "CD-E": (98.8, 99.7),
}  # fmt: skip
# The single folds of both tables.
_FOLDS = {
    ("AB-CD", "accuracy", "window"): (99.2, 96.3, 98.8, 97.9, 98.3, 99.6, 97.3, 99.2, 96.9, 98.5),
    ("AB-CD", "sensitivity", "window"): (100, 95, 98, 97, 98, 100, 95, 100, 96, 99),
    ("AB-CD", "specificity", "window"): (98, 97, 100, 99, 98, 99, 99, 99, 98, 98),
    ("AB-CD", "accuracy", "vote"): (100, 100, 99.4, 100, 100, 100, 98.8, 100, 99.4, 100),
    ("AB-CDE", "accuracy", "window"): (95.8, 99.3, 98.5, 99.7, 96.8, 96.7, 98.7, 99.2, 97.8, 98.2),
    ("AB-CDE", "sensitivity", "window"): (98, 99, 99, 100, 96, 99, 99, 99, 98, 97),
    ("AB-CDE", "specificity", "window"): (92, 100, 98, 99, 98, 93, 98, 99, 98, 100),
    ("AB-CDE", "accuracy", "vote"): (99.5, 100, 100, 100, 100, 100, 100, 100, 100, 100),
    ("A-E", "accuracy", "window"): (99.2, 100, 100, 100, 100, 100, 100, 99.6, 100, 100),
    ("A-E", "accuracy", "vote"): (100, 100, 100, 100, 100, 100, 100, 100, 100, 100),
    ("B-E", "accuracy", "window"): (100, 95.4, 98.8, 100, 97.1, 98.8, 100, 100, 100, 100),
    ("B-E", "accuracy", "vote"): (100, 97.5, 100, 100, 98.8, 100, 100, 100, 100, 100),
    ("AB-E", "accuracy", "window"): (99.2, 96.4, 97.5, 98.9, 96.7, 100, 100, 99.7, 100, 100),
    ("AB-E", "accuracy", "vote"): (100, 99.2, 98.3, 100, 99.2, 100, 100, 100, 100, 100),
    ("C-E", "accuracy", "window"): (95, 99.2, 99.6, 92.9, 100, 99.2, 100, 100, 97.9, 97.1),
    ("C-E", "accuracy", "vote"): (95, 98.8, 100, 93.8, 100, 100, 100, 100, 100, 97.5),
    ("D-E", "accuracy", "window"): (98.8, 100, 97.5, 99.6, 93.8, 94.6, 97.9, 97.9, 98.8, 95),
    ("D-E", "accuracy", "vote"): (100, 100, 100, 100, 98.8, 98.8, 100, 100, 100, 95),
    ("CD-E", "accuracy", "window"): (99.4, 98.9, 100, 99.4, 97.5, 100, 99.2, 98.9, 98.1, 96.1),
    ("CD-E", "accuracy", "vote"): (100, 100, 100, 100, 100, 100, 100, 100, 100, 96.7),
}
# The parameters of M1, M3, M5 and M7 with three classes. Dropout, which the next model of each adds, has none.
_PARAMETERS = (21_387, 41_147, 8_347, 14_987)
_GROUPINGS = ("AB-CD-E", *_TABLE_6, *_TABLE_7, "BCD-E", "BC-E", "BD-E", "AC-E", "ABCD-E", "ABC-E", "ACD-E")
_COLUMNS = (("accuracy", "window"), ("accuracy", "vote"), ("sensitivity", "window"), ("specificity", "window"))


def items(config: ConfigDict) -> list[Item]:
    def problems(names: Sequence[str]) -> dict[str, dict[str, str]]:
        return {name: {"data.classes": name} for name in names}

    models = {
        (scheme, model): {"model.variant": model, "options.scheme": scheme, "options.table_dropout": True}
        for scheme in (1, 2)
        for model in _MODELS
    }
    return [
        Item("table4", "Table 4: the folds of AB-CD-E", ONE_RUN, _folds),
        Item("table5", "Table 5: confusion", ONE_RUN, _confusion),
        Item("fig3", "Fig. 3: activations", ONE_RUN, if_run(_activations)),
        Item("table3", "Table 3: eight models under two schemes", models, _models),
        Item(
            "table6",
            "Table 6: normal against epileptic",
            problems(list(_TABLE_6)),
            functools.partial(_two_classes, _TABLE_6),
        ),
        Item(
            "table7",
            "Table 7: seizure against the rest",
            problems(list(_TABLE_7)),
            functools.partial(_two_classes, _TABLE_7),
        ),
        Item("table8", "Table 8: sixteen groupings", problems(_GROUPINGS), _groupings),
        ullah_vote.ITEM,
    ]


def _models(outcomes: Outcomes) -> list[Shown]:
    rows = []
    for (scheme, model), each in outcomes.items():
        row = [model, str(scheme)]
        for level in ("window", "vote"):
            row += [each.cell(level=level), each.paper(level=level)]
        for metric, theirs in _TABLE_3.items():
            row += [each.cell(metric, "window"), str(theirs[scheme - 1][_MODELS.index(model)])]
        rows.append(row)
    names = ("by window", "by vote", "sensitivity", "specificity", "G-mean", "F-measure")
    header = ["model", "scheme", *headings_beside_paper(names)]
    note = "The paper gives 96.45 as the mean by window under scheme 1, and its entries average 96.15."
    return [Table("AB-CD-E", header, rows, note), _parameters()]


def _parameters() -> Table:
    rows = []
    for index, model in enumerate(_MODELS):
        variables = jax.eval_shape(P1DCNN(3, model).init, jax.random.key(0), np.zeros((1, 512, 1), np.float32))
        sizes = {path: leaf.size for path, leaf in traverse_util.flatten_dict(variables["params"]).items()}
        of_norm = sum(size for path, size in sizes.items() if "norm" in path)
        counts = (sum(sizes.values()), sum(sizes.values()) - of_norm, _PARAMETERS[index // 2])
        rows.append([model, *(f"{count:,}" for count in counts)])
    note = "The paper does not count the scales and offsets of batch norm."
    return Table("Parameters, with three classes", ["model", "ours", "without batch norm", "paper"], rows, note)


def _folds(outcomes: Outcomes) -> list[Shown]:
    outcome = outcomes[""]
    rows = []
    for level, theirs in _TABLE_4.items():
        rows.append([f"ours by {level}", *outcome.by_fold("accuracy", level, len(theirs)), outcome.cell(level=level)])
        rows.append([f"the paper's by {level}", *(f"{value:g}" for value in theirs), number(float(np.mean(theirs)))])
    note = "The paper's folds are not ours. Its votes are all whole percentages, though a fold has 200 segments."
    return [Table("Accuracy", ["fold", *map(str, range(1, 11)), "mean"], rows, note)]


def _confusion(outcomes: Outcomes) -> list[Shown]:
    outcome = outcomes[""]
    classes = ("AB", "CD", "E")
    ours = [[NOT_RUN] * 3] * 3
    if outcome.run and tuple(outcome.run.metrics["classes"]) == classes:
        ours = [
            [number(count / outcome.run.metrics["folds"]) for count in row]
            for row in outcome.scores("window")["confusion"]
        ]
    rows = [[f"true {name}", *mine, *map(str, theirs)] for name, mine, theirs in zip(classes, ours, _TABLE_5)]
    note = "The paper's counts make an accuracy of 94.3, where its Table 4 has 96.1."
    return [
        Table("Windows in a mean fold", ["predicted:", *classes, *(f"paper {each}" for each in classes)], rows, note)
    ]


def _two_classes(published: Mapping[str, tuple[float, ...]], outcomes: Outcomes) -> list[Shown]:
    """Shows Table 6 or 7, whose problems have two classes."""
    columns = _COLUMNS[: len(next(iter(published.values())))]
    header = ["classes", *headings_beside_paper(f"{metric} by {level}" for metric, level in columns)]
    rows = []
    for name, outcome in outcomes.items():
        row = [name]
        for (metric, level), theirs in zip(columns, published[name]):
            row += [outcome.cell(metric, level), f"{theirs:g}"]
        rows.append(row)
    by_fold = []
    for (name, metric, level), folds in _FOLDS.items():
        if name in outcomes:
            by_fold.append([f"{name}: {metric} by {level}", "ours", *outcomes[name].by_fold(metric, level, len(folds))])
            by_fold.append(["", "paper", *(f"{value:g}" for value in folds)])
    each_fold = Table(
        "Single folds", ["fold", "whose", *map(str, range(1, 11))], by_fold, "The paper's folds are not ours."
    )
    return [Table("Means over folds", header, rows), each_fold]


def _groupings(outcomes: Outcomes) -> list[Shown]:
    earlier = {name: f"{values[1]:g}" for name, values in {**_TABLE_6, **_TABLE_7}.items()}
    rows = [[name, each.cell(), each.paper(), earlier.get(name, MISSING)] for name, each in outcomes.items()]
    note = "The paper's Table 8 differs from its Tables 6 and 7 in six of the eight groupings that they share."
    return [Table("Accuracy by vote", ["classes", "ours", "the paper's Table 8", "its Table 6 or 7"], rows, note)]


def _activations(outcome: Outcome) -> list[Shown]:
    assert outcome.run
    fold, detector = next(outcome.tested())
    row = int(np.argmax(fold.test.y == outcome.run.metrics["positive"]))
    layers = detector.activations(fold.test.read(np.array([row])))
    blocks = [name for name in layers if name.startswith("ConvBlock") and "/" not in name]
    title = f"A test window of {fold.test.records[row]}, and each block's output ({outcome.run.metrics['data']})"
    with drawing(picture := Picture(), title, (9, 7), 1 + len(blocks), 1) as (top, *panels):
        top.plot(np.asarray(layers["input"][0]), linewidth=0.8)
        top.set(ylabel="input", xlim=(0, layers["input"].shape[1]))
        for position, (axes, name) in enumerate(zip(panels, blocks), 1):
            axes.figure.colorbar(axes.imshow(np.asarray(layers[name][0]).T, aspect="auto", interpolation="nearest"))
            axes.set(ylabel=f"filter of block {position}", xlabel="step")
    return [picture]
