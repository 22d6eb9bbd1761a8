"""The points of the leakage audit: a config under each grouping that its data allows, and with shuffled labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from eegjax.config.checking import resolve
from eegjax.progress import Progress
from eegjax.runs.dividing import dataset_of, task_of
from eegjax.tasks.copies import find_copies
from eegjax.tasks.groups import record_groups

_MOST_FOLDS_BY_WINDOW = 10  # where the config's own scheme has no number of folds


def audit_grids(config: ConfigDict, progress: Progress) -> list[dict[str, Sequence[Any]]]:
    config = resolve(config)
    split, task = config.split, task_of(config, dataset_of(config, progress))
    copies = find_copies(task.dataset.records, task.used.tolist())
    k_folds = {"split.scheme": "kfold", "split.per_subject": split.per_subject}

    def point(group: str, *, pooled: bool = False) -> dict[str, Any]:
        """Changes no more of the split than it takes for `group` to go with it."""
        keys: dict[str, Any] = {"split.group": group}
        # Only whole records have an order or a part, and leaving out one window at a time would never end.
        if split.scheme in ("chronological", "predefined") and (group != "record" or pooled):
            keys.update(k_folds)
        elif split.scheme == "leave_one_out" and group == "window":
            keys.update({**k_folds, "split.folds": min(split.folds, _MOST_FOLDS_BY_WINDOW)})
        if pooled:
            keys.update({"split.per_subject": False, "split.folds": min(split.folds, count("subject"))})
        elif group != "window" and 2 <= count(group) < split.folds and not split.per_subject:
            keys["split.folds"] = count(group)
        return keys

    def count(group: str) -> int:
        return len(np.unique(record_groups(task, group, copies)[task.pieces.record]))

    points = [point("window"), point("record")]
    if not task.dataset.continuous:
        points.append(point("twin"))
    if all(task.dataset.records[index].subject is not None for index in task.used) and count("subject") > 1:
        # Unseen subjects need one model for all of them; splitting that model by record shows the step between.
        if split.per_subject:
            points.append(point("record", pooled=True))
        points.append(point("subject", pooled=True))
    points.append({**point("record"), "data.shuffle_labels": True})
    return [{key: [value] for key, value in keys.items()} for keys in points]
