"""The function `eegjax.windows`, which cuts a data set into windows and labels them."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from eegjax.components import Component
from eegjax.data.datasets import catalog
from eegjax.data.store import Dataset
from eegjax.data.units import unit_warning
from eegjax.errors import UserError, check_choice, check_number, short_list, warn
from eegjax.tasks import labeling
from eegjax.tasks.classes import choose_classes, positive_class
from eegjax.tasks.folds import Ranges, Windows
from eegjax.tasks.sampling import Sampling, make_task
from eegjax.tasks.windows import Task, WindowSizes

_WINDOWS_FOR_UNIT_CHECK = 64
Classes = str | Mapping[str, Sequence[str]] | None


def windows(
    data: Any,
    length: float,
    stride: float | None = None,
    *,
    labels: str | Callable[..., Any] | None = "seizure",
    label_args: Mapping[str, Any] | None = None,
    classes: Classes = None,
    positive: str | None = None,
    ictal_share: float = 1.0,
    margin: float = 0.0,
    piece: float | None = None,
    test_stride: float | None = None,
    unit: str = "seconds",
    channels: str | Sequence[str] = (),
    fs: float | None = None,
    subjects: Sequence[str] = (),
    background_hours: float | None = None,
    balance: bool = False,
    shuffle_labels: bool = False,
    per_subject: bool = False,
    repeats: int = 1,
    seed: int = 0,
) -> Windows:
    """Cuts recordings into windows. No window spans a gap, and no signal is kept in memory.

    Args:
        data: The path of a store or of a folder of raw files, a list of such paths, an open store, a list of
            `Recording`, or "bonn" for the Bonn data, which is downloaded if need be.
        length: The length of a window.
        stride: The step between training windows. By default it is their length.
        labels: "seizure", "event_types", "preictal", "frames", a label function of your own, or None for no labels.
            With "seizure", data that has one label for each record keeps those labels. With "frames", a window has a
            label for each second.
        label_args: Arguments for the label function, such as {"seconds": 2} for "frames".
        classes: The record labels in each class, as text such as "AB-CD-E" or as a dict from a class to its labels. By
            default each label is a class.
        positive: The class of record labels that sensitivity refers to. By default it is the seizure, or the last.
        ictal_share: The fraction of a window that must lie in seizures for it to be ictal. A window that is neither
            ictal nor free of seizures is left out.
        margin: The seconds around each seizure that give no background windows.
        piece: The length of the test stretches, which do not overlap, and whose windows vote. By default it is that of
            one window.
        test_stride: The step between the windows of a piece. By default it is their length. With labels for each frame
            it is the step between all test windows, which are blended, and by default half their length.
        unit: "seconds" or "samples", for the two lengths and the two strides.
        channels: The channels, or the name of a montage. By default all are used.
        fs: The rate in Hz to resample to.
        subjects: The subjects to use. By default all are used.
        background_hours: The most hours of background to take from each subject.
        balance: Whether to thin all data, including the test data, to classes of equal size.
        shuffle_labels: Whether to permute the labels, as a control that must score at chance.
        per_subject: Whether `balance` and `shuffle_labels` act within each subject.
        repeats: The number of copies of each window.
        seed: The seed of the thinning and the shuffling.

    Returns:
        The windows, for `split` or `fit`.

    Raises:
        UserError: If the data cannot be read, an argument is out of range, or a class has no window.

    Example:
        >>> import eegjax
        >>> night = eegjax.Recording(np.random.default_rng(0).normal(0, 20, (640, 1)), 64, ["C3"], events=[(4, 4)])
        >>> windows([night], length=2).y
        array([0, 0, 1, 1, 0])
    """
    check_choice("unit", unit, ("seconds", "samples"))
    check_number("length", length, above=0)
    optional = {"stride": stride, "piece": piece, "test_stride": test_stride, "fs": fs}
    for name, value in {**optional, "background_hours": background_hours}.items():
        if value is not None:
            check_number(name, value, above=0)
    check_number("ictal_share", ictal_share, above=0, most=1)
    check_number("margin", margin, least=0, most=math.inf)
    check_number("repeats", repeats, least=1, kind=numbers.Integral)
    check_number("seed", seed, least=0, kind=numbers.Integral)
    if labels is None and (balance or shuffle_labels or margin or ictal_share != 1 or background_hours):
        raise UserError("balance, shuffle_labels, margin, ictal_share and background_hours need labels.")

    dataset = catalog.open_data(data, channels=channels, fs=fs, subjects=subjects)
    sizes = WindowSizes.of(dataset.fs, unit, length=length, train_stride=stride, piece=piece, test_stride=test_stride)
    function = _label_function(labels, label_args or {})
    keeps_record_labels = function is not None and function.target is labeling.seizure and not dataset.continuous
    if (classes is not None or positive is not None) and not keeps_record_labels:
        raise UserError("classes and positive apply only to windows that get the label of their record.")
    sampling = Sampling(
        background_hours=background_hours,
        balance=balance,
        shuffle_labels=shuffle_labels,
        repeats=repeats,
        per_subject=per_subject,
    )

    def cut(dataset: Dataset) -> Task:
        labeler, notes = make_labeler(
            dataset, function, sizes, classes=classes, positive=positive, ictal_share=ictal_share, margin=margin
        )
        own_sizes = sizes.in_frames(labeler.frames, overlap_tests=test_stride is None) if labeler.frames else sizes
        task = make_task(dataset, own_sizes, labeler, seed, sampling)
        warnings = _unit_warnings(task) + (_label_warnings(dataset) if keeps_record_labels else [])
        for warning in warnings:
            warn(warning)
        return dataclasses.replace(task, notes=(*dataset.notes, *warnings, *notes, *task.notes), cut_again=cut)

    return all_windows(cut(dataset))


def all_windows(task: Task) -> Windows:
    """Returns all training windows of a task."""
    return Windows(task, Ranges.of(np.arange(len(task.pieces.label))))


def make_labeler(
    dataset: Dataset,
    function: Component | None,
    sizes: WindowSizes,
    *,
    classes: Classes,
    positive: str | None = None,
    ictal_share: float,
    margin: float,
) -> tuple[labeling.Labeler, list[str]]:
    """Returns the labeler that the arguments of `windows` describe, and notes for the user."""
    if function is None:
        return labeling.NO_LABELS, []
    if function.target is not labeling.seizure:
        labeler = labeling.function_labeler(function, dataset, sizes.piece, ictal_share=ictal_share, margin=margin)
        return labeler, labeling.clock_notes(labeler, dataset, sizes.piece)
    if dataset.continuous:
        return labeling.seizure_labeler(ictal_share, margin), []

    is_bonn = dataset.kind == "bonn"
    members, notes = choose_classes(classes, [record.label or "" for record in dataset.records], is_bonn=is_bonn)
    if positive is None:
        index = positive_class(members, is_bonn=is_bonn)
    else:
        check_choice("positive", positive, list(members))
        index = list(members).index(positive)
    return labeling.record_labeler(members, index, ictal_share), notes


def _label_function(labels: Any, arguments: Mapping[str, Any]) -> Component | None:
    if labels is not None and not callable(labels):
        check_choice("labels", labels, list(labeling.BUILT_IN))
        labels = labeling.BUILT_IN[labels]
    function = labels if labels is None or isinstance(labels, Component) else Component.of(labels)
    for name in arguments:
        if function is None or not function.takes(name) or name in labeling.OFFERED:
            raise UserError(f"label_args has '{name}', which is no argument that the label function can be given.")
    return function.with_arguments(**arguments) if function and arguments else function


def _unit_warnings(task: Task) -> list[str]:
    """Warns if a sample of the windows is far too small or too large to be EEG in µV."""
    rows = np.unique(np.linspace(0, len(task.pieces.label) - 1, _WINDOWS_FOR_UNIT_CHECK).astype(int))
    sds = np.concatenate([window.std(axis=1).ravel() for window in task.batches(task.pieces.take(rows), 1)])
    warning = unit_warning(sds)
    return [f"{task.dataset.title}: {warning}"] if warning else []


def _label_warnings(dataset: Dataset) -> list[str]:
    with_both = [record.name for record in dataset.records if record.events]
    if not with_both:
        return []
    return [
        "These recordings have both a label and events, so only windows inside their events are used: "
        f"{short_list(with_both, 3)}. "
        "To classify the rest as background, set labels.function=event_types."
    ]
