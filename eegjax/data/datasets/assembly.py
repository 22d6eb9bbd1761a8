"""Building a data set from a folder and its manifest. Nothing here interprets a text."""

import collections
import dataclasses
import functools
import unicodedata
from collections.abc import Sequence

from eegjax.data import clocks
from eegjax.data.channel_types import Channel, labels_of
from eegjax.data.channels import MissingChannelsError, choose_channels, find_derivations, wanted_channels
from eegjax.data.datasets import findings
from eegjax.data.datasets.corrections import corrected
from eegjax.data.datasets.raw_folder import RawFolder
from eegjax.data.datasets.subjects import part_of
from eegjax.data.events import Event, mixed_type_notes
from eegjax.data.formats.signal_files import OpenedFile
from eegjax.data.manifest import NO, UNDECIDED, YES, ChannelRow, Manifest, RecordingRow, SeizureRow
from eegjax.data.recording import Source
from eegjax.data.store import Dataset
from eegjax.data.timeline import Placed, lies_within, neighbours, part_in, timelines, with_seizures
from eegjax.errors import UserError, count_of, short_list, suggestion, warn

_MOST_NOTES_OF_A_KIND = 10


class Assembly:
    """A folder as its manifest says to read it. Undecided rows count as unused.

    Args:
        raw: The folder.
        manifest: Its manifest.
        channels: The channels to read. By default they are those that all used files can give.
        prefer_bipolar: Whether the default is the bipolar pairs, even if the files have more channels in common.

    Raises:
        UserError: If a row names a file or a channel that is not there.
    """

    def __init__(
        self,
        raw: RawFolder,
        manifest: Manifest,
        *,
        channels: str | Sequence[str] | None = None,
        prefer_bipolar: bool = False,
    ):
        self.raw = raw
        self.manifest = manifest
        self._spellings = {unicodedata.normalize("NFKC", file): file for file in raw.names}
        self._channel_rows = {row.channel: row for row in manifest.channels}
        self.rows = {file: row for row in manifest.recordings if (file := self._find(row))}
        self.files = {
            file: self._corrected(file) for file in raw.names if file in self.rows and self.rows[file].use == YES
        }
        self._are_channels_given = bool(channels)
        self.channels: tuple[Channel, ...] = ()
        if channels:
            types = {each.label: each.type for opened in self.files.values() for each in opened.good}
            self.channels = tuple(
                each._replace(type=types.get(each.label, each.type)) for each in wanted_channels(channels)
            )
        elif self.files:
            self.channels = choose_channels(
                (each.channels for each in self.files.values()), prefer_bipolar=prefer_bipolar
            )

    @functools.cached_property
    def measures(self) -> dict[str, findings.Measure]:
        return {file: findings.measure(opened.whole) for file, opened in self.files.items()}

    @functools.cached_property
    def unshared(self) -> dict[str, list[str]]:
        """The files that lack each good channel that is lost, because not all files have it."""
        layouts = dict.fromkeys(opened.good for opened in self.files.values())
        every = list({channel.label: channel for layout in layouts for channel in layout}.values())
        # A channel that the store has under another name, or can derive, is no loss.
        lost = [channel for channel, way in zip(every, find_derivations(self.channels, every)) if not way]
        lacked_by = collections.defaultdict(list)
        for file, opened in self.files.items():
            for channel, way in zip(lost, find_derivations(opened.good, lost)):
                if not way:
                    lacked_by[channel.label].append(file)
        return dict(lacked_by)

    @functools.cached_property
    def lacking(self) -> dict[str, list[str]]:
        """The lost channels that each file lacks, and that at least half of the files have."""
        lacking: dict[str, list[str]] = {file: [] for file in self.files}
        for label, files in self.unshared.items():
            for file in files if 2 * len(files) <= len(self.files) else ():
                lacking[file].append(label)
        return lacking

    def dataset(self, fs: float | None = None) -> Dataset:
        """Returns the data set at the rate `fs`, or else at the commonest. Its notes name all that is left out."""
        raw = self.raw
        if self.files and not self.channels:
            layouts = {opened.eeg: file for file, opened in self.files.items()}
            lists = "; ".join(f"{file} has {short_list(labels)}" for labels, file in list(layouts.items())[:4])
            raise UserError(
                f"The recordings of {raw.title} have no channel in common: {lists}. Rename channels so that they "
                "match, leave recordings out, or give --channels."
            )
        seizures = self._seizures()
        notes = [*raw.notes, *self._channel_notes(), *self.manifest.notes, *self._notes_on_unlisted()]
        stored, left_out = self._records(seizures, notes)
        if not stored:
            raise UserError(f"{raw.title} has no usable recording. {' '.join(notes[-2:])}".strip())
        events = {raw.record_name(file): [row.event for row in rows] for file, rows in seizures.items()}
        notes += self._check_seizures(seizures, [*stored.values(), *left_out])
        mixed = [note for name, own in events.items() for note in mixed_type_notes(name, own)]
        notes += mixed[:_MOST_NOTES_OF_A_KIND]
        if len(mixed) > _MOST_NOTES_OF_A_KIND:
            notes.append(f"{len(mixed) - _MOST_NOTES_OF_A_KIND} more seizures have several types, and are given one.")
        records = with_seizures(list(stored.values()), left_out, events)
        notes += findings.about_recordings(
            records, [self.measures[file] for file in stored], [self.files[file].person for file in stored]
        )

        fs = fs or collections.Counter(record.fs for record in records).most_common(1)[0][0]
        if resampled := [record.name for record in records if record.fs != fs]:
            notes.append(f"Resampled to {fs:g} Hz: {short_list(resampled)}.")
        simulated = any(record.simulated for record in records)
        title = f"SIMULATED {raw.title}" if simulated else raw.title
        records = [record.converted(fs=fs) for record in records]
        return Dataset("other", title, records, simulated, list(dict.fromkeys(notes)))

    def described(self) -> Manifest:
        """Returns the manifest with the columns that only inform."""
        return dataclasses.replace(
            self.manifest,
            recordings=self._described_files(),
            channels=self._described_channels(),
            label_checksums=self.raw.label_checksums(),
        )

    def _described_files(self) -> list[RecordingRow]:
        recordings = []
        for file, row in self.rows.items():
            info: dict[str, object] = dict.fromkeys(("duration", "rate", "amplitude", "flat_channels", "lacks"))
            if file in self.files:
                whole, measure = self.files[file].whole, self.measures[file]
                info.update(
                    duration=round(whole.duration, 3), rate=whole.fs, amplitude=float(f"{measure.amplitude:.3g}")
                )
                info.update(flat_channels=", ".join(measure.flat), lacks=short_list(self.lacking[file], 40))
            recordings.append(dataclasses.replace(row, info={**info, **row.info}))
        return recordings

    def _described_channels(self) -> list[ChannelRow]:
        stated = collections.defaultdict(list)
        for opened in filter(None, map(self._readable, self.rows)):
            for label, channel in {channel.label: channel for channel in reversed(opened.channels)}.items():
                stated[label].append(channel)
        channels = []
        for row in self.manifest.channels:
            own = stated[row.channel]
            info = {
                "files": len(own),
                "unit": ", ".join(sorted({channel.unit for channel in own} - {""})),
                "reference": ", ".join(sorted({channel.referred_to for channel in own} - {""})),
                "note": f"not stored, as {self._why_unshared(row.name)}" if row.name in self.unshared else "",
            }
            channels.append(dataclasses.replace(row, info=info))
        return channels

    def _find(self, row: RecordingRow | SeizureRow) -> str | None:
        """Returns a row's file as the folder spells it. Only an unused row may name a file that is not there."""
        file = row.file if row.file in self.raw.names else self._spellings.get(unicodedata.normalize("NFKC", row.file))
        if file is None and row.use == YES:
            raise UserError(
                f"{row.origin}: {self.raw.root} has no recording '{row.file}'.{suggestion(row.file, self.raw.names)} "
                "Correct the name, or set its use to no."
            )
        return file

    def _readable(self, file: str) -> OpenedFile | None:
        try:
            self.raw.open(file).whole  # noqa: B018 (This checks the rate, the length and the gaps.)
        except UserError:
            return None
        return self.raw.open(file)

    def _corrected(self, file: str) -> OpenedFile:
        row = self.rows[file]
        opened = corrected(self.raw.open(file), row, self._channel_rows)
        if self.manifest.folder and not opened.has_eeg:
            raise UserError(f"{row.origin}: {file} has no channel that is used and not bad. Set its use to no.")
        return opened

    def _seizures(self) -> dict[str, list[SeizureRow]]:
        """Returns the used seizures of each file."""
        seizures = collections.defaultdict(list)
        for row in self.manifest.seizures:
            if row.use == YES and (file := self._find(row)):
                if file not in self.rows:
                    raise UserError(
                        f"{row.origin}: recordings.tsv does not list {file}. List it, or set this use to no."
                    )
                seizures[file].append(row)
        return seizures

    def _records(
        self, seizures: dict[str, list[SeizureRow]], notes: list[str]
    ) -> tuple[dict[str, Source], list[Source]]:
        """Returns the records to store by their files, and those that are left out. It adds notes about the latter."""
        stored, left_out = {}, []
        for file in filter(self.rows.__contains__, self.raw.names):
            row = self.rows[file]
            events = [seizure.event for seizure in seizures.get(file, ())]
            try:
                if file in self.files:
                    stored[file] = self._as_record(file, self.files[file].source(self.channels), seizures.get(file, ()))
                    continue
                if row.use == NO and self.manifest.folder:
                    notes.append(left_out_note(self.raw.record_name(file), "its use is no", events))
            except MissingChannelsError as error:
                notes.append(left_out_note(self.raw.names[file], f"it lacks {short_list(error.missing)}", events))
            if opened := self._readable(file):
                dated = opened.corrected(opened.channels, scale=1.0, start=row.start)
                left_out.append(self._as_record(file, dated.whole, ()))
        subjects = {self.rows[file].subject for file in self.files} - {record.subject for record in stored.values()}
        if lost := sorted(filter(None, subjects)):
            notes.append(f"With these channels, nothing is left of these subjects: {short_list(lost)}.")
            warn(notes[-1])
        return stored, left_out

    def _as_record(self, file: str, source: Source, seizures: Sequence[SeizureRow]) -> Source:
        row = self.rows[file]
        own_start = self.raw.open(file).whole.start_time
        lines = [seizure.origin.rpartition(" ")[2] for seizure in seizures]
        return dataclasses.replace(
            source,
            name=self.raw.record_name(file),
            subject=row.subject,
            part=part_of(self.raw.names[file]),
            # A made-up date is on no clock, but it may still have the true time of day.
            start_time=own_start if row.start is None and clocks.is_new_years_day(own_start) else source.start_time,
            origin=f"{row.labels_from}, line {short_list(lines)}"
            if self.manifest.folder and lines
            else row.labels_from,
            passed_over=row.passed_over,
        )

    def _check_seizures(self, seizures: dict[str, list[SeizureRow]], records: Sequence[Source]) -> list[str]:
        """Raises an error for a seizure that lies in no recording, and returns a note for each that passes an edge."""
        timeline_of = timelines(records)
        by_name = {record.name: record for record in records}
        notes = []
        for file, rows in seizures.items():
            record = by_name.get(self.raw.record_name(file))
            for row in rows:
                if record is None or lies_within(row.event, record):
                    continue
                span = f"the seizure from {row.event.onset:g} to {row.event.offset:g} s"
                spans = [Placed(record, 0.0), *neighbours(record, timeline_of[record.name])]
                holders = [placed.record.name for placed in spans if part_in(row.event, placed)]
                if not holders:
                    raise UserError(f"{row.origin}: {span} lies outside {file}, which lasts {record.duration:g} s.")
                notes.append(
                    f"{record.name} lasts {record.duration:g} s, so {span} is cut to fit {short_list(holders)}."
                )
        return notes

    def _why_unshared(self, label: str) -> str:
        """Names the files that lack a channel, or those that have it if they are fewer."""
        lacking = set(self.unshared[label])
        if 2 * len(lacking) <= len(self.files):
            return f"missing from {short_list(self.unshared[label])}"
        return f"only in {short_list(file for file in self.files if file not in lacking)}"

    def _channel_notes(self) -> list[str]:
        if self._are_channels_given:
            needing_bad = [
                file
                for file, opened in self.files.items()
                if any(channel.bad for channel in opened.channels)
                and all(find_derivations(opened.channels, self.channels))
                and not all(find_derivations([each for each in opened.channels if not each.bad], self.channels))
            ]
            return (
                [f"The channels asked for need one that is marked bad in {short_list(needing_bad)}."]
                if needing_bad
                else []
            )
        labels_by_reason: dict[str, dict[str, None]] = collections.defaultdict(dict)
        for opened in self.files.values():
            for label, reason in opened.left_out.items():
                labels_by_reason[reason][label] = None
        notes = [f"Channels left out, as {why}: {short_list(labels, 40)}." for why, labels in labels_by_reason.items()]
        if not any(set(labels_of(self.channels)) <= set(opened.eeg) for opened in self.files.values()):
            return [*notes, "The channels are the bipolar pairs that all files can supply."]
        unshared = collections.defaultdict(list)
        for label in self.unshared:
            unshared[self._why_unshared(label)].append(label)
        return notes + [f"Channels left out, as {why}: {short_list(labels, 40)}." for why, labels in unshared.items()]

    def _notes_on_unlisted(self) -> list[str]:
        """Names what the folder has and the manifest lacks, and edits that can have no effect."""
        labels = dict.fromkeys(channel.label for file in self.files for channel in self.raw.open(file).channels)
        left_out = {row.file for row in self.manifest.recordings if row.use == NO}
        lists = {
            "Left out, since recordings.tsv does not list them": [
                file for file in self.raw.names if file not in self.rows
            ],
            "Left out, since channels.tsv does not list them": [
                each for each in labels if each not in self._channel_rows
            ],
            "Renamed in channels.tsv, but not used": [
                row.channel
                for row in self.manifest.channels
                if row.name != row.channel and (row.use != YES or row.channel not in labels)
            ],
            "Undecided seizures in recordings that are left out are taken as none": [
                row.title
                for row in self.manifest.seizures
                if row.use == UNDECIDED and row.onset is not None and row.file in left_out
            ],
        }
        notes = [f"{text}: {short_list(names, 20)}." for text, names in lists.items() if names]
        for note in notes:
            warn(note)
        return notes


def left_out_note(name: str, reason: str, events: Sequence[Event]) -> str:
    """Returns the note for a recording that is left out, which lists its seizures."""
    spans = ", ".join(f"{event.onset:g}–{event.offset:g} s" for event in events)
    held = f"{count_of(len(events), 'seizure')} ({spans})" if events else "no seizure"
    return f"{name} is left out: {reason}. It holds {held}."
