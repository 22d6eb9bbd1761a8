"""Measures the models of a `detector` run on their held-out recordings, and calibrates the final one.

python -m benchmarks.detector RUN [--models=FOLDER] [--look_ahead] [--subjects development others] [--write=MODEL.npz]

`--models` names the run's folder from `benchmarks.train_context`, whose models replace its own. `--write` saves the
final model with one curve of false alarms for each number of channels.
"""

import argparse
import collections
import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.detector_cases import CHANNEL_GROUPS, REAL, Case, cases_from, development_subjects, recordings_of
from eegjax.cli.console import show
from eegjax.data.recording import Source
from eegjax.detection.calibration import AlarmCurve
from eegjax.detection.detections import TooShortError, estimate_onsets
from eegjax.detection.detector import Detector
from eegjax.detection.trained_model import TrainedModel
from eegjax.evaluation.alarms import Span, Trace
from eegjax.evaluation.events import EventCounts, count_events, pooled_scores
from eegjax.launch.devices import set_up_jax
from eegjax.reporting.table import Table, number

THRESHOLDS = np.round(1 / (1 + np.exp(-np.arange(-1, 5.1, 0.125))), 4).tolist()
_RATES_A_DAY = (2.5, 5, 10, 20)
_CURVE_DATA = {
    1: "single channels of people asleep, awake and in short clips",
    2: "short clips of people who were awake, cut to 2 channels",
    4: "short clips of people who were awake, cut to 6 channels",
    12: "short clips of people who were awake, with a full montage",
}


class Scan(NamedTuple):
    case: Case
    trace: Trace


def scan_all(models: Sequence[TrainedModel], records: Sequence[Source], *, look_ahead: bool) -> Iterator[Scan]:
    """Runs each fold's model over the recordings that it was tested on."""
    by_name = {record.name: record for record in records}
    random = np.random.default_rng(0)
    for model in models:
        detector = Detector([model])
        detector.look_ahead = look_ahead
        for case in cases_from([by_name[name] for name in model.provenance.tested_on], random):
            with contextlib.suppress(TooShortError):
                found = detector.scan(case.record, case.channels)
                yield Scan(case, Trace(found.times, found.smoothed, found.allowed))


class Scorer:
    """Scores scans under one model's alarm rules."""

    def __init__(self, model: TrainedModel, *, look_ahead: bool):
        detector = Detector([model])
        detector.look_ahead = look_ahead
        self._settings = detector.stream_settings(detector.channels)
        self._window = detector.window / detector.fs
        self._counts: dict[tuple, EventCounts] = {}

    def scores(self, scans: Sequence[Scan], thresholds: dict[int, float]) -> dict[str, Any]:
        return pooled_scores([self._count(scan, thresholds[scan.case.group]) for scan in scans])

    def curve(self, scans: Sequence[Scan], group: int) -> AlarmCurve:
        own = [scan for scan in scans if scan.case.kind == REAL and scan.case.group == group]
        points = [self.scores(own, {group: threshold}) for threshold in THRESHOLDS]
        return AlarmCurve(
            min_channels=group,
            data=_CURVE_DATA[group],
            hours=points[0]["hours"],
            thresholds=THRESHOLDS,
            false_alarms_per_day=[round(point["false_alarms_per_day"], 2) for point in points],
            sensitivity=[round(point["sensitivity"], 1) for point in points],
        )

    def outcomes(self, scan: Scan, threshold: float) -> list[bool]:
        """Says for each seizure whether an alarm overlapped it, or came within a window after it.

        For a recording without seizures, it says whether there was any alarm.
        """
        alarms = [span.event for span in self._spans(scan, threshold)]
        return [
            any(alarm.offset > event.onset and alarm.onset < event.offset + self._window for alarm in alarms)
            for event in scan.case.record.events
        ] or [bool(alarms)]

    def onset_errors(self, scans: Sequence[Scan], thresholds: dict[int, float]) -> np.ndarray:
        """Returns the error in seconds of the alarm and of the estimated onset, for seizures that follow background."""
        settings = self._settings
        errors = []
        for scan in scans:
            threshold = thresholds[scan.case.group]
            spans = self._spans(scan, threshold)
            onsets = estimate_onsets(scan.trace, spans, threshold=threshold, hop=settings.interval, window=settings.lag)
            for event in scan.case.record.events[:1]:
                during = [index for index, span in enumerate(spans) if event.onset < span.event.offset]
                if event.onset > 30 and during and spans[during[0]].event.onset < event.offset + self._window:
                    errors.append((spans[during[0]].event.onset - event.onset, onsets[during[0]] - event.onset))
        return np.reshape(errors, (-1, 2))

    def _spans(self, scan: Scan, threshold: float) -> list[Span]:
        rules = self._settings.alarm._replace(threshold=threshold)
        return scan.trace.spans(scan.case.record, rules, self._settings.interval)

    def _count(self, scan: Scan, threshold: float) -> EventCounts:
        record = scan.case.record
        found = tuple(span.event for span in self._spans(scan, threshold))
        # Most thresholds give a recording the same events, and counting is slow.
        key = (record.name, found)
        if key not in self._counts:
            self._counts[key] = count_events(
                record.subject or "", record.events, found, record.duration, gaps=record.gaps
            )
        return self._counts[key]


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


def _curves_table(curves: Sequence[AlarmCurve]) -> Table:
    def cell(curve: AlarmCurve, rate: float) -> str:
        index = curve.index_for(rate)
        is_kept = curve.false_alarms_per_day[index] <= rate
        return f"{number(curve.sensitivity[index])} at {curve.thresholds[index]:.3f}" if is_kept else "none"

    rows = [[f"from {curve.min_channels}", *(cell(curve, rate) for rate in _RATES_A_DAY)] for curve in curves]
    return Table("Seizures found, %, by false alarms a day", ["channels", *map(str, _RATES_A_DAY)], rows)


def _alarms_table(scorer: Scorer, scans: Sequence[Scan], thresholds: dict[int, float]) -> Table:
    groups: dict[str, list[bool]] = collections.defaultdict(list)
    for scan in scans:
        case = scan.case
        outcomes = scorer.outcomes(scan, thresholds[case.group])
        if case.kind != REAL:
            groups[case.kind] += outcomes
        elif case.is_whole:
            for event, is_found in zip(case.record.events, outcomes):
                groups["seizure under 20 s" if event.duration < 20 else "seizure of 20 s or more"].append(is_found)
    rows = [[name, f"{sum(groups[name])} of {len(groups[name])}"] for name in sorted(groups)]
    return Table("By length of the seizure, and in artificial recordings", ["", "with an alarm"], rows)


def report(scorer: Scorer, scans: Sequence[Scan], thresholds: dict[int, float]) -> None:
    show(_curves_table([scorer.curve(scans, group) for group in CHANNEL_GROUPS]))
    real = [scan for scan in scans if scan.case.kind == REAL]
    by_group = {
        f"from {group}, at {thresholds[group]:.3f}": scorer.scores(
            [scan for scan in real if scan.case.group == group], thresholds
        )
        for group in CHANNEL_GROUPS
    }
    show(_scores_table("By number of channels, with random subsets", "channels", by_group))

    whole = [scan for scan in real if scan.case.is_whole]
    by_kind = collections.defaultdict(list)
    for scan in whole:
        by_kind[_kind_of(scan.case.record)].append(scan)
    by_source = {kind: scorer.scores(by_kind[kind], thresholds) for kind in sorted(by_kind)}
    show(_scores_table("With all recorded channels", "source", {**by_source, "all": scorer.scores(whole, thresholds)}))
    show(_alarms_table(scorer, scans, thresholds))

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
    parser.add_argument("--models", type=Path, metavar="FOLDER")
    parser.add_argument("--look_ahead", action="store_true")
    parser.add_argument("--thresholds", help="the threshold for each group of channels, as A,B,C,D")
    parser.add_argument("--subjects", nargs="+", choices=("all", "development", "others"), default=["all"])
    parser.add_argument("--write", type=Path, metavar="MODEL.npz", help="save the calibrated final model here")
    arguments = parser.parse_args()
    set_up_jax()

    models = [TrainedModel.load(path) for path in sorted((arguments.models or arguments.run / "models").glob("*.npz"))]
    final = [model for model in models if not model.provenance.tested_on]
    if arguments.write and not final:
        parser.error("There is no final model to write.")
    scorer = Scorer(models[0], look_ahead=arguments.look_ahead)
    scans = list(scan_all(models, recordings_of(arguments.run), look_ahead=arguments.look_ahead))
    values = map(float, arguments.thresholds.split(",")) if arguments.thresholds else [models[-1].alarm.threshold] * 4
    thresholds = dict(zip(CHANNEL_GROUPS, values, strict=True))

    everyone = {str(scan.case.record.subject) for scan in scans}
    subjects = {"all": everyone, "development": development_subjects(), "others": everyone - development_subjects()}
    for name in arguments.subjects:
        print(f"\nSubjects: {name}")
        report(scorer, [scan for scan in scans if scan.case.record.subject in subjects[name]], thresholds)
    if arguments.write:
        curves = tuple(scorer.curve(scans, group)._replace(default_threshold=thresholds[group]) for group in thresholds)
        changes: dict[str, Any] = {"look_ahead_curves": curves}
        if not arguments.look_ahead:
            changes = {"curves": curves, "threshold": thresholds[max(CHANNEL_GROUPS)]}
        dataclasses.replace(final[0], alarm=dataclasses.replace(final[0].alarm, **changes)).save(arguments.write)


if __name__ == "__main__":
    main()
