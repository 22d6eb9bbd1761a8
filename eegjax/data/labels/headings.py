"""Interpreting the headings of a label table."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from eegjax.data.labels.vocabulary import tokens

TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
}
_TIME_FORMS = {"clock": "clock", "day": "clock", "wall": "clock", "elapsed": "elapsed", "relative": "elapsed"}
_OF_SEIZURE = {"seizure", "seizures", "sz", "szr", "ictal"}
_OF_RECORDING = {"registration", "recording", "record", "file", "edf", "session", "study", "total"}
_PADDING = {"time", "in", "of", "event", "t", "the", "hh", "mm", "ss", "hhmmss", "hmmss", "mmss"}
_QUALIFIERS = {"eeg", "electrographic", "electrical", "electric", "clinical"}
_EDGES = {
    **dict.fromkeys(("onset", "start", "begin", "beginning", "from", "starttime", "onsettime", "tstart"), "onset"),
    **dict.fromkeys(("offset", "end", "stop", "to", "finish", "endtime", "stoptime", "offsettime", "tend"), "offset"),
    **dict.fromkeys(("duration", "length", "dur"), "duration"),
}
_JOINED = re.compile(r"^(seizure|recording)(?=start|onset|end|offset|duration)")
_NAMES = {
    "file": "file filename filepath path record recordname recording recordingname edf edffile fname",
    "folder": "folder directory dir",
    "subject": "subject subjectid patient patientid participant participantid case caseid",
    "kind": "eventtype trialtype type label labels event events eventname class category kind value state marker "
    "tag target y",
    "description": "description annotation annotations text",
    "flag": "seizure seizures isseizure hasseizure sz ictal isictal",
    "seizure type": "seizuretype sztype seizureclass semiology",
    "remark": "note notes comment comments remark remarks",
    "date": "datetime",
    "rater": "rater raterid annotator annotatorid reviewer expert scorer reader labeler labeller markedby",
    "verdict": "confirmed verified validated valid accepted use include included keep",
    "aside": "channel channels confidence side hemisphere lateralization localization vigilance sample "
    "age sex gender date id stimfile hed",
}
_ROLE_OF = {name: role for role, names in _NAMES.items() for name in names.split()}


class Column(NamedTuple):
    """A column of a label table, and what its heading says about it."""

    position: int
    heading: str
    # A key of `_NAMES`, a value of `_EDGES`, "time", "recording start", "recording end", "total" or "unknown".
    role: str
    scale: float | None = 1.0  # the seconds in its unit, or None if the unit is not one of time
    form: str | None = None  # "clock" or "elapsed", if the heading says which
    of_seizure: bool = False  # whether the heading itself says that these are seizures


def columns_of(cells: Sequence[str]) -> list[Column]:
    return [_column(index, cell) for index, cell in enumerate(cells)]


def _column(index: int, heading: str) -> Column:
    heading = unicodedata.normalize("NFKC", heading)
    bracket = re.search(r"[(\[](.*)[)\]]\s*$", heading, re.DOTALL)
    name, inside = (heading[: bracket.start()], tokens(bracket[1])) if bracket else (heading, [])
    words = tokens(_JOINED.sub(r"\1 ", name.strip().lower()) if name.islower() or name.isupper() else name)
    if role := _ROLE_OF.get("".join(words)):
        return Column(index, heading, role)
    if re.search(r"\bh+:mm", heading, re.I):
        words, inside = ([word for word in part if word != "h"] for part in (words, inside))
    every = [*words, *inside]
    scale: float | None = next((TIME_UNITS[word] for word in every if word in TIME_UNITS), 1.0)
    known = {*TIME_UNITS, *_TIME_FORMS, *_PADDING, *_QUALIFIERS}
    if set(inside) - known or {"sample", "samples"} & set(words):
        scale = None
    rest = [word for word in words if word not in {*known, *_OF_SEIZURE, *_OF_RECORDING, "sample", "samples"}]
    if len(rest) == 1 and rest[0] in _EDGES:
        role = _EDGES[rest[0]]
    else:
        role = "time" if not rest and "time" in words else "unknown"
    if role != "unknown" and _OF_RECORDING & set(words):
        role = {"onset": "recording start", "offset": "recording end", "duration": "total"}.get(role, "aside")
    form = next((_TIME_FORMS[word] for word in every if word in _TIME_FORMS), None)
    return Column(index, heading, role, scale, form, bool(_OF_SEIZURE & set(words)))
