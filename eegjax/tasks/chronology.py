"""The order in which a subject's records were made."""

import datetime
import re
from collections.abc import Sequence

from eegjax.data.recording import Source
from eegjax.data.store import Dataset

_HIDDEN_DATE = "1985-01-01"  # Anonymised EDF files have this date, sometimes with their true time of day.


def earliest_first(dataset: Dataset, indices: Sequence[int], *, by_session: bool = True) -> list[int]:
    """Sorts one subject's records by their start times, or by their names if any has no date.

    Anonymising can leave any date. So numbered sessions are sorted by their numbers, and so are the runs of one task.
    """
    records = dataset.records
    dated = all((records[index].start_time or _HIDDEN_DATE)[:10] != _HIDDEN_DATE for index in indices)
    # Siena's files all have their year's first day.
    dated = dated and dataset.kind != "siena"
    sessions = {index: _session(records[index].name) if by_session else "" for index in indices}
    numbered = all(re.search(r"\d", session) for session in sessions.values())
    if numbered and len({re.sub(r"\d+", "", session) for session in sessions.values()}) > 1:
        numbered = False  # Names such as pre1 and post1 give no order.
    stems = {re.sub(r"(ses|run)-[a-z0-9]+", "", records[index].name.lower()) for index in indices}
    runs_of_one_task = by_session and len(stems) == 1 and all("run-" in records[index].name for index in indices)

    def start(index: int) -> str:
        return (records[index].start_time or "") if dated else ""

    def moment(index: int) -> tuple:
        name, session = records[index].name, sessions[index]
        # Each CHB-MIT case has made-up dates of its own, which put chb21 before the earlier chb01.
        case = name[:5] if dataset.kind == "chbmit" else ""
        opened = "" if numbered else min(start(other) for other in indices if sessions[other] == session)
        return case, opened, _natural(session), "" if runs_of_one_task else start(index), _natural(name)

    return sorted(indices, key=moment)


def start_in_seconds(record: Source) -> float | None:
    """Returns a record's start in seconds since 1970, or None if it has no true date."""
    if record.start_time is None or record.start_time.startswith(_HIDDEN_DATE):
        return None
    start = datetime.datetime.fromisoformat(record.start_time)
    return start.replace(tzinfo=start.tzinfo or datetime.UTC).timestamp()


def _session(name: str) -> str:
    """Returns the session in a record's name, as BIDS (`ses-01`) and the TUH corpora (`_s001_t000`) write it."""
    found = re.findall(r"(?:^|[/_])ses-([A-Za-z0-9]+)|_s(\d{3})_t\d{3}$", name)
    return "".join(found[-1]) if found else ""


def _natural(text: str) -> list[int | str]:
    """Returns a sort key under which "run2" comes before "run10"."""
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"([0-9]+)", text))]
