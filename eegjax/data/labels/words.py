"""The words by which `vocabulary` interprets annotations and the cells of label tables."""

import re


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These are the TUH corpus's codes for types of seizure, except its non-epileptic `nesz`.
TYPE_CODES = _words("fnsz gnsz spsz cpsz absz tnsz cnsz tcsz atsz mysz")
SEIZURE = TYPE_CODES | _words("sz szs szr szrs seiz seizure seizures seizing ictal")
TYPES = _words("focal generalized generalised tonic clonic myoclonic atonic absence partial gtc gtcs fbtc fbtcs fias")
# These often mean a seizure, but not always.
LIKE_SEIZURE = _words("convulsion convulsions convulsing convulsive epilepticus")
TYPE_QUALIFIERS = _words("aware impaired awareness bilateral complex simple typical atypical secondary secondarily")
TYPE_DETAILS = TYPE_QUALIFIERS | _words(
    "to onset motor non left right temporal frontal occipital parietal unknown subclinical electrographic"
)

STARTS = _words("onset start starts started starting begin begins began beginning beginn anfang debut inizio inicio")
ENDS = _words(
    "end ends ended ending offset stop stops stopped finish finishes finished termination terminates terminated "
    "cessation ceases ceased resolves resolved resolution ende"
)
# These are also ordinary English words, so they mark an end only beside a label that the user has named.
FOREIGN_ENDS = _words("fin fine")
# These mark an edge only as the last word, as in "sz off".
LAST_WORD_ENDS = _words("off over done")
LAST_WORD_EDGES = LAST_WORD_ENDS | {"on"}
FILLERS = _words("of the a eeg event electrographic electrical clinical time marker nr")

BACKGROUND = _words("bckg background normal none baseline nesz")
OTHER_STATES = _words("interictal preictal postictal nonictal nonseizure nonseiz noseizure nosz")
OTHER_EVENTS = _words(
    "artifact artifacts artefact artefacts artf spike spikes sleep awake wake eyes blink movement photic "
    "hyperventilation chewing muscle impedance impd calibration stimulus response trigger "
    "segment boundary noise bad rest resting"
)

# These negate a seizure if they stand directly before it, anywhere before it, or directly after it.
PREFIXES = _words("non inter pre post peri anti")
NEGATIONS = _words("no not without never denies denied negative neither nor false before after between isn wasn didn")
DENIALS_AFTER = _words("free no not none negative false excluded ruled absent rejected")
DENIED_AFTER_NOT = _words("confirmed seen observed present found detected captured recorded evident likely longer real")

# A clause with one of these words is about something other than a seizure that is happening now.
OTHER_TOPICS = _words(
    "button test testing alarm precaution precautions medication medications meds drug drugs detector like mimic "
    "history risk diary log probability threshold yesterday ago previous prior reports reported asked asks asking "
    "discussed education protocol pads waiting awaiting spect injection provoke provocation monitoring disorder"
)
DOUBTS = _words(
    "possible possibly probable probably suspected suspect suspicious suspicion questionable query maybe unlikely "
    "uncertain unsure doubtful rule vs versus"
)
_DIAGNOSES = r"non ?epileptic|not epileptic|pnes|psychogenic|pseudo ?seizures?|false (alarm|positive)"
OTHER_DIAGNOSIS = re.compile(rf"\b({_DIAGNOSES})\b")
NOT_EPILEPTIC = re.compile(
    rf"\b({_DIAGNOSES}|pseudo\w*|dissociative|functional|(no|without) (eeg|ictal|electrographic) (change|correlate)s?"
    r"|(absence|free) of (\w+ )?(seizures?|ictal|sz))\b"
)

# All words of a text that only names a kind of event, that only describes a seizure, or that only denies one.
EVENT_WORDS = (
    SEIZURE
    | STARTS
    | ENDS
    | FILLERS
    | BACKGROUND
    | OTHER_STATES
    | PREFIXES
    | OTHER_EVENTS
    | {"open", "closed", "stage"}
)
SEIZURE_DESCRIPTION = (
    SEIZURE
    | TYPES
    | TYPE_DETAILS
    | STARTS
    | ENDS
    | LAST_WORD_EDGES
    | FILLERS
    | _words(
        "first second third fourth st nd rd th another brief short long epileptic activity pattern number n has is"
    )
)
DENIAL_WORDS = SEIZURE | FILLERS | DENIALS_AFTER | DENIED_AFTER_NOT | _words("non is was this it an true out activity")
# As a whole remark, each of these may withdraw its row.
STRUCK_OUT = frozenset(
    {"artifact", "artefact", "reject", "rejected", "exclude", "excluded", "ignore", "delete", "deleted", "wrong"}
)
