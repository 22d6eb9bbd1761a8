"""Labelling data with the classes of a model or of a file of predictions."""

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np
from ml_collections import ConfigDict

from eegjax.components import Component
from eegjax.data.store import Dataset
from eegjax.errors import UserError, check_choice, short_list
from eegjax.runs.config_components import load_label_function
from eegjax.runs.sources.request import Request
from eegjax.tasks import labeling
from eegjax.tasks.classes import parse_classes
from eegjax.tasks.cutting import make_labeler
from eegjax.tasks.windows import WindowSizes


def labeler_for(
    classes: Sequence[str],
    positive: int,
    dataset: Dataset,
    sizes: WindowSizes,
    request: Request,
    config: ConfigDict | None,
) -> tuple[labeling.Labeler, list[str]]:
    """Returns a labeler whose classes are `classes`, and notes. `config` is that of the source's run, if it has one."""
    function = _label_function(classes, dataset, request, config)
    keeps_record_labels = function.target is labeling.seizure and not dataset.continuous
    if request.classes and not keeps_record_labels:
        raise UserError("classes applies only to data that has one label for each record.")
    grouping = request.classes
    if keeps_record_labels and not grouping:
        with contextlib.suppress(UserError):
            grouping = parse_classes("-".join(classes), sorted({record.label or "" for record in dataset.records}))
    shares = (
        {"ictal_share": config.data.ictal_share, "margin": config.data.margin}
        if config
        else {"ictal_share": 1.0, "margin": 0.0}
    )
    own, notes = make_labeler(dataset, function, sizes, classes=grouping, **shares)

    if set(own.classes) <= set(classes):
        indices = [classes.index(name) for name in own.classes]
    elif len(own.classes) == len(classes) and (
        request.classes or (function.target is labeling.seizure and dataset.continuous)
    ):
        indices = list(range(len(classes)))
        if len(classes) == 2 and own.positive != positive:
            indices.reverse()
        pairs = [f"'{classes[index]}' stands for '{name}'" for name, index in zip(own.classes, indices)]
        notes = [*notes, f"The classes are matched by their order: {', '.join(pairs)}."]
    else:
        remedy = (
            "Give `labels`." if dataset.continuous else "Say which labels make each class with --classes, as in ABCD-E."
        )
        raise UserError(
            f"The classes are {short_list(classes)}, but {dataset.title} has {short_list(own.classes)}. {remedy}"
        )
    new_labels = np.array([*indices, labeling.UNLABELLED])
    labeler = dataclasses.replace(
        own,
        classes=tuple(classes),
        positive=positive,
        label=lambda record, starts, length: new_labels[own.label(record, starts, length)],
        marks_seizures=own.marks_seizures and indices[0] == 0,
    )
    return labeler, notes


def _label_function(classes: Sequence[str], dataset: Dataset, request: Request, config: ConfigDict | None) -> Component:
    if callable(request.labels):
        return Component.of(request.labels)
    if request.labels:
        check_choice("labels", request.labels, list(labeling.BUILT_IN))
        return Component.of(labeling.BUILT_IN[request.labels])
    if config and (function := load_label_function(config)):
        return function
    if "preictal" in classes:
        raise UserError(
            "A forecast is labelled by its horizon, which only its run knows. Give the run folder, or `labels`."
        )
    types = {event.label for record in dataset.records for event in record.events} - {labeling.SEIZURE}
    return Component.of(labeling.event_types if types & set(classes) else labeling.seizure)
