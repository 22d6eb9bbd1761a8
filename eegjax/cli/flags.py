"""The flags that users of absl and ml_collections know: --flagfile, --config.KEY=VALUE and --noconfig.KEY.

`ml_collections.config_flags` cannot add a model's arguments, unset a key or choose defaults by the data. So
`eegjax.config.overrides` converts the values, and the tests check that both give the same results.
"""

import re
from collections.abc import Sequence
from typing import Any

from eegjax.errors import UserError

_OVERRIDE = re.compile(r"--?(no)?config\.([^=]*)(=.*)?", re.DOTALL)


def with_flag_files(words: Sequence[str]) -> list[str]:
    """Replaces each --flagfile in `words` with that file's lines."""
    if not any(word.lstrip("-").startswith("flagfile") for word in words):
        return list(words)
    from absl import flags

    try:
        expanded = flags.FlagValues().read_flags_from_files(list(words), force_gnu=True)
    except (flags.Error, UnicodeDecodeError) as error:
        raise UserError(f"--flagfile cannot be read: {str(error).removeprefix('ERROR:: ')}") from error
    # absl keeps the byte-order mark that Windows editors write, and so does not see a comment behind one.
    marked = [word.removeprefix("\ufeff").strip() if word.startswith("\ufeff") else word for word in expanded]
    return [word for word, raw in zip(marked, expanded) if word == raw or not re.match(r"#|//|$", word)]


def split_overrides(words: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
    """Separates the --config.KEY flags from the other words. If a key is given twice, the last value counts."""
    from eegjax.config.overrides import Switch

    rest, waiting = [], list(words)
    overrides: dict[str, Any] = {}
    while waiting:
        word = waiting.pop(0)
        if not (match := _OVERRIDE.fullmatch(word)):
            rest.append(word)
            continue
        negated, key, value = match.groups()
        if negated and value:
            raise UserError(f"--noconfig.{key} takes no value.")
        overrides.pop(key, None)
        if value:
            overrides[key] = value[1:]
        elif not negated and waiting and not re.match(r"--|-(no)?config\.", waiting[0]):
            overrides[key] = waiting.pop(0)
        else:
            overrides[key] = Switch(on=not negated)
    return rest, overrides


def has_overrides(words: Sequence[str]) -> bool:
    return any(map(_OVERRIDE.fullmatch, words))
