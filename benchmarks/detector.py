"""Measures a `detector` run by number of channels and by seizure length, and calibrates its final model.

python -m benchmarks.detector RUN [--subjects=A,B] [--write=MODEL.npz]

Each fold's model is run again on the recordings that it was tested on: with all their channels, and with random
subsets of them. `--write` saves the run's final model with one curve of false alarms for each number of channels.
"""

import argparse
import collections
import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegjax.cli.console import show
from eegjax.data.events import Event
from eegjax.data.recording import Recording, Source
from eegjax.detection.calibration import AlarmCurve
from eegjax.detection.detections import TooShortError, estimate_onsets
from eegjax.detection.detector import Detector
from eegjax.detection.trained_model import TrainedModel
from eegjax.evaluation.alarms import AlarmRules, Trace
from eegjax.evaluation.events import EventCounts, count_events, pooled_scores
from eegjax.launch.devices import set_up_jax
from eegjax.progress import SILENT
from eegjax.reporting.table import Table, number
from eegjax.run_folder import RunFolder
from eegjax.runs.config_folds import load_data
from eegjax.sweeps.cluster import stored_config

THRESHOLDS = np.round(1 / (1 + np.exp(-np.arange(-1, 5.1, 0.125))), 4).tolist()
# Each group of channel counts begins at its key, and recordings are cut down to the value to measure it.
CHANNEL_GROUPS = {1: 1, 2: 2, 4: 6, 12: 18}
SHORT_SECONDS = (6, 8, 10, 14)
_CONTEXT_SECONDS = 15


class Scan(NamedTuple):
    """One held-out recording, scanned with some of its channels."""

    record: Source
    group: int  # a key of CHANNEL_GROUPS
    is_whole: bool  # whether it has all the channels that were recorded
    trace: Trace
    seizure_seconds: int | None = None  # set if the recording was put together around a shortened seizure


def recordings_of(run: Path) -> list[Source]:
    return [_without_flat_channels(record) for record in load_data(stored_config(run), SILENT).records]


def scan_run(folder: RunFolder) -> list[Scan]:
    """Runs each fold's model over its test recordings."""
    records = {record.name: record for record in load_data(stored_config(folder.path), SILENT).records}
    random = np.random.default_rng(0)
    scans = []
    for name in folder.metrics()["models"]:
        model = TrainedModel.load(folder.model_path(name))
        detector = Detector([model])
        tested = [_without_flat_channels(records[record]) for record in model.provenance.tested_on]
        for record in tested:
            sizes = {min(size, len(record.channels)) for size in CHANNEL_GROUPS.values()}
            for size in sorted(sizes):
                channels = sorted(random.choice(record.channels, size, replace=False).tolist())
                scans += _scan(detector, record, channels)
        for seconds, record in _shortened_seizures(tested):
            scans += [scan._replace(seizure_seconds=seconds) for scan in _scan(detector, record, record.channels)]
    return scans


def _without_flat_channels(record: Source) -> Source:
    """Drops the channels that were filled with zeros because the record's source lacks them."""
    varies = np.ptp(record.read(0, min(record.samples, round(60 * record.fs))), axis=0) > 0
    return record.converted([channel for channel, keep in zip(record.channels, varies) if keep])


def _scan(detector: Detector, record: Source, channels: Sequence[str]) -> list[Scan]:
    try:
        found = detector.scan(record, channels)
    except TooShortError:
        return []
    group = max(first for first in CHANNEL_GROUPS if first <= len(channels))
    trace = Trace(found.times, found.smoothed, found.allowed)
    return [Scan(record, group, len(channels) == len(record.channels), trace)]


def _shortened_seizures(records: Sequence[Source]) -> Iterator[tuple[int, Source]]:
    """Yields a few seconds from the middle of each seizure, set between two stretches of its subject's background."""
    backgrounds = {}
    for record in records:
        context = round(_CONTEXT_SECONDS * record.fs)
        last_offset = max((event.offset for event in record.events), default=0)
        if record.duration - last_offset >= 2 * _CONTEXT_SECONDS:
            backgrounds[record.subject, record.channels] = record.read(record.samples - 2 * context, record.samples)
    for record in records:
        background = backgrounds.get((record.subject, record.channels))
        if background is None or len(record.channels) < max(CHANNEL_GROUPS):
            continue
        before, after = np.split(background, 2)
        for event in record.events:
            for seconds in (length for length in SHORT_SECONDS if length <= event.duration):
                start = round((event.onset + (event.duration - seconds) / 2) * record.fs)
                seizure = record.read(start, start + round(seconds * record.fs))
                # Each part is moved to where the previous one ended, so that the joins make no step.
                seizure = seizure - seizure[0] + before[-1]
                signal = np.concatenate([before, seizure, after - after[0] + seizure[-1]])
                events = [Event(_CONTEXT_SECONDS, seconds)]
                yield seconds, Source.of(Recording(signal, record.fs, record.channels, events, subject=record.subject))


class Scorer:
    """Scores scans under one model's alarm rules."""

    def __init__(self, model: TrainedModel):
        self._alarm = model.alarm
        self._hop = model.alarm.hop / model.network.pipeline.fs
        self._window = model.network.pipeline.length / model.network.pipeline.fs

    def scores(self, scans: Sequence[Scan], thresholds: dict[int, float]) -> dict[str, Any]:
        return pooled_scores([self._count(scan, thresholds[scan.group]) for scan in scans])

    def curve(self, scans: Sequence[Scan], group: int, data: str) -> AlarmCurve:
        own = [scan for scan in scans if scan.group == group]
        points = [self.scores(own, {group: threshold}) for threshold in THRESHOLDS]
        return AlarmCurve(
            min_channels=group,
            data=data,
            hours=points[0]["hours"],
            thresholds=THRESHOLDS,
            false_alarms_per_day=[round(point["false_alarms_per_day"], 2) for point in points],
            sensitivity=[round(point["sensitivity"], 1) for point in points],
        )

    def found_by_length(self, scans: Sequence[Scan], thresholds: dict[int, float]) -> list[tuple[float, bool]]:
        """Returns each marked seizure's length, and whether an alarm overlapped it or came within a window after it."""
        found = []
        for scan in scans:
            alarms = [span.event for span in self._spans(scan, thresholds[scan.group])]
            for event in scan.record.events:
                is_found = any(
                    alarm.offset > event.onset and alarm.onset < event.offset + self._window for alarm in alarms
                )
                found.append((event.duration, is_found))
        return found

    def onset_errors(self, scans: Sequence[Scan], thresholds: dict[int, float]) -> np.ndarray:
        """Returns the error in seconds of the alarm and of the estimated onset, for seizures that follow background."""
        errors = []
        for scan in scans:
            threshold = thresholds[scan.group]
            spans = self._spans(scan, threshold)
            onsets = estimate_onsets(scan.trace, spans, threshold=threshold, hop=self._hop, window=self._window)
            for event in scan.record.events[:1]:
                during = [index for index, span in enumerate(spans) if event.onset < span.event.offset]
                if event.onset > 30 and during and spans[during[0]].event.onset < event.offset + self._window:
                    errors.append((spans[during[0]].event.onset - event.onset, onsets[during[0]] - event.onset))
        return np.reshape(errors, (-1, 2))

    def _spans(self, scan: Scan, threshold: float) -> list[Any]:
        alarm = self._alarm
        rules = AlarmRules(threshold, alarm.hysteresis, alarm.least_duration, alarm.merge)
        return scan.trace.spans(scan.record, rules, self._hop)

    def _count(self, scan: Scan, threshold: float) -> EventCounts:
        record = scan.record
        found = [span.event for span in self._spans(scan, threshold)]
        return count_events(record.subject or "", record.events, found, record.duration, gaps=record.gaps)


def _scores_table(title: str, heading: str, rows: dict[str, dict[str, Any]]) -> Table:
    def cells(scores: dict[str, Any]) -> list[str]:
        return [
            f"{scores['detected']} of {scores['seizures']}",
            f"{scores['false_alarms']} in {scores['hours']:.1f} h",
            number(scores["false_alarms_per_day"]),
            number(scores["background_in_alarm"], 2),
        ]

    header = [heading, "seizures found", "false alarms", "a day", "in alarm, %"]
    return Table(title, header, [[name, *cells(scores)] for name, scores in rows.items()])


def _kind_of(record: Source) -> str:
    """Returns the record's source, with light and REM sleep set apart from deep sleep."""
    stages = [stage for stage in ("deep", "light", "rem") if f"_{stage}" in record.name]
    return f"{record.source}, {stages[0]}" if stages else record.source


def report(scorer: Scorer, scans: Sequence[Scan], thresholds: dict[int, float]) -> None:
    real = [scan for scan in scans if scan.seizure_seconds is None]
    whole = [scan for scan in real if scan.is_whole]
    by_group = {
        f"from {group}, at {thresholds[group]:.3f}": scorer.scores(
            [scan for scan in real if scan.group == group], thresholds
        )
        for group in CHANNEL_GROUPS
    }
    show(_scores_table("By number of channels, with random subsets", "channels", by_group))
    by_kind = collections.defaultdict(list)
    for scan in whole:
        by_kind[_kind_of(scan.record)].append(scan)
    by_source = {kind: scorer.scores(by_kind[kind], thresholds) for kind in sorted(by_kind)}
    show(_scores_table("With all recorded channels", "source", {**by_source, "all": scorer.scores(whole, thresholds)}))

    lengths = scorer.found_by_length(whole, thresholds)
    groups = {
        f"{low} to {high} s": [found for length, found in lengths if low <= length < high]
        for low, high in ((0, 20), (20, 40), (40, 80), (80, 1000))
    }
    for seconds in SHORT_SECONDS:
        shortened = [scan for scan in scans if scan.seizure_seconds == seconds]
        groups[f"cut to {seconds} s"] = [found for _, found in scorer.found_by_length(shortened, thresholds)]
    show(
        Table(
            "By length of the seizure",
            ["length", "found"],
            [[name, f"{sum(found)} of {len(found)}"] for name, found in groups.items()],
        )
    )

    errors = scorer.onset_errors(whole, thresholds)
    rows = [
        [name, number(float(np.median(column))), number(float(np.median(np.abs(column))))]
        for name, column in zip(("alarm", "estimated onset"), errors.T)
        if len(column)
    ]
    show(Table(f"Seconds after the marked onset, in {len(errors)} seizures", ["", "median", "median absolute"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="a finished run of the detector config")
    parser.add_argument("--thresholds", help="the threshold for each group of channels, as A,B,C,D")
    parser.add_argument("--subjects", help="report only these subjects, as A,B")
    parser.add_argument("--write", type=Path, metavar="MODEL.npz", help="save the calibrated final model here")
    arguments = parser.parse_args()
    set_up_jax()

    folder = RunFolder(arguments.run)
    model = TrainedModel.load(folder.model_path(folder.metrics()["models"][-1]))
    scorer = Scorer(model)
    scans = scan_run(folder)
    values = map(float, arguments.thresholds.split(",")) if arguments.thresholds else [model.alarm.threshold] * 4
    thresholds = dict(zip(CHANNEL_GROUPS, values, strict=True))
    subjects = arguments.subjects.split(",") if arguments.subjects else None
    report(scorer, [scan for scan in scans if subjects is None or scan.record.subject in subjects], thresholds)
    if arguments.write:
        real = [scan for scan in scans if scan.seizure_seconds is None]
        descriptions = {
            1: "single channels of people asleep, awake and in short clips",
            **{
                group: f"short clips of people who were awake, cut to {size} channels"
                for group, size in CHANNEL_GROUPS.items()
                if 1 < size < 18
            },
            12: "short clips of people who were awake, with a full montage",
        }
        curves = [
            scorer.curve(real, group, descriptions[group])._replace(default_threshold=thresholds[group])
            for group in CHANNEL_GROUPS
        ]
        alarm = dataclasses.replace(model.alarm, threshold=thresholds[max(CHANNEL_GROUPS)], curves=tuple(curves))
        dataclasses.replace(model, alarm=alarm).save(arguments.write)


if __name__ == "__main__":
    main()
