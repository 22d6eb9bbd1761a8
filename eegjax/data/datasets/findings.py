"""Signs of a fault in a data set: an odd amplitude, a flat channel, an overlap, or one person taken for two."""

import collections
import hashlib
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from eegjax.data.clocks import LOCAL, UTC
from eegjax.data.datasets.subjects import SAME_PERSON
from eegjax.data.recording import Source
from eegjax.data.timeline import CLOCK_SLACK, timelines
from eegjax.data.units import unit_warning
from eegjax.errors import short_list

_PROBE_SECONDS = 2
_PROBES = 3
_PROBES_TO_CONFIRM = 16
_VALUES_READ_WHOLE = 2**16  # One read of this many takes less time than several short ones.
_FLAT_FRACTION = 0.01  # of the recording's amplitude
_ODD_FACTOR = 8.0
_MOST_PAIRS_NAMED = 10
# These words in a header's patient field tell no two people apart.
_SAYS_NOTHING = re.compile(
    r"[xmf\W_0]*|\d\d-[a-z]{3}-\d{4}|anon\w*|unknown|none|n/?a|no_?name|patient|subject|test|\w*=.*", re.IGNORECASE
)


class Measure(NamedTuple):
    """What a few short stretches of a recording show."""

    amplitude: float  # the typical sd of a channel in µV
    flat: tuple[str, ...]  # the channels that are flat wherever they were looked at
    digest: bytes  # a hash of the stretches, which is equal for copies


def measure(source: Source) -> Measure:
    probes = _probes(source, _PROBES)
    sds = np.array([probe.std(axis=0, dtype=float) for probe in probes])
    if (sds.max(axis=0) <= _FLAT_FRACTION * _typical(sds)).any():
        sds = np.array([probe.std(axis=0, dtype=float) for probe in _probes(source, _PROBES_TO_CONFIRM)])
    is_flat = sds.max(axis=0) <= _FLAT_FRACTION * _typical(sds)
    digest = hashlib.sha256(b"".join(probe.tobytes() for probe in probes)).digest()
    return Measure(_typical(sds), tuple(label for label, flat in zip(source.channels, is_flat) if flat), digest)


def about_recordings(records: Sequence[Source], measures: Sequence[Measure], people: Sequence[str] = ()) -> list[str]:
    """Returns a note for each sign of a fault. `people` is what each record's header says about who was recorded."""
    return [
        *_amplitude_notes(records, measures),
        *_flat_notes(records, measures),
        *_clock_notes(records),
        *_subject_notes(records, measures, people),
    ]


def _probes(source: Source, count: int) -> list[np.ndarray]:
    """Reads short stretches that are spread over the longest part of a recording without a gap."""
    first, stop = max(source.stretches(), key=lambda stretch: stretch[1] - stretch[0])
    length = max(round(_PROBE_SECONDS * source.fs), 16)
    if stop - first <= count * length:
        return [np.nan_to_num(source.read(first, stop), posinf=0, neginf=0)]
    starts = ((np.arange(count) + 0.5) / count * (stop - first - length)).astype(int).tolist()
    if (stop - first) * len(source.channels) <= _VALUES_READ_WHOLE:
        signal = source.read(first, stop)
        probes = [signal[start : start + length] for start in starts]
    else:
        probes = [source.read(first + start, first + start + length) for start in starts]
    return [np.nan_to_num(probe, posinf=0, neginf=0) for probe in probes]


def _typical(sds: np.ndarray) -> float:
    return float(np.median(sds[sds > 0])) if sds.any() else 0.0


def _amplitude_notes(records: Sequence[Source], measures: Sequence[Measure]) -> list[str]:
    amplitudes = {record.name: each.amplitude for record, each in zip(records, measures) if each.amplitude}
    unlike_eeg = {name: warning for name, sd in amplitudes.items() if (warning := unit_warning(np.array([sd])))}
    names_by_warning = collections.defaultdict(list)
    for name, warning in unlike_eeg.items():
        names_by_warning[warning.partition(" looks ")[2]].append(name)
    notes = [f"{short_list(names, 20)}: the signal looks {warning}" for warning, names in names_by_warning.items()]

    rest = {name: sd for name, sd in amplitudes.items() if name not in unlike_eeg}
    usual = float(np.exp(np.median(np.log(list(rest.values()))))) if rest else 0.0
    if odd := [f"{name} ({sd:.3g} µV)" for name, sd in rest.items() if not 1 / _ODD_FACTOR < sd / usual < _ODD_FACTOR]:
        notes.append(f"The amplitude is far from the usual {usual:.3g} µV in {short_list(odd, 20)}. Is the unit right?")
    return notes


def _flat_notes(records: Sequence[Source], measures: Sequence[Measure]) -> list[str]:
    flat = [f"{short_list(each.flat)} in {record.name}" for record, each in zip(records, measures) if each.flat]
    more = f"; and channels of {len(flat) - 20} more recordings" if len(flat) > 20 else ""
    return [f"Flat channels: {'; '.join(flat[:20])}{more}."] if flat else []


def _clock_notes(records: Sequence[Source]) -> list[str]:
    overlaps = []
    for timeline in {id(timeline): timeline for timeline in timelines(records).values()}.values():
        latest = timeline[0]
        for placed in timeline[1:]:
            if (seconds := latest.end - placed.start) > CLOCK_SLACK:
                overlaps.append(f"{placed.record.name} ({seconds:g} s before {latest.record.name} ends)")
            latest = max(latest, placed, key=lambda each: each.end)
    notes = [f"These start during another recording of their subject: {short_list(overlaps)}."] if overlaps else []

    clocks = collections.defaultdict(set)
    for record in records:
        if record.subject and record.start is not None:
            clocks[record.subject].add(record.clock)
    if mixed := [subject for subject, own in clocks.items() if {UTC, LOCAL} <= own]:
        notes.append(
            f"Only some starts of {short_list(mixed)} have a UTC offset, so they are not on one clock with the rest."
        )
    return notes


def _subject_notes(records: Sequence[Source], measures: Sequence[Measure], people: Sequence[str]) -> list[str]:
    subjects = list(dict.fromkeys(record.subject for record in records if record.subject))
    notes = []
    if subjects and (unknown := [record.name for record in records if not record.subject]):
        notes.append(f"These have no subject, which a split by subject needs: {short_list(unknown)}.")

    signs = {
        "their names are alike": _with_alike_names(subjects),
        "they are one in the data set's description": (
            pair for pair in SAME_PERSON.items() if set(pair) <= set(subjects)
        ),
        "their headers name the same patient": _sharing(records, map(_identity, people)),
        "they have a recording with the same samples": _sharing(
            records, (each.amplitude and each.digest for each in measures)
        ),
        "one's recordings begin where the other's end": _following_on(records),
    }
    reasons = collections.defaultdict(list)
    for reason, pairs in signs.items():
        for first, second in dict.fromkeys(tuple(sorted(pair)) for pair in pairs):
            reasons[first, second].append(reason)
    for (first, second), own in list(reasons.items())[:_MOST_PAIRS_NAMED]:
        notes.append(
            f"The subjects '{first}' and '{second}' may be one person, since {' and '.join(own)}. "
            "If so, give them one name."
        )
    if len(reasons) > _MOST_PAIRS_NAMED:
        notes.append(f"The same holds for {len(reasons) - _MOST_PAIRS_NAMED} more pairs of subjects.")
    return notes


def _with_alike_names(subjects: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yields the names that differ only in their spelling, or in that one has more words, as "p1" and "P01_2025" do."""

    def words(subject: str) -> list[str]:
        # Müller is also written Muller and Mueller.
        plain = re.sub(r"[\u0300-\u036f]|(?<=[aou])e", "", unicodedata.normalize("NFKD", subject.casefold()))
        parts = re.findall(r"[^\W\d_]+|\d+", plain.removeprefix("sub"))
        return [part.lstrip("0") or "0" for part in parts]

    by_words: dict[tuple[str, ...], str] = {}
    for subject in sorted(subjects, key=lambda subject: len(words(subject))):
        own = words(subject)
        beginnings = (tuple(sorted(own[:count])) for count in range(len(own), 0, -1))
        if other := next((by_words[key] for key in beginnings if key in by_words), None):
            yield other, subject
        by_words.setdefault(tuple(sorted(own)), subject)


def _identity(person: str) -> str:
    """Returns a header's patient code, or else its other words that could tell one person from another."""
    code, *rest = person.casefold().split() or [""]
    is_edf_plus = rest[:1] in (["m"], ["f"], ["x"])
    if is_edf_plus and not _SAYS_NOTHING.fullmatch(code):
        return code
    return person.casefold() if any(not _SAYS_NOTHING.fullmatch(word) for word in (code, *rest)) else ""


def _sharing(records: Sequence[Source], keys: Iterable[object]) -> Iterator[tuple[str, str]]:
    """Yields the subjects whose records have the same key. A key that many subjects have is a placeholder."""
    subjects_by_key: dict[object, dict[str, None]] = collections.defaultdict(dict)
    for record, key in zip(records, keys):
        if key and record.subject:
            subjects_by_key[key][record.subject] = None
    everyone = {record.subject for record in records} - {None}
    for subjects in subjects_by_key.values():
        if len(subjects) == 2 or len(subjects) <= len(everyone) / 2:
            yield from itertools.pairwise(subjects)


def _following_on(records: Sequence[Source]) -> Iterator[tuple[str, str]]:
    """Yields the subjects of whom one's first recording starts in the very second in which the other's last ends."""
    firsts: dict[str, float] = {}
    lasts: dict[str, float] = {}
    for record in records:
        if record.subject and (start := record.start) is not None:
            firsts[record.subject] = min(start, firsts.get(record.subject, np.inf))
            lasts[record.subject] = max(start + record.duration, lasts.get(record.subject, -np.inf))
    ending_at = {round(end): subject for subject, end in lasts.items()}
    for subject, start in firsts.items():
        if ending_at.get(round(start), subject) != subject:
            yield ending_at[round(start)], subject
