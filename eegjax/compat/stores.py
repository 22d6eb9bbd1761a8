"""What stores of versions 1 and 2 do not state, but their kind of data implies."""


def clock_in_old_store(kind: str, record: str) -> str | None:
    """Returns the name of a record's clock, "" if it is unknown, or None if the record's date can be trusted."""
    # Siena's files all have their year's first day, and each case of CHB-MIT has made-up dates of its own.
    return {"siena": "", "chbmit": record[:5]}.get(kind)
