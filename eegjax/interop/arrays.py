"""A config's folds for `fit`, or for a training loop of one's own."""

from collections.abc import Iterator

from ml_collections import ConfigDict

from eegjax.config.unused_keys import given_values, keys_outside, replaced_keys, unused_key_notes
from eegjax.config.validation import resolve
from eegjax.errors import warn
from eegjax.progress import SILENT
from eegjax.runs.config_components import load_label_function
from eegjax.runs.config_folds import config_folds, load_data
from eegjax.runs.key_effects import idle_data_keys
from eegjax.tasks.folds import Fold

_KEYS_READ = ("seed", "data", "labels", "window", "split")


def folds(config: ConfigDict) -> Iterator[Fold]:
    """Yields the windows that `run(config)` trains, validates and tests on, before any filter, feature or scaling.

    Args:
        config: A config, which needs no model. Only `seed` and the `data`, `labels`, `window` and `split` keys are
            read. Other keys that you have set are named in a warning.

    Returns:
        An iterator over the folds. The signal is read only when a fold's `x` is used.

    Raises:
        UserError: If the config or the data is at fault.

    Example:
        >>> import eegjax
        >>> config = eegjax.load_config("ullah_p1dcnn", {"data.simulated": True})
        >>> fold = next(eegjax.folds(config))
        >>> fold.classes, fold.test.x.shape
        (('AB', 'CD', 'E'), (600, 512, 1))
    """
    resolved = resolve(config, to_train=False)
    labels = load_label_function(resolved)
    all_folds = config_folds(resolved, load_data(resolved, SILENT, need_seizures=False), labels)

    given = given_values(config)
    idle_keys = {
        **replaced_keys(given, resolved),
        **idle_data_keys(resolved, all_folds[0].train.task, labels),
        **keys_outside(given, _KEYS_READ, "`folds` gives the raw windows and trains nothing"),
    }
    for note in unused_key_notes(given, idle_keys):
        warn(note)
    if resolved.split.group == "window":
        warn("The split is by window, so parts of one recording are on both sides and scores are inflated.")
    return (fold for fold in all_folds if len(fold.test))
