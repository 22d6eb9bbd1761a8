"""Interpreting a channel's label: its electrode and its reference, and whether it is EEG at all."""

import collections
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


def electrodes(label: str) -> tuple[str, str]:
    """Returns a label's (electrode, reference) in standard spelling. The reference is "" if none is given."""
    text = re.sub(r"^(EEG|POL)[\s_:(-]+(?=\S)", "", label.strip().upper())
    text = re.sub(rf"^EEG(?={_SITE})", "", text if "(" in text else text.removesuffix(")"))
    # MNE numbers repeated labels: T8-P8-0, T8-P8-1.
    text = re.sub(r"^([^-]+-[^-]+)-\d$", r"\1", text)
    if "-" not in text and not re.fullmatch(_SITE, text) and (pair := _PAIR.fullmatch(text)):
        text = "-".join(pair.groups())
    active, _, reference = (part.strip(" .") for part in text.partition("-"))
    return _ALIASES.get(active, active), _ALIASES.get(reference, reference)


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
    stems = collections.Counter(map(_stem, rest))
    unknown = [label for label in rest if not is_scalp(label) and not re.search("EEG|EXG", label.upper())]
    return certain + [label for label in unknown if not _stem(label) or stems[_stem(label)] < _LEAST_IN_SERIES]


def eeg_channels(labels: Sequence[str]) -> tuple[str, ...]:
    """Returns the distinct EEG channels among `labels`, or all of them if none looks like EEG."""
    others = not_eeg(labels)
    return tuple(dict.fromkeys([label for label in labels if label not in others] or labels))


def _stem(label: str) -> str:
    match = re.fullmatch(r"(\D+)\d+", electrodes(label)[0])
    return match[1] if match else ""
