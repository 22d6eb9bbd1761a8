"""Proposing a folder's manifest from what its files state, and from the rules about wording."""

import collections
import dataclasses
import itertools
from collections.abc import Mapping, Sequence

from eegjax.data import clocks
from eegjax.data.channel_types import Channel
from eegjax.data.channels import choose_channels, find_derivations
from eegjax.data.datasets.raw_folder import RawFolder
from eegjax.data.datasets.subjects import find_subjects
from eegjax.data.events import END_SLACK
from eegjax.data.formats.mne_formats import MissingExtraError
from eegjax.data.formats.signal_files import BrokenLinkError, OpenedFile
from eegjax.data.labels import siena_lists
from eegjax.data.labels.marks import SAME_SEIZURE_SECONDS, Labels
from eegjax.data.labels.row_paths import match_rows
from eegjax.data.labels.tables import LabelTable, Row, labels_from
from eegjax.data.labels.vocabulary import Vocabulary, normalize
from eegjax.data.manifest import NO, UNDECIDED, YES, ChannelRow, Manifest, RecordingRow, SeizureRow
from eegjax.data.readers import own_labels, with_overruled_seizures
from eegjax.data.recording import Source
from eegjax.data.timeline import CLOCK_SLACK, Placed, lies_within, neighbours, part_in, timelines
from eegjax.errors import UserError, count_of, short_list, warn

_MAX_SECONDS_BETWEEN_FILES = 60.0  # A recorder may take this long to begin its next file.
_Files = Mapping[str, OpenedFile]


def propose(
    raw: RawFolder,
    vocabulary: Vocabulary,
    table: LabelTable | None = None,
    *,
    other_names: Sequence[str] = (),
    channels_given: bool = False,
) -> Manifest:
    """Returns the manifest of a folder. A row is undecided where the files leave it in doubt.

    Args:
        raw: The folder.
        vocabulary: The interpreter of texts.
        table: The folder's label table. A file that it does not list has its own labels.
        other_names: Further recordings that the table may list, and that are not read.
        channels_given: Whether the user has chosen the channels, so that the files need have none in common.
    """
    files, unreadable, notes = _open_all(raw)
    rows, seizures = _table_rows(raw, table, other_names) if table else ({}, [])
    named = {name: _table_subjects(own) for name, own in rows.items()}
    subjects = find_subjects(list(raw.names.values()), {name: own[0] for name, own in named.items() if own})
    notes += [*(table.notes if table else ()), *subjects.notes]

    recordings = []
    for file, name in raw.names.items():
        subject = subjects.of[name]
        row = RecordingRow(file=file, subject=subject, info={"subject_from": subjects.origins[name]})
        if len(named.get(name, ())) > 1:
            why = f"the label table gives it more than one subject: {short_list(named[name])}."
            row = dataclasses.replace(row, use=UNDECIDED, note=why)
        if file in unreadable:
            is_absent = isinstance(unreadable[file], BrokenLinkError | MissingExtraError)
            recordings.append(dataclasses.replace(row, use=NO if is_absent else UNDECIDED, note=str(unreadable[file])))
            # If the file is mended and then used, it must not pass for seizure-free.
            seizures.append(SeizureRow(file=file).doubted("its seizures were not read, since the file could not be."))
            continue
        labels = _labels(files[file], vocabulary, table, rows.get(name))
        notes += labels.notes
        seizures += [dataclasses.replace(seizure, file=file) for seizure in labels.rows]
        bad_channels = tuple(dict.fromkeys(channel.label for channel in files[file].channels if channel.bad))
        row = dataclasses.replace(
            row, bad_channels=bad_channels, labels_from=labels.origin, passed_over=labels.passed_over
        )
        if not labels.origin and not row.note:
            row = dataclasses.replace(row, note="no labels were found, so it is taken as seizure-free.")
        recordings.append(_with_start(row, files[file]))

    recordings = _without_made_up_dates(recordings, files, notes)
    recordings = _without_other_layouts(recordings, files, notes, channels_given=channels_given)
    notes += _label_notes(raw, recordings, table, vocabulary)
    return Manifest(recordings, _channel_rows(files), _checked_on_timeline(seizures, recordings, files), notes)


def _open_all(raw: RawFolder) -> tuple[dict[str, OpenedFile], dict[str, UserError], list[str]]:
    """Returns the files that can be read, the error of each other one, and notes."""
    files, unreadable = {}, {}
    for file in raw.names:
        try:
            raw.open(file).whole  # noqa: B018 (This checks the rate, the length and the gaps.)
            files[file] = raw.open(file)
        except UserError as error:
            unreadable[file] = error
    if not files:
        raise next(iter(unreadable.values()))
    notes = []
    if absent := [
        str(error) for error in unreadable.values() if isinstance(error, BrokenLinkError | MissingExtraError)
    ]:
        notes.append(
            f"Left out, with any seizures in them: {count_of(len(absent), 'recording')}. {' '.join(absent[:3])}"
        )
        warn(notes[-1])
    return files, unreadable, notes


def _table_rows(
    raw: RawFolder, table: LabelTable, other_names: Sequence[str]
) -> tuple[dict[str, list[Row]], list[SeizureRow]]:
    """Returns the table's rows for each recording, and an undecided seizure for each row that matches none."""
    names = list(dict.fromkeys([*raw.names.values(), *other_names]))
    rows, unmatched = match_rows(table, names, f"is not in {raw.root.absolute()}.", raw.root)
    undecided = []
    for row, why in unmatched:
        # The times are kept if they need no file, so that correcting the file's name is enough.
        placed = labels_from(table, [row], duration=float("inf"), start=None).rows if row.onset else ()
        for seizure in placed or [SeizureRow(text=row.text, origin=f"{table.path.name}, line {row.line}")]:
            undecided.append(dataclasses.replace(seizure, file=row.file).doubted(why))
    return rows, undecided


def _table_subjects(rows: Sequence[Row]) -> list[str]:
    """Returns the different subjects that one recording's rows give, each in its first spelling."""
    named: dict[str, str] = {}
    for row in rows:
        if row.subject:
            named.setdefault(normalize(row.subject), row.subject)
    return list(named.values())


def _labels(file: OpenedFile, vocabulary: Vocabulary, table: LabelTable | None, rows: Sequence[Row] | None) -> Labels:
    if table is None or not rows:
        return own_labels(file, vocabulary)
    labels = labels_from(table, rows, file.whole.duration, file.start_on_the_wall, file.pauses, file.clock_lost_at)
    return with_overruled_seizures(labels, file, vocabulary, files_too=True)


def _with_start(row: RecordingRow, file: OpenedFile) -> RecordingRow:
    origin = "its header" if file.start == file.header_start else "acq_time in the scans file"
    row = dataclasses.replace(row, start=file.start, info={**row.info, "start_from": origin if file.start else ""})
    is_made_up = not clocks.clock_of(file.start) or siena_lists.list_beside(file.path, file.folders)
    return _without_start(row) if row.start and is_made_up else row


def _without_start(row: RecordingRow) -> RecordingRow:
    origin = f"{row.info['start_from']} says {row.start}, a date that anonymisers write"
    return dataclasses.replace(row, start=None, info={**row.info, "start_from": origin})


def _without_made_up_dates(recordings: list[RecordingRow], files: _Files, notes: list[str]) -> list[RecordingRow]:
    """Clears the starts of a subject's files of 1 January, unless those files follow one another without a break."""
    on_one_day = collections.defaultdict(list)
    for row in recordings:
        if row.subject and row.start and clocks.is_new_years_day(row.start):
            start = clocks.seconds_on_clock(row.start)
            on_one_day[row.subject, row.start[:10]].append((start, start + files[row.file].whole.duration, row.file))
    made_up: set[str] = set()
    for spans in map(sorted, on_one_day.values()):
        breaks = [start - end for (_, end, _), (start, _, _) in itertools.pairwise(spans)]
        is_unbroken = all(-CLOCK_SLACK <= seconds <= _MAX_SECONDS_BETWEEN_FILES for seconds in breaks)
        if not is_unbroken and spans[0][0] != spans[-1][0]:
            made_up.update(file for _, _, file in spans)
    if made_up:
        notes.append(
            f"Taken as undated, since 1 January is the date that anonymisers write: {short_list(sorted(made_up))}."
        )
    return [_without_start(row) if row.file in made_up else row for row in recordings]


def _without_other_layouts(
    recordings: list[RecordingRow], files: _Files, notes: list[str], *, channels_given: bool
) -> list[RecordingRow]:
    """Leaves out the files that have no EEG, or none in common with the rest. To lose a subject so is undecided."""
    with_eeg = {file: opened for file, opened in files.items() if opened.has_eeg} or files
    reasons = {file: "it has no good EEG channel." for file in files if file not in with_eeg}
    if not channels_given and not choose_channels(opened.channels for opened in with_eeg.values()):
        commonest = collections.Counter(opened.good for opened in with_eeg.values()).most_common(1)[0][0]
        for file, opened in with_eeg.items():
            derivations = find_derivations(opened.good, commonest)
            if lacking := [channel.label for channel, derivation in zip(commonest, derivations) if not derivation]:
                reasons[file] = f"no channel is in all recordings, and it lacks {short_list(lacking)} of the commonest."
    kept_subjects = {row.subject for row in recordings if row.file in files and row.file not in reasons} - {None}

    def decided(row: RecordingRow) -> RecordingRow:
        if row.file not in reasons or row.use != YES:
            return row
        if row.subject in kept_subjects or (row.subject is None and row.file not in with_eeg):
            notes.append(f"{row.file} is left out: {reasons[row.file]}")
            warn(notes[-1])
            return dataclasses.replace(row, use=NO, note=reasons[row.file])
        remedy = "Leave it out, rename channels so that they match, or give --channels."
        whose = f" Without it there is nothing of {row.subject}." if row.subject else ""
        return dataclasses.replace(row, use=UNDECIDED, note=f"{reasons[row.file]}{whose} {remedy}")

    return [decided(row) for row in recordings]


def _channel_rows(files: _Files) -> list[ChannelRow]:
    stated: dict[str, list[Channel]] = collections.defaultdict(list)
    for opened in files.values():
        for channel in opened.channels:
            stated[channel.label].append(channel)
    has_eeg = any(channel.use for channels in stated.values() for channel in channels)
    rows = []
    for label, channels in stated.items():
        types = {channel.type for channel in channels}
        is_used = not has_eeg or any(channel.use for channel in channels)
        rows.append(
            ChannelRow(
                channel=label, name=label, type=types.pop() if len(types) == 1 else "", use=YES if is_used else NO
            )
        )
    return rows


def _checked_on_timeline(
    seizures: Sequence[SeizureRow], recordings: Sequence[RecordingRow], files: _Files
) -> list[SeizureRow]:
    """Doubts each seizure that passes an edge of its file, unless the next file accounts for that.

    In the same way, the file before may have the start of a seizure that only ends in this one.
    """
    records = {row.file: _on_its_clock(row, files[row.file].whole) for row in recordings if row.file in files}
    timeline_of = timelines(records.values())
    rows_of = collections.defaultdict(list)
    for row in seizures:
        rows_of[row.file].append(row)

    def checked(row: SeizureRow) -> SeizureRow:
        record = records.get(row.file)
        if record and row.missing_mark == "start":
            before = [
                each
                for each in neighbours(record, timeline_of[row.file])
                if -SAME_SEIZURE_SECONDS <= each.end <= CLOCK_SLACK
            ]
            if any(
                other.use == YES and other.missing_mark == "end"
                for each in before
                for other in rows_of[each.record.name]
            ):
                return dataclasses.replace(row, use=YES, note="it starts in the file before.")
        if record is None or row.use != YES or lies_within(row.event, record):
            return row
        event = row.event
        spans = [Placed(record, 0.0), *neighbours(record, timeline_of[row.file])]
        has_both_ends = all(
            any(each.start - END_SLACK <= time <= each.end + END_SLACK for each in spans)
            for time in (event.onset, event.offset)
        )
        # Some exports repeat all annotations in each file.
        is_repeated = any(
            other.use == YES and abs(each.start + other.event.onset - event.onset) <= CLOCK_SLACK
            for each in spans[1:]
            if part_in(event, each)
            for other in rows_of[each.record.name]
        )
        if has_both_ends and (part_in(event, spans[0]) or is_repeated):
            return row
        return row.doubted(
            f"the seizure from {event.onset:g} to {event.offset:g} s lies outside the recording, which lasts "
            f"{record.duration:g} s. Times count in seconds from the start of the file."
        )

    return [checked(row) for row in seizures]


def _on_its_clock(row: RecordingRow, source: Source) -> Source:
    return dataclasses.replace(source, name=row.file, subject=row.subject, clock=clocks.clock_of(row.start))


def _label_notes(
    raw: RawFolder, recordings: Sequence[RecordingRow], table: LabelTable | None, vocabulary: Vocabulary
) -> list[str]:
    notes = []
    used = [row for row in recordings if row.use == YES]
    if unlabelled := [raw.record_name(row.file) for row in used if not row.labels_from]:
        where = f"Not in {table.path.name}, and with" if table else "With"
        notes.append(f"{where} no labels of their own, so taken as seizure-free: {short_list(unlabelled)}.")
    counts: collections.Counter[str] = collections.Counter()
    for row in used:
        counts.update(row.passed_over)
    if counts:
        # The texts that come closest to naming a seizure are listed first, so that a long list does not hide them.
        texts = sorted(counts, key=lambda text: (not vocabulary.comes_close(text), -counts[text]))
        listed = short_list((f"'{text}' ({counts[text]})" for text in texts), 20)
        notes.append(f"Passed over, as no seizure: {listed}. --seizure_labels names those that are.")
    return notes
