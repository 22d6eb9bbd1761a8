"""The order in which a subject's records were made."""

import re
from collections.abc import Sequence

from eegjax.data.clocks import LOCAL, UTC
from eegjax.data.store import Dataset


def earliest_first(dataset: Dataset, indices: Sequence[int], *, by_session: bool = True) -> list[int]:
    """Sorts one subject's records by their start times, or by their names if any has no date.

    Anonymising can leave any date. So numbered sessions are sorted by their numbers, and so are the runs of one task.
    """
    records = dataset.records
    dated = all(records[index].start is not None for index in indices)
    sessions = {index: _session(records[index].name) if by_session else "" for index in indices}
    numbered = all(re.search(r"\d", session) for session in sessions.values())
    if numbered and len({re.sub(r"\d+", "", session) for session in sessions.values()}) > 1:
        numbered = False  # Names such as pre1 and post1 give no order.
    stems = {re.sub(r"(ses|run)-[a-z0-9]+", "", records[index].name.lower()) for index in indices}
    runs_of_one_task = by_session and len(stems) == 1 and all("run-" in records[index].name for index in indices)

    def start(index: int) -> str:
        return (records[index].start_time or "") if dated else ""

    session_starts: dict[str, str] = {}
    for index in sorted(indices, key=start):
        session_starts.setdefault(sessions[index], start(index))

    def moment(index: int) -> tuple:
        name, session = records[index].name, sessions[index]
        # Dates on two made-up clocks give no order, so those clocks are sorted by their names.
        clock = "" if not dated or records[index].clock in (LOCAL, UTC) else records[index].clock
        opened = "" if numbered else session_starts[session]
        return clock, opened, _natural(session), "" if runs_of_one_task else start(index), _natural(name)

    return sorted(indices, key=moment)


def _session(name: str) -> str:
    """Returns the session in a record's name, as BIDS (`ses-01`) and the TUH corpora (`_s001_t000`) write it."""
    found = re.findall(r"(?:^|[/_])ses-([A-Za-z0-9]+)|_s(\d{3})_t\d{3}$", name)
    return "".join(found[-1]) if found else ""


def _natural(text: str) -> list[int | str]:
    """Returns a sort key under which "run2" comes before "run10"."""
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"([0-9]+)", text))]
