"""The `eegjax status` command."""

import argparse
import collections
import json

from eegjax.cli.console import FAILED, say, show
from eegjax.errors import short_list
from eegjax.launch.status import STATES, status
from eegjax.reporting.table import Table


def main(arguments: argparse.Namespace) -> int:
    rows = status(arguments.workdir)
    total = collections.Counter(row["state"] for row in rows)
    if arguments.json:
        print(json.dumps(rows, indent=1))
        return FAILED if total["failed"] else 0
    counts = collections.Counter((row["run"], row["state"]) for row in rows)
    runs = dict.fromkeys(row["run"] for row in rows)
    show(Table("Folds", ["run", *STATES], [[run, *(str(counts[run, state]) for state in STATES)] for run in runs]))
    failed = collections.defaultdict(list)
    for row in rows:
        if row["state"] == "failed":
            failed[row["run"], row["note"]].append(row["fold"])
    for (run, note), folds in failed.items():
        say(f"{run}: {short_list(folds)} failed: {note}")
    say("\n" + ", ".join(f"{total[state]} {state}" for state in STATES if total[state]) + ".")
    if total["missing"] or any(note.startswith("job ") for _, note in failed):
        say("The command that began this does what is missing when it is run again.")
    elif not (total["running"] or total["queued"]) and (arguments.workdir / "report.html").exists():
        say(f"Report: {arguments.workdir / 'report.html'}")
    return FAILED if total["failed"] else 0
