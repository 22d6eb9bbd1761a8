"""The leakage audit: a config under each grouping that its data allows, and with shuffled labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from eegjax.config.validation import resolve
from eegjax.progress import Progress
from eegjax.runs.config_components import load_label_function
from eegjax.runs.config_folds import config_windows, load_data
from eegjax.tasks.copies import find_copies
from eegjax.tasks.groups import record_groups

_MAX_FOLDS_BY_WINDOW = 10  # used if the config's own scheme has no number of folds


def audit_grids(config: ConfigDict, progress: Progress) -> list[dict[str, Sequence[Any]]]:
    """Returns one single-point grid for each run of the audit."""
    config = resolve(config)
    split = config.split
    task = config_windows(config, load_data(config, progress), load_label_function(config)).task
    copies = find_copies(task.dataset.records, task.used.tolist())
    k_folds = {"split.scheme": "kfold", "split.per_subject": split.per_subject}

    def point(group: str, *, pooled: bool = False) -> dict[str, Any]:
        """Returns the fewest changes that split by `group`. With `pooled`, all subjects share one model."""
        keys: dict[str, Any] = {"split.group": group}
        # Only whole records have an order in time or a predefined split. Leaving out one window at a time would take
        # too long.
        if split.scheme in ("chronological", "predefined") and (group != "record" or pooled):
            keys.update(k_folds)
        elif split.scheme == "leave_one_out" and group == "window":
            keys.update({**k_folds, "split.folds": min(split.folds, _MAX_FOLDS_BY_WINDOW)})
        if pooled:
            keys.update({"split.per_subject": False, "split.folds": min(split.folds, num_groups("subject"))})
        elif group != "window" and 2 <= num_groups(group) < split.folds and not split.per_subject:
            keys["split.folds"] = num_groups(group)
        return keys

    def num_groups(group: str) -> int:
        return len(np.unique(record_groups(task, group, copies)[task.pieces.record]))

    points = [point("window"), point("record")]
    if not task.dataset.continuous:
        points.append(point("twin"))
    if all(task.dataset.records[index].subject is not None for index in task.used) and num_groups("subject") > 1:
        # Testing on unseen subjects needs one model for all subjects. Splitting that model's data by record separates
        # the two effects.
        if split.per_subject:
            points.append(point("record", pooled=True))
        points.append(point("subject", pooled=True))
    points.append({**point("record"), "data.shuffle_labels": True})
    return [{key: [value] for key, value in keys.items()} for keys in points]
