"""The one place that decides whether a text marks a seizure. What is negated, doubted or unknown does not."""

import dataclasses
import enum
import fnmatch
import re
import unicodedata
from collections.abc import Iterable


class Meaning(enum.Enum):
    SEIZURE = enum.auto()
    START = enum.auto()
    END = enum.auto()
    BARE_START = enum.auto()  # such as "onset", which does not say of what
    BARE_END = enum.auto()
    BACKGROUND = enum.auto()  # says that there is no seizure
    OTHER = enum.auto()

    @property
    def is_seizure(self) -> bool:
        return self in (Meaning.SEIZURE, Meaning.START, Meaning.END)


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# With the TUH corpus's codes, but for its non-epileptic `nesz`.
_SEIZURE = _words(
    "sz szs szr szrs seiz seizure seizures seizing ictal fnsz gnsz spsz cpsz absz tnsz cnsz tcsz atsz mysz"
)
_TYPES = _words("focal generalized generalised tonic clonic myoclonic atonic absence partial gtc gtcs fbtc fbtcs fias")
_TYPE_DETAILS = _words(
    "aware impaired awareness to bilateral complex simple onset motor non typical atypical secondary secondarily left "
    "right temporal frontal occipital parietal unknown subclinical electrographic"
)
_STARTS = _words("onset start starts started starting begin begins began beginning beginn anfang debut inizio inicio")
_ENDS = _words(
    "end ends ended ending offset stop stops stopped finish finishes finished termination terminates terminated "
    "cessation ceases ceased resolves resolved resolution ende fin fine"
)
_LAST_WORD_ENDS = _words("off over done")
_FILLERS = _words("of the a eeg event electrographic electrical clinical time marker nr")
_BACKGROUND = _words("bckg background normal none baseline nesz")
_OTHER_STATES = _words("interictal preictal postictal nonictal nonseizure nonseiz noseizure nosz")
_KNOWN_OTHERS = _words(
    "artifact artifacts artefact artefacts artf spike spikes sleep awake wake eyes blink movement photic "
    "hyperventilation chewing muscle impedance impd calibration stimulus noise bad"
)
# Directly before the seizure word, anywhere before it, directly after it, and anywhere in the text.
_PREFIXES = _words("non inter pre post peri anti")
_NEGATIONS = _words("no not without never denies denied negative neither nor false before after between isn wasn didn")
_DENIALS_AFTER = _words("free no not none negative false excluded ruled absent rejected")
_OTHER_SUBJECTS = _words(
    "button test testing alarm precaution precautions medication medications meds drug drugs detector like mimic "
    "history risk diary log probability threshold"
)
_DOUBTS = _words(
    "possible possibly probable probably suspected suspect suspicious suspicion questionable query maybe unlikely "
    "uncertain unsure doubtful rule vs versus"
)
_NOT_EPILEPTIC = re.compile(
    r"\b(non ?epileptic|not epileptic|pnes|psychogenic|pseudo\w*|dissociative|functional|false (alarm|positive)"
    r"|(no|without) (eeg|ictal|electrographic) (change|correlate)s?|absence of|free of)\b"
)


@dataclasses.dataclass(frozen=True)
class Vocabulary:
    """`named` are further texts that the user calls seizures. They may hold *, and match with start and end words."""

    named: tuple[str, ...] = ()

    @classmethod
    def of(cls, labels: str | Iterable[object] | None) -> "Vocabulary":
        """A text with commas counts both whole and as a list."""
        texts = [labels] if isinstance(labels, str) else [str(label) for label in labels or ()]
        named = (_folded(each) for text in texts for each in (text, *text.split(",")))
        return cls(tuple(dict.fromkeys(filter(None, named))))

    def meaning(self, text: str, *, in_table: bool = False) -> Meaning:
        """In a table's column of kinds, a type of seizure ("focal aware") is one too."""
        clauses = [tokens(clause) for clause in re.split(r"[,;:/()|]|\s[-–]\s|\b(?:but|then|followed by)\b", text)]
        words = [word for clause in clauses for word in clause]
        if self._names(text, words):
            return _edge(words)
        mentions = [clause for clause in clauses if _SEIZURE & set(clause)]
        if not mentions:
            return _without_seizure_word(words, in_table)
        last = words[max(place for place, word in enumerate(words) if word in _SEIZURE) + 1 :]
        if _NOT_EPILEPTIC.search(" ".join(words)) or last in (["no"], ["none"], ["false"], ["negative"]):
            return Meaning.BACKGROUND
        affirmed = [clause for clause in mentions if _affirms(clause)]
        if not affirmed:
            return Meaning.BACKGROUND
        if (
            "?" in text
            or _DOUBTS & set(words)
            or re.search(r"\br/o\b", text, re.I)
            or _OTHER_SUBJECTS & set(affirmed[0])
        ):
            return Meaning.OTHER
        # "Seizure: end" has its edge in a clause of its own.
        edges = [word for clause in clauses if _bare_edge(clause) for word in clause]
        return _edge([*affirmed[0], *edges])

    def is_telling(self, text: str) -> bool:
        """Whether the text is a kind of event and little more, unlike a remark that mentions one."""
        words = tokens(text)
        known = _SEIZURE | _STARTS | _ENDS | _FILLERS | _BACKGROUND | _OTHER_STATES | _PREFIXES | _KNOWN_OTHERS
        is_code = bool(re.fullmatch(r"sz_\w+", text))
        return self._names(text, words) or is_code or (bool(words) and set(words) <= known)

    def comes_close(self, text: str) -> bool:
        """Whether a text that was passed over holds a seizure word, or is an edge without one."""
        return bool((_SEIZURE | _STARTS | _ENDS | _TYPES) & set(tokens(text)))

    def _names(self, text: str, words: list[str]) -> bool:
        if not self.named:
            return False
        core = " ".join(word for word in words if word not in _STARTS | _ENDS)
        return any(
            each == _folded(text) or ("*" in each and fnmatch.fnmatchcase(_folded(text), each)) or each == core
            for each in self.named
        )


def names_seizure(text: str) -> bool:
    return Vocabulary().meaning(text).is_seizure


def tokens(text: str) -> list[str]:
    """The words of `text` in lower case, with those apart that were joined, as in SzOnset or szend."""
    text = _folded(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=SZ)(?=[A-Z][a-z])", " ", text)).replace("é", "e")
    return re.findall(r"[^\W\d_]+", re.sub(r"\b(seizure|sz)(onset|start|begin|end|offset|stop)", r"\1 \2", text))


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def _affirms(clause: list[str]) -> bool:
    for place, word in enumerate(clause):
        before, after = clause[:place], clause[place + 1 :]
        # "Seizure not witnessed" is a seizure; "seizure not confirmed" is none.
        denied = bool(after) and after[0] in _DENIALS_AFTER and not {"clinical", "witnessed", "motor"} & set(after)
        if word in _SEIZURE and not (denied or _NEGATIONS & set(before) or _PREFIXES & set(before[-1:])):
            return True
    return False


def _edge(words: list[str]) -> Meaning:
    # In "focal onset seizure", onset is part of the type.
    typed = {place for place in range(1, len(words) - 1) if words[place - 1] in _TYPES | {"unknown"}}
    words = [word for place, word in enumerate(words) if not (word == "onset" and place in typed)]
    starts = bool(_STARTS & set(words)) or words[-1:] == ["on"]
    ends = bool(_ENDS & set(words) or _LAST_WORD_ENDS & set(words[-1:]))
    if starts == ends:
        return Meaning.SEIZURE
    return Meaning.START if starts else Meaning.END


def _bare_edge(words: list[str]) -> Meaning | None:
    rest = set(words) - _FILLERS
    if rest and rest <= _STARTS:
        return Meaning.BARE_START
    return Meaning.BARE_END if rest and rest <= _ENDS | _LAST_WORD_ENDS else None


def _without_seizure_word(words: list[str], in_table: bool) -> Meaning:
    if in_table and _TYPES & set(words) and set(words) <= _TYPES | _TYPE_DETAILS:
        return Meaning.SEIZURE
    if (words and set(words) <= _BACKGROUND) or _OTHER_STATES & set(words) or _NOT_EPILEPTIC.search(" ".join(words)):
        return Meaning.BACKGROUND
    return _bare_edge(words) or Meaning.OTHER
