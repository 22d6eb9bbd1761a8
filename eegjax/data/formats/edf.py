"""Reading EDF, EDF+ and BDF files. Only the channels and the time that are asked for are read."""

import collections
import functools
import itertools
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegjax.data.channel_types import Channel
from eegjax.data.formats.edf_header import EdfHeader, SignalHeader, decode_field, read_header
from eegjax.data.formats.signals import Annotation, SignalFile
from eegjax.data.recording import Source, check_size
from eegjax.data.resampling import rate_ratio, read_resampled, resampled_length
from eegjax.data.units import microvolts_in
from eegjax.errors import UserError, count_of, short_list, warn

SUFFIXES = (".edf", ".bdf", ".rec")
SIMULATOR_CODE = "eegjax-simulator"  # Simulated files name this as their equipment.
_TIME_STAMP = re.compile(rb"([+-]\d+(?:\.\d*)?)(?:\x15(\d+(?:\.\d*)?))?\x14(.*)", re.DOTALL)
_INNER_STAMP = re.compile(rb"(\+\d+(?:\.\d*)?)(?:\x15(\d+(?:\.\d*)?))?")
_BYTES_IN_READ = 2**24


class _Stretch(NamedTuple):
    """Data records that follow one another without a gap."""

    first_record: int
    num_records: int
    first_sample: int


def open_edf(path: Path) -> SignalFile:
    """Reads the header of an EDF or BDF file."""
    header = read_header(path)
    annotations = functools.cache(functools.partial(_read_annotations, header))
    return SignalFile(
        channels=tuple(Channel(signal.label, unit=signal.unit, bad=not signal.calibrated) for signal in header.signals),
        source=functools.partial(_source, header, lambda: annotations()[0]),
        annotations=lambda: annotations()[1],
        start=header.start_time,
        person=header.patient_id,
    )


def _source(header: EdfHeader, record_onsets: Callable[[], list[float]], used: Sequence[int]) -> Source:
    """Opens the signals at the given positions, at the rate of the fastest."""
    path = header.path
    signals = [header.signals[index] for index in used]
    if broken := [signal.label for signal in signals if not signal.calibrated]:
        raise UserError(f"{path}: the header gives no usable physical and digital range for {short_list(broken)}.")
    fastest = max(signal.samples_per_record for signal in signals)
    native_fs = fastest / header.record_seconds
    check_size(str(path), len(used), native_fs, header.records * fastest)
    slower = [signal.label for signal in signals if signal.samples_per_record != fastest]
    if slower:
        warn(f"{path} mixes rates. Resampled to {native_fs:g} Hz: {short_list(slower)}.")
    onsets = record_onsets() if header.discontinuous else []
    stretches = _gapless_stretches(header, onsets, fastest)
    samples = stretches[-1].first_sample + stretches[-1].num_records * fastest
    check_size(str(path), len(used), native_fs, samples)
    gaps = tuple(
        ((before.first_sample + before.num_records * fastest) / native_fs, after.first_sample / native_fs)
        for before, after in itertools.pairwise(stretches)
    )
    if gaps:
        where = f"{count_of(len(gaps), 'gap')}, the first at {gaps[0][0]:g} s"
        warn(f"{path} has {where}. Times are kept; gaps are not analysed.")
    read = functools.partial(_read, header, used, _scales(path, signals), stretches)
    return Source(
        name=path.stem,
        fs=native_fs,
        channels=tuple(signal.label for signal in signals),
        samples=samples,
        read=read,
        gaps=gaps,
        simulated=SIMULATOR_CODE in header.recording_id,
    )


def _scales(path: Path, signals: Sequence[SignalHeader]) -> list[float]:
    """Returns the factor that converts each signal to µV."""
    unknown = collections.defaultdict(list)
    for signal in signals:
        if microvolts_in(signal.unit) is None:
            unknown[signal.unit].append(signal.label)
    for unit, labels in unknown.items():
        verdict = f"the unit '{unit}', which is no voltage. Values are kept" if unit else "no unit. µV is assumed"
        warn(f"{path}: {short_list(labels, 4)} has {verdict}.")
    return [microvolts_in(signal.unit) or 1.0 for signal in signals]


def _read_annotations(header: EdfHeader) -> tuple[list[float], list[Annotation]]:
    """Returns the onset of each data record, and all annotations, in seconds from the first record.

    edfio is not used here. It gives no record onsets, reads a whole BDF file to find annotations, and refuses text that
    is not UTF-8.
    """
    onsets: list[float] = []
    annotations = []
    with header.path.open("rb", buffering=0) as file:
        for record in range(header.records if header.annotations else 0):
            for signal in header.annotations:
                file.seek(len(header.raw) + record * header.record_bytes + signal.offset)
                block = file.read(signal.samples_per_record * header.sample_bytes).rstrip(b"\0")
                for match in filter(None, map(_TIME_STAMP.fullmatch, block.split(b"\0"))):
                    if len(onsets) == record:
                        onsets.append(float(match[1]))
                    annotations += _texts(match)
    first = onsets[0] if onsets else 0.0
    labels = {signal.label for signal in header.signals}
    distinct = dict.fromkeys((at - first, span, _without_channel(text, labels)) for at, span, text in annotations)
    return [onset - first for onset in onsets], list(distinct)


def _without_channel(text: str, labels: set[str]) -> str:
    """Removes the channel from an annotation. One that is about single channels is repeated as `text@@channel`."""
    own_text, separator, channel = text.rpartition("@@")
    return own_text if separator and channel in labels else text


def _texts(stamped: re.Match[bytes]) -> list[Annotation]:
    """Returns the annotations that share one time stamp."""
    onset, duration = float(stamped[1]), float(stamped[2] or 0)
    texts = [text for text in stamped[3].split(b"\x14") if text]
    annotations = []
    for number, text in enumerate(texts, 1):
        # Nihon Kohden's export leaves out the zero between two lists, so the next time stamp stands as a text.
        if number < len(texts) and (stamp := _INNER_STAMP.fullmatch(text)):
            onset, duration = float(stamp[1]), float(stamp[2] or 0)
        else:
            annotations.append((onset, duration, decode_field(text)))
    return annotations


def _gapless_stretches(header: EdfHeader, onsets: Sequence[float], per_record: int) -> list[_Stretch]:
    """Groups the data records into stretches without a gap. Only an EDF+D file has more than one."""
    if not header.discontinuous or not header.annotations:
        return [_Stretch(first_record=0, num_records=header.records, first_sample=0)]
    if len(onsets) != header.records:
        raise UserError(f"{header.path} is EDF+D, but its data record {len(onsets) + 1} does not say when it starts.")
    stretches = [_Stretch(first_record=0, num_records=0, first_sample=0)]
    for record, onset in enumerate(onsets):
        last = stretches[-1]
        sample = onset * per_record / header.record_seconds
        # Time stamps are rounded, so a slip of under a sample is no gap.
        samples_late = sample - (last.first_sample + last.num_records * per_record)
        if samples_late <= -1:
            raise UserError(f"{header.path}: data record {record + 1} starts before the one before it ends.")
        if samples_late >= 1:
            stretches.append(_Stretch(first_record=record, num_records=1, first_sample=round(sample)))
        else:
            stretches[-1] = last._replace(num_records=last.num_records + 1)
    return stretches


def _read(
    header: EdfHeader,
    used: Sequence[int],
    scales: list[float],
    stretches: list[_Stretch],
    start: int,
    stop: int,
) -> np.ndarray:
    """Reads samples `start` to `stop` in µV, at the fastest signal's rate. Gaps are filled with zeros."""
    rates = np.array([header.signals[index].samples_per_record for index in used])
    fastest = int(rates.max())
    signal = np.zeros((stop - start, len(used)), np.float32)
    for first_record, records, first_sample in stretches:
        low, high = max(start, first_sample), min(stop, first_sample + records * fastest)
        if low >= high:
            continue
        for rate in np.unique(rates).tolist():
            columns = np.flatnonzero(rates == rate)
            read = functools.partial(_read_native, header, [used[i] for i in columns.tolist()], first_record)
            up, down = rate_ratio(rate, fastest)
            high = min(high, first_sample + resampled_length(records * rate, up, down))
            block = read_resampled(read, records * rate, up, down, low - first_sample, high - first_sample)
            signal[low - start : high - start, slice(None) if len(columns) == len(used) else columns] = block
    return signal if set(scales) == {1.0} else signal * np.array(scales, np.float32)


def _read_native(header: EdfHeader, indices: list[int], first_record: int, start: int, stop: int) -> np.ndarray:
    """Reads samples of signals that share a rate.

    edfio gets a small file made of the header and the records needed. It would otherwise load all of a
    BDF file, and keep the mapped pages of an EDF file resident.
    """
    import edfio

    per_record = header.signals[indices[0]].samples_per_record
    first, last = start // per_record, math.ceil(stop / per_record)
    step = max(1, _BYTES_IN_READ // header.record_bytes)
    signal = np.empty((len(indices), (last - first) * per_record), np.float32)
    with header.path.open("rb") as file:
        file.seek(len(header.raw) + (first_record + first) * header.record_bytes)
        for done in range(0, last - first, step):
            count = min(step, last - first - done)
            data = file.read(count * header.record_bytes)
            if len(data) < count * header.record_bytes:
                raise UserError(f"{header.path} became shorter while it was being read.")
            parse = edfio.read_bdf if header.sample_bytes == 3 else edfio.read_edf
            signals = parse(header.for_records(count) + data, header_encoding="latin-1").signals
            for row, index in enumerate(indices):
                signal[row, done * per_record : (done + count) * per_record] = signals[index].data
    return signal[:, start - first * per_record : stop - first * per_record].T
