"""Seeded synthetic EEG, for tests and for machines without data. Scores on it say nothing about real EEG.

The background is 1/f noise with waxing and waning alpha. Epileptic recordings add spikes between
seizures, and seizures are spike-and-wave discharges that slow down as they go on. Gains overlap
between classes and weak cases are common, so no classifier is perfect.
"""

import datetime
import functools
from pathlib import Path

import numpy as np

from eegjax.data.channels import MONTAGES
from eegjax.data.datasets import bonn, chbmit
from eegjax.data.events import Event
from eegjax.data.formats.edf import SIMULATOR_CODE
from eegjax.data.recording import Recording, Source
from eegjax.data.store import Dataset
from eegjax.errors import UserError
from eegjax.files import atomic, write_text
from eegjax.progress import SILENT, Progress

REVISION = 1  # This is part of the cached stores' names. Raise it whenever the signal changes.
MARKER = "SIMULATED.txt"
# For each Bonn set, the typical slope of the spectrum, strength of alpha, and spikes a second.
_BONN_SETS = {
    "A": (1.3, 0.45, 0),
    "B": (1.3, 1.1, 0),
    "C": (1.65, 0.2, 0.15),
    "D": (1.7, 0.2, 0.5),
    "E": (1.6, 0.2, 0.2),
}
_CHANNELS = MONTAGES["chbmit23"]
_ELECTRODES = sorted({electrode for pair in _CHANNELS for electrode in pair.split("-")})
_RANGE = 3200.0  # µV
_LEAST_SECONDS = 60


def simulated_bonn(seed: int = 0, records: int = 100) -> Dataset:
    """Returns five sets of single-channel records, shaped like Bonn's."""
    sources = []
    for set_index, (name, (slope, alpha, spikes)) in enumerate(_BONN_SETS.items()):
        for number in range(1, records + 1):
            random = np.random.default_rng([seed, set_index, number])
            x = _background(random, bonn.SAMPLES, bonn.FS, random.normal(slope, 0.17), alpha * random.lognormal(0, 0.5))
            x += 4 * _spikes(random, bonn.SAMPLES, bonn.FS, spikes)
            if name == "E":
                x += random.lognormal(1.3, 0.7) * _seizure(random, bonn.SAMPLES, bonn.FS)
            signal = np.round(x * random.lognormal(np.log(45), 0.4))
            sources.append(
                Source.of(Recording(signal, bonn.FS, ["EEG"], name=f"SIMULATED-{name}{number:03d}", label=name))
            )
    return Dataset("bonn", "SIMULATED Bonn", sources, simulated=True)


def simulated_chbmit(seed: int = 0, subjects: int = 3, records: int = 4, seconds: int = 600) -> Dataset:
    """Returns multichannel recordings. A subject's first three have one seizure each, and then every third."""
    if not (1 <= subjects <= 20 and records >= 1 and _LEAST_SECONDS <= seconds <= 4 * 3600):
        raise UserError("The simulator makes 1 to 20 subjects, and at least one record of 1 minute to 4 hours.")
    # Only the record that is being read is kept in memory.
    make = functools.lru_cache(1)(functools.partial(_scalp_signal, seed, seconds))

    def read(subject: int, number: int, events: tuple[Event, ...], start: int, stop: int) -> np.ndarray:
        return make(subject, number, events)[start:stop]

    sources = []
    for subject in range(subjects):
        for number in range(records):
            random = np.random.default_rng([seed, subject, number, 1])
            duration = int(random.integers(min(30, seconds // 3), min(90, seconds // 2)))
            onset = int(random.integers(seconds // 6, seconds - duration))
            has_seizure = number < 3 or number % 3 == 2
            events = (Event(onset, duration),) if has_seizure else ()
            start = datetime.datetime(2000, 1, 1) + datetime.timedelta(seconds=number * seconds)
            source = Source(
                name=f"{chbmit.CASES[subject]}_{number + 1:02d}",
                fs=chbmit.FS,
                channels=_CHANNELS,
                samples=round(seconds * chbmit.FS),
                read=functools.partial(read, subject, number, events),
                events=events,
                subject=chbmit.CASES[subject],
                start_time=str(start),
                simulated=True,
                stamp=f"simulated {REVISION} {seed}",
            )
            sources.append(source)
    return Dataset("chbmit", "SIMULATED CHB-MIT", sources, simulated=True)


def write_chbmit_folder(folder: Path, dataset: Dataset, progress: Progress = SILENT) -> None:
    """Writes `simulated_chbmit` as EDF files and summaries, laid out as PhysioNet's are."""
    import edfio

    write_text(folder / MARKER, "These recordings come from the eegjax simulator. They are not real EEG.\n")
    summaries: dict[str, list[str]] = {}
    for done, source in enumerate(dataset.records, 1):
        signals = [
            edfio.EdfSignal(x, source.fs, label=label, physical_dimension="uV", physical_range=(-_RANGE, _RANGE))
            for x, label in zip(source.read(0, source.samples).T, source.channels)
        ]
        start = datetime.datetime.fromisoformat(source.start_time or "")
        metadata = edfio.Recording(startdate=start.date(), equipment_code=SIMULATOR_CODE)
        with atomic(folder / f"{source.subject}/{source.name}.edf") as file:
            file.write(edfio.Edf(signals, recording=metadata, starttime=start.time()).to_bytes())
        lines = summaries.setdefault(source.subject or "", ["SIMULATED", f"Data Sampling Rate: {source.fs:g} Hz"])
        lines += ["", f"File Name: {source.name}.edf", f"Number of Seizures in File: {len(source.events)}"]
        for event in source.events:
            lines += [
                f"Seizure Start Time: {event.onset:g} seconds",
                f"Seizure End Time: {event.offset:g} seconds",
            ]
        progress.update("Simulating", done, len(dataset.records))
    for case, lines in summaries.items():
        write_text(folder / case / f"{case}-summary.txt", "\n".join(lines) + "\n")


def _scalp_signal(seed: int, seconds: int, subject: int, number: int, events: tuple[Event, ...]) -> np.ndarray:
    """Returns bipolar pairs of simulated electrodes. Each subject has its own spectrum and its own focus."""
    person = np.random.default_rng([seed, subject])
    random = np.random.default_rng([seed, subject, number, 2])
    fs = chbmit.FS
    samples = round(seconds * fs)
    slope = person.normal(1.5, 0.15)
    gain = person.lognormal(np.log(25), 0.3)
    focus = person.exponential(0.5, len(_ELECTRODES))
    epileptic = 3 * _spikes(random, samples, fs, 0.1)
    for event in events:
        first, stop = round(event.onset * fs), round(event.offset * fs)
        epileptic[first:stop] += random.lognormal(1.2, 0.4) * _seizure(random, stop - first, fs)
    voltage = {
        name: (gain * (_background(random, samples, fs, slope, 0.9 if name[0] in "OP" else 0.3) + near * epileptic))
        for name, near in zip(_ELECTRODES, focus)
    }
    pairs = [voltage[pair.partition("-")[0]] - voltage[pair.partition("-")[2]] for pair in _CHANNELS]
    return np.clip(np.array(pairs, np.float32), -_RANGE, _RANGE).T


def _background(random: np.random.Generator, samples: int, fs: float, slope: float, alpha: float) -> np.ndarray:
    """Returns 1/f^slope noise of unit variance, plus narrow-band alpha with the standard deviation `alpha`."""
    frequencies = np.fft.rfftfreq(samples, 1 / fs)
    broad = (frequencies > 0.3) * np.maximum(frequencies, 1) ** -slope / (1 + (frequencies / 45) ** 6)
    peak = np.exp(-(((frequencies - random.normal(10, 0.6)) / 0.9) ** 2))
    power = broad / broad.sum() + alpha**2 * peak / peak.sum()
    coefficients = random.standard_normal(2 * len(power)).view(complex)
    return np.fft.irfft(coefficients * np.sqrt(power), samples) * samples / 2


def _spike_and_wave(time: np.ndarray) -> np.ndarray:
    """Returns a cycle of length 1, with a spike near its start and then a slow wave."""
    return 0.45 * np.exp(-(((time - 0.5) / 0.2) ** 2)) - np.exp(-(((time - 0.12) / 0.05) ** 2))


def _spikes(random: np.random.Generator, samples: int, fs: float, rate: float) -> np.ndarray:
    """Returns single spikes at random times, on average `rate` a second."""
    shape = _spike_and_wave(np.linspace(0, 1, round(0.35 * fs)))
    x = np.zeros(samples + len(shape))
    for start in random.integers(0, samples, random.poisson(rate * samples / fs)):
        x[start : start + len(shape)] += random.lognormal(0, 0.3) * shape
    return x[:samples]


def _seizure(random: np.random.Generator, samples: int, fs: float) -> np.ndarray:
    """Returns a spike-and-wave discharge that swells, fades and slows down."""
    progress = np.linspace(0, 1, samples)
    frequency = random.uniform(3.5, 7) * (1 - random.uniform(0.2, 0.5) * progress)
    phase = np.cumsum(frequency / fs + random.normal(0, 0.004, samples))
    return 2 * _spike_and_wave(phase % 1) * (0.4 + np.sin(np.pi * progress) ** 2 * 0.6)
