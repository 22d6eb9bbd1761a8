"""The rules that give each window its class. The config key `labels.function` chooses one, or names the user's own."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from eegjax.components import Component
from eegjax.data.labels.vocabulary import names_seizure
from eegjax.data.recording import Source
from eegjax.data.store import Dataset
from eegjax.errors import UserError, check_number, count_of, short_list, warn
from eegjax.tasks.forecasting import Forecast, preictal
from eegjax.tasks.intervals import largest_overlap, total_overlap, touches

UNLABELLED = -1
BACKGROUND = "background"
SEIZURE = "seizure"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Labeler:
    """The classes of a task, and the function that assigns them. A task without labels has no classes."""

    classes: tuple[str, ...]
    positive: int  # the class that sensitivity and precision refer to
    # Maps a record, window starts and a window length, in samples, to class indices or UNLABELLED.
    label: Callable[[Source, np.ndarray, int], np.ndarray]
    marks_seizures: bool = False  # whether class 0 is background and every other class lies inside a seizure
    forecast: Forecast | None = None  # set if the positive class is the time before a seizure
    frames: int = 0  # If a window has this many labels, `label` is asked about frames and not about windows.

    @property
    def has_background(self) -> bool:
        """Whether class 0 is the plentiful time in which nothing happens."""
        return self.classes[:1] in ((BACKGROUND,), ("interictal",))

    @property
    def alarm_classes(self) -> tuple[int, ...]:
        """The classes whose summed probability raises a detector's alarm."""
        return tuple(range(1, len(self.classes))) if self.marks_seizures else (self.positive,)


NO_LABELS = Labeler(classes=(), positive=0, label=lambda record, starts, length: np.zeros(len(starts), int))


def seizure(
    record: Source, starts: np.ndarray, length: float, ictal_share: float = 1.0, margin: float = 0.0
) -> np.ndarray:
    """Labels windows as "seizure" or "background". Data with one label for each record keeps those labels."""
    labels = label_seizures(record, record.sample_at(starts), round(length * record.fs), ictal_share, margin)
    return np.array([BACKGROUND, SEIZURE, None])[labels]


def event_types(
    record: Source, starts: np.ndarray, length: float, ictal_share: float = 1.0, margin: float = 0.0
) -> np.ndarray:
    """Labels each ictal window with the type of the seizure that fills most of it, and others as "background"."""
    names = seizure(record, starts, length, ictal_share, margin)
    ictal = np.flatnonzero(names == SEIZURE)
    if len(ictal):
        types = np.array([event.label or record.label or SEIZURE for event in record.events], object)
        names[ictal] = types[main_seizure(record, record.sample_at(starts[ictal]), round(length * record.fs))]
    return names


def frames(
    record: Source,
    starts: np.ndarray,
    length: float,
    seconds: float = 1.0,
    ictal_share: float = 1.0,
    margin: float = 0.0,
) -> np.ndarray:
    """Labels each frame of `seconds` in each window as "seizure" or "background"."""
    check_number("labels.seconds", seconds, least=1 / record.fs)
    count = max(1, round(length / seconds))
    if abs(length - count * seconds) * record.fs > count / 2 + 1e-6:
        raise UserError(f"A window of {length:g} s holds no whole number of frames of {seconds:g} s (labels.seconds).")
    frame_starts = np.asarray(starts)[:, None] + np.arange(count) * length / count
    return seizure(record, frame_starts.ravel(), length / count, ictal_share, margin).reshape(-1, count)


BUILT_IN = {"seizure": seizure, "event_types": event_types, "preictal": preictal, "frames": frames}
# A label function gets these values if it has parameters of these names.
OFFERED = ("ictal_share", "margin", "records")


def label_seizures(record: Source, starts: np.ndarray, length: int, ictal_share: float, margin: float) -> np.ndarray:
    """Labels windows whose starts and length are given in samples.

    A window gets 1 if at least the fraction `ictal_share` of it lies in seizures, and 0 if no seizure is within
    `margin` seconds of it. Any other window is `UNLABELLED`.
    """
    onsets, offsets = seizures_in_samples(record)
    overlap = total_overlap(starts, length, onsets, offsets)
    is_ictal = overlap >= ictal_share * length
    reach = margin * record.fs
    is_near_seizure = touches(starts, length, onsets - reach, offsets + reach) if reach else overlap > 0
    return np.where(is_ictal, 1, np.where(is_near_seizure, UNLABELLED, 0))


def main_seizure(record: Source, starts: np.ndarray, length: int) -> np.ndarray:
    """Returns, for each window, the index of the record's seizure that overlaps it most."""
    return largest_overlap(starts, length, *seizures_in_samples(record))


def seizures_in_samples(record: Source) -> tuple[np.ndarray, np.ndarray]:
    """Returns the onsets and the offsets of a record's seizures, in samples."""
    onsets = record.sample_at([event.onset for event in record.events])
    offsets = record.sample_at([event.offset for event in record.events])
    return onsets, offsets


def seizure_labeler(ictal_share: float = 1.0, margin: float = 0.0) -> Labeler:
    """Returns the default labeler of continuous recordings."""
    label = functools.partial(label_seizures, ictal_share=ictal_share, margin=margin)
    return Labeler(classes=(BACKGROUND, SEIZURE), positive=1, label=label, marks_seizures=True)


def record_labeler(classes: Mapping[str, Sequence[str]], positive: int, ictal_share: float = 1.0) -> Labeler:
    """Returns the default labeler of data with one label for each record.

    Args:
        classes: The record labels that make up each class, by the name of the class.
        positive: The index of the positive class.
        ictal_share: In a record that also has seizures, the label is taken to describe those. A window gets it only if
            this fraction of the window lies in one. With 0, every window gets it.
    """
    class_of = {label: index for index, labels in enumerate(classes.values()) for label in labels}

    def label(record: Source, starts: np.ndarray, length: int) -> np.ndarray:
        labels = np.full(len(starts), class_of.get(record.label or "", UNLABELLED))
        if record.events:
            labels[label_seizures(record, starts, length, ictal_share, margin=0) != 1] = UNLABELLED
        return labels

    return Labeler(classes=tuple(classes), positive=positive, label=label)


def function_labeler(
    function: Component, dataset: Dataset, length: int, *, ictal_share: float, margin: float
) -> Labeler:
    """Returns a labeler that calls a label function.

    The classes are the names that it gives to pieces of `length`, or to their frames.
    """
    records = dataset.records
    call = functools.partial(_call, function, ictal_share=ictal_share, margin=margin, records=records)
    longest = max(records, key=lambda record: record.samples)
    tried = window_starts(longest, length, stride=length)
    _, *frame_axis = call(longest, tried if len(tried) else np.zeros(1, int), length).shape
    num_frames = frame_axis[0] if frame_axis else 0
    if function.target is frames:
        if not dataset.continuous:
            raise UserError(f"Labels for each frame need seizure times, and {dataset.title} has one label a record.")
        return dataclasses.replace(seizure_labeler(ictal_share, margin), frames=num_frames)

    call = functools.partial(call, frame_axis=tuple(frame_axis))
    frame = max(1, round(length / (num_frames or 1)))
    names_of = _names_of_frames(call, num_frames, frame) if num_frames else call
    found: set[str | None] = set()
    for record in dataset.records:
        found.update(names_of(record, window_starts(record, frame, stride=frame), frame))
    marks_seizures = function.target is event_types and BACKGROUND in found
    if function.target is event_types:
        # A short seizure may lie across the edges of the pieces, and still needs its class.
        for record in dataset.records:
            onsets = record.sample_at([event.onset for event in record.events])
            found.update(names_of(record, onsets[onsets + length <= record.samples], length))
    classes = order_classes([name for name in found if name is not None])
    if len({name.casefold() for name in classes}) < len(classes):
        warn(f"Some classes differ only in case, and are taken as different classes: {short_list(classes, 20)}.")
    has_seizures = any(record.events for record in dataset.records)
    if len(classes) < (2 if has_seizures or function.target not in BUILT_IN.values() else 1):
        given = f"only '{classes[0]}'" if classes else "no class"
        raise UserError(
            f"{function.label} gives {given} on {dataset.title}, and a classifier needs two. "
            "Check the events and the arguments under labels."
        )
    class_of: dict[str | None, int] = {name: index for index, name in enumerate(classes)}

    def label(record: Source, starts: np.ndarray, length: int) -> np.ndarray:
        return np.array([class_of.get(name, UNLABELLED) for name in names_of(record, starts, length)], int)

    return Labeler(
        classes=classes,
        positive=len(classes) - 1,
        label=label,
        marks_seizures=marks_seizures or (num_frames > 0 and classes == (BACKGROUND, SEIZURE)),
        forecast=Forecast(records=records, **function.arguments) if function.target is preictal else None,
        frames=num_frames,
    )


def clock_notes(labeler: Labeler, dataset: Dataset, length: int) -> list[str]:
    """Counts the windows of `length` samples that a forecast leaves out because a subject's clock is in doubt."""
    if labeler.forecast is None:
        return []
    counts = {}
    for record in dataset.records:
        starts = window_starts(record, length, stride=length) / record.fs
        if count := int(labeler.forecast.is_in_doubt(record, starts, length / record.fs).sum()):
            counts[record.name] = count
    if not counts:
        return []
    note = (
        "Left out, since recordings overlap and their labels depend on which start is wrong: "
        f"{count_of(sum(counts.values()), 'window')} of {short_list(counts)}."
    )
    warn(note)
    return [note]


def order_classes(names: Sequence[str]) -> tuple[str, ...]:
    """Sorts class names so that the background comes first, and the positive class last.

    The positive class is one that names a seizure. If none does, it is the highest number or the last in the alphabet.
    """

    def rank(name: str) -> tuple[bool, bool, float, str]:
        is_number = name.removeprefix("-").replace(".", "", 1).isdecimal()
        return name not in (BACKGROUND, "interictal"), names_seizure(name), float(name) if is_number else 0.0, name

    return tuple(sorted(names, key=rank))


def window_starts(record: Source, length: int, stride: int) -> np.ndarray:
    """Returns the first sample of each window on a regular grid. No window spans a gap in the record."""
    return np.concatenate([np.arange(start, stop - length + 1, stride) for start, stop in record.stretches()])


def _names_of_frames(call: Callable[..., np.ndarray], num_frames: int, frame: int) -> Callable[..., np.ndarray]:
    """Turns a function that labels the frames of windows into one that labels single frames of `frame` samples."""
    window = num_frames * frame

    def names_of(record: Source, starts: np.ndarray, length: int) -> np.ndarray:
        names = np.full(len(starts), None, object)
        centres = starts + length // 2
        for first, stop in record.stretches():
            stop -= (stop - first) % frame
            # The last window is moved back, so that only a stretch shorter than a window has one that passes its end.
            windows = np.minimum(np.arange(first, stop, window), max(first, stop - window))
            rows = np.flatnonzero((centres >= first) & (centres < stop))
            own = (centres[rows] - first) // window
            names[rows] = call(record, windows, window)[own, (centres[rows] - windows[own]) // frame]
        return names

    return names_of


def _call(
    function: Component,
    record: Source,
    starts: np.ndarray,
    length: int,
    *,
    frame_axis: tuple[int, ...] | None = None,
    **offered: object,
) -> np.ndarray:
    """Calls a label function with times in seconds, and checks that it returns names `(window, *frame_axis)`."""
    if not len(starts):
        return np.zeros((0, *(frame_axis or ())), object)
    contract = "map (record, starts, length) to a class name or None for each window, or for each of its frames"
    with function.expected_to(contract):
        returned = function(record, starts / record.fs, length / record.fs, **offered)
    if isinstance(returned, str | Mapping) or not np.iterable(returned):
        raise UserError(f"{function.label} must {contract}, but it returned {returned!r} for {record.name}.")
    items = returned.tolist() if hasattr(returned, "tolist") else list(returned)
    names = np.array([item.tolist() if hasattr(item, "tolist") else item for item in items], object)
    if len(names) != len(starts):
        raise UserError(
            f"{function.label} returned {len(names)} labels for the {len(starts)} windows of {record.name}."
        )
    if names.ndim > 2 or not names.size or frame_axis not in (None, names.shape[1:]):
        raise UserError(
            f"{function.label} must {contract}, with as many frames in every window, but it returned the shape "
            f"{names.shape} for {record.name}."
        )
    for name in names.flat:
        if not isinstance(name, str | int | np.integer | np.bool_ | None) or name == "":
            raise UserError(f"{function.label} must {contract}, but it gave {name!r:.60} to a window of {record.name}.")
    return np.array([None if name is None else str(name) for name in names.flat], object).reshape(names.shape)
