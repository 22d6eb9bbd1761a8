"""Interpreting a channel's label: its electrode and its reference, and whether it is EEG at all."""

import collections
import functools
import re
from collections.abc import Mapping, Sequence

COMMON_REFERENCES = ("", "REF", "LE", "AVG", "AR", "AV", "CAR")
# These are the older 10-20 names, the mastoids, and the zero that chb12 writes for the letter O.
_ALIASES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8", "M1": "A1", "M2": "A2", "01": "O1", "02": "O2"}
_ROWS = "FP|AF|F|FC|FT|C|T|TP|CP|P|PO|O|I|N|AFF|FFC|FCC|CCP|CPP|PPO|POO|FFT|FTT|TTP|TPP"
_SITE = rf"(?:(?:{_ROWS})(?:Z|10|[1-9])H?|[AM][12]|SP[12]|CB[12]|0[12])"
_REFERENCE = rf"(?:{_SITE}|{'|'.join(COMMON_REFERENCES[1:])}|G[12]|CS2|A1A2|M1M2)"
_PAIR = re.compile(rf"({_SITE})\s*[:/_ –−.]?\s*({_REFERENCE})")
_NOT_EEG = re.compile(
    r"ECG|EKG|EOG|EMG|VNS|RESP|S[AP]O2|OSAT|PLET|PULS|PHOT|TEMP(?!ORAL)|STATUS|TRIG|EVENT|MARK|LABEL|ANNOT|CHIN|SNOR|FLOW"
    r"|THOR|ABD|CHEST|NASAL|THERM|CO2|CPAP|PRESS|ACCEL|GYRO|BATT|COUNT|STAMP|INDEX|SEIZ|BURST|SUPPR|ANALOG|DIGITAL|IMPED"
    r"|OUTCOME|TARGET|CLASS|QUALITY|PACKET|\$"
    r"|(?<![A-Z])(HR|PR|MK|LOC|ROC|IBI|BPM|PPG|GSR|EDA|ACC|AUX|LEG|POS|POSITION|BODY|STI|STIM|SYNC|OTHER|LIGHT|TIME|DC\d+)(?![A-Z])"
)
_NOT_VOLTAGES = ("%", "bpm", "g", "mg", "au", "a.u.", "mmhg", "cmh2o", "degc", "°c", "l/min", "hz", "s", "ms", "ohm")
_LEAST_IN_SERIES = 3
_NUMBERED_CHANNELS = ("", "EEG", "EXG", "E", "CH", "CHAN", "CHANNEL")  # These series say nothing about where they are.


def electrodes(label: str) -> tuple[str, str]:
    """Returns a scalp channel's (electrode, reference) by their newer names, so that T3 is T7."""
    active, reference = spelled(label)
    return newer_name(active), newer_name(reference)


def newer_name(electrode: str) -> str:
    return _ALIASES.get(electrode, electrode)


@functools.lru_cache(maxsize=2**14)
def spelled(label: str) -> tuple[str, str]:
    """Returns a label's (electrode, reference) in upper case and without a prefix. The reference may be ""."""
    text = re.sub(r"^(EEG|POL)[\s_:(-]+(?=\S)", "", label.strip().upper())
    text = re.sub(rf"^EEG(?={_SITE})", "", text if "(" in text else text.removesuffix(")"))
    # MNE numbers repeated labels: T8-P8-0, T8-P8-1.
    text = re.sub(r"^([^-]+-[^-]+)-\d$", r"\1", text)
    if "-" not in text and not re.fullmatch(_SITE, text) and (pair := _PAIR.fullmatch(text)):
        text = "-".join(pair.groups())
    active, _, reference = (part.strip(" .") for part in text.partition("-"))
    return active, reference


def is_placeholder(label: str) -> bool:
    """Returns whether the label is one of the "-" and "." that some files put between groups of channels."""
    return not label.strip(" -.")


def is_scalp(label: str) -> bool:
    """Returns whether a label names a site of the 10-20 system or of its finer grids."""
    return bool(re.fullmatch(_SITE, electrodes(label)[0]))


def not_eeg(labels: Sequence[str], units: Mapping[str, str] | None = None) -> list[str]:
    """Returns the labels that are not EEG, judged by name or unit. Among scalp channels, unknown names count too."""
    certain = [
        label
        for label in labels
        if is_placeholder(label)
        or _NOT_EEG.search(label.upper())
        or (units or {}).get(label, "").lower() in _NOT_VOLTAGES
    ]
    rest = [label for label in dict.fromkeys(labels) if label not in certain]
    if sum(map(is_scalp, rest)) < 2:
        return certain
    # Depth and grid electrodes are kept. They come in series, such as LA1, LA2, LA3.
    stems = collections.Counter(_stem(electrodes(label)[0]) for label in rest)
    unknown = [label for label in rest if not is_scalp(label) and not re.search("EEG|EXG", label.upper())]
    del stems[""]
    return certain + [label for label in unknown if stems[_stem(electrodes(label)[0])] < _LEAST_IN_SERIES]


def depth_contacts(labels: Sequence[str]) -> set[str]:
    """Returns the electrodes among `labels` that are contacts of a depth electrode or a grid, judged by name.

    These come in numbered series that no scalp has, such as LA1 to LA8, or T1 to T8 with both T3 and its alias T7.
    """
    names = {name for label in labels for name in spelled(label)}
    series = collections.defaultdict(set)
    for name in names:
        series[_stem(name).strip()].add(name)
    has_midline = any(re.fullmatch(rf"(?:{_ROWS})Z", name) for name in names)

    def counts_up_to(stem: str, last: int) -> bool:
        return series[stem] >= {f"{stem}{number}" for number in range(1, last + 1)}

    def is_off_the_scalp(stem: str) -> bool:
        has_both_names = any(_ALIASES.get(name) in series[stem] for name in series[stem])
        if has_midline and re.fullmatch(_ROWS, stem):
            return has_both_names and counts_up_to(stem, 8)
        return has_both_names or not all(re.fullmatch(_SITE, name) for name in series[stem])

    candidates = [stem for stem in series if len(series[stem]) >= _LEAST_IN_SERIES and stem not in _NUMBERED_CHANNELS]
    stems = [stem for stem in candidates if is_off_the_scalp(stem)]
    if stems and not has_midline:
        # Beside such a series, P1 to P8 are contacts too.
        stems += [stem for stem in candidates if counts_up_to(stem, _LEAST_IN_SERIES)]
    return {name for stem in stems for name in series[stem]}


def _stem(electrode: str) -> str:
    match = re.fullmatch(r"(\D+)\d+", electrode)
    return match[1] if match else ""
