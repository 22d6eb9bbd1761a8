"""Invents studies, writes them with other people's writers, and checks that eegjax reads back the same facts.

Set EEGJAX_STUDIES to try more of them.
"""

import csv
import dataclasses
import datetime
import itertools
import os
import tempfile
from pathlib import Path

import mne
import mne_bids
import numpy as np
import openpyxl
import pyedflib
import pytest
from hypothesis import HealthCheck, Phase, event, given, seed, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import eegjax
from eegjax.data.datasets.folder import UndecidedError, open_folder, read_folder
from eegjax.data.labels.vocabulary import Vocabulary
from eegjax.data.manifest_tables import write_manifest
from eegjax.data.store import save_store
from eegjax.tasks.forecasting import Forecast

pytestmark = pytest.mark.usefixtures("quiet")
FS = 32
SCALP = {"C3": "eeg", "C4": "eeg", "T3": "eeg", "Cz": "eeg"}
DEPTH = {f"T{number}": "seeg" for number in range(1, 9)}
OTHERS = {"ECG": "ecg", "EOG L": "eog", "EMG chin": "emg"}
ORDINARY_NOTES = ("eyes closed", "photic 10 Hz", "artifact")
DOUBTFUL_NOTES = ("seizure?", "possible seizure", "mother saw a seizure coming", "convulsion")
# These formats can say that a channel is bad, and the first that acquisition was paused.
RICH_WRITERS = ("fif", "bids")


@dataclasses.dataclass
class File:
    subject: str
    number: int
    start: int  # in seconds on the subject's true timeline
    seconds: int
    bad: str | None
    gap: tuple[int, int] | None
    notes: list[tuple[int, str]]
    path: Path = Path()


@dataclasses.dataclass
class Study:
    writer: str
    labels_in: str
    channels: dict[str, str]
    origin: datetime.datetime | None  # the date of each timeline's second 0, or None if the files are undated
    files: list[File]
    seizures: dict[str, list[tuple[int, int]]]  # the onset and end of each on its subject's timeline
    unit: str
    doubt: str | None

    def volts(self, file):
        signal = np.random.default_rng([*file.subject.encode(), file.number]).normal(
            0, 3e-5, (len(self.channels), file.seconds * FS)
        )
        return signal.clip(-2e-4, 2e-4)

    def parts(self, file):
        """Returns the onset and duration of the part of each seizure that a file holds."""
        spans = ((max(a, file.start), min(b, file.start + file.seconds)) for a, b in self.seizures[file.subject])
        return [(a - file.start, b - a) for a, b in spans if b > a]

    def date(self, file):
        return self.origin and self.origin + datetime.timedelta(seconds=file.start)


@st.composite
def studies(draw):
    writer = draw(st.sampled_from(["pyedflib", "bdf", "mne edf", "vhdr", "fif", "bids"]))
    eeg = draw(st.sampled_from([SCALP, DEPTH]))
    others = draw(st.lists(st.sampled_from(sorted(OTHERS)), unique=True))
    order = draw(st.permutations([*eeg, *others]))
    # The second origin is just before midnight, and the third is on the night on which clocks are set back.
    origins = ["2021-03-04 10:00:07", "2019-12-30 23:59:20", "2022-10-30 00:59:30"]
    origin = draw(st.sampled_from([*map(datetime.datetime.fromisoformat, origins), None]))
    names = ["01", "02", "ab"] if writer == "bids" else ["007", "Zoë", "mar1", "p 2"]
    files, seizures = [], {}
    for subject in draw(st.lists(st.sampled_from(names), min_size=1, max_size=2, unique=True)):
        start, edges = 0, []
        for number in range(draw(st.integers(1, 3))):
            seconds = draw(st.integers(20, 40))
            bad = (
                draw(st.sampled_from([None, None, "C4" if eeg is SCALP else "T7"])) if writer in RICH_WRITERS else None
            )
            gap = draw(st.sampled_from([None, (11, 13)])) if writer == "fif" else None
            notes = draw(st.lists(st.tuples(st.integers(0, 19), st.sampled_from(ORDINARY_NOTES)), max_size=2))
            files.append(File(subject, number, start, seconds, bad, gap, notes))
            edges += [start, start + 4, start + 9, start + seconds - 4, start + seconds]
            start += seconds + draw(st.sampled_from([0, 0, 7, 5000]))
        chosen = sorted(draw(st.lists(st.sampled_from(sorted(set(edges))), unique=True, max_size=4)))
        seizures[subject] = [(a, b) for a, b in zip(chosen[::2], chosen[1::2]) if b - a < 100]
    labels_in = draw(st.sampled_from(["spans", "markers", "csv", "workbook", "workbook by the clock"]))
    return Study(
        writer=writer,
        labels_in=labels_in if origin or "clock" not in labels_in else "workbook",
        channels={label: {**eeg, **OTHERS}[label] for label in order},
        origin=origin,
        files=files,
        seizures=seizures,
        unit=draw(st.sampled_from(["uV", "mV"])),
        doubt=draw(st.sampled_from([None, None, None, *DOUBTFUL_NOTES])),
    )


def marks_of(study, file):
    """Returns a file's annotations as (onset, duration, text)."""
    marks = [(onset, 0, text) for onset, text in file.notes]
    for onset, duration in study.parts(file):
        if study.labels_in == "spans" or (study.labels_in == "markers" and study.writer == "bids"):
            marks.append((onset, duration, "Seizure"))
        elif study.labels_in == "markers":
            # A seizure that goes on to the end of the file has no mark for its end.
            marks.append((onset, 0, "sz onset"))
            marks += [(onset + duration, 0, "sz end")] if onset + duration < file.seconds else []
    if study.doubt and file is study.files[0]:
        marks.append((14, 3, study.doubt))
    return marks


def write_with_pyedflib(study, file):
    factor = {"uV": 1e6, "mV": 1e3}[study.unit]
    bits = 23 if study.writer == "bdf" else 15
    limits = {"physical_min": -2.5e-4 * factor, "physical_max": 2.5e-4 * factor, "digital_min": -(2**bits)}
    headers = [
        {"label": label, "dimension": study.unit, "sample_frequency": FS, "digital_max": 2**bits - 1, **limits}
        for label in study.channels
    ]
    kind = pyedflib.FILETYPE_BDFPLUS if study.writer == "bdf" else pyedflib.FILETYPE_EDFPLUS
    with pyedflib.EdfWriter(str(file.path), len(headers), kind) as writer:
        writer.setSignalHeaders(headers)
        writer.setStartdatetime(study.date(file) or datetime.datetime(1985, 1, 1))
        writer.writeSamples(list(study.volts(file) * factor))
        for mark in marks_of(study, file):
            writer.writeAnnotation(*mark)


def write_with_mne(study, file, root):
    raw = mne.io.RawArray(study.volts(file), mne.create_info(list(study.channels), FS, list(study.channels.values())))
    raw.set_meas_date(study.origin and study.date(file).replace(tzinfo=datetime.UTC))
    raw.info["bads"] = [file.bad] if file.bad else []
    marks = marks_of(study, file) + ([(file.gap[0], file.gap[1] - file.gap[0], "BAD_ACQ_SKIP")] if file.gap else [])
    raw.set_annotations(mne.Annotations(*zip(*marks)) if marks else None)
    if study.writer == "bids":
        datatype = "ieeg" if "seeg" in study.channels.values() else "eeg"
        place = mne_bids.BIDSPath(subject=file.subject, task="watch", run=file.number + 1, datatype=datatype, root=root)
        file.path = mne_bids.write_raw_bids(raw, place, allow_preload=True, format="BrainVision").fpath
    elif study.writer == "fif":
        raw.save(file.path)
    else:
        mne.export.export_raw(file.path, raw)


def write_table(study, root):
    """Writes each seizure once. In dated files it may run on from the file of its onset into the next."""
    rows = []
    for file in study.files:
        name = file.path.relative_to(root).as_posix()
        for onset, duration in study.parts(file):
            at = file.start + onset
            begin, end = next((a, b) for a, b in study.seizures[file.subject] if a <= at < b)
            earlier = [other for other in study.files if other.subject == file.subject and other.number < file.number]
            if not study.origin:
                rows.append([name, onset, onset + duration])
            elif not any(begin < other.start + other.seconds for other in earlier):
                rows.append([name, onset, end - file.start])
                if "clock" in study.labels_in:
                    rows[-1][1:] = [study.date(file) + datetime.timedelta(seconds=time) for time in rows[-1][1:]]
    if study.labels_in == "csv":
        with (root / "seizures.csv").open("w", newline="", encoding="utf-8") as out:
            csv.writer(out).writerows([["file", "onset", "offset"], *rows])
    else:
        book = openpyxl.Workbook()
        for row in [["Seizures of the ward"], ["File", "Start", "End"], *rows]:
            book.active.append(row)
        book.save(root / "seizures.xlsx")


def write(study, root):
    suffix = {"pyedflib": ".edf", "bdf": ".bdf", "mne edf": ".edf", "vhdr": ".vhdr"}.get(study.writer, "_raw.fif")
    for file in study.files:
        if study.writer != "bids":
            file.path = root / file.subject / f"part{file.number}{suffix}"
            file.path.parent.mkdir(parents=True, exist_ok=True)
        if study.writer in ("pyedflib", "bdf"):
            write_with_pyedflib(study, file)
        else:
            with mne.use_log_level("error"):
                write_with_mne(study, file, root)
    if study.labels_in not in ("spans", "markers"):
        write_table(study, root)


def save_as_a_spreadsheet_would(table, decide):
    """Turns what looks like a number into one, and saves with decimal commas, semicolons and CRLF."""
    with table.open(newline="", encoding="utf-8-sig") as source:
        headings, *rows = csv.reader(source, delimiter="\t")
    for row in rows:
        row[headings.index("use")] = decide(dict(zip(headings, row))).title()
        for place, cell in enumerate(row):
            if cell.replace(".", "", 1).isdigit():
                row[place] = f"{float(cell):.10g}".replace(".", ",")
    with table.open("w", newline="", encoding="utf-8-sig") as out:
        csv.writer(out, delimiter=";").writerows([headings, *rows])


def check(study, store):
    lost = {file.bad for file in study.files}
    channels = [label for label, kind in study.channels.items() if kind in ("eeg", "seeg") and label not in lost]
    assert store.channel_types == {label: study.channels[label] for label in channels}
    assert list(store.channels) == channels
    records = dict(zip(sorted(file.path for file in study.files), store.records, strict=True))
    forecast = Forecast(records=store.records)
    for file in study.files:
        record = records[file.path]
        assert record.subject == (f"sub-{file.subject}" if study.writer == "bids" else file.subject)
        assert record.start_time == str(study.date(file)) if study.origin else record.start is None
        assert record.gaps == ((file.gap,) if file.gap else ())
        assert list(record.events) == study.parts(file)
        expected = study.volts(file)[[list(study.channels).index(label) for label in channels]].T * 1e6
        first, stop = record.stretches()[-1]
        assert_allclose(record.read(first, stop), expected[first:stop], atol=0.05)
        if study.origin:
            # The timeline knows of every marked second of the subject, whichever file holds it.
            onsets, offsets = (times + file.start for times in forecast.seizures(record))
            for other in (other for other in study.files if other.subject == file.subject):
                for second in range(other.start, other.start + other.seconds):
                    is_ictal = any(a <= second < b for a, b in study.seizures[file.subject])
                    assert ((onsets <= second) & (second < offsets)).any() == is_ictal


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
@seed(32)
@settings(
    max_examples=int(os.environ.get("EEGJAX_STUDIES", 25)),
    database=None,
    phases=[Phase.generate],  # Shrinking a failure would write thousands of files.
    report_multiple_bugs=False,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(studies())
def test_a_study_reads_back_as_it_was_written_or_is_refused_by_name(study):
    with tempfile.TemporaryDirectory() as temporary:
        root, manifest = Path(temporary, "study"), Path(temporary, "manifest")
        write(study, root)
        stores = (Path(temporary, f"{number}.h5") for number in itertools.count())

        def prepared(**options):
            save_store(path := next(stores), read_folder(root, need_seizures=False, **options))
            return eegjax.open_store(path)

        try:
            direct = prepared()
        except UndecidedError as error:
            event("refused")
            # Only the note in doubt, or a seizure that lacks a mark or an end in the recorded time, may stop it.
            for row in error.assembly.manifest.undecided():
                assert row.text == study.doubt or study.labels_in == "markers" or "lies outside" in row.note
            assert error.assembly.manifest.undecided()[0].file in str(error)
        else:
            event("read")
            check(study, direct)
            # A note in doubt may pass only if a table overrules it, or if it lies within a seizure.
            parts = study.parts(study.files[0])
            is_overruled = parts and study.labels_in not in ("spans", "markers")
            assert not study.doubt or is_overruled or any(onset <= 16 and onset + span >= 17 for onset, span in parts)

        write_manifest(manifest, open_folder(root, Vocabulary()).described())

        def decide(row):
            if row["use"] != "?":
                return row["use"]
            return "no" if row["text"] == study.doubt else "yes"

        for table in manifest.glob("*.tsv"):
            save_as_a_spreadsheet_would(table, decide)
        check(study, prepared(manifest=manifest))
