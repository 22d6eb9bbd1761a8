"""A paper's table of CHB-MIT cases, beside the counts of the data that a run has."""

import collections
from collections.abc import Mapping

from ml_collections import ConfigDict

from eegjax.data.events import Event
from eegjax.progress import SILENT
from eegjax.reporting.table import MISSING, Table
from eegjax.runs.config_folds import load_data
from eegjax.sweeps.items import Shown, headings_beside_paper


def beside_the_data(published: Mapping[str, tuple[int, ...]], config: ConfigDict) -> list[Shown]:
    """`published` has each case's seizures, their seconds, and perhaps its channels."""
    dataset = load_data(config, SILENT)
    events: dict[str, list[Event]] = collections.defaultdict(list)
    for record in dataset.records:
        # A record's name begins with its case. Its subject may not say that, since chb21 is chb01 again.
        case = record.name.rpartition("/")[2][:5] if dataset.kind == "chbmit" else record.subject or record.name
        events[case] += record.events
    ours = {
        case: (len(own), round(sum(each.duration for each in own)), len(dataset.channels))
        for case, own in events.items()
    }
    names = ("seizures", "seconds of seizure", "channels")[: len(next(iter(published.values())))]

    def cells(case: str, column: int) -> list[str]:
        return [f"{counts[case][column]:,}" if case in counts else MISSING for counts in (ours, published)]

    rows = [
        [case, *(cell for column in range(len(names)) for cell in cells(case, column))]
        for case in sorted({*ours, *published})
    ]
    totals = [f"{sum(each[column] for each in counts.values()):,}" for column in (0, 1) for counts in (ours, published)]
    rows.append(["all", *totals, *[MISSING] * (2 * len(names) - len(totals))])
    return [Table(f"The data of these runs ({dataset.title})", ["case", *headings_beside_paper(names)], rows)]
