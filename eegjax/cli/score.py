"""The `eegjax score` command."""

import argparse
import json

from eegjax.cli.console import say, show
from eegjax.data.datasets.annotation_pairs import read_pairs
from eegjax.evaluation.events import count_events, event_scores, in_szcore_format, why_counts_differ
from eegjax.evaluation.rows import event_rows
from eegjax.files import to_json_types
from eegjax.reporting.score_tables import cannot_measure, event_tables


def main(arguments: argparse.Namespace) -> int:
    pairs = read_pairs(arguments.reference, arguments.hypothesis, arguments.seizure_labels)
    scores = event_scores([count_events(*pair) for pair in pairs])
    if arguments.json:
        print(json.dumps(to_json_types({**scores, **in_szcore_format(scores)}), indent=1))
        return 0
    rows = event_rows(to_json_types(scores))
    if warning := cannot_measure(rows):
        say(warning)
    for table in event_tables(rows):
        show(table)
    if note := why_counts_differ(scores):
        say(f"\n{note}")
    return 0
