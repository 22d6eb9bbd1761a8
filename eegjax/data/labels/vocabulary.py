"""The one place that decides whether a text marks a seizure. It may also say that it cannot tell."""

import dataclasses
import enum
import fnmatch
import itertools
import re
import unicodedata
from collections.abc import Iterable

from eegjax.data.labels import words as known


class Meaning(enum.Enum):
    """What a text says about a seizure."""

    SEIZURE = enum.auto()
    START = enum.auto()
    END = enum.auto()
    BARE_START = enum.auto()  # a word such as "onset", which does not say what begins
    BARE_END = enum.auto()
    BACKGROUND = enum.auto()  # a text that says that there is no seizure
    DOUBTFUL = enum.auto()  # a text that may mark a seizure, which the user must decide
    OTHER = enum.auto()

    @property
    def is_seizure(self) -> bool:
        return self in (Meaning.SEIZURE, Meaning.START, Meaning.END)


_CLAUSE_BREAK = re.compile(r"[,;:/()|]|\s[-–]\s|\b(?:but|then|followed by)\b")
# In "Seizure no. 1" and "Sz No 2", "no" stands for "number".
_NUMBERING = re.compile(r"(?i)\bno\.\s*(?=\d)|(?<![a-z])no[\s_#:]*(?=\d+(?!\d|\s*(?:hz|st|nd|rd|th)\b))")
_DETAILS = re.compile(r"\b(?:with|from|during|while|in|on|over|at)\b", re.IGNORECASE)
_CODE = re.compile(r"sz[_-]\w+")


@dataclasses.dataclass(frozen=True)
class Vocabulary:
    """Interprets texts. `named` are further texts that the user calls seizures, in which * is a wildcard."""

    named: tuple[str, ...] = ()
    seizure_free: bool = False  # whether the user has said that there may be no seizure at all

    @classmethod
    def of(cls, labels: str | Iterable[object] | None, *, seizure_free: bool = False) -> "Vocabulary":
        """Makes a vocabulary from the user's labels. A text with commas counts both as a whole and as a list."""
        texts = [labels] if isinstance(labels, str) else [str(label) for label in labels or ()]
        named = (normalize(part) for text in texts for part in (text, *text.split(",")))
        return cls(tuple(dict.fromkeys(filter(None, named))), seizure_free)

    def meaning(self, text: str, *, in_table: bool = False) -> Meaning:
        """Interprets a text. With `in_table`, a type of seizure on its own, such as "focal aware", is a seizure too."""
        clauses = _clauses(text)
        words = [word for clause in clauses for word in clause]
        if self.is_named(text):
            return _edge(words)
        mentions = [clause for clause in clauses if known.SEIZURE & set(clause)]
        if not mentions:
            return _without_seizure_word(words, is_type_enough=in_table and not is_doubtful(text))

        last_mention = max(index for index, word in enumerate(words) if word in known.SEIZURE)
        is_answered_with_no = words[last_mention + 1 :] in (["no"], ["none"], ["false"], ["negative"])
        affirmed = [clause for clause in mentions if _affirms(clause)]
        if not affirmed or is_answered_with_no or known.NOT_EPILEPTIC.search(" ".join(words)):
            return Meaning.BACKGROUND
        if known.OTHER_TOPICS & set(affirmed[0]):
            return Meaning.OTHER
        if is_doubtful(text):
            return Meaning.DOUBTFUL
        # In "Seizure: end", the word for the edge is in a clause of its own.
        edge_clauses = [word for clause in clauses if _is_only_an_edge(clause) for word in clause]
        return _edge([*_words_around_seizure(affirmed[0]), *edge_clauses])

    def is_named(self, text: str) -> bool:
        """Returns whether the user has named this text, with or without a word for its start or end."""
        whole = normalize(text)
        core = " ".join(word for word in tokens(text) if word not in known.STARTS | known.ENDS | known.FOREIGN_ENDS)
        return any(name in (whole, core) or ("*" in name and fnmatch.fnmatchcase(whole, name)) for name in self.named)

    def is_event_name(self, text: str) -> bool:
        """Returns whether a text is little more than a kind of event, as "artifact" is and "arm jerks" is not."""
        words = tokens(text)
        return self.is_named(text) or bool(_CODE.fullmatch(text)) or (bool(words) and set(words) <= known.EVENT_WORDS)

    def is_free_text(self, text: str) -> bool:
        """Returns whether a text mentions a seizure among words that eegjax does not know, as a remark would."""
        if self.is_named(text) or _CODE.fullmatch(normalize(text)):
            return False
        # In "seizure with head turning", the other words only describe it.
        mentions = [clause for clause in _clauses(_DETAILS.sub(",", text)) if known.SEIZURE & set(clause)]
        # A single letter, as in "seizure B", only counts them.
        unknown = [{word for word in clause if len(word) > 1} - known.SEIZURE_DESCRIPTION for clause in mentions]
        return bool(mentions) and all(unknown)

    def seizure_type(self, text: str) -> str | None:
        """Returns the type of seizure that a text gives, or None if it says only that there is a seizure."""
        words = tokens(text)
        if _CODE.fullmatch(normalize(text)) or known.TYPE_CODES & set(words):
            return text if not (known.STARTS | known.ENDS) & set(words[1:]) else None
        if self.is_named(text) and _edge(words) == Meaning.SEIZURE and not known.SEIZURE & set(words):
            return text
        if not known.TYPES & set(words):
            return None
        if not known.SEIZURE & set(words):
            return text
        return " ".join(word for word in words if word in known.TYPES | known.TYPE_QUALIFIERS)

    def comes_close(self, text: str) -> bool:
        """Returns whether a text that was passed over has a word for a seizure, for a type of one, or for an edge."""
        return bool((known.SEIZURE | known.STARTS | known.ENDS | known.TYPES) & set(tokens(text)))


def names_seizure(text: str) -> bool:
    return Vocabulary().meaning(text).is_seizure


def names_other_event(text: str) -> bool:
    """Returns whether a text is about something that is known to be no seizure, as "eyes closed" is."""
    return bool(known.OTHER_EVENTS & set(tokens(text)))


def is_sentence(text: str) -> bool:
    """Returns whether several unknown words lead up to a text's seizure, as in "mother mentions a seizure"."""
    leading = itertools.takewhile(lambda word: word not in known.SEIZURE, tokens(text))
    return len(set(leading) - known.SEIZURE_DESCRIPTION - {"patient", "pt"}) > 1


def has_end_word(text: str) -> bool:
    return bool((known.ENDS | known.LAST_WORD_ENDS | known.FOREIGN_ENDS) & set(tokens(text)))


def denies_seizure(text: str) -> bool:
    """Returns whether a remark says outright that its row is no seizure, as "not a seizure" and "PNES" do."""
    words = tokens(text)
    if known.OTHER_DIAGNOSIS.search(" ".join(words)) and not known.NEGATIONS & set(words) - {"false", "not"}:
        return True
    clauses = [clause for clause in _clauses(text) if known.SEIZURE & set(clause)]
    is_plain_denial = bool(clauses) and all(set(clause) <= known.DENIAL_WORDS for clause in clauses)
    return is_plain_denial and Vocabulary().meaning(text) == Meaning.BACKGROUND


def doubts_seizure(text: str) -> bool:
    """Returns whether a remark doubts that its row is a seizure, as "possible seizure" and a bare "uncertain" do."""
    words = set(tokens(text))
    return is_doubtful(text) and bool(known.SEIZURE & words or words <= known.DOUBTS | known.OTHER_EVENTS)


def is_doubtful(text: str) -> bool:
    return (
        "?" in normalize(text) or bool(known.DOUBTS & set(tokens(text))) or bool(re.search(r"\br/o\b", normalize(text)))
    )


def normalize(text: str) -> str:
    """Returns text in lower case, with single spaces, and with full-width and other variant letters made plain."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def tokens(text: str) -> list[str]:
    """Returns the words of a text in lower case. Joined words, as in SzOnset or szend, are separated."""
    text = unicodedata.normalize("NFKC", text)
    text = normalize(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=SZ)(?=[A-Z][a-z])", " ", text)).replace("é", "e")
    text = re.sub(r"\b(seizure|sz)(onset|start|begin|end|offset|stop)", r"\1 \2", text)
    return re.findall(r"[^\W\d_]+", text)


def _clauses(text: str) -> list[list[str]]:
    text = unicodedata.normalize("NFKC", text)
    text = re.sub(r"(?<=[a-z])(?=No)", " ", text)
    # At the start of a text, "no 2" without a full stop is a negation.
    text = _NUMBERING.sub(lambda match: " " if match.start() or "." in match[0] else match[0], text)
    return [tokens(clause) for clause in _CLAUSE_BREAK.split(text)]


def _affirms(clause: list[str]) -> bool:
    """Returns whether a clause has a word for a seizure that is not negated."""
    for index, word in enumerate(clause):
        before = clause[:index]
        is_negated = known.NEGATIONS & set(before) or known.PREFIXES & set(before[-1:])
        if word in known.SEIZURE and not is_negated and not _is_denied_by(clause[index + 1 :]):
            return True
    return False


def _is_denied_by(following: list[str]) -> bool:
    """Tells "seizure not confirmed" and "seizure free" from "seizure not witnessed" and "seizure no aura"."""
    if not following or following[0] not in known.DENIALS_AFTER:
        return False
    if following[0] in ("no", "not") and len(following) > 1:
        return following[1] in known.DENIED_AFTER_NOT
    return True


def _words_around_seizure(clause: list[str]) -> list[str]:
    """Returns the words of a clause that describe its seizure. An "end" elsewhere is the end of something else."""
    first = last = next(index for index, word in enumerate(clause) if word in known.SEIZURE)
    while first > 0 and clause[first - 1] in known.SEIZURE_DESCRIPTION:
        first -= 1
    while last + 1 < len(clause) and clause[last + 1] in known.SEIZURE_DESCRIPTION:
        last += 1
    words = clause[first : last + 1]
    # In "seizure on waking" and "seizure over left temple", the last word is a preposition.
    is_cut_short = last + 1 < len(clause)
    return words[:-1] if is_cut_short and words[-1] in known.LAST_WORD_EDGES else words


def _edge(words: list[str]) -> Meaning:
    """Returns whether the words name the start of a seizure, its end, or a whole seizure."""
    # In "focal onset seizure", the word onset is part of the type.
    after_type = {index for index in range(1, len(words) - 1) if words[index - 1] in known.TYPES | {"unknown"}}
    words = [word for index, word in enumerate(words) if not (word == "onset" and index in after_type)]
    starts = bool(known.STARTS & set(words)) or words[-1:] == ["on"]
    ends = bool((known.ENDS | known.FOREIGN_ENDS) & set(words) or known.LAST_WORD_ENDS & set(words[-1:]))
    if starts == ends:
        return Meaning.SEIZURE
    return Meaning.START if starts else Meaning.END


def _is_only_an_edge(words: list[str]) -> bool:
    rest = set(words) - known.FILLERS
    return bool(rest) and (rest <= known.STARTS or rest <= known.ENDS | known.LAST_WORD_ENDS)


def _without_seizure_word(words: list[str], *, is_type_enough: bool) -> Meaning:
    described = set(words) - known.DOUBTS - known.STARTS - known.ENDS
    if known.TYPES & described and described <= known.TYPES | known.TYPE_DETAILS:
        return (
            Meaning.SEIZURE if is_type_enough and set(words) <= known.TYPES | known.TYPE_DETAILS else Meaning.DOUBTFUL
        )
    is_background = bool(words) and set(words) <= known.BACKGROUND
    if is_background or known.OTHER_STATES & set(words) or known.NOT_EPILEPTIC.search(" ".join(words)):
        return Meaning.BACKGROUND
    if known.LIKE_SEIZURE & set(words) and not (known.NEGATIONS | known.OTHER_TOPICS) & set(words):
        return Meaning.DOUBTFUL
    rest = set(words) - known.FILLERS
    if rest and rest <= known.STARTS:
        return Meaning.BARE_START
    return Meaning.BARE_END if rest and rest <= known.ENDS else Meaning.OTHER
