"""Puts together two minutes of one subject's EEG, as training examples for the detector's context network.

Real seizures mostly start their files, so here they are set at random places in the subject's background. Background
is spliced into background just as often, so that a splice alone says nothing.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from scipy import signal as filters

from eegjax.data.channels import MONTAGES, combine, find_derivations
from eegjax.data.electrodes import electrodes
from eegjax.data.montages import covering_pairs, neighbour_weights
from eegjax.data.recording import Source
from eegjax.preprocessing import artefacts

FS = 64
SECONDS = 128
MAX_CHANNELS = 18
UNSURE = -1
_SAMPLES = SECONDS * FS
_FADE_SAMPLES = FS // 2
_MARGIN_SECONDS = 2
_ON_ONE_ELECTRODE = (artefacts.pops, artefacts.rocking, artefacts.bad_contact, artefacts.hum, artefacts.heartbeat)
_WITH_A_FIELD = (artefacts.blinks, artefacts.chewing, artefacts.movement, artefacts.rocking, artefacts.waking_rhythm)
Item = TypeVar("Item")


class Example(NamedTuple):
    subject: str
    source: str
    channels: tuple[str, ...]
    signal: np.ndarray  # (time, channel) in µV; a short clip is followed by NaN
    labels: np.ndarray  # for each second: 0, 1 or UNSURE


class Person(NamedTuple):
    """One subject's signal in one source, as pieces of shape `(time, channel)`."""

    subject: str
    source: str
    channels: tuple[str, ...]
    backgrounds: list[np.ndarray]
    seizures: list[np.ndarray]
    onsets: list[tuple[np.ndarray, np.ndarray]]  # real background, and the seizure that followed it


def people_in(records: Sequence[Source]) -> list[Person]:
    """Cuts recordings at `FS`, which have no flat channels, into background and seizures."""
    people: dict[tuple, Person] = {}
    for record in records:
        key = (record.subject or record.name, record.source, tuple(record.channels))
        person = people.setdefault(key, Person(*key, [], [], []))
        x = record.read(0, record.samples)
        start = 0
        for event in record.events:
            onset, offset = round(event.onset * FS), round(event.offset * FS)
            person.backgrounds.append(x[start : max(start, onset - _MARGIN_SECONDS * FS)])
            person.seizures.append(x[onset:offset])
            if not start and onset > 30 * FS:
                person.onsets.append((x[:onset], x[onset:offset]))
            start = offset + _MARGIN_SECONDS * FS
        person.backgrounds.append(x[start:])
    for person in people.values():
        person.backgrounds[:] = [piece for piece in person.backgrounds if len(piece) >= 10 * FS]
        person.seizures[:] = [piece for piece in person.seizures if len(piece) >= 4 * FS]
    return [person for person in people.values() if person.backgrounds]


def examples_from(people: Sequence[Person], count: int, seed: int) -> list[Example]:
    """Draws examples. Two thirds are of people with seizures, and half of those hold one."""
    random = np.random.default_rng(seed)
    patients = [person for person in people if person.seizures]
    by_source = collections.defaultdict(list)
    for person in people:
        if not person.seizures:
            by_source[person.source].append(person)
    others = list(by_source.values())
    groups = [patients if number % 3 or not others else _one_of(random, others) for number in range(count)]
    return [_example(random, _one_of(random, group)) for group in groups]


def _example(random: np.random.Generator, person: Person) -> Example:
    has_seizure = bool(person.seizures) and random.random() < 0.5
    x = _background(random, person)
    is_ictal = np.zeros(_SAMPLES, bool)
    if has_seizure and person.onsets and random.random() < 0.6:
        x, is_ictal = _real_onset(random, person, x)
    elif has_seizure:
        x, is_ictal = _insert(random, x, _seizure(random, person))
    elif random.random() < 0.6:
        piece = _background(random, person)[: round(_log_uniform(random, 5, 70) * FS)]
        x, _ = _insert(random, x, piece * _log_uniform(random, 0.7, 2.5))
    channels, x = _other_montage(random, person.channels, x, is_ictal)
    ends = np.array([electrodes(channel) for channel in channels])

    size = np.median(np.abs(x[~is_ictal])) * 1.5
    for _ in range(random.poisson(0.4 if has_seizure else 0.8)):
        x = x + _loose_electrode(random, person, ends, size)
    for _ in range(random.poisson(0.5)):
        field = random.normal(size=len(channels)) * np.where(random.random(len(channels)) < 0.5, 1, 0.2)
        x = x + np.outer(_burst(random, _waveform(random, _WITH_A_FIELD)), field) * size * _log_uniform(random, 2, 10)
    if not has_seizure and random.random() < 0.2:
        x = _recovery_from_clipping(random, x, size)
    if not has_seizure and random.random() < 0.2:
        x = _clipped_movement(random, x, size)

    share = is_ictal.reshape(SECONDS, FS).mean(axis=1)
    labels = np.where(share > 0.5, 1, 0)
    is_near = np.convolve(labels, np.ones(2 * _MARGIN_SECONDS + 1), "same") > 0
    labels[is_near & (labels == 0)] = UNSURE
    x, labels = _clip(random, x * _log_uniform(random, 0.5, 2), labels)
    return Example(person.subject, person.source, channels, x.astype(np.float32), labels)


def _background(random: np.random.Generator, person: Person) -> np.ndarray:
    """Returns a real stretch if one is long enough, and otherwise joins several."""
    lengths = np.array([len(piece) for piece in person.backgrounds])
    x = np.zeros((_FADE_SAMPLES, len(person.channels)), np.float32)
    while len(x) < _SAMPLES + _FADE_SAMPLES:
        piece = person.backgrounds[random.choice(len(lengths), p=lengths / lengths.sum())]
        x = _joined(x, _crop(random, piece, min(len(piece) - FS, _SAMPLES + _FADE_SAMPLES)))
    return _crop(random, x[_FADE_SAMPLES:], _SAMPLES)


def _seizure(random: np.random.Generator, person: Person) -> np.ndarray:
    """Returns a seizure, which may have been made shorter, faster or slower, fainter, or more focal."""
    x = _one_of(random, person.seizures)
    if random.random() < 0.4:
        x = _crop(random, x[: 60 * FS], min(len(x), round(random.uniform(6, 16) * FS)))
    x = filters.resample_poly(x - x.mean(axis=0), random.integers(7, 11), 8)[: 80 * FS]
    strength = np.full(len(person.channels), random.uniform(0.5, 1) if random.random() < 0.3 else 1.0)
    if len(person.channels) > 2 and random.random() < 0.25:
        largest = np.diff(x, axis=0).std(axis=0).argmax()
        nearness = neighbour_weights(person.channels)[:, largest].max(axis=0)
        strength *= np.where(nearness > 0, np.minimum(random.uniform(1.5, 3) * nearness, 1), 1)
    return strength * x + np.sqrt(1 - strength**2) * _background(random, person)[: len(x)]


def _real_onset(random: np.random.Generator, person: Person, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    before, seizure = _one_of(random, person.onsets)
    before, seizure = before[-round(random.uniform(0.3, 1) * min(len(before), 80 * FS)) :], seizure[: 80 * FS]
    x = _joined(np.concatenate([before, seizure]), x)[:_SAMPLES]
    samples = np.arange(_SAMPLES) - len(before)
    return x, (samples >= 0) & (samples < len(seizure))


def _insert(random: np.random.Generator, x: np.ndarray, piece: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sets a piece at a random place. Returns the signal, and which samples are the piece's."""
    start = random.integers(_FADE_SAMPLES, _SAMPLES - len(piece))
    x = _joined(_joined(x[: start + _FADE_SAMPLES], piece), x[start:])[:_SAMPLES]
    samples = np.arange(_SAMPLES) - start
    return x, (samples >= 0) & (samples < len(piece))


def _other_montage(
    random: np.random.Generator, channels: tuple[str, ...], x: np.ndarray, is_ictal: np.ndarray
) -> tuple[tuple[str, ...], np.ndarray]:
    """Keeps all channels, or one, or a few, or pairs some of the electrodes anew as `detect` would."""
    kind = random.random()
    if kind < 0.2 or len(channels) == 1:
        # A focal seizure does not show on every channel, so those on which the signal grows are preferred.
        slopes = np.diff(x, axis=0, prepend=x[:1]) ** 2
        growth = slopes[is_ictal].mean(axis=0) / (slopes[~is_ictal].mean(axis=0) + 1e-6) if is_ictal.any() else 1
        odds = (growth + 1e-6) ** 2 * np.ones(len(channels))
        wanted = [channels[random.choice(len(channels), p=odds / odds.sum())]]
    elif kind < 0.3 and len(channels) > 8:
        wanted = random.choice(channels, random.integers(3, 9), replace=False).tolist()
    elif kind < 0.6 and len(channels) > 8:
        sites = sorted({site for channel in channels for site in electrodes(channel)})
        kept = random.choice(sites, random.integers(6, 15), replace=False)
        wanted = covering_pairs([f"{site}-REF" for site in kept], MONTAGES["bipolar18"])
    else:
        wanted = list(channels)
    found = [(name, way) for name, way in zip(wanted, find_derivations(channels, wanted)) if way][:MAX_CHANNELS]
    if not found:
        return channels[:MAX_CHANNELS], x[:, :MAX_CHANNELS]
    names, derivations = zip(*found)
    return names, combine(x, derivations)


def _loose_electrode(random: np.random.Generator, person: Person, ends: np.ndarray, size: float) -> np.ndarray:
    """Returns an artefact of one electrode, as it shows in each channel. `ends` has the electrodes of each channel."""
    kind = random.random()
    if kind < 0.3 and len(ends) >= 6 and person.seizures:
        # Even a seizure's own waveform is an artefact if the electrodes around it show nothing.
        seizure = _one_of(random, person.seizures)
        waveform = seizure[:, np.diff(seizure, axis=0).std(axis=0).argmax()]
        waveform = (waveform - waveform.mean()) / (2 * waveform.std() + 1e-6)
    elif kind < 0.75 and len(ends) >= 4:
        waveform = _ticking(random)
    else:
        waveform = _waveform(random, _ON_ONE_ELECTRODE)
    electrode = random.choice(ends.ravel())
    signs = (ends[:, 0] == electrode).astype(float) - (ends[:, 1] == electrode)
    return np.outer(_burst(random, waveform), signs) * size * _log_uniform(random, 3, 25)


def _ticking(random: np.random.Generator) -> np.ndarray:
    """Makes a beat of any shape, from sharp ticks to a smooth wobble, whose rate drifts."""
    knots = np.arange(0, _SAMPLES + 1, FS)
    drift = np.cumsum(random.normal(0, 0.04, len(knots))) + random.normal(0, random.uniform(0, 0.15), len(knots))
    phase = np.cumsum(_log_uniform(random, 1, 10) * np.exp(np.interp(np.arange(_SAMPLES), knots, drift))) / FS
    sharpness, twist = random.uniform(0, 0.85), random.uniform(0, 1)
    rate = np.gradient(phase) * FS
    wave = sum(
        sharpness**n * np.sin(2 * np.pi * (n + 1) * (phase + twist) - n * 6 * twist**2) * ((n + 1) * rate < 30)
        for n in range(10)
    )
    return wave / (np.abs(wave).max() + 1e-6)


def _recovery_from_clipping(random: np.random.Generator, x: np.ndarray, size: float) -> np.ndarray:
    """Makes the signal nearly silent for some seconds, between two large swings."""
    start = random.uniform(0, SECONDS - 20)
    t = np.arange(_SAMPLES)[:, None] / FS - start
    length, recovery = _log_uniform(random, 2, 20), _log_uniform(random, 0.2, 3)
    gain = np.where(t < 0, 1, np.clip((t - length) / recovery, _log_uniform(random, 0.01, 0.15), 1))
    swings = sum(random.normal() * (since > 0) * np.exp(-np.abs(since) / recovery) for since in (t, t - length))
    return x * gain + swings * random.normal(1, 0.5, x.shape[1]) * size * _log_uniform(random, 2, 30)


def _clipped_movement(random: np.random.Generator, x: np.ndarray, size: float) -> np.ndarray:
    """Adds irregular swings that reach the amplifier's limit."""
    band = (_log_uniform(random, 0.2, 1), _log_uniform(random, 1.5, 6))
    swings = filters.sosfilt(filters.butter(2, band, "band", fs=FS, output="sos"), random.normal(size=x.shape), axis=0)
    limit = size * _log_uniform(random, 5, 25)
    envelope = _burst(random, np.ones(30 * FS))[:, None] * limit * _log_uniform(random, 0.5, 3)
    x = x + envelope * swings / swings.std()
    # An amplifier's filter rounds the corners, so the clipped signal is not exactly flat.
    return np.where(envelope > 0, np.clip(x, -limit, limit) + random.normal(0, 0.1 * size, x.shape), x)


def _clip(random: np.random.Generator, x: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cuts some examples down to a clip, which may start or end inside a seizure, or hold nothing else."""
    if random.random() > 0.35:
        return x, labels
    seconds = round(_log_uniform(random, 10, 100))
    marked = np.flatnonzero(labels == labels.max())
    start = random.choice(marked) - random.integers(seconds)
    if labels.max() and random.random() < 0.6:
        start = marked[0]
        seconds = max(10, len(marked)) if random.random() < 0.5 else seconds
    start = np.clip(start, 0, SECONDS - seconds)
    x = np.pad(x[start * FS : (start + seconds) * FS], ((0, _SAMPLES - seconds * FS), (0, 0)), constant_values=np.nan)
    return x, np.pad(labels[start : start + seconds], (0, SECONDS - seconds), constant_values=UNSURE)


def _burst(random: np.random.Generator, waveform: np.ndarray) -> np.ndarray:
    """Returns a part of a waveform at a random place, with silence around it."""
    part = _crop(random, waveform, min(len(waveform), round(_log_uniform(random, 4, 100) * FS)))
    before = random.integers(_SAMPLES - len(part))
    return np.pad(part * filters.windows.tukey(len(part), 0.15), (before, _SAMPLES - len(part) - before))


def _waveform(random: np.random.Generator, kinds: Sequence) -> np.ndarray:
    return _one_of(random, _bank(_one_of(random, kinds)))


@functools.cache
def _bank(make: Callable[..., jax.Array]) -> np.ndarray:
    t = np.arange(32 * FS, dtype=np.float32) / FS
    return np.asarray(jax.jit(lambda key: make(key, 128, t))(jax.random.key(0)))


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Fades one signal into another, whose offset is removed."""
    second = second - second.mean(axis=0)
    angle = np.linspace(0, np.pi / 2, _FADE_SAMPLES, dtype=np.float32)[:, None]
    fade = first[-_FADE_SAMPLES:] * np.cos(angle) + second[:_FADE_SAMPLES] * np.sin(angle)
    return np.concatenate([first[:-_FADE_SAMPLES], fade, second[_FADE_SAMPLES:]])


def _crop(random: np.random.Generator, x: np.ndarray, samples: int) -> np.ndarray:
    start = random.integers(len(x) - samples + 1)
    return x[start : start + samples]


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _one_of(random: np.random.Generator, items: Sequence[Item] | np.ndarray) -> Item:
    return items[int(random.integers(len(items)))]
