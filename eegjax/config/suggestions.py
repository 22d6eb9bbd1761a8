"""Suggesting the key that a misspelt one most likely stands for."""

import difflib
from collections.abc import Iterable

# These are other tools' names for our keys, which a comparison of letters would not find.
_SYNONYMS = {
    "lr": "learning_rate",
    "wd": "weight_decay",
    "bs": "batch_size",
    "iterations": "steps",
    "early_stopping": "patience",
    "scheduler": "schedule",
    "grad_clip": "clip_norm",
    "random_state": "seed",
    "n_splits": "folds",
}
_LEAST_LIKENESS = 0.75


def key_suggestion(path: str, known: Iterable[str]) -> str:
    """Returns a sentence that suggests the most similar key, or "" if none is similar.

    The keys of one section all begin alike, so the part after the last dot counts most.
    """
    section, _, name = path.rpartition(".")
    name = name.lower().replace("-", "_")
    name = _SYNONYMS.get(name, name)
    ranked = []
    for key in known:
        its_section, _, its_name = key.rpartition(".")
        likeness = _likeness(name, its_name)
        near = _likeness(section, its_section) >= _LEAST_LIKENESS
        # A key in another section must have almost the same name.
        if likeness >= (_LEAST_LIKENESS if near else 0.85):
            ranked.append((likeness + 0.15 * near, key))
    if not ranked:
        return ""
    best = max(score for score, _ in ranked)
    return f" Did you mean {' or '.join(key for score, key in ranked if score == best)}?"


def _likeness(typed: str, right: str) -> float:
    likeness = difflib.SequenceMatcher(None, typed, right).ratio()
    swapped_letters = sorted(typed) == sorted(right)
    # This matches "batch" with batch_size, and "num_steps" with steps.
    one_word_more = typed in right.split("_") or right in typed.split("_")
    shortened = len(typed) > 3 and len(right) > 3 and (right.startswith(typed) or typed.startswith(right))
    return max(likeness, 0.8) if swapped_letters or one_word_more or shortened else likeness
